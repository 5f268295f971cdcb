"""The plans for a mean (Walter 2016, chapter 4).

A mean is the integral of the tail, ``E[Y] = ∫ P[Y > y] dy`` for a positive Y, and walks estimate
that tail. The usual rules for stopping them miss a narrow spike: they stop when the sum has
settled, and a spike begins later. There are two remedies.

`NestedMean` sends a small pilot batch far past that point, and the batches that make the estimate
go only as far as the pilot found anything to matter. A second pilot looks downward, and if that
tail matters too, it gets batches of its own.

`RandomisedMean` (Algorithms 7 and 8) averages small batches, each cut at a random event. With a
perfect sampler that is unbiased with no stopping rule at all. But a spike deep in the tail is
reached by few batches, with large weights, so a short run usually misses it.
"""

import math
from dataclasses import replace

import numpy as np

from hpc_rare.core import JobError
from hpc_rare.core.streams import stream
from hpc_rare.estimators.mean import Excess
from hpc_rare.estimators.tail import Tail
from hpc_rare.estimators.truncation import Truncation, best_size
from hpc_rare.methods.base.plan import Forecast, Stages
from hpc_rare.methods.walks.keys import MOST_BATCHES, RANDOMISED_BATCH
from hpc_rare.methods.walks.probability import Walks
from hpc_rare.walks.batch import HISTORY, Aim, Batch
from hpc_rare.walks.task import DEEPEST

_PILOT_WALKS = 100
"""The pilot has this many walks, which is the smallest batch that is trusted."""
_USUAL_DEPTH = 100.0
"""The usual depth of the pilot, which takes inputs to 14 standard deviations."""
_NEGLIGIBLE = 1e-3
"""At most this share of the mean may be left unclimbed."""
_SHARE_OF_ERROR = 50
"""What is left is also at most one part in this many of the error, which leaves room for the pilot
to be well off."""
_LOOK_BEYOND = 3
"""A pilot goes this many times as deep as the mean lies."""
_LEAST_DEEPENING = 1.5
"""A pilot that was too shallow is deepened by at least this factor."""
_PLAIN_SAMPLING_DEPTH = 7.0
"""The upward walks' first states reach about this far into the lower tail."""
_MINOR_TAIL = 0.01
"""The lower tail needs no walks of its own if less than this share of the mean lies further."""
_DIVERGENT_INDEX = 1.05
"""With a tail index below this, no depth would be enough."""


class NestedMean(Walks):
    """The sum with corrected weights, eq. 4.4."""

    _up: Excess | None
    _down: Excess | None

    @property
    def depth(self) -> float:
        """A pilot goes at least to a probability of exp(-depth)."""
        return self.keys.depth or _USUAL_DEPTH

    def stages(self) -> Stages[None]:
        self.begin(self.keys.walks, self.keys.batch_size)
        self._up = self._down = None
        if self.keys.until is None:
            self._up = yield from self.pilot(self.goal.sign)
        if self.searches:
            self.findings.lacks_a_mode = yield from self.walk_and_search()
        whole = not (self.goal.target or self.goal.log_output)
        if self._up is not None and whole and self.rules.kernel.two_way:
            down = yield from self.pilot(-1)
            assert down is not None
            unseen = down.log_mean + math.log(down.share_beyond(_PLAIN_SAMPLING_DEPTH) + 1e-300)
            if unseen > np.logaddexp(down.log_mean, self._up.log_mean) + math.log(_MINOR_TAIL):
                self._down, self.findings.pivot = down, self._up.base
        yield from self.walk_until_precise()

    def pilot(self, sign: int) -> Stages[Excess | None]:
        """Explore the tail on one side. Return None if the goal's condition is out of reach."""
        name = "scout" if sign == self.goal.sign else "scout-down"
        rules = replace(self.rules, sign=sign, size=_PILOT_WALKS, last_particle=False)
        given, start, depth = self.goal.level if self.goal.thresholds else None, 0.0, self.depth
        if (passed := self.goal.probability) is not None:
            yield from self.deepen([name], -math.log(passed), rules)
            given = Tail.of(self.tasks[name]).level_at(-math.log(passed))
        if given is not None:
            yield self.aimed([name], Aim(level=given), rules)
            if self.tasks[name].front <= given:
                return None
            start = -Tail.of(self.tasks[name]).log_probability(given)

        while True:
            yield from self.deepen([name], start + depth, rules)
            tail = Tail.of(self.tasks[name]).cut(start + depth)
            base = given if given is not None else tail.level_at(math.log(2))
            excess = Excess(tail, None if self.goal.log_output else base, given)
            # A mean that is still growing has mass further on, or does not exist.
            needed = min(DEEPEST, _LOOK_BEYOND * excess.depth_leaving(_NEGLIGIBLE))
            index = excess.tail_index()
            ended = self.tasks[name].gave_up and tail.depths[-1] < start + depth
            if needed <= depth or ended or (depth > self.depth and index is not None and index < 1):
                break
            depth = max(needed, min(DEEPEST, _LEAST_DEEPENING * depth))
        if index is not None:
            self.findings.tail_index = min(index, self.findings.tail_index or math.inf)
        return excess

    def walk(self) -> Stages[None]:
        names = self.findings.names
        if self.goal.probability is not None:
            yield from super().walk()  # A shortfall begins at a quantile.
            if self._up is None:
                return
        if self.keys.until is not None:
            aim = Aim(self.goal.sign * self.keys.until)
        elif self._up is not None:
            aim = self._aim(self._up)
        else:
            aim = Aim(self.goal.level)  # The pilot did not reach the mean's condition.
        batches = self.aimed(names(), aim)
        if self._down is not None:
            downward = replace(self.rules, sign=-1)
            batches += self.aimed(names("down"), self._aim(self._down), downward)
        yield batches

    def _aim(self, pilot: Excess) -> Aim:
        error = self.goal.cov or 1 / math.sqrt(self.findings.count * self.rules.size)
        depth = pilot.depth_leaving(min(_NEGLIGIBLE, error / _SHARE_OF_ERROR))
        if (index := pilot.tail_index()) is not None and index < _DIVERGENT_INDEX:
            depth = min(depth, self.depth)
        return Aim(level=pilot.level_at(depth))

    def forecast(self, probability: float) -> Forecast:
        main, events = super().forecast(probability), 2 * _PILOT_WALKS * self.depth
        calls = main.calls + events * self.rules.moves(0)
        return main._replace(calls=calls, disk_bytes=main.disk_bytes + events * HISTORY.itemsize)

    def expected_depth(self, probability: float) -> float:
        """`probability` is that of the inputs that carry the mean, and the walks go past them."""
        return -math.log(_NEGLIGIBLE * probability)


