"""A law that imitates the inputs above a level, and from which independent draws are cheap.

Where the output rises along one direction u, the inputs above a level are the standard normal cut
by a plane. A ramp is that law with a blurred cut: its density is the normal's times
``Phi((rho * u.x - tau) / sqrt(1 - rho^2))``. So it has the true law's long tail away from the
cut, which a fitted normal lacks, and which is where the walks' future lies. Across u it is a
centred normal of fitted widths. Each failure mode gets a ramp of its own.

scipy.special is imported where it is used, so that workers start quickly.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from hpc_rare.core import Floats

_MOST_MODES = 4
_FEWEST_STATES = 25
_MOST_BLUR = 1.6
"""Of a ramp's cut, in units of the tail's own length. Beyond it most draws would be wasted."""


@dataclass(frozen=True)
class SkewNormals:
    """`k` ramps, each with `r` axes, of which the last is its direction.

    Attributes
    ----------
    axes : (k, r, d)
    widths : (k, r)
    rho, log_tail : (k,)
        The cut's sharpness, and ``log Phi(-tau)``.
    """

    axes: Floats
    widths: Floats
    rho: Floats
    log_tail: Floats

    @classmethod
    def fit(cls, states: Floats, direction: Floats, across: bool) -> "SkewNormals | None":
        """None unless ramps suit most of the states. `direction` is the guess for a single mode.

        Without `across` there are too few states to learn widths or further modes.
        """
        directions, found, suited = _unit(direction[None]), None, 0.6
        while True:
            along, labels = _assign(states, directions)
            if across:  # Spherical k-means.
                for _ in range(2 if len(directions) > 1 else 1):
                    members = labels == np.arange(len(directions))[:, None]
                    directions = _unit(members.astype(float) @ states + directions)
                    along, labels = _assign(states, directions)
            counts, rho, log_tail, sharp = _cuts(along, labels, len(directions))
            if (share := counts[sharp].sum() / len(states)) > suited + 0.02:
                found, suited = (directions, labels, rho, log_tail, sharp), share
            if suited > 0.9 or not across or len(directions) == _MOST_MODES:
                break
            directions = np.vstack([directions, _unit(states[along.argmin(), None])])
        if found is None:
            return None
        directions, labels, rho, log_tail, sharp = found
        shapes = [
            _shape(states.compress(labels == k, 0), directions[k])
            if across
            else (directions[k, None], [1.0])
            for k in sharp.nonzero()[0]
        ]
        axes, widths = map(np.array, zip(*shapes, strict=True))
        return cls(axes, widths, rho[sharp], log_tail[sharp])


def _assign(states: Floats, directions: Floats) -> tuple[Floats, np.ndarray]:
    """How far each state is along its nearest direction, and which that is.

    A state that is far short of the others there is in no known mode, and gets the next label.
    """
    scores = directions @ states.T
    along = scores.max(axis=0)
    labels = np.zeros(len(states), dtype=np.intp)
    for label in range(1, len(directions)):  # Much faster than argmax along so short an axis.
        np.putmask(labels, scores[label] == along, label)
    means = np.bincount(labels, along) / np.maximum(np.bincount(labels), 1)
    np.putmask(labels, along < means[labels] - 2, len(directions))
    return along, labels


def _unit(vectors: Floats) -> Floats:
    return vectors / (np.sqrt(np.einsum("ij,ij->i", vectors, vectors))[:, None] + 1e-300)


@functools.cache
def _truncated_normal() -> tuple[Floats, Floats, Floats, Floats]:
    """A table of cuts tau, and beyond each the normal's log probability, mean and variance."""
    from scipy.special import log_ndtr

    tau = np.linspace(-3, 45, 2000)
    log_tail = log_ndtr(-tau)
    mean = np.exp(-(tau**2) / 2 - log_tail) / math.sqrt(2 * math.pi)
    return tau, log_tail, mean, 1 - mean * (mean - tau)


def _cuts(along: Floats, labels: np.ndarray, modes: int) -> tuple[np.ndarray, ...]:
    """For each mode: its states, and the cut that has their mean and variance along it."""
    tau, log_tail, means, variances = _truncated_normal()
    counts, sums, squares = (np.bincount(labels, w, modes)[:modes] for w in (None, along, along**2))
    mean = sums / np.maximum(counts, 1)
    least = np.interp(mean, means, variances)
    # A cut that is too sharp strands the states below it, so its blur is rounded up.
    excess = 1.3 * (squares / np.maximum(counts, 1) - mean**2 - least) / (1 - least)
    rho = np.sqrt(1 - np.clip(excess, 0.02 * least, 0.99))
    blur = np.sqrt(1 - rho**2) / rho * np.maximum(np.interp(mean / rho, means, tau), 2)
    sharp = (blur < _MOST_BLUR) & (counts >= _FEWEST_STATES)
    return counts, rho, np.interp(mean / rho, means, log_tail), sharp


def _shape(states: Floats, direction: Floats) -> tuple[Floats, Floats]:
    """The principal axes across a direction, then the direction; and the widths along them."""
    size = len(direction)
    across = states - np.outer(states @ direction, direction)
    # Imaginary states of unit variance keep a small mode's widths from being mostly noise.
    moments = (across.T @ across + 2 * size * np.eye(size)) / (len(states) + 2 * size)
    variances, axes = np.linalg.eigh(moments + 1e4 * np.outer(direction, direction))
    widths = np.sqrt(variances)
    widths = np.maximum(widths, np.minimum(1.1 * widths, 1))
    widths[-1], axes[:, -1] = 1, direction
    return axes.T, widths
