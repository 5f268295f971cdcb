"""Sparse polynomial chaos by regression (Walter 2016, section 2.1.3; Blatman and Sudret 2011).

The model is approximated by ``sum_a c_a prod_i P_i,a_i(x_i)``, where the polynomials P_i,k of each
input are orthonormal for its law. With independent inputs, the mean is then the constant's
coefficient and the variance is the sum of the other squared coefficients. Grouping those squares
by input gives the Sobol indices.

For each degree, least angle regression ranks the terms. The leading ones are refitted by least
squares, and leave-one-out chooses both their number and the degree.

Polynomials converge slowly on a model with a kink or a step, and swing wildly outside the region
that was simulated. The leave-one-out error reveals the first fault, but not the second.
"""

import functools
import warnings
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from hpc_rare.core import Floats, Ints
from hpc_rare.inputs.marginals import discrete_law, score_at
from hpc_rare.inputs.space import Space
from hpc_rare.surrogates.surrogate import FURTHEST_SCORE, TINY, Features, TrainingSet

_IMPROVEMENT = 0.98
"""A higher degree must cut the error to this share of the best so far to be kept."""
_PATIENCE = 3
"""The search goes on for this many degrees past the best, since an odd or even function gains
nothing from every other degree."""
_ALWAYS_TRIED = 5
"""For the same reason, the search goes at least to this degree."""
_MOST_CANDIDATES = 3000
"""At most this many terms are ranked, which bounds the cost."""
_NORM_POWERS = (1.0, 0.8, 0.65, 0.5, 0.35, 0.2, 0.05)
"""To meet that cap, a term's degree is measured by q-norms of these falling q, which drop the
interactions first."""
_NORM_ROUNDING = 1e-9
"""A norm may exceed the degree by this, so that rounding does not drop a term as well."""
_MOST_TERMS_PER_POINT = 0.7
"""Leave-one-out says little about a fit that has nearly as many terms as points."""
_EXACT = 1e-20
"""A relative squared error below this is no more than rounding error."""
_LEAST_DEVIATION = 1e-16
"""A relative deviation of this size is no more than rounding error, and stands in for 0."""
_NODES = 4000
"""The number of normal scores in the quadrature's grid."""
_GRID_END = 13
"""The grid ends at this score. It runs past FURTHEST_SCORE to detect heavy tails."""
_LEAST_VARIANCE = 1e-10
"""A polynomial cannot be normalised if its variance is below this, and so as good as vanishes."""
_FAR_SHARE = 1e-6
"""Nor can it be normalised if more than this share of its variance comes from the ends of the grid,
for then the integral has not converged."""
_LARS_GAIN = 1e8
"""scikit-learn stops at a fixed small correlation, which a nearly exact fit would reach. Scaling
the target by this puts it out of reach."""
_RANK_TOLERANCE = 1e-8
"""A column that adds less than this ends the ranking."""
_LEVERAGE_GUARD = 1e-9
"""This floor keeps a point with a leverage of 1 from causing a division by 0."""
_BLOCK = 2000
"""Points are evaluated about this many at a time, which bounds the memory for their terms."""


