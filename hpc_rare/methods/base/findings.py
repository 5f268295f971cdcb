"""What a run has found, and the answers that follow from it.

Findings are the reading side of a method. They consist of the run's tasks, and of a few plain
values in which the plan has recorded which tasks make up the answer. A checkpoint keeps both, so a
stored run is answered without its plan, and a plan can change without harm to any stored run.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar

import numpy as np

from hpc_rare.core import Answer, Code, Diagnostic, Floats, Goal, Ints, JobError, State
from hpc_rare.evidence.sample import WeightedSample
from hpc_rare.evidence.simulations import Simulations
from hpc_rare.job.method import MethodTable
from hpc_rare.job.problem import Problem

EXISTING = "existing-"
"""Begins the name of a stored task that holds work from elsewhere."""
FINE = "fine-"
"""Begins the name of a task that holds calls which were made beside a coarse model."""
FAILURE_SAMPLE = 2000
"""Failure states that are resampled from weighted ones. They give a 5% quantile well enough."""

NO_ESTIMATE_YET = Answer().warned(Diagnostic(Code.UNFINISHED, "There is no estimate yet."))


@dataclass
class Findings(ABC):
    """The fields that a subclass adds are its record, and must be fit for JSON.

    Attributes
    ----------
    keys : MethodTable
        The method's settled keys.
    tasks : dict
        Every task that has begun, by name. Any of them may be a `Stored` one.
    done : bool
        Whether every task that the plan has asked for is finished.
    """

    keys: MethodTable
    problem: Problem
    seed: int
    tasks: dict[str, Any]
    done: bool

    reusable: ClassVar[tuple[str, ...]] = ()
    """How the names of tasks begin that keep their meaning when the plan changes."""

    def __post_init__(self) -> None:
        self.goal, self.space = self.problem.goal, self.problem.space

    def inherit(self, journal: Simulations) -> dict[str, State]:
        """The tasks from which today's plan goes on, when an earlier plan has made these findings.

        The `journal` has every expensive simulation. If today's plan asks for one again, it is
        free.
        """
        kept = (name for name in self.tasks if name.startswith(self.reusable))
        return {name: self.state(name) | {"calls": self.tasks[name].calls} for name in kept}

    def record(self) -> State:
        """The values of the fields that the subclass has added."""
        return {f.name: getattr(self, f.name) for f in fields(self)[len(fields(Findings)) :]}

    def state(self, name: str) -> State:
        """The state of a task, which is empty if the task has not begun."""
        return self.tasks[name].state() if name in self.tasks else {}

    @abstractmethod
    def answer(self, goal: Goal) -> Answer:
        """The answer so far to the job's goal or to another. Raises JobError if there is none."""

    def simulations(self) -> Simulations:
        """The simulations that the tasks hold. A method that makes millions keeps only a few."""
        return Simulations.empty(self.space.dimension)

    def weighted_sample(self) -> WeightedSample | None:
        """The sample behind the estimate, if the method keeps one that other events can use."""
        return None

    def doubts(self) -> list[Diagnostic]:
        """The reasons to think that the simulations lack a region, whatever is asked of them."""
        return []

    def failures(self, level: float) -> tuple[Floats, Floats]:
        """Points that follow the inputs' law given that they exceed a level, and their outputs."""
        table = self.simulations()
        failing = self.goal.sign * table.outputs > level
        return table.inputs[failing], table.outputs[failing]

    def no_failures(self) -> tuple[Floats, Floats]:
        return np.empty((0, self.space.dimension)), np.empty(0)

    def families(self, level: float) -> Ints | None:
        """For each of `failures`, a number that it shares with the states that it is related to."""
        return None

    def uses_chains(self, level: float) -> bool:
        """Whether `failures` come from Markov chains, and so are related beyond being copies."""
        return False

    def failures_doubt(self) -> str:
        """A warning, if `failures` cannot follow that law."""
        return ""

    def curve(self) -> dict[str, Floats]:
        """The columns `threshold`, `probability`, `low` and `high`, along the explored tail."""
        raise JobError("this method gives no tail curve; `walks` and `bmp` do")

    def is_own(self, goal: Goal) -> bool:
        """Whether this is the job's question, at whatever precision."""
        return replace(goal, cov=self.goal.cov, confidence=self.goal.confidence) == self.goal

    def check_own(self, goal: Goal) -> None:
        if not self.is_own(goal):
            raise JobError(f"this run answers only {self.goal}. `walks` answers other questions.")

    def missed(self, cov: float | None) -> list[Diagnostic]:
        """A warning, if the run has ended short of the goal's `cov`."""
        if not self.done or self.goal.cov is None or cov is None or cov <= self.goal.cov:
            return []
        text = f"The coefficient of variation is above the goal of {self.goal.cov:g}."
        if self.goal.quantity != "probability":
            text += " It cannot be met by an answer near 0."
        return [Diagnostic(Code.IMPRECISE, text)]
