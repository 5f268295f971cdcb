"""A batch of increasing random walks that lend each other starting points.

In each round the lowest walks move (Walter 2016, Algorithm 19). Each of them copies another state
that is above its own level, runs a short Markov chain from there, and takes the end of the chain
as its next state. The chains of a round are evaluated together, one move at a time. If N walks
leave M states below a level, ``(1 - 1/N)^M`` estimates the probability of exceeding it.

Every state carries an exponential tie-breaker beside its level, and states are ranked by the
pair. The pair has no atoms, so the counts are Poisson even if the output has steps, and a chain
that never moved does not look like a step. The strict and non-strict walks of the thesis have no
tie-breaker: their bar lies just above, or just below, every state on the level.

A batch misses a failure mode that none of its walks enters, and it gives up where the output is
flat over too wide a region.
"""

import math
from dataclasses import asdict, dataclass

import numpy as np

from hpc_rare.core import Floats, Ints, RunError, State
from hpc_rare.walks.chains import Chains, tie_breakers
from hpc_rare.walks.independence.adaptation import Adaptation
from hpc_rare.walks.kernels import Move, Proposal
from hpc_rare.walks.population import Population, Ranks, ranks
from hpc_rare.walks.task import DEEPEST, PATIENCE, USUAL_STEPS, ChainTask, Counts, Rules

HISTORY = np.dtype([("level", "f8"), ("tie", "f4"), ("walk", "i4"), ("parent", "i4")])
"""One row for each state that a walk has stood on. `parent` is the row its chain started from."""

_FLAT_SHARE = 0.9
"""When this share of the walks stand on one level, the output has a wide step there."""
_MOST_EXTRA_MOVES = 32
"""Chains on a wide step are made longer by at most this factor, which bounds the search's cost."""
_STALLED_SHARE = 0.995
"""Walks have stalled if this share of them still stand on one level after `_STALLED_DEPTH` events
each. Fewer than one draw in 500 then leaves that level, and blind search costs too much."""
_STALLED_DEPTH = 1.0
"""The events for each walk after which a stall is judged."""
_MOST_DRAWS = 100_000
"""A user's sampler that falls short this many times in a row is taken to be wrong."""
_FEW_CHAINS = 20
"""A round of no more chains than this does not repay the setting up of independence moves."""
_INDEPENDENCE_STEPS = 2
"""The length of a chain where independence moves mix well."""


@dataclass(frozen=True)
class Aim:
    """A batch stops when all its walks are above `level`, or `events` events lie below them all.

    One that is `impatient` also stops once it has stalled on a flat output. Moves on a flat
    output make no events, so only `calls` limits those: a batch stops once it has made so many.

    A batch that goes past the event keeps a *snapshot* of its states: the last before a walk
    leaves a level above `snapshot_level`, or before it has made `snapshot_events` events.
    """

    level: float = math.inf
    events: float = math.inf
    impatient: bool = False
    calls: float = math.inf
    snapshot_level: float = math.inf
    snapshot_events: float = math.inf


@dataclass
class Tally(Counts):
    """The running counts of a batch. The names of the fields are stored."""

    proposed: int = 0
    accepted: int = 0
    events: int = 0
    repeats: int = 0
    """The events after which a non-strict walk still stood on the same level."""
    flat_draws: float = 0.0
    """The effective number of independent draws among `flat_moves`."""
    extinct: bool = False
    """Whether strict walks all stand on one level, so that there is no state to copy."""
    stalled: bool = False
    """Whether the walks have ever stood on a step of the output that hardly any of them left."""


