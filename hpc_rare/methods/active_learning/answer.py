"""Answers from the final surrogate of a run, and the simulations behind it."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from hpc_rare.core import Answer, Code, Diagnostic, Floats, Goal, JobError, OutOfReach, State
from hpc_rare.core.streams import stream
from hpc_rare.evidence.simulations import Purpose, Simulations, Status
from hpc_rare.methods.active_learning.keys import SurrogateTable
from hpc_rare.methods.base.findings import NO_ESTIMATE_YET
from hpc_rare.methods.base.reuse import INHERITED, ReusingFindings
from hpc_rare.surrogates.candidates import Candidates, Predictions
from hpc_rare.surrogates.estimate import SurrogateEstimate
from hpc_rare.surrogates.kriging.learner import KrigingLearner
from hpc_rare.surrogates.kriging.mean import kriged_mean

SIMULATIONS = "simulations-"
"""Begins the name of each task of simulations."""

_VAGUE = 0.15
"""A surrogate that has not settled, and whose own error is above this, brings a warning."""

_UNSETTLED = Diagnostic(
    Code.ROUGH, "The budget ended before the surrogate had settled. Raise method.calls to go on."
)
_EXHAUSTED = Diagnostic(
    Code.UNSUITED_METHOD,
    "The surrogate has not settled, and finds no new point to simulate, as with discrete inputs or "
    "a simulator that often crashes. Use `walks`.",
)
_FLAT_TOP = Diagnostic(
    Code.FLAT_OUTPUT,
    "The surrogate's output reaches its extreme before so small a probability, so the quantile is "
    "about the most extreme output that the model can give. `walks` finds that.",
)
_CANNOT_FIT = Diagnostic(
    Code.SMALL_BUDGET,
    "No surrogate can be fitted: that needs two more distinct, successful simulations than there "
    "are inputs, with outputs that differ. Raise method.calls, or add rows to method.data; "
    "`hpc-rare design` proposes them.",
)
_OTHER_MODEL = Diagnostic(
    Code.OTHER_MODEL,
    "The run in method.data had another model, or the model's code has changed since. The result "
    "holds only if the two give the same outputs.",
)


def simulations_name(index: int) -> str:
    return f"{SIMULATIONS}{index:05d}"


@dataclass
class SurrogateFindings(ReusingFindings):
    """The record of a run that learns a surrogate.

    Attributes
    ----------
    learnt : int
        The number of tasks of simulations, up to the last one that has been taken in.
    overtaken : list of int
        Those among them that are not yet taken in, because a later one finished first.
    latest : dict
        The latest iteration's `task`, the number of simulations `known` to it, and its `goal`.
    candidates : list of str
        The tasks that drew the candidate populations of the final surrogate.
    settled : bool
        Whether learning ended because the estimate was precise enough.
    drift : float
        How much the log of the estimate moved over the last iterations.
    """

    keys: SurrogateTable
    learnt: int = 0
    overtaken: list[int] = field(default_factory=list)
    latest: State = field(default_factory=dict)
    candidates: list[str] = field(default_factory=list)
    settled: bool = False
    drift: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self.learner, self.budget = self.keys.learner(self.problem), self.keys.budget(self.problem)
        data, earlier = self.data(), self.earlier()
        self._data_crashes = np.count_nonzero(~data.sound)
        self._data_crashes -= sum(self.state(n).get("own_crashes", 0) for n in self.other_tasks())
        # A crash on an unknown side is taken for the event, which is the safe mistake. But the
        # run's own such crashes were at extreme points, and they and its probes would spoil a fit.
        useless = (
            earlier.coarse | (earlier.status == Status.CRASHED) | earlier.made_for(Purpose.PROBE)
        )
        given = data.counting_crashes_as(self.goal.sign * np.inf).joined(earlier[~useless])
        self.points, self.outputs = given.inputs, given.response
        self.spent = self.state(INHERITED).get("calls", 0)
        self.existing = max(0, len(given) - self.spent)
        self.iterations: list[State] = []
        """What each iteration found, with the `outputs` of the simulations that it chose."""
        for index in sorted(set(range(self.learnt)) - set(self.overtaken)):
            self.learn(index)

    def is_own_task(self, name: str) -> bool:
        return name.startswith(SIMULATIONS)

    def own_simulations(self) -> Simulations:
        """Those extreme ones that were left out of the fit count as probes."""
        names = sorted(filter(self.is_own_task, self.tasks))
        table = self.table_of(names)
        extreme = self.table_of([name for name in names if "extreme" in self.state(name)["note"]])
        left_out = (table.rows_in(extreme) >= 0) & (table.rows_in(self.simulations()) < 0)
        return replace(table, purpose=np.where(left_out, Purpose.PROBE, table.purpose))

    def doubts(self) -> list[Diagnostic]:
        return self.inherited_doubts()

    def learn(self, index: int) -> None:
        """Take in a task of simulations, which must be finished."""
        state, passed = self.state(simulations_name(index)), range(self.learnt, index)
        self.overtaken = [each for each in (*self.overtaken, *passed) if each != index]
        self.learnt = max(self.learnt, index + 1)
        note = {key: value for key, value in state["note"].items() if key != "after"}
        self.take_in(state["points"], state["outputs"], note)
        self.spent += len(state["outputs"])

    def take_in(self, points: Floats, outputs: Floats, note: State) -> None:
        """Add simulations to those that the surrogate is fitted to."""
        self.points = np.concatenate([self.points, points])
        self.outputs = np.concatenate([self.outputs, outputs])
        self.iterations += [{**note, "outputs": outputs}] if note else []

    @property
    def left(self) -> int:
        """The simulations that the budget still allows."""
        return self.budget.calls - self.spent

    @property
    def last(self) -> State:
        """What the latest iteration found, if there has been one."""
        return self.latest and self.state(self.latest["task"])["result"] | self.latest

    def at_goal(self, iterations: list[State]) -> list[State]:
        """Those of these iterations that aimed at the job's goal, and not at a level on the way."""
        return [found for found in iterations if found.get("goal") == self.goal.target]

    def conclude_with(self, candidates: list[str]) -> None:
        self.candidates = candidates
        vars(self).pop("estimate", None)

    @cached_property
    def estimate(self) -> SurrogateEstimate | None:
        """The final surrogate with its candidate populations, once those have been drawn."""
        return self.final_surrogate() if self.candidates else None

    def final_surrogate(self) -> SurrogateEstimate:
        populations = []
        for state in (self.state(name)["result"] for name in self.candidates):
            sample = Predictions(
                **state["sample"] | {"normal": state["sample"]["normal"].astype(float)}
            )
            populations.append(Candidates(**state | {"sample": sample}))
        surrogate = self.learner.surrogate(self.points, self.outputs, self.last)
        # AK-MCS takes the surrogate's mean for the model.
        return SurrogateEstimate(surrogate, populations, self.drift, self.keys.name == "ak-mcs")

    def answer(self, goal: Goal) -> Answer:
        if goal.quantity == "mean":
            return self._kriged_mean(goal)
        if self.goal.quantity == "mean":
            raise JobError("this run's surrogate was learnt for the mean, and not for the tail")
        if goal.sign != self.goal.sign:
            raise JobError(f"this run's surrogate was learnt for {self.goal}, not the other side")
        if not self.done or self.estimate is None:
            return self.unready()
        if (answer := self.estimate.answer(goal)) is None and self.is_own(goal):
            return Answer(diagnostics=[_FLAT_TOP])
        if answer is None:
            key = "probability" if self.goal.probability else "above" if goal.sign > 0 else "below"
            raise OutOfReach(
                f"the surrogate was only explored as far as {self.goal}.",
                f"To extend it, repeat the run's command with a further goal.{key} and more "
                "method.calls.",
            )
        own_error = answer.details.get("probability_cov", answer.details.get("surrogate_cov", 0))
        notes = self.missed(answer.cov if goal.cov else None)
        if (own_error > _VAGUE or notes) and not self.settled:
            notes = [_EXHAUSTED if self.left > 0 else _UNSETTLED]
        answer = replace(answer, details={**answer.details, "existing": self.existing or None})
        return answer.warned(*notes, *self.data_warnings())

    def _kriged_mean(self, goal: Goal) -> Answer:
        if goal.target or not isinstance(self.learner, KrigingLearner):
            raise JobError("this run's surrogate gives no such mean; `walks` and `steered` do")
        if not (self.done and self.latest):
            return self.unready()
        surrogate = self.learner.surrogate(self.points, self.outputs, self.last)
        goal = replace(goal, sign=self.goal.sign)
        answer = kriged_mean(surrogate, goal, stream(self.seed, "mean"))
        return answer.warned(*self.missed(answer.cov if goal.cov else None), *self.data_warnings())

    def data_warnings(self) -> list[Diagnostic]:
        crashes = self._data_crashes
        gaps = Diagnostic(
            Code.CRASHES,
            f"{crashes:,} simulations in method.data have no output. They were left out of the "
            "fit, and the interval also covers their surroundings being in the event.",
        )
        warnings = [gaps] if crashes else []
        return [*warnings, _OTHER_MODEL] if self.has_data_of_another_model() else warnings

    def unready(self) -> Answer:
        """What there is to say without a final surrogate."""
        if self.done:
            return Answer(diagnostics=[_CANNOT_FIT])
        (last,) = self.at_goal(self.iterations[-1:]) or [{}]
        details = {"latest_estimate": last.get("estimate"), "latest_surrogate_cov": last.get("cov")}
        return NO_ESTIMATE_YET.with_details(details)

    def history(self) -> list[State]:
        """The iterations that estimated the job's goal with a finite error, in order."""
        own = self.at_goal([*self.iterations, self.last])
        return [found for found in own if math.isfinite(found["cov"] + found["estimate"])]

    def simulations(self) -> Simulations:
        """Those that the surrogate is fitted to."""
        return Simulations.of(self.points, self.outputs)

    def failures(self, level: float) -> tuple[Floats, Floats]:
        if self.estimate is None:
            return super().failures(level)
        points, levels = self.estimate.failures(float(self.estimate.surrogate.warp(level)))
        return points, self.goal.sign * levels

    def curve(self) -> dict[str, Floats]:
        if self.estimate is None:
            raise JobError("this run has no final surrogate, and so no curve")
        return self.estimate.curve(self.goal)
