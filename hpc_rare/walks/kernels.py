"""Markov kernels that leave the law of the inputs unchanged.

A batch proposes a move with its kernel and keeps it if the output stays above the level. For a
reversible move, that leaves the law of the inputs above the level unchanged (Walter 2016,
Algorithm 18).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from hpc_rare.core import Floats, Ints, RunError, State
from hpc_rare.inputs.marginals import Discrete
from hpc_rare.inputs.space import Space


class Move(NamedTuple):
    """What a kernel is told about a move.

    Attributes
    ----------
    step : float
        In (0, 1]. The batch tunes it so that about a third of the moves are kept.
    number : int
        Moves that these chains have made before.
    levels : (n,)
        The least level that each chain may move to.
    """

    step: float
    number: int
    levels: Floats


class Proposal(NamedTuple):
    """New states for the chains in `rows`, or for all. The others stay, at no model call."""

    states: Floats
    rows: Ints | None = None

    def state(self) -> State:
        return {key: value for key, value in self._asdict().items() if value is not None}


@dataclass(frozen=True)
class Kernel:
    """States are points of standard normal space, unless a kernel says otherwise."""

    space: Space

    name: ClassVar[str | None] = None
    """In a job file."""
    exact: ClassVar[bool] = False
    """Whether proposals are independent draws, to be repeated until one is above the level."""
    two_way: ClassVar[bool] = True
    """Whether it can serve walks that go down as well as up."""
    usual_steps: ClassVar[int | None] = None
    """The kernel's own choice, if the job makes none."""

    @property
    def moves_a_step(self) -> int:
        return 1

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Independent states from the law of the inputs."""
        return rng.standard_normal((count, self.space.dimension))

    def propose(self, rng: np.random.Generator, states: Floats, move: Move) -> Proposal:
        raise TypeError("each kernel has its own move")

    def to_physical(self, states: Floats) -> Floats:
        return self.space.to_physical(states)


def metropolis_choice(rng: np.random.Generator, log_ratio: Floats) -> np.ndarray:
    return -rng.standard_exponential(log_ratio.shape) < log_ratio


class Gaussian(Kernel):
    """A rotation toward a fresh normal draw, by `step` of a right angle.

    This is Walter 2016, Algorithm 17, also known as preconditioned Crank-Nicolson. Its
    acceptance does not fall with the number of inputs.
    """

    name = "gaussian"

    def propose(self, rng: np.random.Generator, states: Floats, move: Move) -> Proposal:
        angle = move.step * math.pi / 2
        # Short moves from different states are unrelated even if their noise is mirrored, and
        # drawing it is most of what a cheap model costs.
        proposals, mirrored = np.empty_like(states), len(states) // 2 * (move.step < 0.4)
        fresh = rng.standard_normal(out=proposals[mirrored:])
        fresh *= math.tan(angle)
        np.negative(fresh[:mirrored], out=proposals[:mirrored])
        proposals += states
        proposals *= math.cos(angle)
        return Proposal(proposals)


class Guided(Gaussian):
    """The same move, except where a batch can do better with jumps (see `walks.guide`)."""

    name = "guided"


class Metropolis(Kernel):
    """A random walk of all the inputs together (Walter 2016, Algorithm 16). For few inputs."""

    name = "metropolis"
    usual_steps = 8

    def propose(self, rng: np.random.Generator, states: Floats, move: Move) -> Proposal:
        proposals = random_walk(rng, states, move.step)
        log_ratio = (states**2 - proposals**2).sum(axis=1) / 2
        (rows,) = metropolis_choice(rng, log_ratio).nonzero()
        return Proposal(proposals[rows], rows)


def random_walk(rng: np.random.Generator, states: Floats, step: float | Floats) -> Floats:
    """A step of 1 is a little more than suits the standard normal (Gelman's 2.38 / sqrt(d))."""
    return states + 3 * step / math.sqrt(states.shape[1]) * rng.standard_normal(states.shape)


class Componentwise(Kernel):
    """A Metropolis move of each input by itself, then one model call (Au and Beck's kernel)."""

    name = "componentwise"

    def propose(self, rng: np.random.Generator, states: Floats, move: Move) -> Proposal:
        proposals = states + 2.4 * move.step * rng.standard_normal(states.shape)
        moved = metropolis_choice(rng, (states**2 - proposals**2) / 2)
        rows = np.flatnonzero(moved.any(axis=1))
        return Proposal(np.where(moved, proposals, states)[rows], rows)


class Gibbs(Kernel):
    """Redraws one input a move, in turn; a step is a whole sweep (Walter 2016, Algorithm 4).

    For a binary input this is the exact conditional draw. A discrete input that is redrawn to
    its own value costs no model call.
    """

    name = "gibbs"
    usual_steps = 1

    @property
    def moves_a_step(self) -> int:
        return self.space.dimension

    def propose(self, rng: np.random.Generator, states: Floats, move: Move) -> Proposal:
        coordinate = move.number % self.space.dimension
        fresh, rows = rng.standard_normal(len(states)), np.arange(len(states))
        if isinstance(law := self.space.independent_law(coordinate), Discrete):
            (rows,) = (law(fresh) != law(states[:, coordinate])).nonzero()
        proposals = states.take(rows, axis=0)
        proposals[:, coordinate] = fresh[rows]
        return Proposal(proposals, rows)


@dataclass(frozen=True)
class _UsersCode(Kernel):
    """A kernel that calls the user's function. Its states are in physical units."""

    function: Callable[..., Any]

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        return self.space.to_physical(super().draw(rng, count))

    def to_physical(self, states: Floats) -> Floats:
        return states

    def _checked(self, key: str, returned: Any, shape: tuple[int, ...]) -> Proposal:
        try:
            points = np.array(returned, dtype=float, order="C")
        except (TypeError, ValueError):
            raise RunError(f"{key} must return an array of numbers, not {returned!r:.80}") from None
        if points.shape != shape and not (shape[1] == 1 and points.shape == shape[:1]):
            raise RunError(f"{key} returned shape {points.shape}, where {shape} is needed")
        if np.isnan(points).any():
            raise RunError(f"{key} returned NaN")
        return Proposal(points.reshape(shape))


class UsersKernel(_UsersCode):
    """``function(x, step, rng)`` makes a move that is reversible for the law of the inputs."""

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Also tries the kernel on a sample, which costs no model call."""
        moved = super().draw(rng, 1000)
        for step in np.tile([0.5, 0.1, 0.9], 7):
            moved = self.propose(rng, moved, Move(step, 0, np.empty(0))).states
        fresh = super().draw(rng, 1000)
        # Means of ranks and of their distance from the middle catch a drift and a spread.
        deciles = np.sort(fresh, axis=0)[50::100, None]
        ranks = np.array([(deciles < sample).mean(axis=0) for sample in (moved, fresh)])
        for after, before in (ranks, np.abs(ranks - 0.5)):
            error = np.sqrt((after.var(axis=0) + before.var(axis=0)) / 1000)
            if np.any(np.abs(after.mean(axis=0) - before.mean(axis=0)) > 7 * error + 1e-3):
                raise RunError(
                    "method.kernel does not keep the law of the inputs: a sample of them drifts "
                    "under it. A proposal needs its Metropolis acceptance step."
                )
        return super().draw(rng, count)

    def propose(self, rng: np.random.Generator, states: Floats, move: Move) -> Proposal:
        moved = self.function(states.copy(), move.step, rng)
        return self._checked("method.kernel", moved, states.shape)


@dataclass(frozen=True)
class UsersSampler(_UsersCode):
    """``function(thresholds, rng)`` draws inputs given that the output reaches each threshold."""

    sign: int

    exact = True
    two_way = False
    usual_steps = 1

    def propose(self, rng: np.random.Generator, states: Floats, move: Move) -> Proposal:
        drawn = self.function(self.sign * move.levels, rng)
        return self._checked("method.sampler", drawn, states.shape)


@dataclass(frozen=True)
class Branching(Kernel):
    """Follows a random path until it first reaches the level, and goes on with new noise.

    This is Walter 2016, Algorithm 15. A state is a position, followed by the key from which
    the path's noise is computed. ``first_passage(states, levels)`` gives those positions.
    """

    start: Floats
    first_passage: Callable[[Floats, Floats], Floats]

    usual_steps = 1

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        return self._with_new_noise(rng, np.tile(self.start, (count, 1)))

    def propose(self, rng: np.random.Generator, states: Floats, move: Move) -> Proposal:
        return Proposal(self._with_new_noise(rng, self.first_passage(states, move.levels)))

    def to_physical(self, states: Floats) -> Floats:
        return states

    @staticmethod
    def _with_new_noise(rng: np.random.Generator, positions: Floats) -> Floats:
        return np.column_stack([positions, rng.integers(2**53, size=len(positions))])


KERNELS = {str(kind.name): kind for kind in (Guided, Gaussian, Metropolis, Componentwise, Gibbs)}
