"""A quantile: where the estimated tail falls through a probability (Walter 2016, section 3.4).

The ends of its interval are where the tail falls through the ends of that probability's own
interval. This is eq. 3.22, widened for imperfect mixing, and it needs no estimate of a density. The
walks must have gone past the far end, or there is no answer yet.
"""

import math
from bisect import bisect_left
from collections.abc import Sequence

import numpy as np

from hpc_rare.core import Answer, Code, Diagnostic
from hpc_rare.estimators.diagnostics import diagnose
from hpc_rare.estimators.intervals import critical_value
from hpc_rare.estimators.probability import pool_at
from hpc_rare.estimators.tail import Tail
from hpc_rare.walks.batch import Batch

_STEP_STATES = 30
"""More states than this on one level mark a step of the output. A few may be chains that stuck."""


class MeanTail:
    """The average of the batches' tails, up to the level that all of them have reached."""

    def __init__(self, batches: Sequence[Batch]):
        self._tails = [(tail.levels, tail.depths) for tail in map(Tail.of, batches)]
        self._ends = [batch.front for batch in batches]
        going = [batch.front for batch in batches if not batch.gave_up]
        # Batches that all gave up have found the output's highest value.
        self.end = min(going) if going else max(self._ends)
        self.exhausted = not going
        levels = np.concatenate([*(levels for levels, _ in self._tails), self._ends])
        self.levels = np.unique(levels[levels <= self.end if self.exhausted else levels < self.end])

    def log_probability(self, level: float) -> float:
        logs = [
            -depths[np.searchsorted(levels, level, side="right")] if level < end else -math.inf
            for (levels, depths), end in zip(self._tails, self._ends, strict=True)
        ]
        return float(np.logaddexp.reduce(logs)) - math.log(len(logs))

    def crossing(self, log_target: float) -> int:
        """The index of the first level above which at most exp(`log_target`) is left."""
        return bisect_left(self.levels, True, key=lambda y: self.log_probability(y) <= log_target)


def quantile(
    batches: Sequence[Batch], probability: float, confidence: float, extra: float = 0.0
) -> Answer | None:
    """Estimate the output that is passed with this probability.

    Parameters
    ----------
    batches : sequence of Batch
    probability : float
        The probability beyond the quantile, on the side to which the walks went.
    confidence : float
    extra : float
        The half width, on the log scale, of an independent error in `probability` itself.

    Returns
    -------
    Answer or None
        None if the walks stop short of the far end of the interval.
    """
    tail, target, sign = MeanTail(batches), math.log(probability), batches[0].rules.sign
    if (index := tail.crossing(target)) == len(tail.levels):
        return None
    level = float(tail.levels[index])
    before = float(tail.levels[index - 1]) if index else math.nextafter(level, -math.inf)
    # On a step of the output, the error that matters is the nearer of its two edges'.
    edges = [y for y in (before, level) if any(batch.front > y for batch in batches)]
    if not edges:
        return Answer(sign * level, (sign * level, sign * level), diagnostics=[_FLAT])
    pooled, ancestors, counts = pool_at(batches, edges[-1])

    def interval(below: float, above: float) -> tuple[float, float] | None:
        """The quantile's interval, if that of the log probability reaches so far to each side."""
        first, last = tail.crossing(target + below) - 1, tail.crossing(target - above)
        if last == len(tail.levels):
            return None
        repeats = np.count_nonzero(batches[0].history["level"] == tail.levels[first + 1])
        first += int(repeats > _STEP_STATES)
        low = float(tail.levels[first]) if first >= 0 else -math.inf
        high = float(tail.levels[last])
        return (low, high) if sign > 0 else (-high, -low)

    low, high = pooled.log_interval(confidence)
    reach = math.hypot(pooled.log_mean - low, extra), math.hypot(high - pooled.log_mean, extra)
    if (ends := interval(*reach)) is None:
        return None
    normal = critical_value(confidence)
    ideal = normal * math.sqrt(pooled.ideal / len(batches))

    # Eq. 3.19 takes the midpoint of two events; a step of the output is its own quantile.
    estimate = sign * (before + level) / 2
    if not (index and ends[0] <= estimate <= ends[1] and math.isfinite(estimate)):
        estimate = sign * level
    details, warnings = diagnose(batches, edges[-1], pooled, ancestors, counts)
    if tail.exhausted and level == tail.end:
        warnings.append(_FLAT)
    cov = (ends[1] - ends[0]) / (2 * normal * abs(estimate)) if estimate else math.inf
    details = {"ideal_interval": interval(ideal, ideal), **details}
    return Answer(estimate, ends, cov if math.isfinite(cov) else None, warnings, details)


_FLAT = Diagnostic(
    Code.FLAT_OUTPUT,
    "The quantile is the most extreme output that the walks found, and the output is flat there. "
    "If a rarer region goes further, the true quantile lies beyond this one.",
)
