"""Bayesian subset simulation (Bect, Li and Vazquez 2017; Walter 2016, section 2.3.3).

Particles climb through levels that are each ten times rarer (see
`surrogates.kriging.particles`). At each level, simulations are chosen among the particles until few
of them are likely to be on the wrong side. The particles' own product of ratios is the estimate.

For a goal's `cov`, further populations go through all the stages on the final surrogate. Other
questions than the job's own probability are answered from that surrogate, as for `bmp`.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hpc_rare.core import Answer, Floats, Goal, State
from hpc_rare.core.streams import stream
from hpc_rare.estimators.pooling import pool
from hpc_rare.estimators.tail import Spread
from hpc_rare.methods.active_learning import panels
from hpc_rare.methods.active_learning.guarded import Guarded
from hpc_rare.methods.active_learning.guarded_answer import GuardedFindings
from hpc_rare.methods.active_learning.keys import BssTable
from hpc_rare.methods.base.plan import Method, Stages
from hpc_rare.methods.base.tasks import Computation
from hpc_rare.surrogates.candidates import Predictions
from hpc_rare.surrogates.kriging.criteria import choose
from hpc_rare.surrogates.kriging.learner import KrigingLearner
from hpc_rare.surrogates.kriging.particles import PASSING, KrigedParticles
from hpc_rare.surrogates.learner import Iteration
from hpc_rare.surrogates.surrogate import TINY, Surrogate

_ON_THE_WAY = 0.5
"""As in the paper, a level is left once the probability expected to be misclassified is below this
share of its own."""
_AT_THE_GOAL = 0.1
"""At the goal, the paper's share is instead this times the particles' coefficient of variation."""
_FEWEST_POINTS = 2
"""As in the paper, a level is left only after this many simulations."""
_KEPT_FOR_THE_GOAL = 1 / 3
"""With only this share of the budget left, the remaining levels get no simulations of their own."""
_MOST_POPULATIONS = 1000
"""The number of populations grows to at most this, however small an error is wanted."""


class _Stages(NamedTuple):
    """An iteration of `learner` with so many particles. If `hurried`, it goes on to the goal."""

    learner: KrigingLearner
    size: int
    hurried: bool

    def take(self, iteration: Iteration) -> State:
        """As `KrigingLearner.take`. It adds the `particles`, and the calls `made` for them."""
        learner, last, rng = self.learner, iteration.last, iteration.rng
        fitted = learner.fitted(iteration.points, iteration.outputs, last, rng)
        kriged = learner.surrogate(iteration.points, iteration.outputs, fitted)
        particles, made = KrigedParticles.drawn(self.size, learner.space.dimension, rng), 0
        if "particles" in last:
            particles, made = KrigedParticles(**last["particles"]), last["made"]
        while True:
            final = _last_level(learner.goal, kriged, particles, sample := particles.sample(kriged))
            level = particles.next_level(sample, final)
            chances = sample.exceedance(level)
            misclassified = sample.weight @ np.minimum(chances, 1 - chances)
            wrong = misclassified / (sample.probability(level) + TINY)
            known = made >= _FEWEST_POINTS and wrong <= _ON_THE_WAY
            if level == final or not (known or self.hurried or not iteration.count):
                break
            particles, made = particles.advanced(kriged, sample, level, rng), 0

        pending, counted = learner.pending(iteration), particles.counted(sample, level)
        chosen = choose(kriged, sample, [level], iteration.criterion, iteration.count, rng, pending)
        found = learner.describe(kriged, sample, level, level == final, rng)
        found |= {"particles": particles.state(), "made": made + len(chosen)}
        found |= {"noise": math.sqrt(counted.ideal), "population": _summary(counted)}
        return fitted | found | {"points": learner.space.to_physical(chosen)}


def _last_level(
    goal: Goal, kriged: Surrogate, particles: KrigedParticles, sample: Predictions
) -> float:
    """The goal's warped level. That of a quantile is infinite until the particles can see it."""
    if goal.probability is None:
        return float(kriged.warp(goal.level))
    near = goal.probability >= PASSING * math.exp(-particles.depth)
    return sample.level_of(goal.probability) if near else math.inf


