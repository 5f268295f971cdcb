"""Importance sampling, steered and guarded by walks.

A pilot run of walks finds the failure domain. A Gaussian mixture is fitted to its last states and
refined by the cross-entropy method, and the rest of the budget is drawn from it. That takes
hundreds of times fewer calls than walks for the same error. Its danger is a mode that the mixture
lacks, which leaves no trace in the weights.

If the mixture would hardly ever draw some of the pilot's states, it is repaired. Then, or if it
has many modes, there may be more that the pilot missed, so a fresh batch of walks is run as a
check. If the mixture does not cover that batch's states either, or the weights misbehave, the rest
of the budget goes to walks.
"""

import math
from dataclasses import replace

import numpy as np

from hpc_rare.core import Floats, Ints, Progress, State
from hpc_rare.densities.mixture import Mixture, tempered
from hpc_rare.methods.base.plan import Forecast, Method, Plan, Stages
from hpc_rare.methods.base.searching import FEWEST_POPULATIONS, search_calls
from hpc_rare.methods.base.tasks import Computation
from hpc_rare.methods.importance import panels
from hpc_rare.methods.importance.answer import PILOT, ImportanceFindings
from hpc_rare.methods.importance.draws import Draws, chunks
from hpc_rare.methods.importance.given import GivenProposal
from hpc_rare.methods.importance.keys import ImportanceTable
from hpc_rare.methods.walks.probability import Walks
from hpc_rare.walks.batch import Aim

_MOST_STATES = 5000
"""The first fit takes at most this many states."""
_RELATED_STATES = 16
"""This many states count as one independent point, since they are relatives."""
_MISSED_SHARE = 0.2
"""In a repair, the states that the fit had missed get this share of the weight."""
_DRAWS_A_WALK = 12
"""This sets a refit's draws by the pilot's walks, to about a third of what a pilot batch cost."""
_MOST_DRAWS = 10_000
"""The draws that the pilot's walks set for a refit are capped at this."""
_DRAWS_AN_INPUT = 25
"""With many inputs a refit draws more, this many for each input."""
_MOST_REFITS = 6
"""The proposal is refitted at most this many times."""
_USABLE = 0.02
"""The proposal is usable once the effective share of the draws exceeds this."""
_SMALL_GAIN = 1.25
"""Refits of a usable proposal end once that share grows by less than this factor."""
_FEWEST_FAILURES = 30
"""No fit or estimate is made from fewer failures than this."""
_LEAST_EFFECTIVE = 100
"""Weights are tempered up to this effective sample size, plus two for each input."""
_MANY_INPUTS = 30
"""From this many inputs on, the first fit's means are mostly noise."""
_NEGLIGIBLE = 1e-3
"""The proposal is repaired if it leaves more than this share of the probability uncovered."""
_TOLERABLE = 0.05
"""If more than this share remains uncovered, sampling is given up. Less only widens the
interval."""
_FEW_MODES = 4
"""A proposal with more modes than these suggests that there are others still."""
_SEARCH_SHARE = 0.1
"""The share of the budget for the search."""
_REPAIR_SHARE = 0.35
"""The share of the budget for a repair of the pilot."""
_MOST_PARTICLES = 400
"""A search has at most this many particles, since a large budget is better spent on the final
draws."""
_USUAL_DEPTH = 16.0
"""Without an estimate, -log p is guessed to be this."""
_COST_MARGIN = 1.25
"""A population of a repair costs up to this many times what the search did."""
_MOST_POPULATIONS = 12
"""A pilot needs no more than this many populations in its repair."""
_FIRST_DRAWS = 5000
"""The weights are first checked after this many draws."""
_DRAWS_TO_JUDGE = 20_000
"""One weight may dominate the others until there are this many draws."""
_LEAST_GAIN = 3
"""Sampling must cost this many times less than walks, or it is given up."""
_HARMLESS_VARIANCE = 10
"""But sampling may go on at any cost if its weights' relative variance is below this."""
_AT_ODDS = 4.5
"""Sampling's estimate must be within this many standard errors of the pilot's."""
_BATCH_MARGIN = 1.03
"""A batch can cost a little more than any before it, and the budget must hold."""
_FIRST_GIVEN = 250
"""With a given proposal, a `cov` is first looked at after this many draws."""
_CHUNKS_KEPT = 8
"""This many chunks of draws keep their failure states."""

