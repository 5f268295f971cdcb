"""The correlations of a job, as pairs or as a matrix, between inputs, copies or whole fields."""

import functools
import itertools
from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import BeforeValidator

from hpc_rare.core import Floats, Ints
from hpc_rare.core.spelling import suggestion
from hpc_rare.formulas.formula import Formula
from hpc_rare.formulas.scope import RandomField
from hpc_rare.inputs import copula
from hpc_rare.inputs.marginals import Marginal
from hpc_rare.inputs.space import Copula, Space
from hpc_rare.job.conditional import FormulaLaw
from hpc_rare.job.fields import Finite, Text, finite, listed, reported_as
from hpc_rare.job.file import lower_keys

_MOST_TIED = 5000
"""The most values that may be correlated. Their matrix is factorised, and applied to every
point."""
_ROUNDING = 1e-9
"""A computed matrix may be this far from symmetric, and from 1 on its diagonal."""


def _as_pairs(given: Any) -> Any:
    """The pairs, with those of each matrix among them written out."""
    entries = [given] if isinstance(given, Mapping) else listed(given)
    return [p for e in entries for p in (_of_matrix(e) if isinstance(e, Mapping) else [e])]


def _of_matrix(given: Mapping[str, Any]) -> list[tuple[str, str, float]]:
    if (table := lower_keys(dict(given), "dependence.")).keys() != {"inputs", "matrix"}:
        raise ValueError(
            'a matrix is given as { inputs = ["a", "b"], matrix = [[1, 0.5], [0.5, 1]] }'
        )
    names, matrix = listed(table["inputs"]), table["matrix"]
    rows = [list(map(finite, listed(row))) for row in listed(getattr(matrix, "values", matrix))]
    if len(names) == 1 < len(rows):
        names = [f"{names[0]}[{index}]" for index in range(len(rows))]
    count, lengths = len(names), list(map(len, rows))
    if count < 2:
        raise ValueError("a correlation matrix needs two or more inputs")
    if lengths not in ([count] * count, list(range(1, count + 1))):
        raise ValueError(
            f"{count} inputs need a matrix of {count} by {count}, or its lower triangle"
        )
    for name, value in ((names[i], rows[i][i]) for i in range(count)):
        if abs(value - 1) > _ROUNDING:
            raise ValueError(
                f"a correlation matrix has 1 on its diagonal, but {value:g} for {name}"
            )
    places = list(itertools.combinations(range(count), 2))
    for i, j in places if lengths[0] == count else ():
        if abs(rows[i][j] - rows[j][i]) > _ROUNDING:
            raise ValueError(
                f"the matrix must be symmetric, but has {rows[i][j]:g} and {rows[j][i]:g} for "
                f"{names[i]} with {names[j]}"
            )
    return [(names[i], names[j], rows[j][i]) for i, j in places]


Pairs = Annotated[tuple[tuple[Text, Text, Finite], ...], BeforeValidator(_as_pairs)]


class _Member(NamedTuple):
    """What a name in a pair stands for. The coordinates of a `field` are its terms."""

    coordinates: Ints
    law: Marginal
    field: RandomField | None = None


