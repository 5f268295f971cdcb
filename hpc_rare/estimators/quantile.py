"""A quantile: where the estimated tail falls through a probability (Walter 2016, section 3.4).

Its interval is where the tail falls through that probability's own interval, which is eq. 3.22
widened for imperfect mixing. No density has to be estimated.
"""

import bisect
import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from hpc_rare.core import Answer
from hpc_rare.estimators.diagnostics import diagnose
from hpc_rare.estimators.probability import pool_at
from hpc_rare.estimators.tail import Tail
from hpc_rare.walks.batch import Batch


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

    def crossing(self, log_probability: float) -> int:
        """The index of the first level above which at most this probability is left."""
        return bisect.bisect_left(
            self.levels, True, key=lambda level: self.log_probability(level) <= log_probability
        )


def quantile(batches: Sequence[Batch], probability: float, confidence: float) -> Answer | None:
    """The output passed with this probability, or None if the walks stop within its interval."""
    tail, target, sign = MeanTail(batches), math.log(probability), batches[0].rules.sign
    if (index := tail.crossing(target)) == len(tail.levels):
        return None
    level = float(tail.levels[index])
    before = float(tail.levels[index - 1]) if index else math.nextafter(level, -math.inf)
    # On a step of the output, the error that matters is the nearer of its two edges'.
    edges = [y for y in (before, level) if any(batch.front > y for batch in batches)]
    if not edges:
        return Answer(sign * level, (sign * level, sign * level), warnings=[_FLAT])
    pooled, ancestors, counts = pool_at(batches, edges[-1])

    def interval(below: float, above: float) -> tuple[float, float] | None:
        first, last = tail.crossing(target + below) - 1, tail.crossing(target - above)
        if last == len(tail.levels):
            return None
        on_step = np.count_nonzero(batches[0].history["level"] == tail.levels[first + 1]) > 30
        low = tail.levels[first + on_step] if first + on_step >= 0 else -math.inf
        ends = sorted([sign * float(low), sign * float(tail.levels[last])])
        return ends[0], ends[1]

    low, high = pooled.log_interval(confidence)
    if (ends := interval(pooled.log_mean - low, high - pooled.log_mean)) is None:
        return None
    normal = float(special.ndtri((1 + confidence) / 2))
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


_FLAT = (
    "The quantile is the most extreme output that the walks found, and the output is flat there. "
    "If a rarer region goes further, the true quantile lies beyond this one."
)
