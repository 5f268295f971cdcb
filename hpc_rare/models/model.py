"""The model: a simulator of any kind, together with what is done when it crashes.

A simulator crashes when it gives no output at a point. It is then tried again, as often as the job
allows. If it still crashes, the run either stops or counts the point on a side of the threshold
that the user has chosen.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from hpc_rare.core import Floats, ModelError
from hpc_rare.inputs.space import Column, labels

_MOST_VALUES_NAMED = 40
"""A message lists a longer point without the inputs' names, which would swamp the values."""


class Crash(Exception):
    """The simulator gave no output. The message says why."""


class SetupError(Exception):
    """The simulator is set up wrongly, so no retry can help and `on_failure` may not hide it."""


class Reading(float):
    """An output that was read from text. `doubts` has a warning for each reason to distrust it."""

    doubts: dict[str, str]

    def __new__(cls, value: float, doubts: dict[str, str]) -> "Reading":
        (reading := super().__new__(cls, value)).doubts = doubts
        return reading


class Simulator(Protocol):
    """What each kind of simulator provides."""

    vectorized: bool
    """Whether it takes many points in one call."""
    in_process: bool
    """Whether it runs inside the worker, so that a call can be too cheap to be worth a message."""

    def prepare(self) -> None:
        """Load what a call needs, or raise JobError."""

    def __call__(self, points: Floats) -> Floats | float:
        """Return the ``(n,)`` outputs at ``(n, d)`` points, or raise `Crash` or `SetupError`.

        Unless the simulator is vectorized, n is 1 and the output may be a float.
        """


class Absent:
    """The simulator of a job that has no [model] table. Calling it is an error."""

    vectorized = in_process = False

    def prepare(self) -> None:
        """There is nothing to load."""

    def __call__(self, points: Floats) -> Floats:
        raise SetupError("this job has no [model]")


class _Excused:
    """A simulator at extreme points, where even a value too wide for its field is only a crash."""

    def __init__(self, simulator: Simulator):
        self._simulator, self.prepare = simulator, simulator.prepare
        self.vectorized, self.in_process = simulator.vectorized, simulator.in_process

    def __call__(self, points: Floats) -> Floats | float:
        try:
            return self._simulator(points)
        except SetupError as error:
            raise Crash(str(error)) from None


@dataclass
class Outcome:
    """The ``(n,)`` outputs, NaN where the simulator crashed, and each crash's reason by its row.

    `doubts` are those of the outputs that are a `Reading`.
    """

    outputs: Floats
    crashes: dict[int, str] = field(default_factory=dict)
    doubts: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Model:
    """A simulator with its policy on crashes.

    Parameters
    ----------
    simulator : Simulator
        What computes the outputs.
    columns : tuple of Column
        The inputs, whose names appear in messages.
    retries : int
        How many more times a point is tried after a crash.
    stand_in : float or None
        The output that replaces a crash: an infinity on the chosen side of the threshold.
        With None, a crash stops the run.
    """

    simulator: Simulator
    columns: tuple[Column, ...]
    retries: int = 0
    stand_in: float | None = None

    def evaluate(self, points: Floats, extreme: bool = False) -> Outcome:
        """Run the simulator at ``(n, d)`` points. Raise ModelError if the run has to stop.

        No crash stops it at `extreme` points, for which the simulator was perhaps never meant.
        """
        if not extreme:
            return self._outcome(points)
        with np.errstate(all="ignore"):
            return replace(self, simulator=_Excused(self.simulator), stand_in=np.nan)._outcome(
                points
            )

    def _outcome(self, points: Floats) -> Outcome:
        outcome = Outcome(np.empty(len(points)))
        if self.simulator.vectorized:
            self._fill(outcome, points, 0, len(points), self.retries)
        else:
            for row in range(len(points)):
                self._fill(outcome, points, row, row + 1, self.retries)
        return outcome

    def completed(self, outputs: Floats) -> Floats:
        """Return ``(n,)`` outputs as a method is told them, with `stand_in` in place of NaN."""
        if self.stand_in is None:
            return outputs
        return np.where(np.isnan(outputs), self.stand_in, outputs)

    def describe(self, point: Floats) -> str:
        """Return a point, ``(d,)``, as text for a message, at full precision."""
        pairs = [f"{k} = {v!r}" for k, v in zip(labels(self.columns), point.tolist(), strict=True)]
        return ", ".join(pairs) if len(pairs) <= _MOST_VALUES_NAMED else str(point.tolist())

    def _fill(self, outcome: Outcome, points: Floats, start: int, stop: int, retries: int) -> None:
        """Evaluate the rows from `start` up to `stop` in one call, and deal with any crashes."""
        try:
            outputs = outcome.outputs[start:stop] = self.simulator(points[start:stop])
        except SetupError as error:
            raise ModelError(f"{error}\n  at {self.describe(points[start])}") from None
        except Crash as crash:
            crashed, reason = list(range(start, stop)), str(crash)
            middle = (start + stop) // 2
        else:
            if isinstance(outputs, Reading):
                outcome.doubts |= outputs.doubts
            single = isinstance(outputs, float)  # NumPy is slow on a single number.
            if not (math.isnan(outputs) if single else np.count_nonzero(np.isnan(outputs))):
                return
            crashed = (start + np.flatnonzero(np.isnan(outputs))).tolist()
            reason, middle = "it returned NaN", start
        if middle > start:
            # A vectorized model does not say at which point it crashed, so bisect to find it.
            # Inside the `except`, this would add our own frames to the user's traceback.
            self._fill(outcome, points, start, middle, retries)
            self._fill(outcome, points, middle, stop, retries)
            return
        for row in crashed:
            if retries > 0:
                self._fill(outcome, points, row, row + 1, retries - 1)
            elif self.stand_in is None:
                raise ModelError(f"the model failed at {self.describe(points[row])}\n{reason}")
            else:
                outcome.outputs[row], outcome.crashes[row] = np.nan, reason
