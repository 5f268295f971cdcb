"""The states of a batch that can still serve as the start of a chain.

A chain that must stay above a bar should start from the law of the inputs above that bar. A state
that was drawn above a rank b follows that law for every bar between b and its own rank (Walter
2016, section A.2.1). So each state keeps b as its *birth*, and it is dropped once every walk has
passed it.
"""

import numpy as np
from numpy.typing import NDArray

from hpc_rare.core import Floats, Ints, State

Ranks = NDArray[np.complex128]

_GOLDEN_RATIO = (5**0.5 - 1) / 2
"""Its multiples, modulo 1, spread evenly over the unit interval."""


def ranks(level: Floats, tie: Floats | float) -> Ranks:
    """Pairs (level, tie-breaker) as complex numbers, which NumPy orders lexicographically."""
    pairs = np.empty(len(level), dtype=complex)
    pairs.real, pairs.imag = level, tie
    return pairs


def put_rows(target: Floats, rows: Ints, values: Floats) -> None:
    """``target[rows] = values``, but several times as fast, by seeing each row as one item."""
    whole = f"V{target.itemsize * target.shape[1]}"
    target.view(whole).put(rows, np.ascontiguousarray(values, target.dtype).view(whole))


class Population:
    """States in rising order of rank, from the lowest walk's up.

    Attributes
    ----------
    rank, birth : (n,)
        A state's own rank, and the rank above which it was drawn.
    entry : (n,)
        Its row in the batch's history.
    walk : (n,)
        The walk that now stands on it, or -1.
    """

    _slot: Ints
    """The row of `_store` that holds the coordinates of each state."""

    def __init__(self, coordinates: Floats, rank: Ranks, birth: Ranks, entry: Ints, walk: Ints):
        # Coordinates stay where they were first put: sorting them would cost more than the model.
        self._store: Floats = coordinates
        self._free: Ints = np.empty(0, np.intp)
        self._arrange(rank, birth, entry, walk, np.arange(len(rank)))

    def coordinates(self, rows: Ints) -> Floats:
        """The states in these rows, in the kernel's space, ``(len(rows), d)``."""
        return self._store.take(self._slot[rows], axis=0)

    def add(self, coordinates: Floats, rank: Ranks, birth: Ranks, entry: Ints, walk: Ints) -> None:
        """Insert new states, and drop those that every walk has passed."""
        count = len(rank)
        if len(self._free) < count:
            size, width = self._store.shape
            self._store = np.concatenate([self._store, np.empty((count, width))])
            self._free = np.concatenate([self._free, np.arange(size, size + count)])
        slot, self._free = self._free[:count], self._free[count:]
        put_rows(self._store, slot, coordinates)
        old: tuple[np.ndarray, ...] = self.rank, self.birth, self.entry, self.walk, self._slot
        new: tuple[np.ndarray, ...] = rank, birth, entry, walk, slot
        self._arrange(*map(np.concatenate, zip(old, new, strict=True)))

    def seeds(self, rng: np.random.Generator, bars: Ranks, first: Ints) -> Ints:
        """For each bar, a random row from `first` on that follows the inputs' law above the bar.

        Being above is not enough. A state drawn above a higher rank is too high on average, so
        it must also have been born at or below this one (Walter 2016, section A.2.1).
        """
        seeds, waiting = np.empty_like(first), np.arange(len(bars))
        while len(waiting):
            # Each draw is uniform, but together they cover the ranks evenly, which lowers the
            # estimate's variance by about a tenth.
            draws = rng.random() + _GOLDEN_RATIO * np.arange(len(first))
            draws -= np.floor(draws)
            seeds[waiting] = tries = first + (draws * (len(self.rank) - first)).astype(np.intp)
            (again,) = (self.birth[tries] > bars).nonzero()
            waiting, first, bars = waiting[again], first[again], bars[again]
        return seeds

    def state(self) -> State:
        """A snapshot, whose keys are the arguments of the constructor, in their order."""
        columns = {name: getattr(self, name).copy() for name in ("rank", "birth", "entry", "walk")}
        return {"coordinates": self._store.take(self._slot, axis=0), **columns}

    def __reduce__(self) -> tuple[type, tuple[np.ndarray, ...]]:
        return Population, tuple(self.state().values())

    def shrink(self) -> None:
        """Give up the room kept for more states."""
        self._store = self._store.take(self._slot, axis=0)
        self._slot, self._free = np.arange(len(self._slot)), self._free[:0]

    def _arrange(self, rank: Ranks, birth: Ranks, entry: Ints, walk: Ints, slot: Ints) -> None:
        """Sort the states by rank, and free the slots of those that no chain can start from."""
        order = rank.argsort(kind="stable")
        walk, slot = walk[order], slot[order]
        lowest = (walk >= 0).argmax()
        keep: slice | Ints = slice(lowest, None)
        drop: slice | Ints = slice(lowest)
        if rank[order[lowest]].imag == 0:
            # Without tie-breakers, states on the lowest level still serve, except repeated tries.
            rising = rank[order]
            useful = (rising >= rising[lowest]) & ((walk >= 0) | (rising > birth[order]))
            keep, drop = useful.nonzero()[0], (~useful).nonzero()[0]
        self._free = np.concatenate([self._free, slot[drop]])
        self.walk, self._slot, order = walk[keep], slot[keep], order[keep]
        self.rank, self.birth, self.entry = rank[order], birth[order], entry[order]
