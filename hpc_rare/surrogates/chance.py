"""The chance that a stochastic model passes a level, as a function of its inputs.

The output is taken to be a location plus a scale times a noise whose law is the same everywhere.
Both are regressions, and that law is the residuals' own, with an exponential tail. So every
simulation teaches the chance, and not only the few that fail.
"""

import numpy as np

from hpc_rare.core import Floats, Singles
from hpc_rare.surrogates.composite.regression import Regression, Rows
from hpc_rare.surrogates.ranking.features import Features

_PASSES = 2
"""The location is fitted again, with weights from the first scale."""
_LEAST_SCALE = 0.1
"""This share of the usual residual is added to each, so that its logarithm has no long tail."""
_SCALE_RANGE = 3.0
"""A scale is believed up to this factor beyond those at the known points."""
_TAIL_SHARE = 0.04
"""The exponential tail is fitted to this share of the residuals, the largest."""
_FEWEST_IN_TAIL = 8
"""It takes at least this many."""
_HEAVIER = 1.1
"""The tail is made longer by this factor, since too short a one is the costlier error."""
_DIFFERENCE = 0.1
"""The step of the gradients."""


class Chance:
    """A `Surrogate` whose score is the location less the `level`, in units of the scale."""

    def __init__(self, features: Features, normal: Singles, levels: Floats, weights: Floats):
        def fitted(values: Floats, weights: Floats) -> Regression:
            none = np.empty(0, int)
            rows = Rows(np.arange(len(values)), weights / weights.mean(), none, 1.0)
            return Regression(features, normal, {"y": values[:, None]}, rows, none)

        scales = np.ones(len(levels))
        for _ in range(_PASSES):
            self._location = fitted(levels, weights / scales**2)
            residuals = levels - self._location.left_out["y"][:, 0]
            floor = _LEAST_SCALE * np.mean(np.abs(residuals) / scales) * scales + 1e-300
            logs = np.log(np.abs(residuals) + floor)
            # A logarithm of one sign would be offered to the regression as a logarithm again.
            self._centre = float(np.median(logs))
            self._scale = fitted(logs - self._centre, weights)
            scales = np.exp(self._centre + self._scale.left_out["y"][:, 0])
        self._scales = scales.min() / _SCALE_RANGE, scales.max() * _SCALE_RANGE
        ordered, count = np.sort(residuals / scales), len(levels)
        body = count - min(count - 1, max(_FEWEST_IN_TAIL, round(_TAIL_SHARE * count)))
        self._noises, self._logs = ordered[:body], np.log(1 - np.arange(body) / count)
        self._decay = _HEAVIER * np.mean(ordered[body:] - ordered[body - 1]) + 1e-9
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
        return np.interp(-scores, self._noises, self._logs) - beyond / self._decay

    @property
    def likely(self) -> float:
        """The score at which nine simulations in ten pass the level."""
        return float(-np.quantile(self._noises, 0.1))
