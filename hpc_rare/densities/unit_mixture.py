"""A mixture of unit normal densities, as a proposal in standard normal space.

Given k centres c_j that lie in the region of interest, the proposal is
``q(x) = mean_j phi(x - c_j)``, where phi is the standard normal density and the mean may be a
weighted one. The importance weight needs only scalar products::

    phi(x) / q(x) = 1 / mean_j exp(x . c_j - |c_j|^2 / 2)

A region with no centre near it is seldom drawn, and has a large weight when it is. Centres at the
origin limit the damage: if they are a share s of all centres, the ratio never exceeds 1 / s.
"""

import math

import numpy as np

from hpc_rare.core import Floats

_BLOCK = 200
"""Points are weighed about this many at a time, which keeps the point-by-centre table small."""
_LARGEST_EXPONENT = 700
"""The exponential of a float overflows a little above this."""


def draw_around(centres: Floats, draws: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Draw the same number of points around each centre, and weigh them.

    Parameters
    ----------
    centres : (k, d) array
        The means of the components.
    draws : int
        The number of points wanted. It is rounded up to n, a multiple of k.
    rng : Generator
        The source of the draws.

    Returns
    -------
    points : (n, d) array
    weights : (n,) array
        ``weights @ f(points)`` is unbiased for the mean of f under the standard normal law.
    """
    points = np.tile(centres, (math.ceil(draws / len(centres)), 1))
    points = points + rng.standard_normal(points.shape)
    half_squares = np.einsum("ij,ij->i", centres, centres) / 2
    ratios = [
        np.exp(np.minimum(block @ centres.T - half_squares, _LARGEST_EXPONENT)).mean(axis=1)
        for block in np.array_split(points, 1 + len(points) // _BLOCK)
    ]
    return points, 1 / (len(points) * np.concatenate(ratios))
