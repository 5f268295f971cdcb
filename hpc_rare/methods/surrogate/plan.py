"""The loop that every surrogate method shares.

After a first design, each turn fits a surrogate and chooses the next simulations. When the budget
is spent or the surrogate has settled, several workers survey it for the answer. A method is a
learner, which brings the surrogate; a criterion; and what it makes of that answer.
"""

import functools
import hashlib
import math
from collections.abc import Callable, Generator, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from hpc_rare.core import Answer, Floats, Forecast, Goal, JobError, Progress, State
from hpc_rare.core.streams import stream
from hpc_rare.methods.base.plan import EXISTING, Planned, Restorable, Stages
from hpc_rare.methods.base.tasks import Computation, Evaluation
from hpc_rare.surrogates.candidates import Candidates, Sample
from hpc_rare.surrogates.estimate import SurrogateEstimate
from hpc_rare.surrogates.learner import Iteration, Learner

_SURVEYS, _SURVEY_DRAWS = 4, 50_000
_CALM_TURNS = 3
_LAST_TURNS = 4

NextSimulations = Generator[Iterable[Restorable], None, Evaluation | None]


@dataclass(frozen=True)
class Budget:
    """How many simulations, and how they are spent.

    Attributes
    ----------
    points, criterion
        For each turn. None leaves them to the method.
    cov : float
        Learning stops when the surrogate's own error has stayed below this.
    """

    calls: int
    first: int
    cov: float
    points: int | None = None
    criterion: str | None = None


