"""Inputs whose joint density is known up to a constant.

The job's marginal laws then serve only as a map from standard normal space, which gives the
support and the scales. In that space the density is the user's, times the map's slope.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpc_rare.core import Floats, RunError
from hpc_rare.inputs.marginals import EXTREME_SCORE
from hpc_rare.walks.kernels import Kernel, Move, Proposal, metropolis_choice, random_walk

_FIRST_BURN_IN, _LONGEST_BURN_IN = 200, 25_600


@dataclass(frozen=True)
class DensityMetropolis(Kernel):
    """Walter 2016, Algorithm 16. `log_density` takes ``(n, d)`` points in physical units."""

    log_density: Callable[[Floats], Floats]

    name = "metropolis"
    usual_steps = 8

    def propose(self, rng: np.random.Generator, states: Floats, move: Move) -> Proposal:
        proposals = random_walk(rng, states, move.step)
        log_ratio = self._log_target(proposals) - self._log_target(states)
        (rows,) = metropolis_choice(rng, log_ratio).nonzero()
        return Proposal(proposals[rows], rows)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """The ends of independent chains, run until doubling their length changes nothing.

        This takes no model call. Fewer than 200 chains could not tell that they had settled.
        """
        states = super().draw(rng, max(count, 200))
        logs, length, calm = self._log_target(states), _FIRST_BURN_IN, 0
        while calm < 2:
            if length > _LONGEST_BURN_IN:
                raise RunError(
                    "dependence.log_density: chains on this density do not settle. Check that it "
                    "has a finite integral, and give [inputs] laws that are closer to it."
                )
            before = np.column_stack([states, np.abs(states), logs])
            for _ in range(length):
                self._burn(rng, states, logs)
            change = np.column_stack([states, np.abs(states), logs]) - before
            drift = np.abs(change.mean(axis=0)) * np.sqrt(len(states)) > 4 * change.std(axis=0)
            calm = 0 if drift.any() or logs.min() <= _IMPOSSIBLE else calm + 1
            length *= 1 if calm else 2
        if np.mean(np.abs(states).max(axis=1) > 25) > 0.05:
            raise RunError(
                "dependence.log_density: the density reaches far past the laws in [inputs]. Check "
                "that it is a logarithm and has a finite integral, or give wider laws."
            )
        return states[:count]

    def _burn(self, rng: np.random.Generator, states: Floats, logs: Floats) -> None:
        """A move of any size, or else a fresh draw, which lets chains change modes."""
        fresh = rng.random() < 0.3
        if fresh:
            proposals = rng.standard_normal(states.shape)
        else:
            proposals = random_walk(rng, states, 10 ** rng.uniform(-2, 0, (len(states), 1)))
        new = self._log_target(proposals)
        log_ratio = new - logs + fresh * (proposals**2 - states**2).sum(axis=1) / 2
        kept = metropolis_choice(rng, log_ratio)
        states[kept], logs[kept] = proposals[kept], new[kept]

    def _log_target(self, states: Floats) -> Floats:
        inside = np.abs(states).max(axis=1) < EXTREME_SCORE
        states = np.where(inside[:, None], states, 0.0)
        rise = self.space.to_physical(states + 1e-4) - self.space.to_physical(states - 1e-4)
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = self.log_density(self.space.to_physical(states)) + np.log(rise).sum(axis=1)
        return np.where(inside & np.isfinite(logs), logs, _IMPOSSIBLE)


_IMPOSSIBLE = -1e100
"""Stands for log 0, so that differences stay defined."""
