"""The two ways in which a part of a weighted sample is drawn, and the error that each leaves.

Either gives an unbiased estimate of a mean: the sum of its *terms*, which are the weights times a
function's values (Horvitz and Thompson 1952). They differ in how the variance of that sum is found.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpc_rare.core import Bools, Floats, State


class Variance(NamedTuple):
    """A variance, and half the variance of its own estimate, which gives its degrees of freedom."""

    total: float
    scatter: float


@dataclass(frozen=True, eq=False)
class Strata:
    """One point from each stratum of a larger sample of candidates, in the order of the strata.

    The variance is taken from the differences between neighbouring strata (Wolter 2007, chapter 8),
    and that of the candidates is added.

    Attributes
    ----------
    weights : (n,)
    candidate_weights : (n,)
        The weights that the points had as candidates.
    exact : (n,) or None
        Marks the points whose weight is the whole mass of their stratum. None is ever trimmed.
    inherited : float
        The squared relative error of the larger sample, where `candidate_weights` do not give it.
    certain : (n,) or None
        Marks the points that were sure to be picked. They stand for no others, and add no error.
    """

    weights: Floats
    candidate_weights: Floats
    exact: Bools | None = None
    inherited: float = 0.0
    certain: Bools | None = None

    def state(self) -> State:
        return {name: value for name, value in vars(self).items() if value is not None}

    @property
    def may_be_trimmed(self) -> Bools:
        marked = self.exact if self.certain is None else self.certain
        return np.ones(len(self.weights), dtype=bool) if marked is None else ~marked

    def variance(self, weights: Floats, values: Floats, share: float) -> Variance:
        """The variance of ``weights @ values``, for a part with this `share` of a sample.

        The `weights` are its own times the share. Over the whole sample, the mean of
        ``abs(values)`` is 1.
        """
        terms = weights * values
        steps = np.diff(terms if self.certain is None else terms[~self.certain]) ** 2 / 2
        if self.exact is not None:
            # Between two known masses, only a difference of the values is an error.
            known = self.exact & (terms != 0)
            both, masses = known[1:] & known[:-1], (weights[1:] + weights[:-1]) / 2
            steps[both] = ((masses * np.diff(values)) ** 2 / 2)[both]
        candidates = share * (terms @ (values * self.candidate_weights))
        total = steps.sum() + candidates + share**2 * self.inherited
        # Neighbouring steps share a point, and so count as one.
        return Variance(float(total), float(2 * steps @ steps))


@dataclass(frozen=True, eq=False)
class Draws:
    """Independent draws. Those at which every function of interest is 0 may be left out.

    Their scatter is too low when a region of large weights is seldom visited. So a second opinion
    can be given, and the larger variance is used.

    Attributes
    ----------
    weights : (n,)
    count : int
        The number of all draws.
    least_spread : float
        The second opinion, as the relative variance of a single draw.
    inherited : float
        The squared relative error of a factor that all the weights share.
    """

    weights: Floats
    count: int
    least_spread: float = 0.0
    inherited: float = 0.0

    @property
    def may_be_trimmed(self) -> Bools:
        return np.zeros(len(self.weights), dtype=bool)

    def variance(self, weights: Floats, values: Floats, share: float) -> Variance:
        """As for `Strata`."""
        terms = weights * values
        squares = terms @ terms
        seen = squares - terms.sum() ** 2 / self.count
        total = (
            max(0.0, seen, share**2 * self.least_spread / self.count) + share**2 * self.inherited
        )
        # A variance that a few terms carry has few degrees of freedom.
        carried = max(np.sum(terms**4) / squares**2 if squares else 0, 1 / max(1, self.count - 1))
        return Variance(float(total), float(total**2 * carried))


Part = Strata | Draws
