"""A polynomial chaos expansion as the surrogate.

Its simulations fill the space, and are not aimed at the threshold. The expansion (see
`polynomials`) is therefore good for the mean and the Sobol indices, while its far tail is an
extrapolation. Its only measure of error is the leave-one-out error over all the simulations, which
says little about a region where there are none.
"""

import math
from dataclasses import asdict, dataclass

import numpy as np
from scipy import special

from hpc_rare.core import Code, Diagnostic, Floats, Ints, State
from hpc_rare.inputs.marginals import Normal
from hpc_rare.inputs.space import labels
from hpc_rare.surrogates import designs
from hpc_rare.surrogates.chaos.polynomials import Chaos, mean_and_deviation
from hpc_rare.surrogates.learner import Iteration, Learner
from hpc_rare.surrogates.surrogate import ROUGH_ERROR, Features, Surrogate, TrainingSet, Warp

_MOST_FITTED = 5000
"""More simulations than this are thinned, which bounds the cost of the regressions."""
_POOR_ERROR = 0.01
"""A rule of thumb: an expansion is poor if it leaves this share of the variance unexplained."""
_REFERENCE_DRAWS = 20_000
"""The simulations are compared with a far larger sample of the inputs, of this size."""
_SIGNIFICANCE = 0.01
"""The comparison gives a false alarm in at most about this share of runs."""
_DECIMALS = 9
"""Both samples are rounded to this many decimals, so that the same discrete value compares as
equal."""
_CUBE_MARGIN = 1e-12
"""A point on a face of the unit cube would have an infinite normal score."""


class Expansion(Surrogate):
    """A fitted expansion, seen as a surrogate.

    Parameters
    ----------
    features : Features
        The variables of its polynomials.
    known : TrainingSet
        The simulations so far. Their mean and standard deviation are the warp's centre and scale.
    chaos : Chaos
        The expansion of the level, which is not warped.
    """

    def __init__(self, features: Features, known: TrainingSet, chaos: Chaos):
        super().__init__(features, known, Warp(*mean_and_deviation(known.sound[1])))
        self.chaos = chaos

    def predict(self, normal: Floats) -> tuple[Floats, Floats]:
        return self.warp(self.chaos(self.features.of_normal(normal))), np.zeros(len(normal))

    def slack(self, level: float) -> tuple[float, float]:
        """Return the warped levels two leave-one-out errors below and above this one."""
        output, error = self.warp.inverse(level), 2 * self.warp.scale * math.sqrt(self.chaos.error)
        return float(self.warp(output - error)), float(self.warp(output + error))

    def follows_the_law(self, rng: np.random.Generator) -> bool:
        """Tell whether the simulations could be a sample of the inputs' law, with no crash.

        Kolmogorov-Smirnov tests compare each feature, and the distance from the origin, with those
        of a reference sample that is drawn from `rng`.
        """
        from scipy.stats import ks_2samp

        points = self.known.sound[0]
        usual = self.features.of_normal(rng.standard_normal((_REFERENCE_DRAWS, points.shape[1])))
        ours, theirs = (np.c_[p, (p**2).sum(axis=1)].round(_DECIMALS) for p in (points, usual))
        p_values = ks_2samp(ours, theirs, method="asymp").pvalue
        no_crash = len(points) == len(self.known.points)
        return no_crash and p_values.min() > _SIGNIFICANCE / len(p_values)

    def appraise(self, level: float) -> tuple[State, list[Diagnostic]]:
        details, warnings = self.describe()
        return details, [ROUGH_ERROR.format("expansion"), *warnings, *super().appraise(level)[1]]

    def describe(self) -> tuple[State, list[Diagnostic]]:
        """Return the details and warnings that hold for any goal, such as the Sobol indices."""
        chaos, space, warnings = self.chaos, self.features.space, []
        details: State = {
            "simulations": len(self.known.sound[1]),
            "degree": int(chaos.terms.sum(axis=1).max()),
            "terms": len(chaos.terms),
            "leave_one_out_error": chaos.error,
        }
        if space.is_independent:
            for key, indices in zip(("first", "total"), chaos.sobol_indices(), strict=True):
                named = zip(labels(space.columns), indices.tolist(), strict=True)
                details[f"sobol_{key}"] = dict(named)
        else:
            warnings.append(
                Diagnostic(
                    Code.UNSUITED_METHOD,
                    "There are no Sobol indices, since the inputs are dependent.",
                )
            )
        if chaos.error > _POOR_ERROR:
            warnings.append(
                Diagnostic(
                    Code.ROUGH,
                    f"The expansion is poor: its leave-one-out error is {chaos.error:.0%} of the "
                    "variance. Raise method.calls, or use `walks` if the model is not smooth.",
                )
            )
        return details, warnings


@dataclass(frozen=True, kw_only=True)
class ChaosLearner(Learner):
    """The learner of `pce`. It takes the arguments of `Learner`."""

    def first_design(self, count: int, rng: np.random.Generator) -> Floats:
        """Return points of the inputs' own law. For a goal in the tail, half fill the ball."""
        outer = 0 if self.goal.quantity == "mean" else count // 2
        unit = designs.sobol(count - outer, self.space.dimension, rng)
        usual = self.space.to_physical(special.ndtri(unit.clip(_CUBE_MARGIN, 1 - _CUBE_MARGIN)))
        return np.concatenate([usual, super().first_design(outer, rng)]) if outer else usual

    def thinned(self, places: Floats, levels: Floats) -> Ints:
        """Keep evenly spaced rows, since a choice by place or by level would bias the mean."""
        return np.arange(0, len(levels), math.ceil(len(levels) / _MOST_FITTED))

    def take(self, iteration: Iteration) -> State:
        """Run an iteration; see `Learner.take`. It gives no estimate, and ignores the criterion.

        The expansion is stored as "chaos". Its variables are the inputs' normal scores or, if
        "by_value" is true, their values, whichever fits better. "cov" is the leave-one-out error
        over the standard deviation of the outputs.
        """
        fits = []
        all_normal = all(isinstance(law, Normal) for law in self.space.marginals)
        for by_value in (False,) if all_normal else (False, True):
            features = Features(self.space, by_value)
            known = self.simulations(iteration.points, iteration.outputs, features)
            fits.append((Chaos.fit(features, known), by_value))
        chaos, by_value = min(fits, key=lambda fit: fit[0].error)
        count, rng = iteration.count, iteration.rng
        points = self.first_design(count, rng) if count else iteration.points[:0]
        figures = {"estimate": math.nan, "cov": math.sqrt(chaos.error), "noise": 0.0}
        return {"chaos": asdict(chaos), "by_value": by_value, "points": points, **figures}

    def surrogate(self, points: Floats, outputs: Floats, fitted: State) -> Expansion:
        features = Features(self.space, fitted["by_value"])
        known = self.simulations(points, outputs, features)
        return Expansion(features, known, Chaos(**fitted["chaos"]))
