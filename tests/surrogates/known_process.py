"""A surrogate whose law is given rather than fitted, so that the right answers are known."""

import numpy as np
from scipy.spatial.distance import cdist

from hpc_rare.inputs.space import standard_space
from hpc_rare.surrogates.surrogate import Features, GaussianSurrogate, TrainingSet, Warp


class KnownProcess(GaussianSurrogate):
    """Its warped mean is the first of two inputs, and its errors have a Gaussian correlation.

    `deviation` is a number or a function of the points. With an infinite `length`, the error is
    one shift common to all points.
    """

    def __init__(self, deviation, length=np.inf, crash_at=None):
        points = 3 * np.random.default_rng(0).standard_normal((60, 2))
        levels = np.sinh(points[:, 0])
        if crash_at is not None:
            points[0], levels[0] = crash_at, np.inf
        super().__init__(Features(standard_space(2)), TrainingSet(points, levels), Warp(0, 1))
        self.deviation, self.length = deviation, length

    def predict(self, normal):
        deviation = self.deviation(normal) if callable(self.deviation) else self.deviation
        return normal[:, 0], np.full(len(normal), deviation)

    def covariance(self, normal):
        deviation = self.predict(normal)[1]
        correlation = np.exp(-((cdist(normal, normal) / self.length) ** 2) / 2)
        return np.outer(deviation, deviation) * correlation
