"""A method's task, as a part of a study."""

from typing import Any

import numpy as np

from hpc_rare.core import Floats, ModelError, State, is_coarse, tell, tolerates_crashes
from hpc_rare.formulas.scope import Named
from hpc_rare.methods.base.tasks import Evaluation
from hpc_rare.methods.study.response import Oddities, Response

SEPARATOR = "~"
"""Separates a question's name from that of one of its tasks."""

_NO_VALUE = (
    "a formula has no value at some points for one of the values of sweep.{swept}. Mend it, or set "
    'model.on_failure to "event" or "safe" to say what that means.'
)


class QuestionTask:
    """Tells the `inner` task the output of one question, computed from the model's named outputs.

    Where that task is an `Evaluation`, the named outputs are kept for the other questions.
    If the question needs none of the model's outputs, the whole task is one computation.
    """

    wants_named = True

    def __init__(self, question: str, inner: Any, response: Response, is_free: bool = False):
        self.name = f"{question}{SEPARATOR}{inner.name}"
        self.inner, self._response, self._is_free = inner, response, is_free
        self.named: Named = {}
        self.oddities = Oddities()

    @property
    def uses_model(self) -> bool:
        return self.inner.uses_model and not self._is_free

    @property
    def tolerates_crashes(self) -> bool:
        return tolerates_crashes(self.inner)

    @property
    def is_coarse(self) -> bool:
        return is_coarse(self.inner)

    @property
    def calls(self) -> int:
        return 0 if self._is_free else self.inner.calls

    @property
    def done(self) -> bool:
        return self.inner.done

    def ask(self) -> Floats:
        if not self.uses_model:
            return np.empty((0, 0))
        scope, values, inputs = self._response.scope, self._response.values, self.inner.ask()
        # Nested events come from a constant that the simulator does not see, so any value will do.
        value = values[0] if len(values) == 1 else None
        return scope.at(inputs[:, :-1] if scope.has_slack else inputs, value)

    def glimpse(self, outputs: Floats, named: Named) -> None:
        if hasattr(self.inner, "glimpse") and len(outputs):
            inputs = self.inner.ask()[: len(outputs)]
            self.inner.glimpse(question_outputs(self._response, inputs, outputs, named)[0])

    def tell(self, outputs: Floats, named: Named | None = None) -> None:
        if self._is_free and self.inner.uses_model:
            return self._compute()
        if self.uses_model and len(outputs):
            outputs = self._outputs(outputs, named or {})
        tell(self.inner, outputs, self.named)
        if getattr(self.inner, "wants_named", False):
            self.named = {}  # They are stored once.
        return None

    def _compute(self) -> None:
        """Where the formula has no value, what it describes has not happened."""
        while not self.inner.done:
            self.inner.tell(np.fmax(self._response(self.inner.ask(), {})[0], -np.inf))

    def _outputs(self, given: Floats, named: Named) -> Floats:
        response, inputs = self._response, self.inner.ask()
        named = dict.fromkeys(response.scope.outputs, np.full(len(given), np.nan)) | named
        outputs, found = question_outputs(response, inputs, given, named)
        if np.isnan(outputs).any() and not self.tolerates_crashes:
            raise ModelError(_NO_VALUE.format(swept=response.scope.swept))
        self.oddities = Oddities.total([self.oddities, found])
        self.named = named if isinstance(self.inner, Evaluation) else {}
        return outputs

    def state(self) -> State:
        return wrapped(self.inner.state(), self.named, self.oddities)

    def restore(self, state: State) -> None:
        """The inner task has been restored by its own plan."""
        self.named, self.oddities = state["named"], oddities_of(state)


def wrapped(inner: State, named: Named, oddities: Oddities) -> State:
    """The state of a `QuestionTask`."""
    return {"inner": inner, "named": named, **oddities._asdict()}


def oddities_of(state: State) -> Oddities:
    return Oddities(*(state.get(name, 0) for name in Oddities._fields))


def question_outputs(
    response: Response, inputs: Floats, outputs: Floats, named: Named
) -> tuple[Floats, Oddities]:
    """A question's outputs, given the goal's own `outputs`, which are not finite after a crash."""
    sound, is_margin = np.isfinite(outputs), response.is_margin
    if is_margin and not sound.all():
        # The infinity that marks a crash takes the goal's side, but a margin's event is above 0.
        outputs = response.goal.sign * outputs
    if not sound.any():
        return outputs, Oddities()
    own, oddities = response(
        inputs[sound], {name: named[name] if sound.all() else named[name][sound] for name in named}
    )
    outputs = outputs.copy()
    side = response.no_value if is_margin else response.goal.sign * response.no_value
    outputs[sound] = np.where(np.isnan(own), side, own)
    return outputs, oddities
