"""The keys of `steered`."""

from typing import Annotated, Self

from pydantic import Field

from hpc_rare.core import JobError
from hpc_rare.job.fields import Whole
from hpc_rare.job.problem import Problem
from hpc_rare.methods.base.keys import DataTable, Pending, SearchTable

MOST_CALLS = 100_000
"""Each call is kept and learnt from, which sets this limit."""
MOST_INPUTS = 5000
"""A round's candidates and the network's weights grow with the inputs, which sets this one."""
_USUAL_CALLS = 5000
"""The default budget gives an error of a few percent on most models."""
_CALLS_BEYOND_GRADIENT = 200
"""The least budget pays for a gradient, and for these calls to find the event and to sample it."""
_CALLS_IF_TAUGHT = 100
"""These pay for a few samples, where other simulations have done the learning."""
_RAREST = 1e-100
"""The squares of smaller weights are near the smallest float."""


def usual_calls(problem: Problem) -> int:
    """The budget of a job that gives none."""
    return MOST_CALLS if problem.goal.cov else _USUAL_CALLS


def fewest_calls(problem: Problem, has_data: bool) -> int:
    """The least budget that can give an estimate."""
    if problem.is_taught:
        return _CALLS_IF_TAUGHT
    return _CALLS_BEYOND_GRADIENT + problem.space.dimension * (not has_data)


def why_not_steered(problem: Problem) -> str:
    """What rules the method out whatever its budget, if anything does."""
    if problem.goal.log_output:
        return "goal.log_output"
    if problem.space.dimension > MOST_INPUTS:
        return f"more than {MOST_INPUTS:,} input values"
    if (problem.goal.probability or 1) < _RAREST:
        return f"a probability below {_RAREST:g}"
    return problem.because


class SteeredTable(DataTable, SearchTable):
    calls: Annotated[Whole, Field(ge=1, le=MOST_CALLS)] | None = None
    pending: Pending | None = None

    may_rise, may_change = ("calls",), ("data", "data_output", "sheet", "modes", "pending")
    expensive = goal_may_move = takes_noise = takes_evidence = True

    def settled(self, problem: Problem) -> Self:
        if cause := why_not_steered(problem):
            raise JobError(f"method.name: `steered` cannot be used with {cause}; `walks` can")
        if self.budget(problem) < (fewest := fewest_calls(problem, bool(self.data))):
            raise JobError(
                f"method.calls: `steered` needs at least {fewest:,} for these inputs. "
                "`auto` chooses a method that fits a smaller budget."
            )
        return super().settled(problem)

    def budget(self, problem: Problem) -> int:
        return self.calls or usual_calls(problem)

    def shortfall(self, problem: Problem, probability: float) -> str:
        if self.budget(problem) >= (fewest := fewest_calls(problem, bool(self.data))):
            return ""
        return (
            f"{self.budget(problem):,} calls can give no more than a bound on a rare event. An "
            f"estimate with these inputs needs at least {fewest:,}."
        )