Objection = Stages[str | None]
"""Stages that end with the reason to give up importance sampling, if there is one."""


class Importance(Walks):
    """Stops when the budget is spent, or at the goal's `cov`."""

    findings: ImportanceFindings
    needs_minor_modes = True

    def stages(self) -> Stages[None]:
        findings, self._fits = self.findings, 0
        size, self._given = self.keys.walks // 2, findings.state(PILOT).get("count", 0)
        if PILOT in self.tasks and (first := findings.state("batch-00000000")).get("population"):
            size = int(np.count_nonzero(first["population"]["walk"] >= 0))
        # The last batch of a given pilot is held back for the check, which then costs nothing.
        self.begin((max(1, self._given - 1) if self._given else 2) * size, size)
        self._budget, self._refitted = self.keys.budget(findings.problem), 0
        findings.objection = yield from self._sample()
        if findings.objection and findings.count < self._given:
            findings.count = self._given
            yield self.aimed(findings.names(), Aim(-math.inf))
        if findings.objection and findings.repair():
            most = self._affordable()
            count = len(findings.populations) if self.goal.cov else most
            yield from self.repair_until_precise(count, most)
            return
        while findings.objection and self._reached():
            count = findings.count
            most = count + int(self._left() / (_BATCH_MARGIN * self._batch_cost()))
            wanted = self.grown(count, findings.pilot().cov, most) if self.goal.cov else most
            if wanted <= count:
                return
            findings.count = wanted
            yield from self.walk()

    def _reached(self) -> bool:
        return all(batch.front > self.goal.level for batch in self.findings.batches())

    def _left(self) -> int:
        findings = self.findings
        names = *findings.names(), *findings.searches, *findings.populations, *findings.final
        return self._budget - self._refitted - sum(self.tasks[name].calls for name in names)

    def _affordable(self, share: float = 1.0) -> int:
        """The populations that a repair can have, if it gets this share of the remaining calls."""
        cost = _COST_MARGIN * max(self.tasks[name].calls for name in self.findings.searches)
        return len(self.findings.populations) + int(share * self._left() / cost)

    def _search_and_repair_pilot(self) -> Stages[None]:
        batches = self.findings.batches()
        stalled = any(batch.tally.stalled for batch in batches)
        if not (stalled or self._reached()):
            return
        estimate = None if stalled else self.findings.pilot().estimate
        depth = max(1.0, -math.log(estimate)) if estimate else _USUAL_DEPTH
        calls, most = len(batches[:2]) * self._batch_cost(), self._left() / FEWEST_POPULATIONS
        size = min(_MOST_PARTICLES, int(_SEARCH_SHARE * self._budget / search_calls(1, depth)))
        if search_calls(size, depth) >= most:
            size = 0  # The pilot's modes are still fitted, but no population is shrunk.
        objected = yield from self.search(self.goal.level, calls, size, 1, stalled, most_calls=most)
        if objected and (count := min(_MOST_POPULATIONS, self._affordable(_REPAIR_SHARE))):
            yield from self.repair(max(count, 2))

    def _batch_cost(self) -> int:
        """The most calls that a batch has taken, whichever run paid for them."""
        return max(batch.tally.proposed for batch in self.findings.batches()) + self.rules.size

    def _sample(self) -> Objection:
        """Run the pilot, fit a proposal to its states, check the proposal, and draw from it."""
        findings, size = self.findings, self.rules.size
        calls = self._budget / findings.count - size
        aim = Aim(self.goal.level, calls / self.rules.moves(0) - size, calls=calls)
        yield self.aimed(findings.names(), replace(aim, impatient=self.searches))
        if self.searches:
            yield from self._search_and_repair_pilot()
        if not findings.repair():
            searched = sum(self.tasks[n].calls for n in findings.searches + findings.populations)
            yield self.aimed(findings.names(), replace(aim, calls=calls - searched))
            if not self._reached():
                return "the pilot did not reach the event"
        if findings.pilot().estimate is None:
            return "the probability is too small"
        states = findings.pilot_states()
        states = states[:: 1 + len(states) // _MOST_STATES]
        first = _fit, states, np.ones(len(states)), len(states) / _RELATED_STATES
        if objection := (yield from self._refine(first)):
            return objection
        missed, share = findings.uncovered()
        if share > _NEGLIGIBLE:
            findings.repaired = True
            if objection := (yield from self._refine(self._repair(missed))):
                return objection

        doubtful = findings.repaired or len(findings.proposal().modes) > _FEW_MODES
        free = findings.count < self._given
        wants_check = (doubtful or free) and not findings.populations
        if wants_check and findings.uncovered()[1] <= _TOLERABLE:
            if not free and self._left() < 1.2 * self._batch_cost():
                return "the calls did not suffice to check that the proposal has every mode"
            findings.count += 1
            yield from self.walk()
        if findings.uncovered()[1] > _TOLERABLE or not (findings.populations or self._reached()):
            return "the proposal missed part of the failure domain"
        return (yield from self._finish())

    def _refit(self) -> tuple[Floats, Floats, float, Ints]:
        """The latest draws, prepared for a fit."""
        findings, least = self.findings, _LEAST_EFFECTIVE + 2 * self.space.dimension
        points, logs = (findings.found(findings.refit, key) for key in ("normal", "log_weights"))
        return findings.proposal().refit_weights(points, logs, least)

    def _repair(self, missed: Floats) -> tuple:
        """The fit to the latest draws and, as a further cluster, to the states that they missed."""
        points, weights, ess, labels = self._refit()
        weights = np.append(weights, np.full(len(missed), _MISSED_SHARE / len(missed)))
        labels = np.append(labels, np.full(len(missed), labels.max() + 1))
        return _fit, np.concatenate([points, missed]), weights, ess, labels

    def _refine(self, work: tuple) -> Objection:
        """Make this fit, and then refit to weighted draws until they stop getting better."""
        findings, dimension, efficiency, settled = self.findings, self.space.dimension, 0.0, False
        size = min(_DRAWS_A_WALK * self.keys.walks // 2, _MOST_DRAWS)
        size = max(size, _DRAWS_AN_INPUT * dimension)
        for refit in range(_MOST_REFITS + 1):
            self._fits += 1
            yield [fit := Computation(f"fit-{self._fits:02d}", *work)]
            findings.fit = fit.name
            # The final draws should be several times as many as a refit's.
            if refit == _MOST_REFITS or settled or (refit and self._left() < 5 * size):
                break
            if self._left() < 2 * size:
                return "too few calls were left after the pilot"
            findings.refit = yield from self._draw("refit", size, size)
            self._refitted += sum(self.tasks[name].calls for name in findings.refit)
            if len(logs := findings.found(findings.refit, "log_weights")) < _FEWEST_FAILURES:
                return "the proposal hardly ever reached the event"
            before, efficiency = efficiency, tempered(logs, 0)[1] / size
            settled = refit > 0 and _USABLE < efficiency < _SMALL_GAIN * before
            work = _fit, *self._refit()
            effective = efficiency * size
            if self._fits == 1 and dimension >= _MANY_INPUTS and dimension > 2 * effective:
                work = _realign, findings.proposal(), findings.found(findings.refit, "normal")
        return None

    def _draw(self, kind: str, total: int, kept: int) -> Stages[list[str]]:
        sizes = chunks(f"{kind}-{self._fits:02d}", total, self.space.dimension, self.tasks)
        settings = self.seed, self.space, self.goal, self.findings.proposal(), kept
        yield [Draws(name, count, *settings) for name, count in sizes.items()]
        return list(sizes)

    def _finish(self) -> Objection:
        """Draw from the frozen proposal in growing stages, checking the weights after each."""
        findings, pilot, most = self.findings, self.findings.pilot(), self._left()
        assert pilot.estimate is not None and pilot.cov is not None
        paid = sum(self.tasks[name].calls for name in findings.populations)
        walks_cost = pilot.cov**2 * (paid or findings.count * self._batch_cost())
        total = min(most, _FIRST_DRAWS)
        while total > 0:
            findings.final = yield from self._draw("final", total, 0)
            if len(findings.found(findings.final, "log_weights")) < _FEWEST_FAILURES:
                return "the proposal hardly ever reached the event"
            found = (sample := findings.sample_of(findings.final)).expect()
            total, estimate = findings.draws(findings.final), found.mean
            if found.cov**2 * total > max(_HARMLESS_VARIANCE, walks_cost / _LEAST_GAIN):
                return "its weights vary too much to gain over walks"
            if total >= min(most, _DRAWS_TO_JUDGE) and sample.is_dominated:
                return "a few of its weights carry the estimate"
            gap = abs(math.log(estimate / pilot.estimate) - pilot.cov**2 / 2)
            if gap > _AT_ODDS * math.hypot(pilot.cov, found.cov) + 1e-3:
                return f"its estimate, {estimate:.3g}, is at odds with the pilot's"
            if total >= most or found.cov <= (self.goal.cov or 0):
                return None
            total = self.grown(total, found.cov, most) if self.goal.cov else min(most, 4 * total)
        return "no calls were left after the refits"

    def progress(self) -> Progress:
        spent = sum(task.calls for task in self.tasks.values())
        sampling = self._fits and self.findings.objection is None
        text = f"sampling from fit {self._fits}" if sampling else super().progress().text
        return Progress(min(1.0, spent / self._budget), text)

    def forecast(self, probability: float) -> Forecast:
        calls, disk, *_ = pilot = super().forecast(probability)
        calls += 50 * self.rules.size + 10 / self.goal.cov**2 if self.goal.cov else math.inf
        calls, kept = min(self._budget, calls), 30 * self.rules.size * 8 * self.space.dimension
        return pilot._replace(calls=calls, disk_bytes=disk + kept + 10 * calls)


class FromGiven(Plan):
    """Draws from the job's own proposal until the budget is spent, or the goal's `cov` is met."""

    findings: ImportanceFindings

    def stages(self) -> Stages[None]:
        findings, self._budget = self.findings, self.keys.budget(self.findings.problem)
        proposal = GivenProposal.read(self.keys.proposal, findings.problem)
        settings = self.seed, self.space, self.goal, proposal
        total, wanted = 0, min(self._budget, _FIRST_GIVEN) if self.goal.cov else self._budget
        while wanted > total:
            sizes = chunks("given", wanted, self.space.dimension, self.tasks)
            kept = list(sizes)[:_CHUNKS_KEPT]
            yield [Draws(n, count, *settings, count * (n in kept)) for n, count in sizes.items()]
            findings.final, total = list(sizes), sum(sizes.values())
            # Nothing is refitted here, but the sample of failures is read from these chunks.
            findings.refit = kept if len(findings.found(kept, "outputs")) else []
            cov = findings.answer_from(findings.final).cov or math.inf
            wanted = self.grown(total, cov, self._budget)

    def progress(self) -> Progress:
        made = sum(task.calls for task in self.tasks.values())
        return Progress(min(1.0, made / self._budget), f"{made:,} draws from the given proposal")

    def forecast(self, probability: float) -> Forecast:
        tasks = len(chunks("given", self._budget, self.space.dimension, {}))
        return Forecast(self._budget, 1e5 + 8 * self._budget, tasks, self._budget // tasks)


def _plan(findings: ImportanceFindings) -> Plan:
    return FromGiven(findings) if findings.keys.proposal else Importance(findings)


def _fit(points: Floats, weights: Floats, ess: float, labels: Ints | None = None) -> State:
    return Mixture.fit(points, np.maximum(weights, 1e-200), ess, labels).state()


def _realign(proposal: Mixture, failures: Floats) -> State:
    return proposal.realigned(failures).state()


IMPORTANCE = Method(ImportanceTable, ImportanceFindings, _plan, panels.importance, revision=2)
