"""Probabilities and quantiles, as functions of a weighted sample. `means` has the others.

The error of a sample is too low when a region of large weights is seldom visited. If there is one
visit, its weight is trimmed, and the interval's upper end keeps all of it. More often there is
none, and no trace but the failures that the surrogate did not expect, which lie on the way to that
region. The upper end therefore counts those twice.
"""

import math

import numpy as np

from hpc_rare.core import Answer, Code, Diagnostic, Floats
from hpc_rare.core.diagnostic import allowance_of
from hpc_rare.evidence.sample import WeightedSample

FEWEST_FAILURES = 15
"""An estimate that rests on fewer failures brings a warning."""
ROUGH_COV = 0.25
"""So does one with a larger coefficient of variation."""
_NEAR = 10.0
"""A sample serves the probabilities that are within this factor of one that it aimed at."""
_CURVE_POINTS = 30
"""They are enough for a curve over two decades to look smooth."""

TOO_ROUGH = Diagnostic(
    Code.ROUGH,
    "The estimate rests on few failures or on uneven weights, so it may be far too low, and its "
    "interval is itself rough. Raise method.calls.",
)
_DOMINATED = Diagnostic(
    Code.ROUGH,
    "One failure came where the surrogate expected none, and has a very large weight. Only the "
    "interval's upper end counts all of it. Raise method.calls.",
)
_FLAT_TOP = Diagnostic(
    Code.FLAT_OUTPUT,
    "Many sampled points have this very output, and none a more extreme one. The model may be "
    "capped there, or only flat for a while.",
)
_FAR = Diagnostic(
    Code.OTHER_QUESTION,
    "The sample aimed at a probability more than ten times larger or smaller, so this one is rough "
    "and may be too low. Another run, with this one as its method.data, can aim at it.",
)


def exceedance(sample: WeightedSample, level: float) -> float:
    """The estimate of `probability` alone, which is 0 if no row is above the level."""
    failing = sample.levels > level
    return min(1.0, float(sample.trimmed(failing).weights @ failing))


def probability(sample: WeightedSample, level: float, confidence: float) -> Answer:
    """The probability above a level. The answer is empty if no row is above it."""
    trimmed = sample.trimmed(failing := sample.levels > level)
    if not (found := trimmed.expect(failing)).mean:
        return Answer()
    estimate, (low, high) = min(1.0, found.mean), found.lognormal_interval(confidence)
    cut = float((sample.weights - trimmed.weights) @ failing)
    high += cut + float(trimmed.weights @ (failing & sample.surprises))
    high = min(1.0, high * (1 + allowance_of(sample.diagnostics)))

    diagnostics = list(sample.diagnostics)
    few = np.count_nonzero(failing) < FEWEST_FAILURES and not sample.is_census
    if few or found.cov > ROUGH_COV:
        diagnostics.append(TOO_ROUGH)
    if cut > found.error:
        diagnostics.append(_DOMINATED)
    if sample.aims and not any(aim / _NEAR < estimate < aim * _NEAR for aim in sample.aims):
        diagnostics.append(_FAR)
    return Answer(estimate, (low, high), found.cov, diagnostics)


def upper_bound(sample: WeightedSample, confidence: float) -> float:
    """A bound for any level beyond the sample: that of the highest which enough rows reach."""
    ordered = np.sort(sample.levels)
    level = np.nextafter(ordered[-min(len(ordered), FEWEST_FAILURES)], -np.inf)
    return (probability(sample, level, confidence).interval or (0.0, 1.0))[1]


def quantile(sample: WeightedSample, passed: float, confidence: float) -> Answer:
    """The output that is passed with a probability. The answer is empty if the rows stop short.

    The ends of its interval are where the tail falls through those of the probability there.
    """
    level, sign = sample.level_of(passed), sample.sign
    there = probability(sample, level, confidence)
    if not math.isfinite(level):
        return Answer()
    if there.estimate is None and np.count_nonzero(sample.levels == level) >= FEWEST_FAILURES:
        return Answer(sign * level, (sign * level,) * 2, None, [*sample.diagnostics, _FLAT_TOP])
    if not (there.estimate and there.interval and there.estimate < _NEAR * passed):
        return Answer()
    ends = [sample.level_of(passed * there.estimate / end) for end in there.interval]
    low, high = sorted(sign * end for end in ends)
    slope = (high - low) / math.log(there.interval[1] / there.interval[0])
    cov = slope * (there.cov or 0) / abs(level) if level else None
    return Answer(sign * level, (low, high), cov, there.diagnostics, {"probability_cov": there.cov})


def curve(sample: WeightedSample, confidence: float) -> dict[str, Floats]:
    """The columns `threshold`, `probability`, `low` and `high`, as far as the sample serves."""
    ordered = np.sort(sample.levels)
    rarest = exceedance(sample, ordered[-min(len(ordered), FEWEST_FAILURES + 1)])
    mildest, last = (sample.aims[0], sample.aims[-1]) if sample.aims else (1.0, _NEAR * rarest)
    ends = min(1.0, _NEAR * max(mildest, 1e-300)), max(last, 1e-300) / _NEAR
    rows = []
    for level in sorted(set(map(sample.level_of, np.geomspace(*ends, _CURVE_POINTS)))):
        answer = probability(sample, level, confidence)
        if answer.interval and np.count_nonzero(sample.levels > level) >= FEWEST_FAILURES:
            rows.append((sample.sign * level, answer.estimate, *answer.interval))
    columns = np.reshape(np.array(rows, dtype=float), (-1, 4)).T
    return dict(zip(("threshold", "probability", "low", "high"), columns, strict=True))
