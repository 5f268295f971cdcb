"""Kriging: a Gaussian process, given the simulations (Walter 2016, section 2.1.4).

The values y at n points are taken to be a trend ``F b`` plus a stationary Gaussian process with
correlation matrix K. At a new point with trend functions f and correlations k to those points::

    mean = f' b + k' inv(K) (y - F b)
    variance = s^2 (1 - k' inv(K) k + u' inv(F' inv(K) F) u),  where u = f - F' inv(K) k

The coefficients b come from generalised least squares, and the last term is their uncertainty.
The variance s^2 is one number for the whole space, so the errors are misjudged if the model is far
rougher in one region than in another. For that reason the values here are outputs that have been
through a `Warp`, which tames those that span orders of magnitude.

scikit-learn's process has no trend, and predicts too slowly to run walks on. The tests compare the
two.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from hpc_rare.core import Floats
from hpc_rare.surrogates.kriging.covariance import Trend, basis, correlation, distances
from hpc_rare.surrogates.surrogate import TINY, factorise

LEAST_VARIANCE = 1e-200
"""Values that the trend fits exactly have no variance. This floor keeps its logarithm finite."""
_BLOCK = 40_000
"""Predictions compute this many correlations at a time, so that they stay in the processor's
cache."""
_FEWEST_ROWS = 128
"""But a block has at least this many points, so that the matrix products stay efficient."""
_RANK_TOLERANCE = 1e-9
"""A trend direction whose singular value is below this share of the largest is rounding error."""


@dataclass(frozen=True)
class Prior:
    """The process before any data, except for its variance and its trend's coefficients.

    Attributes
    ----------
    kernel : str
        The name of the correlation kernel.
    trend : str or callable
        The functions whose combination is the mean.
    lengths : (d,) array
        The correlation length along each input.
    nugget : float
        The share of the variance that is roughness too fine for the kernel.
    power : float
        The exponent of the "power-exponential" kernel.
    ridge : (d,) array or None
        One oblique direction along which the process varies faster, since models often depend on
        a ratio or a difference of inputs.
    """

    kernel: str
    trend: Trend
    lengths: Floats
    nugget: float
    power: float = 2.0
    ridge: Floats | None = None

    def scale(self, points: Floats) -> Floats:
        """Map ``(n, d)`` points to coordinates in which the kernel depends on plain distance."""
        scaled = points / self.lengths
        return scaled if self.ridge is None else np.column_stack([scaled, points @ self.ridge])


class Kriging:
    """The process given ``(n, d)`` points and their ``(n,)`` values.

    Attributes
    ----------
    weights : (n,) array
        The vector ``inv(K) (y - F b)``, which weighs the correlations in the mean.
    freedom : int
        The number of points less the number of trend functions.
    variance : float
        The variance of the process, by restricted maximum likelihood.
    log_determinant : float
        The part of that likelihood, times -2, that does not depend on the values.
    """

    def __init__(self, prior: Prior, points: Floats, values: Floats):
        self.prior, self.points, self.values = prior, points, values
        self.scaled = prior.scale(points)
        self.distances = cdist(self.scaled, self.scaled)
        matrix = correlation(prior.kernel, self.distances, prior.power)
        self.nugget, factor = factorise(matrix, prior.nugget)
        self._whiten = linalg.lapack.dtrtri(factor, lower=1)[0]

        # In whitened coordinates the trend is ordinary least squares. The SVD drops any of its
        # functions that the points cannot tell apart.
        self._offset = float(values.mean()) if prior.trend == "none" else 0.0
        left, sizes, right = np.linalg.svd(self._whiten @ basis(prior.trend, points), False)
        kept = sizes > _RANK_TOLERANCE * sizes.max(initial=0)
        self._trend_space, self._to_trend = left[:, kept], right[kept].T / sizes[kept]
        white = self._whiten @ (values - self._offset)
        along = self._trend_space.T @ white
        residual = white - self._trend_space @ along
        self._coefficients, self.weights = self._to_trend @ along, self._whiten.T @ residual

        self.freedom = max(1, len(points) - len(along))
        self.variance = max(float(residual @ residual) / self.freedom, LEAST_VARIANCE)
        self.log_determinant = 2 * (np.log(np.diag(factor)).sum() + np.log(sizes[kept]).sum())

    @cached_property
    def precision(self) -> Floats:
        """The inverse of the correlation matrix, with the trend projected out."""
        lower = linalg.lapack.dlauum(self._whiten, lower=1)[0]
        trend = self._whiten.T @ self._trend_space
        return lower + np.tril(lower, -1).T - trend @ trend.T

    def leave_one_out(self) -> tuple[Floats, Floats]:
        """Return each value less its prediction from the others, and the claimed deviation."""
        diagonal = np.maximum(np.diag(self.precision), TINY)
        return self.weights / diagonal, np.sqrt(self.variance / diagonal)

    def predict(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the ``(m,)`` mean and standard deviation at ``(m, d)`` points."""
        mean, variance = np.empty(len(points)), np.empty(len(points))
        block = max(_FEWEST_ROWS, _BLOCK // len(self.points))
        for start in range(0, len(points), block):
            rows = slice(start, start + block)
            mean[rows], known, unknown = self._parts(points[rows])
            variance[rows] = np.einsum("ij,ij->i", unknown, unknown)
            variance[rows] -= np.einsum("ij,ij->i", known, known)
        return mean, np.sqrt(self.variance * (np.maximum(1 + variance, 0) + self.nugget))

    def mean(self, points: Floats) -> Floats:
        """Return the mean alone, which is several times as quick."""
        prior, found = self.prior, np.empty(len(points))
        block = max(_FEWEST_ROWS, _BLOCK // len(self.points))
        for rows in (slice(start, start + block) for start in range(0, len(points), block)):
            gaps = distances(prior.scale(points[rows]), self.scaled)
            found[rows] = correlation(prior.kernel, gaps, prior.power) @ self.weights
        return self._offset + basis(prior.trend, points) @ self._coefficients + found

    def covariance(self, points: Floats) -> Floats:
        """Return the ``(m, m)`` covariance between the values at ``(m, d)`` points."""
        _, known, unknown = self._parts(points)
        scaled, prior = self.prior.scale(points), self.prior
        matrix = correlation(prior.kernel, cdist(scaled, scaled), prior.power)
        matrix += unknown @ unknown.T - known @ known.T
        np.fill_diagonal(matrix, np.maximum(np.diag(matrix), 0) + self.nugget)
        return self.variance * matrix

    def _parts(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the mean, and factors of the variance that the data remove and the trend adds."""
        prior, functions = self.prior, basis(self.prior.trend, points)
        near = correlation(prior.kernel, distances(prior.scale(points), self.scaled), prior.power)
        mean = self._offset + functions @ self._coefficients + near @ self.weights
        known = linalg.blas.dtrmm(1.0, self._whiten, near.T, lower=1, overwrite_b=1).T
        return mean, known, functions @ self._to_trend - known @ self._trend_space


def observe(covariance: Floats, index: int) -> Floats:
    """Return what is left of an ``(m, m)`` covariance once the value at `index` is known.

    This is the kriging update. It does not depend on the value, so it can precede the simulation.
    """
    column = covariance[:, index] / np.sqrt(max(covariance[index, index], TINY))
    # Where next to no variance is left, rounding could give correlations far beyond 1.
    deviations = np.sqrt(np.diag(covariance).clip(min=0))
    column = column.clip(-deviations, deviations)
    return covariance - np.outer(column, column)


def observe_last(covariance: Floats, count: int) -> Floats:
    """Return the covariance of the other points, once the values at the last `count` are known."""
    for _ in range(count):
        covariance = observe(covariance, -1)[:-1, :-1]
    return covariance
