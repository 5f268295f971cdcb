"""Importance sampling, guided and guarded by walks.

A pilot of walks finds the failure domain. A mixture is fitted to its last states and refined by
cross-entropy, and the rest of the budget is drawn from it. That takes hundreds of times fewer
calls than walks for the same error. Its danger is a mode that the mixture lacks, which leaves no
trace in the weights.

If the mixture would hardly ever draw some of the pilot's states, it is repaired. Then, or if it
has many modes, there may be more that the pilot missed, so a fresh batch of walks is called as
a witness. If that objects, or the weights misbehave, the rest of the budget goes to walks.
"""

import functools
import math
from collections.abc import Generator, Iterable, Mapping
from dataclasses import replace

import numpy as np
from scipy import special

from hpc_rare.core import Answer, Floats, Forecast, Goal, Progress, State
from hpc_rare.core.streams import resample, stream
from hpc_rare.densities.mixture import Mixture, tempered
from hpc_rare.estimators.probability import probability
from hpc_rare.estimators.weights import Weighted
from hpc_rare.methods.base.plan import Restorable, Stages
from hpc_rare.methods.base.tasks import Computation
from hpc_rare.methods.importance.draws import Draws, chunks
from hpc_rare.methods.walks.plan import Walks
from hpc_rare.walks.batch import Aim, Rules

_MOST_REFITS = 6
_FEW_MODES = 4
_UNCOVERED = 1000.0
"""A state is not covered if it strays, with a weight this many times the probability."""

SurrogateEstimate = Generator[Iterable[Restorable], None, str | None]
"""Stages that end with the reason to give up importance sampling, if there is one."""


