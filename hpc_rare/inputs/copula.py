"""Correlations between inputs, turned into those of a Gaussian copula."""

import math

import numpy as np

from hpc_rare.core import Floats
from hpc_rare.inputs.marginals import Discrete, Marginal, discrete_law, nearer_tail, score_at
from hpc_rare.inputs.space import Copula


def from_spearman(correlation: float, first: Marginal, second: Marginal) -> float:
    """The correlation of normal scores that gives two inputs this rank correlation."""
    if not discrete_law(first) and not discrete_law(second):
        return 2 * math.sin(math.pi * correlation / 6)
    return from_pearson(correlation, _mid_ranks(first), _mid_ranks(second))


def from_pearson(correlation: float, first: Marginal, second: Marginal) -> float:
    """The correlation of normal scores that gives two inputs this linear correlation (Nataf).

    By Mehler's formula the inputs' correlation is a power series in that of the scores, whose
    terms are products of the two maps' Hermite coefficients.
    """
    from scipy.optimize import brentq

    series = np.polynomial.Polynomial(_hermite_coefficients(first) * _hermite_coefficients(second))
    least, most = series(-1.0), series(1.0)
    if not least < correlation < most:
        raise ValueError(f"these two laws only allow a correlation from {least:.3f} to {most:.3f}")
    return brentq(lambda rho: series(rho) - correlation, -1, 1)


def copula(correlations: dict[tuple[int, int], float]) -> Copula:
    """The copula with these correlations between the scores of pairs of coordinates."""
    coordinates = np.unique(list(correlations))
    matrix = np.eye(len(coordinates))
    for pair, rho in correlations.items():
        i, j = np.searchsorted(coordinates, pair)
        matrix[i, j] = matrix[j, i] = rho
    try:
        return Copula(coordinates, np.linalg.cholesky(matrix).astype(float))
    except np.linalg.LinAlgError:
        raise ValueError(
            "these correlations cannot all hold at once: their matrix is not positive definite "
            "(a pair that is not listed counts as uncorrelated)"
        ) from None


def _cdf(score: Floats) -> Floats:
    return np.where(score < 0, nearer_tail(score), 1 - nearer_tail(score))


def _mid_ranks(marginal: Marginal) -> Marginal:
    if (law := discrete_law(marginal)) is None:
        return _cdf
    steps = score_at(marginal, law.values[:-1], inclusive=True)
    edges = np.concatenate([[0], _cdf(steps), [1]])
    return Discrete((edges[:-1] + edges[1:]) / 2, steps)


def _hermite_coefficients(marginal: Marginal, terms: int = 200) -> Floats:
    """The standardised map on the orthonormal Hermite basis."""
    # A fine even grid, because Gauss-Hermite nodes are too few to place a discrete law's steps.
    scores = np.linspace(-14, 14, 40_000)
    weights = np.exp(-(scores**2) / 2)
    weights /= weights.sum()
    values = marginal(scores) - weights @ marginal(scores)
    spread = weights * values**2
    if not 0 <= spread[np.abs(scores) > 13].sum() < 1e-4 * spread.sum() < np.inf:
        raise ValueError("a linear correlation needs laws of finite variance; use spearman")
    coefficients = np.zeros(terms)
    previous, current = weights, weights * scores
    for k in range(1, terms):
        coefficients[k] = current @ values
        previous, current = current, (scores * current - math.sqrt(k) * previous) / math.sqrt(k + 1)
    return coefficients / math.sqrt(spread.sum())
