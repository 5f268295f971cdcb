"""One estimate out of two that have different blind spots.

A method that climbs the output misses a mode that the output does not lead to. Shrinking misses a
mode that wide inputs do not hit. Each is therefore too low when it is wrong, and seldom too high.

The failure domain is cut in two: the modes that the climb knows well, and the rest. In each part
the more precise estimate is taken, unless the other is clearly higher. The parts are then added::

    p = P[fails, in a known mode] + P[fails, elsewhere]

The error of shrinking comes from the spread between its independent populations.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpc_rare.core import Floats
from hpc_rare.core.streams import resample
from hpc_rare.estimators.intervals import critical_value
from hpc_rare.modes.directions import Modes
from hpc_rare.modes.shrinking import Particles

_USUAL_INFLATION = 2.5
"""The variance of one population's log estimate, over what perfect mixing would give."""
_CLEARLY = 2.5
"""One estimate is clearly above another when they are this many standard errors apart."""
_OUTSIDE_FACTOR = 3.0
"""A search casts doubt on a climb if, outside the known modes, it finds this many times the climb's
probability there, plus `_LEAST_MISSED` of the whole."""
_LEAST_MISSED = 0.03
"""A smaller missed share than this hardly moves an estimate with a 7% error."""
_MUCH_CHEAPER = 2.0
"""Shrinking takes over if it needs this many times fewer calls for the same error."""
_SOUND = 0.15
"""Shrinking gives way to a clearly higher climb whose relative error is below this."""
BLIND = 5.0
"""Shrinking has missed something if it is lower than the climb by this factor."""
_LUCK = 4.0
"""It must be lower by this many of the climb's standard errors besides. A climb that one lucky
state has led into a mode is far too high, but its own error is then large too."""
_RELATED_STATES = 50
"""This many of a climb's states tell about as much of a mode's share as one independent state."""


class FailureStates(NamedTuple):
    """Failure states in standard normal space, ``(n, d)``, with their levels and probabilities."""

    states: Floats
    levels: Floats
    masses: Floats

    @classmethod
    def of(cls, particles: Particles) -> "FailureStates":
        masses = particles.weights * math.exp(particles.log_probability)
        return cls(particles.z, particles.levels, masses)

    @classmethod
    def averaged(cls, samples: Sequence["FailureStates"]) -> "FailureStates":
        """The mean of independent samples, each of which stands for the whole failure domain."""
        states, levels, masses = map(np.concatenate, zip(*samples, strict=True))
        return cls(states, levels, masses / len(samples))

    def resampled(self, count: int, rng: np.random.Generator) -> "FailureStates":
        """Draw `count` states of equal probability, or none if the sample has no probability."""
        rows = resample(self.masses, count, rng) if self.masses.any() else np.arange(0)
        masses = np.full(len(rows), self.masses.sum() / count)
        return FailureStates(self.states[rows], self.levels[rows], masses)


def objects(
    searches: Sequence[Particles],
    known: Modes,
    climb: dict[str, float],
    least_missed: float = _LEAST_MISSED,
) -> bool:
    """Whether a few small populations give reason to doubt a climb.

    Parameters
    ----------
    searches : sequence of Particles
        The populations, which have ended.
    known : Modes
        The climb's modes.
    climb : dict
        Its `estimate`, which is 0 if it has none; its `cov` and its `calls`; and the share of its
        states that lie `outside` its modes.
    least_missed : float
        The least share of the probability whose loss would matter.
    """
    found = FailureStates.averaged([FailureStates.of(search) for search in searches])
    total, own, count = found.masses.sum(), climb["estimate"], len(searches)
    if not (total and own):
        return bool(total)
    outside = found.masses @ ~known.hold(found.states) / own
    variance = _USUAL_INFLATION * np.mean([search.variance for search in searches])
    cost = variance * np.mean([search.calls for search in searches])
    missed_a_mode = outside > _OUTSIDE_FACTOR * climb["outside"] + least_missed / math.sqrt(count)
    is_higher = math.log(total / own) > _CLEARLY * math.sqrt(variance / count + climb["cov"] ** 2)
    is_cheaper = climb["cov"] ** 2 * climb["calls"] > _MUCH_CHEAPER * cost
    return bool(missed_a_mode or is_higher or (is_cheaper and _sees(total, own, climb["cov"])))


