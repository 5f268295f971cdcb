"""Subset simulation and adaptive multilevel splitting (Walter 2016, section 1.3.2).

Both write the probability as a product of conditional ones, ``P[Y > y1] P[Y > y2 | Y > y1] ...``,
and choose each level so that a fixed share of a population passes it. They are here as
cross-checks: they share the blind spots of walks, and need more calls.
"""

import math

from hpc_rare.core import Progress
from hpc_rare.methods.base.plan import Forecast, Method, Plan, Stages
from hpc_rare.methods.splitting.answer import SplittingFindings
from hpc_rare.methods.splitting.keys import SplittingTable
from hpc_rare.report.page import Page
from hpc_rare.report.panels import convergence
from hpc_rare.walks.splitting import Splitting

_MOST_POPULATIONS = 10_000
"""A `cov` that needs more is better met by larger populations."""


class Multilevel(Plan):
    """Runs the populations that the job asks for, then more until the goal's `cov` is met."""

    findings: SplittingFindings

    def stages(self) -> Stages[None]:
        findings, keys = self.findings, self.keys
        self._rules = keys.rules(findings.problem, keys.batch_size)
        self._survivors, self._subset = keys.survivors(keys.batch_size), keys.name == "subset"
        settings = self._rules, self._survivors, self._subset, self.seed, self.goal.level
        wanted = math.ceil(keys.samples / keys.batch_size)
        while wanted > findings.count:
            findings.count = wanted
            yield [Splitting(name, *settings) for name in findings.names()]
            wanted = self.grown(wanted, findings.answer(self.goal).cov, _MOST_POPULATIONS)

    def progress(self) -> Progress:
        count = self.findings.count
        finished = count - len(self.unfinished)
        return Progress(finished / count or None, f"{finished} of {count} populations")

    def forecast(self, probability: float) -> Forecast:
        size, cut, count = self._rules.size, self._rules.size - self._survivors, self.findings.count
        levels = math.log(probability) / math.log(self._survivors / size)
        moves = self._rules.steps or 1 if self._subset else self._rules.moves(0)
        calls, disk = size + levels * cut * moves, 8 * size * (self.space.dimension + 5)
        chains = self._survivors if self._subset else cut
        return Forecast(count * calls, count * disk, count, count * chains)


def _panels(findings: SplittingFindings, page: Page) -> None:
    finished = findings.finished()
    calls = [state["ledger"]["calls"] for state in finished]
    convergence(page, calls, lambda count: findings.answer_from(finished[:count]))


SPLITTING = Method(SplittingTable, SplittingFindings, Multilevel, _panels)
