"""Answers from batches of walks: probabilities, quantiles, means and the tail.

The walks estimate the whole tail on their way, so any question that they have passed can be
answered afterwards. The formulas are in `hpc_rare.estimators`.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hpc_rare.core import Answer, Code, Diagnostic, Floats, Goal, Ints, JobError, OutOfReach, State
from hpc_rare.estimators.bridge import Anchor, Bridged, Span, bridge
from hpc_rare.estimators.diagnostics import tail_warnings
from hpc_rare.estimators.joining import merged, started_at
from hpc_rare.estimators.mean import mean, shortfall
from hpc_rare.estimators.probability import (
    probabilities,
    probability,
    tail_curve,
    upper_bound,
    with_thresholds,
)
from hpc_rare.estimators.quantile import quantile
from hpc_rare.estimators.tail import Tail, families
from hpc_rare.estimators.truncation import Truncation, randomised_mean
from hpc_rare.evidence.simulations import Simulations
from hpc_rare.methods.base.findings import NO_ESTIMATE_YET
from hpc_rare.methods.base.search import MISSED_MODE, SearchFindings
from hpc_rare.methods.base.tasks import Stored
from hpc_rare.modes.repair import FailureStates, Repair
from hpc_rare.walks.batch import Aim, Batch

_FURTHER = 1000
"""Asked how to extend a run without a target, we suggest a probability this many times smaller."""

_ROUGH_RATIO = Diagnostic(
    Code.OTHER_QUESTION,
    "The output does not lead to all of the failure domain, so this is only a rough ratio of two "
    "estimates. Run each threshold without goal.given, and divide the results.",
)
_UNSEARCHED = Diagnostic(
    Code.OTHER_QUESTION,
    "No search for failure modes was made beyond the run's own threshold, so this answer may miss "
    "a mode that the output does not lead to. Give this question a run of its own.",
)
_LACKS_A_MODE = Diagnostic(
    Code.MISSING_MODE,
    "The output does not lead the walks to all of the failure domain, and this mean leaves out the "
    "part that the search found. Use `auto` with method.calls, or return a margin to that part.",
)
_AT_ODDS = Diagnostic(
    Code.POOR_MIXING,
    "Draws about the walks' last states give {:.3g} for {}, which their count contradicts. One of "
    "the two is wrong, as when the chains mix poorly. Raise method.steps, and compare again.",
)


@dataclass
class WalksFindings(SearchFindings):
    """The findings of any method that runs batches of walks.

    Attributes
    ----------
    keys : MethodTable
        Any whose `rules` say how a batch moves.
    count, batch_size : int
        The batches that the estimate is to rest on, and the walks in each.
    pivot : float or None
        If set, a mean is this level, plus the excess above it, less the excess below it.
    tail_index : float or None
        For a mean: the smallest tail index that a pilot run estimated.
    truncation : dict or None
        For a randomised mean: the `head` and `rate` of the law of the cuts, and the `cuts` drawn.
    seeded : str
        For a repaired quantile: the group of batches that start from the repaired failure states.
    spans : list of str
        The tasks of the bridge, if there is one.
    lacks_a_mode : bool
        For a mean, which is not repaired: whether the search found a mode that the walks lack.
    """

    keys: Any
    count: int = 0
    batch_size: int = 0
    pivot: float | None = None
    tail_index: float | None = None
    truncation: State | None = None
    seeded: str = ""
    spans: list[str] = field(default_factory=list)
    lacks_a_mode: bool = False

    reusable = ("batch-", "down-", "scout")

    @property
    def until(self) -> float | None:
        """The job's `method.until`. Other methods that run walks have no such key."""
        return getattr(self.keys, "until", None)

    def names(self, group: str = "batch") -> list[str]:
        return [f"{group}-{index:08d}" for index in range(self.count)]

    def batches(self, group: str = "batch") -> list[Batch]:
        """The planned batches that have their first states. Those of the group "down" descend."""
        rules, names = self.keys.rules(self.problem, self.batch_size), self.names(group)
        rules = replace(rules, sign=-1) if group == "down" else rules
        for name in names:
            if isinstance(stored := self.tasks.get(name), Stored):
                self.tasks[name] = Batch(name, rules, self.seed, Aim(-math.inf))
                self.tasks[name].restore(stored.state())
        return [batch for batch in map(self.tasks.get, names) if batch and batch.population]

    def ready(self, goal: Goal) -> list[Batch]:
        """The leading batches that have passed the goal's threshold, or given up.

        Taking whichever finished first would favour those with few events.
        """
        begun = self.batches()
        if not goal.thresholds:
            return begun
        for index, (name, batch) in enumerate(zip(self.names(), begun, strict=False)):
            if batch.name != name or not (batch.front > goal.level or batch.gave_up):
                return begun[:index]
        return begun

    def answer(self, goal: Goal) -> Answer:
        if goal.sign != self.goal.sign:
            side = "above" if self.goal.sign > 0 else "below"
            raise JobError(
                f"these walks went one way, and only answer `{side}`. The other side needs a run "
                "of its own."
            )
        repair, own = self.repair(), self.is_own(goal)
        answer = self.estimate(goal) if repair is None else self._repaired(goal, repair)
        if own:
            answer = self.with_search(answer, repair)
        else:
            answer = answer.warned(*self.doubts())
            if self._is_past_the_search(goal, answer):
                answer = answer.warned(_UNSEARCHED)
        return answer.warned(*self.missed(answer.cov if goal.cov else None))

    def doubts(self) -> list[Diagnostic]:
        return [_LACKS_A_MODE, *super().doubts()] if self.lacks_a_mode else super().doubts()

    def _is_past_the_search(self, goal: Goal, answer: Answer) -> bool:
        """Whether an answer lies between the job's threshold, where it searches, and `until`."""
        if self.until is None or answer.estimate is None or not self.keys.searches(self.problem):
            return False
        if goal.probability is not None:
            return goal.sign * answer.details.get("quantile", answer.estimate) > self.goal.level
        return bool(goal.thresholds) and goal.level > self.goal.level

    def _count(self, batches: list[Batch], level: float) -> Answer:
        """The estimate from these batches' counts, which is empty while any is still on its way."""
        if any(batch.front <= level and not batch.gave_up for batch in batches):
            return Answer()
        return probability(batches, level, self.goal.confidence)

    def climb(self, level: float, most: int | None = None) -> tuple[Answer, list[FailureStates]]:
        batches = self.batches()[:most]
        if (answer := self._count(batches, level)).estimate is None:
            return answer, []
        samples = []
        for batch in batches:
            size, passed = batch.rules.size, batch.front > level
            mass = math.exp(Tail.of(batch).log_probability(level)) / size * passed
            sample = batch.standing_states(), batch.standing_levels(), np.full(size, mass)
            samples.append(FailureStates(*(column[: size * passed] for column in sample)))
        return answer, samples

    def _repaired(self, goal: Goal, repair: Repair) -> Answer:
        if self.is_own(goal) and goal.probability is not None:
            return self.seeded_quantile(repair) or self.estimate(goal)
        if goal.quantity != "probability" or goal.level > self.searched_level:
            return self.estimate(goal).warned(MISSED_MODE)
        main = self.repaired_answer(repair)
        levels = [goal.sign * threshold for threshold in goal.thresholds]
        answers = [main if y == self.searched_level else self._milder(y, main) for y in levels]
        if goal.given is not None:
            condition = self._milder(goal.sign * goal.given, main)
            ratios = [_ratio(each, condition) for each in answers]
            return with_thresholds(goal, ratios).warned(_ROUGH_RATIO)
        answer = with_thresholds(goal, answers)
        return answer if levels == [self.searched_level] else answer.warned(MISSED_MODE)

    def seeded_quantile(self, repair: Repair) -> Answer | None:
        """The quantile from walks that began at the searched level, of known probability."""
        assert self.goal.probability is not None
        if not self.seeded:
            return None
        given, confidence = self.goal.probability / repair.estimate, self.goal.confidence
        extra = repair.half_width(confidence) + repair.correction
        answer = quantile(self.batches(self.seeded), given, confidence, extra)
        return answer and answer.warned(*self.repaired_answer(repair).diagnostics)

    def _milder(self, level: float, main: Answer) -> Answer:
        """A rough answer short of the searched level, where the answer `main` was repaired."""
        own = self._count(self.batches(), level)
        if own.estimate is None or own.interval is None or main.interval is None:
            _, bound = upper_bound(self.batches(), self.goal.confidence, level)
            return Answer(interval=(0.0, bound))
        estimate, low, high = _with_missed(main, own.estimate, *own.interval)
        return Answer(float(estimate), (float(low), float(high)))

    def estimate(self, goal: Goal) -> Answer:
        """The answer from the walks alone, with no regard to the precision that was asked for."""
        if not self.batches():
            return NO_ESTIMATE_YET
        ready = self.ready(goal)
        if goal.probability is not None:
            answer = quantile(merged(ready), goal.probability, goal.confidence)
            if answer is not None and goal.quantity == "mean":
                answer = self.mean_of(ready, goal, answer)
        elif not ready or (self.done and len(ready) < self.count):
            answer = None
        elif goal.quantity == "mean":
            answer = self.mean_of(ready, goal)
        elif goal.given is not None and all(b.front <= goal.sign * goal.given for b in ready):
            return Answer(
                diagnostics=[
                    Diagnostic(
                        Code.NOT_REACHED, "No walk passed goal.given. Check it, and its side."
                    )
                ]
            )
        elif self.spans:
            answer = self._bridged(ready, goal)
        else:
            answer = probabilities(self._conditional(ready), goal)
        if answer is None:
            return self.so_far(goal, refuse=self.done and not self.problem.floor)
        if "batches" in answer.details and ready[0].rules.kernel.exact:
            answer = replace(answer, details=answer.details | {"batches": len(ready)})
        note = Diagnostic(Code.UNFINISHED, f"It rests on {len(ready)} of {self.count} batches.")
        return answer.warned(note) if len(ready) < self.count else answer

    def _anchor(self, count: Answer) -> tuple[Bridged | None, Anchor | None]:
        """The bridge, and its correction of the `count` at the job's own level."""
        if not (self.spans and count.estimate and count.cov):
            return None, None
        spans = [Span(**self.state(name)["found"]) for name in self.spans]
        found = bridge(spans, math.log(count.estimate))
        return found, found and Anchor.of(count, found)

    def _bridged(self, batches: list[Batch], goal: Goal) -> Answer:
        levels = [goal.sign * threshold for threshold in goal.thresholds]
        counts = {y: probability(batches, y, goal.confidence) for y in {*levels, self.goal.level}}
        found, anchor = self._anchor(counts[self.goal.level])
        answers = [counts[y] for y in levels]
        answer = with_thresholds(goal, list(map(anchor.answer, answers)) if anchor else answers)
        if found is None:
            return answer
        if anchor is None:
            return answer.warned(_AT_ODDS.format(math.exp(found.log_probability), self.goal))
        details = {"count_estimate": counts[goal.level].estimate, "bridge_overlap": found.overlap}
        return replace(answer, details=details | answer.details)

    def _conditional(self, batches: list[Batch]) -> list[Batch]:
        """The batches from the goal's `given` on, as one if they may be merged."""
        if (given := self.goal.given) is None:
            return merged(batches)
        level = self.goal.sign * given
        return merged([started_at(b, level) for b in batches if b.front > level] or batches)

    def mean_of(self, batches: list[Batch], goal: Goal, start: Answer | None = None) -> Answer:
        """`start` is the quantile at which a shortfall begins."""
        stopped = self.done and self.until is not None
        if self.goal.quantity != "mean" or goal.target != self.goal.target or stopped:
            answer = (
                shortfall(merged(batches), goal, start) if start else mean(merged(batches), goal)
            )
            reached = goal.sign * min(batch.front for batch in batches)
            note = Diagnostic(
                Code.OTHER_QUESTION,
                f"Past an output of {reached:.6g} the mean rests on the walks' last states, and "
                'would miss a narrow spike. A run with quantity = "mean" and no `until` looks for '
                "one, and for a heavy tail on the other side.",
            )
            return answer.warned(*answer.diagnostics, note)
        if not self.done:
            return NO_ESTIMATE_YET
        if start is not None:
            return shortfall(merged(batches), goal, start, self.tail_index)
        if (cut := self.truncation) is None:
            downward = self.batches("down") if self.pivot is not None else []
            return mean(merged(batches), goal, self.pivot, downward, self.tail_index)
        law = Truncation(np.array(cut["head"]), cut["rate"])
        answer = randomised_mean(batches, cut["cuts"], law, goal)
        if self.tail_index is None:
            return answer
        answer = answer.warned(*answer.diagnostics, *tail_warnings(self.tail_index))
        return answer.with_details({"tail_index": self.tail_index})

    def so_far(self, goal: Goal, refuse: bool = False) -> Answer:
        """A bound for a goal that the walks have not reached, or else the error that says so."""
        limit = goal.level if goal.thresholds else math.inf
        level, bound = upper_bound(self.batches(), goal.confidence, limit)
        output = goal.sign * level
        reached = f"an output of {output + 0:.6g}, passed with probability {bound:.2g} or less"
        if refuse:
            raise OutOfReach(f"the walks stopped at {reached}.", self._how_to_extend(goal, bound))
        interval = (0.0, bound) if goal.quantity == "probability" and goal.given is None else None
        end = "Only this bound is given." if self.done else "There is no estimate yet."
        code = Code.NOT_REACHED if self.done else Code.UNFINISHED
        warning = Diagnostic(code, f"The walks have reached {reached}. {end}")
        return Answer(None, interval, None, [warning], {"reached": output})

    def _how_to_extend(self, goal: Goal, bound: float) -> str:
        if self.goal.quantity == "mean":
            return "A run for a mean cannot be extended that far; start one for this question."
        if self.goal.probability is not None:
            rarer, exact = float(f"{bound / _FURTHER:.0e}"), goal.probability is not None
            setting = f"goal.probability={goal.probability or rarer!r}"
        else:
            tail, exact = Tail.of(self.batches()[0]), bool(goal.thresholds)
            further = 2 * tail.front - tail.level_at(max(0, tail.depths[-1] - math.log(_FURTHER)))
            threshold = goal.sign * (goal.level if exact else float(f"{further:.6g}"))
            setting = f"goal.{'above' if goal.sign > 0 else 'below'}={threshold!r}"
        guess = "" if exact else ", or further"
        return f"To extend them, repeat the run's command with --set {setting}{guess}"

    def simulations(self) -> Simulations:
        standing = (Simulations.computed(*batch.standing()) for batch in self.batches())
        return super().simulations().joined(*standing)

    def curve(self) -> dict[str, Floats]:
        batches, columns = self.batches(), ("probability", "low", "high")
        curve = tail_curve(self._conditional(batches), self.goal.confidence)
        if self.spans and (anchor := self._anchor(self._count(batches, self.goal.level))[1]):
            curve |= zip(columns, anchor.corrected(*(curve[key] for key in columns)), strict=True)
            curve["probability"] = np.minimum.accumulate(curve["probability"])
        if (repair := self.repair()) is not None and self.goal.given is None:
            raised = _with_missed(self.repaired_answer(repair), *(curve[key] for key in columns))
            curve |= zip(columns, raised, strict=True)
        return curve

    def failures(self, level: float) -> tuple[Floats, Floats]:
        if self.repair() is not None:
            return super().failures(level)
        if not (kept := self._snapshots()):
            return self._standing_above(level)
        states, levels = (np.concatenate([s[key] for s in kept]) for key in ("states", "levels"))
        points = self.batches()[0].rules.kernel.to_physical(states[levels > level])
        return points, self.goal.sign * levels[levels > level]

    def _standing_above(self, level: float) -> tuple[Floats, Floats]:
        """They are filled in batch by batch, since a second copy could exhaust the memory."""
        levels = [batch.standing_levels() for batch in self.batches()]
        failing = np.concatenate([np.empty(0), *(own[own > level] for own in levels)])
        points, filled = np.empty((len(failing), self.space.dimension)), 0
        for batch, own in zip(self.batches(), levels, strict=True):
            rows = batch.standing()[0][own > level]
            points[filled : filled + len(rows)] = rows
            filled += len(rows)
        return points, self.goal.sign * failing

    def families(self, level: float) -> Ints | None:
        """The first state that each descends from."""
        if self.repair() is not None or self._snapshots():
            return None
        firsts = [families(batch)[batch.standing_levels() > level] for batch in self.batches()]
        return np.concatenate(
            [n * self.batch_size + each.astype(int) for n, each in enumerate(firsts)]
        )

    def _snapshots(self) -> list[State]:
        return [batch.snapshot for batch in self.batches() if batch.snapshot]

    def failures_doubt(self) -> str:
        if self.goal.quantity == "probability" or self.repair() or self._snapshots():
            return ""
        return (
            "This run kept only its last states, which lie further out than typical failures. For "
            "a fair sample, run the job for the probability of this event."
        )


def _ratio(event: Answer, condition: Answer) -> Answer:
    """A conditional probability, with an interval that holds if both of theirs do."""
    if not (event.estimate and event.interval and condition.estimate and condition.interval):
        return Answer(interval=(0.0, 1.0))
    low, high = np.minimum(1, np.divide(event.interval, condition.interval[::-1])).tolist()
    return Answer(
        min(1.0, event.estimate / condition.estimate), (low, high), None, event.diagnostics
    )


def _with_missed(main: Answer, estimate: Any, low: Any, high: Any) -> tuple[Any, Any, Any]:
    """The walks' estimate and interval at a milder level, with the mode that they missed.

    That mode has at least the probability that it has in `main`. And since walks lose modes on
    their way rather than gain them, it is taken to have at most the same share.
    """
    assert main.estimate is not None and main.interval is not None
    found = main.details["unrepaired_estimate"] or 0.0
    missed, factor = max(0.0, main.estimate - found), main.interval[1] / found if found else 1.0
    high = np.maximum(high * max(1.0, factor), high + missed)
    return np.minimum(1, estimate + missed), np.maximum(low, main.interval[0]), np.minimum(1, high)
