"""The [goal] table."""

from typing import Annotated, Literal

from pydantic import Field

from hpc_rare.core import Goal, JobError
from hpc_rare.job.fields import Finite, Table, Word

Share = Annotated[Finite, Field(gt=0, lt=1)]


class GoalTable(Table):
    quantity: Annotated[Literal["probability"], Word] = "probability"
    above: Finite | None = None
    below: Finite | None = None
    cov: Share | None = None
    confidence: Share = 0.95

    def build(self) -> Goal:
        if self.above is not None and self.below is not None:
            raise JobError("goal: give `above` or `below`, not both")
        if (threshold := self.below if self.above is None else self.above) is None:
            raise JobError("goal: give the threshold, as `above = ...` or `below = ...`")
        sign = -1 if self.above is None else 1
        return Goal(self.quantity, sign, threshold, self.cov, self.confidence)


def other_goal(goal: Goal, **keys: float | None) -> Goal:
    """Another question to put to a run, or its own if no key is given."""
    if all(value is None for value in keys.values()):
        return goal
    return GoalTable.read("goal", {**keys, "confidence": goal.confidence}).build()
