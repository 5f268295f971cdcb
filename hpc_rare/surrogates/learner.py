"""What the learning loop asks of any kind of surrogate."""

from dataclasses import dataclass

import numpy as np

from hpc_rare.core import Floats, Goal, State
from hpc_rare.inputs.space import Space, distinct_rows
from hpc_rare.surrogates import designs
from hpc_rare.surrogates.candidates import Candidates, survey
from hpc_rare.surrogates.surrogate import Features, Simulations, Surrogate

MOST_FITTED = 2000
"""More simulations than this are thinned before the fit."""


@dataclass(frozen=True)
class Iteration:
    """A request to fit the simulations so far, and to choose `count` more by a `criterion`.

    `last` is what the turn before returned, if there was one.
    """

    points: Floats
    outputs: Floats
    last: State
    criterion: str
    count: int
    rng: np.random.Generator


@dataclass(frozen=True, kw_only=True)
class Learner:
    """`rarity` is a rough probability, which sets how far out the first design reaches."""

    space: Space
    goal: Goal
    design: str = "ball"
    rarity: float = 1e-9
    walks: int = 400
    most_fitted: int = MOST_FITTED

    @property
    def reach(self) -> float:
        return designs.radius(self.goal.probability or self.rarity, self.space.dimension)

    def first_design(self, count: int, rng: np.random.Generator) -> Floats:
        ball = designs.first_design(self.design, count, self.space.dimension, rng)
        return self.space.to_physical(self.reach * ball)

    def can_fit(self, points: Floats, outputs: Floats) -> bool:
        outputs = outputs[distinct_rows(points)]
        finite = outputs[np.isfinite(outputs)]
        return len(finite) >= self.space.dimension + 2 and finite.min() < finite.max()

    def simulations(self, points: Floats, outputs: Floats, features: Features) -> Simulations:
        """Each point once: left out in its turn, a repeated one would vouch for itself."""
        rows = distinct_rows(points)
        places, levels = features.of_physical(points[rows]), self.goal.sign * outputs[rows]
        rows = self.thinned(places, levels)
        return Simulations(places[rows], levels[rows])

    def thinned(self, places: Floats, levels: Floats) -> np.ndarray:
        target = self.goal.level if self.goal.thresholds else levels[np.isfinite(levels)].max()
        return designs.thin(places, np.abs(levels - target), self.most_fitted)

    def take(self, turn: Iteration) -> State:
        """The fit; the `estimate`, its surrogate `cov` and sampling `noise`; new `points`."""
        raise TypeError("each surrogate learns in its own way")

    def surrogate(self, points: Floats, outputs: Floats, fitted: State) -> Surrogate:
        """The one that a turn fitted to these simulations."""
        raise TypeError("each surrogate learns in its own way")

    def candidates(
        self, surrogate: Surrogate, fitted: State, draws: int, rng: np.random.Generator
    ) -> Candidates:
        """A sample for the final answer."""
        return survey(surrogate, self.goal, 5 * self.walks // 2, draws, rng)
