"""The keys of `bmp`."""

from collections.abc import Mapping
from typing import Annotated, Literal, Self

from pydantic import Field

from hpc_rare.core import JobError, Method, State
from hpc_rare.job.fields import Finite, Text, Whole, Word
from hpc_rare.job.methods.base import MethodTable
from hpc_rare.job.problem import Problem
from hpc_rare.methods.bmp import Bmp, Budget
from hpc_rare.surrogates.fitting import Family
from hpc_rare.surrogates.learning import Learner

MOST_INPUTS = 100
MOST_CALLS = 5000

Criterion = Literal["j-gamma", "i-gamma", "j-alpha", "i-alpha"]
Covariance = Literal["matern52", "matern32", "gauss", "exponential", "power-exponential"]


class BmpTable(MethodTable):
    calls: Annotated[Whole, Field(ge=0, le=MOST_CALLS)] | None = None
    points: Annotated[Whole, Field(ge=1, le=1000)] | None = None
    criterion: Annotated[Criterion, Word] | None = None
    walks: Annotated[Whole, Field(ge=100, le=100_000)] = 400
    design: Annotated[Literal["ball", "lhs", "sobol", "strauss"], Word] = "ball"
    design_size: Annotated[Whole, Field(ge=2, le=2000)] | None = None
    rarity: Annotated[Finite, Field(ge=1e-40, le=0.5)] = 1e-9
    covariance: Annotated[Covariance, Word] = "matern52"
    trend: Annotated[Literal["none", "constant", "linear", "quadratic"], Word] = "constant"
    fit: Annotated[Literal["likelihood", "leave-one-out"], Word] = "likelihood"
    data: Text | None = None
    data_output: Text | None = None

    may_rise = ("calls",)
    may_change = ("data", "data_output", "points", "criterion", "walks")
    goal_may_move = expensive = True
    failure_rule = "were left out of the fit. The interval also covers their surroundings being"

    def settled(self, problem: Problem) -> Self:
        check_learnable(problem)
        if problem.goal.quantity == "mean":
            raise JobError(f"goal.quantity: `{self.name}` gives no mean; use `walks`")
        if (problem.goal.probability or 1) < 1e-40:
            raise JobError(f"goal.probability: the limit for `{self.name}` is 1e-40")
        if self.data_output and not self.data:
            raise JobError("method.data_output: would be ignored without method.data")
        return self

    @property
    def needs_model(self) -> bool:
        return self.calls != 0

    def learner(self, problem: Problem) -> Learner:
        family = Family(self.covariance, self.trend, self.fit)
        return Learner(problem.space, problem.goal, family, self.design, self.rarity, self.walks)

    def build(self, problem: Problem, seed: int, saved: Mapping[str, State]) -> Method:
        dimension, wanted = problem.space.dimension, problem.goal.cov
        calls = min(MOST_CALLS, 50 + 60 * dimension) if self.calls is None else self.calls
        first = self.design_size or max(dimension + 2, min(max(8, 5 * dimension), calls // 2))
        # A budget that was given is spent, unless a `cov` is met first.
        cov = 0.9 * wanted if wanted else 0.03 if self.calls is None else -1.0
        if wanted is None and problem.goal.probability is not None:
            cov /= 30
        budget = Budget(calls, first, self.points, self.criterion, cov)
        return Bmp(self.learner(problem), budget, seed, saved)


def check_learnable(problem: Problem) -> None:
    if problem.own_kernel is not None:
        raise JobError(f"a surrogate cannot be used with {problem.because}")
    if problem.space.dimension > MOST_INPUTS:
        raise JobError(f"a surrogate takes at most {MOST_INPUTS} input values; use `walks`")
