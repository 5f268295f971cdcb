"""The plan for probabilities and quantiles: independent batches of increasing random walks.

These are Walter 2016, Algorithms 20 and 21. N walks that take M draws in all to pass a threshold
estimate its probability by ``(1 - 1/N)^M``. They need nothing of the model but its output, and
work in any dimension, in about ``N * steps * -log p`` calls. By themselves they fail where the
output gives no hint of the event, which is what the search for failure modes is for.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from hpc_rare.core import Answer, Progress
from hpc_rare.estimators.joining import merged
from hpc_rare.estimators.quantile import quantile
from hpc_rare.estimators.tail import Tail
from hpc_rare.methods.base.plan import Forecast, Stages, Started
from hpc_rare.methods.base.searching import (
    FEWEST_PARTICLES,
    FEWEST_POPULATIONS,
    Searching,
    search_calls,
)
from hpc_rare.methods.base.tasks import Computation
from hpc_rare.methods.walks import bridging
from hpc_rare.methods.walks.answer import WalksFindings
from hpc_rare.methods.walks.keys import MOST_WALKS
from hpc_rare.walks.batch import HISTORY, Aim, Batch
from hpc_rare.walks.kernels import Seeded
from hpc_rare.walks.task import Rules

_USUAL_INFLATION = 2.5
"""The variance of the log of an estimate over a perfect sampler's, as on the reference problems. It
serves plans and forecasts, never results."""
_USUAL_GUIDED_MOVES = 2.8
"""The guided kernel's moves for each state, as on the reference problems. They too serve only plans
and forecasts."""
_QUANTILE_DISK = 3
"""A quantile takes this many times the disk of a probability. Its batches keep more states, and are
stored again when they are taken further."""
_HOPELESS_COV = 0.5
"""A quantile or mean whose relative error still exceeds this after a fair trial may well be 0."""
_FAIR_TRIAL = 8000
"""This many walks are a fair trial, after which such a run gives up."""
_MARGIN_ERRORS = 3
"""Walks go past a quantile by this many standard errors, so that they enclose its interval."""
_LEAST_MARGIN = 0.1
"""If the walks do not enclose the interval, the margin is doubled and raised by this."""
_WALKS_A_PARTICLE = 20
"""A search has one particle for this many walks of two batches, which adds about a tenth to their
calls."""
_BATCHES_A_SEARCH = 8
"""A large run has several searches, one for this many batches."""
_REPAIR_SHARE = 0.6
"""A repair has this share of the walks as its particles, and so costs about as much as they did."""
_BATCHES_KEPT = 4
"""This many batches keep a snapshot of their states near the event, as a sample of its failures."""
_EXTRA_EVENTS = 1.25
"""The factor by which walks that fell short of a depth are sent further."""


class Walks(Searching):
    """Runs the batches that the job asks for, then more of them until the goal's `cov` is met."""

    findings: WalksFindings

    def stages(self) -> Stages[None]:
        self.begin(self.keys.walks, self.keys.batch_size)
        objects = self.searches and (yield from self.walk_and_search())
        if not (objects and (yield from self._repair_estimate())):
            yield from self.walk_until_precise()

    def walk_and_search(self) -> Stages[bool]:
        """Walk to the event or nearly to the quantile, and search. Return if that objects."""
        goal, names = self.goal, self.findings.names()
        if goal.probability is None:
            level = goal.level
        else:
            depth = -math.log(goal.probability)
            if (depth := depth - self._margin(depth, 2) - _LEAST_MARGIN) < 1:
                return False
            yield from self.deepen(names, depth, self.rules)
            level = max(Tail.of(self.tasks[name]).level_at(depth) for name in names[:2])
        # The search needs only two batches, and the others fill the workers while it goes on.
        yield Started(batches := self.aimed(names, Aim(level, impatient=goal.probability is None)))
        yield batches[:2]
        needs_repair = yield from self._search_after(level)
        yield from self.finish()
        return needs_repair

    def _search_after(self, level: float) -> Stages[bool]:
        """Search once the first two batches have ended, and return whether a repair is needed."""
        findings, names = self.findings, self.findings.names()
        first = findings.batches()[:2]
        short = all(batch.front <= level and not batch.tally.stalled for batch in first)
        if findings.problem.floor and short:
            return False
        size = max(FEWEST_PARTICLES, len(first) * self.rules.size // _WALKS_A_PARTICLE)
        count, calls = max(1, len(names) // _BATCHES_A_SEARCH), sum(b.calls for b in first)
        stalled = any(batch.tally.stalled for batch in first)
        return (yield from self.search(level, calls, size, count, stalled))

    def _repair_estimate(self) -> Stages[bool]:
        """Repair an estimate that the search has cast doubt on, and return whether that worked."""
        findings, goal, names = self.findings, self.goal, self.findings.names()
        size = self._shrinkage.size
        count = max(FEWEST_POPULATIONS, round(_REPAIR_SHARE * len(names) * self.rules.size / size))
        if goal.probability is None:
            return (yield from self.repair_until_precise(count, MOST_WALKS // size))
        yield from self.repair(count)
        if (repair := findings.repair()) is None or repair.estimate <= goal.probability:
            findings.populations = []
            return False
        findings.seeded = f"{findings.populations[-1]}-seeded"
        kernel = Seeded(self.space, findings.repaired_sample(repair).states)
        rules, given = replace(self.rules, kernel=kernel), goal.probability / repair.estimate
        found = functools.partial(findings.seeded_quantile, repair)
        yield from self._enclose(findings.names(findings.seeded), given, rules, found)
        return True

    def begin(self, walks: int, size: int) -> None:
        """Plan for this many walks, rounded up to whole batches of this size."""
        self.rules: Rules = self.keys.rules(self.findings.problem, size)
        self.findings.count, self.findings.batch_size = math.ceil(walks / size), size

    def walk_until_precise(self) -> Stages[None]:
        findings, size = self.findings, self.rules.size
        while True:
            yield from self.walk()
            yield from self._bridge()
            cov = findings.estimate(self.goal).cov if self.goal.cov else None
            hopeless = (cov or 0) > _HOPELESS_COV and findings.count * size >= _FAIR_TRIAL
            wanted = self.grown(findings.count, cov, MOST_WALKS // size)
            if wanted == findings.count or (hopeless and self.goal.quantity != "probability"):
                return
            findings.count = wanted

    def _bridge(self) -> Stages[None]:
        """Run the tasks of the bridge, if it suits the goal and the batches.

        There is no bridge if the search saw a trace of a mode that the walks lack. Such a mode is
        too small to matter to the count, but it would spoil the bridge's narrower interval.
        """
        findings, goal, batches = self.findings, self.goal, self.findings.batches()
        plain = goal.quantity == "probability" and goal.given is None and findings.until is None
        if self.saw_a_trace or not (plain and bridging.suits(batches, goal.level)):
            return
        # A run that is extended to another level, or that reads crashes anew, needs a new bridge.
        group = f"bridge/{goal.level:.17g}-{findings.problem.on_failure}"
        states = (batch.standing_states() for batch in batches[:2])
        yield [fit := Computation(f"{group}-fit", bridging.fit, *states)]
        if fitted := self.tasks[fit.name].result.get("mixtures"):
            yield (spans := bridging.spans(group, batches, fitted, self.seed, goal))
            findings.spans = [span.name for span in spans]

    def walk(self) -> Stages[None]:
        """Take the planned batches as far as the goal needs."""
        goal, names = self.goal, self.findings.names()
        if goal.probability is None:
            until = self.findings.until
            yield self.aimed(names, Aim(level=goal.level if until is None else goal.sign * until))
            return
        found = functools.partial(self._quantile, goal.probability)
        yield from self._enclose(names, goal.probability, self.rules, found)

    def _quantile(self, probability: float) -> Answer | None:
        return quantile(merged(self.findings.batches()), probability, self.goal.confidence)

    def _margin(self, depth: float, batches: int) -> float:
        """How far so many batches should go past a quantile at this depth, in units of -log p."""
        return _MARGIN_ERRORS * math.sqrt(_USUAL_INFLATION * depth / batches / self.rules.size)

    def _enclose(
        self,
        names: list[str],
        probability: float,
        rules: Rules,
        answer: Callable[[], Answer | None],
    ) -> Stages[None]:
        """Walk past the quantile at this probability, until the interval of `answer` is passed."""
        margin = self._margin(depth := -math.log(probability), len(names))
        while True:
            # First each batch goes by itself, and then all go as far as the furthest.
            yield from self.deepen(names, depth + margin, rules)
            level = max(Tail.of(self.tasks[name]).level_at(depth + margin) for name in names)
            yield self.aimed(names, Aim(level=level), rules)
            # A resumed run may have gone further. It must decide as it did the first time.
            found = answer()
            if found and found.interval and max(rules.sign * np.array(found.interval)) <= level:
                return
            margin = 2 * margin + _LEAST_MARGIN

    def aimed(self, names: Sequence[str], aim: Aim, rules: Rules | None = None) -> list[Batch]:
        """The batches of these names, with this aim. None goes below the problem's `floor`."""
        if floor := self.findings.problem.floor:
            aim = replace(aim, events=min(aim.events, -math.log(floor) * self.rules.size))
        kept, marked = self.findings.names()[:_BATCHES_KEPT], self._with_snapshot(aim)
        rules = rules or self.rules
        return [Batch(name, rules, self.seed, marked if name in kept else aim) for name in names]

    def _with_snapshot(self, aim: Aim) -> Aim:
        """The aim, with a snapshot of the states near the event if the walks will end beyond it.

        They do so for a quantile, for a conditional mean, and with `method.until`. Their last
        states are then no fair sample of the failures.
        """
        if self.goal.probability is not None:
            depth = -math.log(self.goal.probability)
            depth -= self._margin(depth, 1) + _LEAST_MARGIN
            return replace(aim, snapshot_events=depth * self.rules.size)
        beyond = self.goal.quantity == "mean" or self.findings.until is not None
        if beyond and self.goal.thresholds:
            return replace(aim, snapshot_level=self.goal.level)
        return aim

    def deepen(self, names: Sequence[str], depth: float, rules: Rules) -> Stages[None]:
        """Walk until each batch's own estimate has fallen to exp(-depth)."""
        events = math.ceil(depth * rules.size)
        while names:
            yield self.aimed(names, Aim(events=events), rules)
            # Non-strict walks fall short, because their unsuccessful tries count as events.
            going = [name for name in names if not self.tasks[name].gave_up]
            names = [n for n in going if _depth_after(self.tasks[n], events) < depth]
            events = math.ceil(_EXTRA_EVENTS * events)

    def progress(self) -> Progress:
        begun = [t for t in self.tasks.values() if isinstance(t, Batch) and t.population]
        finished = [b.calls for b in self.findings.batches() if b.name not in self.unfinished]
        text = f"{len(finished)} of {self.findings.count} batches"
        if running := [batch for batch in begun if batch.name in self.unfinished]:
            lead = max(running, key=lambda batch: batch.tally.events / batch.rules.size)
            near = math.exp(-lead.tally.events / lead.rules.size)
            text += f", at output {lead.rules.sign * lead.front:.4g} (p near {near:.0e})"
        if self.findings.known and not running and self.unfinished:
            text += ", searching for other failure modes"
        if not any(finished):
            return Progress(None, text)
        needed = self.findings.count * float(np.mean(finished))
        return Progress(min(1.0, sum(batch.calls for batch in begun) / needed), text)

    def forecast(self, probability: float) -> Forecast:
        rules, batches, cov = self.rules, self.findings.count, self.goal.cov
        depth = self.expected_depth(self.goal.probability or probability)
        if cov is not None and self.goal.quantity == "probability":
            batches = max(batches, math.ceil(_USUAL_INFLATION * depth / cov**2 / rules.size))
        walks, moves = batches * rules.size, (rules.moves(1) + rules.moves(0)) / 2
        moves = _USUAL_GUIDED_MOVES if rules.guided and rules.steps is None else moves
        # A walk keeps its history, and one and a half states with six numbers beside each.
        a_walk = (HISTORY.itemsize + 1) * (1 + depth) + 1.5 * 8 * (self.space.dimension + 6)
        a_walk *= _QUANTILE_DISK if self.goal.quantity == "quantile" else 1
        disk = walks * a_walk + 8e3 * batches
        size = max(FEWEST_PARTICLES, min(2, batches) * rules.size // _WALKS_A_PARTICLE)
        search = search_calls(size, depth) * max(1, batches // _BATCHES_A_SEARCH) * self.searches
        calls = walks * (1 + moves * depth) + search
        if rules.guided and self.goal.quantity == "probability":
            calls += bridging.DRAWS_A_WALK * rules.size * min(batches, bridging.MOST_BATCHES)
        return Forecast(calls, disk, batches, rules.moved, key="method.walks")

    def expected_depth(self, probability: float) -> float:
        """How far the walks will go, as -log p, if the event has this probability."""
        return -math.log(probability)


def _depth_after(batch: Batch, events: int) -> float:
    """The depth at a given event, which later walking does not change."""
    level = np.partition(batch.history["level"], events - 1)[events - 1]
    return -Tail.of(batch).log_probability(level)
