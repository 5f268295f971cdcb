"""A random field or process, as a sum of a few independent terms.

The field's normal scores at its positions are ``B xi``, with independent standard normals xi. The
columns of B come from the eigenvectors of the correlation matrix, largest first: the
Karhunen-Loève expansion. With many positions, the eigenvectors are found on a subset and carried
to the others by their best linear estimate (EOLE; Li and Der Kiureghian 1993). The terms that are
left out lower the variance a little, mostly that of the shortest waves.
"""

import functools
import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from threadpoolctl import threadpool_limits

from hpc_rare.core import Floats

Correlation = Literal["exponential", "gaussian", "matern32", "matern52"]

_MOST_NODES = 2000
"""The largest subset of the positions. Its eigenvectors take about a second."""
_TERMS_A_BLOCK = 250
"""The basis is computed in blocks that start at this many terms, which bounds the time."""
_ROWS_A_BLOCK = 1000
"""The basis is computed for this many positions at a time, which bounds the memory."""
_SURE = 3.0
"""A field is refused at once if one block of its positions, drawn at random, lacks the variance by
this many standard errors."""
_NEGLIGIBLE = 1e-8
"""This share of the variance may always be left out. Smaller terms are mostly rounding error."""
_UNEVEN = 0.02
"""The nodes' weights differ by this share. On a regular grid, some eigenvalues would otherwise be
equal, and another machine could choose other eigenvectors for them, giving xi another meaning."""


@dataclass(frozen=True)
class Expansion:
    """What defines the terms of a field.

    Attributes
    ----------
    places : tuple of tuple
        The positions, in units of the correlation lengths.
    correlation : str
    variance : float
        The share of the variance, averaged over the positions, that the terms must hold.
    """

    places: tuple[tuple[float, ...], ...]
    correlation: Correlation
    variance: float

    @functools.cached_property
    def basis(self) -> Floats:
        """B, ``(positions, terms)``. Raises ValueError if the share cannot be reached."""
        return _basis(self)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Expansion, (self.places, self.correlation, self.variance)

    def scores(self, terms: Floats) -> Floats:
        """The field's normal scores, ``(n, positions)``, at ``(n, terms)`` values of xi."""
        # Unlike BLAS, this rounds a point in the same way whichever others come with it.
        return np.einsum("nk,pk->np", np.ascontiguousarray(terms), self.basis)


def correlations(name: Correlation, first: Floats, second: Floats) -> Floats:
    """The matrix between two sets of places."""
    from scipy.spatial.distance import cdist

    distance = cdist(first, second)
    if name == "exponential":
        return np.exp(-distance)
    if name == "gaussian":
        return np.exp(-(distance**2))
    scaled = math.sqrt(3 if name == "matern32" else 5) * distance
    return (1 + scaled + (name == "matern52") * scaled**2 / 3) * np.exp(-scaled)


@functools.lru_cache(16)
def _basis(expansion: Expansion) -> Floats:
    places, name = np.array(expansion.places), expansion.correlation
    nodes, wanted = _spread_out(places), min(expansion.variance, 1 - _NEGLIGIBLE)
    weights, signs = np.random.default_rng(0).uniform(1, 1 + _UNEVEN, (2, len(nodes)))
    with threadpool_limits(1):
        weighted = np.outer(weights, weights) * correlations(name, nodes, nodes)
        values, vectors = np.linalg.eigh(weighted)
        kept = np.flatnonzero(values > _NEGLIGIBLE * 1e-2)[::-1]
        # An eigenvector's sign is arbitrary, so its product with a fixed vector is made positive.
        vectors = vectors[:, kept] * np.sign((signs - signs.mean() / 1.01) @ vectors[:, kept])
        vectors *= weights[:, None] / np.sqrt(values[kept])
        trial = places[np.random.default_rng(0).permutation(len(places))[:_ROWS_A_BLOCK]]
        held = np.sum(np.square(correlations(name, trial, nodes) @ vectors), axis=1)
        if held.mean() + _SURE * held.std() / math.sqrt(len(held)) < wanted and len(places) > len(
            nodes
        ):
            raise _too_rough(len(kept), held.mean())
        blocks = np.array_split(places, math.ceil(len(places) / _ROWS_A_BLOCK))
        basis = np.empty((len(places), 0))
        while True:
            more = vectors[:, basis.shape[1] : 2 * basis.shape[1] + _TERMS_A_BLOCK]
            rows = [correlations(name, block, nodes) @ more for block in blocks]
            basis = np.hstack([basis, np.vstack(rows)])
            shares = np.cumsum(np.einsum("pk,pk->k", basis, basis)) / len(places)
            if shares[-1] >= wanted:
                return basis[:, : np.searchsorted(shares, wanted) + 1].copy()
            if basis.shape[1] == len(kept):
                raise _too_rough(len(kept), shares[-1])


def _too_rough(terms: int, share: float) -> ValueError:
    return ValueError(
        f"{terms:,} terms hold only about {math.floor(1000 * share) / 1000:g} of the variance, as "
        "the field is so rough. Lower `variance`, or raise `length`."
    )


def _spread_out(places: Floats) -> Floats:
    """All the places, or if they are too many, each in turn that is furthest from those taken."""
    if len(places) <= _MOST_NODES:
        return places
    rows, gaps = [0], np.full(len(places), np.inf)
    while len(rows) < _MOST_NODES:
        gaps = np.minimum(gaps, ((places - places[rows[-1]]) ** 2).sum(axis=1))
        rows.append(int(gaps.argmax()))
    return places[rows]
