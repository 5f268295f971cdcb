"""Bayesian Moving Particles: a rare probability from very few simulations.

This is Walter 2016, Algorithm 14. After a first design, it fits kriging to the simulations, runs
walks on that surrogate, and simulates where that is expected to remove the most doubt. It suits
a smooth model of up to a dozen or so inputs. It fails on a failure mode that no simulation hints
at, since the surrogate then has no reason to doubt.
"""

import functools
import hashlib
import math
from collections.abc import Generator, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from hpc_rare.core import Answer, Floats, Forecast, Goal, JobError, Progress, State
from hpc_rare.methods.plan import EXISTING, Planned, Restorable, Stages
from hpc_rare.methods.tasks import Computation, Evaluation
from hpc_rare.streams import stream
from hpc_rare.surrogates.learning import Learner
from hpc_rare.surrogates.surrogate import Simulations
from hpc_rare.surrogates.survey import Sample, Survey, survey
from hpc_rare.surrogates.verdict import Verdict

_SURVEYS, _SURVEY_WALKS, _SURVEY_DRAWS = 4, 1000, 50_000
_CALM_TURNS = 3
_LAST_TURNS = 4


@dataclass(frozen=True)
class Budget:
    """How many simulations, and how they are spent.

    Attributes
    ----------
    points : int or None
        In each turn. None is one for every 24 so far, as each tells less than the one before.
    criterion : str or None
        None is I-gamma and J-gamma by turns at first, to find the failure modes, then mostly J,
        with checks of the whole boundary once the estimate is settled.
    cov : float
        Learning stops when the surrogate's own error has stayed below this.
    """

    calls: int
    first: int
    points: int | None
    criterion: str | None
    cov: float


