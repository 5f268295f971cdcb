"""An event: comparisons, joined by ``and``, ``or``, ``not`` and ``at_least``.

A yes or a no gives a method nothing to climb, so each comparison becomes a *margin*: the difference
of its two sides, signed so that it is positive in the event. Every ``not`` is pushed down to the
comparisons. What is left says that at least k of some parts hold, and its margin is then the k-th
largest of theirs. The sign of that does not depend on the units of the parts, so each may be scaled
freely.
"""

import ast
import copy
import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hpc_rare.core import Floats, Ints, JobError
from hpc_rare.formulas.formula import Formula, Values

_MOST_COMPARISONS = 1000
"""Limit states may use one another, so a short text could otherwise stand for a vast tree."""
_JUST_IN = 1e-100
"""The margin of a tie that is in the event. It survives any scaling."""


class _Comparison(NamedTuple):
    """The margin is ``high - low``. Without `low`, `high` is a truth value, with no margin."""

    high: Formula
    low: Formula | None
    inclusive: bool
    negated: bool

    @property
    def size(self) -> int:
        return max(self.high.size, self.low.size if self.low else 1)

    def margins(self, values: Values, count: int) -> Floats:
        high = self.high(values, count)
        low = self.low(values, count) if self.low else 0.5  # Halfway between false and true.
        with np.errstate(invalid="ignore"):
            gap = np.where(high == low, 0, high - low) * (-1 if self.negated else 1)
        return np.where((gap == 0) & (self.inclusive != self.negated), _JUST_IN, gap)


class _AtLeast(NamedTuple):
    """At least `least` of the `parts` hold. A part that is a number is a column of the margins."""

    least: int
    parts: list["_AtLeast | int"]


