"""The [method] table: each method's keys, and how it is built from them."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self

from pydantic import Field

from hpc_rare.core import Goal, JobError, Method, State
from hpc_rare.inputs.space import Space
from hpc_rare.job.fields import Flag, Table, Whole, word
from hpc_rare.methods.walks import MOST_WALKS, Walks
from hpc_rare.spelling import suggestion
from hpc_rare.walks.batch import Rules
from hpc_rare.walks.kernels import Kernel

MOST_BATCH_VALUES = 2 * 10**8
"""Walks in a batch times inputs."""
MOST_BATCHES = 10**6


class MethodTable(Table):
    name: str

    may_rise: ClassVar[tuple[str, ...]] = ()
    """Keys that a resumed run may raise."""
    decided_once: ClassVar[tuple[str, ...]] = ()
    """Keys that, if left open, keep the value that `settled` gave them when the run began."""

    def settled(self, goal: Goal, space: Space) -> Self:
        """These settings, checked against the job, with any that were left open decided."""
        return self

    def build(self, goal: Goal, space: Space, seed: int, saved: Mapping[str, State]) -> Method:
        raise TypeError("each method builds itself")


class WalksTable(MethodTable):
    walks: Annotated[Whole, Field(ge=2, le=MOST_WALKS)] | None = None
    batch_size: Annotated[Whole, Field(ge=2, le=10**6)] | None = None
    steps: Annotated[Whole, Field(ge=1, le=10_000)] = 3
    last_particle: Flag = False

    may_rise = ("walks",)
    decided_once = ("walks", "batch_size")

    def settled(self, goal: Goal, space: Space) -> Self:
        # A batch's bias falls as 1 / size, and must stay well under the error, 1 / sqrt(walks).
        foreseen = min(MOST_WALKS, max(self.walks or 0, 40 / max(goal.cov or 1, 1e-9) ** 2))
        size = self.batch_size or 1000 * math.ceil(6 * math.sqrt(foreseen) / 1000)
        if not self.batch_size and foreseen >= 8000:
            size = max(size, 2000)  # Once there are several batches, wider rounds cost less CPU.
        walks = self.walks or max(2000 if goal.cov else 4000, size)
        if not goal.cov:
            size = min(walks, self.batch_size or math.ceil(walks / math.ceil(walks / size)))
        if size * space.dimension > MOST_BATCH_VALUES:
            raise JobError(
                f"method.batch_size: with {space.dimension:,} inputs the limit is "
                f"{MOST_BATCH_VALUES // space.dimension:,}"
            )
        if walks > size * MOST_BATCHES:
            raise JobError(f"method.batch_size: a run may have at most {MOST_BATCHES:,} batches")
        return self.model_copy(update={"walks": walks, "batch_size": size})

    def build(self, goal: Goal, space: Space, seed: int, saved: Mapping[str, State]) -> Method:
        assert self.walks is not None and self.batch_size is not None
        moved = 1 if self.last_particle else max(1, self.batch_size // 3)
        rules = Rules(Kernel(space), goal.sign, self.batch_size, self.steps, moved)
        return Walks(goal, rules, self.walks, seed, saved)


METHODS: dict[str, type[MethodTable]] = {"walks": WalksTable}


def read_method(values: Any) -> MethodTable:
    if not isinstance(values, dict):
        raise JobError(f'method: must be a table, as in [method] then name = "{values}"')
    name = word(values.get("name", "walks"))
    if not isinstance(name, str) or name not in METHODS:
        raise JobError(f"method.name: {name!r} is not a method{suggestion(str(name), METHODS)}")
    for key in values.keys() - METHODS[name].model_fields.keys():
        if users := [other for other, table in METHODS.items() if key in table.model_fields]:
            raise JobError(f"method.{key}: `{name}` would ignore it; it is for {', '.join(users)}")
    return METHODS[name].read("method", {**values, "name": name})
