"""A support vector machine as the surrogate, trained on one level after another.

This is the scheme of Bourinet and Deheeger (Walter 2016, sections 2.1.2, 2.2.2 and 2.3.3). A few
simulations drawn above the present level set the next one. The classifier for that level is then
sharpened by simulations spread over its margin, the points where its decision is within 1 of 0.
"""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from hpc_rare.core import Floats, State
from hpc_rare.core.streams import resample
from hpc_rare.surrogates.candidates import Candidates, Sample, weighted_sample
from hpc_rare.surrogates.designs import uniform_in_ball
from hpc_rare.surrogates.kriging.criteria import spread_over
from hpc_rare.surrogates.kriging.process import Warp
from hpc_rare.surrogates.learner import Iteration, Learner
from hpc_rare.surrogates.surrogate import Features, Simulations, Surrogate, rough_allowance

_PASSING = 0.2
"""The share of one level's domain that lies above the next."""
_EXPLORING = 0.2
"""The share of turns at the goal that look for failure modes away from the margin."""
_CENTRES = 200


def _machine(gamma: float) -> Any:
    from sklearn.svm import SVC

    return SVC(C=1e6, gamma=gamma, max_iter=300_000)  # The labels are exact: a hard margin.


class Classifier(Surrogate):
    """Its warped level is the machine's decision, which is 0 at `level` and means nothing else."""

    needs_smoothness = False

    def __init__(self, features: Features, known: Simulations, level: float, gamma: float):
        super().__init__(features, known, Warp(level, 1e-100))
        points, levels = known.sound
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # That it stopped early, which a margin survives.
            self._machine = _machine(gamma).fit(points, levels > level)

    def predict(self, normal: Floats) -> tuple[Floats, Floats]:
        decision = self._machine.decision_function(self.features.of_normal(normal))
        return decision, np.zeros(len(normal))

    def slack(self, level: float) -> tuple[float, float]:
        return -1.0, 1.0

    def appraise(self, level: float) -> tuple[State, list[str]]:
        details, warnings = super().appraise(level)
        details["support_vectors"] = len(self._machine.support_)
        return details, [rough_allowance("classifier"), *warnings]


