"""Marginal laws, as quantile functions that take a normal score in place of a probability.

If Z is standard normal and F is a distribution function, then

    X = F^-1(Phi(Z))

has the law F. Computed as it is written, this breaks at z = 8.3, where Phi(z) rounds to 1, and rare
events are found out there. So each map here works from the nearer tail, or from its logarithm. The
maps hold out to 37 standard deviations, where the tail probability itself underflows. Near an end
of the support other than 0, the spacing of floats is the limit.

scipy.special is imported only where it is used, because it would double the start-up time of
workers whose inputs are all normal or lognormal.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpc_rare.core import Floats

Marginal = Callable[[Floats], Floats]
"""A non-decreasing map from normal scores to an input's values, element by element."""

EXTREME_SCORE = 37.5
"""The furthest score that is resolved. Its tail probability is about the smallest normal float."""
_BISECTIONS = 64
"""Enough halvings to narrow the whole range of scores to 4e-18."""
_LEAST_WIDTH = 1e-12
"""The narrowest truncation, in scores, that is more than rounding."""
_FAR_TRUNCATION = 35.0
"""A truncation that begins beyond this score is not confined to the usual range of scores."""
_FURTHEST_TRUNCATION = 1e4
"""It may then go this far, with a law whose map works from logarithms."""
_BISECTION_ERROR = 1e-17
"""A bound on the error of `score_at` near 0, where it exceeds the spacing of floats."""
_LOG_LIKELY = -3
"""A value counts as likely if the tail from it on has a log probability above this, about 5%."""
_FAR_SCORES = (-37.0, -25, 25, 37)
"""The scores, two far out on each side, at which a law is tested for bounds."""
_MOST_GROWTH = 1e-2
"""A law counts as bounded if, between the two scores of each side, it moves by less than this share
of its range between the inner two. A normal law moves by 24%."""


def log_tail(score: Floats) -> Floats:
    """Return log P[Z > score] for a standard normal Z."""
    from scipy.special import log_ndtr

    return log_ndtr(-score)


def nearer_tail(score: Floats) -> Floats:
    """Return P[Z > |score|] for a standard normal Z."""
    from scipy.special import ndtr

    return ndtr(-np.abs(score))


def score_of_tails(log_below: Floats, log_above: Floats) -> Floats:
    """Return the score with these log tail probabilities. The smaller, more precise one is used."""
    from scipy.special import ndtri_exp

    score = ndtri_exp(np.minimum(np.minimum(log_below, log_above), 0.0))
    return np.where(log_below < log_above, score, -score)


def bisect(is_low: Callable[[Floats], np.ndarray], low: Floats, high: Floats) -> Floats:
    """Return where `is_low` turns false between `low` and `high`, element by element."""
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        below = is_low(middle)
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return high


def score_at(
    marginal: Marginal, values: Floats, *, inclusive: bool = False, furthest: float = EXTREME_SCORE
) -> Floats:
    """Invert a marginal map by bisection.

    Parameters
    ----------
    marginal : Marginal
        The map of an input X.
    values : array
        Values of X, in any shape.
    inclusive : bool
        Whether to use P[X <= value] in place of P[X < value]. They differ for a discrete law.
    furthest : float
        The largest size of a score.

    Returns
    -------
    array
        The normal score of each probability, in the shape of `values`.
    """
    compare = np.less_equal if inclusive else np.less
    reach = np.full(np.shape(values), furthest)
    with np.errstate(over="ignore"):
        return bisect(lambda score: compare(marginal(score), values), -reach, reach)


@dataclass(frozen=True, kw_only=True)
class _LocationScale:
    """The law of ``loc + scale * X``. Subclasses name their shape parameters as SciPy does."""

    loc: float = 0.0
    scale: float = 1.0


class Normal(_LocationScale):
    """The normal law with mean `loc` and standard deviation `scale`."""

    def __call__(self, score: Floats) -> Floats:
        if isinstance(self.loc + self.scale, float | int) and self.loc == 0 and self.scale == 1:
            return score
        return self.loc + self.scale * score


@dataclass(frozen=True)
class Lognormal(_LocationScale):
    """The lognormal law, X = exp(s Z)."""

    s: float

    def __call__(self, score: Floats) -> Floats:
        return self.loc + self.scale * np.exp(self.s * score)


class Uniform(_LocationScale):
    """The uniform law from `loc` to ``loc + scale``."""

    def __call__(self, score: Floats) -> Floats:
        gap = self.scale * nearer_tail(score)
        return np.where(score < 0, self.loc + gap, (self.loc + self.scale) - gap)


@dataclass(frozen=True)
class Triangular(_LocationScale):
    """The triangular law, where X runs from 0 to 1 and has its mode at `c`."""

    c: float

    def __call__(self, score: Floats) -> Floats:
        below, above = np.exp(log_tail(-score)), np.exp(log_tail(score))
        left = self.loc + self.scale * _rise(below, above, self.c)
        right = (self.loc + self.scale) - self.scale * _rise(above, below, 1 - self.c)
        return np.where(score < 0, left, right)


def _rise(near: Floats, far: Floats, mode: float) -> Floats:
    """Return the distance from one end of a unit triangle that has probability `near` within it.

    `far` is ``1 - near``, computed without cancellation.
    """
    past_mode = (near + mode * far) / (1 + np.sqrt((1 - mode) * far))
    return np.where(near <= mode, np.sqrt(mode * near), past_mode)


