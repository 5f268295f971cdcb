"""Answers from the weighted sample of a steered run. The network has no part in them."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hpc_rare.core import Answer, Code, Diagnostic, Floats, Goal, Ints, JobError, State
from hpc_rare.core.diagnostic import allowance_of
from hpc_rare.core.streams import resample, stream
from hpc_rare.estimators.intervals import binomial_interval
from hpc_rare.estimators.probability import with_thresholds
from hpc_rare.evidence import means, questions
from hpc_rare.evidence.sample import WeightedSample
from hpc_rare.evidence.simulations import Purpose, is_extreme
from hpc_rare.methods.base.findings import FAILURE_SAMPLE, NO_ESTIMATE_YET
from hpc_rare.methods.base.search import with_search_figures
from hpc_rare.methods.steered.doubts import RARE_NOISE, SearchedRounds
from hpc_rare.methods.steered.record import PLAIN

_ROUNDS_TO_STOP = 3
"""The fewest rounds of samples with which a goal's `cov` counts as met."""
_MORE_CALLS = 3
"""A run that gives only a bound, or a doubtful estimate, asks for this many times its calls."""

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
_OTHER_MODEL = Diagnostic(
    Code.DATA_NOTE, "The run in method.data had another model, which can only have cost calls."
)


@dataclass
class SteeredFindings(SearchedRounds):
    """What the rounds say of a goal."""

    def answer(self, goal: Goal) -> Answer:
        if goal.sign != self.goal.sign:
            raise JobError(f"this run sampled for {self.goal}, not the other side")
        if goal.log_output or (self.goal.target and not goal.target):
            raise JobError(
                f"this run sampled for {self.goal}, and gives only means beyond a threshold or a "
                'quantile. Start another with quantity = "mean", and this one as its method.data.'
            )
        answer = self.answer_from(sample := self.weighted_sample(), goal)
        if self.is_own(goal) and self.done:
            answer = replace(answer, details=self._details(answer, sample) | answer.details)
            answer = self._with_search_figures(answer).warned(*self.missed(answer.cov))
        return answer.warned(_OTHER_MODEL) if self.has_data_of_another_model() else answer

    def answer_from(self, sample: WeightedSample | None, goal: Goal) -> Answer:
        if goal.quantity == "probability":
            levels = [goal.sign * threshold for threshold in goal.thresholds]
            answers = [self._probability(sample, level, goal.confidence) for level in levels]
        else:
            found = _as_output(sample, goal) if sample else Answer()
            answers = [found if found.estimate is not None or found.diagnostics else self._none()]
        if sample and not self.is_own(goal) and any(each.estimate is None for each in answers):
            raise JobError(
                f"this run's sample is for {self.goal}, and does not reach so far. Start another "
                "run, with this one as its method.data."
            )
        if goal.quantity != "probability":
            return answers[0]
        return with_thresholds(goal, answers).warned(*(d for a in answers for d in a.diagnostics))

    def _probability(
        self, sample: WeightedSample | None, level: float, confidence: float
    ) -> Answer:
        if sample and self.problem.scope.is_stochastic:
            return self._with_noise(sample, level, confidence)
        if sample and (answer := questions.probability(sample, level, confidence)).estimate:
            return answer
        # A sample's bound does not hold if the model has failed elsewhere: it lacks that mode.
        if sample and not self._has_failed(level):
            return self._none((0.0, questions.upper_bound(sample, confidence)))
        return self._plain(level, confidence)

    def _with_noise(self, sample: WeightedSample, level: float, confidence: float) -> Answer:
        """The noise may fail anywhere, so a bound allows for a few draws of the largest weight."""
        others = tuple(each for each in sample.diagnostics if each != RARE_NOISE)
        answer = questions.probability(replace(sample, diagnostics=others), level, confidence)
        if answer.estimate and RARE_NOISE not in sample.diagnostics:
            return answer
        unseen = -math.log((1 - confidence) / 2) * sample.weights.max()
        bound = 0.0, min(1.0, float(unseen) + (answer.interval or (0, 0))[1])
        if not self.done:
            return replace(NO_ESTIMATE_YET, interval=bound)
        return Answer(None, bound, diagnostics=[RARE_NOISE, *others])

    def _none(
        self, bound: tuple[float, float] | None = None, cause: Diagnostic = _NOT_REACHED
    ) -> Answer:
        """The answer that has no estimate."""
        if not self.done:
            return replace(NO_ESTIMATE_YET, interval=bound)
        calls = _MORE_CALLS * self.keys.budget(self.problem) if self.rounds else self.fewest_calls()
        warning = (cause if self.rounds else _TOO_FEW).format(calls=calls)
        return Answer(None, bound, diagnostics=[warning], details={"calls_needed": calls})

    def _has_failed(self, level: float) -> bool:
        return bool(np.any(self.goal.sign * self.simulations().response > level))

    def _plain(self, level: float, confidence: float) -> Answer:
        """The answer of the plain draws, which is all there is without a sample of the event."""
        table = self.simulations()
        draws = self.table_of([PLAIN]).joined(table[table.made_for(Purpose.ORDINARY)])
        failures = int(np.count_nonzero(self.goal.sign * draws.response > level))
        if not len(draws):
            return self._none(None, _NOT_LEARNT if self._has_failed(level) else _NOT_REACHED)
        low, high = binomial_interval(failures, len(draws), confidence)
        if not failures:
            return self._none((low, high), _NOT_LEARNT if self._has_failed(level) else _NOT_REACHED)
        cov, doubts = math.sqrt(1 / failures - 1 / len(draws)), self.doubts()
        interval = low, min(1.0, high * (1 + allowance_of(doubts)))
        rough = [questions.TOO_ROUGH] if cov > questions.ROUGH_COV else []
        return Answer(failures / len(draws), interval, cov, [*doubts, *rough])

    def is_precise(self) -> bool:
        """Whether the goal's `cov` has been met, with no reason for doubt."""
        if self.goal.cov is None or not self.is_sampling or len(self.counted) < _ROUNDS_TO_STOP:
            return False
        answer = self.answer_from(self.weighted_sample(), self.goal)
        settled = not any(each.prevents_stopping for each in answer.diagnostics)
        return settled and (answer.cov or math.inf) <= self.goal.cov

    def _details(self, answer: Answer, sample: WeightedSample | None) -> State:
        details = State()
        if answer.estimate is not None and sample and self.counted:
            last = self.chosen(self.counted[-1])
            details |= {"directions": last.directions, "draws": len(sample)}
        if answer.estimate is not None and any(d.prevents_stopping for d in answer.diagnostics):
            details["calls_needed"] = _MORE_CALLS * self.keys.budget(self.problem)
        if self.rounds:
            details |= {"rounds": self.rounds, "existing": len(self.given()) or None}
        return details

    def _with_search_figures(self, answer: Answer) -> Answer:
        if not (self.rounds and self.keys.searches(self.problem)):
            return answer
        searched = (known := self.known()).made_for(
            Purpose.PROBE, Purpose.FOLLOW_UP, Purpose.DESCENT
        )
        crashes = np.isnan(known.levels) & is_extreme(known.purposes)
        return with_search_figures(answer, int(searched.sum()), int(crashes.sum()))

    def failures(self, level: float) -> tuple[Floats, Floats]:
        if (sample := self.sample_of(self.counted)) is None:
            return self.no_failures()
        failures = sample.rows[_failure_rows(sample, level)]
        return failures.inputs, failures.response

    def curve(self) -> dict[str, Floats]:
        if (sample := self.weighted_sample()) is None:
            raise JobError("this run has no weighted sample, and so no curve")
        return questions.curve(sample, self.goal.confidence)


def _as_output(sample: WeightedSample, goal: Goal) -> Answer:
    """A quantile or a mean."""
    if goal.probability is not None:
        question = questions.quantile if goal.quantity == "quantile" else means.shortfall
        return question(sample, goal.probability, goal.confidence)
    if goal.thresholds:
        return means.tail_mean(sample, goal.level, goal.confidence)
    return means.plain_mean(sample, goal.confidence)


def _failure_rows(sample: WeightedSample, level: float) -> Ints:
    """Rows that are resampled to follow the inputs' law above a level."""
    chances = sample.weights * (sample.levels > level)
    return resample(chances, FAILURE_SAMPLE if chances.any() else 0, stream(0, "failures"))
