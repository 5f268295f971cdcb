"""A formula: Python's syntax for arithmetic, with nothing else of Python.

Python's parser reads the text, and each node of its tree is then turned into a step from a fixed
list of NumPy operations. Any other node is refused. Nothing is compiled or evaluated as code, and
every number is a float, so a formula can reach no object, and its cost is bounded by its length.

An output may be an array whose length only a simulation shows. Such a value is *open*, and a
mistake in its length is found when the formula is computed.
"""

import ast
import re
from collections.abc import Callable, Mapping
from typing import NamedTuple, NoReturn

import numpy as np

from hpc_rare.core import Floats, JobError
from hpc_rare.core.spelling import suggestion
from hpc_rare.formulas.operations import FUNCTIONS, OPERATORS, REDUCTIONS, Operation, listing, where
from hpc_rare.formulas.syntax import Source

OPEN = 0
"""Stands for the size of an output that may be an array."""
MOST_CHARACTERS = 10_000
"""The length of the longest formula that is accepted."""
_DEEPEST = 250
"""The deepest nesting of a formula. A sum of n terms is n deep, and Python's stack is 1,000."""
_SHOWN = 40
"""The characters on each side of a mistake that a message shows."""
_HINTS: dict[type[ast.AST], str] = {
    ast.BitXor: "write a power with **",
    ast.BitAnd: "write `and`",
    ast.BitOr: "write `or`",
    ast.Attribute: "a name has no dot in it; write a function bare, as in sqrt(x)",
    ast.Tuple: "write decimals with a point: 0.5, not 0,5",
}

Values = Mapping[str, Floats]


class _Term(NamedTuple):
    """A part of a formula: how to compute it, and how many copies it has at the least."""

    compute: Callable[[Values], Floats]
    size: int
    is_open: bool = False


