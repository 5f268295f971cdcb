"""Where a surrogate puts the threshold, and how sure of that it may be.

A score is first turned into an *index*: the standard normal value that is exceeded as seldom as
that score is. Whatever the surrogate, a unit of index is then a unit of the reliability index. A
point with the index z is taken to fail with the probability ``Φ((z - cut) / noise)``. The noise is
measured on points that the surrogate was not trained on, from how often it puts two of them in the
wrong order.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from hpc_rare.core import Bools, Floats

_LOWEST_INDEX = -3.0
"""The first knot. Wide probes can be much safer still, and keep their order below it."""
_INDEX_STEP = 0.25
"""The index is interpolated between knots this far apart, which smooths the sample's noise."""
_FEWEST_ABOVE = 10
"""The last knot has this many points above it."""
_LAST_KNOTS = 7
"""Beyond it, the index goes on with its slope over these last knots."""
_NOISES = 0.012 * 1.2 ** np.arange(29)
"""The noises that are tried. A smaller one would gain nothing, since the candidates err too."""
_NEIGHBOURHOOD = 0.3
"""A held-out point counts for less the further its rank is from the threshold's. This is the width
of that weighting, as a share of all the ranks."""
_STRADDLING = 3.0
"""The extra weight of a pair that has the threshold between its outputs."""
_BLUNDERS = 0.002
"""This share of the pairs may be in the wrong order whatever the noise."""
_MOST_HELD = 200
"""At most this many held-out points are paired."""
_AS_GOOD = 0.1
"""The largest noise is taken whose log likelihood is within this of the best, since too little
noise is the costlier error."""
_ONSET = 24
"""A posterior sees only the indices up to those of this many failures, since the probability lies
where the failures begin."""
_CUTS = 80
"""The number of cuts on its grid."""
_ONSET_NOISES = np.geomspace(0.05, 0.2, 7)
"""The noises on that grid. A wider scatter is left to the ceiling."""
_CEILINGS = (0.15, 0.3, 0.5, 0.75, 1.0)
"""The ceilings on that grid."""
_UNKNOWN_NOISE = 0.5
"""The noise, if no two held-out points have different outputs."""


@dataclass(frozen=True, eq=False)
class Index:
    """The index as a function of the score, through rising knots."""

    scores: Floats
    indices: Floats

    @classmethod
    def of(cls, scores: Floats, log_weights: Floats) -> "Index":
        """From a weighted sample of the inputs' law."""
        order = np.argsort(-scores)
        ordered, masses = scores[order], np.logaddexp.accumulate(log_weights[order])
        indices = -special.ndtri_exp(np.minimum(masses - max(0, masses[-1]), -1e-3))
        last = max(indices[min(_FEWEST_ABOVE, len(order) - 1)], _LOWEST_INDEX + 2 * _INDEX_STEP)
        knots = np.arange(_LOWEST_INDEX, last, _INDEX_STEP)
        at_knots, kept = np.unique(np.interp(knots, indices[::-1], ordered[::-1]), True)
        return cls(at_knots, knots[kept])

    @property
    def _slope(self) -> float:
        scores, indices = self.scores[-_LAST_KNOTS:], self.indices[-_LAST_KNOTS:]
        return float(np.ptp(indices) / np.ptp(scores)) if len(scores) > 1 else 1.0

    def __call__(self, scores: Floats) -> Floats:
        beyond = (scores - np.clip(scores, self.scores[0], self.scores[-1])) * self._slope
        return np.interp(scores, self.scores, self.indices) + beyond

    def score_at(self, index: float) -> float:
        beyond = max(0, index - self.indices[-1]) / self._slope
        return float(np.interp(index, self.indices, self.scores) + beyond)


@dataclass(frozen=True)
class Boundary:
    """The index `cut` at the threshold, and the `noise` about it.

    `fit` is the log likelihood of the held-out points' order, by which surrogates are compared.
    The probability of failure rises only to `ceiling`, where a high index is needed but not enough.
    """

    cut: float
    noise: float
    fit: float = 0.0
    ceiling: float = 1.0

    @classmethod
    def calibrated(
        cls, indices: Floats, veiled: Floats, levels: Floats, level: float, held: Bools
    ) -> "Boundary":
        """From ``(n,)`` indices and levels near the threshold `level`, some of them `held` out.

        Two points on the same side of it are compared by their `veiled` indices.
        """
        ordered, rows = np.sort(levels), np.flatnonzero(held)[-_MOST_HELD:]
        offsets = np.searchsorted(ordered, levels[rows]) - np.searchsorted(ordered, level, "right")
        nearness = np.exp(-((offsets / len(levels) / _NEIGHBOURHOOD) ** 2) / 2)
        high, low = np.nonzero(levels[rows, None] > levels[rows])
        failing = levels[rows] > level
        straddles = failing[high] > failing[low]
        weights = nearness[high] * nearness[low] * (1 + _STRADDLING * straddles)
        across, within = (each[rows][high] - each[rows][low] for each in (indices, veiled))
        gaps = np.where(straddles, across, within) / math.sqrt(2)
        right = _BLUNDERS + (1 - 2 * _BLUNDERS) * special.ndtr(gaps / _NOISES[:, None])
        # The pairs are not independent. Together they say about as much as the points do.
        fits = np.log(right) @ weights * nearness.sum() / max(weights.sum(), 1e-9)
        noise = float(_NOISES[fits >= fits.max() - _AS_GOOD][-1]) if len(gaps) else _UNKNOWN_NOISE

        failures = np.clip(np.count_nonzero(levels > level), 0.5, len(levels) - 0.5)
        ends = indices.min() - 10 * noise, indices.max() + 10 * noise
        cut = optimize.brentq(lambda c: special.ndtr((indices - c) / noise).sum() - failures, *ends)
        return cls(cut, noise, float(fits.max()))

    @classmethod
    def of_failures(cls, indices: Floats, failing: Bools) -> "Boundary":
        """The posterior mean given which points fail, if none of them has shaped the surrogate.

        That heeds the least index at which the model fails, which the order of the outputs hides.
        """
        low = indices <= np.sort(indices[failing])[:_ONSET].max(initial=indices.min())
        indices, failing = indices[low], failing[low]
        cuts = np.linspace(indices.min(), indices.max(), _CUTS)[:, None, None]
        noises, ceilings = _ONSET_NOISES[:, None], np.array(_CEILINGS)
        chances = ceilings[..., None] * special.ndtr(
            (indices - cuts[..., None]) / noises[..., None]
        )
        logs = np.log(np.where(failing, chances, 1 - chances) + _BLUNDERS).sum(axis=-1)
        posterior = special.softmax(logs)
        cut, ceiling = (float(np.sum(posterior * values)) for values in (cuts, ceilings))
        noise = math.exp(np.sum(posterior * np.log(noises)))
        return cls(cut, math.sqrt(noise**2 + np.sum(posterior * (cuts - cut) ** 2)), 0.0, ceiling)

    def with_noise(self, noise: float) -> "Boundary":
        """The boundary that gives the event the same probability with this noise."""
        return replace(self, cut=self.beta * math.hypot(1, noise), noise=noise)

    @property
    def beta(self) -> float:
        """The reliability index of the event, if the noise is truly normal."""
        return self.cut / math.hypot(1, self.noise)

    def margins(self, indices: Floats) -> Floats:
        """How many times the noise each index is beyond the cut."""
        return (indices - self.cut) / self.noise

    def log_chances(self, indices: Floats) -> Floats:
        """The log of the probability of failure."""
        return math.log(self.ceiling) + special.log_ndtr(self.margins(indices))
