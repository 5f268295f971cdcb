"""The keys of `walks`."""

import math
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field

from hpc_rare.core import Goal, JobError
from hpc_rare.core.spelling import suggestion
from hpc_rare.job.fields import Finite, Flag, Whole, Word, reference, word
from hpc_rare.job.problem import Problem
from hpc_rare.methods.base.keys import SearchTable
from hpc_rare.models.reference import Reference
from hpc_rare.walks.kernels import KERNELS, Kernel, UsersKernel, UsersSampler
from hpc_rare.walks.task import Rules

MOST_WALKS = 10**8
"""The most walks that the master's memory can hold."""
MOST_BATCHES = 10**5
"""The most batches that the master's memory can hold."""
MOST_BATCH_VALUES = 2 * 10**8
"""Memory also limits the values of one batch, which are its walks times the inputs."""
_USUAL_WALKS = 4000
"""These give an error under 10% at probabilities down to about 1e-11."""
_SIZE_UNIT = 1000
"""A batch is a multiple of this many walks, at which its bias is under 1%."""
_WIDE_BATCH = 2000
"""A batch of this many walks takes less CPU time for each call than a smaller one."""
RANDOMISED_BATCH = 20
"""The batch of the randomised mean, which needs many batches rather than large ones."""
_SIZE_PER_ROOT = 6
"""A batch's bias falls as 1 / size, and must stay well under the error, 1 / sqrt(walks)."""
_USUAL_VARIANCE = 40
"""The walks times the squared error, at a probability near 1e-7. It foretells a run's size."""
_FOR_A_BUDGET = (
    ' To work within a budget, use the method "auto". To cap the calls, set run.max_calls.'
)


def check_batch_size(size: int, total: float, dimension: int) -> None:
    """Refuse batches of `size` that are too large, or too many to make up `total` walks."""
    if size * dimension > MOST_BATCH_VALUES:
        limit = MOST_BATCH_VALUES // dimension
        raise JobError(f"method.batch_size: with {dimension:,} inputs the limit is {limit:,}")
    if total > size * MOST_BATCHES:
        raise JobError(f"method.batch_size: a run may have at most {MOST_BATCHES:,} batches")


class KernelTable(SearchTable):
    """The keys of any method that runs Markov chains."""

    steps: Annotated[Whole, Field(ge=1, le=10_000)] | None = None
    kernel: Any = None
    sampler: Any = None

    usual_kernel: ClassVar[str] = "gaussian"

    def code(self, problem: Problem) -> list[Reference]:
        if self.sampler is not None:
            return [reference("method.sampler", self.sampler, problem.folder)]
        if self.kernel is None or (isinstance(self.kernel, str) and ":" not in self.kernel):
            return []
        return [reference("method.kernel", self.kernel, problem.folder)]

    def why_no_search(self, problem: Problem) -> str:
        own = "your own kernel or sampler" if self.code(problem) else ""
        return super().why_no_search(problem) or own

    def settled(self, problem: Problem) -> Self:
        super().settled(problem).build_kernel(problem)
        named = isinstance(self.kernel, str) and word(self.kernel) in KERNELS
        return self.model_copy(update={"kernel": word(self.kernel)}) if named else self

    def rules(self, problem: Problem, size: int) -> Rules:
        """How a batch of this size moves."""
        return Rules(self.build_kernel(problem), problem.goal.sign, size, self.steps)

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
        for function in self.code(problem):
            if self.sampler is not None:
                sign, given = problem.goal.sign, problem.goal.given
                return UsersSampler(problem.space, function, sign, given and sign * given)
            return UsersKernel(problem.space, function)
        if (name := word(self.kernel or self.usual_kernel)) not in KERNELS:
            raise JobError(f"method.kernel: {name!r} is not a kernel{suggestion(name, KERNELS)}")
        return KERNELS[name](problem.space)