class RandomisedMean(NestedMean):
    """The average of eq. 4.15. The job's `calls`, if given, replace `walks` as the budget."""

    def stages(self) -> Stages[None]:
        self.begin(self.keys.walks or 0, size := self.keys.batch_size or RANDOMISED_BATCH)
        self._law, spent = Truncation.geometric(size), 0
        if self.keys.truncation == "optimal-geometric":
            if self.keys.batch_size is None and (pilot := (yield from self.pilot(1))):
                # Smaller batches than `least` could outnumber MOST_BATCHES.
                walks = self.keys.walks or math.sqrt(self.keys.calls * MOST_BATCHES)
                least = math.ceil(walks / MOST_BATCHES)
                self.begin(self.keys.walks or 0, size := max(least, best_size(pilot)))
                spent = self.tasks["scout"].calls
            self._law = Truncation.optimal_geometric(size)
        if self.keys.truncation == "optimal" and (pilot := (yield from self.pilot(1))):
            self._law, spent = Truncation.optimal(size, pilot), self.tasks["scout"].calls
        if self.keys.calls is not None:
            self.findings.count = self._affordable(self.keys.calls - spent)
        yield from self.walk_until_precise()

    def _affordable(self, calls: float) -> int:
        """How many batches the calls pay for. Each may overshoot its cut by two events a walk."""
        count, size = 0, self.rules.size
        while (calls := calls - size - self.rules.moves(0) * (self._cut(count) + 2 * size)) >= 0:
            count += 1
        if count < 2:
            raise JobError(
                f"method.calls: {self.keys.calls:,} does not pay for two batches of {size} walks. "
                f"Raise it{', or lower method.batch_size' * bool(self.keys.batch_size)}."
            )
        return count

    def _cut(self, index: int) -> int:
        return self._law.draw(stream(self.seed, f"cut-{index}"))

    def walk(self) -> Stages[None]:
        cuts = {name: self._cut(index) for index, name in enumerate(self.findings.names())}
        self.findings.truncation = {**vars(self._law), "cuts": list(cuts.values())}
        yield [Batch(name, self.rules, self.seed, Aim(events=cuts[name])) for name in cuts]

    def forecast(self, probability: float) -> Forecast:
        forecast = Walks.forecast(self, probability)
        return forecast._replace(calls=min(forecast.calls, self.keys.calls or math.inf))

    def expected_depth(self, probability: float) -> float:
        return float(np.mean([self._cut(index) for index in range(200)])) / self.rules.size
