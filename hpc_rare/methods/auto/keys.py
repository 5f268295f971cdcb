"""The keys of `auto`."""

from typing import Annotated, Self

from pydantic import Field

from hpc_rare.core import JobError
from hpc_rare.job.fields import Whole
from hpc_rare.job.problem import Problem
from hpc_rare.methods.auto.choice import Choice, Options, choose
from hpc_rare.methods.base.keys import DataTable, Pending, SearchTable
from hpc_rare.methods.steered.keys import why_not_steered


class AutoTable(DataTable, SearchTable):
    calls: Annotated[Whole, Field(ge=1, le=10**9)] | None = None
    pending: Pending | None = None

    may_rise, may_change = ("calls",), ("data", "data_output", "sheet", "modes", "pending")
    takes_coarse = takes_noise = takes_evidence = True

    def settled(self, problem: Problem) -> Self:
        cause = why_not_steered(problem)
        if cause and problem.scope.is_stochastic:
            raise JobError(f"model.stochastic: cannot be used with {cause}")
        for key in ("calls", "data", "pending"):
            if cause and getattr(self, key) is not None:
                raise JobError(
                    f"method.{key}: with {cause}, `auto` uses `walks`, which cannot take it. "
                    "Leave it out. To stop a run at so many calls, set run.max_calls."
                )
        if problem.coarse_cost and (cause or problem.goal.quantity == "mean"):
            raise JobError(f"model.coarse: cannot be used with {cause or 'a mean'}")
        self.first_choice(problem)
        return super().settled(problem)

    @property
    def options(self) -> Options:
        return Options(self.calls, self.modes, self.data, self.pending)

    def first_choice(self, problem: Problem) -> Choice:
        """The choice before any call has been made."""
        return choose(self.options, problem, {})

    def is_expensive(self, problem: Problem) -> bool:
        return self.first_choice(problem).keys.is_expensive(problem)

    def shortfall(self, problem: Problem, probability: float) -> str:
        return self.first_choice(problem).keys.shortfall(problem, probability)
