"""Walks on a surrogate, which climb together from the inputs' own law into its tail.

At each stage the lower walks are replaced by copies of the higher ones, and all then take a few
steps of a Markov chain above the new score. Nothing is assumed of the tail's shape. The states of
all the stages together are a weighted sample of the whole climb.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import special

from hpc_rare.core import Floats, Ints, Singles
from hpc_rare.inputs.states import States

Score = Callable[[Singles], Floats]

_REPLACED = 0.6
"""The share of the walks that one stage replaces."""
_MOVES = 3
"""The steps of a stage. More walks do more for the error than longer chains."""
_ACCEPTED = 0.42
"""The length of a step is tuned until this share of the steps is accepted."""
_LOG_LENGTHS = (-0.7, 0.5)
"""Each step's own length lies in this range about that, since modes differ in width."""
_SWAP_ONE_IN = 3
"""If inputs have states, every third step exchanges two. That moves a fault to another place."""
_KEPT_EARLY = 10
"""Of the stages far below the aim, only one state in this many is kept, to save memory."""


class Chains:
    """Markov chains that keep the inputs' law above a score, with a step that adapts."""

    def __init__(self, score: Score, states: States, rng: Generator):
        self._score, self._states, self._rng, self._length = score, states, rng, 0.6

    def move(self, normal: Singles, scores: Floats, floor: float | Floats, steps: int) -> None:
        """Advance ``(n, d)`` states and their scores, in place."""
        for step in range(1, steps + 1):
            swapping = len(self._states) > 1 and not step % _SWAP_ONE_IN
            tried = self._swapped(normal) if swapping else self._nudged(normal)
            accepted = (new := self._score(tried)) > floor
            normal[accepted], scores[accepted] = tried[accepted], new[accepted]
            if not swapping and len(accepted):
                self._length = min(1.5, self._length * math.exp(accepted.mean() - _ACCEPTED))

    def _nudged(self, normal: Singles) -> Singles:
        """The proposal of preconditioned Crank-Nicolson."""
        lengths = self._length * np.exp(self._rng.uniform(*_LOG_LENGTHS, (len(normal), 1)))
        lengths = lengths.clip(max=1).astype(np.float32)
        noise = self._rng.standard_normal(normal.shape, np.float32)
        noise *= lengths
        noise += np.sqrt(1 - lengths**2) * normal
        return noise

    def _swapped(self, normal: Singles) -> Singles:
        """Exchange an unusual score with any other. The way back is just as likely."""
        among, rows, swapped = self._states.coordinates, np.arange(len(normal)), normal.copy()
        oddness = np.abs(normal[:, among]) + 1.5 * self._rng.random((len(rows), len(among)))
        one, other = among[oddness.argmax(axis=1)], self._rng.choice(among, len(rows))
        swapped[rows, one], swapped[rows, other] = normal[rows, other], normal[rows, one]
        return swapped


@dataclass(frozen=True, eq=False)
class Climb:
    """The states of all the stages.

    Attributes
    ----------
    normal, scores : (n, d) and (n,)
    families : (n,)
        The first walk from which each descends. The scatter between families is the climb's error.
    floors, counts, log_masses : (k,)
        The score above which each stage lies, its number of states, and its log probability.
    sign : int
        It is -1 if the walks went down, and `floors` are then of the negated scores.
    """

    normal: Singles
    scores: Floats
    families: Ints
    floors: Floats
    counts: Ints
    log_masses: Floats
    sign: int = 1

    def log_density(self, scores: Floats, log_masses: Floats) -> Floats:
        """The log of the states at these scores for a unit of probability, given the stages'."""
        densities = np.logaddexp.accumulate(np.log(self.counts) - log_masses)
        return densities[self._stages(scores)]

    def masses_in(self, scores: Floats, log_weights: Floats) -> Floats:
        """The log probability of each stage, by any weighted sample."""
        within = np.bincount(self._stages(scores), np.exp(log_weights), len(self.floors))
        return np.log(np.cumsum(within[::-1])[::-1] + 1e-300)

    def _stages(self, scores: Floats) -> Ints:
        return np.searchsorted(self.floors, self.sign * scores) - 1


def climb(
    score: Score,
    states: States,
    shape: tuple[int, int],
    scores: tuple[float, float],
    furthest: float,
    rng: Generator,
    sign: int = 1,
) -> Climb:
    """Climb with `shape` walks and inputs, up or else down.

    Parameters
    ----------
    scores : tuple of float
        The score from which all states are kept, and that at which the climb ends.
    furthest : float
        It also ends at this reliability index.
    """
    chains, count = Chains(lambda normal: sign * score(normal), states, rng), shape[0]
    normal, families = rng.standard_normal(shape, np.float32), np.arange(count)
    heights, floor, log_mass = sign * score(normal), -np.inf, 0.0
    stages, floors, masses = [], [], []
    while True:
        next_floor = np.quantile(heights, _REPLACED, method="lower")
        (higher,) = (heights > next_floor).nonzero()
        is_last = not len(higher) or floor >= sign * scores[1]
        is_last |= log_mass < special.log_ndtr(-furthest)
        stride = 1 if is_last or next_floor >= sign * scores[0] else _KEPT_EARLY
        kept = np.arange(rng.integers(stride), count, stride)
        stages.append((normal[kept], sign * heights[kept], families[kept]))
        floors.append(floor)
        masses.append(log_mass)
        if is_last:
            break
        floor, log_mass = next_floor, log_mass + math.log(len(higher) / count)
        rows = higher[((np.arange(count) + rng.random()) / count * len(higher)).astype(int)]
        normal, heights, families = normal[rows], heights[rows], families[rows]
        chains.move(normal, heights, floor, _MOVES)
    normals, found, descents = map(np.concatenate, zip(*stages, strict=True))
    counts = np.array([len(stage[0]) for stage in stages])
    return Climb(normals, found, descents, np.array(floors), counts, np.array(masses), sign)
