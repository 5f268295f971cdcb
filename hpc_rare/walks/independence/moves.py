"""Metropolis moves to an independent draw from ramps. Their acceptance step takes no model call.

A state that the ramps do not explain, as in a minor failure mode, could hardly ever jump, and
moves locally instead. With f the ramps' density over the inputs', suitably scaled, a chain jumps
with probability f / (1 + f). Either kind of move is then kept with probability
(1 + f(old)) / (1 + f(new)). That leaves the inputs' law unchanged, however bad the fit.

The chains' axis comes last here, where NumPy's loops are fast.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpc_rare.core import Floats, Ints
from hpc_rare.walks.independence.proposal import SkewNormals
from hpc_rare.walks.kernels import Proposal
from hpc_rare.walks.population import put_rows


@dataclass
class IndependenceMoves:
    """Two sides' k ramps, as each of n chains sees those of its own side, cut at its own bar.

    Attributes
    ----------
    axes, widths : (2, k, r, d) and (2, k, r)
    side : (n,)
    rho, tau, log_tail, log_height, share : (k, n)
        `share` is the cumulative chance of drawing from each ramp.
    odds, new_odds, jumping : (n,)
        1 + f where the chains stand and at their proposals; and which of those are jumps.
    counts : (2, 2)
        Of local moves, then of jumps: those tried, and those kept.
    """

    axes: Floats
    widths: Floats
    side: np.ndarray
    rho: Floats
    tau: Floats
    log_tail: Floats
    log_height: Floats
    share: Floats
    odds: Floats
    new_odds: Floats
    jumping: np.ndarray
    counts: Floats

    @classmethod
    def of(
        cls, ramps: SkewNormals, usual: float, side: np.ndarray, deeper: Floats, states: Floats
    ) -> "IndependenceMoves":
        """`usual` is f at a typical state. Each bar's -log p is `deeper` than that of the fit."""
        from scipy.special import ndtri_exp

        log_height = math.log(usual) + (1 - ramps.widths**2).sum(axis=2) / 2
        log_masses = log_height + ramps.log_tail + np.log(ramps.widths).sum(axis=2)
        share = np.exp(log_masses - log_masses.max(axis=1, keepdims=True)).cumsum(axis=1)
        by_side = np.array([ramps.rho, ramps.log_tail, log_height, share / share[:, -1:]])
        rho, log_tail, log_height, share = by_side.transpose(0, 2, 1).take(side, axis=2)
        # All of a chain's ramps are cut by the same factor, which leaves their shares as they are.
        log_tail -= np.maximum(deeper, log_tail.max(axis=0) + 1e-3)
        by_chain = side, rho, -ndtri_exp(log_tail), log_tail, log_height, share
        unset = np.empty(0), np.empty(0), np.empty(0)
        jumps = cls(ramps.axes, ramps.widths, *by_chain, *unset, np.zeros((2, 2)))
        jumps.odds = jumps._odds_at(states)
        return jumps

    def propose(self, rng: np.random.Generator, states: Floats, step: float) -> Proposal:
        kind, verdict = rng.random((2, len(states)))
        self.jumping = kind * self.odds > 1
        noise, angle = rng.standard_normal(states.shape), step * math.pi / 2
        proposals = self._draws(rng, noise)
        (local,) = (~self.jumping).nonzero()
        turned = math.cos(angle) * states.take(local, 0) + math.sin(angle) * noise.take(local, 0)
        put_rows(proposals, local, turned)
        self.new_odds = self._odds_at(proposals)
        (rows,) = (verdict * self.new_odds < self.odds).nonzero()
        return Proposal(proposals.take(rows, axis=0), rows)

    def note(self, kept: Ints) -> None:
        """These chains have moved to their proposals."""
        self.odds[kept] = self.new_odds[kept]
        tried, won = np.count_nonzero(self.jumping), np.count_nonzero(self.jumping[kept])
        self.counts += np.array([[len(self.odds) - tried, len(kept) - won], [tried, won]], float)

    @cached_property
    def _blur(self) -> Floats:
        return np.sqrt(1 - self.rho**2)

    @cached_property
    def _own(self) -> Ints:
        """Where each chain's own side is in a flattened ``(2, k, n)`` array, as ``(k, n)``."""
        return np.arange(self.rho.size).reshape(self.rho.shape) + self.side * np.intp(self.rho.size)

    def _draws(self, rng: np.random.Generator, noise: Floats) -> Floats:
        """Standard normal points, ``(n, d)``, reshaped into draws from the ramps."""
        from scipy.special import ndtri_exp

        modes, count = self.rho.shape
        ramp, rho, blur, log_tail = self.side, self.rho[0], self._blur[0], self.log_tail[0]
        if modes > 1:
            mode = (self.share < rng.random(count)).sum(axis=0)
            ramp, drawn = ramp * modes + mode, mode * count + np.arange(count)
            rho, blur, log_tail = (a.take(drawn) for a in (self.rho, self._blur, self.log_tail))
        beyond = -ndtri_exp(log_tail - rng.standard_exponential(count))
        change = self._along(noise)
        lengthwise = rho * beyond + (blur - 1) * change[:, :, -1]
        change *= self.widths[..., None] - 1
        change[:, :, -1] = lengthwise
        change *= np.eye(2 * modes).take(ramp, axis=1).reshape(2, modes, 1, count)
        return noise + change.reshape(-1, count).T @ self.axes.reshape(-1, noise.shape[1])

    def _odds_at(self, states: Floats) -> Floats:
        from scipy.special import ndtr

        along = self._along(states)
        past = self.rho * along[:, :, -1].take(self._own) - self.tau
        narrowing = (0.5 - 0.5 / self.widths**2)[:, :, None] @ np.square(along, out=along)
        logs, cut = self.log_height + narrowing.take(self._own), ndtr(past / self._blur)
        return 1 + (np.exp(np.minimum(logs, 600)) * cut).sum(axis=0)

    def _along(self, points: Floats) -> Floats:
        """Coordinates on every axis, ``(2, k, r, n)``."""
        return (self.axes.reshape(-1, points.shape[1]) @ points.T).reshape(*self.widths.shape, -1)
