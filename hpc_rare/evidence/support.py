"""Whether a sample that was drawn for one event can speak for another.

A weighted sample is unbiased for any event, but it has visited only the surroundings of its own. A
region that it never visited adds nothing to the estimate, and nothing to its error. The run's other
simulations, which were spread widely, show whether the new event has such a region.
"""

from collections.abc import Sequence

import numpy as np

from hpc_rare.core import Floats, Ints
from hpc_rare.evidence.simulations import Purpose, is_extreme

_ALIKE = 0.9
"""Two events are alike if the ranks of their margins have this correlation, among the simulations
that are in either, and as many of the nearest others."""
_FAR_SHARE = 0.75
"""A point is far from the old event if its margin is among this lowest share of the probes'."""
_NEAREST = 10
"""The simulations that come nearest to a branch of an event, and so show where it lies."""


def supports(old: Floats, new: Floats, branches: Sequence[Floats], purposes: Ints) -> bool:
    """Whether the sample for the old event covers the new one.

    Parameters
    ----------
    old, new : (n,)
        The margins of all the run's simulations, which are above 0 in each event.
    branches : sequence of (n,)
        The margins of the alternatives that the new event has and the old one lacks.
    purposes : (n,)
    """
    from scipy import stats

    known = np.isfinite(old) & np.isfinite(new)
    old, new, purposes = old[known], new[known], purposes[known]
    explored, safe = old[is_extreme(purposes) & (old < 0)], (purposes == Purpose.SAMPLE) & (new < 0)
    if not len(probes := old[(purposes == Purpose.PROBE) & (old < 0)]):
        return False
    # A new failure where the old event was not near belongs to a mode that the sample never saw.
    if np.any(old[new > 0] < np.median(explored)):
        return False
    # The sample's safe rows hug the boundary, so a margin above their median is a near miss.
    far = old < np.quantile(probes, _FAR_SHARE)
    if safe.any() and np.any(new[far] > np.median(new[safe])):
        return False
    for margins in (branch[known] for branch in branches):
        if far[margins >= np.sort(margins)[-_NEAREST:][0]].any():
            return False
    ranks = stats.rankdata(-np.column_stack([old, new]), axis=0)
    near = ranks.min(axis=1) <= 2 * np.count_nonzero(np.maximum(old, new) > 0)
    with np.errstate(all="ignore"):
        return bool(near.sum() >= 2 and np.corrcoef(ranks[near].T)[0, 1] > _ALIKE)
