"""The probabilities of thousands of parts of one event, all at once.

Each part holds a few of the sample's failures, scattered over its strata, so its error is taken to
be that of independent draws, and no less than the whole event's.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from hpc_rare.core import Bools, Floats, Ints
from hpc_rare.evidence.questions import probability
from hpc_rare.evidence.sample import WeightedSample

_BLOCK = 1000
"""The parts are summed this many at a time, which keeps the tables small."""


class Probabilities(NamedTuple):
    """An estimate and an interval for each of m parts."""

    estimate: Floats
    low: Floats
    high: Floats


def probabilities(
    sample: WeightedSample, level: float, rows: Ints, marks: Bools, confidence: float
) -> Probabilities:
    """For parts of the event above a level. ``(len(rows), m)`` marks say which rows are in each.

    A part's share of the event gets Clopper and Pearson's interval, for the number of equal draws
    that would be as exact (Korn and Graubard 1998). One with no failure so gets an upper bound.
    """
    whole = probability(sample, level, confidence)
    assert whole.estimate and whole.interval
    weights = sample.trimmed(sample.levels > level).weights[rows] / whole.estimate
    blocks = np.array_split(marks, math.ceil(marks.shape[1] / _BLOCK), axis=1)
    shares, squares = np.hstack([np.array([weights, weights**2]) @ block for block in blocks])
    shares, usual = shares.clip(max=1), weights @ weights
    variances = squares * (1 - shares) ** 2 + (usual - squares).clip(min=0) * shares**2
    with np.errstate(all="ignore"):
        draws = np.fmin(1 / usual, shares * (1 - shares) / variances)
    draws = np.where(draws > 0, draws, 1 / usual)
    hits, tail = shares * draws, (1 - confidence) / 2
    low = np.where(hits > 0, special.betaincinv(hits.clip(min=1e-9), draws - hits + 1, tail), 0)
    high = special.betaincinv(hits + 1, (draws - hits).clip(min=1e-9), 1 - tail)
    down, up = (abs(end / whole.estimate - 1) * shares for end in whole.interval)
    ends = shares - np.hypot(shares - low, down), shares + np.hypot(high - shares, up)
    return Probabilities(*(whole.estimate * each.clip(min=0) for each in (shares, *ends)))
