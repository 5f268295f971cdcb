"""First designs (Walter 2016, section 2.2.1), all within a ball of standard normal space.

The corners of a cube would be far rarer than the event, and often past what a model can run.
So designs made in a cube are squeezed along their rays into the ball.
"""

import math
import warnings

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist, pdist

from hpc_rare.core import Floats

DESIGNS = ("ball", "lhs", "sobol", "strauss")


def radius(rarity: float, dimension: int) -> float:
    """A little past the nearest point of a flat failure domain of this probability."""
    return max(0.5 - float(special.ndtri(rarity)), math.sqrt(dimension) + 1)


def first_design(name: str, count: int, dimension: int, rng: np.random.Generator) -> Floats:
    """Points of the unit ball, ``(count, dimension)``."""
    if name == "ball":
        return _spread_out([uniform_in_ball(count, dimension, rng) for _ in range(100)])
    unit = {"lhs": maximin_lhs, "sobol": sobol, "strauss": strauss}[name](count, dimension, rng)
    cube = 2 * unit - 1
    squeeze = np.abs(cube).max(axis=1) / np.maximum(np.linalg.norm(cube, axis=1), 1e-300)
    return cube * squeeze[:, None]


def maximin_lhs(count: int, dimension: int, rng: np.random.Generator) -> Floats:
    """A Latin hypercube of the unit cube, improved by swaps that part its closest pair."""
    points = (rng.permuted(np.tile(np.arange(count), (dimension, 1)), axis=1).T + 0.5) / count
    gaps = cdist(points, points) + np.diag(np.full(count, np.inf))
    for _ in range(2000 if count > 2 else 0):
        pair = [np.unravel_index(gaps.argmin(), gaps.shape)[rng.integers(2)], rng.integers(count)]
        trial, axis = points.copy(), rng.integers(dimension)
        trial[pair, axis] = trial[pair[::-1], axis]
        new = cdist(trial[pair], trial)
        new[[0, 1], pair] = np.inf
        if new.min() > gaps.min():
            points, gaps[pair], gaps[:, pair] = trial, new, new.T
    return points


def sobol(count: int, dimension: int, rng: np.random.Generator) -> Floats:
    from scipy.stats import qmc

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # It prefers a power of two.
        return qmc.Sobol(dimension, rng=rng).random(count)


def strauss(count: int, dimension: int, rng: np.random.Generator) -> Floats:
    """A Strauss process in the unit cube: each pair closer than a radius costs a factor e^3.

    A few close pairs remain, which helps to estimate kriging's lengths.
    """
    points = rng.random((count, dimension))
    if count < 2:
        return points
    reach = np.quantile(pdist(points), min(1.0, 2 / count))
    for index in np.tile(np.arange(count), 50):
        proposal, others = rng.random(dimension), np.delete(points, index, axis=0)
        close = np.count_nonzero(cdist([points[index], proposal], others) < reach, axis=1)
        if rng.standard_exponential() > 3 * (close[1] - close[0]):
            points[index] = proposal
    return points


def uniform_in_ball(count: int, dimension: int, rng: np.random.Generator) -> Floats:
    directions = rng.standard_normal((count, dimension))
    lengths = rng.random((count, 1)) ** (1 / dimension)
    return directions * lengths / np.linalg.norm(directions, axis=1, keepdims=True)


def _spread_out(designs: list[Floats]) -> Floats:
    return max(designs, key=lambda points: pdist(points).min(initial=np.inf))


def thin(points: Floats, gaps: Floats, count: int) -> np.ndarray:
    """The rows of at most `count` points that are far apart.

    Half of them are taken from those with the least `gaps`, their distance to the threshold.
    """
    if len(points) <= count:
        return np.arange(len(points))
    closest = np.argsort(gaps, kind="stable")
    pools = (
        closest[: max(count, min(len(points) // 4, 10_000))],
        closest[:: 1 + len(points) // 20_000],
    )
    rows: list[int] = []
    for pool, total in zip(pools, (count // 2, count), strict=True):
        rows = rows or [int(pool[0])]
        apart = cdist(points[pool], points[rows]).min(axis=1)
        while len(rows) < total and apart.max() > 0:
            rows.append(int(pool[apart.argmax()]))
            apart = np.minimum(apart, cdist(points[pool], points[rows[-1:]])[:, 0])
    return np.sort(rows)
