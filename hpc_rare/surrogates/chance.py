"""The chance that a stochastic model passes a level, as a function of its inputs.

The output is taken to be a location plus a scale times a noise whose law is the same everywhere.
Both are regressions, and that law is the residuals' own, with a fitted tail. So every
simulation teaches the chance, and not only the few that fail.
"""

import numpy as np
from scipy import special

from hpc_rare.core import Floats, Singles
from hpc_rare.surrogates.composite.regression import Regression, Rows
from hpc_rare.surrogates.ranking.features import Features

_LEAST_SCALE = 0.1
"""This share of the usual residual is added to each, so that its logarithm has no long tail."""
_SCALE_RANGE = 3.0
"""A scale is believed up to this factor beyond those at the known points."""
_TAIL_SHARE = 0.04
"""The fitted tail takes the place of this share of the residuals, the largest."""
_FEWEST_IN_TAIL = 8
"""It takes that of at least this many."""
_TAIL_SCORES = np.linspace(0, 30, 301)
"""It is tabulated at these normal scores beyond its start."""
_HEAVIER = 1.1
"""The tail is made longer by this factor, since too short a one is the costlier error."""
_DIFFERENCE = 0.1
"""The step of the gradients."""


class Chance:
    """A `Surrogate` whose score is the location less the `level`, in units of the scale."""

    def __init__(self, features: Features, normal: Singles, levels: Floats, weights: Floats):
        def fitted(values: Floats) -> Regression:
            none = np.empty(0, int)
            rows = Rows(np.arange(len(values)), weights / weights.mean(), none, 1.0)
            return Regression(features, normal, {"y": values[:, None]}, rows, none)

        # The noisy points are not weighted down: they are often those near failure.
        self._location = fitted(levels)
        residuals = levels - self._location.left_out["y"][:, 0]
        logs = np.log(np.abs(residuals) + _LEAST_SCALE * np.abs(residuals).mean() + 1e-300)
        # A logarithm of one sign would be offered to the regression as a logarithm again.
        self._centre = float(np.median(logs))
        self._scale = fitted(logs - self._centre)
        scales = np.exp(self._centre + self._scale.left_out["y"][:, 0])
        self._scales = scales.min() / _SCALE_RANGE, scales.max() * _SCALE_RANGE
        ordered, count = np.sort(residuals / scales), len(levels)
        body = count - min(count - 1, max(_FEWEST_IN_TAIL, round(_TAIL_SHARE * count)))
        scores = special.ndtri((np.arange(count) + 0.5) / count)
        further = scores[body - 1] + _TAIL_SCORES[1:]
        tail = ordered[body - 1] + _rises(ordered, scores, scores[body - 1], further)
        self._body, self._noises = ordered[:body], np.append(ordered[:body], tail)
        self._logs = special.log_ndtr(-np.append(scores[:body], further))
        self.level = float(ordered[-1])

    def moments(self, normal: Singles) -> tuple[Floats, Floats]:
        """The location and the scale at ``(n, d)`` points."""
        logs = np.clip(self._centre + self._scale(normal)["y"][:, 0], *np.log(self._scales))
        return self._location(normal)["y"][:, 0], np.exp(logs)

    def scores(self, normal: Singles) -> Floats:
        location, scale = self.moments(normal)
        return (location - self.level) / scale

    def gradients(self, normal: Singles) -> Singles:
        steps = _DIFFERENCE * np.eye(normal.shape[1], dtype=np.float32)
        slopes = [self.scores(normal + step) - self.scores(normal - step) for step in steps]
        return np.transpose(slopes).astype(np.float32)

    def log_chances(self, scores: Floats) -> Floats:
        beyond = np.maximum(-scores - self._noises[-1], 0)
        decay = (self._noises[-1] - self._noises[-2]) / (self._logs[-2] - self._logs[-1])
        return np.interp(-scores, self._noises, self._logs) - beyond / decay

    @property
    def likely(self) -> float:
        """The score at which nine simulations in ten pass the level."""
        return float(-np.quantile(self._body, 0.1))


def _rises(ordered: Floats, scores: Floats, start: float, further: Floats) -> Floats:
    """How far the noise rises from one normal score to those further out.

    The upper half of the `ordered` noises is fitted by a parabola in their `scores`. That is a line
    for a normal law, and far out it has an exponential tail if it bends.
    """
    upper = scores > 0
    bend, slope, _ = np.polyfit(scores[upper], ordered[upper], 2)
    if bend < 0:
        bend, (slope, _) = 0, np.polyfit(scores[upper], ordered[upper], 1)
    slope = max(slope + 2 * bend * start, 1e-9)
    return _HEAVIER * (slope * (further - start) + bend * (further - start) ** 2)
