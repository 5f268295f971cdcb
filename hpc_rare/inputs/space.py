"""The joint law of the inputs, as a function of independent standard normals.

A point u of standard normal space becomes a point x in physical units in two steps:

    z = L u,    x_i = F_i^-1(Phi(z_i)).

Here L is the Cholesky factor of the copula's correlation matrix, and F_i is the marginal law of
coordinate i. This is the Nataf transformation. It lets every method sample one simple law, whatever
the inputs are.

A `Tie` puts another copula in the place of L for some coordinates, and the law of a `Conditional`
input depends on the values of others. Both are Rosenblatt transforms. For a discrete input the map
is a step function, so the model is flat almost everywhere along that input's score.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from hpc_rare.core import Floats, Ints
from hpc_rare.inputs.marginals import (
    Lognormal,
    Marginal,
    Normal,
    log_tail,
    score_at,
    score_of_tails,
)

_FEW_INPUTS = 3
"""Up to this many inputs are mapped one by one. A single pass has a fixed cost of several NumPy
calls, so it pays only for more."""


@dataclass(frozen=True)
class Column:
    """Where an input sits in a point.

    Parameters
    ----------
    name : str
        The input's name in the job.
    start : int
        Its first coordinate.
    size : int or None
        The number of its copies, or None for a scalar.
    integer : bool
        Whether its values are whole numbers, and are written as such.
    large : bool
        Whether they may be whole, but are computed with as floats, since integers overflow unseen.
    constant : bool
        Whether it is no input but a constant, and so the same for all the points of a call.
    """

    name: str
    start: int
    size: int | None = None
    integer: bool = False
    large: bool = False
    constant: bool = False

    @property
    def span(self) -> slice:
        """The input's coordinates, as a slice even for a scalar."""
        return slice(self.start, self.start + (self.size or 1))

    @property
    def index(self) -> int | slice:
        """The index that takes the input out of a point, as a number if it is a scalar."""
        return self.start if self.size is None else self.span

    @property
    def labels(self) -> list[str]:
        """A name for each of the input's coordinates, such as ``x[0]``."""
        if self.size is None:
            return [self.name]
        return [f"{self.name}[{i}]" for i in range(self.size)]


def labels(columns: tuple[Column, ...]) -> list[str]:
    """Return a name for each coordinate of a point whose inputs are `columns`."""
    return [label for column in columns for label in column.labels]


def coordinates(columns: tuple[Column, ...]) -> slice | Ints:
    """The index that takes these values out of a point, in their order."""
    indices = np.array([index for c in columns for index in range(c.start, c.span.stop)], int)
    return slice(len(indices)) if np.array_equal(indices, np.arange(len(indices))) else indices


@dataclass(frozen=True)
class Copula:
    """A Gaussian copula.

    Parameters
    ----------
    coordinates : (k,) int array
        The coordinates that it ties together.
    factor : (k, k) array
        The lower Cholesky factor of the correlation matrix of their scores.
    """

    coordinates: Ints
    factor: Floats


class Transform(Protocol):
    """A copula, as a map from ``(n, k)`` independent standard normals to scores, and back."""

    def scores(self, normal: Floats) -> Floats: ...

    def normal(self, scores: Floats) -> Floats: ...


@dataclass(frozen=True)
class Tie:
    """Any other copula on ``(k,)`` coordinates. Their ``(k,)`` `signs` rotate it."""

    coordinates: Ints
    transform: Transform
    signs: Floats


class Conditional(ABC):
    """The law of an input whose parameters depend on other inputs.

    As a `Marginal`, it is the law at their medians, which serves only as a rough scale.
    """

    @abstractmethod
    def given(self, points: Floats) -> Marginal:
        """The map of ``(n, size)`` scores at ``(n, d)`` points, in which those inputs are set."""

    @abstractmethod
    def __call__(self, score: Floats) -> Floats: ...


