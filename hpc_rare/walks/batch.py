"""A batch of increasing random walks that lend each other starting points.

In each round the lowest walks move (Walter 2016, Algorithm 19). Each copies another state that
is above its own level, runs a short Markov chain from there, and takes the chain's end as its
next state. The chains of one round are evaluated together, one move at a time.

Every state carries an exponential tie-breaker beside its level, and states are ranked by the
pair. That pair has no atoms, so the counts are Poisson even if the output has steps, and a
chain that never moved does not look like a step.
"""

import math
from dataclasses import dataclass

import numpy as np

from hpc_rare.core import Floats, Ints, State
from hpc_rare.streams import resumed_stream, stream, stream_state
from hpc_rare.walks.kernels import Kernel
from hpc_rare.walks.population import Population, Ranks, ranks

HISTORY = np.dtype([("level", "f8"), ("tie", "f4"), ("walk", "i4"), ("parent", "i4")])
"""One row for each state that a walk has stood on. `parent` is the row its chain started from."""

TARGET_ACCEPTANCE = 1 / 3
DEEPEST = 760
"""Walks give up at a probability of exp(-DEEPEST), safely past 1e-300."""
PATIENCE = 300
"""Walks give up on a flat output after this many moves each without finding anything higher."""
_MOST_EXTRA_MOVES = 32


@dataclass(frozen=True)
class Rules:
    """What all the batches of a run have in common."""

    kernel: Kernel
    sign: int
    size: int
    steps: int
    moved: int
    """Walks moved in a round. 1 is the last-particle rule (Walter 2016, Algorithm 22)."""


@dataclass
class Tally:
    """A batch's running counts."""

    calls: int = 0
    step: float = 1.0
    proposed: int = 0
    accepted: int = 0
    events: int = 0
    flat_moves: int = 0
    """Moves since all the walks came to stand on one level."""
    flat_draws: float = 0.0
    """What those moves are worth in independent draws."""


@dataclass
class Chains:
    """The round in progress: one Markov chain for each moving walk."""

    row: Ints
    """The population's row on which each walk stands."""
    bar: Ranks
    parent: Ints
    state: Floats
    level: Floats
    """Where the chains stand. With more than one move there is a second half, which ends up
    holding them before their last move. Those states can start later chains too, at no cost."""
    moves: int
    made: int = 0
    accepted: int = 0


