"""A method's plan: a generator that says which tasks must be finished next.

A plan decides only on finished tasks, and only when all that it asked for are finished, so the
order in which they arrive cannot change it. The generator itself is never saved. A resumed run
goes through its plan again from the top, and passes every stage that is already done.
"""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Generator, Iterable
from typing import Any, NamedTuple, TypeVar

from hpc_rare.core import Progress, Task
from hpc_rare.job.method import MethodTable
from hpc_rare.methods.base.findings import Findings
from hpc_rare.report.page import Page

T = TypeVar("T")
Stages = Generator[Iterable[Task], None, T]
"""A part of a plan. It yields the tasks of one stage at a time, and may return a value."""

_MOST_GROWTH, _SPARE = 4, 1.05
"""Work grows at most fourfold on the word of an error that is itself rough, and a little more is
planned than seems needed, which usually saves one more stage."""


class Forecast(NamedTuple):
    """What a whole run is expected to need, and how many tasks and points can run at once."""

    calls: float
    disk_bytes: float
    parallel_tasks: int
    parallel_points: int


class Plan(ABC):
    """Hands out the tasks of `stages`, and records in `findings` what they are for.

    A stage yields fresh tasks. Each takes the state of any earlier task of its name, and is
    found in `tasks` once the stage is over.
    """

    def __init__(self, findings: Any):
        self.findings, self.keys, self.tasks = findings, findings.keys, findings.tasks
        self.goal, self.space, self.seed = findings.goal, findings.space, findings.seed
        self.unfinished: set[str] = set()
        self._waiting: deque[Task] = deque()
        self._stages = self.stages()
        self._go_on()

    @abstractmethod
    def stages(self) -> Stages[None]:
        """The plan itself."""

    @abstractmethod
    def progress(self) -> Progress:
        """How far the run has got. This is called several times a second."""

    @abstractmethod
    def forecast(self, probability: float) -> Forecast:
        """The cost of the whole run, if the event has about this probability."""

    @property
    def done(self) -> bool:
        return not self.unfinished

    def ask(self) -> Task | None:
        """An unfinished task that has not been handed out, if one can start now."""
        if not self._waiting:
            return None
        task = self._waiting.popleft()
        self.tasks[task.name] = task
        return task

    def tell(self, task: Task) -> None:
        """Take a task back as it now stands. Finished or not, it stays handed out."""
        self.tasks[task.name] = task
        if task.done:
            self.unfinished.remove(task.name)
            self._go_on()

    def grown(self, count: int, cov: float | None, most: int) -> int:
        """How many units of work to have next, if `count` gave this `cov`. The same if enough."""
        if self.goal.cov is None or cov is None or cov <= self.goal.cov:
            return count
        factor = min(_MOST_GROWTH, _SPARE * (cov / self.goal.cov) ** 2)
        return max(count, min(most, math.ceil(count * factor)))

    def _go_on(self) -> None:
        self.findings.done = self.done
        while self.done and (stage := next(self._stages, None)) is not None:
            for task in stage:
                if task.name in self.tasks:
                    task.restore(self.tasks[task.name].state())
                    self.tasks[task.name] = task
                if not task.done:
                    self._waiting.append(task)
                    self.unfinished.add(task.name)
        self.findings.done = self.done


class Method(NamedTuple):
    """The parts of a method, as the registry holds them.

    Attributes
    ----------
    plan : callable
        Starts the plan on the findings.
    panels : callable
        Draws the method's own panels, given its findings and a page.
    revision : int
        Raise this whenever a change makes the plan ask for other points, or gives a task's name
        another meaning. A run that another revision began then goes on through
        `Findings.inherit`, in place of taking up its tasks where they stood.
    """

    keys: type[MethodTable]
    findings: type[Findings]
    plan: Callable[[Any], Plan]
    panels: Callable[[Any, Page], None]
    revision: int = 1
