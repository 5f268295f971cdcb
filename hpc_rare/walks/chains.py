"""The round in progress: one Markov chain for each moving walk."""

from dataclasses import dataclass, replace

import numpy as np

from hpc_rare.core import Floats, Ints
from hpc_rare.walks.kernels import Proposal
from hpc_rare.walks.population import Ranks, put_rows


def tie_breakers(rng: np.random.Generator, levels: Floats, bar: Ranks) -> Floats:
    """Fresh tie-breakers, given that the states rank above the bar."""
    ties = rng.standard_exponential(len(levels))
    (tied,) = (levels == bar.real).nonzero()
    ties[tied] += np.maximum(bar.imag[tied], 0)
    return ties


@dataclass
class Chains:
    """Chains that must each stay above a bar.

    Attributes
    ----------
    row : (k,)
        The population's row on which each walk stands.
    parent : (k,)
        The history's row from which each chain started.
    state, level : (k, d) and (k,), or twice as long
        Where the chains stand. Spares are a second half, which ends up holding them two thirds of
        the way. Those states can start later chains too, at no cost.
    """

    row: Ints
    bar: Ranks
    parent: Ints
    state: Floats
    level: Floats
    moves: int
    made: int = 0
    proposed: int = 0
    accepted: int = 0

    def with_spares(self) -> "Chains":
        state, level = (np.concatenate([column, column]) for column in (self.state, self.level))
        return replace(self, state=state, level=level)

    def move(self, rng: np.random.Generator, proposal: Proposal, levels: Floats) -> Ints:
        """Keep the proposals that rank above the bar, and return the chains that have moved."""
        count, rows = len(self.row), proposal.rows
        if len(self.level) > count and self.made == self.moves - max(1, self.moves // 3):
            self.state[count:], self.level[count:] = self.state[:count], self.level[:count]
        bar = self.bar if rows is None else self.bar[rows]
        (kept,) = (levels >= bar.real).nonzero()
        if np.count_nonzero(levels == bar.real):
            ties = tie_breakers(rng, self.level[kept if rows is None else rows[kept]], bar[kept])
            kept = kept[(levels[kept] > bar.real[kept]) | (ties > bar.imag[kept])]
        self.proposed += count
        return self._keep(proposal, levels, kept)

    def serve(self, rng: np.random.Generator, draws: Proposal, levels: Floats) -> None:
        """Keep independent draws that rank above the bar. A chain without one has level NaN."""
        bar, ties = self.bar[draws.rows], rng.standard_exponential(len(levels))
        above = (levels > bar.real) | ((levels == bar.real) & (ties > bar.imag))
        self._keep(draws, levels, above.nonzero()[0])
        self.proposed += len(levels)
        if self.accepted == len(self.row):
            self.moves = self.made

    def _keep(self, proposal: Proposal, levels: Floats, kept: Ints) -> Ints:
        rows = kept if proposal.rows is None else proposal.rows[kept]
        put_rows(self.state, rows, proposal.states.take(kept, axis=0))
        self.level[rows] = levels[kept]
        self.accepted += len(kept)
        self.made += 1
        return rows
