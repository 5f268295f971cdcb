"""Means, as functions of a weighted sample: the plain one, one beyond a threshold, and a shortfall.

Each is a level plus the mean of an excess over it, so that an offset in the output adds no error.

No sample reaches the end of an unbounded tail. What lies beyond its last rows is guessed from the
tail's index there, and is added to the interval. If that matters, the answer says so.
"""

import math

import numpy as np

from hpc_rare.core import Answer, Code, Diagnostic, Floats
from hpc_rare.evidence.questions import FEWEST_FAILURES, probability, quantile
from hpc_rare.evidence.sample import WeightedSample

_INDEX_ROWS = (5, 50)
"""The tail index is measured between the rows that have these ranks from the top."""
_LEAST_INDEX = 1.1
"""A smaller index is taken as this, which keeps the guess finite."""
_HEAVY_INDEX = 2.0
"""Below this index a tail has no variance, and the guess is too uncertain to go without a word."""
_LAST_ROWS = 3
"""The guess starts from the probability of these last rows, since that of one is too noisy."""

_INFINITE = Diagnostic(
    Code.HEAVY_TAIL, "Some outputs are infinite or overflow, so there is no mean to give."
)
_HEAVY_TAIL = Diagnostic(
    Code.HEAVY_TAIL,
    "The tail index is about {index:.2f} where the sample ends, so a part of the mean lies beyond "
    "it. At 1 or less the mean is infinite. Raise method.calls, or use `walks`, which go further.",
)
_DOMINATED = Diagnostic(
    Code.ROUGH,
    "One simulation has a very large part in this mean. Only one end of the interval counts all "
    "of it. Raise method.calls.",
)
_CONSTANT = Diagnostic(
    Code.FLAT_OUTPUT,
    "Every sampled output was the same. If the model differs in a region too rare to have been "
    "sampled, the mean misses it.",
)


def plain_mean(sample: WeightedSample, confidence: float) -> Answer:
    """The mean of the output, as its median plus the mean difference from that."""
    centre = sample.level_of(float(sample.weights.sum()) / 2)
    return _level_plus(sample, centre, sample.levels - centre, confidence).warned(
        *sample.diagnostics
    )


def tail_mean(sample: WeightedSample, level: float, confidence: float) -> Answer:
    """The mean of the output given that it is above a level. It is empty if no row is.

    With e the excess and p the probability, it is ``level + E[e] / p``. The ratio's error is that
    of the mean of ``(e - ratio) / p`` over the event.
    """
    there, failing = probability(sample, level, confidence), sample.levels > level
    if np.count_nonzero(failing) < 2 or not there.estimate:
        return Answer()
    sample, excess = sample.trimmed(failing), np.where(failing, sample.levels - level, 0)
    mass = float(sample.weights @ failing)
    with np.errstate(invalid="ignore"):
        ratio = float(sample.weights @ excess) / mass
        values = np.where(failing, excess - ratio, 0) / mass
    answer = _level_plus(sample, level + ratio, values, confidence, both_tails=False)
    return answer.warned(*there.diagnostics).with_details({"probability": there.estimate})


def shortfall(sample: WeightedSample, passed: float, confidence: float) -> Answer:
    """The mean of the worst outputs that have this probability. It is empty without their quantile.

    With q that quantile, it is ``q + E[max(Y - q, 0)] / p`` (Rockafellar and Uryasev 2002). That
    is least at the true q, so the error of q drops out to first order. It holds at an atom too.
    """
    if (start := quantile(sample, passed, confidence)).estimate is None:
        return Answer()
    level = sample.sign * start.estimate
    values = np.maximum(sample.levels - level, 0) / passed
    answer = _level_plus(sample, level, values, confidence, both_tails=False)
    return answer.warned(*start.diagnostics).with_details({"quantile": start.estimate})


def _level_plus(
    sample: WeightedSample, level: float, values: Floats, confidence: float, both_tails: bool = True
) -> Answer:
    """A level plus the mean of a function that rises with the levels, as an output."""
    if not (math.isfinite(level) and np.isfinite(values).all()):
        return Answer().warned(_INFINITE)
    trimmed = sample.trimmed(values)
    found, cut = trimmed.expect(values), float((sample.weights - trimmed.weights) @ values)
    estimate, half = level + found.mean, found.half_width(confidence)
    above, index = _beyond(sample, values)
    below, lower_index = _beyond(sample, -values) if both_tails else (0.0, math.inf)

    diagnostics = [] if values.any() else [_CONSTANT]
    index = index if above > below else lower_index
    if max(above, below) > found.error and index < _HEAVY_INDEX:
        diagnostics.append(_HEAVY_TAIL.format(index=index))
    if abs(cut) > found.error:
        diagnostics.append(_DOMINATED)
    ends = estimate - half - below + min(cut, 0), estimate + half + above + max(cut, 0)
    low, high = sorted(sample.sign * end for end in ends)
    cov = found.error / abs(estimate) if estimate else None
    return Answer(sample.sign * estimate, (low, high), cov, diagnostics)


def _beyond(sample: WeightedSample, values: Floats) -> tuple[float, float]:
    """What a power tail beyond the last rows would add to the mean of `values`, and its index."""
    order = np.argsort(-values)[: np.count_nonzero(values > 0)]
    if len(order) < FEWEST_FAILURES:
        return 0.0, math.inf
    ordered, masses = values[order], np.cumsum(sample.weights[order])
    far, near = _INDEX_ROWS[0], min(_INDEX_ROWS[1], len(order) // 2)
    growth = math.log(ordered[far] / ordered[near])
    if growth <= 0 or not masses[far]:
        return 0.0, math.inf
    index = math.log(masses[near] / masses[far]) / growth
    last = _LAST_ROWS - 1
    guess = masses[last] * ordered[last] / (max(index, _LEAST_INDEX) - 1)
    seen = sample.weights[order[:last]] @ (ordered[:last] - ordered[last])
    return max(0.0, float(guess - seen)), index