class Repair:
    """The estimate from a climb and from populations that were shrunk.

    Parameters
    ----------
    climb : sequence of FailureStates
        Its independent batches. There are none if it did not reach the event.
    cov : float
        The coefficient of variation of their mean.
    populations : sequence of Particles
        At least two, which have ended.
    known : Modes

    Attributes
    ----------
    estimate, cov : float
    halves : (FailureStates, FailureStates)
        Two independent samples, each of which stands for the whole failure domain.
    from_search : float
        The share of the estimate that comes from the populations.
    correction : float
        The log of the factor by which their denominators raised the estimate.
    """

    def __init__(
        self,
        climb: Sequence[FailureStates],
        cov: float,
        populations: Sequence[Particles],
        known: Modes,
    ):
        shrunk, self._count = [FailureStates.of(each) for each in populations], len(populations)
        # These have an entry for each part: the known modes, and the rest.
        by_climb = _by_part(climb, known).mean(axis=0) if climb else np.zeros(2)
        by_search = _by_part(shrunk, known)
        shares = by_climb / (by_climb.sum() or 1)
        independent = sum(len(sample.states) for sample in climb) / _RELATED_STATES
        variances = cov**2 + (1 - shares) / (shares * independent + 1e-300)
        searched = np.array(list(map(_search_is_better, by_search.T, by_climb, variances)))

        # Each population's estimate of the searched parts, and the climb's of the others.
        own, others = by_search @ searched, float(by_climb @ ~searched)
        self.estimate = float(own.mean()) + others
        self.from_search = 1 - others / (self.estimate or 1)
        ideal = np.mean([each.variance for each in populations]) * own.mean() ** 2
        error = math.sqrt(max(own.var(ddof=1), ideal) / self._count)
        self._errors = np.array([error, cov * others]) / (self.estimate or 1)
        self.cov = math.hypot(*self._errors)
        corrections = [each.correction for each in populations]
        self.correction = self.from_search * float(np.average(corrections, weights=own + 1e-320))

        def half(first: int) -> FailureStates:
            sources = (shrunk[first::2], searched), (climb[first::2] or climb, ~searched)
            pairs = [
                (FailureStates.averaged(samples), parts) for samples, parts in sources if samples
            ]
            kept = [s._replace(masses=s.masses * at[1 - known.hold(s.states)]) for s, at in pairs]
            return FailureStates(*map(np.concatenate, zip(*kept, strict=True)))

        self.halves = half(0), half(1)

    def half_width(self, confidence: float) -> float:
        """How far the interval reaches to each side of the estimate's logarithm."""
        reach = critical_value(confidence, self._count - 1), critical_value(confidence)
        return math.hypot(*(reach * self._errors))

    def interval(self, confidence: float) -> tuple[float, float]:
        """The interval. Its upper end counts `correction` again, since that tends to be too low."""
        centre, half = math.log(self.estimate) + self.cov**2 / 2, self.half_width(confidence)
        low = min(centre - half, math.log(self.estimate) - half / 2)
        return math.exp(min(0, low)), math.exp(min(0, centre + half + self.correction))


def _by_part(samples: Sequence[FailureStates], known: Modes) -> Floats:
    """Each sample's probability in the known modes and elsewhere, ``(len(samples), 2)``."""
    return np.array([np.bincount(~known.hold(s.states), s.masses, 2) for s in samples])


def _sees(searched: float, climbed: float, cov: float) -> bool:
    """Whether the search's estimate is high enough that it has not missed what the climb found."""
    return searched > climbed / BLIND * math.exp(-_LUCK * min(cov, 1))


def _search_is_better(searched: Floats, climbed: float, variance: float) -> bool:
    """Whether to take one part from the populations' estimates, in place of the climb's.

    `variance` is the relative variance of the climb's estimate.
    """
    if not climbed:
        return True
    mean = searched.mean()
    if not _sees(mean, climbed, math.sqrt(variance)):
        return False
    own_variance = np.var(searched / mean, ddof=1) / len(searched)
    apart = math.log(mean / climbed) / math.sqrt(own_variance + variance + 1e-300)
    if apart < -_CLEARLY:
        return variance > _SOUND**2
    return bool(apart > _CLEARLY or own_variance < variance)
