"""Markov kernels that leave the law of the inputs unchanged.

A batch proposes a move with its kernel, and keeps it if the output stays above the level. If the
move is reversible for the law of the inputs, this leaves their law above the level unchanged
(Walter 2016, Algorithm 18). A symmetric proposal from x to y is made reversible by Metropolis's
rule, which accepts it with probability ``min(1, density(y) / density(x))``.

The kernels here move locally. They seldom cross between failure modes that lie far apart, so each
mode has to keep walks of its own.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from hpc_rare.core import Bools, Floats, Ints, RunError
from hpc_rare.inputs.marginals import Discrete
from hpc_rare.inputs.space import Space

_MIRRORED_BELOW = 0.4
"""Below this step size, half of the chains reuse the noise of the others with its sign reversed."""
_JOINT_SCALE = 3
"""The longest random-walk step for all inputs together is this over sqrt(d). About 2.4 suits the
standard normal law, and tuning can only shorten a step."""
_SINGLE_SCALE = 2.4
"""The longest random-walk step for one input alone, which suits the standard normal law."""
_TRIAL_STATES = 1000
"""A user's kernel is tried on this many states."""
_TRIAL_STEPS = np.tile([0.5, 0.1, 0.9], 7)
"""The step sizes of that trial. They are enough steps of all sizes to show a drift."""
_TRIAL_ERRORS = 7
"""A drift must exceed this many standard errors, so that chance does not refuse a correct kernel,
even with many inputs."""
_TRIAL_SLACK = 1e-3
"""A drift must exceed those standard errors by this much besides."""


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


@dataclass(frozen=True)
class Kernel(ABC):
    """A way to draw first states and to propose moves from them.

    States are points of standard normal space, unless a kernel says otherwise.

    Parameters
    ----------
    space : Space
        The law of the inputs.
    """

    space: Space

    name: ClassVar[str | None] = None
    """The name by which a job file chooses it."""
    exact: ClassVar[bool] = False
    """Whether proposals are independent draws, to be repeated until one is above the level."""
    two_way: ClassVar[bool] = True
    """Whether it can serve walks that go down as well as up."""
    usual_steps: ClassVar[int | None] = None
    """The number of steps in a chain, if the kernel has a preference and the job has none."""

    @property
    def moves_a_step(self) -> int:
        """The number of proposals that make up one step."""
        return 1

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Draw independent states from the law of the inputs, ``(count, d)``."""
        return rng.standard_normal((count, self.space.dimension))

    @abstractmethod
    def propose(self, rng: np.random.Generator, states: Floats, move: Move) -> Proposal:
        """Make a reversible move from each of the ``(n, d)`` states, which are left unchanged."""

    def to_physical(self, states: Floats) -> Floats:
        """The points at which the model is evaluated for these states."""
        return self.space.to_physical(states)


def metropolis_choice(rng: np.random.Generator, log_ratio: Floats) -> Bools:
    """Accept each proposal with probability ``min(1, exp(log_ratio))``, for any shape of array."""
    return -rng.standard_exponential(log_ratio.shape) < log_ratio


def rotated(states: Floats, noise: Floats, step: float) -> Floats:
    """Turn states toward standard normal noise by `step` of a right angle, as `Gaussian` does."""
    angle = step * math.pi / 2
    return math.cos(angle) * states + math.sin(angle) * noise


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
        proposals = np.empty_like(states)
        mirrored = len(states) // 2 if move.step < _MIRRORED_BELOW else 0
        fresh = rng.standard_normal(out=proposals[mirrored:])
        fresh *= math.tan(angle)
        np.negative(fresh[:mirrored], out=proposals[:mirrored])
        proposals += states
        proposals *= math.cos(angle)
        return Proposal(proposals)


class Guided(Gaussian):
    """The same move, unless independence moves do better (see `walks.independence`)."""

    name = "guided"


@dataclass(frozen=True)
class Seeded(Gaussian):
    """The same move, for walks that start from among given `seeds`, ``(n, d)``, above a level."""

    seeds: Floats

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        return rng.choice(self.seeds, count)


class Metropolis(Kernel):
    """A random walk of all the inputs together (Walter 2016, Algorithm 16). For few inputs."""

    name = "metropolis"
    usual_steps = 8

    def propose(self, rng: np.random.Generator, states: Floats, move: Move) -> Proposal:
        proposals = random_walk(rng, states, move.step)
        (rows,) = metropolis_choice(rng, self._log_ratio(states, proposals)).nonzero()
        return Proposal(proposals[rows], rows)

    def _log_ratio(self, states: Floats, proposals: Floats) -> Floats:
        """The log of the density at each proposal over that at its state."""
        return (states**2 - proposals**2).sum(axis=1) / 2


def random_walk(rng: np.random.Generator, states: Floats, step: float | Floats) -> Floats:
    """Add normal noise to ``(n, d)`` states. The step size is a number, or ``(n, 1)``."""
    scale = _JOINT_SCALE * step / math.sqrt(states.shape[1])
    return states + scale * rng.standard_normal(states.shape)


class Componentwise(Kernel):
    """A Metropolis move of each input by itself, then one model call (Au and Beck 2001)."""

    name = "componentwise"

    def propose(self, rng: np.random.Generator, states: Floats, move: Move) -> Proposal:
        proposals = states + _SINGLE_SCALE * move.step * rng.standard_normal(states.shape)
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
        """Try the kernel on a sample, which costs no model call, and then draw the states."""
        moved = super().draw(rng, _TRIAL_STATES)
        for step in _TRIAL_STEPS:
            moved = self.propose(rng, moved, Move(step, 0, np.empty(0))).states
        fresh = super().draw(rng, _TRIAL_STATES)
        # The mean rank shows a drift, and the mean distance from the middle rank shows a spread.
        deciles = np.sort(fresh, axis=0)[_TRIAL_STATES // 20 :: _TRIAL_STATES // 10, None]
        ranks = np.array([(deciles < sample).mean(axis=0) for sample in (moved, fresh)])
        for pair in (ranks, np.abs(ranks - 0.5)):
            error, (after, before) = np.sqrt(pair.var(1).sum(0) / _TRIAL_STATES), pair.mean(1)
            if np.any(np.abs(after - before) > _TRIAL_ERRORS * error + _TRIAL_SLACK):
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
    """``function(thresholds, rng)`` draws inputs given that the output reaches each threshold.

    The first states are drawn in the same way if the walks `start` at a level.
    """

    sign: int
    start: float | None = None

    exact = True
    two_way = False
    usual_steps = 1

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        states = super().draw(rng, count)
        if self.start is None:
            return states
        return self.propose(rng, states, Move(1.0, 0, np.full(count, self.start))).states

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
