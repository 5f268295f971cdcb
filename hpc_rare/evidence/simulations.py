"""The table of simulations: a row for each call of a model, whoever made it and for whatever
reason.

Every reuse of work is a selection from such a table. That holds for a job's `data`, for the
questions of a study, for the calls that `auto` made before it changed its method, for a run that
an earlier release began, and for a new event on a stored run.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from enum import IntEnum
from typing import Any

import numpy as np

from hpc_rare.core import Bools, Floats, Ints, JobError, State
from hpc_rare.inputs.space import distinct_rows


class Status(IntEnum):
    """How a simulation ended. The numbers are stored."""

    OK = 0
    CRASHED = 1
    """It gave no output, and its response is NaN."""
    COUNTED = 2
    """It gave no output, and its response is the infinity with which `on_failure` counts it."""


class Purpose(IntEnum):
    """Why a point was simulated. The numbers are stored."""

    GIVEN = 0
    """It came with the job's data, or nothing more is known of it."""
    ORDINARY = 1
    """It is a plain draw of the inputs."""
    GRADIENT = 2
    """It is one of the differences that give the gradient at the medians."""
    SAMPLE = 3
    """It has a weight, and may count in the estimate."""
    BOUNDARY = 4
    """It lies about a design point, to teach a surrogate the boundary's shape."""
    PROBE = 5
    """It was drawn at a wide spread, to find a mode that the surrogate lacks."""
    FOLLOW_UP = 6
    """It lies near a failure that the surrogate did not expect, toward the origin."""
    DESCENT = 7
    """It lies at the threshold of a mode that the surrogate takes for minor."""


def changing_length(name: str, *shapes: tuple[int, ...]) -> str:
    """The message for an output whose shape for one point differs between two simulations."""
    first, second = (f"{shape[0]:,}" if shape else "1" for shape in shapes)
    return (
        f"the output `{name}` has {first} values in one simulation and {second} in another. An "
        "array must keep its length. If a short one means that the solver stopped early, make it "
        "a crash: give the output its `size`, or return NaN from Python. If the steps of a history "
        "vary, interpolate it to fixed times, or take only its largest value."
    )


def is_extreme(purposes: Ints) -> Bools:
    """Which points may lie where the simulator was never meant to work."""
    return purposes >= Purpose.BOUNDARY


