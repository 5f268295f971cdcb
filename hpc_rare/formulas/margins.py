"""The margins of comparisons, and the tree that combines them into the margin of an event.

A yes or a no gives a method nothing to climb, so each comparison becomes a *margin*: the difference
of its two sides, signed so that it is positive in the event. At least k of some parts hold just
when the k-th largest of their margins is positive. The sign of that does not depend on the units of
the parts, so each may be scaled freely.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hpc_rare.core import Floats, JobError
from hpc_rare.formulas.formula import Formula, Values

ANY, ALL = 1, -1
"""The ranks of the largest margin and of the least."""
_JUST_IN = 1e-100
"""The margin of a tie that is in the event. It survives any scaling."""

Margins = Sequence[Floats]
"""Those of each comparison at n points, ``(n, k)``, with a column for each copy that it
compares."""


class Comparison(NamedTuple):
    """The margin is ``high - low``. Without `low`, `high` is a truth value, with no margin."""

    high: Formula
    low: Formula | None
    inclusive: bool
    negated: bool

    @property
    def sides(self) -> list[Formula]:
        return [self.high, self.low] if self.low else [self.high]

    @property
    def size(self) -> int:
        return max(side.size for side in self.sides)

    @property
    def text(self) -> str:
        """Two comparisons with the same text have the same margins."""
        if self.low is None:
            return "not " * self.negated + self.high.text
        sign = "<>"[not self.negated] + "=" * (self.inclusive != self.negated)
        return f"{self.high.text} {sign} {self.low.text}"

    def margins(self, values: Values, count: int) -> Floats:
        high = self.high(values, count)
        low = self.low(values, count) if self.low else np.full((1, 1), 0.5)  # Halfway to true.
        _check_widths(self.high.place, [high, low])
        with np.errstate(invalid="ignore"):
            gap = low - high if self.negated else high - low
        gap[high == low] = _JUST_IN * (self.inclusive != self.negated)
        return gap


class Ranked(NamedTuple):
    """The margin of this `rank` among those of some parts. A negative rank counts from the least.

    A part that is a number is that comparison. The parts are taken copy by copy, as by `and`,
    unless they are `pooled`, as by `at_least`.
    """

    rank: int
    parts: tuple["Ranked | int", ...]
    pooled: bool = False


Tree = Ranked | int


def margin_of(tree: Tree, margins: Margins, place: str = "goal") -> Floats:
    """The ``(n, k)`` margins of a tree."""
    if isinstance(tree, int):
        return margins[tree]
    parts = [margin_of(part, margins, place) for part in tree.parts]
    if tree.rank in (ANY, ALL):
        extreme = np.maximum if tree.rank == ANY else np.minimum
        if tree.pooled:
            parts = [extreme.reduce(part, axis=1, keepdims=True) for part in parts]
        _check_widths(place, parts)
        return functools.reduce(extreme, parts)
    if (pool := np.hstack(parts)).shape[1] < abs(tree.rank):
        raise JobError(
            f"{place}: at_least must begin with a whole number from 1 to {pool.shape[1]}"
        )
    column = -tree.rank if tree.rank > 0 else -tree.rank - 1
    found = np.partition(pool, column, axis=1)[:, [column]]
    return np.where(np.isnan(pool).any(axis=1, keepdims=True), np.nan, found)


def _check_widths(place: str, arrays: list[Floats]) -> None:
    if len(widths := sorted({each.shape[1] for each in arrays} - {1})) > 1:
        raise JobError(f"{place}: it compares values with {widths[0]} and {widths[1]} copies")


def grafted(tree: Tree, leaves: Sequence[Tree]) -> Tree:
    """The tree with another in the place of each comparison."""
    if isinstance(tree, int):
        return leaves[tree]
    return tree._replace(parts=tuple(grafted(part, leaves) for part in tree.parts))


def nodes(tree: Tree) -> Iterator[Tree]:
    """The tree, and all the trees within it."""
    yield tree
    for part in () if isinstance(tree, int) else tree.parts:
        yield from nodes(part)


def alternatives(tree: Tree) -> list[Tree]:
    """The trees of which any one is enough for this one."""
    if isinstance(tree, int) or (tree.rank != ANY and (tree.pooled or len(tree.parts) > 1)):
        return [tree]
    return [each for part in tree.parts for each in alternatives(part)]
