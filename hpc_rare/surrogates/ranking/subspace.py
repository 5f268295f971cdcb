"""The few coordinates on which a network's score depends.

The active subspace (Constantine 2015) is spanned by the leading eigenvectors of the mean outer
product of the score's gradients. The reduced coordinates of a point are its k components there,
and the normal score of its squared distance from that subspace, whose law is chi-squared. They are
independent standard normals, as the inputs are. A reduced point is lifted back by drawing the
direction of the remainder uniformly, so it has the same importance weight in both spaces.
"""

import numpy as np
from numpy.random import Generator
from scipy import special

from hpc_rare.core import Floats
from hpc_rare.densities.fitting import unit_vectors
from hpc_rare.surrogates.ranking.network import Network, Singles, radius_input

_ENERGY = 0.998
"""The subspace holds this share of the squared length of the unit gradients."""
_FURTHEST, _KNOTS_A_UNIT = 30, 10
"""The squared distance is read from a table of normal scores, which is much faster than computing
it. Only the surrogate sees the table's error: lifting is exact."""
_NUDGE = 0.01
"""The step in the squared distance with which the slope of the radius input is taken."""
_BLOCK = 1000
"""Points are scored so many at a time, which keeps the work in the processor's cache."""


class Subspace:
    """A network as a function of reduced coordinates.

    Parameters
    ----------
    network : Network
    normal : (n, d)
        The points at which the gradients matter.

    Attributes
    ----------
    basis : (d, k)
        Orthonormal directions, the most active first.
    dimension : int
        The number of reduced coordinates: k + 1, or d if the subspace is the whole space.
    """

    def __init__(self, network: Network, normal: Singles):
        self._network, self._inputs = network, network.dimension
        to_sums = network.layers.directions @ network.layers.linear
        squares = np.einsum("ij,ij->i", normal, normal)
        slopes = network.scores_and_slopes(self._sums(normal @ to_sums, squares))[1]
        span = np.linalg.qr(network.layers.directions.astype(float))[0]
        gradients = unit_vectors(slopes @ (to_sums.T @ span))
        energies, axes = np.linalg.eigh(gradients.T @ gradients)
        held = np.cumsum(energies[::-1])
        count = 1 + int(np.searchsorted(held, _ENERGY * held[-1]))
        self.basis = (span @ axes[:, ::-1])[:, :count]
        if self._inputs - count == 1:  # A remainder of one coordinate is simpler kept as it is.
            self.basis = np.linalg.qr(self.basis, mode="complete")[0]
        self._count = self.basis.shape[1]
        self._remaining = self._inputs - self._count
        self.dimension = self._count + bool(self._remaining)
        self._to_sums = (self.basis.T @ to_sums).astype(np.float32)
        knots = np.linspace(-_FURTHEST, _FURTHEST, 2 * _FURTHEST * _KNOTS_A_UNIT + 1)
        self._table = self._chi_squared(knots) if self._remaining else 0 * knots

    def _chi_squared(self, scores: Floats) -> Floats:
        shape, tail = self._remaining / 2, special.ndtr(-np.minimum(np.abs(scores), _FURTHEST))
        return 2 * np.where(
            scores < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail)
        )

    def _sums(self, linear: Singles, squares: Floats) -> Singles:
        return linear + radius_input(squares, self._inputs)[:, None] * self._network.layers.radial

    def _squares(self, reduced: Floats) -> tuple[Floats, Floats]:
        """The squared distances from the origin, and their slopes by the last coordinate."""
        places = (np.clip(reduced[:, -1], -_FURTHEST, _FURTHEST - 1) + _FURTHEST) * _KNOTS_A_UNIT
        knots, z = places.astype(int), reduced[:, : self._count]
        rise = self._table[knots + 1] - self._table[knots]
        remainder = self._table[knots] + (places - knots) * rise
        return np.einsum("ij,ij->i", z, z) + remainder, _KNOTS_A_UNIT * rise

    def _scores(self, z: Floats, squares: Floats) -> Floats:
        scores = np.empty(len(z))
        for start in range(0, len(z), _BLOCK):
            rows = slice(start, start + _BLOCK)
            sums = self._sums(z[rows].astype(np.float32) @ self._to_sums, squares[rows])
            scores[rows] = self._network.scores(sums)
        return scores

    def scores(self, reduced: Floats) -> Floats:
        """The ``(n,)`` scores of ``(n, dimension)`` reduced points."""
        return self._scores(reduced[:, : self._count], self._squares(reduced)[0])

    def scores_of_normal(self, normal: Floats | Singles) -> Floats:
        """The ``(n,)`` scores of ``(n, d)`` points of standard normal space."""
        return self._scores(normal @ self.basis, np.einsum("ij,ij->i", normal, normal))

    def scores_and_gradients(self, reduced: Floats) -> tuple[Floats, Floats]:
        """The scores of reduced points, and their gradients, ``(n, dimension)``."""
        z, (squares, rise) = reduced[:, : self._count], self._squares(reduced)
        sums = self._sums(z.astype(np.float32) @ self._to_sums, squares)
        scores, slopes = self._network.scores_and_slopes(sums)
        nudged = radius_input(squares + _NUDGE, self._inputs) - radius_input(squares, self._inputs)
        by_square = slopes @ self._network.layers.radial * nudged / _NUDGE
        along = slopes @ self._to_sums.T + 2 * by_square[:, None] * z
        return scores.astype(float), np.column_stack([along, by_square * rise])[:, : self.dimension]

    def projected(self, normal: Floats) -> Floats:
        """Reduced points with these components in the subspace, and an ordinary remainder."""
        return np.column_stack([normal @ self.basis, np.zeros(len(normal))])[:, : self.dimension]

    def inside(self, reduced: Floats) -> Floats:
        """The points of standard normal space that have these components, and no remainder."""
        return reduced[:, : self._count] @ self.basis.T

    def lifted(self, reduced: Floats, rng: Generator) -> Floats:
        """Points of standard normal space, ``(n, d)``, drawn given their reduced coordinates."""
        if not self._remaining:
            return self.inside(reduced)
        noise = rng.standard_normal((len(reduced), self._inputs))
        across = unit_vectors(noise - noise @ self.basis @ self.basis.T)
        lengths = np.sqrt(self._chi_squared(reduced[:, -1].astype(float)))
        return self.inside(reduced) + lengths[:, None] * across
