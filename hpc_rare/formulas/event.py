"""An event: comparisons, joined by ``and``, ``or``, ``not``, ``any``, ``all`` and ``at_least``.

Every ``not`` is pushed down to the comparisons. What is left is a tree of their `margins`.
"""

import ast
import copy
import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hpc_rare.core import Floats, Ints, JobError
from hpc_rare.formulas.formula import Formula, Values
from hpc_rare.formulas.margins import (
    ALL,
    ANY,
    Comparison,
    Margins,
    Ranked,
    Tree,
    alternatives,
    grafted,
    margin_of,
    nodes,
)
from hpc_rare.formulas.syntax import Source

_MOST_COMPARISONS = 1000
"""Limit states may use one another, so a short text could otherwise stand for a vast tree."""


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
    comparisons : list of Comparison
    tree : Tree
    """

    def __init__(
        self,
        text: str,
        place: str,
        sizes: Mapping[str, int],
        open_ended: bool,
        limit_states: Mapping[str, "Event"],
    ):
        known = {**sizes, **dict.fromkeys(limit_states, 1)}
        self.text, self._place = Formula(text, place, known, open_ended).text, place
        self._limit_states, self._reading = limit_states, (known, open_ended)
        self.comparisons: list[Comparison] = []
        self.tree = self._part((source := Source(self.text)).tree, source, False)
        for name in self.names.intersection(limit_states):
            raise JobError(f"{place}: `{name}` is a limit state, and has no value to compute with")
        self.margin([np.empty((0, each.size)) for each in self.comparisons], lenient=True)
        del self._limit_states, self._reading

    @classmethod
    def beyond(cls, formula: Formula, sign: int, threshold: float) -> "Event":
        """The event that a formula is above a threshold, or below it if the `sign` is -1."""
        event = cls("0 > 0", formula.place, {}, False, {})
        sides = formula, formula.reworded(repr(float(threshold)))
        event.comparisons = [Comparison(sides[sign < 0], sides[sign > 0], False, False)]
        event.text = event.comparisons[0].text
        return event

    @property
    def names(self) -> set[str]:
        """The values that it uses, directly or through limit states."""
        return {name for each in self.comparisons for side in each.sides for name in side.names}

    @property
    def size(self) -> int:
        """The number of its margins, where an array of outputs counts as one."""
        return sum(each.size for each in self.comparisons)

    @property
    def is_smooth(self) -> bool:
        """Whether every comparison has a margin that says how near it is."""
        return all(each.low is not None for each in self.comparisons)

    def margins(self, values: Values, count: int, units: Floats | float = 1.0) -> Margins:
        """Those of each comparison at `count` points, each divided by its part of `size` units."""
        found = [each.margins(values, count) for each in self.comparisons]
        for margins, own in zip(found, self._split(np.ones((1, self.size)) * units), strict=True):
            margins /= own
        return found

    def _split(self, columns: Floats) -> list[Floats]:
        return np.hsplit(columns, np.cumsum([each.size for each in self.comparisons])[:-1])

    def margin(self, margins: Margins, lenient: bool = False) -> Floats:
        """The event's margin, ``(n,)``. It is NaN where any of the margins is.

        If it is `lenient`, there may yet be more copies for `at_least` to count.
        """
        tree = self.tree
        if lenient and any(side.is_open for each in self.comparisons for side in each.sides):
            tree = _without_counts(tree)
        if (copies := (own := margin_of(tree, margins, self._place)).shape[1]) > 1:
            raise JobError(
                f"{self._place}: `{self.text:.80}` compares {copies:,} copies. Use max or min, or "
                "count them with any, all or at_least."
            )
        return own[:, 0]

    def deciding(self, columns: Floats) -> Ints:
        """For ``(n, size)`` margins, the column that is the event's own margin in each row."""
        return np.argmax(columns == self.margin(self._split(columns))[:, None], axis=1)

    def both(self, other: "Event") -> "Event":
        """The event that this one and another both happen. The other's margins come last."""
        joint = copy.copy(self)
        joint.text = f"({self.text}) and ({other.text})"
        joint.comparisons = self.comparisons + other.comparisons
        places = range(len(self.comparisons), len(joint.comparisons))
        joint.tree = Ranked(ALL, (self.tree, grafted(other.tree, places)))
        return joint

    def branches(self) -> dict[Hashable, Tree]:
        """The alternatives that are each enough for the event.

        Two events that word an alternative alike have the same key for it.
        """
        texts = [each.text for each in self.comparisons]
        return {_worded(tree, texts): tree for tree in alternatives(self.tree)}

    def _part(self, node: ast.expr, source: Source, negated: bool) -> Tree:
        def ranked(rank: int, operands: list[ast.expr], pooled: bool) -> Ranked:
            parts = tuple(self._part(operand, source, negated) for operand in operands)
            return Ranked(-rank if negated else rank, parts, pooled)

        match node:
            case ast.Name(id=name) if name in self._limit_states:
                inner = Source(self._limit_states[name].text)
                return self._part(inner.tree, inner, negated)
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return self._part(operand, source, not negated)
            case ast.BoolOp(op=op, values=operands):
                return ranked(ALL if isinstance(op, ast.And) else ANY, operands, False)
            case ast.Call(func=ast.Name(id="any" | "all" as name), args=operands):
                return ranked(ALL if name == "all" else ANY, operands, True)
            case ast.Call(func=ast.Name(id="at_least"), args=[first, *operands]):
                if (count := getattr(first, "value", 0)) < 1 or count % 1:
                    raise JobError(f"{self._place}: at_least must begin with a whole number from 1")
                return ranked(int(count), operands, True)
            case ast.Compare(left=left, ops=tests, comparators=others):
                pairs = zip(itertools.pairwise(map(source.of, (left, *others))), tests, strict=True)
                links = tuple(self._compare(*pair, test, negated) for pair, test in pairs)
                return Ranked(ANY if negated else ALL, links) if len(links) > 1 else links[0]
        raise JobError(
            f"{self._place}: `{source.of(node):.80}` is neither a comparison, such as "
            "stress > 250, nor a limit state"
        )

    def _compare(self, left: str, right: str, test: ast.cmpop, negated: bool) -> int:
        """Add a comparison, and return its number."""

        def formula(text: str) -> Formula:
            return Formula(text, self._place, *self._reading)

        if isinstance(test, ast.Eq | ast.NotEq):
            equal = formula(f"({left}) == ({right})")
            found = Comparison(equal, None, False, negated != isinstance(test, ast.NotEq))
        else:
            high, low = (left, right) if isinstance(test, ast.Gt | ast.GtE) else (right, left)
            inclusive = isinstance(test, ast.GtE | ast.LtE)
            found = Comparison(formula(high), formula(low), inclusive, negated)
        self.comparisons.append(found)
        if len(self.comparisons) > _MOST_COMPARISONS:
            raise JobError(f"{self._place}: may hold at most {_MOST_COMPARISONS:,} comparisons")
        return len(self.comparisons) - 1

    @property
    def reads_arrays(self) -> bool:
        """Whether it treats an output as an array."""
        pools = [t for t in nodes(self.tree) if isinstance(t, Ranked) and t.pooled]
        counted = [i for t in pools if len(t.parts) == 1 for i in nodes(t) if isinstance(i, int)]
        return any(
            side.reads_arrays or (side.is_open and index in counted)
            for index, each in enumerate(self.comparisons)
            for side in each.sides
        )


class Target(NamedTuple):
    """That an event happens at any of these values of a sweep, or at None without one."""

    event: Event
    values: tuple[float | None, ...] = (None,)


def _without_counts(tree: Tree) -> Tree:
    if isinstance(tree, int):
        return tree
    return Ranked(ANY, tuple(map(_without_counts, tree.parts)), tree.pooled)


def _worded(tree: Tree, texts: Sequence[str]) -> Hashable:
    if isinstance(tree, int):
        return texts[tree]
    return tree.rank, frozenset(_worded(part, texts) for part in tree.parts)
