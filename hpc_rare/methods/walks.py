"""A probability from independent batches of increasing random walks.

This is Walter 2016, Algorithm 20. It needs nothing of the model but its output, and works in
any dimension. It takes about ``walks * steps * -log p`` calls. It fails where the output gives
no hint of the event, such as a failure mode that looks safe until the last moment.
"""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hpc_rare.core import Answer, Floats, Forecast, Goal, JobError, Progress, State
from hpc_rare.estimators.probability import probability, upper_bound
from hpc_rare.walks.batch import HISTORY, Batch, Rules

MOST_WALKS = 10**8
_USUAL_INFLATION = 2.5


class Walks:
    """Runs the planned batches, then more of them until the goal's `cov` is met."""

    def __init__(self, goal: Goal, rules: Rules, walks: int, seed: int, saved: Mapping[str, State]):
        self._goal, self._rules, self._seed = goal, rules, seed
        self.tasks: dict[str, Batch] = {}
        for name in sorted(saved):
            self.tasks[name] = self._new_batch(name)
            self.tasks[name].restore(saved[name])
        self._planned: list[str] = []
        self._waiting: deque[str] = deque()
        self._unfinished: set[str] = set()
        self._plan(math.ceil(walks / rules.size))

    @property
    def done(self) -> bool:
        return not self._unfinished

    def ask(self) -> Batch | None:
        if not self._waiting:
            return None
        name = self._waiting.popleft()
        return self.tasks.setdefault(name, self._new_batch(name))

    def tell(self, task: Batch) -> None:
        self.tasks[task.name] = task
        if task.done:
            self._unfinished.remove(task.name)
            self._plan(len(self._planned))

    def _new_batch(self, name: str) -> Batch:
        return Batch(name, self._rules, self._seed, self._goal.level)

    def _plan(self, count: int) -> None:
        """Plan this many batches, and more if they are all finished and are not enough.

        Deciding only on whole sets of batches keeps the plan free of their order of arrival.
        """
        for index in range(len(self._planned), count):
            self._planned.append(name := f"batch-{index:08d}")
            if name not in self.tasks or not self.tasks[name].done:
                self._waiting.append(name)
                self._unfinished.add(name)
        if self._unfinished or self._goal.cov is None:
            return
        batches = [self.tasks[name] for name in self._planned]
        cov = probability(batches, self._goal.level, self._goal.confidence).cov
        if cov is not None and cov > self._goal.cov:
            growth = min(4.0, 1.05 * (cov / self._goal.cov) ** 2)
            wanted = min(math.ceil(count * growth), MOST_WALKS // self._rules.size)
            if wanted > count:
                self._plan(wanted)

    def answer(self, goal: Goal) -> Answer:
        if goal.sign != self._goal.sign:
            side = "above" if self._goal.sign > 0 else "below"
            raise JobError(
                f"these walks went one way, and only answer `{side}`. The other side needs a run "
                "of its own."
            )
        ready = self._ready(goal.level)
        if self.done and len(ready) < len(self._planned):
            key = "goal.above" if goal.sign > 0 else "goal.below"
            raise JobError(
                f"the walks stopped at {self._goal.threshold:g}, short of {goal.threshold:g}. To "
                f"extend them, repeat the run's command with --set {key}={goal.threshold!r}"
            )
        if not ready:
            return self._so_far(goal)
        answer = probability(ready, goal.level, goal.confidence)
        if len(ready) < len(self._planned):
            note = f"It rests on the first {len(ready)} of {len(self._planned)} batches."
        elif goal.cov and answer.cov and answer.cov > goal.cov:
            note = f"The coefficient of variation is above the goal of {goal.cov:g}."
        else:
            return answer
        return replace(answer, warnings=[note, *answer.warnings])

    def _ready(self, level: float) -> list[Batch]:
        """The leading batches that can answer at a level.

        Taking whichever finished first would favour those with few events.
        """
        ready = []
        for name in self._planned:
            batch = self.tasks.get(name)
            if batch is None or not (batch.front > level or batch.gave_up):
                break
            ready.append(batch)
        return ready

    def _begun(self) -> list[Batch]:
        return [batch for _, batch in sorted(self.tasks.items()) if batch.population is not None]

    def _so_far(self, goal: Goal) -> Answer:
        if not (begun := self._begun()):
            return Answer(warnings=["No batch has its first states yet."])
        level, bound = upper_bound(begun, goal.confidence, goal.level)
        warning = (
            f"The walks have reached an output of {goal.sign * level + 0:.6g}, on their way to "
            f"{goal.threshold:g}. So far there is only an upper bound."
        )
        return Answer(None, (0.0, bound), None, [warning], {"reached": goal.sign * level})

    def progress(self) -> Progress:
        planned, begun = len(self._planned), self._begun()
        text = f"{planned - len(self._unfinished)} of {planned} batches"
        if running := [batch for batch in begun if not batch.done]:
            lead = max(running, key=lambda batch: batch.front)
            decades = lead.tally.events / self._rules.size / math.log(10)
            text += f", at output {self._goal.sign * lead.front:.4g} (p near 1e-{decades:.0f})"
        if not (finished := [batch.calls for batch in begun if batch.done]):
            return Progress(None, text)
        share = sum(batch.calls for batch in begun) / (planned * float(np.mean(finished)))
        return Progress(min(1.0, share), text)

    def samples(self) -> tuple[Floats, Floats]:
        nothing = np.empty((0, self._rules.kernel.space.dimension)), np.empty(0)
        points, outputs = zip(nothing, *(batch.standing() for batch in self._begun()), strict=True)
        return np.concatenate(points), np.concatenate(outputs)

    def forecast(self, probability: float) -> Forecast:
        rules, depth, batches = self._rules, -math.log(probability), len(self._planned)
        if self._goal.cov is not None:
            needed = _USUAL_INFLATION * depth / self._goal.cov**2
            batches = max(batches, math.ceil(needed / rules.size))
        walks = batches * rules.size
        population_bytes = 1.5 * (8 * rules.kernel.space.dimension + 48)
        return Forecast(
            calls=walks * (1 + rules.steps * depth),
            disk_bytes=walks * (HISTORY.itemsize * (1 + depth) + population_bytes) + 8e3 * batches,
            parallel_tasks=batches,
            parallel_points=batches * rules.moved,
        )
