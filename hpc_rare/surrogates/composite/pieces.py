"""Regression of an output that is the largest of a few planes, or a plane times a factor.

These two shapes are common, and no polynomial follows either. The size of a force, or the worst of
a few stresses, has *kinks*. A utilisation is a sum of loads times a *factor*, such as the inverse
of a strength. Both are cases of::

    value = side * max(planes of the linear features) * exp(a plane of the logarithmic ones)

It is fitted by Gauss-Newton steps. The maximum starts out soft and is sharpened, so that the planes
can part and find their own points. Each slope has a prior variance of its own, which follows the
slope's size (automatic relevance determination; Tipping 2001). A plane often needs few inputs.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from hpc_rare.core import Floats

_STEPS = 25
"""The steps of a fit."""
_STEPS_OF_ONE_PLANE = 10
"""A single plane has no rivals to part from, and needs only these."""
_FIRST_BLUR = 0.5
"""The maximum is first blurred by this share of the residuals' spread."""
_SHARPENING = 0.6
"""That blur falls evenly over this share of the steps."""
_LAST_BLUR = 0.02
"""It ends at this share of its first value."""
_SETTLING = 0.9
"""The spread that sets the blur falls by at most this factor in a step."""
_FIRST_OF_FACTOR = 0.001
"""The factor's slopes begin with this variance, and the planes' with 1. So the planes go first."""
_SHARED_VARIANCE = 0.1
"""A slope's prior takes this share from the other planes, so that a feature can change planes."""
_LEAST_VARIANCE = 1e-4
"""No prior is narrower, so a slope that has been shut off can come back."""
_DAMPING = 2.0
"""This times the residuals' spread keeps a step short in directions that the points do not fix."""
_EXACT = 1e-4
"""A smaller spread than this is that of rounding."""
_LEAST_FREEDOM = 0.05
"""A residual is divided by at least this, to give what it would be without its own point."""
_LARGEST_EXPONENT = 60.0
"""Exponents are kept within this, so that a fit that has gone astray does not overflow."""


class Points(NamedTuple):
    """What is to be fitted.

    Attributes
    ----------
    linear : (n, p)
        The planes' features. The first is 1.
    logarithmic : (n, q)
        The factor's features. With none there is no factor.
    values, weights : (n,)
        The values have a size of about 1.
    """

    linear: Floats
    logarithmic: Floats
    values: Floats
    weights: Floats


class Pieces(NamedTuple):
    """The ``(k, p)`` slopes of the planes, and the ``(q,)`` of the factor.

    With a `side` of -1 the value is the least of the negated planes.
    """

    planes: Floats
    factor: Floats
    side: int

    def softened(self, points: Points, blur: float) -> tuple[Floats, Floats]:
        """The values under a soft maximum, and their derivatives by all the slopes."""
        heights = self.planes @ points.linear.T
        top = heights.max(axis=0)
        shares = bounded_exp((heights - top) / blur)
        top, shares = top + blur * np.log(shares.sum(axis=0)), shares / shares.sum(axis=0)
        outer = self.side * bounded_exp(points.logarithmic @ self.factor)
        by_planes = ((share * outer)[:, None] * points.linear for share in shares)
        return top * outer, np.hstack([*by_planes, (top * outer)[:, None] * points.logarithmic])

    def moved(self, step: Floats) -> "Pieces":
        planes, factor = np.split(step, [self.planes.size])
        planes = self.planes + planes.reshape(self.planes.shape)
        return Pieces(planes, self.factor + factor, self.side)


def fitted(points: Points, count: int, side: int, rng: Generator) -> tuple[Pieces, Floats]:
    """A fit with `count` planes, and about what it would predict for each point without it."""
    (linear, logarithmic, values, weights), roots = points, np.sqrt(points.weights)
    plane = np.linalg.lstsq(linear * roots[:, None], side * values * roots, rcond=None)[0]
    spread = _spread(side * values - linear @ plane, weights)
    apart = rng.standard_normal((count, len(plane))) * (count > 1) * spread / np.sqrt(len(plane))
    apart[:, 0] = 0
    pieces = Pieces(plane + apart, np.zeros(logarithmic.shape[1]), side)
    variances = np.append(np.ones(apart.size), np.full(len(pieces.factor), _FIRST_OF_FACTOR))
    for step in range(_STEPS if count > 1 else _STEPS_OF_ONE_PLANE):
        blur = _FIRST_BLUR * spread * max(_LAST_BLUR, 1 - step / _STEPS / _SHARPENING)
        predicted, by_slopes = pieces.softened(points, blur)
        by_slopes *= roots[:, None]
        noise = _spread(residuals := values - predicted, weights)
        if step and noise > 1 / _EXACT:
            break  # It has gone astray, and its error will show that.
        spread, penalties = max(_SETTLING * spread, noise), noise**2 / variances
        inverse = np.linalg.inv(by_slopes.T @ by_slopes + np.diag(penalties + _DAMPING * noise))
        slopes = np.append(pieces.planes, pieces.factor)
        change = inverse @ (by_slopes.T @ (residuals * roots) - penalties * slopes)
        pieces = pieces.moved(change)
        variances = _priors((slopes + change) ** 2 + noise**2 * np.diag(inverse), apart.shape)
    freedom = 1 - np.einsum("ij,ij->i", by_slopes @ inverse, by_slopes)
    residuals = values - pieces.softened(points, _EXACT)[0]
    return pieces, values - residuals / freedom.clip(_LEAST_FREEDOM)


def bounded_exp(exponents: Floats) -> Floats:
    return np.exp(exponents.clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT))


def _spread(residuals: Floats, weights: Floats) -> float:
    return float(np.hypot(np.sqrt(weights @ residuals**2 / weights.sum()), _EXACT))


def _priors(squares: Floats, shape: tuple[int, ...]) -> Floats:
    """The variance of each slope, from its expected square. The constants stay free."""
    of_planes, of_factor = np.split(squares + _LEAST_VARIANCE, [shape[0] * shape[1]])
    of_planes = of_planes.reshape(shape)
    of_planes += _SHARED_VARIANCE * (of_planes.mean(axis=0) - of_planes)
    of_planes[:, 0] = np.inf
    return np.append(of_planes, of_factor)