class WalksTable(KernelTable):
    walks: Annotated[Whole, Field(ge=2, le=MOST_WALKS)] | None = None
    batch_size: Annotated[Whole, Field(ge=2, le=10**6)] | None = None
    last_particle: Flag = False
    ties: Annotated[Literal["poisson", "pure-poisson", "non-strict", "strict"], Word] = "poisson"
    depth: Annotated[Finite, Field(ge=1, le=700)] | None = None
    truncation: Annotated[Literal["geometric", "optimal-geometric", "optimal"], Word] | None = None
    calls: Annotated[Whole, Field(ge=1, le=10**12)] | None = None
    until: Finite | None = None

    usual_kernel = "guided"
    may_rise, may_change = ("walks", "calls"), ("modes",)
    goal_may_move = takes_given = takes_evidence = True
    decided_once = ("walks", "batch_size")

    @property
    def suits_studies(self) -> bool:
        return self.until is None

    def settled(self, problem: Problem) -> Self:
        goal, dimension = problem.goal, problem.space.dimension
        truncation = self.truncation or ("geometric" if self.calls else None)
        self._check_keys_for_means(goal, truncation)
        self._check_until(goal, truncation)
        if truncation:
            size = self.batch_size or RANDOMISED_BATCH
            walks = None if self.calls else max(self.walks or _USUAL_WALKS, 2 * size)
        else:
            walks, size = self._walks_and_size(goal)
        check_batch_size(size, walks or (self.calls or 0) / size, dimension)
        decided: dict[str, Any] = {"walks": walks, "batch_size": size, "truncation": truncation}
        if truncation == "optimal-geometric" and self.sampler is not None:
            decided["batch_size"] = self.batch_size  # The pilot chooses it, unless it is given.
        decided["ties"] = self.ties.removeprefix("pure-")
        return super().settled(problem).model_copy(update=decided)

    def _walks_and_size(self, goal: Goal) -> tuple[int, int]:
        """The walks to begin with, and the size of a batch, where the job leaves them open.

        The size suits the number of walks that the run is foreseen to end with, which a goal's
        `cov` can make far larger than the number that it begins with.
        """
        cov = goal.cov if goal.cov and goal.quantity == "probability" else 1.0
        foreseen = min(MOST_WALKS, max(self.walks or 0, _USUAL_VARIANCE / max(cov, 1e-9) ** 2))
        size = _SIZE_UNIT * math.ceil(_SIZE_PER_ROOT * math.sqrt(foreseen) / _SIZE_UNIT)
        few = (self.walks or _USUAL_WALKS) < _USUAL_WALKS or (goal.cov and foreseen < _USUAL_WALKS)
        size = size if few else max(size, _WIDE_BATCH)
        least = _WIDE_BATCH if goal.cov else _USUAL_WALKS
        walks = self.walks or max(least, self.batch_size or size)
        if goal.cov:
            return walks, self.batch_size or size
        even_size = math.ceil(walks / math.ceil(walks / size))
        return walks, min(walks, self.batch_size or even_size)

    def _check_until(self, goal: Goal, truncation: str | None) -> None:
        if self.until is None:
            return
        if goal.probability is not None or truncation or self.depth:
            raise JobError("method.until: does not go with a quantile, `truncation` or `depth`")
        if goal.thresholds and goal.sign * self.until < goal.level:
            raise JobError("method.until: the walks would stop short of the threshold")

    def _check_keys_for_means(self, goal: Goal, truncation: str | None) -> None:
        for key in ("depth", "truncation", "calls"):
            if getattr(self, key) is not None and goal.quantity != "mean":
                hint = _FOR_A_BUDGET if key == "calls" else ""
                raise JobError(f"method.{key}: `walks` takes it for a mean only.{hint}")
        clashes = {
            "goal.above": goal.thresholds and goal.sign > 0,
            "goal.below": goal.thresholds,
            "goal.probability": goal.probability,
            "method.ties": "poisson" not in self.ties,
            "method.depth": self.depth and truncation == "geometric",
            "method.walks": self.walks and self.calls,
            "goal.cov": goal.cov and self.calls,
        }
        if truncation and (clash := next((key for key in clashes if clashes[key]), None)):
            cause = "calls" if self.calls else "truncation"
            raise JobError(f"{clash}: does not go with method.{cause}")

    def rules(self, problem: Problem, size: int) -> Rules:
        kernel, sign = self.build_kernel(problem), problem.goal.sign
        return Rules(kernel, sign, size, self.steps, self.last_particle, self.ties)
