"""The joint law of the inputs."""

import bisect
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpc_rare.core import Floats, Ints
from hpc_rare.inputs.marginals import Lognormal, Marginal, Normal


@dataclass(frozen=True)
class Column:
    """Where an input sits in a point. `size` is None for a scalar."""

    name: str
    start: int
    size: int | None = None
    integer: bool = False

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + (self.size or 1))

    @property
    def index(self) -> int | slice:
        return self.start if self.size is None else self.span

    @property
    def labels(self) -> list[str]:
        if self.size is None:
            return [self.name]
        return [f"{self.name}[{i}]" for i in range(self.size)]


def labels(columns: tuple[Column, ...]) -> list[str]:
    """One name for each coordinate of a point."""
    return [label for column in columns for label in column.labels]


@dataclass(frozen=True)
class Copula:
    """A Gaussian copula: the coordinates it ties, and its correlation's Cholesky factor."""

    coordinates: Ints
    factor: Floats


@dataclass(frozen=True)
class Space:
    """The inputs as a function of independent standard normals."""

    columns: tuple[Column, ...]
    marginals: tuple[Marginal, ...]
    copula: Copula | None = None

    @cached_property
    def dimension(self) -> int:
        return self.columns[-1].span.stop

    def independent_law(self, coordinate: int) -> Marginal | None:
        """The map of a coordinate, unless the copula ties it to others."""
        if self.copula is not None and coordinate in self.copula.coordinates:
            return None
        column = bisect.bisect_right(self.columns, coordinate, key=lambda column: column.start)
        return self.marginals[column - 1]

    def scores(self, normal: Floats) -> Floats:
        """Each input's own normal score, which the copula correlates. May be the same array."""
        if self.copula is None:
            return normal
        tied, scores = self.copula.coordinates, normal.copy()
        scores[:, tied] = normal[:, tied] @ self.copula.factor.T
        return scores

    def to_physical(self, normal: Floats) -> Floats:
        """Map standard normal points, ``(n, d)``, to physical units. May be the same array."""
        normal = self.scores(normal)
        if len(self.marginals) == 1:
            return self.marginals[0](normal)
        if len(self.marginals) > 3 and self._closed_form is not None:
            s, loc, scale, logarithmic = self._closed_form
            scores = np.multiply(s, normal.T, order="C")  # NumPy is fast along a long last axis.
            scores[logarithmic] = np.exp(scores[logarithmic])
            return (loc + scale * scores).T.copy()
        physical = np.empty_like(normal)
        for column, marginal in zip(self.columns, self.marginals, strict=True):
            physical[:, column.index] = marginal(normal[:, column.index])
        return physical

    @cached_property
    def _closed_form(self) -> tuple[Floats, Floats, Floats, Ints] | None:
        """If the inputs are all normal or lognormal, parameters that map them in one pass."""
        rows = []
        for column, law in zip(self.columns, self.marginals, strict=True):
            if not isinstance(law, Normal | Lognormal):
                return None
            shape = law.s if isinstance(law, Lognormal) else 1.0
            rows += [(shape, law.loc, law.scale, isinstance(law, Lognormal))] * (column.size or 1)
        s, loc, scale, logarithmic = np.array(rows).T[:, :, None]
        return s, loc, scale, np.flatnonzero(logarithmic)


def standard_space(dimension: int) -> Space:
    return Space((Column("x", 0, dimension),), (Normal(),))


def distinct_rows(points: Floats) -> Ints:
    """The row at which each of ``(n, d)`` points first occurs, in order."""
    whole = np.ascontiguousarray(points + 0.0).view(f"V{8 * points.shape[1]}")
    return np.sort(np.unique(whole.ravel(), return_index=True)[1])
