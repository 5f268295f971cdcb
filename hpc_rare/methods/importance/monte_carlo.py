"""Plain Monte Carlo, with Clopper and Pearson's exact interval.

It assumes nothing, which makes it the final cross-check, and needs about 100 / p calls for a
10% error.
"""

import math
from collections.abc import Mapping

import numpy as np
from scipy import special

from hpc_rare.core import Answer, Floats, Forecast, Goal, Progress, State
from hpc_rare.inputs.space import Space
from hpc_rare.methods.base.plan import Planned, Stages
from hpc_rare.methods.importance.draws import Draws, chunks


class MonteCarlo(Planned):
    """Spends `calls`, or fewer if the goal's `cov` is met first."""

    def __init__(self, goal: Goal, space: Space, calls: int, seed: int, saved: Mapping[str, State]):
        self.goal, self.space, self._budget, self._seed = goal, space, calls, seed
        self._names: list[str] = []
        super().__init__(saved)

    def plan(self) -> Stages:
        total = min(self._budget, 1000) if self.goal.cov else self._budget
        while True:
            sizes = chunks("draws", total, self.space.dimension, self.tasks)
            self._names = list(sizes)
            yield [
                Draws(name, n, self._seed, self.space, self.goal, None, 100)
                for name, n in sizes.items()
            ]
            failures, total = self._counts()
            cov = math.sqrt((1 - failures / total) / failures) if failures else math.inf
            if (wanted := self.grown(total, cov, self._budget)) == total:
                return
            total = wanted

    def _finished(self) -> list[Draws]:
        return [task for name in self._names if (task := self.tasks.get(name)) and task.done]

    def _counts(self, most: int | None = None) -> tuple[int, int]:
        finished = self._finished()[:most]
        return sum(t.found["failures"] for t in finished), sum(t.count for t in finished)

    def answer(self, goal: Goal) -> Answer:
        self.check_own(goal)
        return self._answer_from(None)

    def traces(self) -> dict[str, State]:
        return self.convergence([task.calls for task in self._finished()], self._answer_from)

    def _answer_from(self, chunks: int | None) -> Answer:
        goal, (failures, total) = self.goal, self._counts(chunks)
        if not total:
            return Answer()
        outside, safe = (1 - goal.confidence) / 2, total - failures
        low = float(special.betaincinv(failures, safe + 1, outside)) if failures else 0.0
        high = float(special.betaincinv(failures + 1, safe, 1 - outside)) if safe else 1.0
        if not failures:
            warning = "No failure was seen, so only the upper bound says anything. Try `walks`."
            return Answer(0.0, (low, high), None, [warning], {"failures": 0})
        cov = math.sqrt(safe / total / failures)
        return Answer(failures / total, (low, high), cov, self.missed(cov), {"failures": failures})

    def progress(self) -> Progress:
        failures, total = self._counts()
        return Progress(total / self._budget, f"{failures:,} failures in {total:,} draws")

    def samples(self) -> tuple[Floats, Floats]:
        if not (found := [task.found for task in self._finished()]):
            return super().samples()
        normal, outputs = (np.concatenate([f[key] for f in found]) for key in ("normal", "outputs"))
        return self.space.to_physical(normal), outputs

    def forecast(self, probability: float) -> Forecast:
        calls = min(self._budget, 1 / probability / self.goal.cov**2 if self.goal.cov else math.inf)
        tasks = len(chunks("draws", int(calls), self.space.dimension, {}))
        return Forecast(calls, 1e4 + 3e3 * tasks, tasks, int(calls))
