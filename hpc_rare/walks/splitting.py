"""A population that is cut at a quantile and regrown, level after level.

Subset simulation keeps the best tenth, and regrows the population as the successive states of
chains started from them. Adaptive multilevel splitting replaces each state that it cuts by the
end of a chain from a survivor. States are ranked with tie-breakers, as in a batch of walks, and
the variance comes from family residuals in the same way (see `estimators.tail`).
"""

import math
from dataclasses import asdict, dataclass

import numpy as np

from hpc_rare.core import Floats, State
from hpc_rare.core.streams import resumed_stream, stream, stream_state
from hpc_rare.walks.batch import DEEPEST, PATIENCE, Rules, next_step
from hpc_rare.walks.chains import Chains, tie_breakers
from hpc_rare.walks.kernels import Move, Proposal
from hpc_rare.walks.population import ranks


@dataclass
class Generation:
    """States, ``(n, d)``, and for each its level, tie-breaker and first ancestor."""

    state: Floats
    level: Floats
    tie: Floats
    family: np.ndarray


@dataclass
class Ledger:
    """`residual` and `exposure` are by family."""

    residual: Floats
    exposure: Floats
    calls: int = 0
    step: float = 1.0
    depth: float = 0.0
    ideal: float = 0.0
    flat_moves: int = 0
    filled: int = 0
    ended: bool = False


class Splitting:
    """A task. It keeps `survivors` at each level. With `subset`, every state of a chain counts."""

    uses_model = True

    def __init__(
        self, name: str, rules: Rules, survivors: int, subset: bool, seed: int, target: float
    ):
        self.name, self.rules, self.target = name, rules, target
        self._survivors, self._subset, self._rng = survivors, subset, stream(seed, name)
        self.ledger = Ledger(np.zeros(rules.size), np.zeros(rules.size))
        self.generation: Generation | None = None
        self._chains: Chains | None = None
        self._proposal: Proposal | None = None

    @property
    def calls(self) -> int:
        return self.ledger.calls

    @property
    def done(self) -> bool:
        return self.ledger.ended

    def ask(self) -> Floats:
        kernel, chains = self.rules.kernel, self._chains
        if self._proposal is None and chains is None:
            self._proposal = Proposal(kernel.draw(self._rng, self.rules.size))
        elif self._proposal is None and chains is not None:
            move = Move(self.ledger.step, chains.made, chains.bar.real)
            self._proposal = kernel.propose(self._rng, chains.state, move)
        assert self._proposal is not None
        return kernel.to_physical(self._proposal.states)

    def tell(self, outputs: Floats) -> None:
        assert self._proposal is not None
        proposal, self._proposal, levels = self._proposal, None, self.rules.sign * outputs
        self.ledger.calls += len(outputs)
        if self.generation is None or (chains := self._chains) is None:
            ties = self._rng.standard_exponential(len(levels))
            self.generation = Generation(
                proposal.states, levels.copy(), ties, np.arange(len(levels))
            )
        else:
            chains.move(self._rng, proposal, levels)
            if chains.made % self._moves() == 0:
                self._take(self.generation, chains)
            if self.ledger.filled < self.rules.size:
                return
        self._cut(self.generation)

    def _moves(self) -> int:
        if self._subset:
            return (self.rules.steps or 1) * self.rules.kernel.moves_a_step
        return self.rules.moves(0)

    def _take(self, generation: Generation, chains: Chains) -> None:
        """Add the chains' present states to the generation, and tune the step."""
        ledger = self.ledger
        count = min(len(chains.level), self.rules.size - ledger.filled)
        rows = slice(ledger.filled, ledger.filled + count)
        generation.state[rows], generation.level[rows] = chains.state[:count], chains.level[:count]
        generation.tie[rows] = tie_breakers(self._rng, chains.level, chains.bar)[:count]
        generation.family[rows] = chains.parent[:count]
        ledger.filled += count
        ledger.flat_moves += chains.proposed
        ledger.step = next_step(ledger.step, chains.accepted, chains.proposed)
        chains.accepted = chains.proposed = 0

    def _cut(self, generation: Generation) -> None:
        ledger, size, kept = self.ledger, self.rules.size, self._survivors
        rank = ranks(generation.level, generation.tie)
        order = np.argsort(rank, kind="stable")
        bar, lives = rank[order[size - kept - 1]], order[size - kept :]
        if generation.level.min() < generation.level.max():
            ledger.flat_moves = 0
        hopeless = ledger.depth > DEEPEST or ledger.flat_moves > 3 * PATIENCE * size
        if bar.real > self.target or hopeless:
            ledger.ended, self._chains = True, None
            self._count(generation, (generation.level > self.target).nonzero()[0])
            return
        self._count(generation, lives)

        lives = self._rng.permutation(lives)
        seeds = lives if self._subset else np.resize(lives, size - kept)
        parents = generation.family[seeds]
        starts = generation.state[seeds], generation.level[seeds]
        self._chains = Chains(seeds, np.full(len(seeds), bar), parents, *starts, moves=-1)
        for column in vars(generation).values():
            column[:kept] = column[lives]
        ledger.filled = kept

    def _count(self, generation: Generation, lives: np.ndarray) -> None:
        if not len(lives):
            return
        ledger, size = self.ledger, self.rules.size
        before = np.bincount(generation.family, minlength=size) / size
        ideal = 1 / len(lives) - 1 / size
        ledger.residual += (
            np.bincount(generation.family[lives], minlength=size) / len(lives) - before
        )
        ledger.exposure += ideal * before
        ledger.depth -= math.log(len(lives) / size)
        ledger.ideal += ideal

    def state(self) -> State:
        parts = {"ledger": self.ledger, "generation": self.generation, "chains": self._chains}
        state = {key: asdict(part) for key, part in parts.items() if part is not None}
        if self._proposal is not None:
            state["proposal"] = self._proposal.state()
        return {**state, "stream": stream_state(self._rng)}

    def restore(self, state: State) -> None:
        self.ledger, self._rng = Ledger(**state["ledger"]), resumed_stream(state["stream"])
        self.generation = Generation(**state["generation"]) if "generation" in state else None
        self._chains = Chains(**state["chains"]) if "chains" in state else None
        self._proposal = Proposal(**state["proposal"]) if "proposal" in state else None
