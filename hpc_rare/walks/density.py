"""A kernel for inputs whose joint density is known up to a constant.

The job's marginal laws then serve only as a map x(z) from standard normal space, which gives the
support and the scales. The density of z is the user's density at x(z), times the slope of the map,
and a Metropolis random walk samples it (Walter 2016, Algorithm 16).

There are no exact first states, so they come from long chains. Those may miss a mode of the density
that lies far outside the marginal laws.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpc_rare.core import Floats, RunError
from hpc_rare.inputs.marginals import EXTREME_SCORE
from hpc_rare.walks.kernels import Metropolis, metropolis_choice, random_walk

_FIRST_BURN_IN = 200
"""The length of the first stretch of burn-in."""
_LONGEST_BURN_IN = 25_600
"""A stretch doubles in length up to this, which is seven times, and that bounds the wait."""
_FEWEST_CHAINS = 200
"""Fewer chains than this could not tell that they had settled."""
_DRIFT_ERRORS = 4
"""A stretch is calm if no mean has moved by this many standard errors."""
_CALM_STRETCHES = 2
"""The chains have settled after this many calm stretches in a row, since one could be luck."""
_FAR_SCORE = 25
"""A chain that ends beyond this normal score counts as far out."""
_MOST_FAR = 0.05
"""If more than this share of the chains end far out, they have run away."""
_FRESH_SHARE = 0.3
"""The share of burn-in moves that are fresh draws."""
_STEP_DECADES = 2
"""The other moves have step sizes that span this many powers of ten, because the scale of the
density is not known."""
_HALF_STEP = 1e-4
"""Half the width of the difference that gives the slope of the map."""
_IMPOSSIBLE = -1e100
"""A stand-in for log 0, with which differences of logarithms stay defined."""


@dataclass(frozen=True)
class DensityMetropolis(Metropolis):
    """A Metropolis random walk on the user's density.

    Parameters
    ----------
    space : Space
        The marginal laws, which give the support and the scales.
    log_density : callable
        It takes ``(n, d)`` points in physical units, and returns ``(n,)`` logarithms.
    """

    log_density: Callable[[Floats], Floats]

    def _log_ratio(self, states: Floats, proposals: Floats) -> Floats:
        return self._log_target(proposals) - self._log_target(states)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Run independent chains until they settle, and return their ends. No model is called."""
        states = super().draw(rng, max(count, _FEWEST_CHAINS))
        logs, length, calm = self._log_target(states), _FIRST_BURN_IN, 0
        while calm < _CALM_STRETCHES:
            if length > _LONGEST_BURN_IN:
                raise RunError(
                    "dependence.log_density: chains on this density do not settle. Check that it "
                    "has a finite integral, and give [inputs] laws that are closer to it."
                )
            before = np.column_stack([states, np.abs(states), logs])
            for _ in range(length):
                self._burn(rng, states, logs)
            change = np.column_stack([states, np.abs(states), logs]) - before
            drift = np.abs(change.mean(0)) * np.sqrt(len(states)) > _DRIFT_ERRORS * change.std(0)
            calm = 0 if drift.any() or logs.min() <= _IMPOSSIBLE else calm + 1
            if not calm:
                length *= 2
        if np.mean(np.abs(states).max(axis=1) > _FAR_SCORE) > _MOST_FAR:
            raise RunError(
                "dependence.log_density: the density reaches far past the laws in [inputs]. Check "
                "that it is a logarithm and has a finite integral, or give wider laws."
            )
        return states[:count]

    def _burn(self, rng: np.random.Generator, states: Floats, logs: Floats) -> None:
        """Make a move of a random size, or else a fresh draw, which lets chains change modes."""
        if fresh := rng.random() < _FRESH_SHARE:
            proposals = rng.standard_normal(states.shape)
        else:
            steps = 10 ** rng.uniform(-_STEP_DECADES, 0, (len(states), 1))
            proposals = random_walk(rng, states, steps)
        new = self._log_target(proposals)
        kept = metropolis_choice(rng, new - logs + fresh * (proposals**2 - states**2).sum(1) / 2)
        states[kept], logs[kept] = proposals[kept], new[kept]

    def _log_target(self, states: Floats) -> Floats:
        inside = np.abs(states).max(axis=1) < EXTREME_SCORE
        states, physical = np.where(inside[:, None], states, 0.0), self.space.to_physical
        rise = physical(states + _HALF_STEP) - physical(states - _HALF_STEP)
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = self.log_density(physical(states)) + np.log(rise).sum(axis=1)
        return np.where(inside & np.isfinite(logs), logs, _IMPOSSIBLE)
