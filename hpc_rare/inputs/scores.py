"""The normal scores of many points, quickly and to about three digits."""

import numpy as np
from scipy import special

from hpc_rare.core import Floats
from hpc_rare.inputs.marginals import EXTREME_SCORE, Marginal, score_at
from hpc_rare.inputs.space import Conditional, Space

_GRID = np.sinh(np.linspace(-1, 1, 801) * np.arcsinh(EXTREME_SCORE))
"""A law is tabulated at these scores, which are densest in the middle."""


def rough_scores(space: Space, points: Floats) -> Floats:
    """As `Space.own_scores`, for ``(n, d)`` points in physical units."""
    scores = np.empty_like(points)
    for index, (column, law) in enumerate(zip(space.columns, space.marginals, strict=True)):
        values = points[:, column.span]
        if isinstance(law, Conditional):
            scores[:, column.span] = score_at(space.law_at(index, points), values)
        else:
            scores[:, column.span] = np.interp(values, *_table(law))
    return scores


def _table(law: Marginal) -> tuple[Floats, Floats]:
    """The law's values and their scores. One that many scores give gets the median of those."""
    with np.errstate(over="ignore"):
        values, first, counts = np.unique(law(_GRID), return_index=True, return_counts=True)
    ends = np.array([_GRID[first], _GRID[first + counts - 1]])
    side = np.where(ends.sum(axis=0) > 0, -1, 1)
    scores = side * special.ndtri(special.ndtr(side * ends).mean(axis=0))
    return values[np.isfinite(values)], scores[np.isfinite(values)]
