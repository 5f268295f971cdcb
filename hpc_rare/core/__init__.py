"""The few types that every layer shares."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

State = dict[str, Any]
"""What a checkpoint can hold: arrays, numbers, text, and dictionaries of these."""


class JobError(ValueError):
    """The job or the request is wrong. The model has not been called."""


class RunError(RuntimeError):
    """The run cannot go on. What it had computed is kept."""


class ModelError(RunError):
    """The model failed at a point, which the message gives."""


class MachineError(RunError):
    """A machine could not do a piece of work. That says nothing of the model, or of the point."""


@dataclass(frozen=True)
class Goal:
    """A question about the model's output.

    The numerics only ever look upward. They work on levels, ``sign * output``, so that the event
    is always a level above a threshold.

    Attributes
    ----------
    quantity : "probability", "quantile" or "mean"
    sign : int
        1 if the event is an output above the threshold, and -1 if it is one below.
    thresholds : tuple of float
        The thresholds of a probability, or the one that a mean is conditional on.
    probability : float or None
        The probability with which a quantile is passed.
    log_output : bool
        Whether the model returns the logarithm of what is to be averaged.
    cov : float or None
        The coefficient of variation at which the run may stop.
    confidence : float
        The share of runs in which the interval is to hold the truth.
    subject, event : str
        How the job words the output, or else the whole event. They serve only to name the goal.
    given : float or None
        A milder threshold. The probability is then conditional on passing it.
    """

    quantity: str
    sign: int
    thresholds: tuple[float, ...] = ()
    probability: float | None = None
    log_output: bool = False
    cov: float | None = None
    confidence: float = 0.95
    subject: str = field(default="g", compare=False)
    event: str = field(default="", compare=False)
    given: float | None = None

    @property
    def level(self) -> float:
        """The level of the furthest threshold."""
        return max(self.sign * threshold for threshold in self.thresholds)

    @property
    def target(self) -> State:
        """What this goal aims at, as data that a checkpoint can hold. It is empty for a mean."""
        if self.probability is not None:
            return {"probability": self.probability}
        return {"level": self.level} if self.thresholds else {}

    def __str__(self) -> str:
        side, g = ">" if self.sign > 0 else "<", self.subject
        if self.probability is not None:
            return f"(q with P[{g} {side} q] = {self.probability:.10g})"
        event = f"{g} {side} {self.sign * self.level + 0:.10g}" if self.thresholds else ""
        if self.quantity == "probability":
            condition = "" if self.given is None else f" | {g} {side} {self.given:.10g}"
            return f"P[{self.event or event}{condition}]"
        given = f" | {event}" if event else ""
        return f"log E[exp {g}{given}]" if self.log_output else f"E[{g}{given}]"


@dataclass(frozen=True)
class Answer:
    """What a method can say about a goal, in the fields of `Result`. The unknown ones are None."""

    estimate: float | None = None
    interval: tuple[float, float] | None = None
    cov: float | None = None
    warnings: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    bounds: tuple[float, float] | None = None

    def warned(self, *warnings: str) -> "Answer":
        """The same answer, with these warnings ahead of its own."""
        return replace(self, warnings=[*warnings, *self.warnings])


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


def reliability_index(probability: float) -> float:
    """β, the number of standard deviations beyond which a normal law has this probability."""
    if not 0 < probability < 1:
        return math.inf if probability <= 0 else -math.inf
    return 0 - NormalDist().inv_cdf(probability)  # A plain minus sign would print -0 at one half.


class Progress(NamedTuple):
    """How far a method has got: the share that is done, where it can tell, and a few words."""

    share: float | None
    text: str
