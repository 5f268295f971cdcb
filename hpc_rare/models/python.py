"""A Python function as the simulator.

The function's signature decides whether it is given the inputs by name or as one array. It always
gets a copy, which it may overwrite. An exception is a crash, but a return value of the wrong type
or shape is a mistake in the setup, and stops the run.
"""

import copy
import functools
import inspect
import numbers
from typing import Any

import numpy as np

from hpc_rare.core import Floats, JobError, RunError
from hpc_rare.core.spelling import canonical, suggestion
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
        self._ordered: list[Column] = []
        self._named: dict[str, Column] = {}

    def prepare(self) -> None:
        self._ordered, self._named = _arguments(self._reference, self._columns)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_function"}

    @functools.cached_property
    def _function(self) -> Any:
        return _with_float_outputs(self._reference.function())

    def __call__(self, points: Floats) -> Floats | float:
        values = points.copy() if self.vectorized else points[0].copy()
        try:
            if self._named or self._ordered:
                named = {name: _part(values, column) for name, column in self._named.items()}
                returned = self._function(*(_part(values, c) for c in self._ordered), **named)
            else:
                returned = self._function(values)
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
        if outputs.dtype == object and all(isinstance(y, numbers.Real) for y in outputs.flat):
            outputs = outputs.astype(float)
        if outputs.dtype.kind not in "fiub":
            raise SetupError(f"the model must return real numbers, but returned {returned!r:.200}")
        if outputs.size != count or (count > 1 and count not in outputs.shape):
            many = f"with vectorized = true, {count} points need shape ({count},)"
            wanted = many if self.vectorized else "one number is needed"
            raise SetupError(f"the model returned shape {outputs.shape}, but {wanted}")
        if type(outputs) is not np.ndarray:
            outputs = np.asarray(np.ma.filled(outputs.astype(float), np.nan))
        return outputs.astype(float, copy=False).reshape(count)


class _Whole(float):
    """A large whole value. It computes as a float, and still serves as a count or an index."""

    def __index__(self) -> int:
        return int(self)


class _Count(int):
    """A whole value whose powers and products never overflow. It is otherwise like NumPy's."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(np.int64(self), name)

    def __rtruediv__(self, other: Any) -> Any:
        return other / np.float64(self)


def _part(values: Floats, column: Column) -> Any:
    part = values[column.index] if values.ndim == 1 else values[:, column.index]
    if column.large:
        return part if part.ndim else _Whole(part)
    if column.integer:
        return part.astype(int) if part.ndim else _Count(part)
    return part


def _with_float_outputs(function: Any) -> Any:
    """`np.vectorize` gives all outputs the type of the first, so a first 0 would round the rest."""
    if isinstance(function, functools.partial) and isinstance(function.func, np.vectorize):
        inner = _with_float_outputs(function.func)
        return functools.partial(inner, *function.args, **function.keywords)
    if isinstance(function, np.vectorize) and function.otypes is None:
        function = copy.copy(function)
        vars(function).update(otypes="d", _ufunc={})
    return function


def _unwrapped(function: Any) -> Any:
    """The function whose signature tells what a call needs."""
    if isinstance(function, functools.partial):
        return functools.partial(_unwrapped(function.func), *function.args, **function.keywords)
    return function.pyfunc if isinstance(function, np.vectorize) else function


def _arguments(
    reference: Reference, columns: tuple[Column, ...]
) -> tuple[list[Column], dict[str, Column]]:
    """Return the inputs to pass in order, and by name. There are none if it takes one array."""
    function = _unwrapped(reference.function())
    if isinstance(function, np.ufunc):
        return list(columns) * (1 < function.nin == len(columns)), {}
    try:
        parameters = list(inspect.signature(function).parameters.values())
        outer = inspect.signature(function, follow_wrapped=not inspect.isfunction(function))
    except (TypeError, ValueError):
        return [], {}
    # Python respells a parameter's name, but not the key of a dict.
    spelt = {canonical(column.name): column for column in columns} | {c.name: c for c in columns}
    wanted = _inputs_wanted(reference.key, parameters, columns, spelt)
    only_in_order = {p.kind for p in outer.parameters.values()} == {
        inspect.Parameter.VAR_POSITIONAL
    }
    leading = [p.name for p in parameters if only_in_order or p.kind is p.POSITIONAL_ONLY]
    return [wanted.pop(name) for name in leading if name in wanted], wanted


def _inputs_wanted(
    key: str,
    parameters: list[inspect.Parameter],
    columns: tuple[Column, ...],
    names: dict[str, Column],
) -> dict[str, Column]:
    """Return the inputs that the parameters name, by parameter."""
    variadic = {p.kind for p in parameters if p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}
    required = [p.name for p in parameters if p.default is p.empty and p.kind not in variadic]
    unknown = [name for name in required if name not in names]
    wanted = {
        p.name: names[p.name] for p in parameters if p.name in names and p.kind not in variadic
    }
    if len(parameters) == 1 and parameters[0].kind is inspect.Parameter.POSITIONAL_ONLY:
        return {}

    if not unknown and variadic == {inspect.Parameter.VAR_KEYWORD}:
        return {c.name: c for c in columns if c not in wanted.values()} | wanted
    if not unknown and (len(wanted) == len(columns) or len(wanted) > 1):
        return wanted
    if not unknown and wanted and (first := next(iter(wanted))) != "x":
        raise JobError(
            f"{key}: it is unclear whether `{first}` is to be that input, or the array of "
            "all the inputs. Name every input as a parameter, or give the array another name."
        )
    if parameters and len(required) <= 1:
        return {}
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
