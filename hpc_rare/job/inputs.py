"""The [inputs] and [dependence] tables."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hpc_rare.core import Goal, JobError
from hpc_rare.core.spelling import suggestion
from hpc_rare.inputs import copula
from hpc_rare.inputs.marginals import Marginal, discrete_law
from hpc_rare.inputs.space import Column, Copula, Space, labels
from hpc_rare.job.fields import Finite, Table, Text, reference
from hpc_rare.job.law import NotStored, is_integer, read_law
from hpc_rare.job.problem import Problem
from hpc_rare.models.python import LogDensity
from hpc_rare.models.reference import Reference
from hpc_rare.walks.density import DensityMetropolis

MOST_INPUTS = 100_000


class Dependence(Table):
    spearman: tuple[tuple[Text, Text, Finite], ...] = ()
    pearson: tuple[tuple[Text, Text, Finite], ...] = ()
    log_density: Any = None

    def code(self, folder: Path) -> list[Reference]:
        if self.log_density is None:
            return []
        return [reference("dependence.log_density", self.log_density, folder)]

    def problem(self, goal: Goal, space: Space, folder: Path) -> Problem:
        for function in self.code(folder):
            if self.spearman or self.pearson:
                raise JobError("dependence: give correlations or log_density, not both")
            if any(discrete_law(marginal) for marginal in space.marginals):
                raise JobError("dependence.log_density: needs continuous inputs")
            kernel = DensityMetropolis(space, LogDensity(function, space.columns))
            return Problem(goal, space, folder, kernel, "dependence.log_density")
        return Problem(goal, space, folder)


def read_space(inputs: Any, dependence: Dependence) -> tuple[Space, dict[str, Any]]:
    """The joint law, and the inputs as plain tables from which it can be built again."""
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
        try:
            table, marginal = read_law(name, given)
        except JobError:
            raise
        except (ValueError, ArithmeticError) as error:
            raise JobError(f"inputs.{name}: {error}") from None
        if start + table.get("size", 1) > MOST_INPUTS:
            raise JobError(f"inputs.{name}: a job may have at most {MOST_INPUTS:,} input values")
        columns.append(Column(name, start, table.get("size"), is_integer(marginal)))
        marginals.append(marginal)
        tables[name] = table
    tied = _read_copula(dependence, tuple(columns), marginals)
    return Space(tuple(columns), tuple(marginals), tied), tables


def _read_copula(
    dependence: Dependence, columns: tuple[Column, ...], marginals: list[Marginal]
) -> Copula | None:
    if any(isinstance(law, NotStored) for law in marginals):
        return None
    names = {label: index for index, label in enumerate(labels(columns))}
    laws = [law for column, law in zip(columns, marginals, strict=True) for _ in column.labels]
    correlations: dict[tuple[int, int], float] = {}
    for kind, convert in (("spearman", copula.from_spearman), ("pearson", copula.from_pearson)):
        for first, second, value in getattr(dependence, kind):
            try:
                for label in (first, second):
                    if label not in names:
                        raise ValueError(f"`{label}` is not an input{suggestion(label, names)}")
                i, j = sorted((names[first], names[second]))
                if i == j or (i, j) in correlations:
                    raise ValueError("list each pair of two different inputs once")
                if not -1 < value < 1:
                    raise ValueError(f"a correlation lies strictly between -1 and 1, not {value:g}")
                correlations[i, j] = convert(value, laws[i], laws[j])
            except ValueError as error:
                raise JobError(f"dependence.{kind}, {first} with {second}: {error}") from None
    try:
        return copula.copula(correlations) if correlations else None
    except ValueError as error:
        raise JobError(f"dependence: {error}") from None
