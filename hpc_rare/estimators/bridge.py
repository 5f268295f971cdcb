"""A second estimate from where the walks ended, by bridge sampling (Meng and Wong 1996).

The walks' count has an error that grows with -log p, since it adds up over all the levels. But
their last states follow the inputs' law given failure, whose density is φ / p inside the event.
Draws from any known density q then give p at once. With r = φ / (p q) and h = 1 / (s r + 1 - s)::

    mean over the draws of (1[failure] r h)  =  mean over the states of h

and p is what makes the two sides equal. Both terms are bounded, so no weight can dominate as in
importance sampling. Where q leaves out a part of the event, the states there have a small h, and
that part is counted through their share. What it cannot count is a mode that the walks have lost.

The density must not have been fitted to the states that it is compared with, or their h is too
high. The states' error is taken from their families, as the count's is.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from hpc_rare.core import Answer, Floats, Ints
from hpc_rare.estimators.tail import LEAST_UNEXPLAINED

_STATES_SHARE = 0.1
"""The s of the formula. It should be the states' share of all the independent points, and related
states count for few. The error hardly changes between a third of this and three times it."""
_FEWEST_FAILURES = 30
"""With fewer failing draws than this, neither the estimate nor its error is sound."""
_LEAST_OVERLAP = 0.01
"""Nor are they sound if the mean of h is smaller than this."""
_SHARED_NOISE = 1.5
"""Each of two batches is compared with the density fitted to the other, so their errors are
related. That raises the variance by a factor between 1 and 2."""
_AT_ODDS = 5.0
"""The bridge is not used if it is more than this many standard errors from the count."""
_UNREACHED = 0.03
"""The draws do not reach a state whose h is below this."""
_UNSURE_SHARE = 1.5
"""The share of unreached states rests on few families, whose residuals are smallest just when it is
too low. So it is given an error of this many times its own size."""
_SEARCHED = 10.0
"""The root log p is sought this far to each side of a guess."""


class Span(NamedTuple):
    """One batch's part of the bridge. Log weights are those of φ / q.

    Attributes
    ----------
    states, families : (N,)
        The log weights at the batch's last states, and the first state that each descends from.
    failures : (k,)
        The log weights of the draws that failed.
    draws : int
    """

    states: Floats
    families: Ints
    failures: Floats
    draws: int


class Bridged(NamedTuple):
    """The log of the estimate, and its variance.

    `overlap` is the mean of h, which is 1 for a perfect density and 0 for a useless one.
    """

    log_probability: float
    variance: float
    overlap: float


def bridge(spans: Sequence[Span], guess: float) -> Bridged | None:
    """Solve for log p near a `guess` at it. The result is None if the densities fit too badly."""
    states = np.concatenate([span.states for span in spans])
    failures = np.concatenate([span.failures for span in spans])
    draws, shift = sum(span.draws for span in spans), special.logit(_STATES_SHARE)

    def terms(log_p: float) -> tuple[Floats, Floats]:
        of_states = special.expit(log_p - states - shift) / (1 - _STATES_SHARE)
        return of_states, special.expit(failures - log_p + shift) / _STATES_SHARE

    def gap(log_p: float) -> float:
        of_states, of_draws = terms(log_p)
        return float(of_states.mean() - of_draws.sum() / draws)

    ends = guess - _SEARCHED, guess + _SEARCHED
    if len(failures) < _FEWEST_FAILURES or not gap(ends[0]) < 0 < gap(ends[1]):
        return None
    log_p = optimize.brentq(gap, *ends, xtol=1e-6)
    of_states, of_draws = terms(log_p)
    if (overlap := float(of_states.mean())) < _LEAST_OVERLAP:
        return None

    offsets = np.cumsum([0, *(len(span.states) for span in spans)])
    families = np.concatenate([s.families + k for s, k in zip(spans, offsets, strict=False)])
    shares = np.bincount(families) / len(families)
    residuals = np.bincount(families, of_states / overlap - 1) / len(families)
    squares = residuals**2 / np.maximum(1 - shares, LEAST_UNEXPLAINED)
    of_sampling = (np.sum(of_draws**2) / draws / overlap**2 - 1) / draws
    unreached = _UNSURE_SHARE * np.mean(of_states < _UNREACHED)
    variance = _SHARED_NOISE * squares.sum() + of_sampling + unreached**2
    return Bridged(log_p, float(variance), overlap)


@dataclass(frozen=True)
class Anchor:
    """The count at the furthest level, combined with the bridge by the inverses of their variances.

    The count's error at a milder level is a part of that at the furthest, so it is corrected in
    proportion to its variance. The whole tail then stays in order.

    Attributes
    ----------
    shift : float
        What is added to the log of the count's estimate.
    width : float
        The width of the count's interval, on the log scale.
    gain : float
        The share of the count's variance that is removed.
    """

    shift: float
    width: float
    gain: float

    @classmethod
    def of(cls, count: Answer, bridged: Bridged) -> "Anchor | None":
        """None if the two estimates are further apart than chance allows."""
        assert count.estimate and count.interval and count.cov
        gap = bridged.log_probability - math.log(count.estimate)
        variance = math.log1p(count.cov**2)
        total = variance + bridged.variance
        if gap**2 > _AT_ODDS**2 * total:
            return None
        width = math.log(count.interval[1] / count.interval[0])
        return cls(gap * variance / total, width, variance / total)

    def corrected(self, estimate: Any, low: Any, high: Any) -> tuple[Any, Any, Any]:
        """The count's estimates and their intervals, as numbers or arrays, after the correction."""
        part = np.minimum(1, (np.log(high / low) / self.width) ** 2)
        centre, left = estimate * np.exp(part * self.shift), np.sqrt(1 - part * self.gain)
        low, high = (centre * (end / estimate) ** left for end in (low, high))
        return np.minimum(1, centre), low, np.minimum(1, high)

    def answer(self, count: Answer) -> Answer:
        if not (count.estimate and count.interval and count.cov):
            return count
        estimate, low, high = map(float, self.corrected(count.estimate, *count.interval))
        cov = count.cov * math.log(high / low) / math.log(count.interval[1] / count.interval[0])
        return replace(count, estimate=estimate, interval=(low, high), cov=cov)
