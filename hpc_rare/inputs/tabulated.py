"""Continuous laws that are given as tables: a histogram, and a curve of exceedance."""

from dataclasses import dataclass

import numpy as np

from hpc_rare.core import Floats
from hpc_rare.inputs.marginals import log_tail, nearer_tail

_LARGEST_LOG = 690.0
"""An extrapolated value is held here, a little short of where it would overflow."""


@dataclass(frozen=True, eq=False)
class Histogram:
    """Uniform within each of k bins, which have ``(k + 1,)`` edges and masses that sum to 1."""

    edges: Floats
    masses: Floats

    def __call__(self, score: Floats) -> Floats:
        tail = nearer_tail(score)
        from_below = _inward(tail, self.edges, self.masses)
        return np.where(score < 0, from_below, _inward(tail, self.edges[::-1], self.masses[::-1]))


def _inward(tail: Floats, edges: Floats, masses: Floats) -> Floats:
    """The value that has the probability `tail` between it and the first edge."""
    (bins,), before = masses.nonzero(), np.cumsum(np.append(0, masses))
    own = bins[np.searchsorted(before[bins], tail, "right").clip(1) - 1]
    return edges[own] + np.diff(edges)[own] * np.minimum(1, (tail - before[own]) / masses[own])


@dataclass(frozen=True, eq=False)
class ExceedanceCurve:
    """The law that passes each of some rising `values` with the probability `exceedance`.

    The curve is straight between two points on logarithmic axes, as hazard curves are drawn. A
    piece that touches a value of 0 or less, or an exceedance of 0, is straight on that axis as it
    is. The last piece goes on beyond the table. Whatever does not pass the first value lies at that
    value.
    """

    values: Floats
    exceedance: Floats

    def __call__(self, score: Floats) -> Floats:
        with np.errstate(all="ignore"):
            depth, depths = -log_tail(score), -np.log(self.exceedance)
            piece = np.searchsorted(depths, depth, "right").clip(1, len(depths) - 1) - 1
            start, stop, low, high = depths[piece], depths[piece + 1], *self._ends(piece)
            along = np.where(
                np.isinf(stop), -np.expm1(start - depth), (depth - start) / (stop - start)
            )
            along = along.clip(min=0)
            logs = np.log(low) + along * np.log(high / low)
            curved = np.maximum(low, np.exp(np.minimum(logs, _LARGEST_LOG)))
            return np.where((low > 0) & np.isfinite(stop), curved, low + along * (high - low))

    def _ends(self, piece: np.ndarray) -> tuple[Floats, Floats]:
        return self.values[piece], self.values[piece + 1]
