"""The inputs' bounded domain, and the probabilities of cubes in it.

For independent inputs, a cube's probability is the product of ``F(upper) - F(lower)`` over its
sides. Each difference is taken in the nearer tail, so it stays accurate however small it is. That
holds until a cube's side nears the spacing of floating-point numbers, where splitting stops.
"""

import numpy as np
from scipy import special

from hpc_rare.core import Floats
from hpc_rare.inputs.marginals import score_at
from hpc_rare.inputs.space import Space


class Box:
    """Cubes are given in unit coordinates, where their edges are exact binary fractions."""

    def __init__(self, space: Space):
        self.space = space
        with np.errstate(divide="ignore", invalid="ignore"):
            ends = np.array([law(np.array([-np.inf, np.inf])) for law in space.laws])
        self.lower, self.upper = ends.T
        self.width = self.upper - self.lower
        # Deeper than this, rounding would move a cube's centre by a noticeable part of its side.
        self.deepest = int(np.log2(self.width / np.spacing(np.abs(ends).max(axis=1))).min()) - 8

    def physical(self, unit: Floats) -> Floats:
        return self.lower + self.width * unit

    def scores(self, unit: Floats) -> Floats:
        """The normal scores of ``(n, d)`` positions."""
        scores = np.empty_like(unit)
        for axis, law in enumerate(self.space.laws):
            distinct, rows = np.unique(unit[:, axis], return_inverse=True)
            found = score_at(law, self.lower[axis] + self.width[axis] * distinct)
            found[distinct == 0], found[distinct == 1] = -np.inf, np.inf
            scores[:, axis] = found[rows]
        return scores

    def edge_scores(self, centres: Floats, halves: Floats) -> list[Floats]:
        """The scores of cubes' lower edges, centres and upper edges, each ``(n, d)``."""
        edges = np.concatenate([centres - halves[:, None], centres, centres + halves[:, None]])
        return np.split(self.scores(edges), 3)

    def masses_of_children(self, centres: Floats, halves: Floats) -> Floats:
        """The probability of each cube's children, ``(n, 2^d)``, in the order of `corners`."""
        low, middle, high = self.edge_scores(centres, halves)
        sides = np.stack([_between(low, middle), _between(middle, high)], axis=2)
        masses = np.ones((len(centres), 1))
        for axis in range(centres.shape[1]):
            masses = (masses[:, :, None] * sides[:, None, axis]).reshape(len(centres), 2 << axis)
        return masses


def corners(dimension: int) -> Floats:
    """The directions from a cube's centre to its children's, ``(2^d, d)``."""
    return np.indices([2] * dimension).reshape(dimension, -1).T * 2.0 - 1


def _between(low: Floats, high: Floats) -> Floats:
    """From the nearer tail, so that it is accurate however small."""
    flip = np.where(low > 0, -1.0, 1.0)
    return np.abs(special.ndtr(flip * high) - special.ndtr(flip * low))
