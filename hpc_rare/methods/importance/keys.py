"""The keys of `importance`, and of the classical methods."""

import math
from collections.abc import Mapping
from typing import Annotated, Self

from pydantic import Field

from hpc_rare.core import JobError, Method, State
from hpc_rare.inputs.marginals import discrete_law
from hpc_rare.job.fields import Finite, Text, Whole, word
from hpc_rare.job.problem import Problem
from hpc_rare.methods.base.keys import MethodTable, check_plain
from hpc_rare.methods.base.plan import EXISTING
from hpc_rare.methods.form.search import Form
from hpc_rare.methods.importance.monte_carlo import MonteCarlo
from hpc_rare.methods.importance.plan import Importance
from hpc_rare.methods.splitting.plan import Multilevel
from hpc_rare.methods.walks.keys import KernelKeys, check_batch_size
from hpc_rare.walks.batch import Rules
from hpc_rare.walks.kernels import Guided

PILOT = f"{EXISTING}pilot"


class ImportanceTable(MethodTable):
    calls: Annotated[Whole, Field(ge=2000, le=10**9)] | None = None
    walks: Annotated[Whole, Field(ge=100, le=10**6)] | None = None
    steps: Annotated[Whole, Field(ge=1, le=10_000)] | None = None
    pilot: Text | None = None

    may_rise = ("calls",)
    decided_once = ("walks",)

    def settled(self, problem: Problem) -> Self:
        check_plain(self.name, problem, most_inputs=2000)
        walks = self.walks or (min(4000, max(200, self.calls // 200)) if self.calls else 500)
        return self.model_copy(update={"walks": walks})

    def build(self, problem: Problem, seed: int, saved: Mapping[str, State]) -> Method:
        assert self.walks is not None
        pilot = saved.get(PILOT, {"size": self.walks // 2, "count": 2})
        rules = Rules(Guided(problem.space), problem.goal.sign, pilot["size"], self.steps)
        calls = self.calls or (10**7 if problem.goal.cov else 10**5)
        return Importance(problem.goal, rules, max(2, pilot["count"]), calls, seed, saved)


class MonteCarloTable(MethodTable):
    calls: Annotated[Whole, Field(ge=1, le=10**10)] | None = None

    may_rise = ("calls",)

    def settled(self, problem: Problem) -> Self:
        check_plain(self.name, problem)
        return self

    def cautions(self, problem: Problem) -> list[str]:
        return []

    def build(self, problem: Problem, seed: int, saved: Mapping[str, State]) -> Method:
        calls = self.calls or (10**8 if problem.goal.cov else 10**5)
        return MonteCarlo(problem.goal, problem.space, calls, seed, saved)


class SplittingTable(KernelKeys):
    """`subset` and `ams`."""

    samples: Annotated[Whole, Field(ge=20, le=10**8)] | None = None
    batch_size: Annotated[Whole, Field(ge=20, le=10**6)] | None = None
    kept: Annotated[Finite, Field(ge=0.01, le=0.9999)] | None = None

    may_rise = ("samples",)
    decided_once = ("samples", "batch_size")

    def settled(self, problem: Problem) -> Self:
        check_plain(self.name, problem, any_kernel=True)
        if self.sampler is not None:
            raise JobError(f"method.sampler: `{self.name}` runs Markov chains; use `walks`")
        if word(self.kernel) == "guided":
            raise JobError("method.kernel: `guided` is for `walks` alone")
        usual = 5000 if self.name == "subset" else 2000
        samples = self.samples or 2 * (self.batch_size or usual)
        largest = max(usual, 15 * math.isqrt(samples))
        size = min(samples, self.batch_size or math.ceil(samples / math.ceil(samples / largest)))
        check_batch_size(size, samples, problem.space.dimension)
        return super().settled(problem).model_copy(update={"samples": samples, "batch_size": size})

    def build(self, problem: Problem, seed: int, saved: Mapping[str, State]) -> Method:
        assert self.samples is not None and self.batch_size is not None
        rules = Rules(self.build_kernel(problem), problem.goal.sign, self.batch_size, self.steps)
        subset, count = self.name == "subset", math.ceil(self.samples / self.batch_size)
        kept = self.kept or (0.1 if subset else 0.7)
        return Multilevel(problem.goal, rules, kept, subset, count, seed, saved)


class FormTable(MethodTable):
    """`form` and `sorm`."""

    starts: Annotated[Whole, Field(ge=1, le=100)] = 5
    difference: Annotated[Finite, Field(ge=1e-8, le=1)] = 0.01

    expensive = True
    failure_rule = "were avoided or ended the search, though on_failure is"

    def settled(self, problem: Problem) -> Self:
        check_plain(self.name, problem, most_inputs=1000 if self.name == "form" else 200)
        if problem.goal.cov is not None:
            raise JobError(f"goal.cov: `{self.name}` has no statistical error, and would ignore it")
        if any(discrete_law(marginal) for marginal in problem.space.marginals):
            raise JobError(f"inputs: `{self.name}` needs gradients, and so continuous inputs")
        return self

    def build(self, problem: Problem, seed: int, saved: Mapping[str, State]) -> Method:
        settings = self.starts, self.difference, self.name == "sorm"
        return Form(problem.goal, problem.space, *settings, seed, saved)
