"""A support vector machine as the surrogate (Walter 2016, sections 2.1.2 and 2.2.2).

The machine learns only on which side of a level each simulation lies. Its decision function is::

    f(x) = b + sum_i a_i exp(-gamma |x - x_i|^2)

A point is classed as above where f is positive, and lies in the margin where ``|f| < 1``. It is
sharpened by simulations that are spread over that margin.

The model need not be smooth, but the sides alone tell little, so this takes several times the
calls of kriging. The margin is only a rough measure of the error.
"""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from hpc_rare.core import Diagnostic, Floats, State
from hpc_rare.core.streams import resample
from hpc_rare.densities.unit_mixture import draw_around
from hpc_rare.surrogates.candidates import Candidates, Predictions, spread_over
from hpc_rare.surrogates.designs import farthest_first, uniform_in_ball
from hpc_rare.surrogates.learner import Iteration, Learner
from hpc_rare.surrogates.surrogate import ROUGH_ERROR, TINY, Features, Surrogate, TrainingSet, Warp

_EXPLORING = 0.2
"""The share of iterations at the goal that look for failure modes away from the margin, which the
margin would never lead to."""
_FEWEST_TO_EXPLORE = 1000
"""Such an iteration chooses among at least this many random points."""
_EXPLORED_PER_POINT = 2
"""For a large batch, it chooses among this many random points for each of its own."""
_CENTRES = 200
"""The importance density has this many centres in the classifier's domain."""
_SCATTERED_CENTRES = 25
"""It has this many more anywhere in the ball, so that it can find a new part of that domain."""
_ADAPTING_DRAWS = (3000, 3000)
"""The sizes of two small samples that move the centres to the present domain."""
_DRAWS = 8000
"""The size of the sample that follows them, which is the one that is used."""
_OFF_MARGIN = 1e-9
"""The weight of a point outside the margin, which counts only when the margin is empty."""
_PENALTY = 1e6
"""The labels are exact, so this large penalty makes the margin hard."""
_MOST_SOLVER_STEPS = 300_000
"""A hard margin can slow the solver, so its steps are capped at this."""
_GAMMAS = (0.02, 0.06, 0.2, 0.6)
"""A coarse grid of kernel coefficients, to be divided by the root of the dimension."""
_FOLDS = 4
"""The coefficient is chosen by cross-validation with this many folds."""
_RETUNING = 0.2
"""That choice is costly, so it is made at each new level and then in this share of iterations."""
_STEP_SCALE = 1e-100
"""A warp with this scale is a step: it maps the level to 0, and any other output far from 0."""


def _machine(gamma: float) -> Any:
    """Return an unfitted machine. scikit-learn is slow to import, so that waits until here."""
    from sklearn.svm import SVC

    return SVC(C=_PENALTY, gamma=gamma, max_iter=_MOST_SOLVER_STEPS)


class Classifier(Surrogate):
    """A machine with the kernel coefficient `gamma`, trained to tell which points exceed `level`.

    It predicts its decision function, which is 0 at that level and says nothing about any other.
    """

    needs_smoothness = False

    def __init__(self, features: Features, known: TrainingSet, level: float, gamma: float):
        super().__init__(features, known, Warp(level, _STEP_SCALE))
        points, levels = known.sound
        # The solver warns when it stops early, but its margin is still of use.
        with warnings.catch_warnings(action="ignore"):
            self._machine = _machine(gamma).fit(points, levels > level)

    def predict(self, normal: Floats) -> tuple[Floats, Floats]:
        decision = self._machine.decision_function(self.features.of_normal(normal))
        return decision, np.zeros(len(normal))

    def slack(self, level: float) -> tuple[float, float]:
        """Return the edges of the margin."""
        return -1.0, 1.0

    def appraise(self, level: float) -> tuple[State, list[Diagnostic]]:
        details, warnings = super().appraise(level)
        details["support_vectors"] = len(self._machine.support_)
        return details, [ROUGH_ERROR.format("classifier"), *warnings]


