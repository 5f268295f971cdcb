"""The [optimize] table: the least cost at which a design meets its target."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from hpc_rare.core import Floats, Goal, JobError, probability_of, reliability_index
from hpc_rare.core.spelling import canonical, suggestion
from hpc_rare.formulas.event import Event
from hpc_rare.formulas.formula import Formula, too_many_values
from hpc_rare.formulas.scope import Scope
from hpc_rare.inputs.variables import Variable
from hpc_rare.job.fields import Table, Text, finite, listed, reported_as
from hpc_rare.job.scope import check_names, distinct_values

MOST_VARIABLES = 12
"""Each variable is a dimension for the surrogate to learn, and a run has only a few rounds."""
_BETAS = 0.5, 10.0
"""The range of a target. Codes of practice ask for 1.3 to 5.2."""
THE_EVENT = ""
"""Stands for the goal's own event, where a limit state has its name."""


class OptimizeTable(Table):
    """The keys of the [optimize] table."""

    variables: Annotated[dict[str, Any], Field(min_length=1, max_length=MOST_VARIABLES)]
    minimize: Text | None = None
    beta: Any = None
    probability: Any = None
    constraints: Annotated[list[Text], BeforeValidator(listed), Field(max_length=100)] = Field(
        default_factory=list
    )

    def read_variables(self) -> tuple[Variable, ...]:
        check_names("optimize.variables", self.variables, Scope(()))
        return tuple(_variable(name, given) for name, given in self.variables.items())

    @property
    def names_limit_states(self) -> bool:
        return isinstance(self.beta or self.probability, Mapping)


def _variable(name: str, given: Any) -> Variable:
    place = f"optimize.variables.{name}"
    if has_sizes := isinstance(given, Mapping):
        if set(given) != {"sizes"}:
            raise JobError(f"{place}: give [low, high], or the stock sizes as {{ sizes = [...] }}")
        given = given["sizes"]
    if len(values := distinct_values(place, given)) < 2:
        raise JobError(f"{place}: give its bounds as [low, high], or three or more stock sizes")
    if has_sizes or len(values) > 2:
        return Variable(name, min(values), max(values), tuple(sorted(values)))
    if values[0] > values[1]:
        raise JobError(f"{place}: the lower bound comes first")
    return Variable(name, float(values[0]), float(values[1]))


@dataclass(frozen=True)
class Optimization:
    """What is asked of a design.

    Attributes
    ----------
    scope : Scope
        The job's, with the variables among the inputs.
    targets : dict of str to float
        The least β of `THE_EVENT`, or of each limit state that has one.
    cost : Formula or None
        With None, the design is to meet its target and no more.
    constraints : list of Event
        Each must hold.
    """

    scope: Scope
    variables: tuple[Variable, ...]
    targets: dict[str, float]
    cost: Formula | None
    constraints: list[Event]

    @classmethod
    def read(cls, table: OptimizeTable, scope: Scope, goal: Goal) -> "Optimization":
        variables, sizes = table.read_variables(), scope.sizes
        if goal.quantity != "probability" or len(goal.thresholds) > 1 or goal.given is not None:
            raise JobError("optimize: the goal must be one probability, with no `given`")
        if scope.sweep or scope.evidence:
            raise JobError("optimize: cannot go with a sweep, or with evidence")
        if table.minimize is None and len(variables) > 1:
            raise JobError("optimize.minimize: is missing; with several variables it says the cost")
        cost = Formula(table.minimize, "optimize.minimize", sizes) if table.minimize else None
        if cost and cost.size > 1:
            raise too_many_values(cost.place, cost.size)
        texts = table.constraints
        constraints = [Event(text, "optimize.constraints", sizes, False, {}) for text in texts]
        random = {canonical(column.name) for column in scope.inputs}
        for key, each in [("minimize", cost), *(("constraints", c) for c in constraints)]:
            for name in sorted(scope.behind(each.names) & random) if each else ():
                raise JobError(f"optimize.{key}: `{name}` is random, so it cannot be used here")
        found = cls(scope.jointly(), variables, _targets(table, scope), cost, constraints)
        if not np.isfinite(found.costs(found.spread_designs())).any():
            raise JobError("optimize.minimize: it has no value within the variables' bounds")
        return found

    def spread_designs(self, count: int = 2000) -> Floats:
        """Designs from all over the bounds."""
        positions = np.random.default_rng(0).random((len(self.variables), count))
        return np.transpose([v.nearest(p) for v, p in zip(self.variables, positions, strict=True)])

    def _values(self, designs: Floats) -> dict[str, Floats]:
        inputs = np.ones((len(designs), self.scope.width - len(self.variables)))
        needed = self.scope.behind(n for c in (self.cost, *self.constraints) if c for n in c.names)
        return self.scope.only(needed).values_at(np.hstack([inputs, designs]), {})

    def costs(self, designs: Floats) -> Floats:
        """``(n,)``, for ``(n, k)`` designs."""
        count = len(designs)
        return self.cost.single(self._values(designs), count) if self.cost else np.zeros(count)

    def room(self, designs: Floats) -> Floats:
        """``(n, c)``. A design keeps all the constraints if none of its values is negative."""
        values, count = self._values(designs), len(designs)
        columns = [each.margin(each.margins(values, count)) for each in self.constraints]
        return np.nan_to_num(np.reshape(columns, (len(columns), count)).T, nan=-1)


def _targets(table: OptimizeTable, scope: Scope) -> dict[str, float]:
    if (table.beta is None) == (table.probability is None):
        raise JobError("optimize: give the target as `beta` or as `probability`, and not both")
    key = "beta" if table.probability is None else "probability"
    given, targets = getattr(table, key), {}
    if given == {}:
        raise JobError(f"optimize.{key}: names no limit state")
    for name, value in (given if isinstance(given, Mapping) else {THE_EVENT: given}).items():
        place, states = f"optimize.{key}{name and '.'}{name}", scope.limit_states
        if isinstance(given, Mapping) and canonical(str(name)) not in states:
            raise JobError(f"{place}: is not a limit state{suggestion(str(name), states)}")
        with reported_as(place, ValueError):
            beta = finite(value) if key == "beta" else reliability_index(finite(value))
            if not _BETAS[0] <= beta <= _BETAS[1]:
                ends = _BETAS if key == "beta" else map(probability_of, _BETAS[::-1])
                raise ValueError("must lie from {:.3g} to {:.3g}".format(*ends))
        targets[canonical(name)] = beta
    return targets
