"""The keys of `lipschitz`."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field

from hpc_rare.core import JobError
from hpc_rare.core.spelling import suggestion
from hpc_rare.inputs.marginals import discrete_law, is_bounded, support
from hpc_rare.job.fields import Whole, Word, finite, listed
from hpc_rare.job.law import NotStored
from hpc_rare.job.method import MethodTable
from hpc_rare.job.problem import Problem
from hpc_rare.methods.lipschitz.tree import Lipschitz
from hpc_rare.walks.density import DensityMetropolis

_MOST_CUBES = 10**8
"""Memory limits the cubes to this many. Their number is the calls times 2^d."""
_MOST_CALLS_IF_DEPENDENT = 100_000
"""With dependent inputs, the chains' time limits the calls to this many."""


def _constants(value: Any) -> float | list[float] | dict[str, float]:
    if isinstance(value, dict):
        return {str(name): finite(item) for name, item in value.items()}
    several = np.iterable(value) and not isinstance(value, str)
    return [finite(item) for item in listed(value)] if several else finite(value)


class LipschitzTable(MethodTable):
    constant: Annotated[Any, BeforeValidator(_constants)]
    calls: Annotated[Whole, Field(ge=1, le=10**7)] = 1000
    order: Annotated[Literal["heaviest", "level"], Word] = "heaviest"
    chains: Annotated[Whole, Field(ge=100, le=10**6)] | None = None
    steps: Annotated[Whole, Field(ge=2, le=10**5)] | None = None

    may_rise = ("calls",)
    may_change = ("constant",)
    relies_on_search = False
    crash_rule = "left their cubes uncertain. That does not depend on their being"

    @property
    def suits_studies(self) -> bool:
        return False

    def settled(self, problem: Problem) -> Self:
        space, dependent = problem.space, bool(problem.own_kernel or problem.space.copula)
        self.check_one_probability(problem, isinstance(problem.own_kernel, DensityMetropolis))
        if space.ties or space.conditional or problem.scope.fields:
            raise JobError("method.name: `lipschitz` takes no copulas, conditional laws or fields")
        for column, marginal in zip(space.columns, space.marginals, strict=True):
            if isinstance(marginal, NotStored):
                continue
            bounded = np.isfinite(support(marginal)).all() or is_bounded(marginal)
            if discrete_law(marginal) or not bounded:
                raise JobError(
                    f"inputs.{column.name}: `lipschitz` needs continuous, bounded inputs. "
                    "Truncate it with `lower` and `upper`, and add what is cut off to the bound."
                )
        if 2**space.dimension > self.calls > 1 or (space.dimension > 1 and self.calls == 1):
            raise JobError(
                f"method.calls: the first split alone of {space.dimension} inputs takes "
                f"2^{space.dimension} calls. Raise it, or use `bmp` or `walks`."
            )
        most = min(_MOST_CUBES >> space.dimension, _MOST_CALLS_IF_DEPENDENT if dependent else 10**7)
        if self.calls > most:
            raise JobError(f"method.calls: these inputs' limit is {most:,}; use `bmp` or `walks`")
        ignored = {
            "goal.cov": problem.goal.cov,
            "method.chains": self.chains and not dependent,
            "method.steps": self.steps and not dependent,
        }
        for key in filter(ignored.get, ignored):
            raise JobError(f"{key}: `lipschitz` would ignore it here")
        self.bound(problem)
        return self

    def bound(self, problem: Problem) -> Lipschitz:
        given, columns = self.constant, problem.space.columns
        if isinstance(given, dict):
            names = [column.name for column in columns]
            for name in given.keys() - set(names):
                raise JobError(f"method.constant.{name}: is not an input{suggestion(name, names)}")
            given = [given[c.name] for c in columns if c.name in given for _ in c.labels]
        constants = np.array(given, dtype=float)
        if constants.shape not in ((), (problem.space.dimension,)):
            raise JobError("method.constant: give one number, or one for each input")
        if np.any(constants < 0) or not constants.any():
            raise JobError("method.constant: must be above 0")
        return Lipschitz(constants)
