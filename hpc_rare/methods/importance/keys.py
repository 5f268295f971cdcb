"""The keys of `importance` and `monte-carlo`."""

import math
from typing import Annotated, Any, Self

from pydantic import Field

from hpc_rare.core import Diagnostic, JobError
from hpc_rare.job.fields import Text, Whole
from hpc_rare.job.method import MethodTable
from hpc_rare.job.problem import Problem
from hpc_rare.methods.base.keys import SearchTable
from hpc_rare.methods.importance.given import GivenProposal
from hpc_rare.walks.kernels import Guided
from hpc_rare.walks.task import Rules

_USUAL_CALLS = 10**5
"""This budget gives an error of about 1% from a good proposal, and is quick with a cheap model."""
_FEWEST_CALLS = 2000
"""Fewer calls than this would never get a pilot to a rare event."""
_CALLS_A_WALK = 200
"""A pilot has one walk for this many calls, and so takes about a fifth of the budget."""
_FEWEST_WALKS = 200
"""A pilot with fewer walks than this loses modes."""
_MOST_WALKS = 4000
"""A pilot with more walks than this finds no other modes."""
_PILOT_CALLS_A_DEPTH = 3
"""About the calls of a walk in a small batch, for each unit of -log p."""


class ImportanceTable(SearchTable):
    calls: Annotated[Whole, Field(ge=10, le=10**9)] | None = None
    walks: Annotated[Whole, Field(ge=100, le=10**6)] | None = None
    steps: Annotated[Whole, Field(ge=1, le=10_000)] | None = None
    pilot: Text | None = None
    proposal: Annotated[dict[str, Any], Field(min_length=1)] | None = None

    may_rise = ("calls",)
    decided_once = ("walks",)

    @property
    def suits_studies(self) -> bool:
        return self.pilot is None

    def settled(self, problem: Problem) -> Self:
        self.check_one_probability(problem)
        self.check_inputs(problem, 2000)
        if self.proposal is not None:
            if ignored := [key for key in ("walks", "steps", "pilot") if getattr(self, key)]:
                raise JobError(
                    f"method.{ignored[0]}: would be ignored, since method.proposal needs no pilot"
                )
            tables = GivenProposal.read(self.proposal, problem).tables
            return super().settled(problem).model_copy(update={"proposal": tables})
        if (self.calls or _FEWEST_CALLS) < _FEWEST_CALLS:
            raise JobError(f"method.calls: must be at least {_FEWEST_CALLS:,}, to pay for a pilot")
        usual = min(_MOST_WALKS, max(_FEWEST_WALKS, (self.calls or _USUAL_CALLS) // _CALLS_A_WALK))
        return super().settled(problem).model_copy(update={"walks": self.walks or usual})

    def why_no_search(self, problem: Problem) -> str:
        return "your own proposal" if self.proposal else super().why_no_search(problem)

    def cautions(self, problem: Problem) -> list[Diagnostic]:
        own = GivenProposal.read(self.proposal, problem).cautions() if self.proposal else []
        return [*super().cautions(problem), *own]

    def budget(self, problem: Problem) -> int:
        return self.calls or (10**7 if problem.goal.cov else _USUAL_CALLS)

    def shortfall(self, problem: Problem, probability: float) -> str:
        pilot = (self.walks or 0) * _PILOT_CALLS_A_DEPTH * -math.log(probability)
        if self.pilot or pilot < self.budget(problem):
            return ""
        return (
            f"If the probability is {probability:g}, the pilot of `importance` alone needs about "
            f"{round(pilot, -2):,.0f} calls, and method.calls is {self.budget(problem):,}."
        )

    def rules(self, problem: Problem, size: int) -> Rules:
        return Rules(Guided(problem.space), problem.goal.sign, size, self.steps)


class MonteCarloTable(MethodTable):
    calls: Annotated[Whole, Field(ge=1, le=10**10)] | None = None

    may_rise = ("calls",)
    relies_on_search, takes_noise = False, True

    def settled(self, problem: Problem) -> Self:
        self.check_one_probability(problem)
        return self

    def budget(self, problem: Problem) -> int:
        return self.calls or (10**8 if problem.goal.cov else _USUAL_CALLS)

    def shortfall(self, problem: Problem, probability: float) -> str:
        if (calls := self.budget(problem)) * probability >= 1:
            return ""
        return (
            f"With {calls:,} calls, `monte-carlo` sees no event rarer than about {1 / calls:.1g}."
        )
