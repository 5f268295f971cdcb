"""The few types that every layer shares."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Literal, Protocol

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


@dataclass(frozen=True)
class Goal:
    """A question about the model's output.

    The numerics only ever look upward. They work on levels, ``sign * output``.
    """

    quantity: str
    sign: int
    thresholds: tuple[float, ...] = ()
    """Of a probability, or the condition of a mean."""
    probability: float | None = None
    """Of a quantile."""
    log_output: bool = False
    cov: float | None = None
    confidence: float = 0.95

    @property
    def level(self) -> float:
        """The furthest threshold's."""
        return max(self.sign * threshold for threshold in self.thresholds)

    def __str__(self) -> str:
        side = ">" if self.sign > 0 else "<"
        if self.probability is not None:
            return f"(q with P[g {side} q] = {self.probability:.10g})"
        event = f"g {side} {self.sign * self.level + 0:.10g}" if self.thresholds else ""
        if self.quantity == "probability":
            return f"P[{event}]"
        given = f" | {event}" if event else ""
        return f"log E[exp g{given}]" if self.log_output else f"E[g{given}]"


@dataclass(frozen=True)
class Answer:
    """What a method can say about a goal. What it does not know is None."""

    estimate: float | None = None
    interval: tuple[float, float] | None = None
    cov: float | None = None
    warnings: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    bounds: tuple[float, float] | None = None


@dataclass(frozen=True)
class Result:
    """The outcome of a run. What is not known is None.

    Attributes
    ----------
    status : "complete" or "stopped"
        A stopped run resumes when it is started again.
    method, quantity : str
        As in the job.
    question : str
        What was estimated, such as ``P[g > 0.95]``.
    estimate : float or None
        None with an interval that starts at 0 means that only an upper bound is known.
    interval : (float, float) or None
        Covers the true value with probability `confidence`, unless `warnings` says otherwise.
    cov : float or None
        The estimate's coefficient of variation.
    calls, failed_calls : int
        Model evaluations over all restarts, and how many of them gave no output.
    warnings : list of str
        Reasons to distrust the result, each with its remedy.
    seed : int
        The seed that reproduces the result.
    stopped_by : str or None
        What stopped the run early: a signal's name, "max_time", "max_calls" or "allocation".
    details : dict
        The method's diagnostics.
    time : dict
        Seconds spent, by kind.
    bounds : (float, float) or None
        From `lipschitz`. ``details["bounds_are"]`` says whether they are certain or estimated.
    """

    status: Literal["complete", "stopped"]
    method: str
    quantity: str
    question: str
    estimate: float | None
    interval: tuple[float, float] | None
    confidence: float
    cov: float | None
    calls: int
    failed_calls: int
    warnings: list[str]
    seed: int
    stopped_by: str | None
    details: dict[str, Any] = field(repr=False)
    time: dict[str, float] = field(repr=False, compare=False)
    bounds: tuple[float, float] | None = None

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain data, ready for strict JSON."""
        return _plain(asdict(self))


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


class Task(Protocol):
    """A computation that alternates with the model: it asks for points and is told the outputs.

    Its course depends on those outputs alone, so it can be stepped in any process, saved
    between any two steps, and still end the same.
    """

    name: str

    @property
    def uses_model(self) -> bool:
        """If not, it asks for no points, and does all its work in one `tell`, on a worker."""

    @property
    def calls(self) -> int:
        """The outputs it has been told."""

    @property
    def done(self) -> bool: ...

    def ask(self) -> Floats:
        """The points to evaluate next, in physical units, ``(n, d)``. The same until `tell`."""

    def tell(self, outputs: Floats) -> None:
        """Take the model's outputs at those points, ``(n,)``."""

    def state(self) -> State:
        """A snapshot, which later steps leave unchanged."""


@dataclass(frozen=True)
class Progress:
    """How far a method has got: the share done, where it can tell, and a few words."""

    share: float | None
    text: str


@dataclass(frozen=True)
class Forecast:
    """What a method expects to need."""

    calls: float
    disk_bytes: float
    parallel_tasks: int
    parallel_points: int


class Method(Protocol):
    """Hands out tasks and turns them into answers. Its whole state is in its tasks."""

    @property
    def tasks(self) -> Mapping[str, Task]:
        """Every task begun, by name, as it was last seen."""

    @property
    def done(self) -> bool: ...

    def ask(self) -> Task | None:
        """An unfinished task that has not been handed out, if one can start now."""

    def tell(self, task: Any) -> None:
        """Take a task back as it now stands. Finished or not, it stays handed out."""

    def answer(self, goal: Goal) -> Answer: ...

    def progress(self) -> Progress: ...

    def samples(self) -> tuple[Floats, Floats]:
        """The evaluated points that the tasks hold, ``(n, d)``, and their outputs, ``(n,)``."""

    def failures(self, level: float) -> tuple[Floats, Floats]:
        """As `samples`, but following the law of the inputs given that they exceed this level."""

    def curve(self) -> dict[str, Floats]:
        """Columns `threshold`, `probability`, `low` and `high`, along the tail explored."""

    def traces(self) -> dict[str, dict[str, Any]]:
        """What else there is to draw, as columns for each of the panels in `report.panels`."""

    def forecast(self, probability: float) -> Forecast:
        """The cost of the whole run, if the event has about this probability."""
