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

from hpc_rare.core import Answer, Code, Diagnostic, Goal, State
from hpc_rare.core.streams import resample
from hpc_rare.evidence.sample import WeightedSample
from hpc_rare.methods.active_learning import panels
from hpc_rare.methods.active_learning.guarded import Guarded
from hpc_rare.methods.active_learning.guarded_answer import GuardedFindings
from hpc_rare.methods.active_learning.keys import MetaIsTable
from hpc_rare.methods.base.plan import Method, Stages
from hpc_rare.methods.base.tasks import Evaluation
from hpc_rare.surrogates.learner import Iteration, Learner

_FEWEST_DRAWS = 20
"""The correction is not made from fewer draws than this, since they would not show a mean."""
_CALLS_A_DRAW = 4
"""The correction gets one call in this many."""
_CAUTION = 1.5
"""The surrogate's errors are taken to be this much larger, so that no chance is far too small."""
_UNRELIABLE = 0.3
"""A corrected estimate with a relative error above this brings a warning."""
_UNSEEN_DRAWS = 3
"""If every draw agrees, up to this many in as many more might not (the rule of three)."""
_POWERS = {"probability": 1.0, "square-root": 0.5}
"""The power of the chance in each density. The root is the best if the surrogate is right about
its own errors (Bect et al. 2015; Walter 2016, eq. 2.54)."""
_FEWEST_CANDIDATES = 100_000
"""The draws are resampled from at least this many candidates, so that few of them are repeats."""
_CANDIDATES_A_DRAW = 200
"""A large correction has this many candidates for each draw, for the same reason."""


class MetaIsFindings(GuardedFindings):
    def correction(self) -> State:
        """The latest iteration that drew points for a correction, if there is one."""
        return next((found for found in reversed(self.iterations) if "chances" in found), {})

    def estimate_for(self, goal: Goal) -> Answer:
        answer, drawn = super().estimate_for(goal), self.correction()
        if not (self.is_own(goal) and self.estimate and answer.interval):
            return answer
        failing = goal.sign * drawn.get("outputs", np.empty(0)) > goal.level
        if not failing.any():
            needs = f"it needs {_FEWEST_DRAWS} calls beyond the first design"
            cause = "none of its points is in the event" if drawn else needs
            return answer.warned(Diagnostic(Code.SMALL_BUDGET, f"There is no correction: {cause}."))

        # A few draws seldom show the large terms, so their spread is at least the expected one.
        count, augmented_cov = len(failing), drawn["augmented_cov"]
        found = WeightedSample.independent(
            np.log(drawn["augmented"] / drawn["chances"][failing]),
            count,
            least_spread=drawn["spread"],
            inherited=augmented_cov**2 + _UNSEEN_DRAWS / count**2,
        ).expect()
        cov, estimate, factor = found.cov, min(1.0, found.mean), found.mean / drawn["augmented"]
        low, high = found.lognormal_interval(goal.confidence)
        errors = {
            "augmented_cov": augmented_cov,
            "correction_cov": (cov**2 - augmented_cov**2) ** 0.5,
        }

        level = float(self.estimate.surrogate.warp(goal.level))
        quality, warnings = self.estimate.surrogate.appraise(level)
        if high < answer.interval[0] or low > answer.interval[1] or cov > _UNRELIABLE:
            alone = f"the surrogate alone gives {answer.estimate:.3g}"
            warnings.append(
                Diagnostic(
                    Code.ROUGH, f"The correction is unreliable: {alone}. Raise method.calls."
                )
            )
        details = {"augmented": drawn["augmented"], "correction": factor, "draws": count, **errors}
        warnings = self.missed(cov) + self.data_warnings() + warnings
        corrected = Answer(estimate, (low, high), cov, warnings, details | quality)
        return self.estimate.allowing_for_crashes(corrected, level)


class MetaIs(Guarded):
    findings: MetaIsFindings
    usual_criterion = "margin"

    def next_simulations(self, name: str, most: int) -> Stages[Evaluation | None]:
        """The last calls go to the correction. A raised budget brings a new one."""
        findings, budget = self.findings, self.findings.budget
        fresh = budget.calls - findings.correction().get("budget", 0)
        if findings.correction() and fresh < 2 * _FEWEST_DRAWS:
            return (yield from super().next_simulations(name, 0))
        spare = most - max(0, budget.first - len(findings.outputs))
        draws = min(spare, max(_FEWEST_DRAWS, fresh // _CALLS_A_DRAW)) * (spare >= _FEWEST_DRAWS)
        if evaluation := (yield from super().next_simulations(name, most - draws)):
            return evaluation
        if not draws or not math.isfinite(findings.last.get("cov", math.inf)):
            return None
        work = functools.partial(
            _draw, findings.learner, findings.last, _POWERS[self.keys.sampling_density]
        )
        task = yield from self.iterate("correction", name, "", draws, work)
        found = self.tasks[task].result
        return self.evaluation(name, findings.last | found | {"budget": budget.calls})


def _draw(learner: Learner, fitted: State, power: float, request: Iteration) -> State:
    """Points from the density of eq. 2.52 or 2.54, by resampling a far larger importance sample."""
    surrogate = learner.surrogate(request.points, request.outputs, fitted)
    draws = max(_FEWEST_CANDIDATES, _CANDIDATES_A_DRAW * request.count)
    sample = learner.candidates(surrogate, fitted, draws, request.rng).sample
    level = float(surrogate.warp(learner.goal.level))
    caution = _CAUTION * max(1.0, surrogate.appraise(level)[0]["error_ratio"])
    chances = replace(sample, deviation=caution * sample.deviation).exceedance(level) ** power
    masses, believed = sample.weight * chances, sample.weight * sample.exceedance(level)
    rows = resample(masses, request.count, request.rng)
    second_moment = believed @ (1 / np.maximum(chances, 1 / request.count))
    return {
        "points": learner.space.to_physical(sample.normal[rows]),
        "chances": chances[rows],
        "augmented": float(masses.sum()),
        "augmented_cov": float(masses.std() / masses.mean() / math.sqrt(len(masses))),
        "spread": float(second_moment * masses.sum() / believed.sum() ** 2 - 1),
    }


META_IS = Method(MetaIsTable, MetaIsFindings, MetaIs, panels.draw, revision=2)
