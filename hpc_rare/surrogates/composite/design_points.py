"""The design point of each of many margins: the likeliest point at which it passes 0.

The margins are cheap, but have no gradient. Wide differences at the origin give each a direction,
and a search along it gives the point. A margin that rises only when several inputs do shows no such
differences, and so the direction of its highest wide draws is tried too. The nearest points are
then improved as Hasofer and Lind's iteration does it. They only guide a sample, so they need not be
exact.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpc_rare.core import Floats, Ints, Singles
from hpc_rare.core.streams import stream
from hpc_rare.densities.fitting import unit_vectors

MarginsAt = Callable[[Singles], Floats]
"""Gives ``(n, k)`` margins at ``(n, d)`` points."""

_WIDE_STEP = 3.0
"""The first differences go this far each way, which shows a skewed input's tail and a rare
state."""
_WIDE_DRAWS = 2000
"""The number of the wide draws, whose spread is that step."""
_HIGHEST = 0.95
"""A margin's highest draws are those above this quantile."""
_NEAR_STEP = 0.3
"""The differences at a design point."""
_RADII = np.array([-8, -4, -2, 0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20.0])
"""The distances that are tried along a direction."""
_IMPROVEMENTS = 3
"""The steps of the iteration."""
_EVALUATIONS = 4000
"""Each step improves as many of the nearest points as this many evaluations allow."""
_BLOCK = 500
"""Points are evaluated this many at a time, which keeps the tables small."""


class DesignPoints(NamedTuple):
    """The ``(k, d)`` unit `directions`, the `distances` along them, and the `slopes` there.

    A margin that never passes 0 has an infinite distance, and a slope that keeps it far off.
    """

    directions: Floats
    distances: Floats
    slopes: Floats

    @classmethod
    def of(cls, margins: MarginsAt, dimension: int, is_smooth: bool) -> "DesignPoints":
        steps = _WIDE_STEP * np.eye(dimension, dtype=np.float32)
        centre = margins(0 * steps[:1])
        up, down = margins(steps) - centre, margins(-steps) - centre
        directions = _units(np.where(up > down, up.clip(min=0), -down.clip(min=0)).T)
        found = _along(margins, directions, every := np.arange(len(directions)))
        draws = stream(0, "design points").standard_normal((_WIDE_DRAWS, dimension), np.float32)
        heights = margins(_WIDE_STEP * draws)
        highest = heights >= np.quantile(heights, _HIGHEST, axis=0, method="lower")
        found._take_nearer(_along(margins, _units((highest.T @ draws).astype(float)), every), every)
        for _ in range(_IMPROVEMENTS * is_smooth):
            nearest = np.argsort(found.distances, kind="stable")[: _EVALUATIONS // dimension]
            nearest = nearest[np.isfinite(found.distances[nearest])]
            points = found.points[nearest, None] + _NEAR_STEP * np.eye(dimension + 1, dimension, -1)
            values = _own(margins, points, nearest)
            turned = _units(found.directions[nearest] + 2 * _units(values[:, 1:] - values[:, :1]))
            if not found._take_nearer(_along(margins, turned, nearest), nearest):
                break
        return found

    def _take_nearer(self, new: "DesignPoints", rows: Ints) -> bool:
        """Replace those of some rows that are further than the new ones, and say if any was."""
        better = new.distances < self.distances[rows]
        for whole, part in zip(self, new, strict=True):
            whole[rows[better]] = part[better]
        return bool(better.any())

    @property
    def points(self) -> Floats:
        """``(k, d)``. That of a margin which is positive at the origin is the origin."""
        return self.directions * self.distances.clip(0, _RADII[-1])[:, None]


def _units(vectors: Floats) -> Floats:
    return unit_vectors(vectors / np.maximum(np.abs(vectors).max(axis=1, keepdims=True), 1e-300))


def _own(margins: MarginsAt, points: Floats, columns: Ints) -> Floats:
    """The ``(k, j)`` values of each of k margins at its own ``(k, j, d)`` points."""
    flat = points.reshape(-1, points.shape[2]).astype(np.float32)
    own, found = np.repeat(columns, points.shape[1]), np.empty(len(flat))
    for rows in (slice(start, start + _BLOCK) for start in range(0, len(flat), _BLOCK)):
        found[rows] = np.take_along_axis(margins(flat[rows]), own[rows, None], axis=1)[:, 0]
    return found.reshape(points.shape[:2])


def _along(margins: MarginsAt, directions: Floats, columns: Ints) -> DesignPoints:
    values = _own(margins, directions[:, None] * _RADII[:, None], columns)
    rising = (values[:, :-1] <= 0) & (values[:, 1:] > 0)
    first = np.where(rising, np.abs(_RADII[:-1] + _RADII[1:]), np.inf).argmin(axis=1)
    rows, crosses, centre = np.arange(len(values)), rising.any(axis=1), values[:, _RADII == 0][:, 0]
    slopes = (values[rows, first + 1] - values[rows, first]) / np.diff(_RADII)[first]
    slopes = np.where(crosses, slopes, np.abs(centre) / _RADII[-1]).clip(min=1e-300)
    distances = np.where(crosses, _RADII[first] - values[rows, first] / slopes, np.inf)
    return DesignPoints(directions, distances, slopes)