@dataclass(frozen=True)
class Chaos:
    """A sum of products of polynomials that are orthonormal for the inputs' own laws.

    Attributes
    ----------
    recurrence : (2, degree + 1, d) array
        Each input's centres and norms in its three-term recurrence.
    terms : (m, d) array
        Each term's degree in each input. The first term is the constant.
    coefficients : (m,) array
        The coefficient of each term.
    error : float
        The leave-one-out mean squared error, over the variance of the outputs.
    """

    recurrence: Floats
    terms: Ints
    coefficients: Floats
    error: float

    @classmethod
    def fit(
        cls, features: Features, known: TrainingSet, most_degree: int = 15, most_terms: int = 300
    ) -> "Chaos":
        """Fit the expansion with the least leave-one-out error.

        Parameters
        ----------
        features : Features
            The variables of the polynomials, and their laws.
        known : TrainingSet
            The data. Crashes are left out.
        most_degree, most_terms : int
            Caps that bound the cost of the search.
        """
        points, values = known.sound
        recurrence, dimension = _recurrence(features, most_degree), points.shape[1]
        best = cls(recurrence, np.zeros((1, dimension), int), values.mean(keepdims=True), 1.0)
        highest, best_degree = (recurrence[1, 1:] > 0).sum(axis=0), 0
        for degree in range(1, most_degree + 1):
            terms = _candidates(dimension, degree)
            trial = replace(best, terms=terms[(terms <= highest).all(axis=1)])
            chosen, coefficients, error = _regress(trial.basis(points), values, most_terms)
            if error < _IMPROVEMENT * best.error:
                best = cls(recurrence, trial.terms[chosen], coefficients, error)
                best_degree = degree
            if best.error < _EXACT or degree >= max(best_degree + _PATIENCE, _ALWAYS_TRIED):
                break
        return best

    def basis(self, points: Floats) -> Floats:
        """Return the ``(n, m)`` values of the terms at ``(n, d)`` features."""
        (centres, norms), table = self.recurrence, [np.zeros_like(points.T), np.ones_like(points.T)]
        for k in range(self.terms.max()):
            rise = (points.T - centres[k, :, None]) * table[-1] - norms[k, :, None] * table[-2]
            table.append(rise / np.where(norms[k + 1] > 0, norms[k + 1], np.inf)[:, None])
        values, products = np.array(table[1:]), np.ones((len(self.terms), len(points)))
        for axis, degrees in enumerate(self.terms.T):
            products[degrees > 0] *= values[degrees[degrees > 0], axis]
        return products.T

    def __call__(self, points: Floats) -> Floats:
        """Return the ``(n,)`` values of the expansion at ``(n, d)`` features."""
        blocks = np.array_split(points, 1 + len(points) // _BLOCK)
        return np.concatenate([self.basis(block) @ self.coefficients for block in blocks])

    def sobol_indices(self) -> tuple[Floats, Floats]:
        """Return the ``(d,)`` first-order and total Sobol indices, for independent inputs."""
        largest = np.abs(self.coefficients[1:]).max(initial=0) or 1
        squares, used = (self.coefficients[1:] / largest) ** 2, self.terms[1:] > 0
        shares = squares / (squares.sum() or 1)
        return (shares * (used.sum(axis=1) == 1)) @ used, shares @ used


def mean_and_deviation(values: Floats) -> tuple[float, float]:
    """Return the mean and the standard deviation, even of values whose squares would overflow.

    Parameters
    ----------
    values : (n,) array
        Finite numbers of any size.

    Returns
    -------
    mean, deviation : float
        The deviation is never 0, so it can serve as a scale.
    """
    size = float(np.abs(values).max()) or 1.0
    scaled = values / size
    return size * float(scaled.mean()), size * (float(scaled.std()) or _LEAST_DEVIATION)


def _recurrence(features: Features, degree: int) -> Floats:
    """Return the recurrence of each input's orthonormal polynomials, by Stieltjes's procedure.

    A norm of 0 ends an input's polynomials: it has too few values, or too heavy a tail, for more.
    """
    scores, weights = _quadrature(features.space)
    values, far = features.of_scores(scores), weights * (np.abs(scores) > FURTHEST_SCORE)
    recurrence = np.zeros((2, degree + 1, values.shape[1]))
    previous, current = np.zeros_like(values), np.ones_like(values)
    for k in range(degree):
        with np.errstate(over="ignore", invalid="ignore"):
            centre = np.nan_to_num(np.sum(weights * values * current**2, 0), posinf=0, neginf=0)
            new = (values - centre) * current - recurrence[1, k] * previous
            variance = np.sum(weights * new**2, 0)
            valid = (variance > _LEAST_VARIANCE) & (np.sum(far * new**2, 0) < _FAR_SHARE * variance)
        recurrence[0, k], recurrence[1, k + 1] = centre, np.sqrt(np.where(valid, variance, 0))
        previous, current = current, np.where(valid, new, 0) / np.sqrt(np.where(valid, variance, 1))
    return recurrence


def _quadrature(space: Space) -> tuple[Floats, Floats]:
    """Return ``(m, d)`` normal scores and weights that integrate over each input's law.

    The scores are an even grid, or one for each value of a discrete input.
    """
    scores = np.tile(np.linspace(-_GRID_END, _GRID_END, _NODES)[:, None], space.dimension)
    weights = np.exp(-(scores**2) / 2)
    for column, marginal in zip(space.columns, space.marginals, strict=True):
        if (law := discrete_law(marginal)) and len(law.values) <= _NODES:
            steps = score_at(marginal, law.values[:-1], inclusive=True)
            padded = [-np.inf, *steps, *[np.inf] * (_NODES - len(steps))]
            edges = np.clip(padded, -FURTHEST_SCORE, FURTHEST_SCORE)[:, None]
            scores[:, column.span] = (edges[:-1] + edges[1:]) / 2
            weights[:, column.span] = np.diff(special.ndtr(edges), axis=0)
    return scores, weights / weights.sum(axis=0)


@functools.cache
def _candidates(dimension: int, degree: int) -> Ints:
    """Return all terms up to a degree or, if they are too many, those with least interaction."""
    for power in _NORM_POWERS:
        terms, costs = np.zeros((1, 0), int), np.zeros(1)
        for _ in range(dimension):
            totals = costs[:, None] + np.arange(degree + 1) ** power
            rows, degrees = (totals <= degree**power + _NORM_ROUNDING).nonzero()
            terms, costs = np.column_stack([terms[rows], degrees]), totals[rows, degrees]
            if len(terms) > _MOST_CANDIDATES:
                break
        else:
            break
    return terms


def _regress(basis: Floats, values: Floats, most_terms: int) -> tuple[Ints, Floats, float]:
    """Fit ``(n,)`` values with a few columns of an ``(n, m)`` basis, whose first is the constant.

    The result is the columns chosen, their coefficients, and the relative leave-one-out error.
    """
    from sklearn.linear_model import lars_path

    count, (mean, scale) = len(values), mean_and_deviation(values)
    most, target = min(most_terms, int(_MOST_TERMS_PER_POINT * count)), (values - mean) / scale
    centred = basis[:, 1:] - basis[:, 1:].mean(axis=0)
    order = np.zeros(1, int)
    if centred.size and most > 1:
        centred /= np.linalg.norm(centred, axis=0) + TINY
        # scikit-learn warns when it has fitted the values exactly.
        with warnings.catch_warnings(action="ignore"):
            path = lars_path(centred, _LARS_GAIN * target, max_iter=most - 1, return_path=False)
        order = np.append(order, 1 + np.array(path[1], int))

    # One QR factorisation holds the least squares fit of every leading set of columns.
    q, r = np.linalg.qr(basis[:, order])
    sizes = np.abs(np.diag(r)) / np.linalg.norm(basis[:, order], axis=0).clip(TINY)
    kept = int(np.cumprod(sizes > _RANK_TOLERANCE).sum())
    q, r, along = q[:, :kept], r[:kept, :kept], target @ q[:, :kept]
    residuals = target[:, None] - np.cumsum(q * along, axis=1)
    errors = np.mean((residuals / (1 - np.cumsum(q**2, axis=1)).clip(_LEVERAGE_GUARD)) ** 2, axis=0)
    # Choosing terms flatters leave-one-out. This is Chapelle's correction, as Blatman uses it.
    inverse = linalg.solve_triangular(r, np.eye(kept))
    errors *= count / (count - np.arange(1, kept + 1)) * (1 + np.cumsum((inverse**2).sum(axis=0)))
    best = int(np.maximum(errors, _EXACT / 2).argmin()) + 1
    coefficients = scale * inverse[:best, :best] @ along[:best]
    coefficients[0] += mean
    return order[:best], coefficients, float(errors[best - 1])
