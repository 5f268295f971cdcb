"""Correlations between inputs, turned into those of a Gaussian copula (the Nataf model).

The user gives the correlation r of two inputs, but the copula needs the correlation rho of their
normal scores. For Spearman's rank correlation between continuous laws,

    rho = 2 sin(pi r / 6).

For Pearson's linear correlation, expand the two standardised marginal maps in orthonormal Hermite
polynomials, with coefficients a_k and b_k. Mehler's formula then gives

    r = sum over k >= 1 of a_k b_k rho^k,

which is solved for rho. The rank correlation of a discrete law is the linear one of its mid-ranks.

This fails if a variance is infinite, if r is beyond what the two laws can reach, or if the values
of rho do not form a positive definite matrix. Correlations also say little about joint extremes: a
Gaussian copula has no tail dependence, whether or not the real inputs do.
"""

import math

import numpy as np

from hpc_rare.core import Floats
from hpc_rare.inputs.marginals import Discrete, Marginal, discrete_law, nearer_tail, score_at

_TERMS = 200
"""The terms kept of Mehler's series. They are many because a discrete law's decay slowly."""
_GRID_END = 14
"""A map is integrated over an even grid of scores out to this, which is wide enough for skewed
laws."""
_GRID_POINTS = 40_000
"""The grid is fine enough to place a discrete law's steps, for which Gauss-Hermite nodes are too
few."""
_MOST_EDGE_VARIANCE = 1e-4
"""If the grid's last unit at each end holds this share of the variance, the integral has not
converged, and the variance is taken to be infinite."""


def from_spearman(correlation: float, first: Marginal, second: Marginal) -> float:
    """Return the correlation of scores that gives two marginals this rank `correlation`."""
    if not discrete_law(first) and not discrete_law(second):
        return 2 * math.sin(math.pi * correlation / 6)
    return from_pearson(correlation, _mid_ranks(first), _mid_ranks(second))


def from_pearson(correlation: float, first: Marginal, second: Marginal) -> float:
    """Return the correlation of scores that gives two marginals this linear `correlation`.

    Raise ValueError if there is none.
    """
    from scipy.optimize import brentq

    series = np.polynomial.Polynomial(_hermite_coefficients(first) * _hermite_coefficients(second))
    least, most = series(-1.0), series(1.0)
    if not least < correlation < most:
        raise ValueError(f"these two laws only allow a correlation from {least:.3f} to {most:.3f}")
    return brentq(lambda rho: series(rho) - correlation, -1, 1)


def _cdf(score: Floats) -> Floats:
    return np.where(score < 0, nearer_tail(score), 1 - nearer_tail(score))


def _mid_ranks(marginal: Marginal) -> Marginal:
    """Return the map from a score to its value's rank in (0, 1). Ties share their middle rank."""
    if (law := discrete_law(marginal)) is None:
        return _cdf
    steps = score_at(marginal, law.values[:-1], inclusive=True)
    edges = np.concatenate([[0], _cdf(steps), [1]])
    return Discrete((edges[:-1] + edges[1:]) / 2, steps)


def _hermite_coefficients(marginal: Marginal) -> Floats:
    """Return the standardised map's coefficients on the orthonormal Hermite basis."""
    scores = np.linspace(-_GRID_END, _GRID_END, _GRID_POINTS)
    weights = np.exp(-(scores**2) / 2)
    weights /= weights.sum()
    values = marginal(scores) - weights @ marginal(scores)
    squares, edge = weights * values**2, np.abs(scores) > _GRID_END - 1
    if not 0 <= squares[edge].sum() < _MOST_EDGE_VARIANCE * squares.sum() < np.inf:
        raise ValueError("a linear correlation needs laws of finite variance; use spearman")
    coefficients = np.zeros(_TERMS)
    previous, current = weights, weights * scores
    for k in range(1, _TERMS):
        coefficients[k] = current @ values
        previous, current = current, (scores * current - math.sqrt(k) * previous) / math.sqrt(k + 1)
    return coefficients / math.sqrt(squares.sum())
