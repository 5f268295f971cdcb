"""How the simulations of a round are spread over a surrogate's index.

Each rule is a *factor*: the density of the chosen points over that of the inputs, as a function of
the index. With π the probability of failure there, Neyman's rule gives the least variance::

    factor = sqrt(π (1 - π))

A surrogate's errors have heavier tails than a normal law. So part of a sample takes the noise to be
larger, and a little of it is spread over all milder indices. A mistake then brings no huge weight.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from hpc_rare.core import Floats
from hpc_rare.surrogates.ranking.boundary import Boundary

FURTHEST_INDEX = 23.0
"""No sample goes further. The probability there is below 1e-110."""
_GRID = np.arange(-4, FURTHEST_INDEX + 6, 0.005)
_LOG_MASSES = special.log_softmax(-(_GRID**2) / 2)
_SURE_FAILURES = 0.03
"""This is added to 1 - π, so that the inside of the failure domain is sampled too."""
_DOUBTING_SHARE = 0.3
"""The share of a sample that takes the noise to be larger."""
_DOUBT = 0.14
"""It adds this to the noise, since even a very good surrogate has its weak places."""
_INSIDE_SHARE = 0.2
"""The share that follows the predicted failures. It serves if the cut has been put too low."""
_ON_THE_WAY_SHARE = 0.05
"""The share that is even over the indices up to the cut, and so serves milder thresholds."""
_LEARNING_WIDTHS = (0.1, 0.3)
"""Points that only teach lie about the cut with the noise as their spread, kept in this range."""


@dataclass(frozen=True, eq=False)
class Factor:
    """A factor, by its logarithm on a fine grid. Its mean under the standard normal law is 1."""

    logs: Floats

    @classmethod
    def of(cls, log_factor: Callable[[Floats], Floats]) -> "Factor":
        logs = log_factor(_GRID)
        return cls(logs - special.logsumexp(logs + _LOG_MASSES))

    @classmethod
    def mixed(cls, factors: Sequence["Factor"], shares: Sequence[float] | None = None) -> "Factor":
        """Each of the factors gets its share of the points, by default an equal one."""
        odds = np.array(shares or [1.0] * len(factors))[:, None]
        return cls(special.logsumexp([each.logs for each in factors], 0, odds / odds.sum()))

    def __call__(self, indices: Floats) -> Floats:
        """The log of the factor."""
        return np.interp(indices, _GRID, self.logs)


PLAIN = Factor.of(np.zeros_like)
"""Plain draws of the inputs."""


def for_a_sample(boundary: Boundary) -> Factor:
    """For the least error of a probability, in so far as the boundary can be trusted."""
    doubted = boundary.with_noise(boundary.noise + _DOUBT)
    trusting = 1 - _DOUBTING_SHARE - _INSIDE_SHARE
    factors = [_neyman(boundary), _neyman(doubted), Factor.of(doubted.log_chances)]
    return Factor.mixed(factors, [trusting, _DOUBTING_SHARE, _INSIDE_SHARE])


def with_safeguards(factor: Factor, cut: float, plain_share: float) -> Factor:
    """The factor with a share of plain draws, and with some points on the way to its cut."""
    way = Factor.of(lambda z: np.clip(z, 0, max(cut - 1, 0)) ** 2 / 2)
    rest = 1 - plain_share - _ON_THE_WAY_SHARE
    return Factor.mixed([factor, way, PLAIN], [rest, _ON_THE_WAY_SHARE, plain_share])


def for_learning(boundary: Boundary) -> Factor:
    """For points that lie about the cut, however seldom the inputs come there."""
    width = float(np.clip(boundary.noise, *_LEARNING_WIDTHS))

    def log_factor(indices: Floats) -> Floats:
        capped = np.minimum(indices, boundary.cut + 2 * width)
        return capped**2 / 2 - ((capped - boundary.cut) / width) ** 2 / 2

    return Factor.of(log_factor)


def beyond(cut: float, stride: float) -> Factor:
    """For points that are spread evenly over the indices from a cut to a stride past it."""
    return Factor.of(lambda z: np.where(z > cut, np.minimum(z, cut + stride) ** 2 / 2, 0))


def _neyman(boundary: Boundary) -> Factor:
    def log_factor(indices: Floats) -> Floats:
        logs = boundary.log_chances(indices)
        return (logs + np.log(1 + _SURE_FAILURES - np.exp(logs))) / 2

    return Factor.of(log_factor)