def gaussian_copula(
    spearman: Pairs, pearson: Pairs, space: Space, fields: Mapping[str, RandomField]
) -> Copula | None:
    """The copula that gives these correlations, if there are any. A mistake raises JobError."""
    if not (spearman or pearson):
        return None
    members, entries = _members(space, fields), []
    kinds = ("spearman", spearman, copula.from_spearman), ("pearson", pearson, copula.from_pearson)
    for kind, pairs, convert in kinds:
        of_scores = functools.cache(lambda r, i, j, f=convert: f(r, members[i].law, members[j].law))
        for first, second, value in pairs:
            with reported_as(place := f"dependence.{kind}, {first} with {second}", ValueError):
                for name in (name for name in (first, second) if name not in members):
                    raise ValueError(f"`{name}` is not an input{suggestion(name, members)}")
                if not -1 < value < 1:
                    raise ValueError(f"a correlation lies strictly between -1 and 1, not {value:g}")
                if kind == "pearson" and any(_changes_shape(members[n]) for n in (first, second)):
                    raise ValueError(
                        "a field's law changes its shape with its formulas, so no one Pearson "
                        "correlation holds at every position. Give a `spearman` correlation"
                    )
                rho = value and of_scores(value, first.partition("[")[0], second.partition("[")[0])
                entries.append((place, _paired(members[first], members[second]), value, rho))
    coordinates = np.unique(np.hstack([both for _, both, _, _ in entries]))
    with reported_as("dependence", ValueError):
        _check_count(len(coordinates))
    given, scores, taken = (np.eye(len(coordinates)) for _ in range(3))
    for place, both, value, rho in entries:
        i, j = np.searchsorted(coordinates, both)
        with reported_as(place, ValueError):
            if taken[i, j].any():
                raise ValueError("list each pair of two different inputs once")
        for matrix, number in (given, value), (scores, rho), (taken, 1):
            matrix[i, j] = matrix[j, i] = number
    with reported_as("dependence", ValueError):
        return Copula(coordinates, _factor(given, scores))


def _changes_shape(member: _Member) -> bool:
    """Whether this is a field whose formulas do more than shift or scale its law."""
    if member.field is None or not isinstance(law := member.law, FormulaLaw):
        return False
    varied = {key for key, value in law.parameters.items() if isinstance(value, Formula)}
    if {"lower", "upper"} & law.parameters.keys():
        return law.law != "uniform"
    scaled = varied == {"mean"} and "cov" in law.parameters
    return not (scaled or law.law in ("normal", "gumbel", "gumbel_min", "exponential"))


def _members(space: Space, fields: Mapping[str, RandomField]) -> dict[str, _Member]:
    members: dict[str, _Member] = {}
    for column, law in zip(space.columns, space.marginals, strict=True):
        own = np.arange(column.start, column.span.stop)
        members |= {label: _Member(own[[i]], law) for i, label in enumerate(column.labels)}
        members[column.name] = _Member(own, law)
    for name, field in fields.items():
        members[name] = _Member(members[field.terms].coordinates, field.marginal, field)
    return members


def _paired(first: _Member, second: _Member) -> Ints:
    """The ``(2, k)`` coordinates that a pair of names correlates."""
    one, other = first.coordinates, second.coordinates
    _check_count(max(len(one), len(other)))
    if first.field or second.field:
        if not (first.field and second.field) or first is second:
            raise ValueError(
                "a field can be correlated only with another field. To tie it to a single input, "
                "write its mean as a formula in that input"
            )
        if first.field.expansion != second.field.expansion:
            raise ValueError(
                "the two fields need the same positions, correlation, length and variance"
            )
    if first is second and len(one) > 1:
        return one[np.array(np.triu_indices(len(one), 1))]
    if len({len(one), len(other)} - {1}) > 1:
        raise ValueError(f"they are paired copy by copy, but have {len(one)} and {len(other)}")
    return np.array(np.broadcast_arrays(one, other))


def _check_count(count: int) -> None:
    if count > _MOST_TIED:
        raise ValueError(f"at most {_MOST_TIED:,} values may be correlated, not {count:,}")


def _factor(given: Floats, scores: Floats) -> Floats:
    """The Cholesky factor of the scores' correlations, which stand for the `given` ones."""
    try:
        return np.linalg.cholesky(scores).astype(float)
    except np.linalg.LinAlgError:
        own, least = (np.linalg.eigvalsh(each)[0] for each in (given, scores))
    if own <= 0:
        raise ValueError(
            "these correlations cannot all hold at once: their matrix is not positive definite, "
            f"with an eigenvalue of {own:.3g} (a pair that is not listed counts as uncorrelated)"
        )
    raise ValueError(
        "the matrix of these correlations is valid, but a Gaussian copula cannot give it with "
        "these laws. Transformed to normal scores, it is not positive definite: its least "
        f"eigenvalue is {least:.3g}. Correlations that are about "
        f"{max(0.01, least / (least - 1)):.0%} weaker would do."
    )