class Gumbel(_LocationScale):
    """The Gumbel law of maxima, P[X <= x] = exp(-exp(-x))."""

    def __call__(self, score: Floats) -> Floats:
        logs = np.log(-log_tail(-np.minimum(score, EXTREME_SCORE)))
        if np.any(beyond := np.isfinite(score) & (score > EXTREME_SCORE)):
            logs = np.where(beyond, log_tail(score), logs)
        return self.loc - self.scale * logs


@dataclass(frozen=True)
class Weibull(_LocationScale):
    """The Weibull law, P[X > x] = exp(-x^c). With c = 1 it is the exponential law."""

    c: float = 1.0

    def __call__(self, score: Floats) -> Floats:
        return self.loc + self.scale * (-log_tail(score)) ** (1 / self.c)


@dataclass(frozen=True)
class Pareto(_LocationScale):
    """The Pareto law, P[X > x] = x^-b."""

    b: float

    def __call__(self, score: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return self.loc + self.scale * np.exp(-log_tail(score) / self.b)


CLOSED_FORMS: dict[str, Callable[..., Marginal]] = {
    "norm": Normal,
    "lognorm": Lognormal,
    "uniform": Uniform,
    "triang": Triangular,
    "gumbel_r": Gumbel,
    "weibull_min": Weibull,
    "expon": Weibull,
    "pareto": Pareto,
}
"""The laws that have a map of their own, by their names in SciPy. They take its parameters."""


@dataclass(frozen=True)
class Discrete:
    """A law with finitely many values.

    Parameters
    ----------
    values : (k,) array
        The values in increasing order.
    steps : (k - 1,) array
        The scores at which each value gives way to the next.
    """

    values: Floats
    steps: Floats

    @classmethod
    def from_log_masses(cls, values: Floats, log_masses: Floats) -> "Discrete":
        """Build the law from sorted `values` and their log probabilities, both ``(k,)``."""
        possible = log_masses > -np.inf
        values, log_masses = values[possible], log_masses[possible]
        below = np.logaddexp.accumulate(log_masses)[:-1]
        above = np.logaddexp.accumulate(log_masses[::-1])[::-1][1:]
        return cls(values, score_of_tails(below, above))

    def leap(self) -> float:
        """Return the least conditional probability of going one value further into a tail.

        Only steps from likely values count. If it is small, a sampler may never take that step.
        """
        least = 0.0
        for steps in (self.steps, -self.steps[::-1]):
            logs = np.append(0.0, log_tail(steps))
            least = np.diff(logs)[logs[:-1] > _LOG_LIKELY].min(initial=least)
        return float(np.exp(least))

    def __call__(self, score: Floats) -> Floats:
        if len(self.steps) == 1:
            return self.values.take((score > self.steps[0]).view(np.int8))
        return self.values[np.searchsorted(self.steps, score)]


class Truncated:
    """The law `parent`, conditioned to lie within ``[lower, upper]``.

    To truncate an input is to truncate its normal score, so nothing is needed of the parent law but
    its map.
    """

    def __init__(self, parent: Marginal, lower: Any, upper: Any):
        self.parent, self.lower, self.upper = parent, lower, upper
        # No value lies between `upper` and the next float, so both ends take one search.
        ends = np.broadcast_arrays(lower, np.nextafter(upper, np.inf))
        first, last = score_at(parent, np.array(ends))
        if np.any((first > _FAR_TRUNCATION) | (last < -_FAR_TRUNCATION)):
            first, last = score_at(parent, np.array(ends), furthest=_FURTHEST_TRUNCATION)
        if not np.all(first < last - _LEAST_WIDTH):
            raise ValueError("the law has no probability between lower and upper")
        self._scores = first, np.nextafter(last, -np.inf) - _BISECTION_ERROR
        self._log_below, self._log_above = log_tail(-first), log_tail(last)
        # The kept probability is a difference of two tails: take the two small ones.
        near, far = np.where(first + last > 0, (first, last), (-last, -first))
        self._log_mass = log_tail(near) + np.log(-np.expm1(log_tail(far) - log_tail(near)))

    def __call__(self, score: Floats) -> Floats:
        below = np.logaddexp(self._log_below, self._log_mass + log_tail(-score))
        above = np.logaddexp(self._log_above, self._log_mass + log_tail(score))
        inner = np.clip(score_of_tails(below, above), *self._scores)
        return np.clip(self.parent(inner), self.lower, self.upper)


def discrete_law(marginal: Marginal) -> Discrete | None:
    """Return the law itself, or the one that it truncates, if that is discrete. Otherwise None."""
    law = marginal.parent if isinstance(marginal, Truncated) else marginal
    return law if isinstance(law, Discrete) else None


def support(marginal: Marginal) -> tuple[float, float]:
    """Return the ends of a law, which may be infinite."""
    if isinstance(marginal, Truncated):
        lower, upper = support(marginal.parent)
        return max(lower, marginal.lower), min(upper, marginal.upper)
    if isinstance(marginal, Gumbel):
        return -np.inf, np.inf
    with np.errstate(all="ignore"):
        lower, upper = getattr(marginal, "support", None) or marginal(np.array([-np.inf, np.inf]))
    return lower, upper


def is_bounded(marginal: Marginal) -> bool:
    """Return whether both tails of a marginal level off or are cut off, judging by its map."""
    with np.errstate(over="ignore", invalid="ignore"):
        far_low, low, high, far_high = marginal(np.array(_FAR_SCORES))
        growth = np.array([low - far_low, far_high - high])
        if isinstance(marginal, Truncated):
            growth[np.isfinite([marginal.lower, marginal.upper])] = 0
        return bool(growth.max() < _MOST_GROWTH * (high - low) < np.inf)
