"""When a batch fits a proposal to its states, and whether independence moves to it pay.

Where the proposal fits, two independence moves mix better than five local ones. But a proposal
that was fitted to a chain's own relatives would bias the estimate. So the states are split into
two sides, as in cross-validation. A state belongs to the side of the state that it copied, and its
chain uses the fit to the other side.

The fit is renewed as the walks go deeper. When too few independence moves are accepted, the batch
does without them for a while, and each such pause is twice as long as the one before.
"""

from dataclasses import asdict, dataclass

import numpy as np

from hpc_rare.core import Floats, State
from hpc_rare.walks.chains import Chains
from hpc_rare.walks.independence.moves import IndependenceMoves
from hpc_rare.walks.independence.proposal import SkewNormals
from hpc_rare.walks.population import Population

_BOLD_ODDS = 20.0
"""The odds that a typical state makes an independence move after a good fit."""
_WARY_ODDS = 3.0
"""The odds after a middling fit. At high odds, a chain is slow to leave a state that the proposal
explains only in part, and such states add much variance."""
_GOOD_ACCEPTANCE = 0.66
"""A fit is good only if this share of the independence moves are accepted."""
_GOOD_ODDS = 1.5
"""In a good fit, the independence moves also outnumber the local ones by these odds."""
_LEAST_GAIN = 0.25
"""Independence moves are paused if those accepted are less than this share of all moves."""
_FIRST_FIT = 0.9
"""The depth of the first fit, by which the states have a direction."""
_FIRST_REST = 0.5
"""Half the depth of the first pause. Each pause in a row is twice as long as the one before."""
_LEAST_GAP = 0.7
"""The least gap in depth between two fits."""
_GAP_DIVISOR = 6
"""The gap grows by the depth over this, because the shape of the law changes more and more
slowly."""
_MOST_GAP = 2.5
"""The gap between two fits grows to at most this."""
_DEPTH_PER_ROW = 1.2
"""The depth from one row of the population to the next, times the number of states in the fit."""
_LEAST_SIDE = 0.2
"""Each side must hold this share of the states, or the sides are dealt anew."""
_WALKS_PER_ENTRY = 1.5
"""Widths are fitted only if the batch has this many walks for each entry of a covariance matrix.
With less, a fit would be mostly noise."""
_MOST_MEMORY = 0.6
"""A fit keeps at most this share of the old direction."""
_MEMORY_INPUTS = 100
"""A fit keeps ``inputs / _MEMORY_INPUTS`` of the old direction, because the mean state is noisier
with more inputs."""
_STORED = {"laws": "ramps", "moves": "jumps", "independent": "jumping", "fit_size": "crowd"}
"""The names that checkpoints use for some of the fields here and in `IndependenceMoves`."""


