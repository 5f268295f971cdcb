"""Ask and tell: how a method's work and the master loop meet."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

from hpc_rare.core.types import Floats, State


class Task(Protocol):
    """A computation that alternates with the model: it asks for points and is told the outputs.

    Its course depends on those outputs alone, so it can be stepped in any process, saved
    between any two steps, and still end the same.

    A task that visits extreme inputs sets `tolerates_crashes`. Where a crash would otherwise stop
    the run, it is then told NaN. One that can use the first outputs of a step before the rest have
    come has a method `glimpse`, which takes them ahead of each checkpoint. One that sets
    `wants_named` is told the model's named outputs too, as a second argument. One that sets
    `is_coarse` asks the job's coarse model, and counts no `calls`.
    """

    name: str

    @property
    def uses_model(self) -> bool:
        """A task that needs no model asks for no points. A worker does it all in one `tell`."""

    @property
    def calls(self) -> int:
        """The number of outputs that it has been told."""

    @property
    def done(self) -> bool: ...

    def ask(self) -> Floats:
        """The points to evaluate next, in physical units, ``(n, d)``. The same until `tell`."""

    def tell(self, outputs: Floats) -> None:
        """Take the model's outputs at those points, ``(n,)``."""

    def state(self) -> State:
        """A snapshot, which later steps leave unchanged."""

    def restore(self, state: State) -> None:
        """Become the task of the same name that gave that snapshot."""


def tolerates_crashes(task: Task) -> bool:
    return getattr(task, "tolerates_crashes", False)


def is_coarse(task: Task) -> bool:
    return getattr(task, "is_coarse", False)


def tell(task: Task, outputs: Floats, named: Mapping[str, Floats]) -> None:
    """Give a task the model's outputs, and the named ones too if it wants them."""
    extra = [named] if getattr(task, "wants_named", False) else []
    task.tell(outputs, *extra)


class TaskSource(Protocol):
    """A method as the master loop sees it: it hands out tasks, and takes them back."""

    @property
    def tasks(self) -> Mapping[str, Any]:
        """Every task that has begun, by name, as it was last seen."""

    @property
    def done(self) -> bool: ...

    def ask(self, computation: bool = False) -> Task | None:
        """A task that has not been handed out, if one can start. A `computation` has no model."""

    def want(self, count: int) -> None:
        """Note that the workers have room for `count` more points, on the schedule "arrival"."""

    def is_urgent(self, name: str) -> bool:
        """Whether more work depends on this task than on the others."""

    def tell(self, task: Task) -> None:
        """Take a task back as it now stands. Finished or not, it stays handed out."""


class Progress(NamedTuple):
    """How far a method has got: the share that is done, where it can tell, and a few words."""

    share: float | None
    text: str