class Learning(Planned):
    """`turns` holds what each turn found, and `last` what the latest did."""

    usual_criterion = "j-gamma"
    plug_in = False
    """Whether the estimate takes the surrogate's mean for the model."""

    def __init__(self, learner: Learner, budget: Budget, seed: int, saved: Mapping[str, State]):
        self.learner, self.budget, self.seed, self.goal = learner, budget, seed, learner.goal
        self.space = learner.space
        self.points, self.outputs = np.empty((0, learner.space.dimension)), np.empty(0)
        self._other_model = False
        for name, state in saved.items():
            if name.startswith(EXISTING):
                # A failure of unknown side is taken for the event, which is the safe mistake.
                failed = np.isnan(state["outputs"])
                self.points, self._other_model = state["points"], state["other_model"]
                self.outputs = np.where(failed, self.goal.sign * np.inf, state["outputs"])
        self._existing = len(self.outputs)
        self.turns: list[State] = []
        self.last: State = {}
        self.verdict: SurrogateEstimate | None = None
        self.settled = False
        super().__init__(saved)

    @property
    def left(self) -> int:
        return self.budget.calls - (len(self.outputs) - self._existing)

    def criterion(self, index: int) -> str:
        """For a turn, if the job names none."""
        return self.usual_criterion

    def usual_points(self) -> int:
        """For a turn. Each simulation tells less than the one before, so they grow in number."""
        return max(1, len(self.outputs) // 24)

    def learner_now(self) -> Learner:
        """For the next turn. Its goal may be one on the way to the job's."""
        return self.learner

    def is_calm(self, turn: State) -> bool:
        return turn["cov"] <= self.budget.cov

    def plan(self) -> Stages:
        for index in range(10**6):
            # Simulations that were paid for stay, though the goal or the data have since changed.
            if (name := f"simulations-{index:05d}") in self.tasks:
                yield [Evaluation(name, self.points[:0])]
            elif (evaluation := (yield from self.next_simulations(name, index, self.left))) is None:
                break
            else:
                yield [evaluation]
            done = self.tasks[name]
            self.points = np.concatenate([self.points, done.points])
            self.outputs = np.concatenate([self.outputs, done.outputs])
            self.turns += [{**done.note, "outputs": done.outputs}] if done.note else []
        if self.learner.can_fit(self.points, self.outputs):
            yield from self.conclude()

    def next_simulations(self, name: str, index: int, most: int) -> NextSimulations:
        """Take a turn, and ask for at most so many. None ends the learning."""
        known, budget, dimension = len(self.outputs), self.budget, self.space.dimension
        if most > 0 and (
            known < budget.first or not self.learner.can_fit(self.points, self.outputs)
        ):
            count = min(most, max(budget.first - known, budget.points or dimension))
            return Evaluation(name, self.learner.first_design(count, stream(self.seed, name)))
        if not self.learner.can_fit(self.points, self.outputs):
            return None

        count = max(0, min(most, budget.points or self.usual_points()))
        learner = self.learner_now() if count else self.learner
        criterion = budget.criterion or self.criterion(index)
        found = yield from self.compute("turn", learner.take, name, criterion, count)
        self.last = {**found, "known": known, "goal": str(learner.goal)}

        recent = [*self.turns[1 - _CALM_TURNS :], self.last]
        calm = [turn["goal"] == str(self.goal) and self.is_calm(turn) for turn in recent]
        self.settled = known >= 15 * dimension + 15 and sum(calm) == _CALM_TURNS
        return None if self.settled else self.evaluation(name, self.last)

    def compute(
        self, kind: str, work: Callable[[Iteration], State], name: str, criterion: str, count: int
    ) -> Generator[Iterable[Restorable], None, State]:
        """Have a worker take a turn."""
        last = {k: v for turn in self.turns[-1:] for k, v in turn.items() if k != "outputs"}
        turn = Iteration(self.points, self.outputs, last, criterion, count, stream(self.seed, name))
        yield [task := Computation(self._tagged(kind, count), functools.partial(work, turn))]
        return self.tasks[task.name].result

    @staticmethod
    def evaluation(name: str, turn: State) -> Evaluation | None:
        """The simulations that a turn chose, with the rest of what it found as their note."""
        note = {key: value for key, value in turn.items() if key != "points"}
        return Evaluation(name, turn["points"], note) if len(turn["points"]) else None

    def _tagged(self, kind: str, number: int) -> str:
        """A name for a computation, which changes with the simulations and settings behind it."""
        goal = repr((self.goal.thresholds, self.goal.probability, self.learner.walks)).encode()
        digest = hashlib.sha256(self.points.tobytes() + self.outputs.tobytes() + goal)
        return f"{kind}-{len(self.outputs):05d}-{digest.hexdigest()[:8]}-{number}"

    def conclude(self) -> Stages:
        fitted = self.points, self.outputs, self.last
        surrogate = self.learner.surrogate(*fitted)
        work = functools.partial(_final_survey, self.learner, *fitted)
        in_reach = math.isfinite(self.last["cov"])
        for count in (_SURVEYS, 3 * _SURVEYS, 8 * _SURVEYS) if in_reach else (1,):
            names = [self._tagged("survey", index) for index in range(count)]
            yield [
                Computation(name, functools.partial(work, stream(self.seed, f"survey-{index}")))
                for index, name in enumerate(names)
            ]
            surveys = [_restored(self.tasks[name].result) for name in names]
            self.verdict = SurrogateEstimate(surrogate, surveys, self.drift(), self.plug_in)
            sampling = self.verdict.sample.sampling_cov(min(s.level for s in surveys))
            if sampling <= 0.4 * (self.goal.cov or 0.125):
                return

    def drift(self) -> float:
        """The spread of the last turns' estimates, where it is more than their own noise."""
        turns = [t for t in (*self.turns, self.last) if t["goal"] == str(self.goal)][-_LAST_TURNS:]
        # With many points a turn, the earlier of them were taken by a far younger surrogate.
        turns = [t for t in turns[:-2] if t["known"] > 0.75 * len(self.outputs)] + turns[-2:]
        if self.goal.probability is not None or len(turns) < 2:
            return 0.0
        logs = np.log([max(turn["estimate"], 1e-300) for turn in turns])
        noise = 3 * np.mean([turn["noise"] ** 2 for turn in turns])
        return math.sqrt(max(0.0, logs.var(ddof=1) - noise))

    def answer(self, goal: Goal) -> Answer:
        if goal.quantity == "mean":
            raise JobError("this run's surrogate gives no mean; `walks` and `pce` do")
        if goal.sign != self.goal.sign:
            raise JobError(f"this run's surrogate was learnt for {self.goal}, not the other side")
        if (unready := self.unready(self.verdict is not None)) or self.verdict is None:
            return unready or Answer()
        if (answer := self.verdict.answer(goal)) is None and self.is_own(goal):
            return Answer(warnings=[_FLAT_TOP])
        if answer is None:
            key = "probability" if self.goal.probability else "above" if goal.sign > 0 else "below"
            raise JobError(
                f"the surrogate was only explored as far as {self.goal}. To extend it, repeat the "
                f"run's command with a further goal.{key} and more method.calls."
            )
        vague = answer.details.get("probability_cov", answer.details.get("surrogate_cov", 0)) > 0.15
        missed = self.missed(answer.cov if goal.cov else None)
        cause = _EXHAUSTED if self.left > 0 else _UNSETTLED
        notes = [cause] if (vague or missed) and not self.settled else missed
        details = {**answer.details, "existing": self._existing or None}
        return replace(
            answer, warnings=notes + self.doubts_about_data() + answer.warnings, details=details
        )

    def doubts_about_data(self) -> list[str]:
        failed = np.count_nonzero(~np.isfinite(self.outputs[: self._existing]))
        gaps = (
            f"{failed:,} simulations in method.data have no output. They were left out of the "
            "fit, and the interval also covers their surroundings being in the event."
        )
        other = (
            "The run in method.data had another model, or the model's code has changed since. The "
            "result holds only if the two give the same outputs."
        )
        return [gaps] * bool(failed) + [other] * self._other_model

    def unready(self, fitted: bool) -> Answer | None:
        """What to say, if there is no final surrogate."""
        if self.done:
            return None if fitted else Answer(warnings=[_CANNOT_FIT])
        last = self.turns[-1] if self.turns and self.turns[-1]["goal"] == str(self.goal) else {}
        details = {"latest_estimate": last.get("estimate"), "latest_surrogate_cov": last.get("cov")}
        return Answer(warnings=["There is no final estimate yet."], details=details)

    def progress(self) -> Progress:
        made = self.budget.calls - self.left
        text = f"{made} of up to {self.budget.calls} simulations learnt from"
        for last in self.turns[-1:]:
            if last["goal"] == str(self.goal) and math.isfinite(last["estimate"] + last["cov"]):
                text += f", near {last['estimate']:.3g} ± {last['cov']:.0%}"
        return Progress(made / max(1, self.budget.calls), text)

    def samples(self) -> tuple[Floats, Floats]:
        return self.points, np.where(np.isfinite(self.outputs), self.outputs, np.nan)

    def failures(self, level: float) -> tuple[Floats, Floats]:
        if self.verdict is None:
            return super().failures(level)
        points, levels = self.verdict.failures(float(self.verdict.surrogate.warp(level)))
        return points, self.goal.sign * levels

    def curve(self) -> dict[str, Floats]:
        if self.verdict is None:
            raise JobError("this run has no final surrogate, and so no curve")
        return self.verdict.curve(self.goal)

    def traces(self) -> dict[str, State]:
        points, outputs = self.samples()
        traces: dict[str, State] = (
            {"design": {"points": points, "outputs": outputs}} if len(points) else {}
        )
        turns = [t for t in (*self.turns, self.last) if t.get("goal") == str(self.goal)]
        if turns := [turn for turn in turns if math.isfinite(turn["cov"] + turn["estimate"])]:
            keys = "known", "estimate", "cov", "noise"
            traces["learning"] = {key: np.array([turn[key] for turn in turns]) for key in keys}
        return traces

    def forecast(self, probability: float) -> Forecast:
        calls = self.budget.calls
        width = self.budget.points or max(self.usual_points(), calls // 48)
        surveys = _SURVEYS * _SURVEY_DRAWS * 4 * (self.space.dimension + 6)
        return Forecast(calls, surveys + 2e4 * calls / width, width, 2 * width)


def _final_survey(
    learner: Learner, points: Floats, outputs: Floats, fitted: State, rng: np.random.Generator
) -> State:
    found = learner.candidates(
        learner.surrogate(points, outputs, fitted), fitted, _SURVEY_DRAWS, rng
    )
    sample = {**vars(found.sample), "normal": found.sample.normal.astype(np.float32)}
    return {**vars(found), "sample": sample}


def _restored(state: State) -> Candidates:
    sample = {**state["sample"], "normal": state["sample"]["normal"].astype(float)}
    return Candidates(**{**state, "sample": Sample(**sample)})


_UNSETTLED = "The budget ended before the surrogate had settled. Raise method.calls to go on."
_EXHAUSTED = (
    "The surrogate has not settled, and finds no new point to simulate, as with discrete inputs or "
    "many failures. Use `walks`."
)
_FLAT_TOP = (
    "The surrogate's output reaches its extreme before so small a probability, so the quantile is "
    "about the most extreme output that the model can give. `walks` finds that."
)
_CANNOT_FIT = (
    "No surrogate can be fitted: that needs two more distinct, successful simulations than there "
    "are inputs, with outputs that differ. Raise method.calls, or add rows to method.data; "
    "`hpc-rare design` proposes them."
)