@dataclass
class Adaptation:
    """Decides when a batch fits its proposal, and whether to use it. Depths are -log p.

    Attributes
    ----------
    sides : (states,)
        The side, 0 or 1, of each row of the batch's history.
    heading : (2, d)
        A fading sum of the mean states, which steadies the direction when there are many inputs.
    fitted_at, next_fit, rest : float
        The depths of the last fit and of the next, and the length of the last pause.
    good : bool
        Whether the last round found the fit good.
    fit_size : float
        The number of states in the last fit.
    laws : SkewNormals or None
        The proposals of the two sides, stacked along a first axis. None during a pause.
    moves : IndependenceMoves or None
        Those of the round in progress, if it makes any.
    """

    sides: np.ndarray
    heading: Floats
    fitted_at: float = 0.0
    next_fit: float = _FIRST_FIT
    rest: float = _FIRST_REST
    good: bool = False
    fit_size: float = 1.0
    laws: SkewNormals | None = None
    moves: IndependenceMoves | None = None

    @classmethod
    def new(cls, size: int, dimension: int) -> "Adaptation":
        return cls(np.arange(size, dtype=np.int8) & 1, np.zeros((2, dimension)))

    @property
    def mixes_well(self) -> bool:
        return self.moves is not None and self.good

    def begin(self, population: Population, chains: Chains, size: int, useful: bool) -> None:
        """Set `moves` for a round, if they are `useful` and there is a proposal."""
        count, depth = len(chains.row), len(self.sides) / size - 1
        middle = int(chains.row[count // 2])
        if useful and depth >= self.next_fit:
            self._fit(population, middle, size, depth)
        side = self.sides[chains.parent]
        self.sides = np.concatenate([self.sides, side])
        if useful and self.laws is not None:
            deeper = depth - self.fitted_at + _DEPTH_PER_ROW * (chains.row - middle) / self.fit_size
            odds = _BOLD_ODDS if self.good else _WARY_ODDS
            self.moves = IndependenceMoves.of(self.laws, odds, side, deeper, chains.state[:count])

    def end(self) -> tuple[int, int] | None:
        """Close a round, and return how many local moves it accepted and proposed.

        The result is None if the round had only the kernel's own moves.
        """
        if self.moves is None:
            return None
        (local, local_accepted), (independent, accepted) = self.moves.counts
        good = accepted > _GOOD_ACCEPTANCE * independent and independent > _GOOD_ODDS * local
        self.moves, self.good = None, bool(good)
        if accepted < _LEAST_GAIN * (local + independent):
            self._pause(self.fitted_at)
        else:
            self.rest = _FIRST_REST
        return int(local_accepted), int(local)

    def _pause(self, depth: float) -> None:
        self.rest *= 2
        self.laws, self.good, self.next_fit = None, False, depth + self.rest

    def _fit(self, population: Population, middle: int, size: int, depth: float) -> None:
        """Fit to the states that follow the inputs' law above the population's `middle` row."""
        born_below = population.birth[middle + 1 :] <= population.rank[middle]
        rows = middle + 1 + np.flatnonzero(born_below)
        entries, dimension = population.entry[rows], self.heading.shape[1]
        if not len(rows) or not _LEAST_SIDE < self.sides[entries].mean() < 1 - _LEAST_SIDE:
            # In a deep run one side takes over in the end, so the sides are dealt anew.
            self.sides = np.arange(len(self.sides)).astype(np.int8) & 1
        states, sides, fits = population.coordinates(rows), self.sides[entries], []
        for side in (0, 1):
            others = states.compress(sides != side, axis=0)
            self.heading[side] *= min(_MOST_MEMORY, dimension / _MEMORY_INPUTS)
            self.heading[side] += np.ones(len(others)) @ others / max(1, len(others))
            across = _WALKS_PER_ENTRY * dimension**2 <= size
            if not len(others) or not (fit := SkewNormals.fit(others, self.heading[side], across)):
                self._pause(depth)
                return
            fits.append(fit)
        # The side with fewer modes repeats some, so that both fit in one array.
        modes = np.arange(max(len(fit.rho) for fit in fits))
        padded = [[part.take(modes, 0, mode="wrap") for part in vars(fit).values()] for fit in fits]
        self.laws = SkewNormals(*map(np.array, zip(*padded, strict=True)))
        self.fitted_at, self.fit_size = depth, len(rows)
        self.next_fit = depth + min(_MOST_GAP, _LEAST_GAP + depth / _GAP_DIVISOR)

    def state(self) -> State:
        return _renamed(asdict(self), _STORED)

    @classmethod
    def restored(cls, state: State) -> "Adaptation":
        state = _renamed(state, {stored: name for name, stored in _STORED.items()})
        parts = {"laws": SkewNormals, "moves": IndependenceMoves}
        return cls(**state | {key: parts[key](**state[key]) for key in parts if key in state})


def _renamed(state: State, names: dict[str, str]) -> State:
    """The state with these keys replaced at any depth, and without the entries that are None."""
    present = {names.get(key, key): value for key, value in state.items() if value is not None}
    return {key: _renamed(v, names) if isinstance(v, dict) else v for key, v in present.items()}
