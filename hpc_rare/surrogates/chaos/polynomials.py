"""Sparse polynomial chaos by regression (Walter 2016, section 2.1.3; Blatman and Sudret 2011).

For each degree, least angle regression ranks the terms. The first so many are refitted by least
squares, and leave-one-out chooses both how many and the degree.
"""

import functools
import math
import warnings
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from hpc_rare.core import Floats, Ints
from hpc_rare.inputs.marginals import discrete_law, score_at
from hpc_rare.inputs.space import Space
from hpc_rare.surrogates.surrogate import Features

MOST_DEGREE = 15
_MOST_CANDIDATES = 3000
_EXACT = 1e-20
_NODES = 4000


@dataclass(frozen=True)
class Chaos:
    """A sum of products of polynomials that are orthonormal for the inputs' own laws.

    Attributes
    ----------
    recurrence : (2, degree + 1, d)
        Each input's centres and norms in its three-term recurrence.
    terms : (m, d)
        Each term's degree in each input. The first is the constant.
    error : float
        The leave-one-out mean squared error, over the variance of the outputs.
    """

    recurrence: Floats
    terms: Ints
    coefficients: Floats
    error: float

    @classmethod
    def fit(
        cls,
        features: Features,
        points: Floats,
        values: Floats,
        most_degree: int = MOST_DEGREE,
        most_terms: int = 300,
    ) -> "Chaos":
        recurrence, dimension = _recurrence(features, most_degree), points.shape[1]
        best = cls(recurrence, np.zeros((1, dimension), int), values.mean(keepdims=True), 1.0)
        highest, best_degree = (recurrence[1, 1:] > 0).sum(axis=0), 0
        for degree in range(1, most_degree + 1):
            terms = _candidates(dimension, degree)
            trial = replace(best, terms=terms[(terms <= highest).all(axis=1)])
            chosen, coefficients, error = _regress(trial.basis(points), values, most_terms)
            if error < 0.98 * best.error:
                best, best_degree = (
                    cls(recurrence, trial.terms[chosen], coefficients, error),
                    degree,
                )
            # An odd or even function gains nothing from every other degree.
            if best.error < _EXACT or degree >= max(best_degree + 3, 5):
                break
        return best

    def basis(self, points: Floats) -> Floats:
        """The terms at ``(n, d)`` features, ``(n, m)``."""
        (centres, norms), table = self.recurrence, [np.zeros_like(points.T), np.ones_like(points.T)]
        for k in range(self.terms.max()):
            rise = (points.T - centres[k, :, None]) * table[-1] - norms[k, :, None] * table[-2]
            table.append(rise / np.where(norms[k + 1] > 0, norms[k + 1], np.inf)[:, None])
        values, products = np.array(table[1:]), np.ones((len(self.terms), len(points)))
        for axis, degrees in enumerate(self.terms.T):
            products[degrees > 0] *= values[degrees[degrees > 0], axis]
        return products.T

    def __call__(self, points: Floats) -> Floats:
        blocks = np.array_split(points, 1 + len(points) // 2000)
        return np.concatenate([self.basis(block) @ self.coefficients for block in blocks])

    def sobol_indices(self) -> tuple[Floats, Floats]:
        """For independent inputs: each one's share of the variance alone, and in all its terms."""
        largest = np.abs(self.coefficients[1:]).max(initial=0) or 1
        squares, used = (self.coefficients[1:] / largest) ** 2, self.terms[1:] > 0
        shares = squares / (squares.sum() or 1)
        return (shares * (used.sum(axis=1) == 1)) @ used, shares @ used


def mean_and_deviation(values: Floats) -> tuple[float, float]:
    """Safe for values whose squares would overflow. The deviation is never 0."""
    size = float(np.abs(values).max()) or 1.0
    return size * float((values / size).mean()), size * (float((values / size).std()) or 1e-16)


def _recurrence(features: Features, degree: int) -> Floats:
    """By Stieltjes's procedure.

    A norm of 0 ends an input's polynomials: it has too few values, or too heavy a tail, for more.
    """
    scores, weights = _quadrature(features.space)
    values, far = features.of_scores(scores), weights * (np.abs(scores) > 12)
    recurrence = np.zeros((2, degree + 1, values.shape[1]))
    previous, current = np.zeros_like(values), np.ones_like(values)
    for k in range(degree):
        with np.errstate(over="ignore", invalid="ignore"):
            centre = np.nan_to_num(np.sum(weights * values * current**2, 0), posinf=0, neginf=0)
            new = (values - centre) * current - recurrence[1, k] * previous
            variance = np.sum(weights * new**2, 0)
            sound = (variance > 1e-10) & (np.sum(far * new**2, 0) < 1e-6 * variance)
        recurrence[0, k], recurrence[1, k + 1] = centre, np.sqrt(np.where(sound, variance, 0))
        previous, current = current, np.where(sound, new, 0) / np.sqrt(np.where(sound, variance, 1))
    return recurrence


def _quadrature(space: Space) -> tuple[Floats, Floats]:
    """Normal scores and their weights, ``(m, d)``: an even grid, or one for each discrete value."""
    scores = np.tile(np.linspace(-13, 13, _NODES)[:, None], space.dimension)
    weights = np.exp(-(scores**2) / 2)
    for column, marginal in zip(space.columns, space.marginals, strict=True):
        if (law := discrete_law(marginal)) and len(law.values) <= _NODES:
            steps = score_at(marginal, law.values[:-1], inclusive=True)
            edges = np.clip([-12, *steps, *[12] * (_NODES - len(steps))], -12, 12)[:, None]
            scores[:, column.span] = (edges[:-1] + edges[1:]) / 2
            weights[:, column.span] = np.diff(special.ndtr(edges), axis=0)
    return scores, weights / weights.sum(axis=0)


@functools.cache
def _candidates(dimension: int, degree: int) -> Ints:
    """All terms up to a degree, or if those are too many, the ones with the least interaction."""
    for power in (1.0, 0.8, 0.65, 0.5, 0.35, 0.2, 0.05):
        terms, costs = np.zeros((1, 0), int), np.zeros(1)
        for _ in range(dimension):
            totals = costs[:, None] + np.arange(degree + 1) ** power
            rows, degrees = (totals <= degree**power + 1e-9).nonzero()
            terms, costs = np.column_stack([terms[rows], degrees]), totals[rows, degrees]
            if len(terms) > _MOST_CANDIDATES:
                break
        else:
            break
    return terms


def _regress(basis: Floats, values: Floats, most_terms: int) -> tuple[Ints, Floats, float]:
    """The columns chosen, their coefficients, and the relative leave-one-out error."""
    from sklearn.linear_model import lars_path

    count, (mean, scale) = len(values), mean_and_deviation(values)
    most, target = min(most_terms, int(0.7 * count)), (values - mean) / scale
    centred = basis[:, 1:] - basis[:, 1:].mean(axis=0)
    order = np.zeros(1, int)
    if centred.size and most > 1:
        centred /= np.linalg.norm(centred, axis=0) + 1e-300
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # It warns when it has fitted the values exactly.
            # It stops at a fixed small correlation, which the factor puts out of the way.
            ranked = lars_path(centred, 1e8 * target, max_iter=most - 1, return_path=False)[1]
        order = np.append(order, 1 + np.array(ranked, int))

    # One QR factorisation holds the least squares fit of every leading set of columns.
    q, r = np.linalg.qr(basis[:, order])
    sizes = np.abs(np.diag(r)) / np.linalg.norm(basis[:, order], axis=0).clip(1e-300)
    kept = int(np.cumprod(sizes > 1e-8).sum())
    q, r, along = q[:, :kept], r[:kept, :kept], target @ q[:, :kept]
    residuals = target[:, None] - np.cumsum(q * along, axis=1)
    errors = np.mean((residuals / (1 - np.cumsum(q**2, axis=1)).clip(1e-9)) ** 2, axis=0)
    # Choosing terms flatters leave-one-out. This is Chapelle's correction, as Blatman uses it.
    inverse = linalg.solve_triangular(r, np.eye(kept))
    errors *= count / (count - np.arange(1, kept + 1)) * (1 + np.cumsum((inverse**2).sum(axis=0)))
    best = int(np.maximum(errors, _EXACT / 2).argmin()) + 1
    coefficients = scale * inverse[:best, :best] @ along[:best]
    coefficients[0] += mean
    error = float(errors[best - 1])
    return order[:best], coefficients, error if math.isfinite(error) else math.inf
