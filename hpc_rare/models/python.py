"""A Python function as the simulator."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from hpc_rare.core import Floats, JobError, RunError
from hpc_rare.core.spelling import suggestion
from hpc_rare.inputs.space import Column
from hpc_rare.models.model import Crash, Misbehaviour
from hpc_rare.models.reference import Reference, user_traceback


class PythonFunction:
    """Calls a function with the inputs by name if it asks for them so, else with one array."""

    in_process = True

    def __init__(self, reference: Reference, columns: tuple[Column, ...], vectorized: bool):
        self._reference, self._columns, self.vectorized = reference, columns, vectorized
        self._named: list[Column] = []

    def prepare(self) -> None:
        if not callable(function := self._reference.loaded):
            raise JobError(f"{self._reference.key}: this is not a function")
        self._named = _inputs_wanted(self._reference.key, function, self._columns)

    def __call__(self, points: Floats) -> Floats | float:
        values = points.copy() if self.vectorized else points[0].copy()
        try:
            if self._named:
                returned = self._reference.loaded(**{c.name: _part(values, c) for c in self._named})
            else:
                returned = self._reference.loaded(values)
        except (Exception, SystemExit) as error:
            raise Crash(user_traceback(error)) from None
        if isinstance(returned, float) and len(points) == 1:
            return returned
        return self._as_outputs(returned, len(points))

    def _as_outputs(self, returned: Any, count: int) -> Floats:
        try:
            outputs = np.asanyarray(returned)
        except (TypeError, ValueError, RuntimeError):
            outputs = np.array(None)
        if outputs.dtype.kind not in "fiub":
            raise Misbehaviour(
                f"the model must return real numbers, but returned {returned!r:.200}"
            )
        if outputs.size != count or (count > 1 and count not in outputs.shape):
            wanted = (
                f"with vectorized = true, {count} points need shape ({count},)"
                if self.vectorized
                else "one number is needed"
            )
            raise Misbehaviour(f"the model returned shape {outputs.shape}, but {wanted}")
        if type(outputs) is not np.ndarray:
            outputs = np.asarray(np.ma.filled(outputs.astype(float), np.nan))
        return outputs.astype(float, copy=False).reshape(count)


def _part(values: Floats, column: Column) -> Any:
    part = values[column.index] if values.ndim == 1 else values[:, column.index]
    return part.astype(int) if column.integer else part


def _inputs_wanted(
    key: str, function: Callable[..., Any], columns: tuple[Column, ...]
) -> list[Column]:
    """The inputs to pass by name; none if the function takes one array."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return []
    names = [column.name for column in columns]
    keywords = {p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    variadic = {p.kind for p in parameters if p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}
    required = [p.name for p in parameters if p.default is p.empty and p.kind not in variadic]
    unknown = [name for name in required if name not in names]
    wanted = [column for column in columns if column.name in keywords]

    if not unknown and variadic == {inspect.Parameter.VAR_KEYWORD}:
        return list(columns)
    if not unknown and (len(wanted) == len(columns) or len(wanted) > 1):
        return wanted
    if not unknown and wanted and wanted[0].name != "x":
        raise JobError(
            f"{key}: it is unclear whether `{wanted[0].name}` is to be that input, or the array of "
            "all the inputs. Name every input as a parameter, or give the array another name."
        )
    if parameters and len(required) <= 1:
        return []
    if not unknown:
        raise JobError(f"{key}: the function must take the inputs, by name or as one array")
    raise JobError(
        f"{key}: its parameter `{unknown[0]}` is not an input{suggestion(unknown[0], names)}"
    )


class LogDensity:
    """The user's log density, which takes the inputs as a vectorized model does."""

    def __init__(self, reference: Reference, columns: tuple[Column, ...]):
        self._function, self._prepared = PythonFunction(reference, columns, True), False

    def __call__(self, points: Floats) -> Floats:
        if not self._prepared:
            self._function.prepare()
            self._prepared = True
        try:
            logs = np.atleast_1d(self._function(points))
        except (Crash, Misbehaviour) as error:
            raise RunError(f"dependence.log_density failed\n{error}") from None
        if len(bad := np.flatnonzero(~(logs < np.inf))):
            raise RunError(
                f"dependence.log_density returned {logs[bad[0]]} at {points[bad[0]].tolist()}. "
                "Where the density is 0 it must return -inf."
            )
        return logs