class Formula:
    """A vectorized function of named values. Any mistake in it raises JobError.

    Parameters
    ----------
    text : str
    place : str
        The job's key, for messages.
    sizes : mapping of str to int
        The names that it may use, each with the number of its copies, or `OPEN`.
    open_ended : bool
        Whether any other name is allowed, as an output that the model has yet to give.

    Attributes
    ----------
    names : set of str
        The names that it uses.
    size : int
        The number of values that it gives for a point. If it `is_open`, 1 may stand for more.
    reads_arrays : bool
        Whether it reduces or indexes an output, which is then surely meant to be an array.
    """

    def __init__(self, text: str, place: str, sizes: Mapping[str, int], open_ended: bool = False):
        if len(text) > MOST_CHARACTERS:
            raise JobError(f"{place}: a formula may have at most {MOST_CHARACTERS:,} characters")
        self.text = " ".join(text.replace("\N{MINUS SIGN}", "-").split())
        self.place, self._sizes, self._open_ended = place, sizes, open_ended
        self.names: set[str] = set()
        self.reads_arrays, self._source = False, self._parse()
        self._compute, self.size, self.is_open = self._term(self._source.tree, 0)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Formula, (self.text, self.place, self._own_sizes)

    @property
    def _own_sizes(self) -> dict[str, int]:
        return {name: self._sizes.get(name, OPEN) for name in self.names}

    def reworded(self, text: str) -> "Formula":
        """Another formula in the same names."""
        return Formula(text, self.place, self._own_sizes)

    def __call__(self, values: Values, count: int) -> Floats:
        """Its values at `count` points, ``(count, k)``, from ``(count or 1, k)`` arrays."""
        with np.errstate(all="ignore"):
            found = self._compute(values)
        return np.broadcast_to(found, (count, max(self.size, found.shape[1])))

    def single(self, values: Values, count: int) -> Floats:
        """The ``(count,)`` values of a formula that must give one for each point."""
        if (size := (found := self(values, count)).shape[1]) > 1:
            raise too_many_values(self.place, size)
        return found[:, 0].copy()

    def _parse(self) -> Source:
        if "#" in self.text:
            self._refuse(self.text.index("#"), "a formula cannot hold a comment")
        try:
            return Source(self.text)
        except SyntaxError as error:
            column = (error.offset or len(self.text) + 1) - 1
            missing_star = re.search(r"\d ?[^\W\d]|\) ?[\w(]", self.text[max(0, column - 1) :][:4])
            hint = "; a product needs its *" if missing_star else ""
            if re.search(r"\b(?:AND|OR|NOT)\b|&&|\|\|", self.text):
                hint = "; write and, or and not, in lower case"
            elif re.search(r"(?<![<>=!])=(?!=)", self.text):
                hint = "; compare with ==, <= or >="
            self._refuse(column, error.msg.partition(". Perhaps")[0] + hint)
        except (ValueError, RecursionError, MemoryError):
            raise JobError(f"{self.place}: this is no formula, or is nested too deeply") from None

    def _refuse(self, at: ast.expr | int, cause: str) -> NoReturn:
        before = self.text[:at] if isinstance(at, int) else self.text[: self._source.span(at)[0]]
        start = max(0, len(before) - _SHOWN)
        shown = self.text[start : len(before) + _SHOWN]
        shown = "".join(c if c.isprintable() else "?" for c in shown)
        raise JobError(f"{self.place}: {cause}\n  {shown}\n  {' ' * (len(before) - start)}^")

    def _term(self, node: ast.expr, depth: int) -> _Term:
        if depth > _DEEPEST:
            self._refuse(node, f"it is nested more than {_DEEPEST} deep; split it with [derived]")
        operation: Operation
        match node:
            case ast.Constant(value=int() | float() as value) if abs(value) < 1e308:
                number = np.full((1, 1), float(value))
                return _Term(lambda values: number, 1)
            case ast.Name(id=name):
                if name not in self._sizes and not self._open_ended:
                    self._refuse(node, f"`{name:.80}` is not known{suggestion(name, self._sizes)}")
                self.names.add(name)
                size = self._sizes.get(name, OPEN)
                return _Term(lambda values: values[name], max(1, size), size == OPEN)
            case ast.List(elts=[_, *_] as operands):
                operation = listing
            case ast.Subscript(value=whole, slice=index):
                return self._copies(self._term(whole, depth + 1), index)
            case ast.Compare(left=first, ops=tests, comparators=others) if all(
                type(test) in OPERATORS for test in tests
            ):
                operation, operands = _chain([OPERATORS[type(t)] for t in tests]), [first, *others]
            case ast.BinOp(left=left, op=op, right=right) if type(op) in OPERATORS:
                operation, operands = OPERATORS[type(op)], [left, right]
            case ast.UnaryOp(op=op, operand=operand) if type(op) in OPERATORS:
                operation, operands = OPERATORS[type(op)], [operand]
            case ast.BoolOp(op=op, values=operands):
                operation = _folded(OPERATORS[type(op)])
            case ast.IfExp(test=test, body=then, orelse=otherwise):
                operation, operands = where, [test, then, otherwise]
            case ast.Call(func=ast.Name(id=name), args=operands, keywords=[]):
                operation = self._function(node, name, len(operands))
            case ast.BinOp(left=left, op=op) if type(op) in _HINTS:
                self._refuse(self._source.span(left)[1], _HINTS[type(op)])
            case _:
                inner = getattr(node, "func", node)
                self._refuse(node, _HINTS.get(type(inner), "a formula cannot hold this"))
        terms = []
        for operand in operands:  # A comprehension would take a second frame for each level.
            terms.append(self._term(operand, depth + 1))
        return self._apply(node, operation, terms)

    def _apply(self, node: ast.expr, operation: Operation, terms: list[_Term]) -> _Term:
        def applied(operands: list[Floats]) -> Floats:
            try:
                return operation(*operands)
            except ValueError:
                sizes = sorted({each.shape[1] for each in operands} - {1})
                self._refuse(
                    node, f"it combines values with {' and '.join(map(str, sizes))} copies"
                )
            except ArithmeticError as error:
                self._refuse(node, str(error))

        def compute(values: Values) -> Floats:
            operands = []
            for term in terms:
                operands.append(term.compute(values))
            return applied(operands)

        is_open = any(term.is_open for term in terms)
        name = getattr(getattr(node, "func", None), "id", "")
        if name in REDUCTIONS and (len(terms) == 1 or REDUCTIONS[name]):
            self.reads_arrays |= is_open and len(terms) <= 1 + (name == "at_least")
            is_open = False
        return _Term(compute, applied([np.empty((0, t.size)) for t in terms]).shape[1], is_open)

    def _function(self, node: ast.expr, name: str, count: int) -> Operation:
        if name not in FUNCTIONS:
            hint = suggestion({"ln": "log"}.get(name, name), FUNCTIONS)
            self._refuse(node, f"`{name:.80}` is not a function{hint}")
        operation, fewest, most = FUNCTIONS[name]
        if not fewest <= count <= most:
            more = " or more" if most > fewest else ""
            noun = "arguments" if most > 1 else "argument"
            self._refuse(node, f"`{name}` takes {fewest}{more} {noun}, not {count}")
        return operation

    def _copies(self, whole: _Term, index: ast.expr) -> _Term:
        if is_slice := isinstance(index, ast.Slice):
            parts = index.lower, index.upper, index.step
            wanted = slice(*(self._whole(part) if part else None for part in parts))
        else:
            wanted = slice(place := self._whole(index), place + 1 or None)

        def taken(copies: Floats) -> Floats:
            if wanted.step == 0 or not (found := copies[:, wanted]).shape[1]:
                self._refuse(index, f"there are only the copies 0 to {copies.shape[1] - 1}")
            return found

        self.reads_arrays |= whole.is_open
        size = 1 if whole.is_open else taken(np.empty((0, whole.size))).shape[1]
        return _Term(lambda values: taken(whole.compute(values)), size, whole.is_open and is_slice)

    def _whole(self, node: ast.expr) -> int:
        if not re.fullmatch(r"-?\d{1,9}", text := self._source.of(node)):
            self._refuse(node, "an index must be written as a whole number")
        return int(text)


def too_many_values(place: str, size: int) -> JobError:
    return JobError(
        f"{place}: it gives {size:,} values for a point. Reduce them to one, with min, max or sum."
    )


def _chain(tests: list[Operation]) -> Operation:
    """The comparison ``a < b < c``, which is ``a < b and b < c``."""
    both = _folded(OPERATORS[ast.And])
    return lambda *sides: both(*(test(*sides[i : i + 2]) for i, test in enumerate(tests)))


def _folded(operation: Operation) -> Operation:
    def fold(first: Floats, *others: Floats) -> Floats:
        for other in others:
            first = operation(first, other)
        return first

    return fold
