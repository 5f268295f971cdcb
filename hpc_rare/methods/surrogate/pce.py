"""A polynomial chaos expansion: the mean and Sobol indices, and the tail by walks on it.

The expansion is fitted where the inputs usually are, so its far tail is an extrapolation.
"""

import math

import numpy as np
from scipy import special

from hpc_rare.core import Answer, Forecast, Goal, JobError, State
from hpc_rare.core.streams import stream
from hpc_rare.methods.base.plan import Stages
from hpc_rare.methods.surrogate.plan import Learning
from hpc_rare.surrogates import designs
from hpc_rare.surrogates.chaos.learner import Expansion
from hpc_rare.surrogates.chaos.polynomials import mean_and_deviation


class Pce(Learning):
    def usual_points(self) -> int:
        return max(1, len(self.outputs) // 4)

    def is_calm(self, turn: State) -> bool:
        """A turn's `cov` is the leave-one-out error over the output's standard deviation."""
        return turn["cov"] <= self.budget.cov / 3

    def drift(self) -> float:
        return 0.0

    def conclude(self) -> Stages:
        if self.goal.quantity != "mean":
            yield from super().conclude()

    def answer(self, goal: Goal) -> Answer:
        if goal.quantity != "mean" and self.goal.quantity != "mean":
            return super().answer(goal)
        if goal.quantity != "mean" or goal.thresholds:
            raise JobError(
                "the expansion gives the plain mean, and the tail only if its job asks about one"
            )
        if unready := self.unready(bool(self.last)):
            return unready
        expansion = self.learner.surrogate(self.points, self.outputs, self.last)
        assert isinstance(expansion, Expansion)
        details, warnings = expansion.describe()
        warnings += self.doubts_about_data()
        mean, sampling = self._mean(expansion)
        if not expansion.follows_the_law(stream(self.seed, "law")):
            note = (
                "The simulations are not a sample of the inputs' law, so the mean and the indices "
                "are extrapolations, with no interval. A run for the mean, without method.data, "
                "draws such a sample."
            )
            return Answer(self.goal.sign * mean, None, None, [note, *warnings], details)
        # What the expansion leaves unexplained averages out as it would in plain sampling.
        levels, terms = expansion.known.sound[1], len(expansion.chaos.terms)
        unexplained = max(expansion.chaos.error, 1e-20) / len(levels)
        error = math.hypot(sampling, 2 * expansion.warp.scale * math.sqrt(unexplained))
        half = float(special.stdtrit(len(levels) - terms, (1 + goal.confidence) / 2)) * error
        note = "The interval leaves out any rare outputs that no simulation has seen."
        cov, mean = error / abs(mean) if mean else None, self.goal.sign * mean
        warnings = [*self.missed(cov), note, *warnings]
        return Answer(mean, (mean - half, mean + half), cov, warnings, details)

    def forecast(self, probability: float) -> Forecast:
        if self.goal.quantity != "mean":
            return super().forecast(probability)
        calls = self.budget.calls
        width = self.budget.points or max(1, calls // 8)
        return Forecast(calls, 1e4 + 16 * calls * (self.space.dimension + 1), width, 2 * width)

    def _mean(self, expansion: Expansion) -> tuple[float, float]:
        """With its sampling error. Dependent inputs make the terms' own means other than 0."""
        if self.space.copula is None:
            return float(expansion.chaos.coefficients[0]), 0.0
        rng, means = stream(self.seed, "mean"), []
        for _ in range(16):
            unit = designs.sobol(2**13, self.space.dimension, rng).clip(1e-12, 1 - 1e-12)
            means.append(expansion.chaos(expansion.features.of_normal(special.ndtri(unit))).mean())
        return float(np.mean(means)), mean_and_deviation(np.array(means))[1] / math.sqrt(15)
