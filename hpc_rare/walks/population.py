"""The states of a batch that can still serve as the start of a chain."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hpc_rare.core import Bools, Floats, Ints

Ranks = NDArray[np.complex128]

_TRIES = 6


def ranks(level: Floats, tie: Floats | float) -> Ranks:
    """Pairs (level, tie-breaker) as complex numbers, which NumPy orders lexicographically."""
    pairs = np.empty(len(level), dtype=complex)
    pairs.real, pairs.imag = level, tie
    return pairs


@dataclass(frozen=True)
class Population:
    """States, one a row.

    Attributes
    ----------
    state : (n, d)
        Coordinates, in the kernel's space.
    rank, birth : (n,)
        The state's own rank, and the rank above which it was drawn.
    entry : (n,)
        Its row in the batch's history.
    walk : (n,)
        The walk that now stands on it, or -1.
    """

    state: Floats
    rank: Ranks
    birth: Ranks
    entry: Ints
    walk: Ints

    def renewed(self, keep: Bools, *newcomers: "Population") -> "Population":
        rows = np.flatnonzero(keep)
        return Population(
            *(
                np.concatenate([column.take(rows, 0), *(vars(new)[name] for new in newcomers)])
                for name, column in vars(self).items()
            )
        )

    def seeds(self, rng: np.random.Generator, bars: Ranks) -> Ints:
        """For each bar, a random row that follows the law of the inputs above that bar.

        Being above it is not enough. A state drawn above a higher bar is too high on average,
        so it must also have been born at or below this one (Walter 2016, section A.2.1).
        """
        tries = rng.integers(len(self.rank), size=(len(bars), _TRIES))
        fits = (self.birth[tries] <= bars[:, None]) & (self.rank[tries] > bars[:, None])
        first = np.arange(len(bars)), fits.argmax(axis=1)
        rows = tries[first]
        unlucky = np.flatnonzero(~fits[first])
        if len(unlucky) > _TRIES**2 and len(unlucky) < len(bars):
            rows[unlucky] = self.seeds(rng, bars[unlucky])
            return rows
        for i in unlucky:
            fitting = np.flatnonzero((self.birth <= bars[i]) & (self.rank > bars[i]))
            rows[i] = fitting[rng.integers(len(fitting))]
        return rows
