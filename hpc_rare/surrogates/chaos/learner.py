"""A polynomial chaos expansion as the surrogate. Its simulations fill space, and are not aimed."""

import math
from dataclasses import asdict, dataclass

import numpy as np
from scipy import special

from hpc_rare.core import Floats, State
from hpc_rare.inputs.marginals import Normal
from hpc_rare.inputs.space import labels
from hpc_rare.surrogates import designs
from hpc_rare.surrogates.chaos.polynomials import Chaos, mean_and_deviation
from hpc_rare.surrogates.kriging.process import Warp
from hpc_rare.surrogates.learner import Iteration, Learner
from hpc_rare.surrogates.surrogate import Features, Simulations, Surrogate, rough_allowance

_MOST_FITTED = 5000


class Expansion(Surrogate):
    def __init__(self, features: Features, known: Simulations, chaos: Chaos):
        super().__init__(features, known, Warp(*mean_and_deviation(known.sound[1])))
        self.chaos = chaos

    def predict(self, normal: Floats) -> tuple[Floats, Floats]:
        return self.warp(self.chaos(self.features.of_normal(normal))), np.zeros(len(normal))

    def slack(self, level: float) -> tuple[float, float]:
        output, error = self.warp.inverse(level), 2 * self.warp.scale * math.sqrt(self.chaos.error)
        return float(self.warp(output - error)), float(self.warp(output + error))

    def follows_the_law(self, rng: np.random.Generator) -> bool:
        """Whether the simulations could be a sample of the inputs, by Kolmogorov and Smirnov."""
        from scipy.stats import ks_2samp

        points = self.known.sound[0]
        usual = self.features.of_normal(rng.standard_normal((20_000, points.shape[1])))
        ours, theirs = (np.column_stack([p, (p**2).sum(axis=1)]).round(9) for p in (points, usual))
        chances = ks_2samp(ours, theirs, method="asymp").pvalue
        return len(points) == len(self.known.points) and chances.min() > 0.01 / len(chances)

    def appraise(self, level: float) -> tuple[State, list[str]]:
        details, warnings = self.describe()
        return details, [rough_allowance("expansion"), *warnings, *super().appraise(level)[1]]

    def describe(self) -> tuple[State, list[str]]:
        chaos, space, warnings = self.chaos, self.features.space, []
        details: State = {
            "simulations": len(self.known.sound[1]),
            "degree": int(chaos.terms.sum(axis=1).max()),
            "terms": len(chaos.terms),
            "leave_one_out_error": chaos.error,
        }
        if space.copula is None:
            for key, indices in zip(("first", "total"), chaos.sobol_indices(), strict=True):
                named = zip(labels(space.columns), indices.tolist(), strict=True)
                details[f"sobol_{key}"] = dict(named)
        else:
            warnings.append("There are no Sobol indices, since the inputs are dependent.")
        if chaos.error > 0.01:
            warnings.append(
                f"The expansion is poor: its leave-one-out error is {chaos.error:.0%} of the "
                "variance. Raise method.calls, or use `walks` if the model is not smooth."
            )
        return details, warnings


@dataclass(frozen=True, kw_only=True)
class ChaosLearner(Learner):
    def first_design(self, count: int, rng: np.random.Generator) -> Floats:
        """From the inputs' own law; for a question about the tail, half are spread out to it."""
        outer = 0 if self.goal.quantity == "mean" else count // 2
        unit = designs.sobol(count - outer, self.space.dimension, rng).clip(1e-12, 1 - 1e-12)
        usual = self.space.to_physical(special.ndtri(unit))
        return np.concatenate([usual, super().first_design(outer, rng)]) if outer else usual

    def thinned(self, places: Floats, levels: Floats) -> np.ndarray:
        """Blind to the outputs and the places, either of which would bias the mean."""
        return np.arange(0, len(levels), math.ceil(len(levels) / _MOST_FITTED))

    def take(self, turn: Iteration) -> State:
        """The polynomials are in the normal scores or in the values, whichever fits better."""
        fits = []
        all_normal = all(isinstance(law, Normal) for law in self.space.marginals)
        for by_value in (False,) if all_normal else (False, True):
            features = Features(self.space, by_value)
            known = self.simulations(turn.points, turn.outputs, features)
            fits.append((Chaos.fit(features, *known.sound), by_value))
        chaos, by_value = min(fits, key=lambda fit: fit[0].error)
        points = self.first_design(turn.count, turn.rng) if turn.count else turn.points[:0]
        figures = {"estimate": math.nan, "cov": math.sqrt(chaos.error), "noise": 0.0}
        return {"chaos": asdict(chaos), "by_value": by_value, "points": points, **figures}

    def surrogate(self, points: Floats, outputs: Floats, fitted: State) -> Expansion:
        features = Features(self.space, fitted["by_value"])
        known = self.simulations(points, outputs, features)
        return Expansion(features, known, Chaos(**fitted["chaos"]))
