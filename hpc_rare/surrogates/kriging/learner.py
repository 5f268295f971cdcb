"""Kriging as the surrogate, and one iteration of learning with it.

An iteration fits the process (`fitting`), draws a candidate population from it, and chooses the
next simulations among the candidates (`criteria`). It also reports the present estimate and its
errors, from which the loop decides when to stop.

Kriging suits a smooth model of few inputs. On a rough one its variance understates its errors,
which `Kriged.appraise` looks for by leaving out one simulation at a time.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.random import Generator

from hpc_rare.core import Code, Diagnostic, Floats, State
from hpc_rare.core.streams import stream
from hpc_rare.surrogates.candidates import Candidates, Predictions, draw_candidates
from hpc_rare.surrogates.chaos.polynomials import Chaos
from hpc_rare.surrogates.estimate import posterior
from hpc_rare.surrogates.kriging.criteria import choose
from hpc_rare.surrogates.kriging.fitting import Family
from hpc_rare.surrogates.learner import Iteration, Learner
from hpc_rare.surrogates.surrogate import (
    FURTHEST_SCORE,
    TINY,
    Features,
    GaussianSurrogate,
    TrainingSet,
)

_POPULATION = 100_000
"""The size of a Monte Carlo population."""
_PILOT = 10_000
"""A pilot sample of this size is enough to see that the event is too rare for such a population."""
_FEWEST_FAILURES = 200
"""A Monte Carlo population serves if it holds this many failures, for a sampling error of 7%."""
_FEWEST_DRAWS = 6000
"""The least size of an iteration's candidate population. It is small, since it only guides the
choice."""
_DRAWS_PER_POINT = 20
"""For a large batch, the population has this many candidates for each point."""
_LEAST_EXPLAINED = 0.9
"""As a rule of thumb, a fit is poor if it explains less than this share of the variance."""
_MOST_ERROR_RATIO = 3
"""A fit is also poor if its errors are more than this many times what it claims."""
_NEAR_ONE_IN = 3
"""That ratio of errors is taken over one simulation in this many, those nearest to the level."""
_FEWEST_NEAR = 10
"""The ratio is taken over at least this many simulations, since on fewer it would be mere noise."""
_TREND_DEGREE = 4
"""A polynomial trend has at most this degree. It is kept small, so that most of the data are left
to fit the process."""
_MOST_TREND_TERMS = 60
"""The trend has at most this many terms, for the same reason."""
_POINTS_PER_TREND_TERM = 4
"""The trend also has at most one term for this many simulations."""
_WITHIN_TWO_DEVIATIONS = 0.47725
"""Phi(2) - 1/2. A chance of failure this close to a half means U < 2, the rule of AK-MCS."""
_SLOPE_STEP = 1.25
"""The factor on the probability in a finite difference, wide enough to smooth over the sample."""

_POOR = Diagnostic(
    Code.ROUGH,
    "The surrogate is poor: left out one at a time, the simulations are {:.0%} explained, with "
    "errors {:.1f} times what it claims. Raise method.calls, or use `walks` if the model is not "
    "smooth.",
)


class Kriged(GaussianSurrogate):
    """The member of a kriging family that has these parameters, given the simulations."""

    def __init__(self, features: Features, known: TrainingSet, family: Family, parameters: Floats):
        self.process, warp = family.build(parameters, *known.sound)
        super().__init__(features, known, warp)

    def predict(self, normal: Floats) -> tuple[Floats, Floats]:
        return self.process.predict(self.features.of_normal(normal))

    def covariance(self, normal: Floats) -> Floats:
        return self.process.covariance(self.features.of_normal(normal))

    def appraise(self, level: float) -> tuple[State, list[Diagnostic]]:
        """Add two leave-one-out diagnostics, and a warning if either is poor.

        "explained" is the share of the variance that is explained. "error_ratio" is the root mean
        square of the errors over the claimed errors, among the simulations near the level.
        """
        (details, warnings), values = super().appraise(level), self.process.values
        errors, deviations = self.process.leave_one_out()
        closest = np.argsort(np.abs(values - level), kind="stable")
        near = closest[: max(_FEWEST_NEAR, len(values) // _NEAR_ONE_IN)]
        explained = 1 - float(np.mean(errors**2) / values.var()) if values.var() else 0.0
        ratio = float(np.sqrt(np.mean((errors / deviations)[near] ** 2)))
        if explained < _LEAST_EXPLAINED or ratio > _MOST_ERROR_RATIO:
            warnings.insert(0, _POOR.format(explained, ratio))
        return details | {"explained": explained, "error_ratio": ratio}, warnings


@dataclass(frozen=True, kw_only=True)
class KrigingLearner(Learner):
    """The learner of `bmp`, `ak-mcs`, `bss` and `meta-is`.

    Attributes
    ----------
    family : Family
        The kernel, the trend and the way to fit them.
    population : int or None
        The seed of a plain Monte Carlo population. If it is given, every iteration takes its
        candidates from that one population, unless the event is too rare for it.
    """

    family: Family = field(default_factory=Family)
    population: int | None = None

    def fitted(self, points: Floats, outputs: Floats, last: State, rng: Generator) -> State:
        """Return the "parameters" that fit these simulations, searching from the `last` ones."""
        _, known, family = self._prepare(points, outputs)
        return {"parameters": family.fit(*known.sound, last.get("parameters"), rng)}

    def surrogate(self, points: Floats, outputs: Floats, fitted: State) -> GaussianSurrogate:
        return Kriged(*self._prepare(points, outputs), fitted["parameters"])

    def features(self) -> Features:
        return Features(self.space)

    def _prepare(self, points: Floats, outputs: Floats) -> tuple[Features, TrainingSet, Family]:
        """Return the data of a fit, and the family with any "pce" trend fitted to them."""
        features, family = self.features(), self.family
        known = self.simulations(points, outputs, features)
        if family.trend == "pce":
            terms = min(_MOST_TREND_TERMS, len(known.sound[1]) // _POINTS_PER_TREND_TERM)
            family = replace(family, trend=Chaos.fit(features, known, _TREND_DEGREE, terms).basis)
        return features, known, family

    def take(self, iteration: Iteration) -> State:
        """Run an iteration; see `Learner.take`.

        The fit is stored as "parameters". Two further figures are shares of the probability:
        "misclassified" is the mass expected on the wrong side, and "in_margin" that with U < 2.
        """
        count, rng, goal = iteration.count, iteration.rng, self.goal
        fitted = self.fitted(iteration.points, iteration.outputs, iteration.last, rng)
        kriged = self.surrogate(iteration.points, iteration.outputs, fitted)
        draws = max(_FEWEST_DRAWS, _DRAWS_PER_POINT * count)
        found = self._monte_carlo(kriged) or draw_candidates(kriged, goal, self.walks, draws, rng)
        sample, levels = found.sample, self._levels(kriged, found)
        pending = self.pending(iteration)
        chosen = choose(kriged, sample, levels, iteration.criterion, count, rng, pending)
        described = self.describe(kriged, sample, levels[-1], found.reached, rng)
        return fitted | described | {"points": self.space.to_physical(chosen)}

    def pending(self, iteration: Iteration) -> Floats:
        """The points that are being simulated, in standard normal space."""
        pending = iteration.points[:0] if iteration.pending is None else iteration.pending
        return np.clip(self.space.to_normal(pending), -FURTHEST_SCORE, FURTHEST_SCORE)

    def describe(
        self,
        kriged: GaussianSurrogate,
        sample: Predictions,
        level: float,
        reached: bool,
        rng: Generator,
    ) -> State:
        """An iteration's figures at a warped level, which is the goal's if that was `reached`."""
        estimate, cov = posterior(kriged, sample, level, rng)
        ratio = kriged.appraise(level)[0]["error_ratio"]
        cov = cov * max(1.0, ratio) if reached else math.inf
        if (goal := self.goal).probability is not None:
            estimate = goal.sign * float(kriged.warp.inverse(level))
            cov *= _quantile_sensitivity(kriged, sample, goal.probability) if reached else 1
        exceedance, mass = sample.exceedance(level), sample.probability(level) + TINY
        in_margin = np.abs(exceedance - 0.5) < _WITHIN_TWO_DEVIATIONS
        return {
            "estimate": estimate,
            "cov": cov,
            "noise": sample.sampling_cov(level),
            "misclassified": float(sample.weight @ np.minimum(exceedance, 1 - exceedance)) / mass,
            "in_margin": float(sample.weight @ in_margin) / mass,
        }

    def _monte_carlo(self, surrogate: GaussianSurrogate) -> Candidates | None:
        """Return the Monte Carlo population, if there is one and it holds enough failures."""
        if self.population is None or not self.goal.thresholds:
            return None
        level, dimension = float(surrogate.warp(self.goal.level)), self.space.dimension
        for size in (_PILOT, _POPULATION):
            normal = stream(self.population, "population").standard_normal((size, dimension))
            sample = Predictions.of(surrogate, normal, np.full(size, 1 / size))
            if (mass := sample.probability(level)) * _POPULATION < _FEWEST_FAILURES:
                return None
        return Candidates(sample, level, True, math.log(mass), 1 / (mass * _POPULATION))

    def _levels(self, surrogate: GaussianSurrogate, found: Candidates) -> list[float]:
        """Return the goal's warped levels in rising order, capped where the walks ended."""
        if self.goal.probability is not None:
            return [found.sample.level_of(self.goal.probability)]
        levels = surrogate.warp(self.goal.sign * np.array(self.goal.thresholds))
        return np.unique(np.minimum(levels, found.level)).tolist()


def _quantile_sensitivity(
    surrogate: GaussianSurrogate, sample: Predictions, probability: float
) -> float:
    """Return the quantile's relative change for a unit change in the log of the probability."""
    levels = (sample.level_of(probability * factor) for factor in (1 / _SLOPE_STEP, _SLOPE_STEP))
    high, low = (float(surrogate.warp.inverse(level)) for level in levels)
    return (high - low) / math.log(_SLOPE_STEP**2) / max(abs(high + low) / 2, TINY)
