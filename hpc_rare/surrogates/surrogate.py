"""A kriging model of the simulator, seen from standard normal space."""

from dataclasses import dataclass

import numpy as np

from hpc_rare.core import Floats
from hpc_rare.inputs.marginals import discrete_law, is_bounded, score_at
from hpc_rare.inputs.space import Space
from hpc_rare.surrogates.covariance import distances
from hpc_rare.surrogates.fitting import Family

_FURTHEST_SCORE = 12.0


class Features:
    """The coordinates in which the model is taken to be smooth.

    An unbounded input counts by its normal score. A bounded or discrete one counts by its value,
    since its score runs on while the value, and so the output, stands still.
    """

    def __init__(self, space: Space):
        self.space = space
        self._scales: dict[int, tuple[float, float]] = {}
        for index, marginal in enumerate(space.marginals):
            if discrete_law(marginal) or is_bounded(marginal):
                least, low, high, most = marginal(np.array([-8.0, -2, 2, 8]))
                self._scales[index] = (low + high) / 2, (high - low or most - least or 4) / 4

    def of_normal(self, normal: Floats) -> Floats:
        features = self.space.scores(normal)
        if self._scales:
            features = features.copy()
        for index, (centre, scale) in self._scales.items():
            span = self.space.columns[index].span
            features[:, span] = (self.space.marginals[index](features[:, span]) - centre) / scale
        return features

    def of_physical(self, points: Floats) -> Floats:
        features = np.empty_like(points)
        for index, column in enumerate(self.space.columns):
            values = points[:, column.span]
            if index in self._scales:
                centre, scale = self._scales[index]
                features[:, column.span] = (values - centre) / scale
            else:
                scores = score_at(self.space.marginals[index], values)
                features[:, column.span] = np.clip(scores, -_FURTHEST_SCORE, _FURTHEST_SCORE)
        return features


@dataclass(frozen=True)
class Simulations:
    """Features, ``(n, d)``, and levels, ``(n,)``. A failed one's level is not finite."""

    points: Floats
    levels: Floats

    @property
    def sound(self) -> tuple[Floats, Floats]:
        finite = np.isfinite(self.levels)
        return self.points[finite], self.levels[finite]


class Surrogate:
    """Failed simulations take no part in the fit."""

    def __init__(self, features: Features, known: Simulations, family: Family, parameters: Floats):
        self.features, self.known = features, known
        self.process, self.warp = family.build(parameters, *known.sound)

    def predict(self, normal: Floats) -> tuple[Floats, Floats]:
        """The mean and standard deviation of the warped level."""
        return self.process.predict(self.features.of_normal(normal))

    def covariance(self, normal: Floats) -> Floats:
        return self.process.covariance(self.features.of_normal(normal))

    def failure_nearby(self, normal: Floats) -> Floats:
        """For each point, the level of its nearest simulation if that one failed, or else 0."""
        marks = np.where(np.isfinite(self.known.levels), 0.0, self.known.levels)
        if not marks.any():
            return np.zeros(len(normal))
        blocks = np.array_split(self.features.of_normal(normal), 1 + len(normal) // 1000)
        return marks[np.concatenate([distances(b, self.known.points).argmin(1) for b in blocks])]

    def quality(self, level: float) -> tuple[float, float]:
        """By leave-one-out: the share of variance explained, and errors over claimed errors.

        The second is taken over the third of the simulations nearest to this warped level.
        """
        values = self.process.values
        errors, deviations = self.process.leave_one_out()
        near = np.argsort(np.abs(values - level), kind="stable")[: max(10, len(values) // 3)]
        explained = 1 - float(np.mean(errors**2) / values.var()) if values.var() else 0.0
        return explained, float(np.sqrt(np.mean((errors / deviations)[near] ** 2)))
