"""Answers from the weighted samples of a steered run. The network has no part in them."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hpc_rare.core import Answer, Code, Diagnostic, Floats, Goal, JobError, State
from hpc_rare.core.streams import resample, stream
from hpc_rare.densities.fitting import unit_vectors
from hpc_rare.estimators.intervals import binomial_interval
from hpc_rare.estimators.probability import with_thresholds
from hpc_rare.estimators.stratified import Pool
from hpc_rare.methods.base.findings import EXISTING, FAILURE_SAMPLE, NO_ESTIMATE_YET
from hpc_rare.methods.base.search import CRASHES_NEARBY, with_search_figures
from hpc_rare.methods.steered.known import Known, Purpose, is_extreme
from hpc_rare.methods.steered.record import PLAIN, Rounds
from hpc_rare.modes.directions import Modes
from hpc_rare.modes.listing import list_modes

_FEWEST_FAILURES, _ROUGH = 15, 0.25
"""An estimate warns if it rests on fewer failures, or has a larger coefficient of variation."""
_NEAR, _CURVE_POINTS = 10.0, 30
"""The sample serves probabilities within this factor of one that it aimed at."""
_WITNESS_ROUNDS, TOLERATED = 3, 0.3
"""The probes of so many last rounds show whether a mode is still missing. If `Known.missing_mode`
is above the second figure, the result warns, and its interval allows for such a mode."""
_CRASHES_TO_LEARN, _UNEXPECTED_SHARE = 100, 0.1
"""Once a crash has come where the output gave no sign of it, the region of crashes counts as learnt
when the latest rounds have this many, of which at most this share were unexpected."""
_WHILE_MISSING = 0.5
"""A mode that is found during the sample was missing from about this share of it."""
_ROUNDS_TO_STOP = 3
"""A goal's `cov` counts as met only once the estimate rests on the samples of so many rounds."""
_MORE_CALLS = 3
"""A run that gives only a bound asks for this many times its calls."""

_TOO_ROUGH = Diagnostic(
    Code.ROUGH,
    "The estimate rests on few failures or on uneven weights, so it may be far too low, and its "
    "interval is itself rough. Raise method.calls.",
)
_DOMINATED = Diagnostic(
    Code.ROUGH,
    "One failure came where the surrogate expected none, and has a very large weight. Only the "
    "interval's upper end counts all of it. Raise method.calls.",
)
_UNEXPLAINED = Diagnostic(
    Code.MISSING_MODE,
    "The search still finds failures that the surrogate does not expect, so a failure mode may be "
    "missing and the probability higher. Raise method.calls.",
)
_UNLEARNT_CRASHES = Diagnostic(
    Code.UNLEARNT_CRASHES,
    "The solver crashes where its output gives no sign of it, and that region is not yet learnt. "
    "Crashes count as failures, so the probability may be much higher. Raise method.calls.",
)
_NOT_REACHED = Diagnostic(
    Code.NOT_REACHED,
    "The sample has not reached the event, which may be very rare or impossible. To go on, raise "
    "method.calls to about {calls:,}.",
)
_NOT_LEARNT = Diagnostic(
    Code.NOT_REACHED,
    "The model has failed at extreme inputs, but the surrogate has not learnt where, so there is "
    "only a loose bound. To go on, raise method.calls to about {calls:,}.",
)
_TOO_FEW = Diagnostic(
    Code.SMALL_BUDGET,
    "The budget is too small for a rare event. Raise method.calls to at least {calls:,}, which "
    "includes any that have been made.",
)
_FLAT_TOP = Diagnostic(
    Code.FLAT_OUTPUT,
    "Many sampled points have this very output, and none a more extreme one. The model may be "
    "capped there, or only flat for a while.",
)
_FAR = Diagnostic(
    Code.OTHER_QUESTION,
    "The sample aimed at a probability more than ten times larger or smaller, so this one is rough "
    "and may be too low. Another run, with this one as its method.data, can aim at it.",
)


