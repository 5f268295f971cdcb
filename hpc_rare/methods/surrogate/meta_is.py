"""Importance sampling from a surrogate (Dubourg, Sudret and Deheeger 2013).

After learning, points are drawn in proportion to the surrogate's chance that they fail, and
simulated. The augmented probability, times the mean of 1 / chance over those that do fail, is
unbiased whatever the surrogate (Walter 2016, eq. 2.53). It can still miss a region that the
surrogate is sure of, since no point is drawn there.
"""

import functools
import math
from dataclasses import replace

import numpy as np
from scipy import special

from hpc_rare.core import Answer, Goal, State
from hpc_rare.core.streams import resample
from hpc_rare.methods.surrogate.plan import Learning, NextSimulations
from hpc_rare.surrogates.learner import Iteration, Learner

_FEWEST_DRAWS = 20
_NEEDS = f"it needs {_FEWEST_DRAWS} calls beyond the first design"
_CAUTION = 1.5
"""The surrogate's errors are taken to be this much larger, so that no chance is far too small."""


class MetaIs(Learning):
    usual_criterion = "margin"

    def next_simulations(self, name: str, index: int, most: int) -> NextSimulations:
        """A quarter of the calls go to the correction. More calls bring a new one."""
        done = self._correction()
        fresh = self.budget.calls - done.get("budget", 0)
        if done and fresh < 2 * _FEWEST_DRAWS:
            return (yield from super().next_simulations(name, index, 0))
        spare = most - max(0, self.budget.first - len(self.outputs))
        draws = min(spare, max(_FEWEST_DRAWS, fresh // 4)) if spare >= _FEWEST_DRAWS else 0
        if evaluation := (yield from super().next_simulations(name, index, most - draws)):
            return evaluation
        if not draws or not math.isfinite(self.last.get("cov", math.inf)):
            return None
        work = functools.partial(_draw, self.learner, self.last)
        found = yield from self.compute("correction", work, name, "", draws)
        return self.evaluation(name, self.last | found | {"budget": self.budget.calls})

    def _correction(self) -> State:
        return next((turn for turn in reversed(self.turns) if "chances" in turn), {})

    def answer(self, goal: Goal) -> Answer:
        answer, done = super().answer(goal), self._correction()
        if not (self.done and self.is_own(goal)) or answer.estimate is None:
            return answer
        terms = (goal.sign * done["outputs"] > goal.level) / done["chances"] if done else []
        if not np.any(terms):
            note = f"There is no correction: {'none of its points failed' if done else _NEEDS}."
            return replace(answer, warnings=[note, *answer.warnings])

        count, factor = len(terms), float(np.mean(terms))
        # A few draws seldom show the large terms, so their spread is at least the expected one.
        spread = max(float(np.var(terms, ddof=1)) / factor**2, done["spread"]) + 3 / count
        errors = {"augmented_cov": done["augmented_cov"], "correction_cov": (spread / count) ** 0.5}
        cov, estimate = math.hypot(*errors.values()), min(1.0, done["augmented"] * factor)
        half = float(special.stdtrit(count - 1, (1 + goal.confidence) / 2)) * cov
        interval = estimate * math.exp(-half), min(1.0, estimate * math.exp(half))

        assert self.verdict is not None and answer.interval is not None
        level = float(self.verdict.surrogate.warp(goal.level))
        quality, warnings = self.verdict.surrogate.appraise(level)
        if interval[1] < answer.interval[0] or interval[0] > answer.interval[1] or cov > 0.3:
            warnings.append(
                f"The correction is unreliable: the surrogate alone gives {answer.estimate:.3g}. "
                "Raise method.calls."
            )
        details = {"augmented": done["augmented"], "correction": factor, "draws": count, **errors}
        warnings = self.missed(cov) + self.doubts_about_data() + warnings
        corrected = Answer(estimate, interval, cov, warnings, details | quality)
        return self.verdict.allowing_for_crashes(corrected, level)


def _draw(learner: Learner, fitted: State, turn: Iteration) -> State:
    """Points from the density of eq. 2.52, by resampling a far larger importance sample."""
    surrogate = learner.surrogate(turn.points, turn.outputs, fitted)
    sample = learner.candidates(surrogate, fitted, max(100_000, 200 * turn.count), turn.rng).sample
    level = float(surrogate.warp(learner.goal.level))
    caution = _CAUTION * max(1.0, surrogate.appraise(level)[0]["error_ratio"])
    chances = replace(sample, deviation=caution * sample.deviation).exceedance(level)
    masses, believed = sample.weight * chances, sample.weight * sample.exceedance(level)
    rows = resample(masses, turn.count, turn.rng)
    second_moment = believed @ (1 / np.maximum(chances, 1 / turn.count))
    return {
        "points": learner.space.to_physical(sample.normal[rows]),
        "chances": chances[rows],
        "augmented": float(masses.sum()),
        "augmented_cov": float(masses.std() / masses.mean() / math.sqrt(len(masses))),
        "spread": float(second_moment * masses.sum() / believed.sum() ** 2 - 1),
    }
