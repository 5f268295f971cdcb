"""Independence Metropolis moves to a fitted proposal, mixed with local moves.

A state that the proposal does not explain, as in a minor failure mode, would hardly ever accept an
independent draw, so it moves locally instead. Let f be the density of the proposal over that of
the inputs, suitably scaled. A chain makes an independence move with probability ``f / (1 + f)``.
Either kind of move is then accepted with probability ``min(1, (1 + f(old)) / (1 + f(new)))``,
which takes no model call. That leaves the law of the inputs unchanged however bad the fit, so a bad
fit only wastes calls.

The axis of the chains comes last in the arrays here, where NumPy's loops are fast.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from hpc_rare.core import Floats, Ints
from hpc_rare.walks.independence.proposal import SkewNormals
from hpc_rare.walks.kernels import Proposal, rotated
from hpc_rare.walks.population import put_rows

_LEAST_CUT = 1e-3
"""A cut must leave out at least about this share of the normal law, so that tau is finite."""
_MOST_LOG_ODDS = 600
"""The log of f is capped at this, so that its exponential cannot overflow."""


@dataclass
class IndependenceMoves:
    """The moves of n chains in one round. Each uses the k laws of its side, cut at its own bar.

    Attributes
    ----------
    axes, widths : (2, k, r, d) and (2, k, r)
        Those of `SkewNormals`, for each side.
    side : (n,)
    rho, tau, log_tail : (k, n)
        The sharpness and the place of each cut, and ``log Phi(-tau)``.
    log_height, share : (k, n)
        The log of the factor of each law in f, and the cumulative chance of drawing from it.
    odds, new_odds : (n,)
        1 + f where the chains stand, and at their proposals.
    independent : (n,)
        Which of the proposals are independent draws.
    counts : (2, 2)
        The moves proposed and accepted. The first row is for the local moves.
    """

    axes: Floats
    widths: Floats
    side: Ints
    rho: Floats
    tau: Floats
    log_tail: Floats
    log_height: Floats
    share: Floats
    odds: Floats
    new_odds: Floats
    independent: np.ndarray
    counts: Floats

    @classmethod
    def of(cls, laws: SkewNormals, odds: float, side: Ints, deeper: Floats, states: Floats) -> Self:
        """Set up the moves of chains that stand on ``(n, d)`` states.

        `odds` is f at a typical state. `deeper`, ``(n,)``, is how much the depth of each chain's
        bar exceeds the depth at which the laws were fitted.
        """
        from scipy.special import ndtri_exp

        log_height = math.log(odds) + (1 - laws.widths**2).sum(axis=2) / 2
        log_masses = log_height + laws.log_tail + np.log(laws.widths).sum(axis=2)
        share = np.exp(log_masses - log_masses.max(axis=1, keepdims=True)).cumsum(axis=1)
        by_side = np.array([laws.rho, laws.log_tail, log_height, share / share[:, -1:]])
        rho, log_tail, log_height, share = by_side.transpose(0, 2, 1).take(side, axis=2)
        # All of a chain's laws are cut by the same factor, which leaves their shares as they are.
        log_tail -= np.maximum(deeper, log_tail.max(axis=0) + _LEAST_CUT)
        by_chain = side, rho, -ndtri_exp(log_tail), log_tail, log_height, share
        unset = np.empty(0), np.empty(0), np.empty(0)
        moves = cls(laws.axes, laws.widths, *by_chain, *unset, np.zeros((2, 2)))
        moves.odds = moves._odds_at(states)
        return moves

    def propose(self, rng: np.random.Generator, states: Floats, step: float) -> Proposal:
        """Propose a move of either kind for each chain, and apply Metropolis's rule to it."""
        kind, uniform = rng.random((2, len(states)))
        self.independent = kind * self.odds > 1
        noise = rng.standard_normal(states.shape)
        proposals = self._draws(rng, noise)
        (local,) = (~self.independent).nonzero()
        put_rows(proposals, local, rotated(states.take(local, 0), noise.take(local, 0), step))
        self.new_odds = self._odds_at(proposals)
        (rows,) = (uniform * self.new_odds < self.odds).nonzero()
        return Proposal(proposals.take(rows, axis=0), rows)

    def record(self, moved: Ints) -> None:
        """Take note that these chains have moved to their proposals."""
        self.odds[moved] = self.new_odds[moved]
        tried, kept = np.count_nonzero(self.independent), np.count_nonzero(self.independent[moved])
        self.counts += np.array([[len(self.odds) - tried, len(moved) - kept], [tried, kept]], float)

    @cached_property
    def _blur(self) -> Floats:
        return np.sqrt(1 - self.rho**2)

    @cached_property
    def _own(self) -> Ints:
        """Where each chain's own side is in a flattened ``(2, k, n)`` array, as ``(k, n)``."""
        return np.arange(self.rho.size).reshape(self.rho.shape) + self.side * np.intp(self.rho.size)

    def _draws(self, rng: np.random.Generator, noise: Floats) -> Floats:
        """Turn standard normal points, ``(n, d)``, into draws from the proposal."""
        from scipy.special import ndtri_exp

        modes, count = self.rho.shape
        law, rho, blur, log_tail = self.side, self.rho[0], self._blur[0], self.log_tail[0]
        if modes > 1:
            mode = (self.share < rng.random(count)).sum(axis=0)
            law, drawn = law * modes + mode, mode * count + np.arange(count)
            rho, blur, log_tail = (a.take(drawn) for a in (self.rho, self._blur, self.log_tail))
        beyond = -ndtri_exp(log_tail - rng.standard_exponential(count))
        change = self._along(noise)
        lengthwise = rho * beyond + (blur - 1) * change[:, :, -1]
        change *= self.widths[..., None] - 1
        change[:, :, -1] = lengthwise
        change *= np.eye(2 * modes).take(law, axis=1).reshape(2, modes, 1, count)
        return noise + change.reshape(-1, count).T @ self.axes.reshape(-1, noise.shape[1])

    def _odds_at(self, states: Floats) -> Floats:
        """1 + f at the state of each chain, ``(n,)``."""
        from scipy.special import ndtr

        along = self._along(states)
        past = self.rho * along[:, :, -1].take(self._own) - self.tau
        narrowing = (0.5 - 0.5 / self.widths**2)[:, :, None] @ np.square(along, out=along)
        logs, cut = self.log_height + narrowing.take(self._own), ndtr(past / self._blur)
        return 1 + (np.exp(np.minimum(logs, _MOST_LOG_ODDS)) * cut).sum(axis=0)

    def _along(self, points: Floats) -> Floats:
        """The coordinates of the points on every axis, ``(2, k, r, n)``."""
        return (self.axes.reshape(-1, points.shape[1]) @ points.T).reshape(*self.widths.shape, -1)
