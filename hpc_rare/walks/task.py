"""What batches of walks and splitting have in common.

Both draw a first sample from the law of the inputs, and then run Markov chains that must stay
above a rising bar. They alternate with the model: `ask` gives the proposals of all the chains,
and `tell` takes the outputs there. They differ in which states they replace, and in how they count.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass

import numpy as np

from hpc_rare.core import Floats, State
from hpc_rare.core.streams import resumed_stream, stream, stream_state
from hpc_rare.densities.fitting import TINY
from hpc_rare.walks.chains import Chains
from hpc_rare.walks.kernels import Guided, Kernel, Move, Proposal

DEEPEST = 760
"""A task gives up at a probability of exp(-DEEPEST), which is safely past 1e-300."""
PATIENCE = 100
"""A task gives up on a flat output after the moves of this many chains for each of its states."""
USUAL_STEPS = 3
"""The kernel steps in a chain. Beyond a few steps, more walks are a better use of the calls."""
_MORE_STEPS = 4
"""The kernel steps in a chain once they are short, since short steps mix more slowly."""
_SHORT_STEP = 0.27
"""Steps count as short once the step size has fallen to this."""
_ONE_MOVES_IN = 3
"""One walk in this many moves in a round. The others leave enough states to start chains from."""
_FEWEST_TO_FIT = 200
"""A batch of fewer walks has too few states to fit a proposal to."""
_TARGET_ACCEPTANCE = 1 / 3
"""The share of the moves that the step size is tuned to have accepted."""
_GAIN = 2.5
"""The log of the step size changes by this times the excess over the target acceptance."""
_FULL_GAIN_MOVES = 300
"""The gain is lower for a round of fewer moves than this, whose acceptance is noisy."""


@dataclass(frozen=True)
class Rules:
    """How a task moves its states.

    Attributes
    ----------
    kernel : Kernel
    sign : int
        1 to look for high outputs, and -1 for low ones. A level is ``sign * output``.
    size : int
        The number of walks, or of states in a generation.
    steps : int or None
        The kernel steps for each new state. None leaves the choice to the kernel and the task.
    last_particle : bool
        Whether to move one walk a round (Walter 2016, Algorithm 22), in place of a third of them.
    ties : "poisson", "strict" or "non-strict"
        How states on the same level are ranked; see `walks.batch`.
    """

    kernel: Kernel
    sign: int
    size: int
    steps: int | None = None
    last_particle: bool = False
    ties: str = "poisson"

    @property
    def moved(self) -> int:
        """The number of walks that move in a round."""
        return 1 if self.last_particle else max(1, self.size // _ONE_MOVES_IN)

    @property
    def guided(self) -> bool:
        """Whether a batch fits a proposal for independence Metropolis moves."""
        plain = self.last_particle or self.ties != "poisson" or self.size < _FEWEST_TO_FIT
        return isinstance(self.kernel, Guided) and not plain

    def moves(self, step: float = 1.0) -> int:
        """The length of a chain at this step size. Each move costs at most one model call."""
        usual = USUAL_STEPS if step > _SHORT_STEP else _MORE_STEPS
        return (self.steps or self.kernel.usual_steps or usual) * self.kernel.moves_a_step


@dataclass(kw_only=True)
class Counts:
    """The running figures that every task keeps. The names of the fields are stored."""

    calls: int = 0
    step: float = 1.0
    """The kernel's step size, in (0, 1]."""
    flat_moves: int = 0
    """The moves made since all the states came to lie on one level."""

    def tune_step(self, accepted: int, proposed: int) -> None:
        """Lengthen the step if more moves were accepted than the target, or else shorten it."""
        gain = _GAIN * min(1.0, proposed / _FULL_GAIN_MOVES)
        excess = accepted / max(1, proposed) - _TARGET_ACCEPTANCE
        self.step = min(1.0, max(TINY, self.step * math.exp(gain * excess)))


class ChainTask(ABC):
    """A `core.Task` that draws first states, and then moves copies of them by Markov chains."""

    uses_model = True
    tally: Counts

    def __init__(self, name: str, rules: Rules, seed: int):
        self.name, self.rules, self._rng = name, rules, stream(seed, name)
        self._chains: Chains | None = None
        self._proposal: Proposal | None = None

    @property
    def calls(self) -> int:
        return self.tally.calls

    def ask(self) -> Floats:
        """The points to evaluate next, in physical units, ``(n, d)``. The same until `tell`."""
        if self._proposal is None and self._chains is not None:
            self._proposal = self._propose(self._chains)
        elif self._proposal is None:
            self._proposal = Proposal(self.rules.kernel.draw(self._rng, self.rules.size))
        return self.rules.kernel.to_physical(self._proposal.states)

    def tell(self, outputs: Floats) -> None:
        """Take the model's outputs at those points, ``(n,)``."""
        assert self._proposal is not None
        proposal, self._proposal = self._proposal, None
        self.tally.calls += len(outputs)
        levels = outputs if self.rules.sign > 0 else -outputs
        if self._chains is None:
            self._start(proposal.states, levels)
        else:
            self._advance(self._chains, proposal, levels)

    @abstractmethod
    def _start(self, states: Floats, levels: Floats) -> None:
        """Take the first states, which are independent draws from the law of the inputs."""

    @abstractmethod
    def _advance(self, chains: Chains, proposal: Proposal, levels: Floats) -> None:
        """Take the levels at the chains' proposals, and end the round if it is complete."""

    def _propose(self, chains: Chains) -> Proposal:
        move = Move(self.tally.step, chains.made, self._least_levels(chains))
        return self.rules.kernel.propose(self._rng, chains.state[: len(chains.row)], move)

    def _least_levels(self, chains: Chains) -> Floats:
        """The lowest level that each chain may move to."""
        levels = chains.bar.real
        return np.nextafter(levels, np.inf) if self.rules.ties == "strict" else levels

    def state(self) -> State:
        """A snapshot for a checkpoint. Subclasses add their own parts to it."""
        state: State = {"stream": stream_state(self._rng)}
        if self._chains is not None:
            state["chains"] = asdict(self._chains)
        if self._proposal is not None:
            state["proposal"] = {k: v for k, v in self._proposal._asdict().items() if v is not None}
        return state

    def restore(self, state: State) -> None:
        """Become the task that gave this snapshot."""
        self._rng = resumed_stream(state["stream"])
        self._chains = Chains(**state["chains"]) if "chains" in state else None
        self._proposal = Proposal(**state["proposal"]) if "proposal" in state else None
