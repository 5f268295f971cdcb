"""One batch's estimate of the output's tail, and of its own error.

Each level that walks have left is a trial: of n states that stood on it or above, r stood on it,
and the tail falls there by the factor 1 - r / n. With tie-breakers r = 1 and n = N, so that M
events give (1 - 1/N)^M (Walter 2016, eq. 3.41). Without them, strict walks have n = N (eq. 3.39),
and non-strict ones, which try again until they pass, have n = N - 1 + r (eq. 3.36).

Short chains leave a state close to the one it copied, so related states pass levels early or
late together, and the variance is larger than a perfect sampler's. States that descend from
different first states are all but independent, though. Each state is therefore given a residual:
its event, less the events expected while it stood. The residuals are summed by family, and the
squared sums estimate the variance however badly the chains mix. In survival analysis this is
the cluster-robust variance of the Nelson-Aalen estimator. It is rough when few families are left.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpc_rare.core import Bools, Floats, Ints
from hpc_rare.densities.fitting import TINY
from hpc_rare.walks.batch import Batch

LEAST_UNEXPLAINED = 0.1
"""A floor on 1 - leverage, so that a family which has taken over cannot blow up the variance."""
_SHORTEST_ERA = 10
"""An era spans at least this depth, because the dependence between eras goes uncounted."""
_WALKS_PER_DEPTH = 25
"""Families are founded anew in each era. An era spans a depth of 1 for this many walks, because
larger batches keep their families longer."""


@dataclass(frozen=True)
class Spread:
    """A variance estimated from families, its degrees of freedom, and a perfect sampler's."""

    variance: float
    freedom: float
    ideal: float

    @classmethod
    def of_families(
        cls, residual: Floats, exposure: Floats, ideal: float, era: Ints | None = None
    ) -> "Spread":
        """Estimate a variance as the sum of the squared residuals of independent families.

        Parameters
        ----------
        residual : (families,)
            Each family's part in the error of the estimate.
        exposure : (families,)
            How much of a perfect sampler's variance rests on each family, up to a constant.
        ideal : float
            The variance for a perfect sampler.
        era : (families,), optional
            The residuals sum to zero within each era. By default there is only one.
        """
        if not exposure.any():
            return cls(ideal, len(exposure), ideal)
        weight = exposure / exposure.max()
        total = weight.sum() if era is None else np.bincount(era, weight)[era]
        # A family helps set the rate that it is compared with, which shrinks its residual.
        leverage = weight / np.maximum(total, TINY)
        variance = float(np.sum(residual**2 / np.maximum(1 - leverage, LEAST_UNEXPLAINED)))
        return cls(variance, max(1.0, weight.sum() ** 2 / np.sum(weight**2) - 1), ideal)


