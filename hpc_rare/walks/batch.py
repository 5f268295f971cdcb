"""A batch of increasing random walks that lend each other starting points.

In each round the lowest walks move (Walter 2016, Algorithm 19). Each copies another state that
is above its own level, runs a short Markov chain from there, and takes the chain's end as its
next state. The chains of one round are evaluated together, one move at a time.

Every state carries an exponential tie-breaker beside its level, and states are ranked by the
pair. That pair has no atoms, so the counts are Poisson even if the output has steps, and a
chain that never moved does not look like a step. The thesis's strict and non-strict walks do
without it: their bar is just above, or just below, every state on the level.
"""

import math
from dataclasses import asdict, dataclass

import numpy as np

from hpc_rare.core import Floats, Ints, RunError, State
from hpc_rare.core.streams import resumed_stream, stream, stream_state
from hpc_rare.walks.chains import Chains, tie_breakers
from hpc_rare.walks.independence.adaptation import FEWEST_WALKS, Adaptation
from hpc_rare.walks.independence.moves import IndependenceMoves
from hpc_rare.walks.kernels import Guided, Kernel, Move, Proposal
from hpc_rare.walks.population import Population, Ranks, ranks

HISTORY = np.dtype([("level", "f8"), ("tie", "f4"), ("walk", "i4"), ("parent", "i4")])
"""One row for each state that a walk has stood on. `parent` is the row its chain started from."""

TARGET_ACCEPTANCE = 1 / 3
DEEPEST = 760
"""Walks give up at a probability of exp(-DEEPEST), safely past 1e-300."""
PATIENCE = 100
"""Walks give up on a flat output after this many chains' worth of moves each."""
_MOST_EXTRA_MOVES = 32
_MOST_DRAWS = 100_000
_SHORT_STEP = 0.27


