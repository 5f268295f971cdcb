"""When a batch fits ramps to its states, and whether jumps to them pay.

Where the ramps fit, two jumps mix better than five local moves. But a proposal that was fitted to
a chain's own relatives would bias the estimate. So every state is on one of two sides, that of the
state it copied, and uses the fit to the other side.
"""

from dataclasses import asdict, dataclass, fields

import numpy as np

from hpc_rare.core import Floats, State
from hpc_rare.walks.chains import Chains
from hpc_rare.walks.independence.moves import IndependenceMoves
from hpc_rare.walks.independence.proposal import SkewNormals
from hpc_rare.walks.population import Population

FEWEST_WALKS = 200
"""A smaller batch has too few states to fit anything to."""
_BOLD, _WARY = 20.0, 3.0
"""The odds that a typical state jumps, after a good fit and after a middling one. Bold chains
are slow to leave a state that the ramps explain only in part, and such states add much variance."""
_FIRST_REST = 0.5
_GOOD_ACCEPTANCE = 0.66
_LEAST_GAIN = 0.25
"""The share of all moves that must be successful jumps, or the batch does without for a while."""


@dataclass
class Adaptation:
    """Decides when a batch fits ramps, and whether they are worth using. Depths are -log p.

    Attributes
    ----------
    sides : (states,)
        By row of the batch's history.
    heading : (2, d)
        A fading sum of the mean states, which steadies the direction when there are many inputs.
    """

    sides: np.ndarray
    heading: Floats
    fitted_at: float = 0.0
    next_fit: float = 0.9
    rest: float = _FIRST_REST
    good: bool = False
    crowd: float = 1.0
    ramps: SkewNormals | None = None
    jumps: IndependenceMoves | None = None

    @classmethod
    def new(cls, size: int, dimension: int) -> "Adaptation":
        return cls(np.arange(size, dtype=np.int8) & 1, np.zeros((2, dimension)))

    @property
    def mixes_well(self) -> bool:
        return self.jumps is not None and self.good

    def begin(self, population: Population, chains: Chains, size: int, useful: bool) -> None:
        """Set `jumps` for a round, unless it is not `useful` or there is no good fit."""
        count, depth = len(chains.row), len(self.sides) / size - 1
        middle = int(chains.row[count // 2])
        if useful and depth >= self.next_fit:
            self._fit(population, middle, size, depth)
        side = self.sides[chains.parent]
        self.sides = np.concatenate([self.sides, side])
        if useful and self.ramps is not None:
            deeper = depth - self.fitted_at + 1.2 * (chains.row - middle) / self.crowd
            odds = _BOLD if self.good else _WARY
            self.jumps = IndependenceMoves.of(self.ramps, odds, side, deeper, chains.state[:count])

    def end(self) -> tuple[int, int]:
        """Close a round of jumps, and return its local moves: those kept, and those tried."""
        assert self.jumps is not None
        (tried, kept), (jumps, won) = self.jumps.counts
        self.jumps, self.good = None, bool(won > _GOOD_ACCEPTANCE * jumps and jumps > 1.5 * tried)
        if won < _LEAST_GAIN * (tried + jumps):
            self._pause(self.fitted_at)
        else:
            self.rest = _FIRST_REST
        return int(kept), int(tried)

    def _pause(self, depth: float) -> None:
        self.rest *= 2
        self.ramps, self.good, self.next_fit = None, False, depth + self.rest

    def _fit(self, population: Population, middle: int, size: int, depth: float) -> None:
        """To the states that follow the inputs' law above the population's `middle` row."""
        rows = (
            middle + 1 + np.flatnonzero(population.birth[middle + 1 :] <= population.rank[middle])
        )
        entries, dimension = population.entry[rows], self.heading.shape[1]
        if not len(rows) or not 0.2 < self.sides[entries].mean() < 0.8:
            # In a deep run one side takes over in the end, and they are dealt anew.
            self.sides = np.arange(len(self.sides)).astype(np.int8) & 1
        states, sides, fits = population.coordinates(rows), self.sides[entries], []
        for side in (0, 1):
            others = states.compress(sides != side, axis=0)
            self.heading[side] *= min(0.6, dimension / 100)
            self.heading[side] += np.ones(len(others)) @ others / max(1, len(others))
            across = 1.5 * dimension**2 <= size
            if not len(others) or not (fit := SkewNormals.fit(others, self.heading[side], across)):
                return self._pause(depth)
            fits.append(fit)
        # The side with fewer modes repeats some, so that both fit in one array.
        modes = np.arange(max(len(fit.rho) for fit in fits))
        self.ramps = SkewNormals(
            *(
                np.array([getattr(fit, part.name).take(modes, 0, mode="wrap") for fit in fits])
                for part in fields(SkewNormals)
            )
        )
        self.fitted_at, self.crowd = depth, len(rows)
        self.next_fit = depth + min(2.5, 0.7 + depth / 6)
        return None

    def state(self) -> State:
        return {key: value for key, value in asdict(self).items() if value is not None}

    @classmethod
    def restored(cls, state: State) -> "Adaptation":
        parts = {"ramps": SkewNormals, "jumps": IndependenceMoves}
        return cls(**state | {key: parts[key](**state[key]) for key in parts if key in state})
