"""A mean from increasing random walks (Walter 2016, chapter 4).

The usual rules for stopping nested sampling miss a narrow spike: they stop when the sum has
settled, and a spike begins later. Here a small batch, the scout, goes far past that point, and
the batches that make the estimate go only as far as the scout found anything to matter. A
second scout looks downward, and if that tail matters too, it gets batches of its own.
"""

import math
from collections.abc import Generator, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from hpc_rare.core import Answer, Forecast, Goal, State
from hpc_rare.estimators.mean import Excess, mean
from hpc_rare.estimators.tail import Tail
from hpc_rare.methods.base.plan import Restorable, Stages
from hpc_rare.methods.walks.plan import Walks
from hpc_rare.walks.batch import DEEPEST, HISTORY, Aim, Batch, Rules

SCOUT_WALKS = 100
_PLAIN_SAMPLING_DEPTH = 7.0
"""About as far into the lower tail as the upward walks' first states reach."""


class Scouted(Walks):
    """Walks for a mean. A scout goes at least to a probability of exp(-depth)."""

    def __init__(
        self,
        goal: Goal,
        rules: Rules,
        walks: int,
        depth: float,
        seed: int,
        saved: Mapping[str, State],
    ):
        self.depth = depth
        self.tail_index: float | None = None
        super().__init__(goal, rules, walks, seed, saved)

    def scout(self, sign: int) -> Generator[Iterable[Restorable], None, Excess | None]:
        """Explore one way. None if the goal's condition is out of reach."""
        name = "scout" if sign == self.goal.sign else "scout-down"
        rules = replace(self.rules, sign=sign, size=SCOUT_WALKS, last_particle=False)
        given, start = self.goal.level if self.goal.thresholds else None, 0.0
        if given is not None:
            yield self.aimed([name], Aim(level=given), rules)
            if self.tasks[name].front <= given:
                return None
            start = -Tail.of(self.tasks[name]).log_probability(given)

        depth = self.depth
        while True:
            yield from self.deepen([name], start + depth, rules)
            tail = Tail.of(scout := self.tasks[name]).cut(start + depth)
            base = given if given is not None else tail.level_at(math.log(2))
            excess = Excess(tail, None if self.goal.log_output else base, given)
            # A mean that is still growing has mass further on, or does not exist.
            needed = min(DEEPEST, 3 * excess.depth_leaving(1e-3))
            index = excess.tail_index()
            ended = scout.gave_up and tail.depths[-1] < start + depth
            if needed <= depth or ended or (depth > self.depth and index is not None and index < 1):
                break
            depth = max(needed, min(DEEPEST, 1.5 * depth))
        if index is not None:
            self.tail_index = min(index, self.tail_index or math.inf)
        return excess

    def forecast(self, probability: float) -> Forecast:
        forecast, events = super().forecast(probability), 2 * SCOUT_WALKS * self.depth
        return replace(
            forecast,
            calls=forecast.calls + events * self.rules.moves(0),
            disk_bytes=forecast.disk_bytes + events * HISTORY.itemsize,
        )

    def expected_depth(self, probability: float) -> float:
        """`probability` is that of the inputs that carry the mean, and the walks go past them."""
        return 7 - math.log(probability)


class NestedMean(Scouted):
    """The corrected-weight sum of eq. 4.4."""

    pivot: float | None = None
    """If set, the mean is this level, plus the excess above it, less the excess below it."""

    def plan(self) -> Stages:
        self._up = yield from self.scout(self.goal.sign)
        self._down = None
        whole = not (self.goal.thresholds or self.goal.log_output)
        if self._up is not None and whole and self.rules.kernel.two_way:
            down = yield from self.scout(-1)
            assert down is not None
            unseen = down.log_mean + math.log(down.share_beyond(_PLAIN_SAMPLING_DEPTH) + 1e-300)
            if unseen > np.logaddexp(down.log_mean, self._up.log_mean) + math.log(0.01):
                self._down, self.pivot = down, self._up.base
        yield from super().plan()

    def walk(self) -> Stages:
        if self._up is None:
            yield self.aimed(self.names(), Aim(level=self.goal.level))
            return
        batches = self.aimed(self.names(), self._aim(self._up))
        if self._down is not None:
            downward = replace(self.rules, sign=-1)
            batches += self.aimed(self.names("down"), self._aim(self._down), downward)
        yield batches

    def _aim(self, scout: Excess) -> Aim:
        """Far enough that what is left is well within the error, even if the scout is off."""
        error = self.goal.cov or 1 / math.sqrt(self.count * self.rules.size)
        depth = scout.depth_leaving(min(1e-3, error / 50))
        if (index := scout.tail_index()) is not None and index < 1.05:
            depth = min(depth, self.depth)  # No depth would be enough.
        return Aim(level=scout.level_at(depth))

    def conclude_mean(self, goal: Goal, batches: Sequence[Batch]) -> Answer:
        if goal.thresholds != self.goal.thresholds:
            return super().conclude_mean(goal, batches)
        if not self.done:
            return Answer(warnings=["The walks have not yet covered the mean."])
        downward = self.batches("down") if self.pivot is not None else []
        return mean(batches, goal, self.pivot, downward, self.tail_index)