@dataclass(frozen=True)
class Space:
    """The inputs as a function of independent standard normals.

    Parameters
    ----------
    columns : tuple of Column
        The inputs, in the order of their coordinates.
    marginals : tuple of Marginal
        The map of each input. `laws` has that of each coordinate.
    copula : Copula or None
        The dependence between coordinates. None means that they are independent.
    ties : tuple of Tie
        The other copulas, each on coordinates of its own.
    conditional : tuple of int
        The inputs whose marginal is a `Conditional`, each after those that it depends on.
    """

    columns: tuple[Column, ...]
    marginals: tuple[Marginal, ...]
    copula: Copula | None = None
    ties: tuple[Tie, ...] = ()
    conditional: tuple[int, ...] = ()

    @property
    def is_independent(self) -> bool:
        return self.copula is None and not self.ties and not self.conditional

    def with_normals(self, *columns: Column) -> "Space":
        """The space with these further scalars at its end, each a standard normal."""
        start = self.dimension if self.columns else 0
        own = (replace(column, start=start + index) for index, column in enumerate(columns))
        laws = self.marginals + (Normal(),) * len(columns)
        return replace(self, columns=(*self.columns, *own), marginals=laws)

    def law_at(self, index: int, points: Floats) -> Marginal:
        """The map of an input at ``(n, d)`` points. Only a conditional one depends on them."""
        law = self.marginals[index]
        return law.given(points) if isinstance(law, Conditional) else law

    @cached_property
    def dimension(self) -> int:
        """The number of coordinates, d."""
        return self.columns[-1].span.stop

    @cached_property
    def laws(self) -> list[Marginal]:
        """The marginal of each of the d coordinates. An input's copies all share its own."""
        inputs = zip(self.columns, self.marginals, strict=True)
        return [law for column, law in inputs for _ in range(column.size or 1)]

    def independent_law(self, coordinate: int) -> Marginal | None:
        """Return the marginal of a coordinate, or None if a copula ties it to others."""
        tied = self.copula is not None and coordinate in self.copula.coordinates
        tied |= any(coordinate in tie.coordinates for tie in self.ties)
        return None if tied else self.laws[coordinate]

    def scores(self, normal: Floats) -> Floats:
        """Map standard normal points, ``(n, d)``, to the inputs' correlated scores, ``(n, d)``.

        The result may be the very array that was given.
        """
        if self.copula is None and not self.ties:
            return normal
        scores = normal.copy()
        if (copula := self.copula) is not None:
            scores[:, copula.coordinates] = normal[:, copula.coordinates] @ copula.factor.T
        for tie in self.ties:
            rotated = tie.signs * normal[:, tie.coordinates]
            scores[:, tie.coordinates] = tie.signs * tie.transform.scores(rotated)
        return scores

    def normal(self, scores: Floats) -> Floats:
        """Invert `scores`."""
        normal = scores.copy()
        if (copula := self.copula) is not None:
            tied = scores[:, copula.coordinates]
            normal[:, copula.coordinates] = np.linalg.solve(copula.factor, tied.T).T
        for tie in self.ties:
            rotated = tie.signs * scores[:, tie.coordinates]
            normal[:, tie.coordinates] = tie.signs * tie.transform.normal(rotated)
        return normal

    def to_physical(self, normal: Floats) -> Floats:
        """Map standard normal points, ``(n, d)``, to physical units, ``(n, d)``.

        The result may be the very array that was given.
        """
        normal = self.scores(normal)
        if len(self.marginals) == 1 and not self.conditional:
            return self.marginals[0](normal)
        if len(self.marginals) > _FEW_INPUTS and self._closed_form is not None:
            s, loc, scale, logarithmic = self._closed_form
            scores = np.multiply(s, normal.T, order="C")  # NumPy is fast along a long last axis.
            scores[logarithmic] = np.exp(scores[logarithmic])
            return (loc + scale * scores).T.copy()
        physical = np.empty_like(normal)
        for column, marginal in zip(self.columns, self.marginals, strict=True):
            physical[:, column.index] = marginal(normal[:, column.index])
        for index in self.conditional:
            span = self.columns[index].span
            physical[:, span] = self.law_at(index, physical)(normal[:, span])
        return physical

    def to_normal(self, physical: Floats) -> Floats:
        """Invert `to_physical`. A discrete value goes to the median of the scores that give it."""
        return self.normal(self.own_scores(physical))

    def own_scores(self, physical: Floats) -> Floats:
        """The `scores` of ``(n, d)`` points in physical units."""
        scores = np.empty_like(physical)
        for index, column in enumerate(self.columns):
            marginal, values = self.law_at(index, physical), physical[:, column.span]
            # A discrete value has a range of scores. The probabilities at its ends are averaged.
            ends = np.array([score_at(marginal, values, inclusive=end) for end in (False, True)])
            tails = (np.logaddexp(*log_tail(side * ends)) - np.log(2) for side in (-1, 1))
            scores[:, column.span] = score_of_tails(*tails)
        return scores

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
    """Return the space of one input, ``x``, of `dimension` independent standard normals."""
    return Space((Column("x", 0, dimension),), (Normal(),))


def distinct_rows(points: Floats) -> Ints:
    """Return the rows at which the distinct ones of ``(n, d)`` points first occur, in order."""
    whole = np.ascontiguousarray(points + 0.0).view(f"V{8 * points.shape[1]}")
    return np.sort(np.unique(whole.ravel(), return_index=True)[1])
