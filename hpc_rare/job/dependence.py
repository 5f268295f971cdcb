"""The [dependence] table.

Correlations and copulas are a part of the map from standard normal space. A log density has no such
map, so it brings a Metropolis kernel of its own.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from hpc_rare.core import Goal, JobError
from hpc_rare.core.spelling import suggestion
from hpc_rare.formulas.scope import RandomField
from hpc_rare.inputs import archimedean
from hpc_rare.inputs.marginals import discrete_law
from hpc_rare.inputs.space import Space, Tie, Transform, labels
from hpc_rare.inputs.student import Student
from hpc_rare.job.correlations import Pairs, gaussian_copula
from hpc_rare.job.fields import Finite, Table, Text, Whole, Word, listed, reference, reported_as
from hpc_rare.job.file import lower_keys
from hpc_rare.job.law import NotStored
from hpc_rare.job.problem import Problem
from hpc_rare.models.python import LogDensity
from hpc_rare.models.reference import Reference
from hpc_rare.walks.density import DensityMetropolis

_FAMILIES: dict[str, Any] = {
    "clayton": archimedean.Clayton,
    "gumbel": archimedean.Gumbel,
    "frank": archimedean.Frank,
}
_THETAS = (1e-4, 100)
"""The range of theta for which the transforms are precise."""
_MOST_TIED = 50
"""The most values in a copula for which the transforms are precise."""
_SIGNS = {0: (1, 1), 90: (-1, 1), 180: (-1, -1), 270: (1, -1)}
"""What each rotation does to the first input's score, and to those of the others."""


class CopulaTable(Table):
    """One entry of ``dependence.copulas``."""

    family: Annotated[Literal["clayton", "gumbel", "frank", "student"], Word]
    inputs: Annotated[list[Text], BeforeValidator(listed)]
    theta: Finite | None = None
    tau: Annotated[Finite, Field(gt=-1, lt=1)] | None = None
    rho: Finite | list[list[Finite]] | None = None
    df: Annotated[Finite, Field(ge=1, le=1e6)] | None = None
    rotation: Whole = 0

    def tie(self, coordinates: list[int]) -> Tie:
        """The copula on these coordinates. A mistake raises ValueError."""
        count, rotation = len(coordinates), self.rotation
        if not 2 <= count <= _MOST_TIED:
            raise ValueError(f"a copula ties from 2 to {_MOST_TIED} values")
        if rotation not in _SIGNS or (rotation % 180 and count > 2):
            raise ValueError("a rotation is 180, or for a pair also 90 or 270")
        signs = np.array([_SIGNS[rotation][0], *[_SIGNS[rotation][1]] * (count - 1)], dtype=float)
        if self.family == "student":
            return Tie(np.array(coordinates), self._student(count), signs)
        if (self.theta is None) == (self.tau is None) or (self.rho, self.df) != (None, None):
            raise ValueError(f"{self.family} takes theta or tau, and nothing else")
        if (given := self.theta or self.tau or 0) < 0 and not rotation % 180:
            if self.family != "frank" or count > 2:
                raise ValueError("for a negative dependence, rotate a pair by 90 or 270")
            signs[0] *= -1
        family, least = _FAMILIES[self.family], 1 if self.family == "gumbel" else _THETAS[0]
        theta = abs(given) if self.tau is None else family.theta_of(abs(given))
        if not least <= theta <= _THETAS[1]:
            raise ValueError(f"theta must be from {least:g} to {_THETAS[1]}, and is {theta:.4g}")
        return Tie(np.array(coordinates), family(theta), signs)

    def _student(self, count: int) -> Transform:
        if self.df is None or (self.rho is None) == (self.tau is None) or self.theta is not None:
            raise ValueError("student takes df, and rho or tau")
        rho: Any = np.sin(np.pi / 2 * self.tau) if self.tau is not None else self.rho
        if isinstance(rho, list) and list(map(len, rho)) != [count] * count:
            raise ValueError(f"rho is one number, or a matrix of {count} by {count}")
        matrix = np.array(rho) if np.ndim(rho) else np.where(np.eye(count), 1.0, np.array(rho))
        is_valid = np.array_equal(matrix, matrix.T) and np.all(np.diag(matrix) == 1)
        if not (is_valid and np.linalg.eigvalsh(matrix)[0] > 1e-12):
            raise ValueError("rho must give a symmetric, positive definite matrix of correlations")
        return Student(np.linalg.cholesky(matrix).astype(float), self.df)


def _read_copulas(given: Any) -> list[CopulaTable] | None:
    place, tables = "dependence.copulas", [given] if isinstance(given, dict) else listed(given)
    lowered = (lower_keys(t, f"{place}.") if isinstance(t, dict) else t for t in tables)
    return [CopulaTable.read(place, table) for table in lowered] or None


class Dependence(Table):
    """The keys of the [dependence] table."""

    spearman: Pairs = ()
    pearson: Pairs = ()
    copulas: Annotated[list[CopulaTable] | None, BeforeValidator(_read_copulas)] = None
    log_density: Any = None

    def code(self, folder: Path) -> list[Reference]:
        """Return references to the user's code that this table names, relative to `folder`."""
        if self.log_density is None:
            return []
        return [reference("dependence.log_density", self.log_density, folder)]

    def problem(self, goal: Goal, space: Space, folder: Path) -> Problem:
        """Return the problem for this goal and space, with its own kernel if it has a density."""
        for function in self.code(folder):
            if not space.is_independent or self.spearman or self.pearson:
                raise JobError("dependence: give log_density, or the other kinds, not both")
            if any(discrete_law(marginal) for marginal in space.marginals):
                raise JobError("dependence.log_density: needs continuous inputs")
            kernel = DensityMetropolis(space, LogDensity(function, space.columns))
            return Problem(goal, space, folder, kernel, "dependence.log_density")
        return Problem(goal, space, folder)

    def tied(self, space: Space, fields: Mapping[str, RandomField]) -> Space:
        """This space of inputs, with the correlations and the copulas."""
        if any(isinstance(law, NotStored) for law in space.marginals):
            return space
        gaussian, ties = gaussian_copula(self.spearman, self.pearson, space, fields), []
        taken = set(gaussian.coordinates.tolist()) if gaussian else set()
        names = {label: [index] for index, label in enumerate(labels(space.columns))}
        names |= {c.name: list(range(c.start, c.span.stop)) for c in space.columns}
        for table in self.copulas or ():
            with reported_as(f"dependence.copulas, {table.family}", ValueError):
                coordinates = []
                for name in table.inputs:
                    if name not in names:
                        raise ValueError(f"`{name}` is not an input{suggestion(name, names)}")
                    if taken.intersection(names[name]):
                        raise ValueError(f"`{name}` is already in a copula or a correlation")
                    taken.update(names[name])
                    coordinates += names[name]
                ties.append(table.tie(coordinates))
        for column in (space.columns[index] for index in space.conditional):
            if taken.intersection(names[column.name]):
                raise JobError(f"dependence: `{column.name}` has its dependence from its formulas")
        return replace(space, copula=gaussian, ties=tuple(ties))
