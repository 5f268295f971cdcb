"""The keys of the methods that learn a surrogate."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import Field

from hpc_rare.core import JobError, Method, State
from hpc_rare.job.fields import Finite, Text, Whole, Word
from hpc_rare.job.problem import Problem
from hpc_rare.methods.base.keys import MethodTable, check_plain
from hpc_rare.methods.surrogate.ak_mcs import AkMcs
from hpc_rare.methods.surrogate.bmp import Bmp
from hpc_rare.methods.surrogate.bss import Bss
from hpc_rare.methods.surrogate.meta_is import MetaIs
from hpc_rare.methods.surrogate.pce import Pce
from hpc_rare.methods.surrogate.plan import Budget
from hpc_rare.methods.surrogate.smart import Smart
from hpc_rare.surrogates.chaos.learner import ChaosLearner
from hpc_rare.surrogates.kriging.fitting import Family
from hpc_rare.surrogates.kriging.learner import KrigingLearner
from hpc_rare.surrogates.svm.learner import ClassifierLearner

MOST_INPUTS = 100
MOST_CALLS = 5000
_USUAL_RARITY = 1e-9

Criterion = Literal["j-gamma", "i-gamma", "j-alpha", "i-alpha", "u", "margin", "timse"]
Covariance = Literal["matern52", "matern32", "gauss", "exponential", "power-exponential"]
Points = Annotated[Whole, Field(ge=1, le=1000)]


class SurrogateTable(MethodTable):
    calls: Annotated[Whole, Field(ge=0, le=MOST_CALLS)] | None = None
    design: Annotated[Literal["ball", "lhs", "sobol", "strauss"], Word] = "ball"
    design_size: Annotated[Whole, Field(ge=2, le=2000)] | None = None
    rarity: Annotated[Finite, Field(ge=1e-40, le=0.5)] = _USUAL_RARITY
    data: Text | None = None
    data_output: Text | None = None

    may_rise = ("calls",)
    may_change = ("data", "data_output", "points", "criterion", "walks")
    expensive = True
    failure_rule = "were left out of the fit. The interval also covers their surroundings being"

    def settled(self, problem: Problem) -> Self:
        check_learnable(problem)
        if problem.goal.quantity == "mean" and self.name != "pce":
            raise JobError(f"goal.quantity: `{self.name}` gives no mean; `walks` and `pce` do")
        if (problem.goal.probability or 1) < 1e-40:
            raise JobError(f"goal.probability: the limit for `{self.name}` is 1e-40")
        if not problem.goal.thresholds and self.rarity != _USUAL_RARITY:
            raise JobError(f"method.rarity: would be ignored for a {problem.goal.quantity}")
        if self.data_output and not self.data:
            raise JobError("method.data_output: would be ignored without method.data")
        return self

    @property
    def needs_model(self) -> bool:
        return self.calls != 0

    def learner_keys(self, problem: Problem) -> dict[str, Any]:
        keys = {"space": problem.space, "goal": problem.goal}
        return keys | {"design": self.design, "rarity": self.rarity}

    def budget(self, problem: Problem, calls_an_input: int) -> Budget:
        dimension, wanted = problem.space.dimension, problem.goal.cov
        usual = min(MOST_CALLS, 50 + calls_an_input * dimension)
        calls = usual if self.calls is None else self.calls
        first = self.design_size or max(dimension + 2, min(max(8, 5 * dimension), calls // 2))
        # A budget that was given is spent, unless a `cov` is met first.
        cov = 0.9 * wanted if wanted else 0.03 if self.calls is None else -1.0
        if wanted is None and problem.goal.probability is not None:
            cov /= 30
        return Budget(calls, first, cov)


class KrigingTable(SurrogateTable):
    """`bmp`, `ak-mcs` and `bss`."""

    points: Points | None = None
    criterion: Annotated[Criterion, Word] | None = None
    walks: Annotated[Whole, Field(ge=100, le=100_000)] = 400
    covariance: Annotated[Covariance, Word] = "matern52"
    trend: Annotated[Literal["none", "constant", "linear", "quadratic", "pce"], Word] = "constant"
    fit: Annotated[Literal["likelihood", "leave-one-out"], Word] = "likelihood"

    goal_may_move = True

    def learner(self, problem: Problem, population: int | None = None) -> KrigingLearner:
        family, keys = Family(self.covariance, self.trend, self.fit), self.learner_keys(problem)
        return KrigingLearner(**keys, walks=self.walks, family=family, population=population)

    def build(self, problem: Problem, seed: int, saved: Mapping[str, State]) -> Method:
        kind = {"bmp": Bmp, "ak-mcs": AkMcs, "bss": Bss, "meta-is": MetaIs}[self.name]
        learner = self.learner(problem, seed if kind is AkMcs else None)
        budget = self.budget(problem, 80 if kind is MetaIs else 60)
        return kind(
            learner, replace(budget, points=self.points, criterion=self.criterion), seed, saved
        )


class MetaIsTable(KrigingTable):
    goal_may_move = False

    def settled(self, problem: Problem) -> Self:
        check_plain(self.name, problem)
        return super().settled(problem)


class SmartTable(SurrogateTable):
    points: Points | None = None

    def settled(self, problem: Problem) -> Self:
        check_plain(self.name, problem)
        return super().settled(problem)

    def build(self, problem: Problem, seed: int, saved: Mapping[str, State]) -> Method:
        learner = ClassifierLearner(**self.learner_keys(problem))
        return Smart(learner, replace(self.budget(problem, 250), points=self.points), seed, saved)


class PceTable(SurrogateTable):
    goal_may_move = True

    def settled(self, problem: Problem) -> Self:
        goal = problem.goal
        if goal.quantity == "mean" and (goal.thresholds or goal.log_output):
            raise JobError("goal: `pce` gives the plain mean only; `walks` gives the others")
        if goal.quantity == "mean" and self.design != "ball":
            raise JobError("method.design: would be ignored for a mean")
        return super().settled(problem)

    def build(self, problem: Problem, seed: int, saved: Mapping[str, State]) -> Method:
        budget = self.budget(problem, 60)
        if budget.cov < 0 and not self.design_size:
            budget = replace(budget, first=budget.calls)  # Nothing is decided on the way.
        return Pce(ChaosLearner(**self.learner_keys(problem)), budget, seed, saved)


def check_learnable(problem: Problem) -> None:
    if problem.own_kernel is not None:
        raise JobError(f"a surrogate cannot be used with {problem.because}")
    if problem.space.dimension > MOST_INPUTS:
        raise JobError(f"a surrogate takes at most {MOST_INPUTS} input values; use `walks`")
