"""A Python function as the simulator.

The function's signature decides whether it is given the inputs by name or as one array. It always
gets a copy, which it may overwrite. An exception is a crash, but a return value of the wrong type
or shape is a mistake in the setup, and stops the run.
"""

import inspect
from typing import Any

import numpy as np

from hpc_rare.core import Floats, JobError, RunError
from hpc_rare.core.spelling import suggestion
from hpc_rare.inputs.space import Column
from hpc_rare.models.model import Crash, SetupError
from hpc_rare.models.reference import Reference, user_traceback


class PythonFunction:
    """A `Simulator` that calls a user's function.

    Parameters
    ----------
    reference : Reference
        The function.
    columns : tuple of Column
        The inputs, to be matched with its parameters.
    vectorized : bool
        Whether it takes ``(n, d)`` points at once, and not one point of shape ``(d,)``.
    """

    in_process = True

    def __init__(self, reference: Reference, columns: tuple[Column, ...], vectorized: bool):
        self._reference, self._columns, self.vectorized = reference, columns, vectorized
        self._named: list[Column] = []

    def prepare(self) -> None:
        self._named = _inputs_wanted(self._reference, self._columns)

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
            raise SetupError(f"the model must return real numbers, but returned {returned!r:.200}")
        if outputs.size != count or (count > 1 and count not in outputs.shape):
            many = f"with vectorized = true, {count} points need shape ({count},)"
            wanted = many if self.vectorized else "one number is needed"
            raise SetupError(f"the model returned shape {outputs.shape}, but {wanted}")
        if type(outputs) is not np.ndarray:
            outputs = np.asarray(np.ma.filled(outputs.astype(float), np.nan))
        return outputs.astype(float, copy=False).reshape(count)


def _part(values: Floats, column: Column) -> Any:
    part = values[column.index] if values.ndim == 1 else values[:, column.index]
    return part.astype(int) if column.integer else part


def _inputs_wanted(reference: Reference, columns: tuple[Column, ...]) -> list[Column]:
    """Return the inputs to pass by name. There are none if the function takes one array."""
    key, function = reference.key, reference.function()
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
    hint = suggestion(unknown[0], names)
    raise JobError(f"{key}: its parameter `{unknown[0]}` is not an input{hint}")


class LogDensity:
    """The user's log density, as a map from ``(n, d)`` points to ``(n,)`` logarithms.

    The function at `reference` is given the inputs, `columns`, as a vectorized model is.
    """

    def __init__(self, reference: Reference, columns: tuple[Column, ...]):
        self._function, self._prepared = PythonFunction(reference, columns, True), False

    def __call__(self, points: Floats) -> Floats:
        if not self._prepared:
            self._function.prepare()
            self._prepared = True
        try:
            logs = np.atleast_1d(self._function(points))
        except (Crash, SetupError) as error:
            raise RunError(f"dependence.log_density failed\n{error}") from None
        if len(bad := np.flatnonzero(~(logs < np.inf))):
            raise RunError(
                f"dependence.log_density returned {logs[bad[0]]} at {points[bad[0]].tolist()}. "
                "Where the density is 0 it must return -inf."
            )
        return logs
