"""The two simplest tasks: evaluating given points, and computing with no model at all."""

from collections.abc import Callable

import numpy as np

from hpc_rare.core import Floats, State


class Evaluation:
    """Evaluates ``(n, d)`` points once. `note` is saved with it."""

    uses_model = True

    def __init__(self, name: str, points: Floats, note: State | None = None):
        self.name, self.points, self.note = name, points, note or {}
        self.outputs: Floats | None = None

    @property
    def calls(self) -> int:
        return 0 if self.outputs is None else len(self.outputs)

    @property
    def done(self) -> bool:
        return self.outputs is not None

    def ask(self) -> Floats:
        return self.points

    def tell(self, outputs: Floats) -> None:
        self.outputs = outputs

    def state(self) -> State:
        outputs = {} if self.outputs is None else {"outputs": self.outputs}
        return {"points": self.points, "note": self.note, **outputs}

    def restore(self, state: State) -> None:
        self.points, self.note, self.outputs = state["points"], state["note"], state.get("outputs")


class Computation:
    """Calls a picklable function on a worker, and keeps what it returns."""

    uses_model = False
    calls = 0

    def __init__(self, name: str, function: Callable[[], State]):
        self.name = name
        self._function: Callable[[], State] | None = function
        self.result: State = {}

    @property
    def done(self) -> bool:
        return bool(self.result)

    def ask(self) -> Floats:
        return np.empty((0, 0))

    def tell(self, outputs: Floats) -> None:
        assert self._function is not None
        self.result, self._function = self._function(), None

    def state(self) -> State:
        return {"result": self.result}

    def restore(self, state: State) -> None:
        self.result = state["result"]
