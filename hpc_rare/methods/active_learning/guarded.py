"""Learning by kriging, guarded against the two things that kriging cannot see.

One is a failure mode that no simulation hints at, which `probes` look for. The other is a region
in which the simulator crashes, when that counts as the event, which `crashes` learns.
"""

import functools
import math

from hpc_rare.methods.active_learning import crashes, probes
from hpc_rare.methods.active_learning.guarded_answer import GuardedFindings
from hpc_rare.methods.active_learning.plan import Learning
from hpc_rare.methods.base.overlap import SHARE_OF_BUDGET
from hpc_rare.methods.base.plan import Stages
from hpc_rare.methods.base.tasks import Evaluation

_PROBE_SHARE = 0.1
"""A round of probes takes this share of the budget."""
_FEWEST_PROBES = 4
"""A round has at least this many probes, or is not made."""
_MOST_PROBES = 40
"""A round has at most this many probes, however large the budget."""
_KEPT_AN_INPUT = 10
"""The probes leave this many simulations for each input and one more, since a fit to fewer is not
trusted."""
_FIRST_ROUND = 0.5
"""The share of the budget that is spent before the first round of probes."""
_BETWEEN_ROUNDS = 0.2
"""The share of the budget between a round that surprised and the next. If crashes are the event,
the first round comes at this share too, since its rays show the classifier where they begin."""
_MOST_ROUNDS = 3
"""A run has at most this many rounds of probes. If crashes are the event, rounds go on within that
limit until they have met one."""
_AT_LEAST_ONE_IN = 5
"""Kriging and the classifier each get one iteration in this many. The others go to the one with the
larger error."""
_CRASH_POINTS = 3
"""An iteration of the classifier has at least this many points."""
_CRASHES_KNOWN = 0.03
"""The classifier's iterations end once its relative error has fallen to this."""
_BATCHES_AHEAD = 5
"""Run times that vary as a nonlinear solver's do need this many pending simulations for each
worker."""
_USUAL_PENDING = 40
"""Unless the job says otherwise, this many simulations may be pending, which serves 8 workers."""
_CALLS_ONE_BY_ONE = 100
"""Unless the job asks for it, nothing is chosen ahead on a budget up to this, which has no calls to
spare."""
_FEWEST_AHEAD = 3
"""Nor is anything chosen ahead where fewer batches than this would fit, since that gains little."""


class Guarded(Learning):
    findings: GuardedFindings

    @property
    def key_for_width(self) -> str:
        return "method.pending" if self.keys.may_overlap else "method.points"

    def most_pending(self) -> int:
        """The classifier of crashes cannot allow for pending points, so it waits for them."""
        keys, findings = self.keys, self.findings
        if not keys.may_overlap or findings.learns_crashes:
            return 0
        calls = findings.budget.calls
        if keys.pending is not None:
            wanted = keys.pending
        elif findings.problem.by_arrival:
            wanted = calls
        elif keys.name != "bmp":
            wanted = 0  # The estimate of AK-MCS is less often covered when it chooses ahead.
        elif keys.points:
            wanted = _BATCHES_AHEAD * keys.points * (keys.points > 1)
        else:
            spare = max(0, calls - _CALLS_ONE_BY_ONE) * (findings.budget.cov < 0)
            wanted = min(_USUAL_PENDING, spare)
        most = min(wanted, int(SHARE_OF_BUDGET * calls))
        usual = keys.pending is None and not findings.problem.by_arrival
        return most if most >= (keys.points or 1) * (_FEWEST_AHEAD if usual else 2) else 0

    def next_simulations(self, name: str, most: int) -> Stages[Evaluation | None]:
        findings, last = self.findings, (self.findings.crash_fits or [{}])[-1]
        if findings.rays_are_due and most > 0 and not self._is_searching():
            normal = probes.rays(findings.rounds[-1], findings.rounds[-1]["levels"])[:most]
            return Evaluation(name, self.space.to_physical(normal), {"extreme": True})
        chosen = None
        if not (most > 0 and self._crashes_are_due()):
            chosen = yield from super().next_simulations(name, most)
            if count := self._probes_due(most):
                work = functools.partial(probes.probes, findings.learner, findings.last)
                task = yield from self.iterate("probes", name, "", count, work)
                found = self.tasks[task].result
                chosen = self.evaluation(name, found | {"extreme": True}) or chosen
        unsure = last.get("cov", math.inf) > _CRASHES_KNOWN or findings.budget.cov < 0
        if chosen or not (most > 0 and findings.learns_crashes and unsure):
            return chosen
        count = min(most, self.points or max(_CRASH_POINTS, self.usual_points()))
        work = functools.partial(crashes.learn_crashes, findings.learner, last)
        task = yield from self.iterate("crashes", name, "", count, work)
        found = self.tasks[task].result
        fit = {key: value for key, value in found.items() if key != "points"}
        return self.evaluation(name, {"points": found["points"], "crashes": fit})

    def _is_searching(self) -> bool:
        """Whether probes or their rays are under way."""
        return any("extreme" in note for note in self.pending_notes())

    def _crashes_are_due(self) -> bool:
        """Whether this iteration goes to the classifier of crashes, rather than to kriging."""
        findings = self.findings
        if not findings.learns_crashes:
            return False
        if not findings.learner.can_fit(findings.points, findings.outputs):
            return True
        # In each cycle, place 0 is kept for kriging and place 1 for the classifier.
        place = self.index % _AT_LEAST_ONE_IN
        if not (findings.crash_fits and (history := findings.history())):
            return place > 0
        classified, kriged = findings.crash_fits[-1], history[-1]
        is_worse = classified["estimate"] * classified["cov"] > kriged["estimate"] * kriged["cov"]
        return classified["cov"] > _CRASHES_KNOWN and (place == 1 or (place > 1 and is_worse))

    def _probes_due(self, most: int) -> int:
        """How many probes to make now. They need an iteration that has just aimed at the goal."""
        findings = self.findings
        calls, known = findings.budget.calls, len(findings.outputs)
        fresh = findings.latest.get("known") == known and findings.at_goal([findings.latest])
        if not (fresh and self.keys.searches(findings.problem)) or self._is_searching():
            return 0
        crashes_count = findings.problem.on_failure == "event"
        awaits_crash = crashes_count and not findings.learns_crashes
        start = (_BETWEEN_ROUNDS if crashes_count else _FIRST_ROUND) * calls
        for last in findings.rounds[-1:]:
            wanted = awaits_crash or probes.surprises(last, last["levels"]).any()
            again = wanted and len(findings.rounds) < _MOST_ROUNDS
            start = last["spent"] + _BETWEEN_ROUNDS * calls if again else math.inf
        spent = findings.spent + (pending := self.overlap.pending)
        spare = min(most, known + pending + most - _KEPT_AN_INPUT * (self.space.dimension + 1))
        # A run that settles early is a small one.
        scale = min(calls, spent / _FIRST_ROUND)
        count = min(spare, _MOST_PROBES, max(_FEWEST_PROBES, round(_PROBE_SHARE * scale)))
        ending = findings.settled or most - count < self.batch_size()
        due = spent >= start or (ending and start < math.inf)
        return count if due and count >= _FEWEST_PROBES else 0

    def conclude(self) -> Stages[None]:
        yield from super().conclude()
        findings = self.findings
        if findings.learns_crashes:
            given = (findings.crash_fits or [{}])[-1], findings.failure_states(self.goal.level)
            work = functools.partial(crashes.estimate_crashes, findings.learner, *given)
            findings.crash_estimate = yield from self.iterate("crashed", "crashed", "", 0, work)
