"""A law whose parameters are formulas in constants and other inputs."""

import contextlib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpc_rare.core import Floats, RunError
from hpc_rare.core.spelling import canonical
from hpc_rare.formulas.formula import Formula
from hpc_rare.inputs.marginals import CLOSED_FORMS, EXTREME_SCORE, Marginal, Truncated, nearer_tail
from hpc_rare.inputs.space import Column, Conditional
from hpc_rare.job.law import in_scipy, must_be_positive


@dataclass(frozen=True)
class FormulaLaw(Conditional):
    """A `Conditional` from an input's table.

    Attributes
    ----------
    name, law : str
    parameters : dict
        A number or a `Formula` for each key.
    parents : tuple of Column
        The inputs that the formulas use.
    constants : dict
        The other values that they use, each ``(1, k)``.
    typical : Marginal
        The law at the parents' medians.
    """

    name: str
    law: str
    parameters: dict[str, Any]
    parents: tuple[Column, ...]
    constants: Mapping[str, Floats]
    typical: Marginal

    def __call__(self, score: Floats) -> Floats:
        return self.typical(score)

    def values(self, points: Floats) -> dict[str, Any]:
        """The parameters at ``(n, d)`` points."""
        given = {canonical(parent.name): points[:, parent.span] for parent in self.parents}
        return evaluated(self.parameters, {**self.constants, **given}, len(points))

    def given(self, points: Floats) -> Marginal:
        with contextlib.suppress(ValueError):
            return self._marginal(self.values(points))
        for point in points:
            try:
                self._marginal(values := self.values(point[None]))
            except ValueError as error:
                raise RunError(self._complaint(error, values, point)) from None
        raise RunError(f"inputs.{self.name}: its parameters leave their range")

    def _complaint(self, error: ValueError, values: dict[str, Any], point: Floats) -> str:
        formulas = [key for key, each in self.parameters.items() if isinstance(each, Formula)]
        found = ", ".join(f"{key} = {_span(values[key])}" for key in formulas)
        pairs = (pair for c in self.parents for pair in zip(c.labels, point[c.span], strict=True))
        place = ", ".join(f"{label} = {value:.6g}" for label, value in pairs) or "its positions"
        return (
            f"inputs.{self.name}: {error}, but its formulas give {found} at {place:.300}. Rare "
            "events take the inputs far out. Bound the formula with max or min, or truncate them."
        )

    def _marginal(self, values: dict[str, Any]) -> Marginal:
        for key, value in values.items():
            if np.any(np.isnan(value) if key in ("lower", "upper") else ~np.isfinite(value)):
                raise ValueError(f"{key} must be a finite number")
            if must_be_positive(self.law, key) and not np.all(value > 0):
                raise ValueError(f"{key} must be above 0")
        shape, left = np.broadcast_shapes(*map(np.shape, values.values())), dict(values)
        family, arguments, by_handbook = in_scipy(self.name, self.law, left)
        marginal: Marginal = (
            CLOSED_FORMS[family](**arguments)
            if by_handbook and family in CLOSED_FORMS
            else _ByScipy(family, arguments)
        )
        if not left:
            return marginal
        ends = left.get("lower", -math.inf), left.get("upper", math.inf)
        return Truncated(marginal, *(np.broadcast_to(end, shape) for end in ends))


def _span(values: Floats) -> str:
    least, most = np.min(values), np.max(values)
    return f"{least:.6g} to {most:.6g}" if least < most else f"{least:.6g}"


class _ByScipy:
    """SciPy's quantiles, from the nearer tail, for arrays of parameters."""

    def __init__(self, family: str, arguments: dict[str, Any]):
        from scipy import stats

        self._family, self._arguments = getattr(stats, family), arguments
        if np.isnan(self._family.support(**arguments)).any():
            raise ValueError(
                f"its parameters must be in the range that scipy.stats.{family} allows"
            )

    def __call__(self, score: Floats) -> Floats:
        tail = nearer_tail(np.clip(score, -EXTREME_SCORE, EXTREME_SCORE))
        below, above = (
            side(tail, **self._arguments) for side in (self._family.ppf, self._family.isf)
        )
        return np.where(score < 0, below, above)


def evaluated(
    parameters: dict[str, Any], known: Mapping[str, Floats], count: int
) -> dict[str, Any]:
    """These parameters, with each formula replaced by its ``(count, k)`` values."""
    return {
        key: value(known, count) if isinstance(value, Formula) else value
        for key, value in parameters.items()
    }
