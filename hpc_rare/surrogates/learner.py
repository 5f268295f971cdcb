"""What the learning loop asks of any kind of surrogate.

The loop simulates a first design. It then repeats an iteration: the learner fits a surrogate to
all the simulations, estimates the goal from it, and proposes the next points. A learner keeps no
state. What one iteration has to tell the next is in the plain dictionary that it returns, so that
any worker can run it and a checkpoint can hold it.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from hpc_rare.core import Floats, Goal, Ints, State
from hpc_rare.inputs.space import Space, distinct_rows
from hpc_rare.surrogates import designs
from hpc_rare.surrogates.candidates import Candidates, draw_candidates
from hpc_rare.surrogates.surrogate import Features, Surrogate, TrainingSet

_FINAL_WALKS_FACTOR = 2.5
"""The final estimate uses more walks than an iteration, since a mode that they miss is lost."""


@dataclass(frozen=True)
class Iteration:
    """A request to fit the simulations so far, and to choose the next ones.

    Attributes
    ----------
    points : (n, d) array
        The simulated points, in physical units.
    outputs : (n,) array
        The model's outputs there. That of a crash is infinite, on the side where it counts.
    last : dict
        What the iteration before returned. It is empty for the first.
    criterion : str
        The rule by which to choose, for a learner that has several.
    count : int
        The most points to propose. With 0 the surrogate is only fitted.
    rng : Generator
        The source of all the iteration's random numbers.
    pending : (m, d) array or None
        Points that are being simulated, in physical units. Their outputs are not known yet.
    """

    points: Floats
    outputs: Floats
    last: State
    criterion: str
    count: int
    rng: Generator
    pending: Floats | None = None


@dataclass(frozen=True, kw_only=True)
class Learner(ABC):
    """The way in which one kind of surrogate is fitted and improved.

    Attributes
    ----------
    space : Space
        The law of the inputs.
    goal : Goal
        The question for which the surrogate is learnt.
    design : str
        The name of the first design; see `designs.first_design`.
    rarity : float
        A rough probability of the event, which sets how far out the first design reaches.
    walks : int
        The number of walks on the surrogate in each iteration.
    most_fitted : int
        More simulations than this are thinned, since the cost of kriging grows with their cube.
    """

    space: Space
    goal: Goal
    design: str = "ball"
    rarity: float = 1e-9
    walks: int = 400
    most_fitted: int = 2000

    @property
    def reach(self) -> float:
        """The radius of the first design, in standard normal space."""
        return designs.radius(self.goal.probability or self.rarity, self.space.dimension)

    @property
    def borrowed(self) -> int:
        """The number of simulations that it fits besides those that it is given."""
        return 0

    def first_design(self, count: int, rng: Generator) -> Floats:
        """Return ``(count, d)`` points in physical units, to simulate before any fit."""
        ball = designs.first_design(self.design, count, self.space.dimension, rng)
        return self.space.to_physical(self.reach * ball)

    def can_fit(self, points: Floats, outputs: Floats) -> bool:
        """Tell whether ``(n, d)`` points and their ``(n,)`` outputs are enough for a fit.

        That takes d + 2 distinct points that did not crash, with outputs that are not all equal.
        """
        outputs = outputs[distinct_rows(points)]
        finite = outputs[np.isfinite(outputs)]
        return len(finite) >= self.space.dimension + 2 and finite.min() < finite.max()

    def simulations(self, points: Floats, outputs: Floats, features: Features) -> TrainingSet:
        """Turn ``(n, d)`` physical points and their ``(n,)`` outputs into the data of a fit.

        A repeated point is kept once. Otherwise leave-one-out would predict it from its own copy.
        """
        rows = distinct_rows(points)
        places, levels = features.of_physical(points[rows]), self.goal.sign * outputs[rows]
        rows = self.thinned(places, levels)
        return TrainingSet(places[rows], levels[rows])

    def thinned(self, places: Floats, levels: Floats) -> Ints:
        """Return the rows to fit, of ``(n, d)`` features and their ``(n,)`` levels."""
        target = self.goal.level if self.goal.thresholds else levels[np.isfinite(levels)].max()
        return designs.thin(places, np.abs(levels - target), self.most_fitted)

    @abstractmethod
    def take(self, iteration: Iteration) -> State:
        """Fit the surrogate, estimate the goal from it, and propose the next simulations.

        Parameters
        ----------
        iteration : Iteration
            The simulations so far, and how many more to choose.

        Returns
        -------
        dict
            "points" holds the ``(m, d)`` proposals in physical units, and "estimate" the present
            estimate. "cov" and "noise" are its relative errors from the surrogate and from
            sampling. The other keys are the learner's own, and include the fit. Checkpoints store
            all these keys, so they cannot be renamed.
        """

    @abstractmethod
    def surrogate(self, points: Floats, outputs: Floats, fitted: State) -> Surrogate:
        """Rebuild the surrogate that an iteration fitted.

        Parameters
        ----------
        points : (n, d) array
            The simulated points, in physical units.
        outputs : (n,) array
            The model's outputs there.
        fitted : dict
            What `take` returned.
        """

    def candidates(
        self, surrogate: Surrogate, fitted: State, draws: int, rng: Generator
    ) -> Candidates:
        """Draw a candidate population for the final estimate.

        Parameters
        ----------
        surrogate : Surrogate
            The final surrogate.
        fitted : dict
            What `take` returned when it fitted that surrogate.
        draws : int
            The size of the population, which may be rounded up.
        rng : Generator
            The source of the draws.
        """
        walks = int(_FINAL_WALKS_FACTOR * self.walks)
        return draw_candidates(surrogate, self.goal, walks, draws, rng)
