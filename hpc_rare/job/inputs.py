"""The [inputs] and [dependence] tables, which together give the joint law of the inputs.

Correlations become a Gaussian copula, which is a part of the map from standard normal space. A log
density has no such map, so it brings a Metropolis kernel of its own.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from hpc_rare.core import Goal, JobError
from hpc_rare.core.spelling import suggestion
from hpc_rare.inputs import copula
from hpc_rare.inputs.marginals import discrete_law
from hpc_rare.inputs.space import Column, Copula, Space, labels
from hpc_rare.job.fields import Finite, Table, Text, reference, reported_as
from hpc_rare.job.law import NotStored, is_integer, is_large, read_law
from hpc_rare.job.problem import Problem
from hpc_rare.models.python import LogDensity
from hpc_rare.models.reference import Reference
from hpc_rare.walks.density import DensityMetropolis

MOST_INPUTS = 100_000
"""The most values in a point, so that a mistyped size is refused before it exhausts memory."""


class Dependence(Table):
    """The keys of the [dependence] table."""

    spearman: tuple[tuple[Text, Text, Finite], ...] = ()
    pearson: tuple[tuple[Text, Text, Finite], ...] = ()
    log_density: Any = None

    def code(self, folder: Path) -> list[Reference]:
        """Return references to the user's code that this table names, relative to `folder`."""
        if self.log_density is None:
            return []
        return [reference("dependence.log_density", self.log_density, folder)]

    def problem(self, goal: Goal, space: Space, folder: Path) -> Problem:
        """Return the problem for this goal and space, with its own kernel if it has a density."""
        for function in self.code(folder):
            if self.spearman or self.pearson:
                raise JobError("dependence: give correlations or log_density, not both")
            if any(discrete_law(marginal) for marginal in space.marginals):
                raise JobError("dependence.log_density: needs continuous inputs")
            kernel = DensityMetropolis(space, LogDensity(function, space.columns))
            return Problem(goal, space, folder, kernel, "dependence.log_density")
        return Problem(goal, space, folder)


def read_space(inputs: Any, dependence: Dependence) -> tuple[Space, dict[str, Any]]:
    """Build the joint law of the inputs.

    Parameters
    ----------
    inputs : mapping
        Each input's table or SciPy distribution, by its name.
    dependence : Dependence
        The correlations between them.

    Returns
    -------
    space : Space
        The joint law.
    tables : dict
        The inputs as plain tables, from which the law can be built again.
    """
    if not isinstance(inputs, Mapping) or not inputs:
        raise JobError(
            'inputs: name at least one, as in x = { distribution = "normal", mean = 0, std = 1 }'
        )
    columns: list[Column] = []
    marginals, tables = [], {}
    for name, given in inputs.items():
        if not isinstance(name, str) or not name.isidentifier():
            raise JobError(
                f"inputs.{name}: a name has letters, digits and underscores, a digit never first"
            )
        start = columns[-1].span.stop if columns else 0
        with reported_as(f"inputs.{name}", ValueError, ArithmeticError):
            table, marginal = read_law(name, given)
        if start + table.get("size", 1) > MOST_INPUTS:
            raise JobError(f"inputs.{name}: a job may have at most {MOST_INPUTS:,} input values")
        whole = is_integer(marginal), is_large(table, marginal)
        columns.append(Column(name, start, table.get("size"), *whole))
        marginals.append(marginal)
        tables[name] = table
    independent = Space(tuple(columns), tuple(marginals))
    return replace(independent, copula=_read_copula(dependence, independent)), tables


def _read_copula(dependence: Dependence, space: Space) -> Copula | None:
    if any(isinstance(law, NotStored) for law in space.marginals):
        return None
    names = {label: index for index, label in enumerate(labels(space.columns))}
    correlations: dict[tuple[int, int], float] = {}
    for kind, convert in (("spearman", copula.from_spearman), ("pearson", copula.from_pearson)):
        for first, second, value in getattr(dependence, kind):
            with reported_as(f"dependence.{kind}, {first} with {second}", ValueError):
                for label in (first, second):
                    if label not in names:
                        raise ValueError(f"`{label}` is not an input{suggestion(label, names)}")
                i, j = sorted((names[first], names[second]))
                if i == j or (i, j) in correlations:
                    raise ValueError("list each pair of two different inputs once")
                if not -1 < value < 1:
                    raise ValueError(f"a correlation lies strictly between -1 and 1, not {value:g}")
                correlations[i, j] = convert(value, space.laws[i], space.laws[j])
    with reported_as("dependence", ValueError):
        return copula.copula(correlations) if correlations else None
