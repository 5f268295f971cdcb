"""The keys of `form` and `sorm`."""

from typing import Annotated, Self

from pydantic import Field

from hpc_rare.core import JobError
from hpc_rare.inputs.marginals import discrete_law
from hpc_rare.job.fields import Finite, Whole
from hpc_rare.job.method import MethodTable
from hpc_rare.job.problem import Problem


class FormTable(MethodTable):
    starts: Annotated[Whole, Field(ge=1, le=100)] = 5
    difference: Annotated[Finite, Field(ge=1e-8, le=1)] = 0.01

    expensive = True
    crash_rule = "were avoided or ended the search, though on_failure is"

    def settled(self, problem: Problem) -> Self:
        self.check_one_probability(problem)
        self.check_inputs(problem, 1000 if self.name == "form" else 200)
        if problem.goal.cov is not None:
            raise JobError(f"goal.cov: `{self.name}` has no statistical error, and would ignore it")
        if any(discrete_law(marginal) for marginal in problem.space.marginals):
            raise JobError(f"inputs: `{self.name}` needs gradients, and so continuous inputs")
        return self