@dataclass
class SteeredFindings(Rounds):
    """What the rounds say of a goal."""

    def answer(self, goal: Goal) -> Answer:
        if goal.quantity == "mean":
            raise JobError("this run gives no mean; `walks`, `bmp` and `pce` do")
        if goal.sign != self.goal.sign:
            raise JobError(f"this run sampled for {self.goal}, not the other side")
        answer = self.answer_from(self.counted, goal)
        if answer.estimate is not None:
            answer = self._with_search(answer, goal)
        if self.is_own(goal) and self.done:
            answer = self._with_figures(
                replace(answer, details=self._details(answer) | answer.details)
            )
            answer = answer.warned(*self.missed(answer.cov))
        other = any(self.state(n)["other_model"] for n in self.tasks if n.startswith(EXISTING))
        note = "The run in method.data had another model, which can only have cost calls."
        return answer.warned(Diagnostic(Code.DATA_NOTE, note)) if other else answer

    def answer_from(self, rounds: list[int], goal: Goal) -> Answer:
        """The answer from these rounds' samples, with no allowance for what the search found."""
        if not rounds:
            if not goal.thresholds:
                return self._no_estimate(None)
            levels = goal.sign * np.array(goal.thresholds)
            return with_thresholds(goal, [self._plain(level, goal.confidence) for level in levels])
        pool, aimed = self.pool(rounds), self.chosen(rounds[-1])["levels"]
        at_aims = np.array([pool.above(level).estimate for level in aimed])

        def probability(level: float) -> Answer:
            found = pool.above(level)
            if not found.failures:
                return self._bound(pool, level, goal.confidence)
            warnings = [_TOO_ROUGH] * (found.failures < _FEWEST_FAILURES or found.cov > _ROUGH)
            warnings += [_DOMINATED] * (found.trimmed > found.cov * found.estimate)
            near = (at_aims < _NEAR * found.estimate) & (found.estimate < _NEAR * at_aims)
            warnings += [_FAR] * (not near.any())
            return Answer(found.estimate, found.interval(goal.confidence), found.cov, warnings)

        if goal.probability is not None:
            level = pool.level_of(goal.probability)
            answers = [self._quantile(goal, pool, level, probability(level))]
        else:
            answers = [probability(goal.sign * threshold) for threshold in goal.thresholds]
        if not self.is_own(goal) and any(answer.estimate is None for answer in answers):
            raise JobError(
                f"this run's sample is for {self.goal}, and does not reach so far. Start another "
                "run, with this one as its method.data."
            )
        diagnostics = [each for answer in answers for each in answer.diagnostics]
        answer = with_thresholds(goal, answers) if goal.thresholds else answers[0]
        return answer.warned(*diagnostics)

    def _quantile(self, goal: Goal, pool: Pool, level: float, there: Answer) -> Answer:
        """Turn the interval of the probability at a level into one of the level."""
        assert goal.probability is not None
        tied = np.count_nonzero(pool.levels == level) >= _FEWEST_FAILURES
        if tied and there.estimate is None and math.isfinite(level):
            return Answer(goal.sign * level, (goal.sign * level,) * 2, None, [_FLAT_TOP])
        reached = there.estimate and there.estimate < _NEAR * goal.probability
        if not (reached and there.estimate and there.interval and math.isfinite(level)):
            return self._no_estimate(None)
        ends = [pool.level_of(goal.probability * there.estimate / end) for end in there.interval]
        low, high = sorted(goal.sign * end for end in ends)
        slope = (high - low) / math.log(there.interval[1] / there.interval[0])
        cov = slope * (there.cov or 0) / abs(level) if level else None
        details = {"probability_cov": there.cov}
        return Answer(goal.sign * level, (low, high), cov, there.diagnostics, details)

    def _no_estimate(
        self, bound: tuple[float, float] | None, cause: Diagnostic = _NOT_REACHED
    ) -> Answer:
        if not self.done:
            return replace(NO_ESTIMATE_YET, interval=bound)
        calls = _MORE_CALLS * self.keys.budget(self.problem) if self.rounds else self.fewest_calls()
        warning = (cause if self.rounds else _TOO_FEW).format(calls=calls)
        return Answer(None, bound, diagnostics=[warning], details={"calls_needed": calls})

    def _bound(self, pool: Pool, level: float, confidence: float) -> Answer:
        """The event is no likelier than the highest level that enough of the sample has passed.

        That does not hold if the model has failed elsewhere: the sample then lacks that mode.
        """
        if self._has_failed(level):
            return self._plain(level, confidence)
        ordered = np.sort(pool.levels)
        found = pool.above(np.nextafter(ordered[-min(len(ordered), _FEWEST_FAILURES)], -np.inf))
        high = found.interval(confidence)[1] if found.failures else 1.0
        return self._no_estimate((0.0, high))

    def _has_failed(self, level: float) -> bool:
        levels = np.append(self.known().levels, self.goal.sign * self.given()[1])
        return bool(np.any(levels > level))

    def _plain(self, level: float, confidence: float) -> Answer:
        """The answer of the plain draws, which is all there is without a sample of the event."""
        known, plain = self.known(), self.state(PLAIN).get("outputs", np.empty(0))
        levels = np.append(self.goal.sign * plain, known.levels[known.made_for(Purpose.ORDINARY)])
        failures = int(np.count_nonzero(levels > level))
        interval = binomial_interval(failures, len(levels), confidence) if len(levels) else None
        if not failures:
            cause = _NOT_LEARNT if self._has_failed(level) else _NOT_REACHED
            return self._no_estimate(interval, cause)
        cov = math.sqrt(1 / failures - 1 / len(levels))
        return Answer(failures / len(levels), interval, cov, [_TOO_ROUGH] * (cov > _ROUGH))

    def missing_mode(self, known: Known) -> float:
        """`Known.missing_mode` of the latest rounds, or of all by the last network if more."""
        if not self.rounds or "unexplained" not in (last := self.chosen(self.rounds - 1)):
            return 0.0
        latest = known.missing_mode(last["levels"][-1], self.rounds - _WITNESS_ROUNDS)
        return max(latest, last["unexplained"])

    def is_precise(self, known: Known) -> bool:
        """Whether the goal's `cov` has been met, with no reason for doubt."""
        if self.goal.cov is None or not self.is_sampling or len(self.counted) < _ROUNDS_TO_STOP:
            return False
        answer = self.answer_from(self.counted, self.goal)
        sound = self.missing_mode(known) <= TOLERATED and not answer.warnings
        sound = sound and not self._lacks_crashes(known)
        return sound and (answer.cov or math.inf) <= self.goal.cov

    def _learnt_late(self, known: Known) -> float:
        """The share that the sample may lack, because some of many modes were found during it."""
        if not (self.counted and (last := self.chosen(self.counted[-1]))["many_modes"]):
            return 0.0
        return _WHILE_MISSING * known.missing_mode(last["levels"][-1], self.counted[0])

    def _lacks_crashes(self, known: Known) -> bool:
        """Whether the sample may lack much of a region of crashes that count as the event."""
        since = min([*self.counted, self.rounds - _WITNESS_ROUNDS])
        crashes = np.count_nonzero((known.levels == np.inf) & (known.rounds >= since))
        if crashes >= _CRASHES_TO_LEARN:
            return bool(known.unexpected_crashes(since) > _UNEXPECTED_SHARE * crashes)
        if known.most_crash_evidence() <= TOLERATED:
            return False  # So many probes have missed the region that it must be small.
        if known.unexpected_crashes():
            return True
        if not self.counted:
            return False
        last = self.chosen(self.counted[-1])
        return known.stray_crashes(last["design_points"].astype(float), last["levels"][-1]) > 0

    def _allowance(self, known: Known) -> float:
        """The factor on an interval's upper end that allows for a missing mode."""
        missing_mode = 1.0 if self._lacks_crashes(known) else self.missing_mode(known)
        return 1 + min(1, missing_mode if missing_mode > TOLERATED else self._learnt_late(known))

    def _with_search(self, answer: Answer, goal: Goal) -> Answer:
        if self.missing_mode(known := self.known()) > TOLERATED:
            answer = answer.warned(_UNEXPLAINED)
        if self._lacks_crashes(known):
            answer = answer.warned(_UNLEARNT_CRASHES)
        if goal.thresholds:
            answer = _raised(answer, self._allowance(known))
        crashed, wide = np.isnan(known.levels), known.made_for(Purpose.PROBE)
        level = goal.level if goal.thresholds else goal.sign * (answer.estimate or 0)
        many = np.sum(crashed & wide) > np.sum(wide & (known.levels > level))
        return answer.warned(CRASHES_NEARBY) if many else answer

    def _details(self, answer: Answer) -> State:
        details = State()
        if answer.estimate is not None and self.counted:
            level = self.goal.level if self.goal.thresholds else self.goal.sign * answer.estimate
            last, states = self.chosen(self.counted[-1]), self._failure_sample(level)[0]
            centres = last["design_points"].astype(float)
            modes = Modes(unit_vectors(centres), np.linalg.norm(centres, axis=1))
            details["failure_modes"] = list_modes(self.space, modes, states) if len(states) else []
            details["directions"] = last["directions"]
            details["draws"] = len(self.pool(self.counted).levels)
        if not self.rounds:
            return details
        details |= {"rounds": self.rounds, "existing": len(self.given()[1]) or None}
        return details

    def _with_figures(self, answer: Answer) -> Answer:
        if not (self.rounds and self.keys.searches(self.problem)):
            return answer
        searched = (known := self.known()).made_for(Purpose.PROBE, Purpose.FOLLOW_UP)
        crashes = np.isnan(known.levels) & is_extreme(known.purposes)
        return with_search_figures(answer, int(searched.sum()), int(crashes.sum()))

    def _failure_sample(self, level: float) -> tuple[Floats, Floats]:
        """Failure states resampled from the sample, in standard normal space, and their levels."""
        pool, chosen = self.pool(self.counted), map(self.chosen, self.counted)
        normal = np.vstack([each["normal"][: len(each["sample"]["weights"])] for each in chosen])
        chances = pool.weights * (pool.levels > level)
        rows = resample(chances, FAILURE_SAMPLE * bool(chances.any()), stream(0, "failures"))
        return normal[rows].astype(float), pool.levels[rows]

    def failures(self, level: float) -> tuple[Floats, Floats]:
        if not self.counted:
            return super().samples()
        normal, levels = self._failure_sample(level)
        return self.space.to_physical(normal), self.goal.sign * levels

    def curve(self) -> dict[str, Floats]:
        if not self.counted:
            raise JobError("this run has no weighted sample, and so no curve")
        pool, aimed = self.pool(self.counted), self.chosen(self.counted[-1])["levels"]
        first, last = (max(pool.above(level).estimate, 1e-300) for level in aimed[[0, -1]])
        wanted = np.geomspace(min(1.0, _NEAR * first), last / _NEAR, _CURVE_POINTS)
        found = {level: pool.above(level) for level in sorted(map(pool.level_of, wanted))}
        rows = [
            (self.goal.sign * level, each.estimate, *each.interval(self.goal.confidence))
            for level, each in found.items()
            if each.failures >= _FEWEST_FAILURES
        ]
        columns = np.reshape(rows, (-1, 4)).T
        columns[3] = np.minimum(1, columns[3] * self._allowance(self.known()))
        return dict(zip(("threshold", "probability", "low", "high"), columns, strict=True))


def _raised(answer: Answer, factor: float) -> Answer:
    """The answer with the upper end of its interval, and of each threshold's, times `factor`."""

    def raised(interval: tuple[float, float] | None) -> tuple[float, float] | None:
        return interval and (interval[0], min(1.0, interval[1] * factor))

    details = answer.details
    if "thresholds" in details:
        rows = [row | {"interval": raised(row["interval"])} for row in details["thresholds"]]
        details = details | {"thresholds": rows}
    return replace(answer, interval=raised(answer.interval), details=details)
