"""A Python function as the simulator.

The function's signature decides whether it is given the inputs by name or as one array. It always
gets a copy, which it may overwrite. An exception is a crash, but a return value of the wrong type
or shape is a mistake in the setup, and stops the run.
"""

import copy
import functools
import inspect
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from hpc_rare.core import Floats, JobError, RunError
from hpc_rare.core.spelling import canonical, suggestion
from hpc_rare.inputs.space import Column, coordinates
from hpc_rare.models.model import Crash, Outputs, SetupError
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
    others : tuple of Column
        The constants and the derived values, which it gets if it names them.
    may_give_array : bool
        Whether it may return an array for each point that is not in a dict.
    """

    in_process = True

    def __init__(
        self,
        reference: Reference,
        columns: tuple[Column, ...],
        vectorized: bool,
        others: tuple[Column, ...] = (),
        may_give_array: bool = False,
    ):
        self._reference, self._columns, self.vectorized = reference, columns, vectorized
        self._others, self._whole, self._may_give_array = others, True, may_give_array
        self._inputs = coordinates(columns)
        self._ordered: list[Column] = []
        self._named: dict[str, Column] = {}

    def prepare(self) -> None:
        arguments = _arguments(self._reference, self._columns, self._others)
        self._whole, self._ordered, self._named = arguments

    @property
    def uses(self) -> set[str]:
        given = *self._ordered, *self._named.values(), *self._columns * self._whole
        return {column.name for column in given}

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_function"}

    @functools.cached_property
    def _function(self) -> Any:
        return _with_float_outputs(self._reference.function())

    def __call__(self, points: Floats) -> Outputs:
        values = points.copy() if self.vectorized else points[0].copy()
        try:
            if self._others or not self._whole or not isinstance(self._inputs, slice):
                whole = [values[..., self._inputs]] * self._whole
                named = {name: _part(values, column) for name, column in self._named.items()}
                ordered = (_part(values, column) for column in self._ordered)
                returned = self._function(*whole, *ordered, **named)
            else:
                returned = self._function(values)
        except (Exception, SystemExit) as error:
            raise Crash(user_traceback(error)) from None
        if isinstance(returned, float) and len(points) == 1:
            return returned
        if isinstance(returned, Mapping):
            return self._as_named(returned, len(points))
        return self._as_outputs(returned, len(points), self._may_give_array)

    def _as_named(self, returned: Mapping[Any, Any], count: int) -> dict[str, Floats]:
        """The outputs in a dict. Text, such as a solver's message, is passed over."""
        named = {}
        for key, value in returned.items():
            try:
                if not isinstance(value, str):
                    named[canonical(str(key))] = self._as_outputs(value, count, True)
            except SetupError as error:
                raise SetupError(f"for {key!r}, {error}") from None
        return named

    def _as_outputs(self, returned: Any, count: int, may_be_array: bool) -> Floats:
        """They are ``(count,)``, or ``(count, m)`` for an array, whose axes are flattened."""
        try:
            outputs = np.asanyarray(returned)
        except (TypeError, ValueError, RuntimeError):
            outputs = np.array(None)
        if outputs.dtype == object and all(isinstance(y, numbers.Real) for y in outputs.flat):
            outputs = outputs.astype(float)
        if outputs.dtype.kind not in "fiub":
            raise SetupError(f"the model must return real numbers, but returned {returned!r:.200}")
        is_single = outputs.size == count and (count == 1 or count in outputs.shape)
        has_rows = not self.vectorized or outputs.shape[:1] == (count,) * (outputs.ndim > 1)
        if not (is_single or (may_be_array and has_rows and outputs.size > count)):
            many = f"with vectorized = true, {count} points need shape ({count},)"
            many += f" or ({count}, m)" * may_be_array
            wanted = many if self.vectorized else "one number is needed"
            hint = " An array goes in a dict, and a formula reduces it." * (outputs.size > count)
            raise SetupError(f"the model returned shape {outputs.shape}, but {wanted}.{hint}")
        if type(outputs) is not np.ndarray:
            outputs = np.asarray(np.ma.filled(outputs.astype(float), np.nan))
        return outputs.astype(float, copy=False).reshape(count if is_single else (count, -1))


class _Whole(float):
    """A value that computes as a float, and still serves as a count or an index if it is whole."""

    def __index__(self) -> int:
        if not self.is_integer():
            raise TypeError(f"{self} is not a whole number")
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
    if column.constant:
        part = part if values.ndim == 1 else part[0]
        return _Count(part) if column.integer else part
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
    reference: Reference, columns: tuple[Column, ...], others: tuple[Column, ...]
) -> tuple[bool, list[Column], dict[str, Column]]:
    """Return whether it takes the inputs as one array, and what it takes in order and by name."""
    function = _unwrapped(reference.function())
    if isinstance(function, np.ufunc):
        apart = 1 < function.nin == len(columns)
        return not apart, list(columns) * apart, {}
    try:
        parameters = list(inspect.signature(function).parameters.values())
        outer = inspect.signature(function, follow_wrapped=not inspect.isfunction(function))
    except (TypeError, ValueError):
        return True, [], {}
    # Python respells a parameter's name, but not the key of a dict.
    spelt = {canonical(column.name): column for column in columns} | {c.name: c for c in columns}
    further = {canonical(column.name): column for column in others}
    rest = [p for p in parameters if p.name not in further]
    any_keyword = any(p.kind is p.VAR_KEYWORD for p in parameters)
    extras = {k: c for k, c in further.items() if any_keyword or k in {p.name for p in parameters}}
    # Beside a constant or a derived value, a single input's name is that input.
    if len(rest) < len(parameters) and all(
        p.name in spelt or p.default is not p.empty for p in rest
    ):
        wanted, whole = {p.name: spelt[p.name] for p in rest if p.name in spelt}, False
    else:
        whole = not (wanted := _inputs_wanted(reference.key, rest, columns, spelt))
    wanted |= extras
    # A decorator that takes only *args cannot pass names on to the function that it wraps.
    outer_kinds = {p.kind for p in outer.parameters.values()}
    only_in_order = outer_kinds == {inspect.Parameter.VAR_POSITIONAL}
    leading = [p.name for p in parameters if only_in_order or p.kind is p.POSITIONAL_ONLY]
    return whole, [wanted.pop(name) for name in leading if name in wanted], wanted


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
            logs = self._function(points)
            if isinstance(logs, dict):
                raise SetupError("it must return numbers, and no dict")
            logs = np.atleast_1d(logs)
        except (Crash, SetupError) as error:
            raise RunError(f"dependence.log_density failed\n{error}") from None
        if len(bad := np.flatnonzero(~(logs < np.inf))):
            raise RunError(
                f"dependence.log_density returned {logs[bad[0]]} at {points[bad[0]].tolist()}. "
                "Where the density is 0 it must return -inf."
            )
        return logs
