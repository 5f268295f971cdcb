"""A formula: Python's syntax for arithmetic, with nothing else of Python.

Python's parser reads the text, and each node of its tree is then turned into a step from a fixed
list of NumPy operations. Any other node is refused. Nothing is compiled or evaluated as code, and
every number is a float, so a formula can reach no object, and its cost is bounded by its length.
"""

import ast
import re
import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple, NoReturn

import numpy as np

from hpc_rare.core import Floats, JobError
from hpc_rare.core.spelling import suggestion
from hpc_rare.formulas.operations import FUNCTIONS, OPERATORS, Operation, where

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
    """A part of a formula: how to compute it, and how many copies it has."""

    compute: Callable[[Values], Floats]
    size: int


class Formula:
    """A vectorized function of named values. Any mistake in it raises JobError.

    Parameters
    ----------
    text : str
    place : str
        The job's key, for messages.
    sizes : mapping of str to int
        The names that it may use, each with the number of its copies.
    open_ended : bool
        Whether any other name is allowed, as an output that the model has yet to give.

    Attributes
    ----------
    names : set of str
        The names that it uses.
    size : int
        The number of values that it gives for a point.
    """

    def __init__(self, text: str, place: str, sizes: Mapping[str, int], open_ended: bool = False):
        if len(text) > MOST_CHARACTERS:
            raise JobError(f"{place}: a formula may have at most {MOST_CHARACTERS:,} characters")
        self.text = " ".join(text.replace("\N{MINUS SIGN}", "-").split())
        self.place, self._sizes, self._open_ended = place, sizes, open_ended
        self.names: set[str] = set()
        self._compute, self.size = self._term(self._parse(), 0)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        sizes = {name: self._sizes.get(name, 1) for name in self.names}
        return Formula, (self.text, self.place, sizes)

    def __call__(self, values: Values, count: int) -> Floats:
        """Its values at `count` points, ``(count, size)``, from ``(count or 1, k)`` arrays."""
        with np.errstate(all="ignore"):
            return np.broadcast_to(self._compute(values), (count, self.size))

    def _parse(self) -> ast.expr:
        if "#" in self.text:
            self._refuse(self.text.index("#"), "a formula cannot hold a comment")
        try:
            with warnings.catch_warnings(action="ignore"):
                return ast.parse(self.text, mode="eval").body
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
        before = self.text[:at] if isinstance(at, int) else self._before(at)
        start = max(0, len(before) - _SHOWN)
        shown = self.text[start : len(before) + _SHOWN]
        shown = "".join(c if c.isprintable() else "?" for c in shown)
        raise JobError(f"{self.place}: {cause}\n  {shown}\n  {' ' * (len(before) - start)}^")

    def _before(self, node: ast.expr) -> str:
        return self.text.encode()[: node.col_offset].decode()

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
                return _Term(lambda values: values[name], self._sizes.get(name, 1))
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
                after_left = len(self.text.encode()[: left.end_col_offset].decode())
                self._refuse(after_left, _HINTS[type(op)])
            case _:
                inner = getattr(node, "func", node)
                self._refuse(node, _HINTS.get(type(inner), "a formula cannot hold this"))
        terms = []
        for operand in operands:  # A comprehension would take a second frame for each level.
            terms.append(self._term(operand, depth + 1))
        return self._apply(node, operation, terms)

    def _apply(self, node: ast.expr, operation: Operation, terms: list[_Term]) -> _Term:
        try:
            size = operation(*(np.empty((0, term.size)) for term in terms)).shape[1]
        except ValueError:
            sizes = " and ".join(str(size) for size in sorted({t.size for t in terms} - {1}))
            self._refuse(node, f"it combines values with {sizes} copies")

        def compute(values: Values) -> Floats:
            operands = []
            for term in terms:
                operands.append(term.compute(values))
            return operation(*operands)

        return _Term(compute, size)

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
        if isinstance(index, ast.Slice):
            parts = index.lower, index.upper, index.step
            start, stop, step = (self._whole(part) if part else None for part in parts)
            chosen = range(whole.size)[start:stop:step] if step != 0 else range(0)
        else:
            place = self._whole(index)
            chosen = range(whole.size)[place:][:1] if place >= -whole.size else range(0)
        if not chosen:
            self._refuse(index, f"there are only the copies 0 to {whole.size - 1}")
        columns = np.array(chosen)
        return _Term(lambda values: whole.compute(values)[:, columns], len(chosen))

    def _whole(self, node: ast.expr) -> int:
        if not re.fullmatch(r"-?\d{1,9}", text := ast.get_source_segment(self.text, node) or ""):
            self._refuse(node, "an index must be written as a whole number")
        return int(text)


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
