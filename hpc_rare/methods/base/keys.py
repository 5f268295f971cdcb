"""The keys that several methods share."""

import contextlib
from typing import Annotated, Any, Literal, Self

from pydantic import PlainValidator, TypeAdapter

from hpc_rare.core import JobError
from hpc_rare.job.fields import Text, Whole, Word, word
from hpc_rare.job.method import MethodTable
from hpc_rare.job.problem import Problem

AUTO = "auto"
"""As `pending`, this leaves the number to the run's first start."""
MOST_PENDING = 100_000
"""No budget of a method that learns is larger."""


def _read_pending(value: Any) -> int | str:
    if isinstance(value, str) and word(value) == AUTO:
        return AUTO
    with contextlib.suppress(ValueError):
        if 0 <= (number := TypeAdapter(Whole).validate_python(value)) <= MOST_PENDING:
            return number
    raise ValueError(f'must be "{AUTO}", or a whole number from 0 to {MOST_PENDING:,}')


Pending = Annotated[int, PlainValidator(_read_pending)]
"""The most simulations that a method which learns may have chosen, and not yet learnt from.

A job may give `AUTO`, which becomes a number before any plan is made.
"""


class SearchTable(MethodTable):
    """The key of a method that searches for failure modes."""

    modes: Annotated[Literal["search", "trust"], Word] | None = None

    def why_no_search(self, problem: Problem) -> str:
        """What rules a search out, if anything does."""
        return problem.because if problem.goal.target else "a plain mean"

    def searches(self, problem: Problem) -> bool:
        return self.modes != "trust" and not self.why_no_search(problem)

    def settled(self, problem: Problem) -> Self:
        if self.modes == "search" and (cause := self.why_no_search(problem)):
            raise JobError(f"method.modes: there is no search for failure modes with {cause}")
        return super().settled(problem)


class DataTable(MethodTable):
    """The keys of a method that can start from existing simulations."""

    data: Text | None = None
    data_output: Text | None = None
    sheet: Text | None = None

    def settled(self, problem: Problem) -> Self:
        if (self.data_output or self.sheet) and not self.data:
            key = "data_output" if self.data_output else "sheet"
            raise JobError(f"method.{key}: would be ignored without method.data")
        return super().settled(problem)
