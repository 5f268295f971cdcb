"""The keys of `subset` and `ams`."""

import math
from typing import Annotated, Self

from pydantic import Field

from hpc_rare.core import JobError
from hpc_rare.job.fields import Finite, Whole, word
from hpc_rare.job.goal import Thresholds
from hpc_rare.job.problem import Problem
from hpc_rare.methods.walks.keys import KernelTable, check_batch_size

_USUAL_SIZE = {"subset": 5000, "ams": 2000}
"""The usual population of each method. Subset simulation needs a larger one, since it keeps
less."""
_USUAL_KEPT = {"subset": 0.1, "ams": 0.7}
"""The share that each method keeps at a level. Subset simulation keeps a tenth by custom."""
_SIZE_PER_ROOT = 15
"""A population's bias falls as 1 / size, and must stay under the error, 1 / sqrt(samples)."""


class SplittingTable(KernelTable):
    samples: Annotated[Whole, Field(ge=20, le=10**8)] | None = None
    batch_size: Annotated[Whole, Field(ge=20, le=10**6)] | None = None
    kept: Annotated[Finite, Field(ge=0.01, le=0.9999)] | None = None
    levels: Thresholds | None = None

    may_rise, may_change = ("samples",), ("modes",)
    decided_once = ("samples", "batch_size")

    def settled(self, problem: Problem) -> Self:
        self.check_one_probability(problem, any_kernel=True)
        if self.sampler is not None:
            raise JobError(f"method.sampler: `{self.name}` runs Markov chains; use `walks`")
        if word(self.kernel) == "guided":
            raise JobError("method.kernel: `guided` is for `walks` alone")
        if self.levels and self.kept:
            raise JobError("method.kept: would be ignored, since method.levels are given")
        if beyond := [y for y in self.given_levels(problem) if y > problem.goal.level]:
            output = problem.goal.sign * beyond[0]
            raise JobError(f"method.levels: {output:g} is beyond the threshold")
        samples = self.samples or 2 * (self.batch_size or _USUAL_SIZE[self.name])
        largest = max(_USUAL_SIZE[self.name], _SIZE_PER_ROOT * math.isqrt(samples))
        size = min(samples, self.batch_size or math.ceil(samples / math.ceil(samples / largest)))
        check_batch_size(size, samples, problem.space.dimension)
        return super().settled(problem).model_copy(update={"samples": samples, "batch_size": size})

    @property
    def suits_studies(self) -> bool:
        return self.levels is None

    def given_levels(self, problem: Problem) -> tuple[float, ...]:
        """The job's `levels` times the goal's sign, so that they rise toward the event."""
        return tuple(sorted({problem.goal.sign * output for output in self.levels or ()}))

    def survivors(self, size: int) -> int:
        """The states of a population of this size that are kept at each level."""
        return min(size - 1, max(1, round((self.kept or _USUAL_KEPT[self.name]) * size)))
