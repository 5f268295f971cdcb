"""Subset simulation and adaptive multilevel splitting (Walter 2016, section 1.3.2).

They are here as cross-checks. They share the blind spots of walks, and need more calls.
"""

import math
from collections.abc import Mapping

import numpy as np

from hpc_rare.core import Answer, Floats, Forecast, Goal, Progress, State
from hpc_rare.estimators.pooling import DISAGREEING, pool
from hpc_rare.estimators.probability import SMALLEST, intervals
from hpc_rare.estimators.tail import Spread
from hpc_rare.methods.base.plan import Planned, Stages
from hpc_rare.walks.batch import Rules
from hpc_rare.walks.splitting import Splitting

_MOST_BATCHES = 10_000


class Multilevel(Planned):
    """Runs `count` independent populations, then more of them until the goal's `cov` is met."""

    def __init__(
        self,
        goal: Goal,
        rules: Rules,
        kept: float,
        subset: bool,
        count: int,
        seed: int,
        saved: Mapping[str, State],
    ):
        self.goal, self.space, self._rules, self._count = goal, rules.kernel.space, rules, count
        self._survivors = min(rules.size - 1, max(1, round(kept * rules.size)))
        self._subset, self._seed = subset, seed
        super().__init__(saved)

    def plan(self) -> Stages:
        while True:
            settings = self._rules, self._survivors, self._subset, self._seed, self.goal.level
            yield [Splitting(f"population-{index:05d}", *settings) for index in range(self._count)]
            if (
                wanted := self.grown(self._count, self.answer(self.goal).cov, _MOST_BATCHES)
            ) == self._count:
                return
            self._count = wanted

    def _finished(self) -> list[Splitting]:
        """Those before the first that is still running, since the quickest are not typical."""
        finished = []
        for index in range(self._count):
            if not (
                isinstance(task := self.tasks.get(f"population-{index:05d}"), Splitting)
                and task.done
            ):
                break
            finished.append(task)
        return finished

    def answer(self, goal: Goal) -> Answer:
        self.check_own(goal)
        return self._answer_from(self._count)

    def traces(self) -> dict[str, State]:
        return self.convergence([task.calls for task in self._finished()], self._answer_from)

    def _answer_from(self, count: int) -> Answer:
        goal, logs, spreads, ancestors = self.goal, [], [], 0
        for task in self._finished()[:count]:
            assert task.generation is not None
            failing, ledger = task.generation.level > goal.level, task.ledger
            logs.append(-ledger.depth if failing.any() else -math.inf)
            if failing.any():
                spreads.append(_spread(ledger.residual, ledger.exposure, ledger.ideal))
                ancestors += len(np.unique(task.generation.family[failing]))
        if not spreads or (pooled := pool(logs, spreads)).log_mean < math.log(SMALLEST):
            warning = "The event was not reached. `walks` gives an upper bound in that case."
            return Answer(warnings=[warning] if logs else [])

        warnings = self.missed(pooled.cov)
        if (
            ancestors < 10
            or pooled.within > 1
            or pooled.disagreement < DISAGREEING
            or len(spreads) < len(logs)
        ):
            warnings.append(
                "Few families reached the event, or the populations disagree, so neither the "
                "estimate nor its interval is safe. Start anew with a larger method.batch_size."
            )
        interval, _ = intervals(pooled, len(logs), len(logs) * self._rules.size, goal.confidence)
        details = {"batches": len(logs), "ancestors": ancestors}
        return Answer(min(1.0, math.exp(pooled.log_mean)), interval, pooled.cov, warnings, details)

    def progress(self) -> Progress:
        finished = len(self._finished())
        return Progress(finished / self._count or None, f"{finished} of {self._count} populations")

    def samples(self) -> tuple[Floats, Floats]:
        if not (last := [task.generation for task in self._finished() if task.generation]):
            return super().samples()
        points = self._rules.kernel.to_physical(np.concatenate([g.state for g in last]))
        return points, self.goal.sign * np.concatenate([g.level for g in last])

    def forecast(self, probability: float) -> Forecast:
        size, cut = self._rules.size, self._rules.size - self._survivors
        levels = math.log(probability) / math.log(self._survivors / size)
        moves = self._rules.steps or 1 if self._subset else self._rules.moves(0)
        calls, disk = size + levels * cut * moves, 8 * size * (self.space.dimension + 5)
        chains = self._survivors if self._subset else cut
        return Forecast(self._count * calls, self._count * disk, self._count, self._count * chains)


def _spread(residual: Floats, exposure: Floats, ideal: float) -> Spread:
    if not exposure.any():
        return Spread(0.0, len(exposure), 0.0)
    share = exposure / exposure.sum()
    variance = float(np.sum(residual**2 / np.maximum(1 - share, 0.1)))
    return Spread(variance, max(1.0, 1 / np.sum(share**2) - 1), ideal)
