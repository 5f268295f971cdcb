"""The probability of exceeding a level, or an upper bound where the walks fell short of it."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from hpc_rare.core import Answer
from hpc_rare.estimators.diagnostics import diagnose
from hpc_rare.estimators.pooling import Pooled, pool
from hpc_rare.estimators.tail import Tail
from hpc_rare.walks.batch import Batch

SMALLEST = 1e-305
"""The least probability that is reported as a number."""


def probability(batches: Sequence[Batch], level: float, confidence: float) -> Answer:
    """P[Y > level], from batches that have each passed that level or given up."""
    if all(batch.front <= level for batch in batches):
        return _out_of_reach(batches, confidence)
    pooled, ancestors, counts = _pool_at(batches, level)
    if pooled.log_mean < math.log(SMALLEST):
        high = max(SMALLEST, math.exp(pooled.log_interval(confidence)[1]))
        return Answer(interval=(0.0, high), warnings=[_TOO_SMALL])

    walks = sum(batch.rules.size for batch in batches)
    ideal = _poisson_interval(pooled.log_mean, pooled.ideal / len(batches), walks, confidence)
    low, high = np.exp(np.minimum(pooled.log_interval(confidence), 0.0))
    details, warnings = diagnose(batches, level, pooled, ancestors, counts)
    return Answer(
        estimate=math.exp(pooled.log_mean),
        interval=(min(float(low), ideal[0]), max(float(high), ideal[1])),
        cov=pooled.cov,
        warnings=warnings,
        details={"ideal_interval": ideal, **details},
    )


def upper_bound(batches: Sequence[Batch], confidence: float, limit: float) -> tuple[float, float]:
    """A level up to `limit` that the walks have reached, and a bound on P[Y >= that level]."""
    fronts = sorted(batch.front for batch in batches)
    level = min(limit, fronts[len(fronts) // 2])
    if level == -math.inf:
        return level, 1.0
    passed = [batch for batch in batches if batch.front >= level]
    pooled, _, _ = _pool_at(passed, math.nextafter(level, -math.inf))
    return level, max(SMALLEST, math.exp(min(0.0, pooled.log_interval(confidence)[1])))


_TOO_SMALL = f"The probability is below {SMALLEST:g}, so only an upper bound is given."


def _pool_at(batches: Sequence[Batch], level: float) -> tuple[Pooled, int, np.ndarray]:
    """The pooled estimate, the number of surviving ancestors, and each walk's count."""
    logs, spreads, ancestors, counts = [], [], 0, []
    for batch in batches:
        if batch.front <= level:
            logs.append(-math.inf)
            continue
        tail = Tail(batch.history, batch.rules.size)
        logs.append(tail.log_probability(level))
        spreads.append(tail.spread(level))
        ancestors += tail.ancestors(level)
        counts.append(tail.counts(level))
    return pool(logs, spreads), ancestors, np.array(counts)


def _poisson_interval(
    log_estimate: float, variance: float, walks: int, confidence: float
) -> tuple[float, float]:
    """The exact interval for a Poisson count that has this estimate and variance."""
    depth, outside = max(0.0, -log_estimate), (1 - confidence) / 2
    unit = variance / depth if variance and depth else 1 / walks
    most = special.gammainccinv(depth / unit + 1, outside)
    least = special.gammaincinv(depth / unit, outside) if depth else 0.0
    return math.exp(-most * unit), math.exp(-least * unit)


def _out_of_reach(batches: Sequence[Batch], confidence: float) -> Answer:
    level, bound = upper_bound(batches, confidence, math.inf)
    draws = sum(batch.tally.flat_draws for batch in batches if batch.front == level)
    if draws > 0:
        # No success in that many draws: the rule of three, at this confidence.
        bound = max(SMALLEST, bound * min(1.0, -math.log((1 - confidence) / 2) / draws))
    output = batches[0].rules.sign * level
    warning = (
        f"No walk reached the event: the output got no further than {output + 0:.6g}. There is no "
        "estimate, only an upper bound, which assumes that the event does not lie in a region "
        "that the walks never entered. Check the threshold and its side. If the output is flat "
        "there, make the model return a margin that grows toward the event."
    )
    return Answer(interval=(0.0, bound), warnings=[warning], details={"reached": output})
