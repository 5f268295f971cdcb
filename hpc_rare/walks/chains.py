"""The Markov chains of one round.

A kernel that is reversible for the law of the inputs stays reversible for that law above a bar, if
every move that falls below the bar is refused (Walter 2016, Algorithm 18). So a chain that starts
with the right law ends with it. A short chain ends close to its start, however, and
`estimators.tail` measures what that dependence costs.
"""

from dataclasses import dataclass, replace

import numpy as np

from hpc_rare.core import Floats, Ints
from hpc_rare.walks.kernels import Proposal
from hpc_rare.walks.population import Ranks, put_rows

_SPARE_ONE_IN = 3
"""A spare is taken when one in this many of a chain's moves remain. It has then left the start
behind, and still differs from the end."""


def tie_breakers(rng: np.random.Generator, levels: Floats, bar: Ranks) -> Floats:
    """Draw tie-breakers for states on these levels, given that each ranks above its bar."""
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
    bar : (k,)
        The rank that each chain must stay above.
    parent : (k,)
        The history's row from which each chain started.
    state, level : (k, d) and (k,), or twice as long
        Where the chains stand. A second half holds the spares, which are copies of the chains
        taken two thirds of the way along. Later chains can start from them too, at no cost.
    moves, made : int
        The length of each chain, or -1 if that is not fixed, and the moves made so far.
    proposed, accepted : int
        The moves of all the chains together.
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
        spare_at = self.moves - max(1, self.moves // _SPARE_ONE_IN)
        if len(self.level) > count and self.made == spare_at:
            self.state[count:], self.level[count:] = self.state[:count], self.level[:count]
        bar = self.bar if rows is None else self.bar[rows]
        (kept,) = (levels >= bar.real).nonzero()
        if np.count_nonzero(levels == bar.real):
            ties = tie_breakers(rng, self.level[kept if rows is None else rows[kept]], bar[kept])
            kept = kept[(levels[kept] > bar.real[kept]) | (ties > bar.imag[kept])]
        self.proposed += count
        return self._keep(proposal, levels, kept)

    def take_draws(self, rng: np.random.Generator, draws: Proposal, levels: Floats) -> None:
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
