"""One turn of active learning: fit the surrogate, see what it says, and choose new points."""

import math
from dataclasses import dataclass

import numpy as np

from hpc_rare.core import Floats, Goal, State
from hpc_rare.inputs.space import Space
from hpc_rare.surrogates import designs
from hpc_rare.surrogates.criteria import choose
from hpc_rare.surrogates.fitting import Family
from hpc_rare.surrogates.surrogate import Features, Simulations, Surrogate
from hpc_rare.surrogates.survey import Sample, Survey, posterior, survey

MOST_FITTED = 2000
"""More simulations than this are thinned before the fit."""


@dataclass(frozen=True)
class Learner:
    """`rarity` is a rough probability, which sets how far out the first design reaches."""

    space: Space
    goal: Goal
    family: Family
    design: str = "ball"
    rarity: float = 1e-9
    walks: int = 400
    most_fitted: int = MOST_FITTED

    def first_design(self, count: int, rng: np.random.Generator) -> Floats:
        dimension = self.space.dimension
        reach = designs.radius(self.goal.probability or self.rarity, dimension)
        return self.space.to_physical(
            reach * designs.first_design(self.design, count, dimension, rng)
        )

    def can_fit(self, outputs: Floats) -> bool:
        finite = outputs[np.isfinite(outputs)]
        return len(finite) >= self.space.dimension + 2 and finite.min() < finite.max()

    def simulations(self, points: Floats, outputs: Floats) -> Simulations:
        levels = self.goal.sign * outputs
        target = self.goal.level if self.goal.thresholds else levels[np.isfinite(levels)].max()
        features = Features(self.space).of_physical(points)
        rows = designs.thin(features, np.abs(levels - target), self.most_fitted)
        return Simulations(features[rows], levels[rows])

    def surrogate(self, known: Simulations, parameters: Floats) -> Surrogate:
        return Surrogate(Features(self.space), known, self.family, parameters)

    def turn(
        self,
        points: Floats,
        outputs: Floats,
        start: Floats | None,
        criterion: str,
        count: int,
        rng: np.random.Generator,
    ) -> State:
        """The fitted `parameters`, the `estimate` and its surrogate `cov`, and new `points`."""
        known = self.simulations(points, outputs)
        parameters = self.family.fit(*known.sound, start, rng)
        surrogate = self.surrogate(known, parameters)
        found = survey(surrogate, self.goal, self.walks, max(6000, 20 * count), rng)
        levels = self.levels(surrogate, found)
        chosen = choose(surrogate, found.sample, levels, criterion, count, rng)

        estimate, cov = posterior(surrogate, found.sample, levels[-1], rng)
        cov = cov * max(1.0, surrogate.quality(levels[-1])[1]) if found.reached else math.inf
        if self.goal.probability is not None:
            estimate = self.goal.sign * float(surrogate.warp.inverse(levels[-1]))
            cov *= _quantile_sensitivity(surrogate, found.sample, self.goal.probability)
        return {
            "parameters": parameters,
            "estimate": estimate,
            "cov": cov,
            "noise": found.sample.sampling_cov(levels[-1]),
            "points": self.space.to_physical(chosen),
        }

    def levels(self, surrogate: Surrogate, found: Survey) -> list[float]:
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
