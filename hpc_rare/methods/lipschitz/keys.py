"""The keys of `lipschitz`."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field

from hpc_rare.core import JobError, Method, State
from hpc_rare.core.spelling import suggestion
from hpc_rare.inputs.marginals import discrete_law, is_bounded
from hpc_rare.job.fields import Whole, Word, finite, listed
from hpc_rare.job.law import NotStored
from hpc_rare.job.problem import Problem
from hpc_rare.methods.base.keys import MethodTable, check_plain
from hpc_rare.methods.lipschitz.plan import Bounds, Refinement
from hpc_rare.methods.lipschitz.tree import Lipschitz
from hpc_rare.walks.density import DensityMetropolis

MOST_CUBES = 10**8
"""Calls times 2^d."""
MOST_CALLS_IF_DEPENDENT = 100_000


def _constants(value: Any) -> float | list[float] | dict[str, float]:
    if isinstance(value, dict):
        return {str(name): finite(item) for name, item in value.items()}
    return (
        [finite(item) for item in listed(value)]
        if np.iterable(value) and not isinstance(value, str)
        else finite(value)
    )


class LipschitzTable(MethodTable):
    constant: Annotated[Any, BeforeValidator(_constants)]
    calls: Annotated[Whole, Field(ge=1, le=10**7)] = 1000
    order: Annotated[Literal["heaviest", "level"], Word] = "heaviest"
    chains: Annotated[Whole, Field(ge=100, le=10**6)] | None = None
    steps: Annotated[Whole, Field(ge=2, le=10**5)] | None = None

    may_rise = ("calls",)
    may_change = ("constant",)
    failure_rule = "left their cubes uncertain. That does not depend on their being"

    def settled(self, problem: Problem) -> Self:
        space, dependent = problem.space, bool(problem.own_kernel or problem.space.copula)
        check_plain(
            self.name, problem, any_kernel=isinstance(problem.own_kernel, DensityMetropolis)
        )
        for column, marginal in zip(space.columns, space.marginals, strict=True):
            if isinstance(marginal, NotStored):
                raise JobError(
                    f"inputs.{column.name}: `lipschitz` needs a law that has a name in SciPy"
                )
            if discrete_law(marginal) or not is_bounded(marginal):
                raise JobError(
                    f"inputs.{column.name}: `lipschitz` needs continuous, bounded inputs. "
                    "Truncate it with `lower` and `upper`, and add what is cut off to the bound."
                )
        if 2**space.dimension > self.calls > 1 or (space.dimension > 1 and self.calls == 1):
            raise JobError(
                f"method.calls: the first split alone of {space.dimension} inputs takes "
                f"2^{space.dimension} calls. Raise it, or use `bmp` or `walks`."
            )
        most = min(
            MOST_CUBES // 2**space.dimension, MOST_CALLS_IF_DEPENDENT if dependent else 10**7
        )
        if self.calls > most:
            raise JobError(
                f"method.calls: for these inputs the limit is {most:,}; use `bmp` or `walks`"
            )
        ignored = {
            "goal.cov": problem.goal.cov,
            "method.chains": self.chains and not dependent,
            "method.steps": self.steps and not dependent,
        }
        for key in filter(ignored.get, ignored):
            raise JobError(f"{key}: `lipschitz` would ignore it here")
        self._bound(problem)
        return self

    def _bound(self, problem: Problem) -> Lipschitz:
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

    def cautions(self, problem: Problem) -> list[str]:
        return []

    def build(self, problem: Problem, seed: int, saved: Mapping[str, State]) -> Method:
        own, bound = problem.own_kernel, self._bound(problem)
        refinement = Refinement(
            bound, self.calls, self.order == "level", self.chains or 2000, self.steps or 40
        )
        density = own.log_density if isinstance(own, DensityMetropolis) else None
        return Bounds(problem.goal, problem.space, density, refinement, seed, saved)