@dataclass(frozen=True, kw_only=True)
class ClassifierLearner(Learner):
    """Learns one classifier. It takes the arguments of `Learner`."""

    def surrogate(self, points: Floats, outputs: Floats, fitted: State) -> Classifier:
        known = self.simulations(points, outputs, features := Features(self.space))
        return Classifier(features, known, fitted["level"], fitted["gamma"])

    def take(self, iteration: Iteration) -> State:
        """Run an iteration at the goal's level; see `Learner.take`.

        It passes on the "level", the kernel's "gamma", the "centres" of its importance density,
        and how many simulations have "refined" the margin.
        """
        count, rng = iteration.count, iteration.rng
        state = {"level": self.goal.level, "refined": 0, **iteration.last, "cov": math.inf}
        known = self.simulations(iteration.points, iteration.outputs, Features(self.space))
        classifier, sample = self.refit(known, state, rng)
        if not len(chosen := self.now_and_then_elsewhere(classifier, state, count, rng)):
            chosen = self.in_margin(classifier, sample, count, rng)
            state["refined"] += count
        return state | {"points": self.space.to_physical(chosen)}

    def refit(
        self, known: TrainingSet, state: State, rng: Generator
    ) -> tuple[Classifier, Predictions]:
        """Train the machine at the state's level, sample its domain, and update the state."""
        if not state["refined"] or rng.random() < _RETUNING:
            state["gamma"] = _best_gamma(known, state["level"])
        classifier = Classifier(Features(self.space), known, state["level"], state["gamma"])
        sample, state["centres"] = self._sample(classifier, state, _DRAWS, rng)
        state["estimate"], state["noise"] = sample.probability(0), sample.sampling_cov(0)
        if state["level"] == self.goal.level and state["estimate"] > 0:
            # The margin is taken to reach two standard errors to each side.
            state["cov"] = float(sample.weight @ (np.abs(sample.mean) < 1)) / state["estimate"] / 4
        return classifier, sample

    @staticmethod
    def in_margin(classifier: Surrogate, sample: Predictions, count: int, rng: Generator) -> Floats:
        """Up to so many points of the sample, spread over the margin."""
        margin = np.maximum(np.abs(sample.mean) < 1, _OFF_MARGIN)
        return spread_over(classifier, sample, margin, count, rng)

    @staticmethod
    def now_and_then_elsewhere(
        classifier: Classifier, state: State, count: int, rng: Generator
    ) -> Floats:
        """Points that look for other failure modes in some iterations, and none in the others."""
        if rng.random() < _EXPLORING:
            return _unexplored(classifier, state["centres"], count, rng)
        return state["centres"][:0]

    def _sample(
        self, classifier: Surrogate, state: State, draws: int, rng: Generator
    ) -> tuple[Predictions, Floats]:
        """Return an importance sample of the classifier's domain and margin, and new centres."""
        centres = state.get("centres", np.zeros((_CENTRES, self.space.dimension)))
        for size in (*_ADAPTING_DRAWS, draws):
            anywhere = self.reach * uniform_in_ball(_SCATTERED_CENTRES, self.space.dimension, rng)
            sample = Predictions.of(
                classifier, *draw_around(np.vstack([centres, anywhere]), size, rng)
            )
            if (chances := sample.weight * (sample.mean > -1)).any():
                centres = sample.normal[resample(chances, _CENTRES, rng)]
        return sample, centres

    def candidates(
        self, surrogate: Surrogate, fitted: State, draws: int, rng: Generator
    ) -> Candidates:
        """Draw around the last iteration's centres, since a classifier has no levels to walk up."""
        sample = self._sample(surrogate, fitted, draws, rng)[0]
        return Candidates(sample, 0.0, True, math.log(sample.probability(0) + TINY), 1.0)


def _unexplored(classifier: Classifier, centres: Floats, count: int, rng: Generator) -> Floats:
    """Return points far from every simulation, up to a standard deviation past known failures."""
    reach = 1 + np.median(np.linalg.norm(centres, axis=1))
    draws = max(_FEWEST_TO_EXPLORE, _EXPLORED_PER_POINT * count)
    normal = reach * uniform_in_ball(draws, centres.shape[1], rng)
    features, clear = classifier.features.of_normal(normal), classifier.crash_nearby(normal) == 0
    return normal[clear][farthest_first(features[clear], classifier.known.points, count)]


def _best_gamma(known: TrainingSet, level: float) -> float:
    """Return the kernel coefficient that cross-validates best. The widest kernel wins a tie."""
    from sklearn.model_selection import StratifiedKFold, cross_val_score

    points, levels = known.sound
    choices, above = np.array(_GAMMAS) / points.shape[1] ** 0.5, levels > level
    if (folds := min(_FOLDS, above.sum(), (~above).sum())) < 2:
        return float(choices[1])
    splits = StratifiedKFold(int(folds), shuffle=True, random_state=0)
    with warnings.catch_warnings(action="ignore"):
        scores = [cross_val_score(_machine(g), points, above, cv=splits).mean() for g in choices]
    return float(choices[np.argmax(scores)])
