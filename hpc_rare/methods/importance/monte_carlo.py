"""Plain Monte Carlo: the share of failures among independent draws of the inputs.

It assumes nothing, which makes it the final cross-check. Its coefficient of variation is
``sqrt((1 - p) / (n p))``, so it needs about 100 / p calls for a 10% error.
"""

import math

from hpc_rare.core import Progress
from hpc_rare.methods.base.plan import Forecast, Method, Plan, Stages
from hpc_rare.methods.importance import panels
from hpc_rare.methods.importance.answer import MonteCarloFindings
from hpc_rare.methods.importance.draws import Draws, chunks
from hpc_rare.methods.importance.keys import MonteCarloTable

_FIRST_DRAWS = 1000
"""The draws that are made before a `cov` is first looked at."""
_FAILURES_KEPT = 100
"""The failure states that a chunk keeps."""


class MonteCarlo(Plan):
    """Spends the budget, or less if the goal's `cov` is met first."""

    findings: MonteCarloFindings

    def stages(self) -> Stages[None]:
        self._budget = self.keys.budget(self.findings.problem)
        total, wanted = 0, min(self._budget, _FIRST_DRAWS) if self.goal.cov else self._budget
        settings = self.seed, self.space, self.goal, None, _FAILURES_KEPT
        while wanted > total:
            sizes = chunks("draws", wanted, self.space.dimension, self.tasks)
            self.findings.draws = list(sizes)
            yield [Draws(name, count, *settings) for name, count in sizes.items()]
            failures, total = self.findings.counts(list(sizes))
            cov = math.sqrt((1 - failures / total) / failures) if failures else math.inf
            wanted = self.grown(total, cov, self._budget)

    def progress(self) -> Progress:
        failures, total = self.findings.counts(self.findings.draws)
        return Progress(total / self._budget, f"{failures:,} failures in {total:,} draws")

    def forecast(self, probability: float) -> Forecast:
        calls = min(self._budget, 1 / probability / self.goal.cov**2 if self.goal.cov else math.inf)
        tasks = len(chunks("draws", int(calls), self.space.dimension, {}))
        return Forecast(calls, 1e4 + 3e3 * tasks, tasks, max(1, int(calls) // tasks))


MONTE_CARLO = Method(MonteCarloTable, MonteCarloFindings, MonteCarlo, panels.monte_carlo)
