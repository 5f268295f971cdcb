"""Pieces that every proposal fitted to failure states needs.

In standard normal space, a failure mode lies in some direction from the origin, so points are
sorted into modes by direction. A mode may hold few points, and their covariance S is then nearly
singular. It is shrunk toward the identity as ``(n S + m I) / (n + m)``, as if m imaginary points
of unit variance had joined the n real ones. That overstates the width of a very thin mode.
"""

import numpy as np

from hpc_rare.core import Floats, Ints

TINY = 1e-300
"""A positive number near the smallest float. It keeps divisions and logarithms defined."""


def unit_vectors(vectors: Floats) -> Floats:
    """The rows of a ``(k, d)`` array, each scaled to length 1. A row of zeros stays as it is."""
    return vectors / (np.sqrt(np.einsum("ij,ij->i", vectors, vectors))[:, None] + TINY)


def nearest_direction(points: Floats, directions: Floats) -> tuple[Floats, Ints]:
    """Assign each point to the direction along which it lies furthest.

    Parameters
    ----------
    points : (n, d)
    directions : (k, d)
        Unit vectors.

    Returns
    -------
    along, labels : (n,)
        Each point's coordinate along its direction, and the index of that direction.
    """
    scores = directions @ points.T
    along, labels = scores.max(axis=0), np.zeros(len(points), dtype=np.intp)
    for label in range(1, len(directions)):  # Much faster than argmax along so short an axis.
        np.putmask(labels, scores[label] == along, label)
    return along, labels


def shrunk_covariance(scatter: Floats, count: float, imaginary: float) -> Floats:
    """The covariance of `count` points, joined by `imaginary` points of unit variance.

    `scatter` is the ``(d, d)`` sum of the outer products of the real points.
    """
    return (scatter + imaginary * np.eye(len(scatter))) / (count + imaginary)
