"""What is done about a simulator's failures, whatever the simulator."""

import math
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from hpc_rare.core import Floats, ModelError
from hpc_rare.inputs.space import Column, labels

_MOST_VALUES_SHOWN = 40


class Crash(Exception):
    """The simulator gave no output. The message says why."""


class Misbehaviour(Exception):
    """The simulator is set up wrongly, so no retry can help and no policy may hide it."""


class Simulator(Protocol):
    @property
    def vectorized(self) -> bool: ...

    @property
    def in_process(self) -> bool:
        """Whether a call can be too cheap to be worth a message."""

    def prepare(self) -> None:
        """Load what a call needs, or raise JobError."""

    def __call__(self, points: Floats) -> Floats | float:
        """The outputs at ``(n, d)`` points, where n is 1 unless vectorized."""


class Absent:
    """Stands where a job has no model."""

    vectorized = in_process = False

    def prepare(self) -> None:
        """There is nothing to load."""

    def __call__(self, points: Floats) -> Floats:
        raise Misbehaviour("this job has no [model]")


@dataclass
class Outcome:
    """Outputs, NaN where the simulator failed, and the reason for each failure by row."""

    outputs: Floats
    crashes: dict[int, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Model:
    """A simulator with its policy on failures.

    `stand_in` replaces the output of a failed point: an infinity on the chosen side of the
    event, or None to stop the run.
    """

    simulator: Simulator
    columns: tuple[Column, ...]
    retries: int = 0
    stand_in: float | None = None

    def evaluate(self, points: Floats) -> Outcome:
        outcome = Outcome(np.empty(len(points)))
        if self.simulator.vectorized:
            self._fill(outcome, points, 0, len(points), self.retries)
        else:
            for row in range(len(points)):
                self._fill(outcome, points, row, row + 1, self.retries)
        return outcome

    def completed(self, outputs: Floats) -> Floats:
        """The outputs as a method is told them, with failures on their chosen side."""
        if self.stand_in is None:
            return outputs
        return np.where(np.isnan(outputs), self.stand_in, outputs)

    def describe(self, point: Floats) -> str:
        pairs = [f"{k} = {v!r}" for k, v in zip(labels(self.columns), point.tolist(), strict=True)]
        if len(pairs) > _MOST_VALUES_SHOWN:
            return f"{point.tolist()}"
        return ", ".join(pairs)

    def _fill(self, outcome: Outcome, points: Floats, start: int, stop: int, retries: int) -> None:
        try:
            outputs = outcome.outputs[start:stop] = self.simulator(points[start:stop])
        except Misbehaviour as error:
            raise ModelError(f"{error}\n  at {self.describe(points[start])}") from None
        except Crash as failure:
            failed, reason = list(range(start, stop)), str(failure)
            middle = (start + stop) // 2
        else:
            if not (
                math.isnan(outputs)
                if isinstance(outputs, float)
                else np.count_nonzero(np.isnan(outputs))
            ):
                return
            failed = (start + np.flatnonzero(np.isnan(outputs))).tolist()
            reason, middle = "it returned NaN", start
        if middle > start:
            # A vectorized model does not say which point it choked on: halve to find it.
            self._fill(outcome, points, start, middle, retries)
            self._fill(outcome, points, middle, stop, retries)
            return
        for row in failed:
            if retries > 0:
                self._fill(outcome, points, row, row + 1, retries - 1)
            elif self.stand_in is None:
                raise ModelError(f"the model failed at {self.describe(points[row])}\n{reason}")
            else:
                outcome.outputs[row], outcome.crashes[row] = np.nan, reason
