"""Answers from the weighted samples of a steered run. The network has no part in them."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from hpc_rare.core import Answer, Floats, Goal, JobError, State
from hpc_rare.core.streams import resample, stream
from hpc_rare.estimators.intervals import binomial_interval
from hpc_rare.estimators.probability import with_thresholds
from hpc_rare.estimators.stratified import Pool, Round
from hpc_rare.inputs.space import distinct_rows
from hpc_rare.methods.base.findings import EXISTING, FAILURE_SAMPLE, Findings
from hpc_rare.methods.base.search import CRASHES_NEARBY, search_details
from hpc_rare.methods.steered.keys import SteeredTable, fewest_calls
from hpc_rare.methods.steered.known import Known, Purpose, is_extreme
from hpc_rare.modes.directions import Modes
from hpc_rare.modes.listing import list_modes

_LATER_ROUNDS = 1.5
"""A round's share grows as this power of the calls before it, since its network knew more. If all
were equally good, that would add under a tenth to the error."""
_FEWEST_FAILURES, _ROUGH = 15, 0.25
"""An estimate warns if it rests on fewer failures, or has a larger coefficient of variation."""
_NEAR, _CURVE_POINTS = 10.0, 30
"""The sample serves probabilities within this factor of one that it aimed at."""
_WITNESS_ROUNDS, TOLERATED = 3, 0.3
"""The search in so many last rounds is the witness of a missing mode. Above this suspicion the
result warns, and its interval allows for such a mode."""
_MORE_CALLS = 3
"""A run that gives only a bound asks for this many times its calls."""

_TOO_ROUGH = (
    "The estimate rests on few failures, so its interval is itself rough. Raise method.calls."
)
_DOMINATED = (
    "One failure came where the surrogate expected none, and has a very large weight. Only the "
    "interval's upper end counts all of it. Raise method.calls."
)
_UNEXPLAINED = (
    "The search still finds failures that the surrogate does not expect, so a failure mode may be "
    "missing and the probability higher. Raise method.calls."
)
_NOT_REACHED = (
    "The sample has not reached the event, which may be very rare or impossible. To go on, raise "
    "method.calls to about {calls:,}."
)
_TOO_FEW = "The budget is too small for a rare event. Raise method.calls to at least {calls:,}."
_FAR = (
    "The sample aimed at a probability more than ten times larger or smaller, so this one is rough "
    "and may be too low. Another run, with this one as its method.data, can aim at it."
)
_INHERITED, PLAIN = "inherited", "plain-"
"""The task that holds an earlier plan's simulations, and how those of plain draws begin."""


def round_names(index: int) -> tuple[str, str, str]:
    """The tasks of a round: the choice of its points, the usual ones, and the extreme ones."""
    return f"round-{index:04d}", f"usual-{index:04d}", f"extreme-{index:04d}"


