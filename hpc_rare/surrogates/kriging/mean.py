"""The mean of the output from kriging, which is Bayesian quadrature.

The process models a warped level, so the mean is not linear in it. Its error, and the choice of the
next simulations, take the warp to be straight about each prediction. A simulation is chosen where
it is expected to lower the variance of the mean the most.

The error allows for what the process does not know, and not for a spike that no simulation has met.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import special

from hpc_rare.core import Answer, Code, Diagnostic, Floats, Goal, State
from hpc_rare.estimators.intervals import critical_value
from hpc_rare.surrogates import designs
from hpc_rare.surrogates.candidates import systematic_sample, untried
from hpc_rare.surrogates.kriging.learner import KrigingLearner
from hpc_rare.surrogates.kriging.process import observe, observe_last
from hpc_rare.surrogates.learner import Iteration
from hpc_rare.surrogates.surrogate import TINY, GaussianSurrogate

_SEQUENCES = 8
"""The integral is taken over this many scrambled Sobol sequences, whose spread gives its error."""
_ITERATION_LENGTH = 2**9
"""The length of each sequence in an iteration, which needs only a rough integral."""
_FINAL_LENGTH = 2**13
"""The length of each sequence for the final answer."""
_WIDE = 1.6
"""Each point is used twice: as it is, and this many times further from the origin."""
_NODES = 500
"""The surrogate's variance is summed over this many of the points."""
_FREEDOM = 6
"""Like the error of a probability, that of the mean gets few degrees of freedom."""
_REACH = 1e-3
"""The first design reaches as far as an event of this probability."""

UNSEEN = Diagnostic(
    Code.APPROXIMATION, "The interval leaves out any rare outputs that no simulation has seen."
)


@dataclass(frozen=True)
class _Quadrature:
    """The mean level and its two errors.

    The surrogate's `own` error is in proportion to ``sqrt(pull @ covariance @ pull)``, with the
    covariance between its ``(m, d)`` `nodes`.
    """

    mean: float
    own: float
    sampling: float
    nodes: Floats
    pull: Floats

    @classmethod
    def of(cls, surrogate: GaussianSurrogate, length: int, rng: Generator) -> "_Quadrature":
        dimension = surrogate.features.space.dimension
        units = [designs.sobol(length, dimension, rng) for _ in range(_SEQUENCES)]
        normal = special.ndtri(np.vstack(units).clip(1e-12, 1 - 1e-12))
        normal = np.hstack([normal, _WIDE * normal]).reshape(-1, dimension)
        wider = np.sum(normal**2, axis=1) * (1 - _WIDE**-2) / 2 - dimension * math.log(_WIDE)
        weights = special.expit(-wider).reshape(_SEQUENCES, -1)
        weights = (weights / weights.sum(axis=1, keepdims=True)).ravel() / _SEQUENCES

        (warped, deviation), warp = surrogate.predict(normal), surrogate.warp
        levels = warp.inverse(warped)
        means = _SEQUENCES * np.reshape(weights * levels, (_SEQUENCES, -1)).sum(axis=1)
        slopes = weights * np.hypot(warp.scale, levels - warp.centre)
        rows, factors = systematic_sample(slopes * (deviation + TINY) + TINY, _NODES, rng)
        unit, pull = slopes.sum(), factors * slopes[rows]
        variance = (pull / unit) @ surrogate.covariance(normal[rows]) @ (pull / unit)
        ratio = surrogate.appraise(float(np.median(warped)))[0]["error_ratio"]
        own = unit * math.sqrt(max(0, variance)) * max(1, ratio)
        sampling = unit * np.std(means / unit, ddof=1) / math.sqrt(_SEQUENCES)
        return cls(float(means.mean()), own, sampling, normal[rows], pull / unit)


def kriged_mean(surrogate: GaussianSurrogate, goal: Goal, rng: Generator) -> Answer:
    """The mean output by this surrogate. `goal` has the sign with which it was fitted."""
    found = _Quadrature.of(surrogate, _FINAL_LENGTH, rng)
    mean, error = goal.sign * found.mean, math.hypot(found.own, found.sampling)
    half = float(critical_value(goal.confidence, _FREEDOM) * error)
    middle = float(np.median(surrogate.warp(surrogate.known.sound[1])))
    details, warnings = surrogate.appraise(middle)
    cov = float(error / abs(mean)) if mean else None
    return Answer(mean, (mean - half, mean + half), cov, [UNSEEN, *warnings], details)


@dataclass(frozen=True, kw_only=True)
class MeanLearner(KrigingLearner):
    """The learner of `bmp` for a mean."""

    @property
    def reach(self) -> float:
        return designs.radius(_REACH, self.space.dimension)

    def take(self, iteration: Iteration) -> State:
        fitted = self.fitted(iteration.points, iteration.outputs, iteration.last, iteration.rng)
        kriged = self.surrogate(iteration.points, iteration.outputs, fitted)
        found = _Quadrature.of(kriged, _ITERATION_LENGTH, iteration.rng)
        pending = self.pending(iteration)
        covariance = kriged.covariance(np.vstack([found.nodes, pending]))
        covariance = observe_last(covariance, len(pending))
        free = untried(kriged, kriged.features.of_normal(found.nodes))
        chosen: list[int] = []
        while len(chosen) < iteration.count and free.any():
            gains = (found.pull @ covariance) ** 2 / np.maximum(np.diag(covariance), TINY)
            best = int(np.where(free, gains, -1).argmax())
            chosen.append(best)
            covariance = observe(covariance, best)
            free[best] = False
        size, points = abs(found.mean) or TINY, self.space.to_physical(found.nodes[chosen])
        errors = {"cov": float(found.own / size), "noise": float(found.sampling / size)}
        return {**fitted, "estimate": found.mean, **errors, "points": points}