class Event:
    """A condition on named values. Any mistake in it raises JobError.

    Parameters
    ----------
    text, place, sizes, open_ended
        As for `Formula`.
    limit_states : mapping of str to Event
        The other events that it may name.

    Attributes
    ----------
    names : set of str
        The values that it uses, directly or through limit states.
    size : int
        The number of its margins.
    """

    def __init__(
        self,
        text: str,
        place: str,
        sizes: Mapping[str, int],
        open_ended: bool,
        limit_states: Mapping[str, "Event"],
    ):
        whole = Formula(text, place, {**sizes, **dict.fromkeys(limit_states, 1)}, open_ended)
        self.text, self._place, self._reading = whole.text, place, (sizes, open_ended)
        self._comparisons: list[_Comparison] = []
        self._limit_states, self.size = limit_states, 0
        self._tree = self._one(ast.parse(self.text, mode="eval").body, self.text, False)
        sides = [side for each in self._comparisons for side in each[:2] if side]
        self.names = set().union(*(side.names for side in sides))
        for name in self.names.intersection(limit_states):
            raise JobError(f"{place}: `{name}` is a limit state, and has no value to compute with")
        del self._limit_states, self._reading

    @property
    def is_smooth(self) -> bool:
        """Whether every comparison has a margin that says how near it is."""
        return all(each.low is not None for each in self._comparisons)

    def margins(self, values: Values, count: int) -> Floats:
        """The margin of each comparison at `count` points, ``(count, size)``."""
        return np.hstack([each.margins(values, count) for each in self._comparisons])

    def deciding(self, margins: Floats) -> Ints:
        """For ``(n, size)`` margins, the column that is the event's own margin in each row."""
        return _deciding(self._tree, margins)

    def margin(self, margins: Floats) -> Floats:
        """The event's margin, ``(n,)``. It is NaN where any of the ``(n, size)`` margins is."""
        own = margins[np.arange(len(margins)), self.deciding(margins)]
        return np.where(np.isnan(margins).any(axis=1), np.nan, own)

    def both(self, other: "Event") -> "Event":
        """The event that this one and another both happen. The other's margins come last."""
        joint = copy.copy(self)
        joint.text, joint.names = f"({self.text}) and ({other.text})", self.names | other.names
        joint._comparisons, joint.size = (
            self._comparisons + other._comparisons,
            self.size + other.size,
        )
        joint._tree = _AtLeast(2, [self._tree, _shifted(other._tree, self.size)])
        return joint

    def branches(self, margins: Floats) -> dict[Hashable, Floats]:
        """The ``(n,)`` margin of each alternative that is enough for the event.

        Two events that word an alternative alike have the same key for it.
        """
        labels = [
            (each.high.text, each.low and each.low.text, each.negated, index)
            for each in self._comparisons
            for index in range(each.size)
        ]
        rows = np.arange(len(margins))
        return {
            _worded(tree, labels): margins[rows, _deciding(tree, margins)]
            for tree in _alternatives(self._tree)
        }

    def _one(self, node: ast.expr, text: str, negated: bool) -> _AtLeast | int:
        if len(parts := self._parts(node, text, negated)) > 1:
            raise JobError(
                f"{self._place}: `{ast.get_source_segment(text, node):.80}` compares {len(parts)} "
                "copies. Use max or min, or count them with at_least."
            )
        return parts[0]

    def _parts(self, node: ast.expr, text: str, negated: bool) -> list[_AtLeast | int]:
        """The tree of a node, or one for each copy that it compares."""

        def at_least(count: int, parts: list[_AtLeast | int]) -> _AtLeast:
            return _AtLeast(len(parts) + 1 - count if negated else count, parts)

        match node:
            case ast.Name(id=name) if name in self._limit_states:
                inner = self._limit_states[name].text
                return self._parts(ast.parse(inner, mode="eval").body, inner, negated)
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return self._parts(operand, text, not negated)
            case ast.BoolOp(op=op, values=operands):
                parts = [self._one(operand, text, negated) for operand in operands]
                return [at_least(len(parts) if isinstance(op, ast.And) else 1, parts)]
            case ast.Call(func=ast.Name(id="at_least"), args=[first, *operands]):
                parts = [part for each in operands for part in self._parts(each, text, negated)]
                if (count := getattr(first, "value", 0)) not in range(1, len(parts) + 1):
                    wanted = f"a whole number from 1 to {len(parts)}"
                    raise JobError(f"{self._place}: at_least must begin with {wanted}")
                return [at_least(int(count), parts)]
            case ast.Compare(left=left, ops=tests, comparators=others):
                sides = [ast.get_source_segment(text, side) or "" for side in (left, *others)]
                pairs = zip(itertools.pairwise(sides), tests, strict=True)
                links = [self._compare(*pair, test, negated) for pair, test in pairs]
                copies = max(map(len, links))
                return [
                    at_least(len(links), [link[index % len(link)] for link in links])
                    for index in range(copies)
                ]
        raise JobError(
            f"{self._place}: `{ast.get_source_segment(text, node):.80}` is neither a comparison, "
            "such as stress > 250, nor a limit state"
        )

    def _compare(self, left: str, right: str, test: ast.cmpop, negated: bool) -> range:
        """Add a comparison, and return its columns."""

        def formula(text: str) -> Formula:
            sizes, open_ended = self._reading
            known = {**sizes, **dict.fromkeys(self._limit_states, 1)}
            return Formula(text, self._place, known, open_ended)

        if isinstance(test, ast.Eq | ast.NotEq):
            equal = formula(f"({left}) == ({right})")
            found = _Comparison(equal, None, False, negated != isinstance(test, ast.NotEq))
        else:
            high, low = (left, right) if isinstance(test, ast.Gt | ast.GtE) else (right, left)
            inclusive = isinstance(test, ast.GtE | ast.LtE)
            found = _Comparison(formula(high), formula(low), inclusive, negated)
        self._comparisons.append(found)
        self.size += found.size
        if self.size > _MOST_COMPARISONS:
            raise JobError(f"{self._place}: may hold at most {_MOST_COMPARISONS:,} comparisons")
        return range(self.size - found.size, self.size)


def _shifted(tree: _AtLeast | int, columns: int) -> _AtLeast | int:
    if isinstance(tree, int):
        return tree + columns
    return _AtLeast(tree.least, [_shifted(part, columns) for part in tree.parts])


def _alternatives(tree: _AtLeast | int) -> list[_AtLeast | int]:
    if isinstance(tree, int) or tree.least > 1:
        return [tree]
    return [each for part in tree.parts for each in _alternatives(part)]


def _worded(tree: _AtLeast | int, labels: Sequence[Hashable]) -> Hashable:
    if isinstance(tree, int):
        return labels[tree]
    return tree.least, frozenset(_worded(part, labels) for part in tree.parts)


def _deciding(tree: _AtLeast | int, margins: Floats) -> Ints:
    if isinstance(tree, int):
        return np.full(len(margins), tree)
    if len(tree.parts) == 1:
        return _deciding(tree.parts[0], margins)
    columns = np.column_stack([_deciding(part, margins) for part in tree.parts])
    order = np.argsort(-np.take_along_axis(margins, columns, axis=1), axis=1, kind="stable")
    return columns[np.arange(len(margins)), order[:, tree.least - 1]]
