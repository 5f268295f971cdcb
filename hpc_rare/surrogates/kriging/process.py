"""Kriging: a Gaussian process, given the simulations (Walter 2016, section 2.1.4).

scikit-learn's has no trend, and predicts too slowly to run walks on. The tests compare the two.

The process models a rising function of the output, the `Warp`, so that outputs which span
orders of magnitude do not break its assumption of one variance everywhere. Events are
unchanged by it, and everything here is on that warped scale.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from hpc_rare.core import Floats
from hpc_rare.surrogates.kriging.covariance import Trend, basis, correlation, distances

_BLOCK = 40_000
"""Correlations computed at a time, so that they stay in the processor's cache."""


@dataclass(frozen=True)
class Warp:
    """``asinh((y - centre) / scale)``: linear near the centre, logarithmic far from it."""

    centre: float
    scale: float

    def __call__(self, outputs: Floats | float) -> Floats:
        return np.arcsinh((np.asarray(outputs) - self.centre) / self.scale)

    def inverse(self, values: Floats | float) -> Floats:
        return self.centre + self.scale * np.sinh(np.clip(values, -700, 700))


@dataclass(frozen=True)
class Prior:
    """The process before any data, except for its variance and its trend's coefficients.

    Besides one length an input, it can vary faster along one oblique direction, `ridge`: models
    often turn on a ratio or a difference of inputs. `nugget` is the share of the variance that
    is roughness too fine for the kernel.
    """

    kernel: str
    trend: Trend
    lengths: Floats
    nugget: float = 1e-10
    power: float = 2.0
    ridge: Floats | None = None

    def scale(self, points: Floats) -> Floats:
        """Coordinates in which the kernel depends on plain distance."""
        scaled = points / self.lengths
        return scaled if self.ridge is None else np.column_stack([scaled, points @ self.ridge])


class Kriging:
    """The process given ``(n, d)`` points and their ``(n,)`` values.

    Attributes
    ----------
    variance : float
        The process's own, by restricted maximum likelihood.
    log_determinant : float
        The part of that likelihood, times -2, that does not depend on the values.
    """

    def __init__(self, prior: Prior, points: Floats, values: Floats):
        self.prior, self.points, self.values = prior, points, values
        self.scaled = prior.scale(points)
        self.distances = cdist(self.scaled, self.scaled)
        self.nugget, factor = factorise(
            correlation(prior.kernel, self.distances, prior.power), prior.nugget
        )
        self._whiten = linalg.lapack.dtrtri(factor, lower=1)[0]

        # In whitened coordinates the trend is ordinary least squares. The SVD drops any of its
        # functions that the points cannot tell apart.
        self._offset = float(values.mean()) if prior.trend == "none" else 0.0
        left, sizes, right = np.linalg.svd(self._whiten @ basis(prior.trend, points), False)
        kept = sizes > 1e-9 * sizes.max(initial=0)
        self._trend_space, self._to_trend = left[:, kept], right[kept].T / sizes[kept]
        white = self._whiten @ (values - self._offset)
        along = self._trend_space.T @ white
        residual = white - self._trend_space @ along
        self._coefficients, self.weights = self._to_trend @ along, self._whiten.T @ residual

        self.freedom = max(1, len(points) - len(along))
        self.variance = max(float(residual @ residual) / self.freedom, 1e-200)
        self.log_determinant = 2 * (np.log(np.diag(factor)).sum() + np.log(sizes[kept]).sum())

    @cached_property
    def precision(self) -> Floats:
        """The inverse of the correlation matrix, with the trend projected out."""
        lower = linalg.lapack.dlauum(self._whiten, lower=1)[0]
        trend = self._whiten.T @ self._trend_space
        return lower + np.tril(lower, -1).T - trend @ trend.T

    def leave_one_out(self) -> tuple[Floats, Floats]:
        """Each value less its prediction from the others, and that prediction's deviation."""
        diagonal = np.maximum(np.diag(self.precision), 1e-300)
        return self.weights / diagonal, np.sqrt(self.variance / diagonal)

    def predict(self, points: Floats) -> tuple[Floats, Floats]:
        """The mean and standard deviation at ``(m, d)`` points."""
        mean, variance = np.empty(len(points)), np.empty(len(points))
        block = max(128, _BLOCK // len(self.points))
        for start in range(0, len(points), block):
            rows = slice(start, start + block)
            mean[rows], known, unknown = self._parts(points[rows])
            variance[rows] = np.einsum("ij,ij->i", unknown, unknown)
            variance[rows] -= np.einsum("ij,ij->i", known, known)
        return mean, np.sqrt(self.variance * (np.maximum(1 + variance, 0) + self.nugget))

    def covariance(self, points: Floats) -> Floats:
        """Between the values at ``(m, d)`` points, ``(m, m)``."""
        _, known, unknown = self._parts(points)
        scaled, prior = self.prior.scale(points), self.prior
        matrix = correlation(prior.kernel, cdist(scaled, scaled), prior.power)
        matrix += unknown @ unknown.T - known @ known.T
        np.fill_diagonal(matrix, np.maximum(np.diag(matrix), 0) + self.nugget)
        return self.variance * matrix

    def _parts(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """The mean; and factors of what the data explain, and of the trend's own uncertainty."""
        prior, functions = self.prior, basis(self.prior.trend, points)
        near = correlation(prior.kernel, distances(prior.scale(points), self.scaled), prior.power)
        mean = self._offset + functions @ self._coefficients + near @ self.weights
        known = linalg.blas.dtrmm(1.0, self._whiten, near.T, lower=1, overwrite_b=1).T
        return mean, known, functions @ self._to_trend - known @ self._trend_space


def observe(covariance: Floats, index: int) -> Floats:
    """The covariance once the value at `index` is known, whatever it is: the kriging update."""
    column = covariance[:, index] / np.sqrt(max(covariance[index, index], 1e-300))
    return covariance - np.outer(column, column)


def factorise(matrix: Floats, nugget: float) -> tuple[float, Floats]:
    """The Cholesky factor, with the nugget raised until nearly equal points allow one."""
    while True:
        np.fill_diagonal(matrix, 1 + nugget)
        factor, failed = linalg.lapack.dpotrf(matrix, lower=1, clean=1)
        if not failed or nugget > 1:
            return nugget, factor
        nugget = max(10 * nugget, 1e-12)
