"""The keys of `walks`."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field

from hpc_rare.core import Goal, JobError, Method, State
from hpc_rare.core.spelling import suggestion
from hpc_rare.job.fields import Finite, Flag, Whole, Word, reference, word
from hpc_rare.job.problem import Problem
from hpc_rare.methods.base.keys import MethodTable
from hpc_rare.methods.walks.nested import NestedMean
from hpc_rare.methods.walks.plan import MOST_WALKS, Walks
from hpc_rare.methods.walks.randomised import RandomisedMean
from hpc_rare.models.reference import Reference
from hpc_rare.walks.batch import Rules
from hpc_rare.walks.kernels import KERNELS, Kernel, UsersKernel, UsersSampler

MOST_BATCH_VALUES = 2 * 10**8
"""Walks in a batch times inputs."""
MOST_BATCHES = 10**5
_USUAL_DEPTH = 100.0


def check_batch_size(size: int, total: float, dimension: int) -> None:
    if size * dimension > MOST_BATCH_VALUES:
        limit = MOST_BATCH_VALUES // dimension
        raise JobError(f"method.batch_size: with {dimension:,} inputs the limit is {limit:,}")
    if total > size * MOST_BATCHES:
        raise JobError(f"method.batch_size: a run may have at most {MOST_BATCHES:,} batches")


class KernelKeys(MethodTable):
    """The keys of any method that runs Markov chains."""

    steps: Annotated[Whole, Field(ge=1, le=10_000)] | None = None
    kernel: Any = None
    sampler: Any = None

    usual_kernel: ClassVar[str] = "gaussian"

    def code(self, folder: Path) -> list[Reference]:
        if self.sampler is not None:
            return [reference("method.sampler", self.sampler, folder)]
        if self.kernel is None or (isinstance(self.kernel, str) and ":" not in self.kernel):
            return []
        return [reference("method.kernel", self.kernel, folder)]

    def settled(self, problem: Problem) -> Self:
        self.build_kernel(problem)
        named = isinstance(self.kernel, str) and word(self.kernel) in KERNELS
        return self.model_copy(update={"kernel": word(self.kernel)}) if named else self

    def build_kernel(self, problem: Problem) -> Kernel:
        if self.sampler is not None:
            for key in ("kernel", "steps"):
                if getattr(self, key) is not None:
                    raise JobError(f"method.{key}: would be ignored, since method.sampler is exact")
        if (own := problem.own_kernel) is not None:
            if self.sampler is not None or word(self.kernel) not in (None, own.name):
                key = "kernel" if self.sampler is None else "sampler"
                raise JobError(f"method.{key}: cannot be chosen with {problem.because}")
            return own
        for function in self.code(problem.folder):
            if self.sampler is not None:
                return UsersSampler(problem.space, function, problem.goal.sign)
            return UsersKernel(problem.space, function)
        if (name := word(self.kernel or self.usual_kernel)) not in KERNELS:
            raise JobError(f"method.kernel: {name!r} is not a kernel{suggestion(name, KERNELS)}")
        return KERNELS[name](problem.space)


class WalksTable(KernelKeys):
    walks: Annotated[Whole, Field(ge=2, le=MOST_WALKS)] | None = None
    batch_size: Annotated[Whole, Field(ge=2, le=10**6)] | None = None
    last_particle: Flag = False
    ties: Annotated[Literal["poisson", "pure-poisson", "non-strict", "strict"], Word] = "poisson"
    depth: Annotated[Finite, Field(ge=1, le=700)] | None = None
    truncation: Annotated[Literal["geometric", "optimal"], Word] | None = None
    calls: Annotated[Whole, Field(ge=1, le=10**12)] | None = None

    usual_kernel = "guided"
    may_rise = ("walks", "calls")
    goal_may_move = True
    decided_once = ("walks", "batch_size")

    def settled(self, problem: Problem) -> Self:
        goal, dimension = problem.goal, problem.space.dimension
        truncation = self.truncation or ("geometric" if self.calls else None)
        self._check_keys_for_means(goal, truncation)
        if truncation:
            size = self.batch_size or 20
            walks = None if self.calls else max(self.walks or 4000, 2 * size)
        else:
            walks, size = self._walks_and_size(goal)
        check_batch_size(size, walks or (self.calls or 0) / size, dimension)
        decided: dict[str, Any] = {"walks": walks, "batch_size": size, "truncation": truncation}
        decided["ties"] = self.ties.removeprefix("pure-")
        return super().settled(problem).model_copy(update=decided)

    def _walks_and_size(self, goal: Goal) -> tuple[int, int]:
        # A batch's bias falls as 1 / size, and must stay well under the error, 1 / sqrt(walks).
        cov = goal.cov if goal.cov and goal.quantity == "probability" else 1.0
        foreseen = min(MOST_WALKS, max(self.walks or 0, 40 / max(cov, 1e-9) ** 2))
        size = 1000 * math.ceil(6 * math.sqrt(foreseen) / 1000)
        if (self.walks or 4000) >= 4000 and (foreseen >= 4000 or not goal.cov):
            size = max(size, 2000)  # Once there are several batches, wider rounds cost less CPU.
        walks = self.walks or max(2000 if goal.cov else 4000, self.batch_size or size)
        if goal.cov:
            return walks, self.batch_size or size
        return walks, min(walks, self.batch_size or math.ceil(walks / math.ceil(walks / size)))

    def _check_keys_for_means(self, goal: Goal, truncation: str | None) -> None:
        for key in ("depth", "truncation", "calls"):
            if getattr(self, key) is not None and goal.quantity != "mean":
                hint = " To cap the calls, set run.max_calls." if key == "calls" else ""
                raise JobError(f"method.{key}: `walks` takes it for a mean only.{hint}")
        clashes = {
            "goal.above": goal.thresholds and goal.sign > 0,
            "goal.below": goal.thresholds,
            "method.ties": "poisson" not in self.ties,
            "method.depth": self.depth and truncation == "geometric",
            "method.walks": self.walks and self.calls,
            "goal.cov": goal.cov and self.calls,
        }
        if truncation and (clash := next((key for key in clashes if clashes[key]), None)):
            cause = "calls" if self.calls else "truncation"
            raise JobError(f"{clash}: does not go with method.{cause}")

    def build(self, problem: Problem, seed: int, saved: Mapping[str, State]) -> Method:
        assert self.batch_size is not None
        goal, kernel = problem.goal, self.build_kernel(problem)
        rules = Rules(kernel, goal.sign, self.batch_size, self.steps, self.last_particle, self.ties)
        walks, depth = self.walks or 0, self.depth or _USUAL_DEPTH
        if self.truncation:
            return RandomisedMean(
                goal, rules, walks, depth, self.truncation, self.calls, seed, saved
            )
        if goal.quantity == "mean":
            return NestedMean(goal, rules, walks, depth, seed, saved)
        return Walks(goal, rules, walks, seed, saved)