class Batch:
    """A task that runs its walks until all of them are above `target`.

    The target may be raised between steps.
    """

    def __init__(self, name: str, rules: Rules, seed: int, target: float):
        self.name, self.rules, self.target = name, rules, target
        self.tally = Tally()
        self.population: Population | None = None
        self.front = -math.inf
        """The lowest walk's level. Every event below it has been seen."""
        self._rng = stream(seed, name)
        self._history = [np.empty(0, HISTORY)]
        self._chains: Chains | None = None
        self._proposals: Floats | None = None

    @property
    def calls(self) -> int:
        return self.tally.calls

    @property
    def gave_up(self) -> bool:
        size = self.rules.size
        return self.tally.events > DEEPEST * size or self.tally.flat_moves > PATIENCE * size

    @property
    def done(self) -> bool:
        return self._chains is None and (self.front > self.target or self.gave_up)

    @property
    def history(self) -> np.ndarray:
        if len(self._history) > 1:
            # As plain bytes, because NumPy joins structured arrays field by field.
            joined = np.concatenate([rows.view(np.uint8) for rows in self._history])
            self._history = [joined.view(HISTORY)]
        return self._history[0]

    def ask(self) -> Floats:
        kernel = self.rules.kernel
        if self._proposals is None:
            if self.population is None:
                self._proposals = kernel.draw(self._rng, self.rules.size)
            else:
                self._chains = self._chains or self._begin_round(self.population)
                ends = self._chains.state[: len(self._chains.row)]
                self._proposals = kernel.propose(self._rng, ends, self.tally.step)
        return kernel.to_physical(self._proposals)

    def tell(self, outputs: Floats) -> None:
        assert self._proposals is not None
        proposals, self._proposals = self._proposals, None
        self.tally.calls += len(outputs)
        levels = outputs if self.rules.sign > 0 else -outputs
        if self._chains is None:
            self._begin_walks(proposals, levels)
            return
        self._move(self._chains, proposals, levels)
        if self._chains.made == self._chains.moves:
            self._end_round(self._chains)
            self._chains = None
            if self.done and self.population is not None:
                self.population.shrink()

    def standing(self) -> tuple[Floats, Floats]:
        """The points on which the walks stand, in physical units, and their outputs."""
        assert self.population is not None
        (rows,) = (self.population.walk >= 0).nonzero()
        points = self.rules.kernel.to_physical(self.population.coordinates(rows))
        return points, self.rules.sign * self.population.rank.real[rows]

    def _begin_walks(self, states: Floats, levels: Floats) -> None:
        walks = np.arange(len(levels))
        rank = ranks(levels, self._rng.standard_exponential(len(levels)))
        birth = ranks(np.full(len(levels), -np.inf), -np.inf)
        self.population = Population(states, rank, birth, walks, walks)
        self._record(rank, walks, np.full_like(walks, -1))
        self.front = float(levels.min())

    def _begin_round(self, population: Population) -> Chains:
        (standing,) = (population.walk >= 0).nonzero()
        levels = population.rank.real
        rows = standing[: self.rules.moved]
        if levels[rows[-1]] > self.target:
            rows = rows[levels[rows] <= self.target]
        bar, seeds = population.rank[rows], population.seeds(self._rng, rows)
        moves = self.rules.steps
        if levels[standing[int(0.9 * len(standing))]] == self.front:
            # On a wide step of the output, the way up is found by search alone. Each unit of
            # tie-breaker makes a find count e times less, so the search is stepped up to match.
            moves *= round(math.exp(min(bar[0].imag, math.log(_MOST_EXTRA_MOVES))))
        if moves > 1:
            seeds = np.concatenate([seeds, seeds])
        parent = population.entry[seeds[: len(rows)]]
        return Chains(rows, bar, parent, population.coordinates(seeds), levels[seeds], moves)

    def _move(self, chains: Chains, proposals: Floats, levels: Floats) -> None:
        count = len(chains.row)
        (kept,) = (levels >= chains.bar.real).nonzero()
        if np.count_nonzero(levels == chains.bar.real):
            tied = levels[kept] == chains.bar.real[kept]
            ties = self._tie_breakers(chains.level[kept], chains.bar[kept])
            kept = kept[~tied | (ties > chains.bar.imag[kept])]
        chains.made += 1
        if chains.made == chains.moves > 1:
            chains.state[count:], chains.level[count:] = chains.state[:count], chains.level[:count]
        chains.state[kept], chains.level[kept] = proposals.take(kept, axis=0), levels[kept]
        chains.accepted += len(kept)

    def _tie_breakers(self, levels: Floats, bar: Ranks) -> Floats:
        """Fresh tie-breakers, given that the states rank above the bar."""
        ties = self._rng.standard_exponential(len(levels))
        (tied,) = (levels == bar.real).nonzero()
        ties[tied] += bar.imag[tied]
        return ties

    def _end_round(self, chains: Chains) -> None:
        assert self.population is not None
        population, count = self.population, len(chains.row)
        first_entry = self.rules.size + self.tally.events
        birth, entry = chains.bar, np.arange(first_entry, first_entry + count)
        walk = np.full(len(chains.level), -1)
        walk[:count] = population.walk[chains.row]
        if len(walk) > count:
            birth, entry = np.concatenate([birth, birth]), np.concatenate([entry, entry])
        rank = ranks(chains.level, self._tie_breakers(chains.level, birth))

        self._record(rank[:count], walk[:count], chains.parent)
        population.walk[chains.row] = -1
        population.add(chains.state, rank, birth, entry, walk)
        self.front = float(population.rank[0].real)
        self._count(chains, flat=population.rank[-1].real == self.front)

    def _count(self, chains: Chains, flat: bool) -> None:
        tally, proposed = self.tally, chains.moves * len(chains.row)
        tally.events += len(chains.row)
        tally.proposed += proposed
        tally.accepted += chains.accepted
        tally.flat_moves = tally.flat_moves + proposed if flat else 0
        tally.flat_draws = tally.flat_draws + chains.accepted * tally.step**2 / 2 if flat else 0.0
        gain = 2.5 * min(1.0, proposed / 300)
        miss = chains.accepted / proposed - TARGET_ACCEPTANCE
        tally.step = min(1.0, tally.step * math.exp(gain * miss))

    def _record(self, rank: Ranks, walks: Ints, parents: Ints) -> None:
        rows = np.empty(len(rank), HISTORY)
        rows["level"], rows["tie"] = rank.real, rank.imag
        rows["walk"], rows["parent"] = walks, parents
        self._history.append(rows)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_history": [self.history]}

    def state(self) -> State:
        state = {
            "front": self.front,
            "stream": stream_state(self._rng),
            "history": self.history,
            "tally": vars(self.tally),
            "population": self.population and self.population.state(),
            "chains": self._chains and vars(self._chains),
            "proposals": self._proposals,
        }
        return {key: value for key, value in state.items() if value is not None}

    def restore(self, state: State) -> None:
        self.front = state["front"]
        self.tally = Tally(**state["tally"])
        self.population = Population(**state["population"]) if "population" in state else None
        self._rng = resumed_stream(state["stream"])
        self._history = [state["history"]]
        self._chains = Chains(**state["chains"]) if "chains" in state else None
        self._proposals = state.get("proposals")
