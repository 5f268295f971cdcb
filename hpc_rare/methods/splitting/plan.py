"""Subset simulation and adaptive multilevel splitting (Walter 2016, section 1.3.2).

Both write the probability as a product of conditional ones, ``P[Y > y1] P[Y > y2 | Y > y1] ...``,
and choose each level so that a fixed share of a population passes it, unless the job gives them.
They are here as cross-checks: they share the blind spots of walks, and need more calls.
"""

import math

from hpc_rare.core import Progress
from hpc_rare.methods.base.plan import Forecast, Method, Stages
from hpc_rare.methods.base.searching import (
    FEWEST_PARTICLES,
    FEWEST_POPULATIONS,
    Searching,
    search_calls,
)
from hpc_rare.methods.splitting.answer import SplittingFindings
from hpc_rare.methods.splitting.keys import SplittingTable
from hpc_rare.report.page import Page
from hpc_rare.report.panels import convergence
from hpc_rare.walks.splitting import Splitting

_SEARCH_SHARE = 0.12
"""The search adds about this share to the calls of two populations. A repair doubles them."""
_MOST_POPULATIONS = 10_000
"""A `cov` that needs more is better met by larger populations."""


class Multilevel(Searching):
    """Runs the populations that the job asks for, then more until the goal's `cov` is met."""

    findings: SplittingFindings

    def stages(self) -> Stages[None]:
        findings, keys = self.findings, self.keys
        self._rules = keys.rules(findings.problem, keys.batch_size)
        self._survivors, self._subset = keys.survivors(keys.batch_size), keys.name == "subset"
        settings = self._rules, self._survivors, self._subset, self.seed, self.goal.level
        levels = keys.given_levels(findings.problem)
        wanted = math.ceil(keys.samples / keys.batch_size)
        while wanted > findings.count:
            findings.count = wanted
            yield [Splitting(name, *settings, levels) for name in findings.names()]
            if self.searches and not findings.known and (yield from self._search_and_repair()):
                return
            cov = findings.answer_from(findings.finished()).cov
            wanted = self.grown(wanted, cov, _MOST_POPULATIONS)

    def _particles(self) -> int:
        """The size of a search. It goes by what two populations cost for each unit of -log p."""
        calls = min(2, self.findings.count) * self._calls_a_depth()
        return max(FEWEST_PARTICLES, round(_SEARCH_SHARE * calls / search_calls(1, 1)))

    def _calls_a_depth(self) -> float:
        moves = self._rules.steps or 1 if self._subset else self._rules.moves(0)
        size = self._rules.size
        return (size - self._survivors) * moves / math.log(size / self._survivors)

    def _search_and_repair(self) -> Stages[bool]:
        findings = self.findings
        calls = sum(self.tasks[name].calls for name in findings.names()[:2])
        if not (yield from self.search(self.goal.level, calls, self._particles(), 1)):
            return False
        pairs = findings.count / min(2, findings.count)
        count = max(FEWEST_POPULATIONS, round(pairs / _SEARCH_SHARE))
        return (yield from self.repair_until_precise(count, _MOST_POPULATIONS))

    def progress(self) -> Progress:
        count = self.findings.count
        finished = count - len(self.unfinished.intersection(self.findings.names()))
        return Progress(finished / count or None, f"{finished} of {count} populations")

    def forecast(self, probability: float) -> Forecast:
        size, cut, count = self._rules.size, self._rules.size - self._survivors, self.findings.count
        depth = -math.log(probability)
        calls, disk = size + depth * self._calls_a_depth(), 8 * size * (self.space.dimension + 5)
        calls += search_calls(self._particles(), depth) * self.searches / count
        chains = self._survivors if self._subset else cut
        return Forecast(count * calls, count * disk, count, chains, key="method.samples")


def _panels(findings: SplittingFindings, page: Page) -> None:
    finished = findings.finished()
    calls = [state["ledger"]["calls"] for state in finished]
    convergence(page, calls, lambda count: findings.answer_from(finished[:count]))


SPLITTING = Method(SplittingTable, SplittingFindings, Multilevel, _panels, revision=2)
