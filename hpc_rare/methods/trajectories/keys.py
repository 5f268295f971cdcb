"""The keys of `trajectories`."""

from typing import Annotated, Self

from pydantic import Field

from hpc_rare.core import JobError
from hpc_rare.job.fields import Whole
from hpc_rare.job.method import MethodTable
from hpc_rare.job.problem import Problem

FEWEST_WALKS = 10
"""A smaller population would nearly always die out."""
MOST_WALKS = 10_000
"""Each trajectory is a task of its own, which sets this limit."""
_FEWEST_TRAJECTORIES = 30
"""A budget pays for at least this many whole trajectories."""


class TrajectoryTable(MethodTable):
    """`calls` counts segments, and `walks` is the number of living trajectories."""

    calls: Annotated[Whole, Field(ge=1, le=10**7)] | None = None
    walks: Annotated[Whole, Field(ge=FEWEST_WALKS, le=MOST_WALKS)] | None = None

    may_rise = ("calls",)
    expensive = True
    relies_on_search = False

    def settled(self, problem: Problem) -> Self:
        if (course := problem.course) is None:
            raise JobError("method.name: `trajectories` needs a command with model.state")
        self.check_one_probability(problem)
        if problem.goal.sign < 0 or problem.scope.has_goal or problem.scope.sweep:
            raise JobError(
                "goal: for trajectories, give only `above`, a level of the reaction coordinate"
            )
        if problem.goal.level <= course.lower:
            raise JobError("goal.above: must be above model.absorbed_below")
        if self.calls and self.calls < (fewest := _FEWEST_TRAJECTORIES * (course.horizon or 2)):
            raise JobError(f"method.calls: counts segments, and must be at least {fewest:,}")
        return self
