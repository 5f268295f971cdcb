"""The [goal] table."""

from dataclasses import replace
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from hpc_rare.core import Goal, JobError
from hpc_rare.formulas.scope import OUTPUT
from hpc_rare.job.fields import Finite, Flag, Table, Text, Word, finite, listed

Share = Annotated[Finite, Field(gt=0, lt=1)]
Thresholds = Annotated[list[Finite], BeforeValidator(listed), Field(min_length=1, max_length=1000)]

_MOST_OBSERVATIONS = 20
"""Each makes the evidence several times rarer, and no budget pays for more."""
_KEYS_OF = {
    "probability": ("above", "below", "event", "given", "observed"),
    "quantile": ("probability", "tail"),
    "mean": ("above", "below", "log_output", "probability", "tail"),
}


def _level_or_formula(value: Any) -> float | str:
    return value if isinstance(value, str) and value.strip() else finite(value)


class Observation(Table):
    """A measured `value` of a formula, with a normal error whose standard deviation is `std`."""

    formula: Text
    value: Finite
    std: Annotated[Finite, Field(gt=0)]


def _observations(value: Any) -> list[Observation]:
    if not 1 <= len(tables := listed(value)) <= _MOST_OBSERVATIONS:
        raise ValueError(f"list from 1 to {_MOST_OBSERVATIONS} measurements")
    return [Observation.read(f"goal.observed[{i}]", table) for i, table in enumerate(tables)]


class GoalTable(Table):
    """The keys of the [goal] table."""

    quantity: Annotated[Literal["probability", "quantile", "mean"], Word] = "probability"
    formula: Text | None = None
    event: Text | None = None
    above: Thresholds | None = None
    below: Thresholds | None = None
    given: Annotated[float | str, BeforeValidator(_level_or_formula)] | None = None
    observed: Annotated[list[Observation], BeforeValidator(_observations)] | None = None
    probability: Annotated[Finite, Field(ge=1e-300, lt=1)] | None = None
    tail: Annotated[Literal["upper", "lower"], Word] | None = None
    log_output: Flag | None = None
    cov: Share | None = None
    confidence: Share = 0.95

    @property
    def condition(self) -> str | None:
        """`given`, if it is a formula."""
        return self.given if isinstance(self.given, str) else None

    @property
    def has_evidence(self) -> bool:
        return bool(self.condition or self.observed)

    def formula_and_event(self) -> tuple[str | None, str | None]:
        """What the goal is about. With evidence, a threshold is written out as an event."""
        if self.event is not None or not self.has_evidence:
            return self.formula, self.event
        side, (threshold, *_) = (">", self.above) if self.above else ("<", self.below or [0])
        subject = self.formula or OUTPUT
        return None, f"{subject if subject.isidentifier() else f'({subject})'} {side} {threshold!r}"

    def build(self) -> Goal:
        """Return the goal, or raise JobError if these keys do not go together."""
        self._check_keys()
        event = self.formula_and_event()[1]
        # An event is the same as its margin being above 0.
        thresholds = (0.0,) if event is not None else tuple(self.above or self.below or ())
        sign = -1 if event is None and (self.below or self.tail == "lower") else 1
        given = None if isinstance(self.given, str) else self.given
        if given is not None and any(sign * y <= sign * given for y in thresholds):
            raise JobError("goal.given: must be milder than every threshold, and on the same side")
        measured = (f"{o.formula} = {o.value:.10g} ± {o.std:.10g}" for o in self.observed or ())
        return Goal(
            self.quantity,
            sign,
            thresholds,
            probability=self.probability,
            log_output=bool(self.log_output),
            cov=self.cov,
            confidence=self.confidence,
            subject=" ".join((self.formula or "g").split()),
            event=" ".join((event or "").split()),
            given=given,
            evidence=" ".join(", ".join(filter(None, [self.condition, *measured])).split()),
        )

    def _check_keys(self) -> None:
        for quantity, keys in _KEYS_OF.items():
            for key in set(keys) - set(_KEYS_OF[self.quantity]):
                if getattr(self, key) is not None:
                    raise JobError(
                        f"goal.{key}: a {self.quantity} would ignore it; it goes with "
                        f'quantity = "{quantity}"'
                    )
        if self.above and self.below:
            raise JobError("goal: give `above` or `below`, not both")
        for key in ("formula", "above", "below") if self.event is not None else ():
            if getattr(self, key) is not None:
                raise JobError(f"goal.{key}: would be ignored, since goal.event has its own limits")
        thresholds = self.above or self.below or []
        if self.quantity == "probability" and not thresholds and self.event is None:
            raise JobError("goal: give the threshold, as `above = ...` or `below = ...`")
        if self.quantity == "quantile" and self.probability is None:
            raise JobError("goal.probability: is missing; it says which quantile")
        if self.quantity == "mean" and len(thresholds) > 1:
            raise JobError("goal: a conditional mean takes one threshold")
        if self.log_output and (self.below or self.probability):
            raise JobError("goal.log_output: goes with `above`, or with no condition")
        if thresholds and self.probability is not None:
            raise JobError("goal: a mean lies beyond a threshold or beyond a quantile, not both")
        if self.tail is not None and self.probability is None:
            raise JobError("goal.tail: would be ignored without goal.probability")
        if self.has_evidence and len(thresholds) > 1:
            raise JobError(
                "goal: a probability given a formula or measurements takes one threshold"
            )
        if self.observed and self.given is not None and not self.condition:
            raise JobError(
                'goal.given: with goal.observed it must be a formula, as in "output > 3"'
            )


def other_goal(goal: Goal, above: Any, below: Any, quantile: float | None, mean: bool) -> Goal:
    """Another question to put to a run, or its own if none is given."""
    keys = {"above": above, "below": below, "confidence": goal.confidence}
    if quantile is not None and (above is not None or below is not None):
        raise JobError("ask for a quantile by itself, or with the mean for the shortfall beyond it")
    if quantile is not None:
        keys |= {"quantity": "mean" if mean else "quantile", "probability": quantile}
    elif mean:
        keys |= {"quantity": "mean", "log_output": goal.log_output}
    elif above is None and below is None:
        return goal
    if goal.given is not None and (quantile is not None or mean):
        raise JobError("this run has a goal.given, and answers for other thresholds only")
    keys["given"] = goal.given
    other = GoalTable.read("goal", keys).build()
    other = replace(other, subject=goal.subject)
    return other if other.thresholds else replace(other, sign=goal.sign)