@dataclass(frozen=True, eq=False)
class Simulations:
    """A table with n rows. Its methods return new tables, and never change a row.

    Attributes
    ----------
    inputs : (n, d)
        The random inputs, in physical units.
    response : (n,)
        The output that the question at hand is about.
    status, purpose : (n,)
        A `Status` and a `Purpose`.
    settings : (n, k)
        The values that are not random and yet differ between rows, such as a swept constant.
    seed : (n,)
        The seed of a simulator that draws its own random numbers, and otherwise 0.
    coarse : (n,)
        Whether the job's coarse model made it.
    named : dict
        The model's own outputs, each ``(n,)`` or ``(n, m)``. They are NaN where none is stored.
    """

    inputs: Floats
    response: Floats
    status: Ints
    purpose: Ints
    settings: Floats
    seed: Ints
    coarse: Bools
    named: Mapping[str, Floats] = field(default_factory=dict)

    @classmethod
    def of(cls, inputs: Floats, response: Floats, **columns: Any) -> "Simulations":
        """A table of outputs as a method is told them, in which no infinity is a real output.

        A column that is not given has its usual value. One value stands for a whole column.
        """
        count = len(response)
        status = np.select(
            [np.isnan(response), np.isinf(response)], [Status.CRASHED, Status.COUNTED]
        )
        flat = {"status": status, "purpose": Purpose.GIVEN, "seed": 0, "coarse": False}
        flat = {
            name: np.broadcast_to(columns.pop(name, usual), count).astype(_TYPES[name])
            for name, usual in flat.items()
        }
        columns.setdefault("settings", np.empty((count, 0)))
        columns.update(flat)
        return cls(inputs, response, **columns)

    @classmethod
    def computed(cls, inputs: Floats, outputs: Floats, **columns: Any) -> "Simulations":
        """A table of outputs as the model gave them, in which only NaN marks a crash."""
        status = np.where(np.isnan(outputs), Status.CRASHED, Status.OK)
        return cls.of(inputs, outputs, status=status, **columns)

    @classmethod
    def empty(cls, dimension: int) -> "Simulations":
        return cls.of(np.empty((0, dimension)), np.empty(0))

    @classmethod
    def from_state(cls, state: State) -> "Simulations":
        """The table in a task's state. Any state with `points` and `outputs` holds one."""
        columns = {name: state[name] for name in (*_TYPES, "settings", "named") if name in state}
        return cls.of(state["points"], state["outputs"], **columns)

    def state(self) -> State:
        columns = {name: getattr(self, name) for name in (*_TYPES, "settings")}
        return {
            "points": self.inputs,
            "outputs": self.response,
            "named": dict(self.named),
            **columns,
        }

    def __len__(self) -> int:
        return len(self.response)

    def __getitem__(self, rows: Ints | Bools | slice) -> "Simulations":
        columns = {name: getattr(self, name)[rows] for name in _columns()}
        return Simulations(**columns, named={k: values[rows] for k, values in self.named.items()})

    def joined(self, *others: "Simulations") -> "Simulations":
        """These rows, and then those of the others."""
        tables = [table for table in (self, *others) if len(table)] or [self]
        columns = {name: np.concatenate([getattr(t, name) for t in tables]) for name in _columns()}
        shapes: dict[str, tuple[int, ...]] = {}
        for name, values in (item for table in tables for item in table.named.items()):
            shapes[name] = max(shapes.get(name, ()), values.shape[1:])
        named = {
            k: np.concatenate([t.output(k, shape) for t in tables]) for k, shape in shapes.items()
        }
        return Simulations(**columns, named=named)

    def output(self, name: str, shape: tuple[int, ...]) -> Floats:
        """A named output with this shape for each row. It is NaN if the table lacks it."""
        own = self.named.get(name)
        if own is not None and own.shape[1:] == shape:
            return own
        if own is not None and not np.isnan(own).all():
            raise JobError(changing_length(name, own.shape[1:], shape))
        return np.broadcast_to(np.nan, (len(self), *shape))

    @property
    def points(self) -> Floats:
        """What the model was called with: the inputs, and then the settings."""
        return np.hstack([self.inputs, self.settings])

    @property
    def sound(self) -> Bools:
        """Which rows have an output."""
        return self.status == Status.OK

    @property
    def outputs(self) -> Floats:
        """The response, with NaN for every crash."""
        return np.where(self.sound, self.response, np.nan)

    def made_for(self, *purposes: Purpose) -> Bools:
        return np.isin(self.purpose, purposes)

    def counting_crashes_as(self, stand_in: float | None) -> "Simulations":
        """The table in which each uncounted crash has this response, if one is given."""
        if stand_in is None:
            return self
        crashed = self.status == Status.CRASHED
        status = np.where(crashed, Status.COUNTED, self.status).astype(self.status.dtype)
        return replace(self, response=np.where(crashed, stand_in, self.response), status=status)

    def distinct(self) -> "Simulations":
        """The first row of each call. Discrete inputs can repeat one, and so can two sources."""
        return self[distinct_rows(self._calls())]

    def rows_in(self, other: "Simulations") -> Ints:
        """For each row, the first one of another table that is the same call, or else -1."""
        places = {call.tobytes(): row for row, call in reversed(list(enumerate(other._calls())))}
        return np.array([places.get(call.tobytes(), -1) for call in self._calls()], dtype=int)

    def with_named(self, source: "Simulations") -> "Simulations":
        """The table with the named outputs that another one has for the same calls."""
        if not (len(source) and source.named):
            return self
        rows, named = self.rows_in(source), dict(self.named)
        for name, values in source.named.items():
            named[name] = np.array(self.output(name, values.shape[1:]))
            named[name][rows >= 0] = values[rows[rows >= 0]]
        return replace(self, named=named)

    def _calls(self) -> Floats:
        """All that tells one call from another. Adding 0 makes -0 and 0 the same bytes."""
        return np.column_stack([self.inputs, self.settings, self.seed, self.coarse]) + 0.0


_TYPES = {"status": np.int8, "purpose": np.int8, "seed": np.int64, "coarse": bool}


def _columns() -> list[str]:
    return [each.name for each in fields(Simulations) if each.name != "named"]
