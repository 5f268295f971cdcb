"""The probability of exceeding a level, or an upper bound where the walks fell short of it.

Each batch estimates the probability from its count of events below the level (see `tail`), and the
batches are averaged (see `pooling`). A perfect sampler would make the total count Poisson (Walter
2016, chapter 3). The exact interval for that count is reported as the ideal one, and the real
interval always contains it. An upper bound assumes that the event lies beyond the walks, and not in
a region that they never entered.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from hpc_rare.core import Answer, Code, Diagnostic, Floats, Goal, Ints
from hpc_rare.estimators.diagnostics import diagnose
from hpc_rare.estimators.pooling import Pooled, pool
from hpc_rare.estimators.tail import Spread, Tail
from hpc_rare.walks.batch import Batch

Interval = tuple[float, float]

SMALLEST = 1e-305
"""The least probability that is reported as a number."""
_WALKS_FOR_VARIANCE = 200_000
"""The variance is the slow part of an estimate, so it is taken from about this many walks at
most."""
_BATCHES_FOR_BAND = 16
"""The band about a curve is taken from this many batches, since it needs less precision still."""
_CURVE_POINTS = 60
"""A curve has this many points, which is enough to look smooth."""
_TOO_SMALL = Diagnostic(
    Code.NOT_REACHED, f"The probability is below {SMALLEST:g}, so only an upper bound is given."
)


def probabilities(batches: Sequence[Batch], goal: Goal) -> Answer:
    """The answer at the goal's furthest threshold, with any others among its details."""
    answers = [probability(batches, goal.sign * y, goal.confidence) for y in goal.thresholds]
    return with_thresholds(goal, answers)


def with_thresholds(goal: Goal, answers: Sequence[Answer]) -> Answer:
    """Merge the answers for a goal's thresholds, in their order, into that of the furthest."""
    furthest = answers[goal.thresholds.index(goal.sign * goal.level)]
    if len(answers) == 1:
        return furthest
    rows = [
        {"threshold": threshold, "estimate": a.estimate, "interval": a.interval, "cov": a.cov}
        for threshold, a in zip(goal.thresholds, answers, strict=True)
    ]
    return replace(furthest, details={"thresholds": rows, **furthest.details})


def tail_curve(batches: Sequence[Batch], confidence: float) -> dict[str, Floats]:
    """The tail at levels evenly spaced in log probability, with a pointwise band.

    Returns the columns `threshold`, `probability`, `low` and `high`.
    """
    levels: Floats = np.empty(0)
    if batches and len(known := Tail.of(min(batches, key=lambda batch: batch.front)).levels):
        levels = np.unique(known[np.linspace(0, len(known) - 1, _CURVE_POINTS).astype(int)])
    logs, spreads = [], []
    for index, tail in enumerate(map(Tail.of, batches)):
        logs.append([tail.log_probability(level) for level in levels])
        if index < _BATCHES_FOR_BAND:
            spreads.append([tail.spread(level) for level in levels])
    walks = sum(batch.rules.size for batch in batches)
    pools = map(pool, zip(*logs, strict=True), zip(*spreads, strict=True))
    rows = [(math.exp(p.log_mean), *intervals(p, len(logs), walks, confidence)[0]) for p in pools]
    estimates, low, high = np.reshape(rows, (-1, 3)).T
    thresholds = levels * (batches[0].rules.sign if batches else 1)
    return {"threshold": thresholds, "probability": estimates, "low": low, "high": high}


def probability(batches: Sequence[Batch], level: float, confidence: float) -> Answer:
    """Estimate P[Y > level].

    Parameters
    ----------
    batches : sequence of Batch
        Each has passed the level or given up. One that gave up counts as 0.
    level : float
        The threshold, times the sign of the walks.
    confidence : float
    """
    if all(batch.front <= level for batch in batches):
        return _out_of_reach(batches, confidence)
    pooled, ancestors, counts = pool_at(batches, level)
    if pooled.log_mean < math.log(SMALLEST):
        high = max(SMALLEST, math.exp(pooled.log_interval(confidence)[1]))
        return Answer(interval=(0.0, high), diagnostics=[_TOO_SMALL])

    walks = sum(batch.rules.size for batch in batches)
    interval, ideal = intervals(pooled, len(batches), walks, confidence)
    details, warnings = diagnose(batches, level, pooled, ancestors, counts)
    details = {"ideal_interval": ideal, **details}
    return Answer(min(1.0, math.exp(pooled.log_mean)), interval, pooled.cov, warnings, details)


def upper_bound(batches: Sequence[Batch], confidence: float, limit: float) -> tuple[float, float]:
    """A level up to `limit` that the walks have reached, and a bound on P[Y >= that level]."""
    fronts = sorted(batch.front for batch in batches)
    level = min(limit, fronts[len(fronts) // 2])
    if level == -math.inf:
        return level, 1.0
    passed = [batch for batch in batches if batch.front >= level]
    pooled, _, _ = pool_at(passed, math.nextafter(level, -math.inf))
    return level, max(SMALLEST, math.exp(min(0.0, pooled.log_interval(confidence)[1])))


def pool_at(batches: Sequence[Batch], level: float) -> tuple[Pooled, int, Ints]:
    """Pool the batches' estimates of P[Y > level].

    Returns
    -------
    pooled : Pooled
    ancestors : int
        The number of first states that have a descendant above the level.
    counts : (batches that passed the level, walks)
        Each walk's number of events.
    """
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


def intervals(pooled: Pooled, batches: int, walks: int, confidence: float) -> tuple[Interval, ...]:
    """The interval of a pooled probability, and that of a perfect sampler, which it contains.

    `batches` is the number of batches that were pooled, and `walks` is their total size.
    """
    ideal = _poisson_interval(pooled.log_mean, pooled.ideal / batches, walks, confidence)
    low, high = np.exp(np.minimum(pooled.log_interval(confidence), 0.0)).tolist()
    return (min(low, ideal[0]), max(high, ideal[1])), ideal


def _poisson_interval(log_mean: float, variance: float, walks: int, confidence: float) -> Interval:
    """The exact interval for a Poisson count that has this estimate and variance."""
    depth = max(0.0, -log_mean) if variance else 0.0
    outside = (1 - confidence) / 2
    # The count is `depth / unit`, where `unit` is the depth that one event adds.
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
    warning = Diagnostic(
        Code.NOT_REACHED,
        f"No walk reached the event: the output got no further than {output + 0:.6g}. There is no "
        "estimate, only an upper bound, which assumes that the event does not lie in a region "
        "that the walks never entered. Check the threshold and its side. If the output is flat "
        "there, make the model return a margin that grows toward the event.",
    )
    return Answer(interval=(0.0, bound), diagnostics=[warning], details={"reached": output})