def _summary(particles: KrigedParticles) -> State:
    return {"depth": particles.depth, **vars(particles.spread())}


def _population(
    learner: KrigingLearner,
    size: int,
    points: Floats,
    outputs: Floats,
    fitted: State,
    rng: np.random.Generator,
) -> State:
    kriged = learner.surrogate(points, outputs, fitted)
    particles = KrigedParticles.drawn(size, learner.space.dimension, rng)
    return _summary(particles.at_last(kriged, float(kriged.warp(learner.goal.level)), rng))


@dataclass
class BssFindings(GuardedFindings):
    """`populations` names the further populations of particles that ran on the final surrogate."""

    keys: BssTable
    populations: list[str] = field(default_factory=list)

    def by_particles(self) -> tuple[float, float, tuple[float, float]] | None:
        """The particles' estimate, with its coefficient of variation and its interval."""
        if len(self.goal.thresholds) != 1 or "population" not in self.last:
            return None
        found = [self.last["population"], *(self.state(n)["result"] for n in self.populations)]
        reached = [each for each in found if math.isfinite(each["depth"])]
        if not reached:
            return None
        spreads = [Spread(each["variance"], each["freedom"], each["ideal"]) for each in reached]
        pooled = pool([-each["depth"] for each in found], spreads)
        low, high = np.exp(pooled.log_interval(self.goal.confidence)).tolist()
        return math.exp(pooled.log_mean), pooled.cov, (low, high)

    def estimate_for(self, goal: Goal) -> Answer:
        answer = super().estimate_for(goal)
        found = self.by_particles() if self.is_own(goal) else None
        if found is None or not (answer.estimate and answer.interval):
            return answer
        # The surrogate's error is that of `bmp`, and the particles' own is added to it.
        (estimate, cov, interval), kriged = found, answer.estimate
        reach = np.hypot(
            np.log(np.divide(interval, estimate)),
            np.log(np.maximum(answer.interval, TINY) / kriged),
        )
        low, high = (estimate * np.exp([-reach[0], reach[1]])).tolist()
        own = answer.details["surrogate_cov"]
        details = answer.details | {"sampling_cov": cov, "kriging_estimate": kriged}
        total = math.hypot(own, cov)
        warnings = answer.diagnostics or self.missed(total)
        return Answer(min(1.0, estimate), (low, min(1.0, high)), total, warnings, details)


class Bss(Guarded):
    findings: BssFindings

    def learner_now(self) -> _Stages:
        findings, budget = self.findings, self.findings.budget
        hurried = findings.left <= _KEPT_FOR_THE_GOAL * (budget.calls - budget.first)
        assert isinstance(findings.learner, KrigingLearner)
        return _Stages(findings.learner, self.keys.samples, hurried)

    def is_calm(self, found: State) -> bool:
        if self.goal.cov is not None or self.goal.probability or self.findings.budget.cov < 0:
            return super().is_calm(found)
        allowed = _AT_THE_GOAL * found["noise"]
        return math.isfinite(found["cov"]) and found["misclassified"] <= allowed

    def conclude(self) -> Stages[None]:
        yield from super().conclude()
        findings, count = self.findings, 1
        findings.populations = []
        while findings.candidates and (found := findings.by_particles()):
            # The particles may have what the surrogate's own error leaves of the goal's `cov`.
            own = min(findings.last["cov"], findings.budget.cov)
            scale = (self.goal.cov or 1) / math.sqrt((self.goal.cov or 1) ** 2 - max(0, own) ** 2)
            if (wanted := self.grown(count, scale * found[1], _MOST_POPULATIONS)) == count:
                return
            fitted = findings.points, findings.outputs, findings.last
            work = _population, findings.learner, self.keys.samples, *fitted
            names = {self._tagged("population", k): f"population-{k}" for k in range(1, wanted)}
            yield [Computation(n, *work, stream(self.seed, names[n])) for n in names]
            findings.populations, count = list(names), wanted


BSS = Method(BssTable, BssFindings, Bss, panels.draw, revision=3)
