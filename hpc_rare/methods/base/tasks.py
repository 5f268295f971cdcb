"""The simplest tasks: evaluating given points, computing with no model, and being kept."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from hpc_rare.core import Floats, State


@dataclass
class Evaluation:
    """Evaluates ``(n, d)`` points in physical units, once. `note` is saved with it.

    A note with the key "extreme" marks points at which a crash does not stop the run. If it
    `wants_named`, it keeps the model's own outputs too.
    """

    name: str
    points: Floats
    note: State = field(default_factory=dict)
    outputs: Floats | None = None
    wants_named: bool = False
    named: State = field(default_factory=dict)

    uses_model = True

    @property
    def tolerates_crashes(self) -> bool:
        return "extreme" in self.note

    @property
    def calls(self) -> int:
        return 0 if self.outputs is None else len(self.outputs)

    @property
    def done(self) -> bool:
        return self.outputs is not None

    def ask(self) -> Floats:
        return self.points

    def tell(self, outputs: Floats, named: State | None = None) -> None:
        self.outputs, self.named = outputs, named or {}

    def state(self) -> State:
        outputs = {} if self.outputs is None else {"outputs": self.outputs}
        named = {"named": self.named} if self.named else {}
        return {"points": self.points, "note": self.note, **outputs, **named}

    def restore(self, state: State) -> None:
        self.points, self.note, self.outputs = state["points"], state["note"], state.get("outputs")
        self.named = state.get("named", {})


class Computation:
    """Calls a picklable function with these arguments on a worker, and keeps what it returns."""

    uses_model, calls = False, 0

    def __init__(self, name: str, function: Callable[..., State], *arguments: object):
        self.name, self._function, self._arguments = name, function, arguments
        self.result: State = {}

    @property
    def done(self) -> bool:
        return bool(self.result)

    def ask(self) -> Floats:
        return np.empty((0, 0))

    def tell(self, outputs: Floats) -> None:
        # The arguments are dropped, so that they need not travel back from the worker.
        self.result, self._arguments = self._function(*self._arguments), ()

    def state(self) -> State:
        return {"result": self.result}

    def restore(self, state: State) -> None:
        self.result = state["result"]


class Stored:
    """The saved state of a task that no plan has asked for. It is only read, and saved again."""

    done = True

    def __init__(self, name: str, state: State):
        self.name, self._state, self.calls = name, state, state["calls"]

    def state(self) -> State:
        return self._state