@dataclass(frozen=True)
class Rules:
    """How a batch walks.

    Attributes
    ----------
    steps : int or None
        Kernel steps for each new state. None is 3; 4 once the steps have grown short; and 2
        where jumps mix well.
    last_particle : bool
        Move one walk a round (Walter 2016, Algorithm 22), in place of a third of them.
    """

    kernel: Kernel
    sign: int
    size: int
    steps: int | None = None
    last_particle: bool = False
    ties: str = "poisson"

    @property
    def moved(self) -> int:
        return 1 if self.last_particle else max(1, self.size // 3)

    @property
    def guided(self) -> bool:
        plain = self.last_particle or self.ties != "poisson" or self.size < FEWEST_WALKS
        return isinstance(self.kernel, Guided) and not plain

    def moves(self, step: float = 1.0) -> int:
        steps = self.steps or self.kernel.usual_steps or (3 if step > _SHORT_STEP else 4)
        return steps * self.kernel.moves_a_step


@dataclass(frozen=True)
class Aim:
    """Walk until all the walks are above `level`, or this many events lie below them all."""

    level: float = math.inf
    events: float = math.inf


@dataclass
class Tally:
    """A batch's running counts."""

    calls: int = 0
    step: float = 1.0
    proposed: int = 0
    accepted: int = 0
    events: int = 0
    repeats: int = 0
    """Events after which a non-strict walk stood on the same level."""
    flat_moves: int = 0
    """Moves since all the states came to lie on one level."""
    flat_draws: float = 0.0
    """What those moves are worth in independent draws."""
    extinct: bool = False
    """Strict walks all stand on one level, so there is none to copy."""


class Batch:
    """A task that runs its walks until its aim is met. The aim may be raised between steps."""

    uses_model = True

    def __init__(self, name: str, rules: Rules, seed: int, aim: Aim):
        self.name, self.rules, self.aim = name, rules, aim
        self.tally = Tally()
        self.population: Population | None = None
        self.front = -math.inf
        """The lowest walk's level. Every event below it has been seen."""
        self._rng = stream(seed, name)
        self._history = [np.empty(0, HISTORY)]
        self._chains: Chains | None = None
        self._proposal: Proposal | None = None
        self._guide: Adaptation | None = None

    @property
    def calls(self) -> int:
        return self.tally.calls

    @property
    def gave_up(self) -> bool:
        tally, size = self.tally, self.rules.size
        too_deep = tally.events - tally.repeats > DEEPEST * size
        too_flat = tally.flat_moves > PATIENCE * max(3, self.rules.moves()) * size
        return too_deep or too_flat or tally.extinct

    @property
    def done(self) -> bool:
        if self._chains is not None or self.population is None:
            return False
        if self.front > self.aim.level or self.gave_up:
            return True
        wanted = self.aim.events
        return self.tally.events >= wanted and (self.history["level"] < self.front).sum() >= wanted

    @property
    def history(self) -> np.ndarray:
        if len(self._history) > 1:
            # As plain bytes, because NumPy joins structured arrays field by field.
            joined = np.concatenate([rows.view(np.uint8) for rows in self._history])
            self._history = [joined.view(HISTORY)]
        return self._history[0]

    def ask(self) -> Floats:
        if self._proposal is None:
            if self.population is None:
                self._proposal = Proposal(self.rules.kernel.draw(self._rng, self.rules.size))
            else:
                self._chains = self._chains or self._begin_round(self.population)
                self._proposal = self._propose(self._chains)
        return self.rules.kernel.to_physical(self._proposal.states)

    def tell(self, outputs: Floats) -> None:
        assert self._proposal is not None
        proposal, self._proposal = self._proposal, None
        self.tally.calls += len(outputs)
        levels = outputs if self.rules.sign > 0 else -outputs
        if (chains := self._chains) is None:
            self._begin_walks(proposal.states, levels)
            return
        if self.rules.kernel.exact:
            chains.serve(self._rng, proposal, levels)
        else:
            moved = chains.move(self._rng, proposal, levels)
            if self._jumps is not None:
                self._jumps.note(moved)
        if chains.made == chains.moves:
            self._chains = None
            self._end_round(chains)

    def standing(self) -> tuple[Floats, Floats]:
        """The points on which the walks stand, in physical units, and their outputs."""
        assert self.population is not None
        levels = self.population.rank.real[self.population.walk >= 0]
        return self.rules.kernel.to_physical(self.standing_states()), self.rules.sign * levels

    def standing_states(self) -> Floats:
        """The same points, in the kernel's space."""
        assert self.population is not None
        return self.population.coordinates((self.population.walk >= 0).nonzero()[0])

    @property
    def _jumps(self) -> IndependenceMoves | None:
        return self._guide.jumps if self._guide else None

    def _begin_walks(self, states: Floats, levels: Floats) -> None:
        walks = np.arange(len(levels))
        birth = ranks(np.full(len(levels), -np.inf), -np.inf)
        rank = ranks(levels, self._rng.standard_exponential(len(levels)))
        if self.rules.ties != "poisson":
            rank.imag = 0
        self.population = Population(states, rank, birth, walks, walks)
        self._record(rank, walks, np.full_like(walks, -1))
        self._guide = Adaptation.new(*states.shape) if self.rules.guided else None
        self._note_front(self.population)

    def _begin_round(self, population: Population) -> Chains:
        rules, levels = self.rules, population.rank.real
        (standing,) = (population.walk >= 0).nonzero()
        rows = standing[: rules.moved]
        if levels[rows[-1]] > self.aim.level:
            rows = rows[levels[rows] <= self.aim.level]
        if rules.ties == "strict" and not rules.kernel.exact:
            rows = rows[levels[rows] < levels[standing[-1]]]
        bar, above = population.rank[rows], rows + 1
        if rules.ties != "poisson":
            bar.imag = np.inf if rules.ties == "strict" else -np.inf
            above = np.searchsorted(population.rank, bar)
        if rules.kernel.exact:
            states = population.coordinates(rows)
            return Chains(rows, bar, population.entry[rows], states, np.full(len(rows), np.nan), -1)

        moves = rules.moves(self.tally.step)
        flat = levels[standing[int(0.9 * len(standing))]] == self.front
        if flat and rules.ties == "poisson":
            # On a wide step of the output, the way up is found by search alone. Each unit of
            # tie-breaker makes a find count e times less, so the search is stepped up to match.
            moves *= round(math.exp(min(bar[0].imag, math.log(_MOST_EXTRA_MOVES))))
        seeds = population.seeds(self._rng, bar, above)
        starts = population.entry[seeds], population.coordinates(seeds), levels[seeds]
        chains = Chains(rows, bar, *starts, moves)
        if self._guide is not None:
            self._guide.begin(population, chains, rules.size, useful=not flat and len(rows) > 20)
            if self._guide.mixes_well and rules.steps is None:
                chains.moves = 2
                return chains
        return chains.with_spares() if moves > 1 else chains

    def _propose(self, chains: Chains) -> Proposal:
        kernel, least = self.rules.kernel, chains.bar.real
        if self.rules.ties == "strict":
            least = np.nextafter(least, np.inf)
        if self._jumps is not None:
            return self._jumps.propose(self._rng, chains.state[: len(chains.row)], self.tally.step)
        if not kernel.exact:
            move = Move(self.tally.step, chains.made, least)
            return kernel.propose(self._rng, chains.state[: len(chains.row)], move)
        (rows,) = np.isnan(chains.level).nonzero()
        if chains.made > _MOST_DRAWS:
            raise RunError(
                f"method.sampler: none of {_MOST_DRAWS:,} draws reached the output "
                f"{self.rules.sign * least[rows[0]]:.17g}"
            )
        drawn = kernel.propose(self._rng, chains.state[rows], Move(1.0, chains.made, least[rows]))
        return Proposal(drawn.states, rows)

    def _end_round(self, chains: Chains) -> None:
        assert self.population is not None
        population, count = self.population, len(chains.row)
        first_entry = self.rules.size + self.tally.events
        birth, entry = chains.bar, np.arange(first_entry, first_entry + count)
        walk = np.full(len(chains.level), -1)
        walk[:count] = population.walk[chains.row]
        if len(walk) > count:
            birth, entry = np.concatenate([birth, birth]), np.concatenate([entry, entry])
        if self.rules.ties == "poisson":
            rank = ranks(chains.level, tie_breakers(self._rng, chains.level, birth))
        else:
            # Only a walk's first state on a level is a fair draw to start others from.
            rank, birth = ranks(chains.level, 0.0), ranks(birth.real, np.inf)
            self.tally.repeats += int(np.count_nonzero(chains.level[:count] == chains.bar.real))

        self._record(rank[:count], walk[:count], chains.parent)
        population.walk[chains.row] = -1
        population.add(chains.state, rank, birth, entry, walk)
        self._note_front(population)
        self._count(chains, flat=population.rank[-1].real == self.front)
        if self.done:
            population.shrink()

    def _note_front(self, population: Population) -> None:
        self.front = float(population.rank[0].real)
        if self.rules.ties == "strict":
            top = population.rank.real[population.walk >= 0][-1]
            self.tally.extinct = bool(top == self.front)

    def _count(self, chains: Chains, flat: bool) -> None:
        tally, proposed = self.tally, chains.proposed
        tally.events += len(chains.row)
        tally.proposed += proposed
        tally.accepted += chains.accepted
        tally.flat_moves = tally.flat_moves + proposed if flat else 0
        draws = chains.accepted * tally.step**2 / (2 * self.rules.kernel.moves_a_step)
        tally.flat_draws = tally.flat_draws + draws if flat else 0.0
        local = self._guide.end() if self._guide and self._jumps else (chains.accepted, proposed)
        tally.step = next_step(tally.step, *local)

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
            "tally": asdict(self.tally),
            "population": self.population and self.population.state(),
            "chains": self._chains and asdict(self._chains),
            "proposal": self._proposal and self._proposal.state(),
            "guide": self._guide and self._guide.state(),
        }
        return {key: value for key, value in state.items() if value is not None}

    def restore(self, state: State) -> None:
        self.front = state["front"]
        self.tally = Tally(**state["tally"])
        self.population = Population(**state["population"]) if "population" in state else None
        self._rng = resumed_stream(state["stream"])
        self._history = [state["history"]]
        self._chains = Chains(**state["chains"]) if "chains" in state else None
        self._proposal = Proposal(**state["proposal"]) if "proposal" in state else None
        guided = self.rules.guided and "guide" in state
        self._guide = Adaptation.restored(state["guide"]) if guided else None


def next_step(step: float, accepted: int, proposed: int) -> float:
    """The step moved toward the target acceptance, less far on the word of a few moves."""
    gain, miss = 2.5 * min(1.0, proposed / 300), accepted / max(1, proposed) - TARGET_ACCEPTANCE
    return min(1.0, max(1e-300, step * math.exp(gain * miss)))