@dataclass
class SteeredFindings(Findings):
    """The record of a steered run.

    Attributes
    ----------
    rounds : int
        The rounds that are finished.
    counted : list of int
        Those whose samples make up the estimate.
    """

    keys: SteeredTable
    rounds: int = 0
    counted: list[int] = field(default_factory=list)

    @classmethod
    def inherit(cls, saved: dict[str, State], points: Floats, outputs: Floats) -> dict[str, State]:
        """Any simulation teaches the network, so all of them become given points."""
        rows = distinct_rows(points)
        state = {"points": points[rows], "outputs": outputs[rows], "calls": len(rows)}
        return {_INHERITED: state} if len(rows) else {}

    def other_tasks(self) -> list[str]:
        """The tasks that are no part of a round: data, and the work of another plan."""
        own = tuple(name.partition("-")[0] + "-" for name in round_names(0))
        return sorted(name for name in self.tasks if not name.startswith(own))

    def other_calls(self) -> int:
        return sum(self.tasks[name].calls for name in self.other_tasks())

    def fewest_calls(self) -> int:
        """The least budget with which the rounds can begin."""
        taught = [name for name in self.other_tasks() if not name.startswith(PLAIN)]
        return self.other_calls() + fewest_calls(self.problem, has_data=bool(taught))

    def given(self) -> tuple[Floats, Floats]:
        """The simulations that those tasks hold, ``(n, d)``, and their outputs."""
        states = [state for state in map(self.state, self.other_tasks()) if "outputs" in state]
        parts = [super().samples(), *((s["points"], s["outputs"]) for s in states if "points" in s)]
        return np.concatenate([p for p, _ in parts]), np.concatenate([o for _, o in parts])

    def chosen(self, index: int) -> State:
        """What `rounds.choose` returned for a round."""
        return self.state(round_names(index)[0])["result"]

    def _evaluated(self, index: int, key: str) -> Floats:
        names = [name for name in round_names(index)[1:] if name in self.tasks]
        return np.concatenate([self.state(name)[key] for name in names])

    def of_round(self, index: int) -> Known:
        levels = self.goal.sign * self._evaluated(index, "outputs")
        return Known.of_round(index, self.chosen(index), levels)

    def known(self) -> Known:
        """The simulations of all finished rounds."""
        return Known.joined(
            Known.given(*super().samples()), *map(self.of_round, range(self.rounds))
        )

    def pool(self, rounds: list[int]) -> Pool:
        sizes = [len(self.chosen(index)["purposes"]) for index in range(max(rounds) + 1)]
        parts = []
        for index in rounds:
            sample = self.chosen(index)["sample"]
            weights = sample["weights"], sample["candidate_weights"]
            levels = self.of_round(index).levels[: len(sample["weights"])]
            parts.append(Round(levels, *weights, len(levels) * sum(sizes[:index]) ** _LATER_ROUNDS))
        return Pool(parts)

    def answer(self, goal: Goal) -> Answer:
        if goal.quantity == "mean":
            raise JobError("this run gives no mean; `walks` and `pce` do")
        if goal.sign != self.goal.sign:
            raise JobError(f"this run sampled for {self.goal}, not the other side")
        answer = self.answer_from(self.counted, goal)
        if answer.estimate is not None:
            answer = self._with_search(answer, goal)
        if self.is_own(goal) and self.done:
            answer = replace(answer, details=self._details(answer) | answer.details)
            answer = answer.warned(*self.missed(answer.cov))
        other = any(self.state(n)["other_model"] for n in self.tasks if n.startswith(EXISTING))
        note = "The run in method.data had another model, which can only have cost calls."
        return replace(answer, details=answer.details | {"data_note": note}) if other else answer

    def answer_from(self, rounds: list[int], goal: Goal) -> Answer:
        """What these rounds say, before the search has had its word."""
        if not rounds:
            return self._from_plain_draws(goal)
        pool, aimed = self.pool(rounds), self.chosen(rounds[-1])["levels"]
        at_aims = np.array([pool.above(level).estimate for level in aimed])

        def probability(level: float) -> Answer:
            found = pool.above(level)
            if not found.failures:
                return self._bound(pool, goal)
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
        warnings = list(dict.fromkeys(text for answer in answers for text in answer.warnings))
        return replace(
            with_thresholds(goal, answers) if goal.thresholds else answers[0], warnings=warnings
        )

    def _quantile(self, goal: Goal, pool: Pool, level: float, there: Answer) -> Answer:
        """Turn the interval of the probability at a level into one of the level."""
        assert goal.probability is not None
        reached = there.estimate and there.estimate < _NEAR * goal.probability
        if not (reached and there.estimate and there.interval and math.isfinite(level)):
            return self._no_estimate(None)
        ends = [pool.level_of(goal.probability * there.estimate / end) for end in there.interval]
        low, high = sorted(goal.sign * end for end in ends)
        slope = (high - low) / math.log(there.interval[1] / there.interval[0])
        cov = slope * (there.cov or 0) / abs(level) if level else None
        details = {"probability_cov": there.cov}
        return Answer(goal.sign * level, (low, high), cov, there.warnings, details)

    def _no_estimate(self, bound: tuple[float, float] | None) -> Answer:
        if not self.done:
            return Answer(None, bound, warnings=["There is no estimate yet."])
        calls = _MORE_CALLS * self.keys.budget(self.problem) if self.rounds else self.fewest_calls()
        warning = (_NOT_REACHED if self.rounds else _TOO_FEW).format(calls=calls)
        return Answer(None, bound, warnings=[warning], details={"calls_needed": calls})

    def _bound(self, pool: Pool, goal: Goal) -> Answer:
        """The event is no likelier than the highest level that enough of the sample has passed."""
        ordered = np.sort(pool.levels)
        found = pool.above(np.nextafter(ordered[-min(len(ordered), _FEWEST_FAILURES)], -np.inf))
        high = found.interval(goal.confidence)[1] if found.failures else 1.0
        return self._no_estimate((0.0, high))

    def _from_plain_draws(self, goal: Goal) -> Answer:
        """With no sample, as when all outputs are the same, the plain draws are all there is."""
        known = self.known()
        plain = [
            self.state(name).get("outputs", []) for name in self.tasks if name.startswith(PLAIN)
        ]
        levels = self.goal.sign * np.concatenate([[], *plain])
        levels = np.append(levels, known.levels[known.made_for(Purpose.ORDINARY)])
        if not (goal.thresholds and len(levels)):
            return self._no_estimate(None)
        failures = int(np.count_nonzero(levels > goal.level))
        interval = binomial_interval(failures, len(levels), goal.confidence)
        if failures:
            cov = math.sqrt(1 / failures - 1 / len(levels))
            return Answer(failures / len(levels), interval, cov, [_TOO_ROUGH] * (cov > _ROUGH))
        return self._no_estimate(interval)

    def suspicion(self, known: Known) -> float:
        """`Known.suspicion` of the latest rounds, or of all by the last network if that is more."""
        if not self.rounds or "unexplained" not in (last := self.chosen(self.rounds - 1)):
            return 0.0
        latest = known.suspicion(last["levels"][-1], self.rounds - _WITNESS_ROUNDS)
        return max(latest, last["unexplained"])

    def _with_search(self, answer: Answer, goal: Goal) -> Answer:
        known = self.known()
        if (suspicion := self.suspicion(known)) > TOLERATED:
            answer = answer.warned(_UNEXPLAINED)
            if goal.thresholds and answer.interval:
                low, high = answer.interval
                answer = replace(answer, interval=(low, min(1.0, high * (1 + min(1, suspicion)))))
        crashed, wide = np.isnan(known.levels), known.made_for(Purpose.PROBE)
        level = goal.level if goal.thresholds else goal.sign * (answer.estimate or 0)
        many = np.sum(crashed & wide) > np.sum(wide & (known.levels > level))
        return answer.warned(CRASHES_NEARBY) if many else answer

    def _details(self, answer: Answer) -> State:
        known, details = self.known(), State()
        if answer.estimate is not None and self.counted:
            level = self.goal.level if self.goal.thresholds else self.goal.sign * answer.estimate
            halves = [self._failure_sample(level, slice(first, None, 2))[0] for first in (0, 1)]
            if all(map(len, halves)):
                modes = Modes.fit(*halves)
                details["failure_modes"] = list_modes(self.space, modes, np.vstack(halves))
            details["directions"] = self.chosen(self.counted[-1])["directions"]
            details["draws"] = len(self.pool(self.counted).levels)
        if not self.rounds:
            return details
        details |= {"rounds": self.rounds, "existing": len(self.given()[1]) or None}
        if self.keys.searches(self.problem):
            searched = known.made_for(Purpose.PROBE, Purpose.FOLLOWER)
            crashes = np.isnan(known.levels) & is_extreme(known.purposes)
            details |= search_details(int(searched.sum()), int(crashes.sum()))
        return details

    def _failure_sample(self, level: float, part: slice = slice(None)) -> tuple[Floats, Floats]:
        """Normal states resampled from a part of the sample, and their levels."""
        pool, chosen = self.pool(self.counted), map(self.chosen, self.counted)
        normal = np.vstack([each["normal"][: len(each["sample"]["weights"])] for each in chosen])
        chances = (pool.weights * (pool.levels > level))[part]
        rows = resample(chances, FAILURE_SAMPLE * bool(chances.any()), stream(0, "failures"))
        return normal[part][rows].astype(float), pool.levels[part][rows]

    def samples(self) -> tuple[Floats, Floats]:
        parts = [self.given()]
        parts += [
            (self._evaluated(i, "points"), self._evaluated(i, "outputs"))
            for i in range(self.rounds)
        ]
        outputs = np.concatenate([outputs for _, outputs in parts])
        return np.vstack([p for p, _ in parts]), np.where(np.isfinite(outputs), outputs, np.nan)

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
        return dict(zip(("threshold", "probability", "low", "high"), columns, strict=True))
