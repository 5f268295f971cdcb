"""Taking an event apart into the simple comparisons that it is made of.

``max(abs(stress)) / fy > 1`` is one comparison with a kink between any two elements. It says the
same as that any element's ``stress / fy`` or ``-stress / fy`` is above 1, and each of those is
smooth. Whether a maximum can be moved outside in this way depends on the signs of all that
surrounds it. So each such move is tried on real values, and kept if it leaves every margin as it
was.
"""

import ast
from collections.abc import Iterator

import numpy as np

from hpc_rare.core import Floats, JobError
from hpc_rare.formulas.event import Event
from hpc_rare.formulas.formula import Values
from hpc_rare.formulas.margins import ALL, ANY, Comparison, Ranked, Tree, grafted, margin_of
from hpc_rare.formulas.syntax import Source

_MOST_PARTS = 100
"""An event is unfolded into about this many comparisons at the most, since each is computed."""
_ROUNDING = 1e-9
"""Two margins are the same if they differ by less than this share of their size."""


def unfolded(
    event: Event, values: Values, count: int, functions: tuple[str, ...] = ("max", "min", "abs")
) -> tuple[list[Comparison], Tree]:
    """Comparisons without those functions, and the tree that makes the event of them.

    The `values` are those of `count` points that have all their outputs.
    """
    parts: list[Comparison] = []

    def unfold(whole: Comparison, margins: Floats) -> Tree:
        for variants, pooled in _rewordings(whole, functions) if len(parts) < _MOST_PARTS else ():
            try:
                own = [each.margins(values, count) for each in variants]
                trees = [Ranked(rank, tuple(range(len(own))), pooled) for rank in (ANY, ALL)]
                same = [tree for tree in trees if _are_same(margin_of(tree, own), margins)]
            except JobError:  # The copies do not fit those of another value.
                continue
            if same:
                return grafted(same[0], list(map(unfold, variants, own)))
        parts.append(whole)
        return len(parts) - 1

    leaves = list(map(unfold, event.comparisons, event.margins(values, count)))
    return parts, grafted(event.tree, leaves)


def _rewordings(
    whole: Comparison, functions: tuple[str, ...]
) -> Iterator[tuple[list[Comparison], bool]]:
    """For each call: the comparison with each of its candidates, and whether it pools copies."""
    for is_low, side in enumerate(whole.sides) if whole.low else ():
        source = Source(side.text)
        for node in ast.walk(source.tree):
            if isinstance(node, ast.Call) and (name := getattr(node.func, "id", "")) in functions:
                texts = list(map(source.of, node.args))
                texts += [f"-({texts[0]})"] * (name == "abs")
                try:
                    sides = [side.reworded(source.replacing(node, text)) for text in texts]
                except JobError:
                    continue
                variants = [
                    whole._replace(low=s) if is_low else whole._replace(high=s) for s in sides
                ]
                yield variants, len(texts) == 1


def _are_same(first: Floats, second: Floats) -> bool:
    if first.shape != second.shape:
        return False
    size = np.abs(second[np.isfinite(second)]).max(initial=0)
    return np.allclose(first, second, rtol=0, atol=_ROUNDING * size, equal_nan=True)
