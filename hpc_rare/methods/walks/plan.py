"""Probabilities and quantiles from independent batches of increasing random walks.

These are Walter 2016, Algorithms 20 and 21. They need nothing of the model but its output, and
work in any dimension, in about ``walks * steps * -log p`` calls. They fail where the output gives
no hint of the event, such as a failure mode that looks safe until the last moment.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from hpc_rare.core import Answer, Floats, Forecast, Goal, JobError, Progress, State
from hpc_rare.estimators.mean import mean
from hpc_rare.estimators.probability import probabilities, tail_curve, upper_bound
from hpc_rare.estimators.quantile import quantile
from hpc_rare.estimators.tail import Tail
from hpc_rare.methods.base.plan import Planned, Stages
from hpc_rare.walks.batch import HISTORY, Aim, Batch, Rules

MOST_WALKS = 10**8
USUAL_INFLATION = 2.5
"""The variance of the log of an estimate, over a perfect sampler's. For plans, never results."""


class Walks(Planned):
    """Runs the batches asked for, then more of them until the goal's `cov` is met."""

    def __init__(self, goal: Goal, rules: Rules, walks: int, seed: int, saved: Mapping[str, State]):
        self.goal, self.rules, self.seed = goal, rules, seed
        self.space = rules.kernel.space
        self.count = math.ceil(walks / rules.size)
        super().__init__(saved)

    def plan(self) -> Stages:
        while True:
            yield from self.walk()
            cov = self.conclude(self.goal).cov if self.goal.cov else None
            if (
                self.goal.quantity != "probability"
                and (cov or 0) > 0.5
                and self.count * self.rules.size >= 8000
            ):
                return  # The answer may well be 0, and then no relative error can be met.
            if (wanted := self.grown(self.count, cov, MOST_WALKS // self.rules.size)) == self.count:
                return
            self.count = wanted

    def walk(self) -> Stages:
        """Take `count` batches as far as the goal needs."""
        names = self.names()
        if self.goal.probability is None:
            yield self.aimed(names, Aim(level=self.goal.level))
            return
        depth = -math.log(self.goal.probability)
        margin = 3 * math.sqrt(USUAL_INFLATION * depth / (self.count * self.rules.size))
        while True:
            # First each batch by itself, then all as far as the furthest.
            yield from self.deepen(names, depth + margin, self.rules)
            levels = [Tail.of(self.tasks[name]).level_at(depth + margin) for name in names]
            yield self.aimed(names, Aim(level=max(levels)))
            # A resumed run may have gone further. It must decide as it did the first time.
            found = quantile(self.batches(), self.goal.probability, self.goal.confidence)
            if (
                found
                and found.interval
                and max(self.goal.sign * np.array(found.interval)) <= max(levels)
            ):
                return
            margin = 2 * margin + 0.1

    def names(self, group: str = "batch") -> list[str]:
        return [f"{group}-{index:08d}" for index in range(self.count)]

    def aimed(self, names: Sequence[str], aim: Aim, rules: Rules | None = None) -> list[Batch]:
        return [Batch(name, rules or self.rules, self.seed, aim) for name in names]

    def deepen(self, names: Sequence[str], depth: float, rules: Rules) -> Stages:
        """Walk until each batch's own estimate has fallen to exp(-depth)."""
        events = math.ceil(depth * rules.size)
        while names:
            yield self.aimed(names, Aim(events=events), rules)
            # Non-strict walks fall short, because their failed tries count as events.
            going = [name for name in names if not self.tasks[name].gave_up]
            names = [n for n in going if _depth_after(self.tasks[n], events) < depth]
            events = math.ceil(1.25 * events)

    def batches(self, group: str = "batch") -> list[Batch]:
        """The planned batches that have their first states."""
        found = (self.tasks.get(name) for name in self.names(group))
        return [task for task in found if isinstance(task, Batch) and task.population is not None]

    def answer(self, goal: Goal) -> Answer:
        if goal.sign != self.goal.sign:
            side = "above" if self.goal.sign > 0 else "below"
            raise JobError(
                f"these walks went one way, and only answer `{side}`. The other side needs a run "
                "of its own."
            )
        answer = self.conclude(goal)
        return replace(
            answer, warnings=self.missed(answer.cov if goal.cov else None) + answer.warnings
        )

    def conclude(self, goal: Goal) -> Answer:
        if not (begun := self.batches()):
            return Answer(warnings=["There is no estimate yet."])
        ready = self._ready(goal.level) if goal.thresholds else begun
        if goal.probability is not None:
            answer = quantile(ready, goal.probability, goal.confidence)
        elif not ready or (self.done and len(ready) < self.count):
            answer = None
        elif goal.quantity == "mean":
            answer = self.conclude_mean(goal, ready)
        else:
            answer = probabilities(ready, goal)
        if answer is None:
            return self.so_far(goal, begun, refuse=self.done)
        if len(ready) < self.count:
            note = f"It rests on {len(ready)} of {self.count} batches."
            return replace(answer, warnings=[note, *answer.warnings])
        return answer

    def conclude_mean(self, goal: Goal, batches: Sequence[Batch]) -> Answer:
        answer = mean(batches, goal)
        note = (
            f"Past an output of {goal.sign * min(b.front for b in batches):.6g} the mean rests on "
            "the walks' last states, and would miss a narrow spike. A run with "
            'quantity = "mean" looks for one, and for a heavy tail on the other side.'
        )
        return replace(answer, warnings=[*answer.warnings, note])

    def _ready(self, level: float) -> list[Batch]:
        """The leading batches that can answer at a level.

        Taking whichever finished first would favour those with few events.
        """
        ready = []
        for name, batch in zip(self.names(), self.batches(), strict=False):
            if batch.name != name or not (batch.front > level or batch.gave_up):
                break
            ready.append(batch)
        return ready

    def so_far(self, goal: Goal, begun: Sequence[Batch], refuse: bool = False) -> Answer:
        limit = goal.level if goal.thresholds else math.inf
        level, bound = upper_bound(begun, goal.confidence, limit)
        reached = (
            f"an output of {goal.sign * level + 0:.6g}, passed with probability {bound:.2g} or less"
        )
        if refuse:
            raise JobError(f"the walks stopped at {reached}. {self._how_to_extend(goal, bound)}")
        interval = (0.0, bound) if goal.quantity == "probability" else None
        warning = f"The walks have reached {reached}. There is no estimate yet."
        return Answer(None, interval, None, [warning], {"reached": goal.sign * level})

    def _how_to_extend(self, goal: Goal, bound: float) -> str:
        if self.goal.quantity == "mean":
            return "A run for a mean cannot be extended that far; start one for this question."
        if self.goal.probability is not None:
            setting = f"goal.probability={goal.probability or float(f'{bound / 1000:.0e}')!r}"
            exact = goal.probability is not None
        else:
            # Without a threshold to aim for, go on by as much as the last three decades took.
            tail, exact = Tail.of(self.batches()[0]), bool(goal.thresholds)
            further = 2 * tail.front - tail.level_at(max(0, tail.depths[-1] - 7))
            threshold = goal.sign * (goal.level if exact else float(f"{further:.6g}"))
            setting = f"goal.{'above' if goal.sign > 0 else 'below'}={threshold!r}"
        guess = "" if exact else ", or further"
        return f"To extend them, repeat the run's command with --set {setting}{guess}"

    def progress(self) -> Progress:
        begun = [t for t in self.tasks.values() if isinstance(t, Batch) and t.population]
        finished = [batch.calls for batch in self.batches() if batch.done]
        text = f"{len(finished)} of {self.count} batches"
        if running := [batch for batch in begun if batch.name in self._unfinished]:
            lead = max(running, key=lambda batch: batch.tally.events / batch.rules.size)
            decades = lead.tally.events / lead.rules.size / math.log(10)
            text += f", at output {lead.rules.sign * lead.front:.4g} (p near {10**-decades:.0e})"
        if not finished:
            return Progress(None, text)
        share = sum(batch.calls for batch in begun) / (self.count * float(np.mean(finished)))
        return Progress(min(1.0, share), text)

    def samples(self) -> tuple[Floats, Floats]:
        nothing = super().samples()
        points, outputs = zip(nothing, *(batch.standing() for batch in self.batches()), strict=True)
        return np.concatenate(points), np.concatenate(outputs)

    def curve(self) -> dict[str, Floats]:
        return tail_curve(self.batches(), self.goal.confidence)

    def traces(self) -> dict[str, State]:
        goal, begun = self.goal, self.batches()
        if not begun:
            return {}
        traces = {}
        level = math.nextafter(min(batch.front for batch in begun), -math.inf)
        level = min(level, goal.level) if goal.thresholds else level
        tails = [Tail.of(batch) for batch in begun[:16]]
        counts = np.concatenate([tail.counts(level) for tail in tails])
        if counts.any() and self.rules.ties == "poisson":
            traces["counts"] = {"counts": counts, "threshold": goal.sign * level}
        if goal.quantity == "mean" or not (
            ready := self._ready(goal.level) if goal.thresholds else begun
        ):
            return traces

        def answer_from(count: int) -> Answer:
            if goal.probability is None:
                return probabilities(
                    ready[:count], replace(goal, thresholds=(goal.sign * goal.level,))
                )
            return quantile(ready[:count], goal.probability, goal.confidence) or Answer()

        return traces | self.convergence([batch.calls for batch in ready], answer_from)

    def forecast(self, probability: float) -> Forecast:
        rules, batches = self.rules, self.count
        depth = self.expected_depth(self.goal.probability or probability)
        if self.goal.cov is not None and self.goal.quantity == "probability":
            batches = max(
                batches, math.ceil(USUAL_INFLATION * depth / self.goal.cov**2 / rules.size)
            )
        walks, moves = batches * rules.size, (rules.moves(1) + rules.moves(0)) / 2
        if rules.guided and rules.steps is None:
            moves = 2.8  # From 2 where jumps mix well, to nearly 4 where there are none.
        population_bytes = 1.5 * (8 * rules.kernel.space.dimension + 48)
        return Forecast(
            calls=walks * (1 + moves * depth),
            disk_bytes=walks * ((HISTORY.itemsize + 1) * (1 + depth) + population_bytes)
            + 8e3 * batches,
            parallel_tasks=batches,
            parallel_points=batches * rules.moved,
        )

    def expected_depth(self, probability: float) -> float:
        return -math.log(probability)


def _depth_after(batch: Batch, events: int) -> float:
    """The depth at a given event, which later walking does not change."""
    tail = Tail.of(batch)
    return -tail.log_probability(np.partition(batch.history["level"], events - 1)[events - 1])
