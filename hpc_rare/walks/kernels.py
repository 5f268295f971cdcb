"""Markov kernels that leave the law of the inputs unchanged.

A batch proposes a move with its kernel and keeps it if the output stays above the level.
That leaves the law of the inputs above the level unchanged (Walter 2016, Algorithm 18).
"""

import math
from dataclasses import dataclass

import numpy as np

from hpc_rare.core import Floats
from hpc_rare.inputs.space import Space


@dataclass(frozen=True)
class Kernel:
    """The move for standard normal space: a rotation toward a fresh normal draw.

    This is Walter 2016, Algorithm 17, also known as preconditioned Crank-Nicolson. Its step is
    the share of a right angle turned, so a step of 1 is an independent draw. Its acceptance
    does not fall with the number of inputs.
    """

    space: Space

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Independent states from the law of the inputs."""
        return rng.standard_normal((count, self.space.dimension))

    def propose(self, rng: np.random.Generator, states: Floats, step: float) -> Floats:
        angle = step * math.pi / 2
        proposals = rng.standard_normal(states.shape)
        proposals *= math.tan(angle)
        proposals += states
        proposals *= math.cos(angle)
        return proposals

    def to_physical(self, states: Floats) -> Floats:
        return self.space.to_physical(states)