@dataclass(frozen=True, kw_only=True)
class ClassifierLearner(Learner):
    """A turn carries on its `level`, the `centres` of its sample, and what it has simulated there:
    `refined` points in the margin, then `scouted` ones above the level."""

    def surrogate(self, points: Floats, outputs: Floats, fitted: State) -> Classifier:
        known = self.simulations(points, outputs, features := Features(self.space))
        return Classifier(features, known, fitted["level"], fitted["gamma"])

    def take(self, turn: Iteration) -> State:
        dimension, rng = self.space.dimension, turn.rng
        state = {"level": -math.inf, "gamma": 0.0, "refined": 0, "scouted": 0, **turn.last}
        state |= {"estimate": 1.0, "cov": math.inf, "noise": 0.0}
        stint = max(12, 3 * dimension)
        known = self.simulations(turn.points, turn.outputs, features := Features(self.space))
        if state["scouted"] >= stint or not turn.count:
            scouts = self.goal.sign * turn.outputs[len(turn.outputs) - state["scouted"] :]
            if (level := self._next_level(known, scouts, turn.count)) > state["level"]:
                state |= {"level": level, "refined": 0, "scouted": 0}
        if state["level"] == -math.inf:
            chosen = rng.standard_normal((turn.count, dimension))
            state["scouted"] += turn.count
            return state | {"points": self.space.to_physical(chosen)}

        if not state["refined"] or rng.random() < 0.2:
            state["gamma"] = _best_gamma(known, state["level"])
        classifier = Classifier(features, known, state["level"], state["gamma"])
        sample, state["centres"] = self._sample(classifier, state, 8000, rng)
        margin, final = np.abs(sample.mean) < 1, state["level"] == self.goal.level
        chosen = sample.normal[:0]
        if final and rng.random() < _EXPLORING:
            chosen = _unexplored(classifier, state["centres"], turn.count, rng)
        if not len(chosen) and (final or state["refined"] < stint):
            chosen = spread_over(classifier, sample, np.where(margin, 1, 1e-9), turn.count, rng)
            state["refined"] += turn.count
        if not len(chosen) and not final:
            rows = resample(sample.weight * (sample.mean > 0), turn.count, rng)
            chosen = sample.normal[np.unique(rows)]
            state["scouted"] += len(chosen)
        state["estimate"], state["noise"] = sample.probability(0), sample.sampling_cov(0)
        if final and state["estimate"] > 0:
            state["cov"] = float(sample.weight @ margin) / state["estimate"] / 4
        return state | {"points": self.space.to_physical(chosen)}

    def _next_level(self, known: Simulations, scouts: Floats, count: int) -> float:
        """With no calls left it is the goal's. It must have simulations on both sides."""
        levels, level = known.sound[1], self.goal.level
        if count and len(scouts := scouts[np.isfinite(scouts)]):
            level = min(level, float(np.quantile(scouts, 1 - _PASSING)))
        if level >= levels.max() and level < self.goal.level:
            level = levels[levels < levels.max()].max()  # The scouts are on the highest step seen.
        return float(level) if levels.min() <= level < levels.max() else -math.inf

    def _sample(
        self, classifier: Surrogate, state: State, draws: int, rng: np.random.Generator
    ) -> tuple[Sample, Floats]:
        """An importance sample whose centres follow the classifier's domain from turn to turn."""
        dimension = self.space.dimension
        centres = state.get("centres", np.zeros((_CENTRES, dimension)))
        for size in (3000, 3000, draws):
            anywhere = self.reach * uniform_in_ball(_CENTRES // 8, dimension, rng)
            sample = weighted_sample(classifier, np.concatenate([centres, anywhere]), size, rng)
            if (chances := sample.weight * (sample.mean > -1)).any():
                centres = sample.normal[resample(chances, _CENTRES, rng)]
        return sample, centres

    def candidates(
        self, surrogate: Surrogate, fitted: State, draws: int, rng: np.random.Generator
    ) -> Candidates:
        sample = self._sample(surrogate, fitted, draws, rng)[0]
        return Candidates(sample, 0.0, True, math.log(sample.probability(0) + 1e-300), 1.0)


def _unexplored(
    classifier: Classifier, centres: Floats, count: int, rng: np.random.Generator
) -> Floats:
    """Points far from every simulation, and a little further out than the known failures."""
    reach = 1 + np.median(np.linalg.norm(centres, axis=1))
    normal = reach * uniform_in_ball(max(1000, 2 * count), centres.shape[1], rng)
    features = classifier.features.of_normal(normal)
    rows: list[np.intp] = []
    apart = cdist(features, classifier.known.points).min(axis=1)
    apart *= classifier.crash_nearby(normal) == 0
    while len(rows) < count and apart.max() > 0:
        rows.append(apart.argmax())
        apart = np.minimum(apart, cdist(features, features[rows[-1:]])[:, 0])
    return normal[np.array(rows, dtype=int)]


def _best_gamma(known: Simulations, level: float) -> float:
    """The kernel's width that cross-validates best; among equals, the widest."""
    from sklearn.model_selection import StratifiedKFold, cross_val_score

    points, levels = known.sound
    choices, above = np.array([0.02, 0.06, 0.2, 0.6]) / points.shape[1] ** 0.5, levels > level
    if (folds := min(4, above.sum(), (~above).sum())) < 2:
        return float(choices[1])
    splits = StratifiedKFold(int(folds), shuffle=True, random_state=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        scores = [cross_val_score(_machine(g), points, above, cv=splits).mean() for g in choices]
    return float(choices[np.argmax(scores)])