class Bmp(Planned):
    def __init__(self, learner: Learner, budget: Budget, seed: int, saved: Mapping[str, State]):
        self.learner, self.budget, self.seed, self.goal = learner, budget, seed, learner.goal
        self.space = learner.space
        self._points, self._outputs = np.empty((0, learner.space.dimension)), np.empty(0)
        for name, state in saved.items():
            if name.startswith(EXISTING):
                # A failure of unknown side is taken for the event, which is the safe mistake.
                outputs = np.where(
                    np.isnan(state["outputs"]), self.goal.sign * np.inf, state["outputs"]
                )
                self._points, self._outputs = state["points"], outputs
        self._existing = len(self._outputs)
        self._turns: list[State] = []
        self._verdict: Verdict | None = None
        self._last: State = {}
        self._settled = False
        super().__init__(saved)

    def plan(self) -> Stages:
        for index in range(10**6):
            # Simulations that were paid for stay, though the goal or the data have since changed.
            if (name := f"simulations-{index:05d}") in self.tasks:
                yield [Evaluation(name, self._points[:0])]
            elif (evaluation := (yield from self._next(name, index))) is not None:
                yield [evaluation]
            else:
                break
            done = self.tasks[name]
            self._points = np.concatenate([self._points, done.points])
            self._outputs = np.concatenate([self._outputs, done.outputs])
            self._turns += [done.note] if done.note else []
        if self.learner.can_fit(self._outputs):
            yield from self._conclude()

    def _next(
        self, name: str, index: int
    ) -> Generator[Iterable[Restorable], None, Evaluation | None]:
        known, budget = len(self._outputs), self.budget
        left = budget.calls - (known - self._existing)
        if known < budget.first or not self.learner.can_fit(self._outputs):
            count = min(
                left, max(budget.first - known, budget.points or self.learner.space.dimension)
            )
            if count <= 0:
                return None
            return Evaluation(name, self.learner.first_design(count, stream(self.seed, name)))

        count = max(0, min(left, budget.points or max(1, known // 24)))
        exploring = index % (2 if known < 4 * budget.first else 4) == 1
        criterion = budget.criterion or ("i-gamma" if exploring else "j-gamma")
        if budget.criterion is None and index % 2 and self._turns and self._turns[-1]["cov"] < 0.05:
            criterion = "boundary"
        start = self._turns[-1]["parameters"] if self._turns else None
        arguments = self._points, self._outputs, start, criterion, count, stream(self.seed, name)
        yield [
            task := Computation(
                self._tagged("turn", count), functools.partial(self.learner.turn, *arguments)
            )
        ]
        self._last = {**self.tasks[task.name].result, "known": known, "goal": str(self.goal)}

        recent = [turn for turn in self._turns if turn["goal"] == str(self.goal)][1 - _CALM_TURNS :]
        calm = [turn["cov"] <= budget.cov for turn in (*recent, self._last)]
        enough = known >= 15 * self.learner.space.dimension + 15
        self._settled = enough and len(calm) == _CALM_TURNS and all(calm)
        if self._settled or not len(self._last["points"]):
            return None
        return Evaluation(
            name, self._last["points"], {k: v for k, v in self._last.items() if k != "points"}
        )

    def _tagged(self, kind: str, number: int) -> str:
        """A name for a computation, which changes with the simulations and the goal behind it."""
        goal = repr((self.goal.thresholds, self.goal.probability)).encode()
        digest = hashlib.sha256(self._points.tobytes() + self._outputs.tobytes() + goal)
        return f"{kind}-{len(self._outputs):05d}-{digest.hexdigest()[:8]}-{number}"

    def _conclude(self) -> Stages:
        known, parameters = (
            self.learner.simulations(self._points, self._outputs),
            self._last["parameters"],
        )
        surrogate = self.learner.surrogate(known, parameters)
        work = functools.partial(_final_survey, self.learner, known, parameters)
        in_reach = math.isfinite(self._last["cov"])
        for count in (_SURVEYS, 3 * _SURVEYS, 8 * _SURVEYS) if in_reach else (1,):
            names = [self._tagged("survey", index) for index in range(count)]
            yield [
                Computation(name, functools.partial(work, stream(self.seed, f"survey-{index}")))
                for index, name in enumerate(names)
            ]
            surveys = [_restored(self.tasks[name].result) for name in names]
            self._verdict = Verdict(surrogate, surveys, self._drift())
            sampling = self._verdict.sample.sampling_cov(min(s.level for s in surveys))
            if sampling <= 0.4 * (self.goal.cov or 0.125):
                return

    def _drift(self) -> float:
        """The spread of the last turns' estimates, where it is more than their own noise."""
        turns = [t for t in (*self._turns, self._last) if t["goal"] == str(self.goal)][
            -_LAST_TURNS:
        ]
        if self.goal.probability is not None or len(turns) < 2:
            return 0.0
        logs = np.log([max(turn["estimate"], 1e-300) for turn in turns])
        noise = 3 * np.mean([turn["noise"] ** 2 for turn in turns])
        return math.sqrt(max(0.0, logs.var(ddof=1) - noise))

    def answer(self, goal: Goal) -> Answer:
        if goal.quantity == "mean" or goal.sign != self.goal.sign:
            raise JobError(
                "this run's surrogate answers probabilities and quantiles on its own side only"
            )
        if not self.done:
            return Answer(warnings=["There is no final estimate yet."], details=self._history())
        if self._verdict is None:
            return Answer(warnings=[_CANNOT_FIT])
        if (answer := self._verdict.answer(goal)) is None:
            key = "probability" if self.goal.probability else "above" if goal.sign > 0 else "below"
            raise JobError(
                f"the surrogate was only explored as far as {self.goal}. To extend it, repeat the "
                f"run's command with a further goal.{key} and more method.calls."
            )
        vague = answer.details.get("probability_cov", answer.details.get("surrogate_cov", 0)) > 0.15
        missed = goal.cov is not None and (answer.cov or 0) > goal.cov
        if (vague or missed) and not self._settled:
            note = "The budget ended before the surrogate had settled. Raise method.calls to go on."
            answer = replace(answer, warnings=[note, *answer.warnings])
        elif missed:
            note = f"The coefficient of variation is above the goal of {goal.cov:g}."
            answer = replace(answer, warnings=[note, *answer.warnings])
        return replace(answer, details={**answer.details, "existing": self._existing or None})

    def _history(self) -> State:
        last = self._turns[-1] if self._turns else {}
        return {"latest_estimate": last.get("estimate"), "latest_surrogate_cov": last.get("cov")}

    def progress(self) -> Progress:
        made = len(self._outputs) - self._existing
        text = f"{made} of up to {self.budget.calls} simulations learnt from"
        if self._turns:
            text += f", near {self._turns[-1]['estimate']:.3g} ± {self._turns[-1]['cov']:.0%}"
        return Progress(made / max(1, self.budget.calls), text)

    def samples(self) -> tuple[Floats, Floats]:
        return self._points, np.where(np.isfinite(self._outputs), self._outputs, np.nan)

    def failures(self, level: float) -> tuple[Floats, Floats]:
        if self._verdict is None:
            return super().failures(level)
        points, levels = self._verdict.failures(float(self._verdict.surrogate.warp(level)))
        return points, self.goal.sign * levels

    def curve(self) -> dict[str, Floats]:
        if self._verdict is None:
            raise JobError("this run has no final surrogate yet, and so no curve")
        return self._verdict.curve(self.goal)

    def forecast(self, probability: float) -> Forecast:
        calls, width = self.budget.calls, self.budget.points or max(1, self.budget.calls // 48)
        surveys = _SURVEYS * _SURVEY_DRAWS * 4 * (self.learner.space.dimension + 3)
        return Forecast(calls, surveys + 2e4 * calls / width, width, 2 * width)


def _final_survey(
    learner: Learner, known: Simulations, parameters: Floats, rng: np.random.Generator
) -> State:
    walks = max(_SURVEY_WALKS, learner.walks)
    found = survey(learner.surrogate(known, parameters), learner.goal, walks, _SURVEY_DRAWS, rng)
    sample = {**vars(found.sample), "normal": found.sample.normal.astype(np.float32)}
    return {**vars(found), "sample": sample}


def _restored(state: State) -> Survey:
    sample = {**state["sample"], "normal": state["sample"]["normal"].astype(float)}
    return Survey(**{**state, "sample": Sample(**sample)})


_CANNOT_FIT = (
    "No surrogate can be fitted: that needs two more successful simulations than there are inputs, "
    "with outputs that differ. Raise method.calls, or add rows to method.data; `hpc-rare design` "
    "proposes them."
)