class Tail:
    """The trials of a batch, in rising order, below its front.

    Parameters
    ----------
    history : (states,) of `walks.batch.HISTORY`
    size : int
        The number of walks.
    front : float
        The level of the lowest walk.
    ties : str
        The rule for ties that the walks followed.

    Attributes
    ----------
    levels : (trials,)
    depths : (trials + 1,)
        -log P[Y > level] before the first trial, and after each.
    """

    def __init__(self, history: np.ndarray, size: int, front: float, ties: str = "poisson"):
        self._history, self.size, self.front, self._ties = history, size, front, ties
        levels = np.sort(history["level"])
        self.levels: Floats = levels[: np.searchsorted(levels, front)]
        stood: np.ndarray = np.ones(len(self.levels))
        if ties != "poisson":
            self.levels, stood = np.unique(self.levels, return_counts=True)
        self._passed = size - stood if ties == "strict" else np.full(len(stood), size - 1.0)
        self._odds: Floats = stood / self._passed
        self.depths: Floats = np.concatenate([[0.0], np.cumsum(np.log1p(self._odds))])

    @classmethod
    def of(cls, batch: Batch) -> "Tail":
        return cls(batch.history, batch.rules.size, batch.front, batch.rules.ties)

    def cut(self, depth: float) -> "Tail":
        """The tail as it was when the walks had just passed this depth."""
        trials = int(np.searchsorted(self.depths, depth))
        if trials > len(self.levels):
            return self
        front = np.nextafter(self.levels[trials - 1], np.inf)
        return Tail(self._history, self.size, front, self._ties)

    def level_at(self, depth: float) -> float:
        """The first level at least this deep, or the front if the walks are not that far."""
        trial = int(np.searchsorted(self.depths[1:], depth))
        return float(self.levels[trial]) if trial < len(self.levels) else self.front

    def trials(self, level: float) -> int:
        """The number of trials at or below a level."""
        return int(np.searchsorted(self.levels, level, side="right"))

    def log_probability(self, level: float) -> float:
        """log P[Y > level]."""
        return -float(self.depths[self.trials(level)])

    def counts(self, level: float) -> Ints:
        """Each walk's number of events at or below a level."""
        passed = self._history["level"] <= level
        return np.bincount(self._history["walk"][passed], minlength=self.size)

    def ancestors(self, level: float) -> int:
        """How many first states have a descendant among the first states above a level."""
        states = first_states_above(self._history, level)
        parent = self._history["parent"]
        while (parents := parent[states]).max(initial=-1) >= 0:
            states = np.where(parents < 0, states, parents)
        return len(np.unique(states))

    def beyond(self) -> Floats:
        """The level of each walk's first state past the last trial."""
        return self._history["level"][self._beyond]

    def spread(self, level: float) -> Spread:
        """The variance of `log_probability`."""
        return self.spread_of(np.ones(self.trials(level)))

    def spread_of(self, weights: Floats, terms: Floats | None = None) -> Spread:
        """The variance of a quantity that is computed from the tail.

        Parameters
        ----------
        weights : (k,)
            The derivative of the quantity by the log of the factor of each of the first k trials.
        terms : (size,), optional
            What each state of `beyond` adds to the quantity, if it is also a sum over those.
        """
        trials = len(weights)
        odds, unit = self._odds[:trials], weights / self._passed[:trials]
        hazard = odds / (1 + odds)
        entered = self._born if self._ties != "non-strict" else np.maximum(self._born - 1, 0)
        begin, end = np.minimum(entered, trials), np.minimum(self._died, trials)

        def while_standing(values: Floats) -> Floats:
            total = np.concatenate([[0.0], np.cumsum(values)])
            return total[end] - total[begin]

        own = np.append(unit, 0.0)[np.minimum(self._died, trials + 1) - 1]
        residual = while_standing(unit * hazard) - own
        # How much of the variance rests on each state.
        exposure = while_standing(unit**2 * hazard)
        ideal = float(np.sum(weights * unit * hazard))
        if terms is not None:
            residual[self._beyond] += terms - terms.mean()
            exposure[self._beyond] += terms.var()
            ideal += float(terms.var(ddof=1) * len(terms))

        if not exposure.any():
            return Spread(ideal, self.size - 1, ideal)
        family, era = self._families
        sums, exposures = (np.bincount(family, part).astype(float) for part in (residual, exposure))
        return Spread.of_families(sums, exposures, ideal, era[: len(sums)])

    @cached_property
    def _beyond(self) -> Bools:
        """Which states are their walk's first past the last trial."""
        return (self._born <= len(self.levels)) & (self._died > len(self.levels))

    @cached_property
    def _families(self) -> tuple[Ints, Ints]:
        """Each state's founder, and its era.

        In a long run one family takes over, and its residuals sum to zero by construction. So
        families are founded anew in eras, short enough to leave several standing.
        """
        eras = (self.depths / max(_SHORTEST_ERA, self.size / _WALKS_PER_DEPTH)).astype(np.intp)
        era, parent = eras.take(self._born, mode="clip"), self._history["parent"]
        return roots(np.where(era[parent] == era, parent, -1) if eras[-1] else parent), era

    @cached_property
    def _died(self) -> Ints:
        """The number of each state's own trial, from 1."""
        levels = self._history["level"].copy()
        if self._ties != "poisson":
            return np.searchsorted(self.levels, levels) + 1
        number = np.empty(len(levels), dtype=np.intp)
        number[_rising_order(levels, self._history["tie"].copy())] = np.arange(1, len(levels) + 1)
        return number

    @cached_property
    def _born(self) -> Ints:
        """The number of the trial at which each state was drawn; 0 for first states."""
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
    # Non-negative floats sort as their bits do. Equal pairs keep the order they were drawn in.
    keys = np.empty(len(order), dtype=np.int64)
    keys[order] = group << 32 | ties[order].view(np.int32)
    order = order[np.argsort(keys[order], kind="stable")]
    return np.argsort(keys, kind="stable") if np.any(np.diff(keys[order]) == 0) else order


def first_states_above(history: np.ndarray, level: float) -> Ints:
    """The row of each walk's first state above a level, for the walks that have one."""
    (above,) = (history["level"] > level).nonzero()
    return above[np.unique(history["walk"][above], return_index=True)[1]]


def families(batch: Batch) -> Ints:
    """The first state that each of a batch's standing states descends from."""
    assert batch.population is not None
    return roots(batch.history["parent"])[batch.population.entry[batch.population.walk >= 0]]


def roots(parent: Ints) -> Ints:
    """Each node's root in a forest, where roots have the parent -1."""
    root = np.where(parent < 0, np.arange(len(parent)), parent)
    while not np.array_equal(higher := root[root], root):
        root = higher
    return root
