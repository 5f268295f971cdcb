"""A method's plan: a generator that says which tasks must be finished next.

A plan decides only on finished tasks, and only on those that it has waited for, so the order in
which they arrive cannot change it. The generator itself is never saved. A resumed run goes through
its plan again from the top, and passes every stage that is already done.
"""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Generator, Iterable
from typing import Any, NamedTuple, TypeVar

from hpc_rare.core import Progress, Task
from hpc_rare.job.method import MethodTable
from hpc_rare.methods.base.findings import Findings
from hpc_rare.methods.base.reuse import INHERITED
from hpc_rare.report.page import Page

T = TypeVar("T")


class Started(NamedTuple):
    """A stage that the plan does not wait for. It goes on at once, or else when `until` holds."""

    tasks: Iterable[Task]
    until: Callable[[], object] = lambda: True


Stages = Generator[Iterable[Task] | Started, None, T]
"""A part of a plan. It yields the tasks of one stage at a time, and may return a value."""

_MOST_GROWTH = 4
"""The work grows by at most this factor in one stage, because the estimated error that decides it
is itself rough."""
_SPARE = 1.05
"""This many times the work that seems needed is planned, which usually saves one more stage."""


class Forecast(NamedTuple):
    """What a whole run is expected to need, and how much of it can run at once.

    Attributes
    ----------
    parallel_tasks : int
        The tasks that can be stepped side by side.
    step_points : int
        The points that one of them asks for at a time. It then waits for the slowest.
    in_order : bool
        Whether a new task has to wait for the oldest one, rather than for any.
    key : str
        The key of the job that lets more run at once, if there is one.
    """

    calls: float
    disk_bytes: float
    parallel_tasks: int
    step_points: int
    in_order: bool = False
    key: str = ""


class Plan(ABC):
    """Hands out the tasks of `stages`, and records in `findings` what they are for.

    A stage yields fresh tasks. Each takes the state of any earlier task of its name, and is
    found in `tasks` once the stage is over.

    Attributes
    ----------
    unfinished : set of str
        The tasks that have been started, and are not done.
    wanted : int
        On the schedule "arrival": how many more points the workers would take just now.
    """

    def __init__(self, findings: Any):
        self.findings, self.keys, self.tasks = findings, findings.keys, findings.tasks
        self.goal, self.space = findings.goal, findings.space
        # With the numbers of an earlier plan, it would draw the points that it has inherited.
        self.seed = findings.seed + findings.state(INHERITED).get("calls", 0)
        self.unfinished: set[str] = set()
        self.wanted = 0
        self._waiting: dict[bool, deque[Task]] = {False: deque(), True: deque()}
        """The tasks that have not been handed out, by whether they use the model."""
        self._awaited: set[str] = set()
        self._until: Callable[[], object] = lambda: True
        self._followed: tuple[Plan, dict[str, str]] | None = None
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

    def ask(self, computation: bool = False) -> Task | None:
        """A task that has not been handed out, if one can start now. Computations come first."""
        if not (waiting := self._waiting[False] or (not computation and self._waiting[True])):
            return None
        task = waiting.popleft()
        self.tasks[task.name] = task
        return task

    def tell(self, task: Task) -> None:
        """Take a task back as it now stands. Finished or not, it stays handed out."""
        self.tasks[task.name] = task
        if task.done:
            self.unfinished.remove(task.name)
            self._awaited.discard(task.name)
            self._go_on()

    def want(self, count: int) -> None:
        """Go on without the unfinished tasks if that is possible, to give workers more points."""
        if not any(self._waiting.values()):
            self.wanted = count
            self._go_on()
            self.wanted = 0

    def is_urgent(self, name: str) -> bool:
        """Whether the plan is waiting for this task, and not for some of the others."""
        if self._followed is not None:
            inner, names = self._followed
            return inner.is_urgent(names.get(name, ""))
        return name in self._awaited and len(self._awaited) < len(self.unfinished)

    def finish(self) -> Stages[None]:
        """Wait for all the tasks that have been started."""
        yield Started((), lambda: not self.unfinished)

    def follow(
        self,
        inner: "Plan",
        wrap: Callable[[Task], Task] = lambda task: task,
        unwrap: Callable[[Any], Task] = lambda task: task,
        leaves: Callable[[str], bool] = lambda name: False,
    ) -> Stages[None]:
        """Run another plan as a part of this one, with each of its tasks wrapped.

        The inner plan is abandoned as soon as `leaves` returns True for the name of a task that
        has just finished. The tasks that it has already started are still waited for.
        """
        names: dict[str, str] = {}
        self._followed = inner, names
        while not inner.done:
            fresh = list(iter(inner.ask, None))
            wrapped = list(map(wrap, fresh))
            names.update({outer.name: own.name for outer, own in zip(wrapped, fresh, strict=True)})
            yield Started(wrapped, lambda: len(self.unfinished) < len(names) or self.wanted)
            finished = sorted(names.keys() - self.unfinished)
            if any(map(leaves, finished)):
                break
            for name in finished:
                del names[name]
                inner.tell(unwrap(self.tasks[name]))
            if self.wanted:
                inner.want(self.wanted)
                self.wanted = 0
        self._followed = None
        yield from self.finish()

    def grown(self, count: int, cov: float | None, most: int) -> int:
        """How many units of work should meet the goal's `cov`, if `count` of them gave this one.

        The result is `count` itself if that is enough, or if it has already reached `most`.
        """
        if self.goal.cov is None or cov is None or cov <= self.goal.cov:
            return count
        factor = min(_MOST_GROWTH, _SPARE * (cov / self.goal.cov) ** 2)
        return max(count, min(most, math.ceil(count * factor)))

    def _go_on(self) -> None:
        while self.done or (not self._awaited and self._until()):
            self.findings.done = self.done
            if (stage := next(self._stages, None)) is None:
                break
            started = stage if isinstance(stage, Started) else Started(list(stage))
            for task in started.tasks:
                self._start(task)
            self._until = started.until
            if started is not stage:
                self._awaited = {task.name for task in started.tasks} & self.unfinished
        self.findings.done = self.done

    def _start(self, task: Task) -> None:
        if task.name in self.unfinished:
            return
        if task.name in self.tasks:
            task.restore(self.tasks[task.name].state())
            self.tasks[task.name] = task
        if not task.done:
            self._waiting[task.uses_model].append(task)
            self.unfinished.add(task.name)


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
