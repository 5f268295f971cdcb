"""Kriging as the surrogate, and one turn of learning with it."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from hpc_rare.core import Floats, State
from hpc_rare.core.streams import stream
from hpc_rare.surrogates.candidates import Candidates, Sample, posterior, survey
from hpc_rare.surrogates.chaos.polynomials import Chaos
from hpc_rare.surrogates.kriging.criteria import choose
from hpc_rare.surrogates.kriging.fitting import Family
from hpc_rare.surrogates.learner import Iteration, Learner
from hpc_rare.surrogates.surrogate import Features, Simulations, Surrogate

_POPULATION = 100_000
_FAILURES = 200
"""A Monte Carlo population serves if it holds this many."""


class Kriged(Surrogate):
    def __init__(self, features: Features, known: Simulations, family: Family, parameters: Floats):
        self.process, warp = family.build(parameters, *known.sound)
        super().__init__(features, known, warp)

    def predict(self, normal: Floats) -> tuple[Floats, Floats]:
        return self.process.predict(self.features.of_normal(normal))

    def covariance(self, normal: Floats) -> Floats:
        return self.process.covariance(self.features.of_normal(normal))

    def appraise(self, level: float) -> tuple[State, list[str]]:
        """By leave-one-out: the share of variance explained, and errors over claimed errors.

        The second is taken over the third of the simulations nearest to the level.
        """
        (details, warnings), values = super().appraise(level), self.process.values
        errors, deviations = self.process.leave_one_out()
        near = np.argsort(np.abs(values - level), kind="stable")[: max(10, len(values) // 3)]
        explained = 1 - float(np.mean(errors**2) / values.var()) if values.var() else 0.0
        ratio = float(np.sqrt(np.mean((errors / deviations)[near] ** 2)))
        poor = (
            f"The surrogate is poor: left out one at a time, the simulations are "
            f"{explained:.0%} explained, with errors {ratio:.1f} times what it claims. "
            "Raise method.calls, or use `walks` if the model is not smooth."
        )
        details |= {"explained": explained, "error_ratio": ratio}
        return details, [poor] * (explained < 0.9 or ratio > 3) + warnings


@dataclass(frozen=True, kw_only=True)
class KrigingLearner(Learner):
    """With a `population` seed, turns work on one Monte Carlo sample where the event allows."""

    family: Family = field(default_factory=Family)
    population: int | None = None

    def surrogate(self, points: Floats, outputs: Floats, fitted: State) -> Kriged:
        return Kriged(*self._prepare(points, outputs), fitted["parameters"])

    def fit(self, turn: Iteration) -> tuple[Kriged, Floats]:
        features, known, family = self._prepare(turn.points, turn.outputs)
        parameters = family.fit(*known.sound, turn.last.get("parameters"), turn.rng)
        return Kriged(features, known, family, parameters), parameters

    def _prepare(self, points: Floats, outputs: Floats) -> tuple[Features, Simulations, Family]:
        features, family = Features(self.space), self.family
        known = self.simulations(points, outputs, features)
        if family.trend == "pce":
            most_terms = min(60, len(known.sound[1]) // 4)
            family = replace(family, trend=Chaos.fit(features, *known.sound, 4, most_terms).basis)
        return features, known, family

    def take(self, turn: Iteration) -> State:
        (surrogate, parameters), rng = self.fit(turn), turn.rng
        found = self._population(surrogate)
        found = found or survey(surrogate, self.goal, self.walks, max(6000, 20 * turn.count), rng)
        sample, levels = found.sample, self._levels(surrogate, found)
        chosen = choose(surrogate, sample, levels, turn.criterion, turn.count, rng)

        estimate, cov = posterior(surrogate, sample, levels[-1], rng)
        ratio = surrogate.appraise(levels[-1])[0]["error_ratio"]
        cov = cov * max(1.0, ratio) if found.reached else math.inf
        if self.goal.probability is not None:
            estimate = self.goal.sign * float(surrogate.warp.inverse(levels[-1]))
            cov *= _quantile_sensitivity(surrogate, sample, self.goal.probability)
        exceedance, mass = sample.exceedance(levels[-1]), sample.probability(levels[-1]) + 1e-300
        return {
            "parameters": parameters,
            "estimate": estimate,
            "cov": cov,
            "noise": sample.sampling_cov(levels[-1]),
            # As shares of the probability: what is expected to be misclassified, and has U < 2.
            "misclassified": float(sample.weight @ np.minimum(exceedance, 1 - exceedance)) / mass,
            "in_margin": float(sample.weight @ (np.abs(exceedance - 0.5) < 0.47725)) / mass,
            "points": self.space.to_physical(chosen),
        }

    def _population(self, surrogate: Kriged) -> Candidates | None:
        if self.population is None or not self.goal.thresholds:
            return None
        level = float(surrogate.warp(self.goal.level))
        for size in (_POPULATION // 10, _POPULATION):  # A tenth is enough to see that it is rare.
            shape = size, self.space.dimension
            normal = stream(self.population, "population").standard_normal(shape)
            sample = Sample.of(surrogate, normal, np.full(size, 1 / size))
            if (mass := sample.probability(level)) * _POPULATION < _FAILURES:
                return None
        return Candidates(sample, level, True, math.log(mass), 1 / (mass * _POPULATION))

    def _levels(self, surrogate: Kriged, found: Candidates) -> list[float]:
        """The goal's warped levels, rising, as far as the surrogate lets walks reach them."""
        if self.goal.probability is not None:
            return [found.sample.level_of(self.goal.probability)]
        levels = surrogate.warp(self.goal.sign * np.array(self.goal.thresholds))
        return np.unique(np.minimum(levels, found.level)).tolist()


def _quantile_sensitivity(surrogate: Surrogate, sample: Sample, probability: float) -> float:
    """The quantile's relative change for a unit change in the log of the probability."""
    high, low = (
        float(surrogate.warp.inverse(sample.level_of(probability * f))) for f in (0.8, 1.25)
    )
    return float((high - low) / math.log(1.25**2) / max(abs(high + low) / 2, 1e-300))
