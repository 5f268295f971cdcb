"""What the [method] table of every method offers, and how one is read."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

from hpc_rare.core import Code, Diagnostic, JobError
from hpc_rare.core.spelling import suggestion
from hpc_rare.inputs.marginals import discrete_law
from hpc_rare.job.fields import Table, word
from hpc_rare.job.problem import Problem
from hpc_rare.models.reference import Reference

_RARE_VALUE = 2e-3
"""A batch of walks is likely to miss a discrete value this much rarer than its neighbour."""


class MethodTable(Table):
    """A method's keys. A subclass adds them as fields, and says how a resumed run treats them."""

    name: str

    may_rise: ClassVar[tuple[str, ...]] = ()
    """Keys that a resumed run may raise."""
    may_change: ClassVar[tuple[str, ...]] = ()
    """Keys that a resumed run may change freely."""
    goal_may_move: ClassVar[bool] = False
    """Whether a resumed run may aim further."""
    expensive: ClassVar[bool] = False
    """Whether every evaluation is to be journaled, however quick."""
    crash_rule: ClassVar[str] = "were counted as"
    """What becomes of points without an output, as in "... which were counted as 'safe'"."""
    decided_once: ClassVar[tuple[str, ...]] = ()
    """Keys that, if left open, keep the value that `settled` gave them when the run began."""
    relies_on_search: ClassVar[bool] = True
    """Whether the method has to find the event, and so can miss a rare value of an input."""
    takes_coarse: ClassVar[bool] = False
    """Whether it can use a coarse model."""
    takes_noise: ClassVar[bool] = False
    """Whether it stays unbiased if the model draws random numbers of its own."""
    takes_given: ClassVar[bool] = False
    """Whether it gives a probability that is conditional on a milder threshold."""
    takes_evidence: ClassVar[bool] = False
    """Whether it gives one that is conditional on a formula or on measurements."""

    @property
    def needs_model(self) -> bool:
        return True

    @property
    def suits_studies(self) -> bool:
        """Whether these keys hold for an output other than the one that the user knows."""
        return True

    def settled(self, problem: Problem) -> Self:
        """These settings, checked against the problem, with any that were left open decided."""
        return self

    def cautions(self, problem: Problem) -> list[Diagnostic]:
        """Warnings that follow from the job alone."""
        return [
            Diagnostic(
                Code.RARE_VALUE,
                f"inputs.{column.name} has a value that is about {1 / rare:,.0f} times rarer than "
                "its neighbour, which sampling is likely to miss. If that value matters, run each "
                "case by itself and add the results, weighted by their probabilities.",
            )
            for column, marginal in zip(problem.space.columns, problem.space.marginals, strict=True)
            if self.relies_on_search and (law := discrete_law(marginal))
            if 0 < (rare := law.leap() * (column.size or 1)) < _RARE_VALUE
        ]

    def is_expensive(self, problem: Problem) -> bool:
        return self.expensive

    def shortfall(self, problem: Problem, probability: float) -> str:
        """Why the budget is unlikely to give an estimate of such a probability, if it is."""
        return ""

    def code(self, problem: Problem) -> list[Reference]:
        """The user's functions that the method calls."""
        return []

    def check_one_probability(self, problem: Problem, any_kernel: bool = False) -> None:
        """Refuse all but one probability and, unless `any_kernel`, inputs with their own kernel."""
        name, goal = self.name, problem.goal
        if goal.quantity != "probability":
            raise JobError(f"goal.quantity: `{name}` gives a probability only; `walks` gives all")
        if len(goal.thresholds) > 1:
            raise JobError(f"goal: `{name}` takes one threshold; `walks` and `bmp` take several")
        if problem.own_kernel is not None and not any_kernel:
            raise JobError(f"method.name: `{name}` cannot be used with {problem.because}")

    def check_inputs(self, problem: Problem, most: int) -> None:
        """Refuse a problem with more than so many input values."""
        if problem.space.dimension > most:
            raise JobError(f"inputs: `{self.name}` takes at most {most:,} values; use `walks`")


Methods = Mapping[str, type[MethodTable]]
"""The table of each method, by name."""


def read_method(values: Any, methods: Methods, has_coarse: bool = False) -> MethodTable:
    """The default is the first method, or with a coarse model the first that can use one."""
    if not isinstance(values, dict):
        raise JobError(f'method: must be a table, as in [method] then name = "{values}"')
    fit = [name for name, table in methods.items() if table.takes_coarse or not has_coarse]
    name = word(values.get("name", fit[0]))
    if not isinstance(name, str) or name not in methods:
        raise JobError(f"method.name: {name!r} is not a method{suggestion(str(name), methods)}")
    if name not in fit:
        raise JobError(f'model.coarse: `{name}` would ignore it; set method.name = "{fit[0]}"')
    if "pending" not in methods[name].model_fields and word(values.get("pending")) == "auto":
        values = {key: value for key, value in values.items() if key != "pending"}
    for key in values.keys() - methods[name].model_fields.keys():
        if users := [other for other, table in methods.items() if key in table.model_fields]:
            raise JobError(f"method.{key}: `{name}` would ignore it; it is for {', '.join(users)}")
    return methods[name].read("method", {**values, "name": name})
