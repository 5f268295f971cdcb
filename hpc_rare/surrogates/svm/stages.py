"""2SMART's way through the levels (Deheeger 2008; Bourinet, Deheeger and Lemaire 2011).

Pilot points, drawn above the present level, set the next one where a tenth of them lie beyond. The
classifier for that level is then learnt in three stages:

1. *Localisation* simulates clusters of the margin, in a population that is spread wide.
2. *Stabilisation* turns from the margin to the points that the last simulations moved to the other
   side, and to those closest to the classifier's boundary.
3. *Convergence* takes only those two kinds, from the inputs' own law.

The published schedule spends about 130 √d simulations on a level. A smaller budget shortens all
three stages alike, and the goal's own level gets whatever is left.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from hpc_rare.core import Floats, State
from hpc_rare.core.streams import resample
from hpc_rare.surrogates.candidates import Predictions, spread_over, untried
from hpc_rare.surrogates.learner import Iteration
from hpc_rare.surrogates.surrogate import Features, Surrogate, TrainingSet
from hpc_rare.surrogates.svm.learner import Classifier, ClassifierLearner

_PASSING = 0.1
"""The share of one level's domain that lies above the next level."""
_PILOTS = (20, 100)
"""The range of the number of pilot points that place the next level."""
_A_LEVEL = 130
"""A level gets at most this many simulations times √d, as in the published schedule."""
_GOAL_LEVELS = 4
"""The goal's level is allowed the simulations of this many levels."""
_PROGRESS = 0.0, 0.13, 0.1301, 0.34, 0.3401
"""The shares of a level's simulations at which the stages begin and end."""
_IN_MARGIN = (1.0, 1.0, 0.8, 0.4, 0.0)
"""The shares of an iteration's points that are in the margin, at each point of `_PROGRESS`."""
_CLOSEST = (0.0, 0.0, 0.0, 0.1, 0.1)
"""The shares that are closest to the boundary. The points in neither share are those that have
switched sides."""
_TEMPERING = 0.25, 0.25, 0.5, 0.5, 1.0
"""The power of the importance weights that gives each stage its population."""


@dataclass(frozen=True, kw_only=True)
class StagedLearner(ClassifierLearner):
    """The learner of `smart`, with so many simulations `left` in its budget."""

    left: int = 0

    def take(self, iteration: Iteration) -> State:
        """Run an iteration; see `ClassifierLearner.take`.

        It also passes on the simulations `allowed` at the present level, those that have `refined`
        its classifier, the pilot points `scouted` since, and how many were known `before` it.
        """
        count, rng, outputs = iteration.count, iteration.rng, iteration.outputs
        state = {"level": -math.inf, "gamma": 0.0, "refined": 0, "scouted": 0, "estimate": 1.0}
        state |= {"allowed": self._allowance(1.0), "before": 0} | iteration.last
        known = self.simulations(iteration.points, outputs, Features(self.space))
        if state["scouted"] >= self._pilots(state) or not count:
            pilots = self.goal.sign * outputs[len(outputs) - state["scouted"] :]
            if (level := self._next_level(known, pilots, count)) > state["level"]:
                final = level == self.goal.level
                allowed = self._allowance(state["estimate"]) * (_GOAL_LEVELS if final else 1)
                state |= {"level": level, "refined": 0, "scouted": 0, "allowed": allowed}
        state |= {"cov": math.inf, "noise": 0.0}
        if state["level"] == -math.inf:
            chosen = rng.standard_normal((count, self.space.dimension))
            state["scouted"] += count
            return state | {"points": self.space.to_physical(chosen)}

        classifier, sample = self.refit(known, state, rng)
        final, chosen = state["level"] == self.goal.level, sample.normal[:0]
        if final:
            chosen = self.now_and_then_elsewhere(classifier, state, count, rng)
        if not len(chosen) and count and (final or state["refined"] < state["allowed"]):
            earlier = self._earlier(iteration, state) or classifier
            chosen = _by_stage(classifier, earlier, sample, state, count, rng)
            state |= {"refined": state["refined"] + count, "before": len(outputs)}
        if not len(chosen) and not final:
            rows = resample(sample.weight * (sample.mean > 0), count, rng)
            chosen = sample.normal[np.unique(rows)]
            state["scouted"] += len(chosen)
        return state | {"points": self.space.to_physical(chosen)}

    def _allowance(self, probability: float) -> float:
        """The simulations for one level, if the present one has this probability."""
        levels = max(1.0, math.log(self.rarity / max(probability, self.rarity), _PASSING))
        return min(_A_LEVEL * math.sqrt(self.space.dimension), self.left / (levels + _GOAL_LEVELS))

    @staticmethod
    def _pilots(state: State) -> float:
        return float(np.clip(state["allowed"] / 3, *_PILOTS))

    def _earlier(self, iteration: Iteration, state: State) -> Classifier | None:
        """The classifier of this level before its latest simulations, if there was one."""
        before = state["before"]
        points, outputs = iteration.points[:before], iteration.outputs[:before]
        above = self.goal.sign * outputs[np.isfinite(outputs)] > state["level"]
        return self.surrogate(points, outputs, state) if 0 < above.sum() < len(above) else None

    def _next_level(self, known: TrainingSet, pilots: Floats, count: int) -> float:
        """Return the level that the pilot points' levels suggest, or the goal's if calls ran out.

        A classifier needs simulations on both sides. Without them the result is -inf.
        """
        levels, level = known.sound[1], self.goal.level
        if count and len(pilots := pilots[np.isfinite(pilots)]):
            level = min(level, float(np.quantile(pilots, 1 - _PASSING)))
        if levels.max() <= level < self.goal.level:
            level = levels[levels < levels.max()].max()  # The pilots are on the highest step seen.
        return float(level) if levels.min() <= level < levels.max() else -math.inf


def stage_counts(progress: float, count: int) -> tuple[int, int, int]:
    """How many of an iteration's points are in the margin, have switched, and are the closest."""
    margin = round(count * np.interp(progress, _PROGRESS, _IN_MARGIN))
    closest = round(count * np.interp(progress, _PROGRESS, _CLOSEST))
    return margin, count - margin - closest, closest


def _by_stage(
    classifier: Surrogate,
    earlier: Surrogate,
    sample: Predictions,
    state: State,
    count: int,
    rng: Generator,
) -> Floats:
    """The points of one iteration. The margin makes up for any that have not switched."""
    progress = state["refined"] / max(1, state["allowed"])
    _, switching, closest = stage_counts(progress, count)
    tempered = replace(sample, weight=sample.weight ** np.interp(progress, _PROGRESS, _TEMPERING))
    switched = (earlier.predict(sample.normal)[0] > 0) != (sample.mean > 0)
    chosen = [spread_over(classifier, tempered, 1.0 * switched, switching, rng)]
    rows = np.unique(resample(tempered.weight * (np.abs(sample.mean) < 1), 100 * count, rng))
    rows = rows[untried(classifier, classifier.features.of_normal(sample.normal[rows]))]
    rows = rows[classifier.crash_nearby(sample.normal[rows]) == 0] if len(rows) else rows
    chosen.append(sample.normal[rows[np.argsort(np.abs(sample.mean[rows]))[:closest]]])
    missing = count - sum(map(len, chosen))
    chosen.append(ClassifierLearner.in_margin(classifier, tempered, missing, rng))
    return np.unique(np.vstack(chosen), axis=0)