class Importance(Walks):
    """`pilots` batches of walks come first. It stops at `calls`, or at the goal's `cov`."""

    def __init__(
        self,
        goal: Goal,
        rules: Rules,
        pilots: int,
        calls: int,
        seed: int,
        saved: Mapping[str, State],
    ):
        self._budget = calls
        self._drawn: list[str] = []
        self._final: list[str] = []
        self._proposal: Mixture | None = None
        self._fits = 0
        self._objection: str | None = None
        self._repaired = False
        self._sampled: Answer | None = None
        super().__init__(goal, rules, pilots * rules.size, seed, saved)

    def plan(self) -> Stages:
        self._objection = yield from self._sample()
        if self._objection is None or any(b.front <= self.goal.level for b in self.batches()):
            return
        while (wanted := self._batches_to_pay_for()) > self.count:
            self.count = wanted
            yield from self.walk()

    def _left(self) -> int:
        names = *self.names(), *self._drawn, *self._final
        return self._budget - sum(self.tasks[name].calls for name in names)

    def _pilot(self) -> Answer:
        return probability(self.batches(), self.goal.level, self.goal.confidence)

    def _batch_cost(self) -> int:
        """The most calls that a batch has taken, whichever run paid for them."""
        return max(batch.tally.proposed for batch in self.batches()) + self.rules.size

    def _batches_to_pay_for(self) -> int:
        most = self.count + int(self._left() / (1.03 * self._batch_cost()))
        return self.grown(self.count, self._pilot().cov, most) if self.goal.cov else most

    def _sample(self) -> SurrogateEstimate:
        affordable = (self._budget / self.count - self.rules.size) / self.rules.moves(0)
        yield self.aimed(self.names(), Aim(self.goal.level, affordable - self.rules.size))
        if any(batch.front <= self.goal.level for batch in self.batches()):
            return "the pilot did not reach the event"
        pilot = self._pilot()
        if pilot.estimate is None:
            return "the probability is too small"
        states = self._states()
        guide = states[:: 1 + len(states) // 5000]
        if objection := (yield from self._refine(guide, None)):
            return objection
        if len(uncovered := self._uncovered(states)):
            self._repaired = True
            if objection := (yield from self._refine(guide, uncovered)):
                return objection

        assert self._proposal is not None
        if self._repaired or len(self._proposal.modes) > _FEW_MODES:
            if self._left() < 1.2 * self._batch_cost():
                return "the calls did not suffice to check that the proposal has every mode"
            self.count += 1
            yield from self.walk()
            if self.batches()[-1].gave_up or len(self._uncovered(self._states())):
                return "the proposal missed part of the failure domain"
        return (yield from self._finish())

    def _states(self) -> Floats:
        return np.concatenate([batch.standing_states() for batch in self.batches()])

    def _uncovered(self, states: Floats) -> Floats:
        assert self._proposal is not None
        bar = math.log(_UNCOVERED * (self._pilot().estimate or 1))
        return states[(self._proposal.log_weights(states) > bar) & self._proposal.strays(states)]

    def _refine(self, guide: Floats, missed: Floats | None) -> SurrogateEstimate:
        """Fit to the pilot's states, then to weighted draws until they stop getting better."""
        size = max(min(12 * self.rules.size, 10_000), 25 * guide.shape[1])
        points, weights, worth = guide, np.ones(len(guide)), len(guide) / 16
        if missed is not None:
            points = np.concatenate([guide, missed])
            weights = np.append(
                weights, np.full(len(missed), max(1, 0.2 * len(guide) / len(missed)))
            )
        efficiency, settled, work = 0.0, False, functools.partial(_fit, points, weights, worth)
        for refit in range(_MOST_REFITS + 1):
            self._fits += 1
            yield [fit := Computation(f"fit-{self._fits:02d}", work)]
            self._proposal = Mixture.from_state(self.tasks[fit.name].result)
            if refit == _MOST_REFITS or settled or (refit and self._left() < 5 * size):
                break
            if self._left() < 2 * size:
                return "too few calls were left after the pilot"
            names = yield from self._draw(f"refit-{self._fits:02d}", size, size)
            self._drawn += names
            points, logs = (
                np.concatenate([self.tasks[n].found[k] for n in names])
                for k in ("normal", "log_weights")
            )
            if len(points) < 30:
                return "the proposal hardly ever reached the event"
            before, efficiency = efficiency, tempered(logs, 0)[1] / size
            settled = refit > 0 and 0.02 < efficiency < 1.25 * before
            weights, worth = tempered(logs, min(len(points) / 3, 100 + 2 * guide.shape[1]))
            work = functools.partial(_fit, points, weights, worth)
            if not refit and missed is None and 30 <= guide.shape[1] > 2 * efficiency * size:
                work = functools.partial(_realign, self._proposal, points)
        return None

    def _draw(
        self, prefix: str, total: int, kept: int
    ) -> Generator[Iterable[Restorable], None, list[str]]:
        sizes = chunks(prefix, total, self.space.dimension, self.tasks)
        yield [
            Draws(name, n, self.seed, self.space, self.goal, self._proposal, kept)
            for name, n in sizes.items()
        ]
        return list(sizes)

    def _finish(self) -> SurrogateEstimate:
        """Draw from the frozen proposal in growing stages, checking the weights after each."""
        assert self._proposal is not None
        pilot, most = self._pilot(), self._left()
        assert pilot.estimate is not None and pilot.cov is not None
        witness = self._proposal.log_weights(self._states())
        walks_cost = pilot.cov**2 * self.count * self._batch_cost()
        total = min(most, 5000)
        while total > 0:
            self._final = yield from self._draw(f"final-{self._fits:02d}", total, 0)
            total = sum(self.tasks[name].count for name in self._final)
            logs = np.concatenate([self.tasks[name].found["log_weights"] for name in self._final])
            if len(logs) < 30:
                return "the proposal hardly ever reached the event"
            found = Weighted(logs, total, witness)
            if found.cov**2 * total > max(10, walks_cost / 3):
                return "its weights vary too much to gain over walks"
            if total >= min(most, 20_000) and found.dominated():
                return "a few of its weights carry the estimate"
            gap = abs(found.log_estimate - math.log(pilot.estimate) - pilot.cov**2 / 2)
            if gap > 4.5 * math.hypot(pilot.cov, found.cov) + 1e-3:
                return (
                    f"its estimate, {math.exp(found.log_estimate):.3g}, is at odds with the pilot's"
                )
            self._sampled = self._answer_of(found, pilot)
            if total >= most or found.cov <= (self.goal.cov or 0):
                return None
            total = self.grown(total, found.cov, most) if self.goal.cov else min(most, 4 * total)
        return "no calls were left after the refits"

    def _answer_of(self, found: Weighted, pilot: Answer) -> Answer:
        # A mode of share m escapes the walks with a chance of about exp(-m * ancestors).
        unseen = 1.5 / max(1, pilot.details["ancestors"])
        half = float(special.ndtri((1 + self.goal.confidence) / 2)) * found.cov
        estimate = min(1.0, math.exp(found.log_estimate))
        interval = estimate * math.exp(-half), min(1.0, estimate * math.exp(half + unseen))
        details = {
            "answered_by": "a repaired proposal" if self._repaired else "the first proposal",
            "pilot_estimate": pilot.estimate,
            "pilot_interval": pilot.interval,
            "modes": len(self._proposal.modes) if self._proposal else None,
            "draws": found.count,
            "unseen_allowance": unseen,
        }
        return Answer(estimate, interval, found.cov, self.missed(found.cov), details)

    def answer(self, goal: Goal) -> Answer:
        own = self.is_own(goal)
        if own and self._objection is None and self._sampled is not None and self.done:
            return self._sampled
        if own and self.done and len(self._ready(goal.level)) < self.count:
            short = self.so_far(goal, self.batches())
            return replace(
                short,
                warnings=["The calls ran out in the pilot. Raise method.calls.", *short.warnings],
            )
        answer = super().answer(goal)
        notes = [
            f"Importance sampling was given up, as {self._objection}. This is the walks' result."
        ]
        return replace(
            answer,
            warnings=notes * (own and self._objection is not None) + answer.warnings,
            details={"answered_by": "walks", **answer.details},
        )

    def failures(self, level: float) -> tuple[Floats, Floats]:
        """The last refit's draws, resampled: the pilot is too small to weigh the modes."""
        if self._objection is not None or self._sampled is None or level != self.goal.level:
            return super().failures(level)
        last = self._drawn[-1].rpartition("-")[0]
        found = [self.tasks[name].found for name in self._drawn if name.startswith(last)]
        normal, outputs, logs = (
            np.concatenate([part[key] for part in found])
            for key in ("normal", "outputs", "log_weights")
        )
        rows = resample(special.softmax(logs), 2000, stream(0, "failures"))
        return self.space.to_physical(normal[rows]), outputs[rows]

    def traces(self) -> dict[str, State]:
        if self._objection is not None or self._sampled is None or self._proposal is None:
            return super().traces()
        pilot, witness = self._pilot(), self._proposal.log_weights(self._states())
        final = [self.tasks[name] for name in self._final]

        def answer_from(count: int) -> Answer:
            logs = np.concatenate([task.found["log_weights"] for task in final[:count]])
            total = sum(task.count for task in final[:count])
            return self._answer_of(Weighted(logs, total, witness), pilot) if len(logs) else Answer()

        calls = [task.calls for task in final]
        calls[0] += sum(self.tasks[name].calls for name in (*self.names(), *self._drawn))
        return super().traces() | self.convergence(calls, answer_from)

    def progress(self) -> Progress:
        spent = sum(task.calls for task in self.tasks.values())
        sampling = self._fits and self._objection is None
        text = f"sampling from fit {self._fits}" if sampling else super().progress().text
        return Progress(min(1.0, spent / self._budget), text)

    def forecast(self, probability: float) -> Forecast:
        pilot = super().forecast(probability)
        needed = (
            pilot.calls + 50 * self.rules.size + 10 / self.goal.cov**2
            if self.goal.cov
            else math.inf
        )
        calls, kept = min(self._budget, needed), 30 * self.rules.size * 8 * self.space.dimension
        return Forecast(
            calls, pilot.disk_bytes + kept + 10 * calls, self.count, pilot.parallel_points
        )


def _fit(points: Floats, weights: Floats, worth: float) -> State:
    return Mixture.fit(points, np.maximum(weights, 1e-200), worth).state()


def _realign(proposal: Mixture, failures: Floats) -> State:
    return proposal.realigned(failures).state()
