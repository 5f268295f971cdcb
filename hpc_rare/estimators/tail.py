"""One batch's estimate of the output's tail, and of its own error.

After M events, N walks estimate the probability of the level reached by (1 - 1/N)^M
(Walter 2016, eq. 3.7). With a perfect sampler its logarithm has variance M / N^2.

Short chains leave a state close to the one it copied, so related states pass levels early or
late together, and the true variance is larger. States that descend from different first states
are all but independent, though. Each state is therefore given a residual: its event, less the
events expected while it stood. The residuals are summed by family, and the squared sums
estimate the variance however badly the chains mix. In survival analysis this is the
cluster-robust variance of the Nelson-Aalen estimator.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpc_rare.core import Floats, Ints


@dataclass(frozen=True)
class Spread:
    """A variance estimated from families, its degrees of freedom, and a perfect sampler's."""

    variance: float
    freedom: float
    ideal: float


class Tail:
    """The events of a batch, in rising order. Only those below the batch's front are complete."""

    def __init__(self, history: np.ndarray, size: int):
        self._history, self.size = history, size
        levels = history["level"].copy()
        self._order = _rising_order(levels, history["tie"].copy())
        self.levels: Floats = levels[self._order]

    def events(self, level: float) -> int:
        """The number of events at or below a level."""
        return int(np.searchsorted(self.levels, level, side="right"))

    def log_probability(self, level: float) -> float:
        """log P[Y > level]."""
        return self.events(level) * float(np.log1p(-1 / self.size))

    def counts(self, level: float) -> Ints:
        """Each walk's number of events at or below a level."""
        passed = self._order[: self.events(level)]
        return np.bincount(self._history["walk"][passed], minlength=self.size)

    def ancestors(self, level: float) -> int:
        """How many first states have a descendant among the first states above a level."""
        events = self.events(level)
        alive = (self._born <= events) & (self._died > events)
        return int(np.count_nonzero(np.bincount(self._ancestor[alive])))

    def spread(self, level: float) -> Spread:
        """The variance of `log_probability`."""
        events, size = self.events(level), self.size
        exposure = (np.minimum(self._died, events) - np.minimum(self._born, events)) / size
        residual = ((self._died <= events) - exposure) / (size - 1)

        # In a long run one family takes over, and its residuals sum to zero by construction.
        # So families are founded anew in eras, short enough to leave several standing.
        era = self._born // (size * max(10, size // 25))
        parent = self._history["parent"]
        family = _roots(np.where(era[parent] == era, parent, -1)) if era.any() else self._ancestor
        sums, weight = np.bincount(family, residual), np.bincount(family, exposure)
        era = era[: len(sums)]
        # A family helps set the rate that it is compared with, which shrinks its residual.
        leverage = weight / np.maximum(np.bincount(era, weight)[era], 1e-300)
        variance = float(np.sum(sums**2 / np.maximum(1 - leverage, 0.1)))
        freedom = weight.sum() ** 2 / np.sum(weight**2) if events else size
        return Spread(variance, max(1.0, freedom - 1), events / (size * (size - 1)))

    @cached_property
    def _ancestor(self) -> Ints:
        return _roots(self._history["parent"])

    @cached_property
    def _died(self) -> Ints:
        """The number of each state's own event, from 1."""
        number = np.empty(len(self._order), dtype=np.intp)
        number[self._order] = np.arange(1, len(number) + 1)
        return number

    @cached_property
    def _born(self) -> Ints:
        """The number of the event at which each state was drawn; 0 for first states."""
        walk = self._history["walk"]
        by_walk = np.argsort(walk.astype(np.min_scalar_type(self.size)), kind="stable")
        born = np.zeros(len(walk), dtype=np.intp)
        born[by_walk[1:]] = self._died[by_walk[:-1]]
        born[: self.size] = 0
        return born


def _rising_order(levels: Floats, ties: Floats) -> Ints:
    """As ``np.lexsort((ties, levels))``, but several times as fast, by two plain sorts."""
    order = np.argsort(levels)
    rising = levels[order]
    group = np.concatenate([[0], np.cumsum(rising[1:] != rising[:-1])])
    # Non-negative floats sort as their bits do.
    bits = ties[order].view(np.int32)
    return order[np.argsort(group << 32 | bits, kind="stable")]


def _roots(parent: Ints) -> Ints:
    """Each node's root in a forest, where roots have the parent -1."""
    root = np.where(parent < 0, np.arange(len(parent)), parent)
    while not np.array_equal(higher := root[root], root):
        root = higher
    return root
