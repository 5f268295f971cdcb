"""Space-filling designs: the first simulations, chosen before anything is known of the model.

The designs are those of Walter 2016, section 2.2.1, but all lie within a ball of standard normal
space. The corners of a cube would be far rarer than the event, and often past what a model can
run. So a point x of the cube is squeezed along its ray, to ``x * max|x_i| / |x|``.

With many inputs, any affordable design leaves most of the ball empty, and can miss a failure mode.
"""

import math
import warnings

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist, pdist

from hpc_rare.core import Floats, Ints
from hpc_rare.surrogates.surrogate import TINY

_OVERSHOOT = 0.5
"""The ball reaches this far past the expected limit state, so that some simulations may fail."""
_BALL_TRIALS = 100
"""A design in a ball is the best of this many trials, which are cheap beside a simulation."""
_LHS_SWAPS = 2000
"""This many swaps are tried to spread a Latin hypercube out. They too are cheap."""
_STRAUSS_SWEEPS = 50
"""This many sweeps over its points spread a Strauss design out. They too are cheap."""
_CLOUD = 4000
"""The cloud that stands for the ball in a minimax design has at least this many points."""
_CLOUD_A_POINT = 10
"""For a large design, the cloud has this many points for each point of the design."""
_MINIMAX_STEPS = 60
"""The steps that are spent on each start of a minimax design."""
_MINIMAX_STARTS = 4
"""A minimax design of few points is started this many times."""
_FEW_POINTS = 100
"""A minimax design of more points than this is started only once, to save effort."""
_STRAUSS_PENALTY = 3
"""Each close pair divides the density by the exponential of this, which makes such pairs rare but
possible."""
_STRAUSS_NEIGHBOURS = 2
"""A pair is close within the radius in which a point of a uniform design has about this many
neighbours."""
_NEAR_ONE_IN = 4
"""Thinning counts one point in this many as near the threshold."""
_MOST_NEAR = 10_000
"""Thinning searches at most this many points near the threshold, which bounds its time on a large
run."""
_MOST_OVERALL = 20_000
"""It searches at most this many points overall, for the same reason."""


def radius(rarity: float, dimension: int) -> float:
    """Return the radius of a ball that reaches into a flat failure domain of this probability.

    The ball always holds the bulk of the inputs' law, which lies near ``sqrt(dimension)``.
    """
    return max(_OVERSHOOT - float(special.ndtri(rarity)), math.sqrt(dimension) + 1)


def first_design(name: str, count: int, dimension: int, rng: np.random.Generator) -> Floats:
    """Return ``(count, dimension)`` points that fill the unit ball.

    The name is "lhs", "sobol", "strauss", "minimax" or "ball". The last is the uniform sample, of
    many, whose closest pair is furthest apart.
    """
    if name == "ball":
        trials = [uniform_in_ball(count, dimension, rng) for _ in range(_BALL_TRIALS)]
        return max(trials, key=lambda points: pdist(points).min(initial=np.inf))
    if name == "minimax":
        return minimax(count, dimension, rng)
    unit = {"lhs": maximin_lhs, "sobol": sobol, "strauss": strauss}[name](count, dimension, rng)
    cube = 2 * unit - 1
    squeeze = np.abs(cube).max(axis=1) / np.maximum(np.linalg.norm(cube, axis=1), TINY)
    return cube * squeeze[:, None]


def minimax(count: int, dimension: int, rng: np.random.Generator) -> Floats:
    """Return points from which no part of the unit ball is far (Johnson et al. 1990).

    The ball is stood in for by a cloud. Each point keeps taking a shorter step toward the furthest
    member of the cloud that is nearest to it, and so tends to the centre of that cell.
    """
    cloud = uniform_in_ball(max(_CLOUD, _CLOUD_A_POINT * count), dimension, rng)
    best, least = cloud[:count], math.inf
    for _ in range(_MINIMAX_STARTS if count <= _FEW_POINTS else 1):
        points = cloud[farthest_first(cloud, rng.choice(cloud, 1), count)]
        for step in range(_MINIMAX_STEPS):
            distances = cdist(cloud, points)
            gaps, cells = distances.min(axis=1), distances.argmin(axis=1)
            if gaps.max() < least:
                best, least = points.copy(), gaps.max()
            furthest, order = np.zeros(count, dtype=int), np.argsort(gaps)
            furthest[cells[order]] = order
            points += (cloud[furthest] - points) / (3 + step / 2)
    return best


