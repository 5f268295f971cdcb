"""A law that imitates the inputs above a level, and from which independent draws are cheap.

Where the output rises along one direction u, the inputs above a level follow the standard normal
law cut by a plane. The extended skew-normal law blurs that cut: its density is the normal's times
``Phi((rho * u.x - tau) / sqrt(1 - rho^2))``. Unlike a fitted normal law, it keeps the long tail
away from the cut, which is where the walks go next. Across u it is a centred normal law of fitted
widths. Each failure mode gets one such law, whose rho and tau match the mean and variance along u.

There is no fit where the states do not lie beyond a few planes, as when they surround the origin.

scipy.special is imported where it is used, so that workers start quickly.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from hpc_rare.core import Floats, Ints
from hpc_rare.densities.fitting import nearest_direction, shrunk_covariance, unit_vectors

_MOST_MODES = 4
"""A proposal has at most this many modes, since every mode slows every move."""
_FEWEST_STATES = 25
"""A mode needs this many states for its variance to mean something."""
_STRAY_DISTANCE = 2
"""A state that falls this far short of the mean of a mode is not counted in it."""
_LEAST_SUITED = 0.6
"""A fit is judged by the share of the states that lie in modes with a sharp cut. It must beat this
share."""
_LEAST_GAIN = 0.02
"""A fit must beat `_LEAST_SUITED`, or the best fit so far, by this much."""
_WELL_SUITED = 0.9
"""Past this share, another mode would gain little."""
_MOST_BLUR = 1.6
"""With more blur than this in a cut, most draws would fall below the level. Blur is measured in
lengths of the tail."""
_LEAST_TAU = 2
"""A length of the tail is about 1 / tau only for a tau that is not small, so tau is taken to be at
least this."""
_EXTRA_BLUR = 1.3
"""A cut that is too sharp strands the states below it, so 1 - rho^2 is raised by this factor."""
_LEAST_BLUR = 0.02
"""1 - rho^2 is at least this many times the variance beyond a sharp cut."""
_BLUR_CAP = 0.99
"""1 - rho^2 is at most this, which keeps rho positive."""
_IMAGINARY_PER_INPUT = 2
"""Imaginary states keep the widths of a small mode from being mostly noise."""
_WIDENING = 1.1
"""Narrow widths are raised by this factor, because too narrow is the costlier error."""
_SORTS_LAST = 1e4
"""A variance larger than any real one, which makes a mode's direction the last of its axes."""
_TAU_GRID = -3, 45, 2000
"""The start, end and length of a table that runs from almost no cut to past the deepest walk."""


@dataclass(frozen=True)
class SkewNormals:
    """k extended skew-normal laws. Each has r axes, of which the last is its direction.

    Attributes
    ----------
    axes : (k, r, d)
    widths : (k, r)
    rho, log_tail : (k,)
        The sharpness of each cut, and ``log Phi(-tau)``.
    """

    axes: Floats
    widths: Floats
    rho: Floats
    log_tail: Floats

    @classmethod
    def fit(cls, states: Floats, direction: Floats, across: bool) -> "SkewNormals | None":
        """Fit a law to each mode, or return None if such laws do not suit most of the states.

        Parameters
        ----------
        states : (n, d)
        direction : (d,)
            A guess at the direction, if there is a single mode.
        across : bool
            Whether there are enough states to learn widths and further modes.
        """
        directions, found, suited = unit_vectors(direction[None]), None, _LEAST_SUITED
        while True:
            along, labels = _assign(states, directions)
            if across:  # Spherical k-means.
                for _ in range(2 if len(directions) > 1 else 1):
                    members = labels == np.arange(len(directions))[:, None]
                    directions = unit_vectors(members.astype(float) @ states + directions)
                    along, labels = _assign(states, directions)
            counts, rho, log_tail, sharp = _cuts(along, labels, len(directions))
            if (share := counts[sharp].sum() / len(states)) > suited + _LEAST_GAIN:
                found, suited = (directions, labels, rho, log_tail, sharp), share
            if suited > _WELL_SUITED or not across or len(directions) == _MOST_MODES:
                break
            directions = np.vstack([directions, unit_vectors(states[along.argmin(), None])])
        if found is None:
            return None
        directions, labels, rho, log_tail, sharp = found
        if not across:
            return cls(directions[:, None], np.ones((1, 1)), rho, log_tail)
        shapes = [_shape(states.compress(labels == k, 0), directions[k]) for k in sharp]
        axes, widths = map(np.array, zip(*shapes, strict=True))
        return cls(axes, widths, rho[sharp], log_tail[sharp])


def _assign(states: Floats, directions: Floats) -> tuple[Floats, Ints]:
    """As `nearest_direction`, but a state that is in no known mode gets the next unused label."""
    along, labels = nearest_direction(states, directions)
    means = np.bincount(labels, along) / np.maximum(np.bincount(labels), 1)
    np.putmask(labels, along < means[labels] - _STRAY_DISTANCE, len(directions))
    return along, labels


@functools.cache
def _truncated_normal() -> tuple[Floats, Floats, Floats, Floats]:
    """A table of cuts tau, and beyond each the normal's log probability, mean and variance."""
    from scipy.special import log_ndtr

    tau = np.linspace(*_TAU_GRID)
    log_tail = log_ndtr(-tau)
    mean = np.exp(-(tau**2) / 2 - log_tail) / math.sqrt(2 * math.pi)
    return tau, log_tail, mean, 1 - mean * (mean - tau)


def _cuts(along: Floats, labels: np.ndarray, modes: int) -> tuple[np.ndarray, ...]:
    """Match a blurred cut to the mean and variance of each mode along its direction.

    Returns the count of states, rho and ``log Phi(-tau)`` for each mode, and the indices of the
    modes whose cut is sharp enough to use.
    """
    tau, log_tail, means, variances = _truncated_normal()
    counts, sums, squares = (np.bincount(labels, w, modes)[:modes] for w in (None, along, along**2))
    mean = sums / np.maximum(counts, 1)
    least = np.interp(mean, means, variances)
    excess = _EXTRA_BLUR * (squares / np.maximum(counts, 1) - mean**2 - least) / (1 - least)
    rho = np.sqrt(1 - np.clip(excess, _LEAST_BLUR * least, _BLUR_CAP))
    blur = np.sqrt(1 - rho**2) / rho * np.maximum(np.interp(mean / rho, means, tau), _LEAST_TAU)
    sharp = np.flatnonzero((blur < _MOST_BLUR) & (counts >= _FEWEST_STATES))
    return counts, rho, np.interp(mean / rho, means, log_tail), sharp


def _shape(states: Floats, direction: Floats) -> tuple[Floats, Floats]:
    """The principal axes across a direction, followed by the direction, and the widths on them."""
    across = states - np.outer(states @ direction, direction)
    imaginary = _IMAGINARY_PER_INPUT * len(direction)
    moments = shrunk_covariance(across.T @ across, len(states), imaginary)
    variances, axes = np.linalg.eigh(moments + _SORTS_LAST * np.outer(direction, direction))
    widths = np.sqrt(variances)
    widths = np.maximum(widths, np.minimum(_WIDENING * widths, 1))
    widths[-1], axes[:, -1] = 1, direction
    return axes.T, widths
