"""The probability of exceeding a level, or an upper bound where the walks fell short of it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from hpc_rare.core import Answer, Floats, Goal
from hpc_rare.estimators.diagnostics import diagnose
from hpc_rare.estimators.pooling import Pooled, pool
from hpc_rare.estimators.tail import Spread, Tail
from hpc_rare.walks.batch import Batch

SMALLEST = 1e-305
"""The least probability that is reported as a number."""
_WALKS_FOR_VARIANCE = 200_000
"""Enough to know a batch's variance, which is the slow part of an estimate."""


def probabilities(batches: Sequence[Batch], goal: Goal) -> Answer:
    """The answer at the goal's furthest threshold, with any others among its details."""
    levels = [goal.sign * threshold for threshold in goal.thresholds]
    answers = [probability(batches, level, goal.confidence) for level in levels]
    return with_thresholds(goal, answers)


def with_thresholds(goal: Goal, answers: Sequence[Answer]) -> Answer:
    """One answer out of those for each of a goal's thresholds."""
    furthest = answers[goal.thresholds.index(goal.sign * goal.level)]
    if len(answers) == 1:
        return furthest
    rows = [
        {"threshold": threshold, "estimate": a.estimate, "interval": a.interval, "cov": a.cov}
        for threshold, a in zip(goal.thresholds, answers, strict=True)
    ]
    return replace(furthest, details={"thresholds": rows, **furthest.details})


def tail_curve(batches: Sequence[Batch], confidence: float, points: int = 60) -> dict[str, Floats]:
    """The tail at levels evenly spaced in log probability, with a pointwise band."""
    levels: Floats = np.empty(0)
    if batches and len(known := Tail.of(min(batches, key=lambda batch: batch.front)).levels):
        levels = np.unique(known[np.linspace(0, len(known) - 1, points).astype(int)])
    logs, spreads = [], []
    for index, tail in enumerate(map(Tail.of, batches)):
        logs.append([tail.log_probability(level) for level in levels])
        if index < 16:  # A band needs less precision than the result does.
            spreads.append([tail.spread(level) for level in levels])
    walks = sum(batch.rules.size for batch in batches)
    pools = map(pool, zip(*logs, strict=True), zip(*spreads, strict=True))
    rows = [
        (math.exp(pooled.log_mean), *intervals(pooled, len(batches), walks, confidence)[0])
        for pooled in pools
    ]
    columns = np.reshape(rows, (-1, 3)).T
    thresholds = levels * (batches[0].rules.sign if batches else 1)
    return {
        "threshold": thresholds,
        **dict(zip(("probability", "low", "high"), columns, strict=True)),
    }


def probability(batches: Sequence[Batch], level: float, confidence: float) -> Answer:
    """P[Y > level], from batches that have each passed that level or given up."""
    if all(batch.front <= level for batch in batches):
        return _out_of_reach(batches, confidence)
    pooled, ancestors, counts = pool_at(batches, level)
    if pooled.log_mean < math.log(SMALLEST):
        high = max(SMALLEST, math.exp(pooled.log_interval(confidence)[1]))
        return Answer(interval=(0.0, high), warnings=[_TOO_SMALL])

    walks = sum(batch.rules.size for batch in batches)
    interval, ideal = intervals(pooled, len(batches), walks, confidence)
    details, warnings = diagnose(batches, level, pooled, ancestors, counts)
    return Answer(
        estimate=min(1.0, math.exp(pooled.log_mean)),
        interval=interval,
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
    pooled, _, _ = pool_at(passed, math.nextafter(level, -math.inf))
    return level, max(SMALLEST, math.exp(min(0.0, pooled.log_interval(confidence)[1])))


_TOO_SMALL = f"The probability is below {SMALLEST:g}, so only an upper bound is given."


def pool_at(batches: Sequence[Batch], level: float) -> tuple[Pooled, int, np.ndarray]:
    """The pooled estimate, the number of surviving ancestors, and each walk's count."""
    spreads: list[Spread] = []
    logs, ancestors, counts = [], 0, []
    for batch in batches:
        if batch.front <= level:
            logs.append(-math.inf)
            continue
        tail = Tail.of(batch)
        logs.append(tail.log_probability(level))
        if len(spreads) * tail.size < _WALKS_FOR_VARIANCE:
            spreads.append(tail.spread(level))
        ancestors += tail.ancestors(level)
        counts.append(tail.counts(level))
    return pool(logs, spreads), ancestors, np.array(counts)


def intervals(
    pooled: Pooled, batches: int, walks: int, confidence: float
) -> tuple[tuple[float, float], tuple[float, float]]:
    """The interval, and a perfect sampler's, which it always contains."""
    ideal = _poisson_interval(pooled.log_mean, pooled.ideal / batches, walks, confidence)
    low, high = np.exp(np.minimum(pooled.log_interval(confidence), 0.0)).tolist()
    return (min(low, ideal[0]), max(high, ideal[1])), ideal


def _poisson_interval(
    log_estimate: float, variance: float, walks: int, confidence: float
) -> tuple[float, float]:
    """The exact interval for a Poisson count that has this estimate and variance."""
    depth, outside = max(0.0, -log_estimate) if variance else 0.0, (1 - confidence) / 2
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
