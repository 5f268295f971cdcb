"""One trajectory, from its start or from a stored state of its parent's, to its end."""

import math
from dataclasses import dataclass, field

import numpy as np

from hpc_rare.core import Floats, State
from hpc_rare.job.problem import Course


def name_of(number: int) -> str:
    return f"trajectory-{number:07d}"


@dataclass
class Trajectory:
    """A task that asks for one segment at a time.

    Attributes
    ----------
    number : int
    inputs : (d,)
        Its inputs, which end with a draw of its own.
    parent, start : int
        It goes on from the state that this trajectory had after so many segments.
    level : float
        It ends above this, or as the `course` says.
    outputs : list of float
        The coordinate after each of its own segments.
    """

    number: int
    inputs: Floats
    parent: int
    start: int
    level: float
    course: Course
    outputs: list[float] = field(default_factory=list)

    uses_model = True

    def __post_init__(self) -> None:
        self.name = name_of(self.number)

    @property
    def calls(self) -> int:
        return len(self.outputs)

    @property
    def time(self) -> int:
        return self.start + len(self.outputs)

    @property
    def done(self) -> bool:
        has_left = bool(self.outputs) and not self.course.lower < self.outputs[-1] <= self.level
        return has_left or self.time >= (self.course.horizon or math.inf)

    def ask(self) -> Floats:
        return points_of(self.state(), self.number, len(self.outputs) + 1)[-1:]

    def tell(self, outputs: Floats) -> None:
        self.outputs.append(float(outputs[0]))

    def state(self) -> State:
        own = {"inputs": self.inputs, "parent": self.parent, "start": self.start}
        return own | {"coordinates": np.array(self.outputs, dtype=float)}

    def restore(self, state: State) -> None:
        self.outputs = state["coordinates"].tolist()


def points_of(state: State, number: int, count: int) -> Floats:
    """The points of the first segments of the trajectory that has this state and this number."""
    steps = np.arange(count)
    place = np.full(count, number), state["start"] + steps, np.where(steps, number, state["parent"])
    return np.column_stack([np.tile(state["inputs"], (count, 1)), *place])
