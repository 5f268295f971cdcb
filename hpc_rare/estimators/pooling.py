"""Independent batches combined into one estimate and interval.

Batches are averaged, not merged into one large batch: with short chains, merging is biased low
by an amount that more batches do not reduce.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from hpc_rare.estimators.tail import Spread

DISAGREEING = 0.002
"""Batches whose spread has a smaller chance than this bring a warning."""
_MOST_FREEDOM_WITHIN = 20
"""The families' estimate rests on approximations, so it counts for no more batches than this."""


@dataclass(frozen=True)
class Pooled:
    """The mean of positive estimates, with its error on the log scale.

    Attributes
    ----------
    within, between, ideal : float
        The variance of one batch's logarithm: from its families, from the spread between
        batches, and for a perfect sampler.
    disagreement : float
        The chance of so wide a spread between batches if `within` is right.
    bias : float
        The likely size of the bias that finite batches leave.
    """

    log_mean: float
    error: float
    freedom: float
    within: float
    between: float | None
    ideal: float
    disagreement: float
    bias: float

    @property
    def cov(self) -> float:
        return math.sqrt(math.expm1(min(self.error**2, 700)))

    def half_width(self, confidence: float) -> float:
        student = float(special.stdtrit(self.freedom, (1 + confidence) / 2))
        return math.hypot(student * self.error, 2 * self.bias)

    def log_interval(self, confidence: float) -> tuple[float, float]:
        # An unbiased estimate with a lognormal error is more often low than high.
        centre, half = self.log_mean + self.error**2 / 2, self.half_width(confidence)
        return min(centre - half, self.log_mean - half / 2), centre + half


def pool(
    log_estimates: Sequence[float],
    spreads: Sequence[Spread],
    log_weights: Sequence[float] | None = None,
) -> Pooled:
    """Combine batches of one size. One that found nothing has the logarithm -inf and no spread."""
    logs, count = np.asarray(log_estimates), len(log_estimates)
    weights = special.softmax(np.zeros(count) if log_weights is None else log_weights)
    log_mean = float(special.logsumexp(logs, b=weights))
    ideal = float(np.mean([spread.ideal for spread in spreads]))
    within = max(ideal, float(np.mean([spread.variance for spread in spreads])))
    freedom = min(_MOST_FREEDOM_WITHIN, sum(spread.freedom for spread in spreads))

    variance, between, disagreement = within, None, 1.0
    if count > 1:
        between = math.log1p(np.var(np.exp(logs - log_mean), ddof=1))
        if np.isfinite(logs).all():
            between = max(between, float(np.var(logs, ddof=1)))
        if between > within > 0:
            disagreement = float(special.fdtrc(count - 1, freedom, between / within))
        if disagreement < 0.01:
            # Short of what warns, it may be chance, and two batches would give a vast interval.
            variance, freedom = between, max(count - 1, 3 * (disagreement >= DISAGREEING))
        else:
            blend = (freedom * within + (count - 1) * between) / (freedom + count - 1)
            variance, freedom = max(within, blend), freedom + count - 1

    # The variance of the log of a mean of lognormals (Fenton-Wilkinson), safe from overflow.
    worth = 1 / np.sum(weights**2)
    shrinking = math.log1p((worth - 1) * math.expm1(-variance) / worth)
    error = math.sqrt(max(0.0, variance + shrinking))
    # Half the excess variance is the gap between averaging and merging, whose biases have
    # opposite signs.
    bias = (within - ideal) / 2
    return Pooled(log_mean, error, freedom, within, between, ideal, disagreement, bias)
