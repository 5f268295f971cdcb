"""Everything that a formula can do.

Each value is an array of floats, ``(n, k)``, with a row for each point. A single number has k = 1,
and an input with copies has a column for each. True is 1, and false is 0.
"""

import ast
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpc_rare.core import Floats

Operation = Callable[..., np.ndarray]


class Function(NamedTuple):
    """An operation with a name, and the numbers of arguments that it takes."""

    operation: Operation
    fewest: int = 1
    most: float = 1


def _truth(test: Operation) -> Operation:
    """A test that gives NaN if any of its operands is, since a lost output is not a false one."""

    def operation(*operands: Floats) -> Floats:
        unknown = functools.reduce(np.logical_or, map(np.isnan, operands))
        return np.where(unknown, np.nan, test(*operands))

    return operation


def _over(ufunc: np.ufunc) -> Function:
    """Reduces the copies of a single argument, or else combines its arguments."""

    def operation(*operands: Floats) -> Floats:
        if len(operands) == 1:
            return ufunc.reduce(operands[0], axis=1, keepdims=True)
        return functools.reduce(ufunc, operands)

    return Function(operation, 1, math.inf)


def _at_least(count: Floats, *events: Floats) -> Floats:
    """Whether `count` or more of all the events' copies hold. It is NaN if any of them is."""
    holding = sum(np.where(np.isnan(e), np.nan, e != 0).sum(axis=1, keepdims=True) for e in events)
    return OPERATORS[ast.GtE](holding, count)


def _all(*events: Floats) -> Floats:
    return _at_least(np.full((1, 1), sum(each.shape[1] for each in events)), *events)


def listing(*items: Floats) -> Floats:
    """The list ``[a, b, c]``, whose items become its copies."""
    rows = max(map(len, items))
    return np.hstack([np.broadcast_to(item, (rows, item.shape[1])) for item in items])


def _interp(x: Floats, xs: Floats, ys: Floats) -> Floats:
    """Linear between the points of a table, and constant beyond its ends."""
    if xs.shape[1] != ys.shape[1]:
        raise ValueError
    if not np.all((xs == xs[:1]) & (ys == ys[:1])):
        raise ArithmeticError("its table must be the same at every point")
    if not np.all(np.diff(xs[:1]) > 0):
        raise ArithmeticError("the values of its second argument must rise")
    return np.interp(x, xs[0], ys[0]) if len(xs) else x


def where(condition: Floats, then: Floats, otherwise: Floats) -> Floats:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, then, otherwise))


def _special(name: str) -> Function:
    def operation(operand: Floats) -> Floats:
        from scipy import special  # Most workers need never import it.

        return getattr(special, name)(operand)

    return Function(operation)


_ELEMENTARY = "abs sqrt cbrt exp expm1 log log2 log10 log1p sin cos tan sinh cosh tanh floor ceil"
_INVERSES = "sin", "cos", "tan", "sinh", "cosh", "tanh"

FUNCTIONS: dict[str, Function] = {
    **{name: Function(getattr(np, name)) for name in _ELEMENTARY.split()},
    **{f"a{name}": Function(getattr(np, f"arc{name}")) for name in _INVERSES},
    **{name: Function(getattr(np, name)) for name in ("sign", "round", "degrees", "radians")},
    "atan2": Function(np.arctan2, 2, 2),
    "hypot": Function(np.hypot, 2, 2),
    "clip": Function(np.clip, 3, 3),
    "where": Function(where, 3, 3),
    "erf": _special("erf"),
    "gamma": _special("gamma"),
    "min": _over(np.minimum),
    "max": _over(np.maximum),
    "sum": _over(np.add),
    "prod": _over(np.multiply),
    "mean": Function(lambda copies: copies.mean(axis=1, keepdims=True)),
    "at_least": Function(_at_least, 2, math.inf),
    "any": Function(functools.partial(_at_least, np.ones((1, 1))), 1, math.inf),
    "all": Function(_all, 1, math.inf),
    "interp": Function(_interp, 3, 3),
}
REDUCTIONS = dict.fromkeys(("min", "max", "sum", "prod", "mean"), False)
"""The functions that reduce copies to one value, and whether they do so with several arguments."""
REDUCTIONS |= dict.fromkeys(("at_least", "any", "all"), True)
NUMBERS = {"pi": math.pi}
"""Names that a formula knows, unless the job gives them another meaning."""

OPERATORS: dict[type[ast.AST], Operation] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.UAdd: np.positive,
    ast.USub: np.negative,
    ast.Lt: _truth(np.less),
    ast.LtE: _truth(np.less_equal),
    ast.Gt: _truth(np.greater),
    ast.GtE: _truth(np.greater_equal),
    ast.Eq: _truth(np.equal),
    ast.NotEq: _truth(np.not_equal),
    ast.And: _truth(np.logical_and),
    ast.Or: _truth(np.logical_or),
    ast.Not: _truth(np.logical_not),
}
