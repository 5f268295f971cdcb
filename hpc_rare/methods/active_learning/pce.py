"""A polynomial chaos expansion: the mean and Sobol indices, and the tail by walks on it.

The polynomials are orthonormal for the inputs' law, so the mean is the constant coefficient, and
each other coefficient's square is a share of the variance. The expansion is fitted where the inputs
usually are, so its far tail is an extrapolation.
"""

import math

import numpy as np
from scipy import special

from hpc_rare.core import Answer, Code, Diagnostic, Goal, JobError, State
from hpc_rare.core.streams import stream
from hpc_rare.estimators.intervals import critical_value
from hpc_rare.methods.active_learning import panels
from hpc_rare.methods.active_learning.answer import SurrogateFindings
from hpc_rare.methods.active_learning.keys import PceTable
from hpc_rare.methods.active_learning.plan import Learning
from hpc_rare.methods.base.plan import Forecast, Method
from hpc_rare.surrogates import designs
from hpc_rare.surrogates.chaos.learner import Expansion
from hpc_rare.surrogates.chaos.polynomials import mean_and_deviation
from hpc_rare.surrogates.kriging.mean import UNSEEN

_KNOWN_A_POINT = 4
"""The design grows by one point for this many known. Such large steps do, since nothing is
aimed."""
_CAUTION = 3
"""The design stops growing at a leave-one-out error this many times below the goal's, since that
error is not the estimate's own."""
_SEQUENCES = 16
"""This many scrambled Sobol sequences integrate the expansion, and their spread gives the error."""
_SEQUENCE_LENGTH = 2**13
"""The points in each sequence. A power of 2 keeps a Sobol sequence balanced."""

_NOT_A_SAMPLE = Diagnostic(
    Code.OTHER_QUESTION,
    "The simulations are not a sample of the inputs' law, so the mean and the indices are "
    "extrapolations, with no interval. A run for the mean without method.data draws one.",
)


class Pce(Learning):
    @property
    def key_for_width(self) -> str:
        return ""

    def usual_points(self) -> int:
        return max(1, len(self.findings.outputs) // _KNOWN_A_POINT)

    def is_calm(self, found: State) -> bool:
        """An iteration's `cov` is the leave-one-out error over the output's standard deviation."""
        return found["cov"] <= self.findings.budget.cov / _CAUTION

    def drift(self) -> float:
        return 0.0

    def forecast(self, probability: float) -> Forecast:
        if self.goal.quantity != "mean":
            return super().forecast(probability)
        calls, width = self.findings.budget.calls, self.findings.budget.first
        return Forecast(calls, 1e4 + 16 * calls * (self.space.dimension + 1), 1, max(1, width))


class PceFindings(SurrogateFindings):
    def answer(self, goal: Goal) -> Answer:
        if goal.quantity != "mean" and self.goal.quantity != "mean":
            return super().answer(goal)
        if goal.quantity != "mean" or goal.target:
            raise JobError("`pce` gives the plain mean, and the tail only if its job asks for one")
        if not (self.done and self.latest):
            return self.unready()
        expansion = self.learner.surrogate(self.points, self.outputs, self.last)
        assert isinstance(expansion, Expansion)
        (details, warnings), (mean, sampling) = expansion.describe(), self._mean(expansion)
        warnings, mean = warnings + self.data_warnings(), self.goal.sign * mean
        if not expansion.follows_the_law(stream(self.seed, "law")):
            return Answer(mean, None, None, [_NOT_A_SAMPLE, *warnings], details)
        # What the expansion leaves unexplained averages out as it would in plain sampling.
        count = len(expansion.known.sound[1])
        unexplained = max(expansion.chaos.error, 1e-20) / count
        error = math.hypot(sampling, 2 * expansion.warp.scale * math.sqrt(unexplained))
        half = critical_value(goal.confidence, count - len(expansion.chaos.terms)) * error
        cov = error / abs(mean) if mean else None
        warnings = [*self.missed(cov), UNSEEN, *warnings]
        return Answer(mean, (mean - half, mean + half), cov, warnings, details)

    def _mean(self, expansion: Expansion) -> tuple[float, float]:
        """The mean level and its sampling error. Dependence makes the terms' means other than 0."""
        if self.space.is_independent:
            return float(expansion.chaos.coefficients[0]), 0.0
        rng, means = stream(self.seed, "mean"), np.empty(_SEQUENCES)
        for index in range(_SEQUENCES):
            unit = designs.sobol(_SEQUENCE_LENGTH, self.space.dimension, rng).clip(1e-12, 1 - 1e-12)
            means[index] = expansion.chaos(expansion.features.of_normal(special.ndtri(unit))).mean()
        return float(means.mean()), mean_and_deviation(means)[1] / math.sqrt(_SEQUENCES - 1)


PCE = Method(PceTable, PceFindings, Pce, panels.draw)
