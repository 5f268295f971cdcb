"""A mean as the average of small batches, each cut at a random event.

These are Walter 2016, Algorithms 7 and 8. With a perfect sampler the result is unbiased with no
stopping rule at all. But a spike deep in the tail is reached by few batches, with large weights,
so a short run usually misses it. The estimate is unbiased only thanks to those that do not.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hpc_rare.core import Answer, Forecast, Goal, JobError, State
from hpc_rare.core.streams import stream
from hpc_rare.estimators.mean import tail_warnings
from hpc_rare.estimators.truncation import Truncation, randomised_mean
from hpc_rare.methods.base.plan import Stages
from hpc_rare.methods.walks.nested import Scouted
from hpc_rare.walks.batch import Aim, Batch, Rules


class RandomisedMean(Scouted):
    """`truncation` is "geometric" or "optimal". `calls` replaces `walks` as the measure of work."""

    def __init__(
        self,
        goal: Goal,
        rules: Rules,
        walks: int,
        depth: float,
        truncation: str,
        calls: int | None,
        seed: int,
        saved: Mapping[str, State],
    ):
        self._optimal, self._budget = truncation == "optimal", calls
        self._law = Truncation.geometric(rules.size)
        super().__init__(goal, rules, walks, depth, seed, saved)

    def plan(self) -> Stages:
        spent = 0
        if self._optimal and (scout := (yield from self.scout(1))) is not None:
            self._law, spent = Truncation.optimal(self.rules.size, scout), self.tasks["scout"].calls
        if self._budget is not None:
            self.count = self._affordable(self._budget - spent)
        yield from super().plan()

    def _affordable(self, calls: float) -> int:
        """How many batches the calls pay for. Each may overshoot its cut by two events a walk."""
        count, size = 0, self.rules.size
        while (calls := calls - size - self.rules.moves(0) * (self._cut(count) + 2 * size)) >= 0:
            count += 1
        if count < 2:
            raise JobError(
                f"method.calls: {self._budget:,} does not pay for two batches of {size} walks. "
                "Raise it, or lower method.batch_size."
            )
        return count

    def _cut(self, index: int) -> int:
        return self._law.draw(stream(self.seed, f"cut-{index}"))

    def walk(self) -> Stages:
        yield [
            Batch(name, self.rules, self.seed, Aim(events=self._cut(index)))
            for index, name in enumerate(self.names())
        ]

    def conclude(self, goal: Goal) -> Answer:
        if goal.quantity != "mean" or goal.thresholds:
            return super().conclude(goal)
        if not self.done:
            return Answer(warnings=["An average of the batches finished so far would be biased."])
        cuts = [self._cut(index) for index in range(self.count)]
        answer = randomised_mean(self.batches(), cuts, self._law, goal)
        if self.tail_index is None:
            return answer
        details = {**answer.details, "tail_index": self.tail_index}
        warnings = answer.warnings + tail_warnings(self.tail_index)
        return replace(answer, details=details, warnings=list(dict.fromkeys(warnings)))

    def forecast(self, probability: float) -> Forecast:
        forecast = super(Scouted, self).forecast(probability)
        return replace(forecast, calls=min(forecast.calls, self._budget or math.inf))

    def expected_depth(self, probability: float) -> float:
        return float(np.mean([self._cut(index) for index in range(200)])) / self.rules.size
