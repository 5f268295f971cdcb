"""What every method's table offers."""

from collections.abc import Mapping
from pathlib import Path
from typing import ClassVar, Self

from hpc_rare.core import JobError, Method, State
from hpc_rare.inputs.marginals import discrete_law
from hpc_rare.job.fields import Table
from hpc_rare.job.problem import Problem
from hpc_rare.models.reference import Reference


class MethodTable(Table):
    name: str

    may_rise: ClassVar[tuple[str, ...]] = ()
    """Keys that a resumed run may raise."""
    may_change: ClassVar[tuple[str, ...]] = ()
    """Keys that a resumed run may change freely."""
    goal_may_move: ClassVar[bool] = False
    """Whether a resumed run may aim further."""
    expensive: ClassVar[bool] = False
    """Whether every evaluation is to be journaled, however quick."""
    failure_rule: ClassVar[str] = "were counted as"
    """What becomes of failed points, as in "... which were counted as 'safe'"."""
    decided_once: ClassVar[tuple[str, ...]] = ()
    """Keys that, if left open, keep the value that `settled` gave them when the run began."""

    @property
    def needs_model(self) -> bool:
        return True

    def settled(self, problem: Problem) -> Self:
        """These settings, checked against the problem, with any that were left open decided."""
        return self

    def cautions(self, problem: Problem) -> list[str]:
        """Warnings that follow from the job alone."""
        return [
            f"inputs.{column.name} has a value that is about {1 / rare:,.0f} times rarer than its "
            "neighbour, which sampling is likely to miss. If that value matters, run each "
            "case by itself and add the results, weighted by their probabilities."
            for column, marginal in zip(problem.space.columns, problem.space.marginals, strict=True)
            if (law := discrete_law(marginal))
            and 0 < (rare := law.leap() * (column.size or 1)) < 2e-3
        ]

    def code(self, folder: Path) -> list[Reference]:
        """The user's functions that the method calls."""
        return []

    def build(self, problem: Problem, seed: int, saved: Mapping[str, State]) -> Method:
        raise TypeError("each method builds itself")


def check_plain(
    name: str, problem: Problem, most_inputs: int | None = None, any_kernel: bool = False
) -> None:
    """Refuse what a method for one probability of independent normal scores cannot do."""
    if problem.goal.quantity != "probability":
        raise JobError(
            f"goal.quantity: `{name}` gives a probability only; `walks` gives the others"
        )
    if len(problem.goal.thresholds) > 1:
        raise JobError(f"goal: `{name}` takes one threshold; `walks` and `bmp` take several")
    if problem.own_kernel is not None and not any_kernel:
        raise JobError(f"method.name: `{name}` cannot be used with {problem.because}")
    if most_inputs is not None and problem.space.dimension > most_inputs:
        raise JobError(f"inputs: `{name}` takes at most {most_inputs:,} values; `walks` takes more")