class Batch(ChainTask):
    """A task that runs its walks until its aim is met.

    Parameters
    ----------
    name : str
        Together with the seed, it determines the random stream.
    rules : Rules
    seed : int
    aim : Aim
        It may be raised between steps.

    Attributes
    ----------
    population : Population or None
        It is None until the first states have been evaluated.
    front : float
        The level of the lowest walk. Every event below it has been seen.
    snapshot : dict
        The `states` and `levels` that its aim asked it to keep, once it has got so far.
    """

    tally: Tally

    def __init__(self, name: str, rules: Rules, seed: int, aim: Aim):
        super().__init__(name, rules, seed)
        self.aim, self.tally, self.front = aim, Tally(), -math.inf
        self.population: Population | None = None
        self.snapshot: State = {}
        self._history = [np.empty(0, HISTORY)]
        self._adaptation: Adaptation | None = None

    @property
    def gave_up(self) -> bool:
        """Whether the walks have gone too deep, or have found no way up."""
        tally, size = self.tally, self.rules.size
        too_deep = tally.events - tally.repeats > DEEPEST * size
        too_flat = tally.flat_moves > PATIENCE * max(USUAL_STEPS, self.rules.moves()) * size
        return too_deep or too_flat or tally.extinct

    @property
    def done(self) -> bool:
        if (self.aim.impatient and self.tally.stalled) or self.tally.calls >= self.aim.calls:
            return True
        if self._chains is not None or self.population is None:
            return False
        if self.front > self.aim.level or self.gave_up:
            return True
        wanted = self.aim.events
        return self.tally.events >= wanted and (self.history["level"] < self.front).sum() >= wanted

    @property
    def history(self) -> np.ndarray:
        """Every state so far, as `HISTORY` rows in the order in which they were drawn."""
        if len(self._history) > 1:
            # Plain bytes are faster, because NumPy joins structured arrays field by field.
            joined = np.concatenate([rows.view(np.uint8) for rows in self._history])
            self._history = [joined.view(HISTORY)]
        return self._history[0]

    @history.setter
    def history(self, rows: np.ndarray) -> None:
        self._history = [rows]

    def ask(self) -> Floats:
        if self._chains is None and self.population is not None:
            self._chains = self._begin_round(self.population)
        return super().ask()

    def _advance(self, chains: Chains, proposal: Proposal, levels: Floats) -> None:
        if self.rules.kernel.exact:
            chains.take_draws(self._rng, proposal, levels)
        else:
            moved = chains.move(self._rng, proposal, levels)
            if self._adaptation and self._adaptation.moves:
                self._adaptation.moves.record(moved)
        if chains.made == chains.moves:
            self._chains = None
            self._end_round(chains)

    def standing(self) -> tuple[Floats, Floats]:
        """The points on which the walks stand, in physical units, ``(N, d)``, and their outputs."""
        points = self.rules.kernel.to_physical(self.standing_states())
        return points, self.rules.sign * self.standing_levels()

    def standing_levels(self) -> Floats:
        """The levels of the same points, which rise."""
        assert self.population is not None
        return self.population.rank.real[self.population.walk >= 0]

    def standing_states(self) -> Floats:
        """The same points, in the kernel's space."""
        assert self.population is not None
        return self.population.coordinates((self.population.walk >= 0).nonzero()[0])

    def _start(self, states: Floats, levels: Floats) -> None:
        walks = np.arange(len(levels))
        birth = ranks(np.full(len(levels), -np.inf), -np.inf)
        rank = ranks(levels, self._rng.standard_exponential(len(levels)))
        if self.rules.ties != "poisson":
            rank.imag = 0
        self.population = Population(states, rank, birth, walks, walks)
        self._record(rank, walks, np.full_like(walks, -1))
        self._adaptation = Adaptation.new(*states.shape) if self.rules.guided else None
        self._note_front(self.population)

    def _begin_round(self, population: Population) -> Chains:
        """Choose the walks that move, and the states from which their chains start."""
        rules, levels = self.rules, population.rank.real
        (standing,) = (population.walk >= 0).nonzero()
        rows = standing[: rules.moved]
        if levels[rows[-1]] > self.aim.level:
            rows = rows[levels[rows] <= self.aim.level]
        if rules.ties == "strict" and not rules.kernel.exact:
            rows = rows[levels[rows] < levels[standing[-1]]]
        self._take_snapshot(levels[rows])
        bar, above = population.rank[rows], rows + 1
        if rules.ties != "poisson":
            bar.imag = np.inf if rules.ties == "strict" else -np.inf
            above = np.searchsorted(population.rank, bar)
        if rules.kernel.exact:
            states = population.coordinates(rows)
            return Chains(rows, bar, population.entry[rows], states, np.full(len(rows), np.nan), -1)

        moves = rules.moves(self.tally.step)
        flat = levels[standing[int(_FLAT_SHARE * len(standing))]] == self.front
        if flat and rules.ties == "poisson":
            # On a wide step of the output, the way up is found by search alone. Each unit of
            # tie-breaker makes a find count e times less, so the chains grow by the same factor.
            moves *= round(math.exp(min(bar[0].imag, math.log(_MOST_EXTRA_MOVES))))
        seeds = population.seeds(self._rng, bar, above)
        starts = population.entry[seeds], population.coordinates(seeds), levels[seeds]
        chains = Chains(rows, bar, *starts, moves)
        if self._adaptation is not None:
            useful = not flat and len(rows) > _FEW_CHAINS
            self._adaptation.begin(population, chains, rules.size, useful)
            if self._adaptation.mixes_well and rules.steps is None:
                chains.moves = _INDEPENDENCE_STEPS
                return chains
        return chains.with_spares() if moves > 1 else chains

    def _take_snapshot(self, leaving: Floats) -> None:
        """Keep the standing states, if the round that leaves these levels passes the aim's mark."""
        level, events = self.aim.snapshot_level, self.aim.snapshot_events
        due = leaving[-1] > level or self.tally.events + len(leaving) > events
        if due and self.snapshot.get("mark") != (mark := min(level, events)):
            states = {"states": self.standing_states(), "levels": self.standing_levels()}
            self.snapshot = {"mark": mark, **states}

    def _propose(self, chains: Chains) -> Proposal:
        if self._adaptation and (moves := self._adaptation.moves):
            return moves.propose(self._rng, chains.state[: len(chains.row)], self.tally.step)
        if not (kernel := self.rules.kernel).exact:
            return super()._propose(chains)
        rows, least = np.isnan(chains.level).nonzero()[0], self._least_levels(chains)
        if chains.made > _MOST_DRAWS:
            raise RunError(
                f"method.sampler: none of {_MOST_DRAWS:,} draws reached the output "
                f"{self.rules.sign * least[rows[0]]:.17g}"
            )
        drawn = kernel.propose(self._rng, chains.state[rows], Move(1.0, chains.made, least[rows]))
        return Proposal(drawn.states, rows)

    def _end_round(self, chains: Chains) -> None:
        """Move the walks to the ends of their chains, and add the spares to the population."""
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
        if population.rank[0].imag > _STALLED_DEPTH and self.front <= self.aim.level:
            levels = self.standing_levels()
            self.tally.stalled |= bool(levels[int(_STALLED_SHARE * len(levels))] == self.front)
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
        # The step size belongs to the local moves, so only they count toward its tuning.
        local = self._adaptation and self._adaptation.end()
        tally.tune_step(*(local or (chains.accepted, proposed)))

    def _record(self, rank: Ranks, walks: Ints, parents: Ints) -> None:
        rows = np.empty(len(rank), HISTORY)
        rows["level"], rows["tie"] = rank.real, rank.imag
        rows["walk"], rows["parent"] = walks, parents
        self._history.append(rows)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_history": [self.history]}

    def state(self) -> State:
        state = {"front": self.front, "history": self.history, "tally": asdict(self.tally)}
        if self.population is not None:
            state["population"] = self.population.state()
        if self.snapshot:
            state["snapshot"] = self.snapshot
        if self._adaptation is not None:
            state["guide"] = self._adaptation.state()
        return super().state() | state

    def restore(self, state: State) -> None:
        super().restore(state)
        self.front, self._history = state["front"], [state["history"]]
        self.tally, self.snapshot = Tally(**state["tally"]), state.get("snapshot", {})
        self.population = Population(**state["population"]) if "population" in state else None
        adapts = self.rules.guided and "guide" in state
        self._adaptation = Adaptation.restored(state["guide"]) if adapts else None
