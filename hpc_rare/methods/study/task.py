"""A method's task, as a part of a study."""

from typing import Any

import numpy as np

from hpc_rare.core import Floats, State, is_coarse, tolerates_crashes
from hpc_rare.formulas.scope import Named
from hpc_rare.methods.base.tasks import Evaluation
from hpc_rare.methods.study.response import Response

SEPARATOR = "~"
"""Separates a question's name from that of one of its tasks."""


class QuestionTask:
    """Tells the `inner` task the output of one question, computed from the model's named outputs.

    Where that task is an `Evaluation`, the named outputs are kept for the other questions.
    `unnested` counts the points at which a sweep's events were not nested.
    """

    wants_named = True

    def __init__(self, question: str, inner: Any, response: Response):
        self.name = f"{question}{SEPARATOR}{inner.name}"
        self.inner, self._response = inner, response
        self.named: Named = {}
        self.unnested = 0

    @property
    def uses_model(self) -> bool:
        return self.inner.uses_model

    @property
    def tolerates_crashes(self) -> bool:
        return tolerates_crashes(self.inner)

    @property
    def is_coarse(self) -> bool:
        return is_coarse(self.inner)

    @property
    def calls(self) -> int:
        return self.inner.calls

    @property
    def done(self) -> bool:
        return self.inner.done

    def ask(self) -> Floats:
        values, inputs = self._response.values, self.inner.ask()
        # Nested events come from a constant that the simulator does not see, so any value will do.
        value = values[0] if len(values) == 1 else None
        return self._response.scope.at(inputs, value) if self.uses_model else inputs

    def tell(self, outputs: Floats, named: Named | None = None) -> None:
        if self.uses_model and len(outputs):
            response, unknown = self._response, np.full(len(outputs), np.nan)
            named = dict.fromkeys(response.scope.outputs, unknown) | (named or {})
            outputs, unnested = question_outputs(response, self.inner.ask(), outputs, named)
            self.unnested += unnested
            self.named = named if isinstance(self.inner, Evaluation) else {}
        self.inner.tell(outputs)

    def state(self) -> State:
        return {"inner": self.inner.state(), "named": self.named, "unnested": self.unnested}

    def restore(self, state: State) -> None:
        """The inner task has been restored by its own plan."""
        self.named, self.unnested = state["named"], state["unnested"]


def question_outputs(
    response: Response, inputs: Floats, outputs: Floats, named: Named
) -> tuple[Floats, int]:
    """A question's outputs, given the goal's own `outputs`, which are not finite after a crash."""
    sound, is_margin = np.isfinite(outputs), response.event or response.knots is not None
    if is_margin and not sound.all():
        # The infinity that marks a crash takes the goal's side, but a margin's event is above 0.
        outputs = response.goal.sign * outputs
    if not sound.any():
        return outputs, 0
    own, unnested = response(inputs[sound], {name: named[name][sound] for name in named})
    outputs = outputs.copy()
    # A formula that has no value for another value of the sweep counts as the event there.
    side = np.inf if is_margin else response.goal.sign * np.inf
    outputs[sound] = np.where(np.isnan(own), side, own)
    return outputs, unnested