def maximin_lhs(count: int, dimension: int, rng: np.random.Generator) -> Floats:
    """Return a Latin hypercube of the unit cube, improved by swaps that part its closest pair."""
    points = (rng.permuted(np.tile(np.arange(count), (dimension, 1)), axis=1).T + 0.5) / count
    gaps = cdist(points, points) + np.diag(np.full(count, np.inf))
    for _ in range(_LHS_SWAPS if count > 2 else 0):
        pair = [np.unravel_index(gaps.argmin(), gaps.shape)[rng.integers(2)], rng.integers(count)]
        trial, axis = points.copy(), rng.integers(dimension)
        trial[pair, axis] = trial[pair[::-1], axis]
        new = cdist(trial[pair], trial)
        new[[0, 1], pair] = np.inf
        if new.min() > gaps.min():
            points, gaps[pair], gaps[:, pair] = trial, new, new.T
    return points


def sobol(count: int, dimension: int, rng: np.random.Generator) -> Floats:
    """Return the start of a scrambled Sobol sequence in the unit cube, ``(count, dimension)``."""
    from scipy.stats import qmc

    # SciPy warns of any count that is not a power of two.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return qmc.Sobol(dimension, rng=rng).random(count)


def strauss(count: int, dimension: int, rng: np.random.Generator) -> Floats:
    """Sample a Strauss process in the unit cube by Metropolis moves. Its points repel each other.

    A few close pairs remain, which helps to estimate kriging's lengths.
    """
    points = rng.random((count, dimension))
    if count < 2:
        return points
    reach = np.quantile(pdist(points), min(1.0, _STRAUSS_NEIGHBOURS / count))
    for index in np.tile(np.arange(count), _STRAUSS_SWEEPS):
        proposal, others = rng.random(dimension), np.delete(points, index, axis=0)
        close = np.count_nonzero(cdist([points[index], proposal], others) < reach, axis=1)
        if rng.standard_exponential() > _STRAUSS_PENALTY * (close[1] - close[0]):
            points[index] = proposal
    return points


def uniform_in_ball(count: int, dimension: int, rng: np.random.Generator) -> Floats:
    """Return ``(count, dimension)`` independent uniform points of the unit ball."""
    directions = rng.standard_normal((count, dimension))
    lengths = rng.random((count, 1)) ** (1 / dimension)
    return directions * lengths / np.linalg.norm(directions, axis=1, keepdims=True)


def farthest_first(points: Floats, taken: Floats, count: int) -> list[int]:
    """Choose up to `count` rows of ``(n, d)`` points, to fill the gaps among ``(m, d)`` others.

    Each is the farthest from the points `taken` and from those chosen before it.
    """
    rows: list[int] = []
    apart = cdist(points, taken).min(axis=1)
    while len(rows) < count and apart.max(initial=0) > 0:
        rows.append(int(apart.argmax()))
        apart = np.minimum(apart, cdist(points, points[rows[-1:]])[:, 0])
    return rows


def thin(points: Floats, gaps: Floats, count: int) -> Ints:
    """Return the rows of at most `count` of the ``(n, d)`` points, which are far apart.

    The ``(n,)`` gaps are the distances of their outputs from the threshold. Half of the rows are
    taken among the points with small gaps, and the rest among all.
    """
    if len(points) <= count:
        return np.arange(len(points))
    closest = np.argsort(gaps, kind="stable")
    near = closest[: max(count, min(len(points) // _NEAR_ONE_IN, _MOST_NEAR))]
    rows = [closest[0]]
    for pool, total in ((near, count // 2), (closest[:: 1 + len(points) // _MOST_OVERALL], count)):
        rows.extend(pool[farthest_first(points[pool], points[rows], total - len(rows))])
    return np.sort(rows)
