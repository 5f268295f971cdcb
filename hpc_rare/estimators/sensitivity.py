"""Derivatives of log p by the parameters of the inputs' laws, from a sample of the event.

If the inputs have the density f, then (Rubinstein 1986; Wu 1994)

    d log p / d theta = E[d log f(X) / d theta | event],

so no further call is needed. A parameter that moves an end of the support, as a uniform law's do,
adds that end's speed times the density of the input there, given the event.

Each estimate is kept as one term for each point, whose mean it is. Related points, such as the
descendants of one walk, then give the standard error as groups.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from hpc_rare.core import Floats, Ints
from hpc_rare.estimators.intervals import critical_value

_NEAREST_SHARE = 0.7
"""The density at an end is fitted to this share of the points. A wider window has less noise, and
more bias where the log density is curved."""
_WIDEST = 0.4
"""The window reaches no further than this probability from the end, which limits that bias."""
_FEWEST_NEAR = 10
"""With fewer points in the window, the end has next to no density."""
_STEEPEST = 40.0
"""The fitted log density changes by no more than this across the window."""


class Derivative(NamedTuple):
    estimate: float
    low: float
    high: float


def with_interval(
    terms: Floats, groups: Ints, confidence: float, widening: float = 1
) -> Derivative:
    """The mean of ``(n,)`` terms, of which those in different `groups` are independent."""
    mean, sizes = float(terms.mean()), np.bincount(groups).astype(float)
    # A few large groups carry the variance, and so set its degrees of freedom.
    count = max(2.0, sizes.sum() ** 2 / (sizes @ sizes))
    error = np.linalg.norm(np.bincount(groups, terms - mean)) / len(terms)
    half = widening * critical_value(confidence, count - 1) * error * np.sqrt(count / (count - 1))
    half += abs(mean) / len(terms)  # Where all terms are equal, a rare other one may be unseen.
    return Derivative(mean, mean - float(half), mean + float(half))


def density_at_zero(distances: Floats) -> Floats:
    """Terms for the density at 0 of ``(n,)`` values in [0, 1], by a local exponential fit."""
    width = min(_WIDEST, float(np.quantile(distances, _NEAREST_SHARE)))
    near = distances < width
    if np.count_nonzero(near) < _FEWEST_NEAR:
        return near / max(width, 1e-300)
    scaled = np.where(near, distances / width, 0)
    centre, step = scaled.sum() / near.sum(), 1e-4
    height = _height(centre)
    slope = (_height(centre + step) - _height(centre - step)) / (2 * step)
    return near * (height + slope * (scaled - centre)) / width


def _height(mean: float) -> float:
    """The value at 0 of the density on [0, 1] that is exponential, and has this mean."""

    def excess(rate: float) -> float:
        return (1 / rate - 1 / np.expm1(rate) if abs(rate) > 1e-5 else 0.5 - rate / 12) - mean

    if excess(-_STEEPEST) < 0 or excess(_STEEPEST) > 0:
        return 0.0 if mean > 0.5 else 1 / max(mean, 1e-12)
    return 1 / float(special.exprel(-optimize.brentq(excess, -_STEEPEST, _STEEPEST)))
