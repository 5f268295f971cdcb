"""A method written as a plan: a generator that says which tasks must be finished next.

A plan decides only on finished tasks, and only when all that it asked for are finished, so the
order in which they arrive cannot change it. Nothing but the tasks is ever saved. A resumed
run goes through its plan again from the top, and passes every stage that is already done.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from hpc_rare.core import Answer, Floats, Goal, JobError, State, Task
from hpc_rare.inputs.space import Space

EXISTING = "existing-"
"""Begins the name of a saved state that holds work from elsewhere."""

Stages = Iterator[Iterable["Restorable"]]


class Restorable(Task, Protocol):
    def restore(self, state: State) -> None:
        """Become the task of this name that gave that state."""


@dataclass
class _Dormant:
    """A saved task that the plan has not come to. It is only kept."""

    name: str
    saved: State
    done = True
    uses_model = False

    @property
    def calls(self) -> int:
        return self.saved["calls"]

    def ask(self) -> Floats:
        raise TypeError("a dormant task is never handed out")

    def tell(self, outputs: Floats) -> None:
        raise TypeError("a dormant task is never handed out")

    def state(self) -> State:
        return self.saved


class Planned:
    """Subclasses write `plan`, and call ``__init__`` last, since it starts on the plan.

    A stage yields fresh tasks. Each takes the state of any earlier task of its name, and is
    found in `tasks` once the stage is over.
    """

    goal: Goal
    space: Space

    def __init__(self, saved: Mapping[str, State]):
        self.tasks: dict[str, Any] = {name: _Dormant(name, state) for name, state in saved.items()}
        self._waiting: deque[Restorable] = deque()
        self._unfinished: set[str] = set()
        self._stages = self.plan()
        self._go_on()

    def plan(self) -> Stages:
        raise TypeError("each method has its own plan")

    @property
    def done(self) -> bool:
        return not self._unfinished

    def ask(self) -> Task | None:
        if not self._waiting:
            return None
        task = self._waiting.popleft()
        self.tasks[task.name] = task
        return task

    def tell(self, task: Task) -> None:
        self.tasks[task.name] = task
        if task.done:
            self._unfinished.remove(task.name)
            self._go_on()

    def samples(self) -> tuple[Floats, Floats]:
        return np.empty((0, self.space.dimension)), np.empty(0)

    def failures(self, level: float) -> tuple[Floats, Floats]:
        points, outputs = self.samples()
        failing = self.goal.sign * outputs > level
        return points[failing], outputs[failing]

    def curve(self) -> dict[str, Floats]:
        raise JobError("this method gives no tail curve; `walks` and `bmp` do")

    def traces(self) -> dict[str, State]:
        return {}

    @staticmethod
    def convergence(calls: Sequence[int], answer_from: Callable[[int], Answer]) -> dict[str, State]:
        """The trace of answers from the first so many pieces of work, which took these calls."""
        rows = []
        for count in (
            np.unique(np.geomspace(1, len(calls), 12).round().astype(int)) if calls else ()
        ):
            if (answer := answer_from(count)).estimate is not None and answer.interval:
                rows.append((sum(calls[:count]), answer.estimate, *answer.interval))
        columns = zip(("calls", "estimate", "low", "high"), np.transpose(rows), strict=True)
        return {"convergence": dict(columns)} if rows else {}

    def is_own(self, goal: Goal) -> bool:
        """Whether this is the job's question, at whatever precision."""
        return replace(goal, cov=self.goal.cov, confidence=self.goal.confidence) == self.goal

    def check_own(self, goal: Goal) -> None:
        if not self.is_own(goal):
            raise JobError(
                f"this run answers only {self.goal}. `walks` answers more than it is asked."
            )

    def grown(self, count: int, cov: float | None, most: int) -> int:
        """How many units of work to have next, if `count` gave this `cov`. The same if enough."""
        if self.goal.cov is None or cov is None or cov <= self.goal.cov:
            return count
        return max(count, min(most, math.ceil(count * min(4, 1.05 * (cov / self.goal.cov) ** 2))))

    def missed(self, cov: float | None) -> list[str]:
        """A warning, if the run has ended short of the goal's `cov`."""
        if not self.done or self.goal.cov is None or cov is None or cov <= self.goal.cov:
            return []
        near_zero = " It cannot be met by an answer near 0." * (self.goal.quantity != "probability")
        return [f"The coefficient of variation is above the goal of {self.goal.cov:g}.{near_zero}"]

    def _go_on(self) -> None:
        while not self._unfinished and (stage := next(self._stages, None)) is not None:
            for task in stage:
                if task.name in self.tasks:
                    task.restore(self.tasks[task.name].state())
                    self.tasks[task.name] = task
                if not task.done:
                    self._waiting.append(task)
                    self._unfinished.add(task.name)
