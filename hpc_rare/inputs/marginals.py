"""Quantile functions that take a normal score z in place of a probability.

The textbook ``ppf(cdf(z))`` breaks at z = 8.3, where the probability rounds to 1. Each map
here works from the nearer tail, and holds out to 37 standard deviations, where the tail
probability itself underflows.

scipy.special is imported where it is used: it would double the start-up time of workers
whose inputs are all normal or lognormal.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpc_rare.core import Floats

Marginal = Callable[[Floats], Floats]
"""A non-decreasing map from normal scores to an input's values, element by element."""

EXTREME_SCORE = 37.5


def log_tail(score: Floats) -> Floats:
    """log P[Z > score] for a standard normal Z."""
    from scipy.special import log_ndtr

    return log_ndtr(-score)


def nearer_tail(score: Floats) -> Floats:
    """P[Z > |score|]."""
    from scipy.special import ndtr

    return ndtr(-np.abs(score))


def score_of_tails(log_below: Floats, log_above: Floats) -> Floats:
    """The normal score with these two tail probabilities, read from the smaller."""
    from scipy.special import ndtri_exp

    score = ndtri_exp(np.minimum(np.minimum(log_below, log_above), 0.0))
    return np.where(log_below < log_above, score, -score)


def bisect(is_low: Callable[[Floats], np.ndarray], low: Floats, high: Floats) -> Floats:
    """Where `is_low` turns false between `low` and `high`, element by element."""
    for _ in range(64):
        middle = (low + high) / 2
        below = is_low(middle)
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return high


def score_at(marginal: Marginal, values: Floats, *, inclusive: bool = False) -> Floats:
    """The score of P[X < value], or of P[X <= value] if `inclusive`: the inverse map."""
    compare = np.less_equal if inclusive else np.less
    reach = np.full(np.shape(values), EXTREME_SCORE)
    with np.errstate(over="ignore"):
        return bisect(lambda score: compare(marginal(score), values), -reach, reach)


@dataclass(frozen=True)
class Normal:
    loc: float = 0.0
    scale: float = 1.0

    def __call__(self, score: Floats) -> Floats:
        if self.loc == 0 and self.scale == 1:
            return score
        return self.loc + self.scale * score


@dataclass(frozen=True)
class Lognormal:
    s: float
    loc: float = 0.0
    scale: float = 1.0

    def __call__(self, score: Floats) -> Floats:
        return self.loc + self.scale * np.exp(self.s * score)


@dataclass(frozen=True)
class Uniform:
    loc: float = 0.0
    scale: float = 1.0

    def __call__(self, score: Floats) -> Floats:
        gap = self.scale * nearer_tail(score)
        return np.where(score < 0, self.loc + gap, (self.loc + self.scale) - gap)


@dataclass(frozen=True)
class Triangular:
    c: float
    loc: float = 0.0
    scale: float = 1.0

    def __call__(self, score: Floats) -> Floats:
        below, above = np.exp(log_tail(-score)), np.exp(log_tail(score))
        left = self.loc + self.scale * _rise(below, above, self.c)
        right = (self.loc + self.scale) - self.scale * _rise(above, below, 1 - self.c)
        return np.where(score < 0, left, right)


def _rise(near: Floats, far: Floats, mode: float) -> Floats:
    """The distance from one end of a unit triangle that leaves probability `near` behind."""
    past_mode = (near + mode * far) / (1 + np.sqrt((1 - mode) * far))
    return np.where(near <= mode, np.sqrt(mode * near), past_mode)


@dataclass(frozen=True)
class Gumbel:
    loc: float = 0.0
    scale: float = 1.0

    def __call__(self, score: Floats) -> Floats:
        return self.loc - self.scale * np.log(-log_tail(-np.minimum(score, EXTREME_SCORE)))


@dataclass(frozen=True)
class Weibull:
    c: float = 1.0
    loc: float = 0.0
    scale: float = 1.0

    def __call__(self, score: Floats) -> Floats:
        return self.loc + self.scale * (-log_tail(score)) ** (1 / self.c)


@dataclass(frozen=True)
class Pareto:
    b: float
    loc: float = 0.0
    scale: float = 1.0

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
"""By SciPy's name for the law, and taking SciPy's parameters."""


@dataclass(frozen=True)
class Discrete:
    """Sorted `values`, and the scores at which each gives way to the next."""

    values: Floats
    steps: Floats

    @classmethod
    def from_log_masses(cls, values: Floats, log_masses: Floats) -> "Discrete":
        possible = log_masses > -np.inf
        values, log_masses = values[possible], log_masses[possible]
        below = np.logaddexp.accumulate(log_masses)[:-1]
        above = np.logaddexp.accumulate(log_masses[::-1])[::-1][1:]
        return cls(values, score_of_tails(below, above))

    def leap(self) -> float:
        """The least chance of going one value further into a tail, from a likely value."""
        least = 0.0
        for steps in (self.steps, -self.steps[::-1]):
            logs = np.append(0.0, log_tail(steps))
            least = np.diff(logs)[logs[:-1] > -3].min(initial=least)
        return float(np.exp(least))

    def __call__(self, score: Floats) -> Floats:
        if len(self.steps) == 1:
            return self.values.take((score > self.steps[0]).view(np.int8))
        return self.values[np.searchsorted(self.steps, score)]


class Truncated:
    """A law kept within ``[lower, upper]``.

    Truncating the input is truncating its normal score, which needs nothing of the law but
    its map.
    """

    def __init__(self, parent: Marginal, lower: float, upper: float):
        self.parent, self.lower, self.upper = parent, lower, upper
        first = score_at(parent, np.array(lower))
        last = score_at(parent, np.array(upper), inclusive=True)
        if not first < last - 1e-12:
            raise ValueError("the law has no probability between lower and upper")
        self._scores = first, np.nextafter(last, -np.inf) - 1e-17
        self._log_below, self._log_above = log_tail(-first), log_tail(last)
        # The kept probability is a difference of two tails: take the two small ones.
        near, far = (first, last) if first + last > 0 else (-last, -first)
        self._log_mass = log_tail(near) + np.log(-np.expm1(log_tail(far) - log_tail(near)))

    def __call__(self, score: Floats) -> Floats:
        below = np.logaddexp(self._log_below, self._log_mass + log_tail(-score))
        above = np.logaddexp(self._log_above, self._log_mass + log_tail(score))
        inner = np.clip(score_of_tails(below, above), *self._scores)
        return np.clip(self.parent(inner), self.lower, self.upper)


def discrete_law(marginal: Marginal) -> Discrete | None:
    """The law itself, or the one that it truncates, if that is discrete."""
    law = marginal.parent if isinstance(marginal, Truncated) else marginal
    return law if isinstance(law, Discrete) else None


def is_bounded(marginal: Marginal) -> bool:
    """Whether both tails level off, or are cut off."""
    with np.errstate(over="ignore", invalid="ignore"):
        far_low, low, high, far_high = marginal(np.array([-37.0, -25, 25, 37]))
        growth = np.array([low - far_low, far_high - high])
        if isinstance(marginal, Truncated):
            growth[np.isfinite([marginal.lower, marginal.upper])] = 0
        return bool(growth.max() < 1e-2 * (high - low) < np.inf)
