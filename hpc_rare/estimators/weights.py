"""The estimate from importance weights, and what their tail says about it."""

import math

import numpy as np
from scipy import special

from hpc_rare.core import Floats


class Weighted:
    """`log_weights` are those of the failures among `count` draws.

    `witness` holds the log weights at failure states that were found another way. Their mean is
    the weights' second moment, seen from the regions that the draws seldom visit.
    """

    def __init__(self, log_weights: Floats, count: int, witness: Floats):
        self.count = count
        self.log_estimate = float(special.logsumexp(log_weights)) - math.log(count)
        self._relative = np.exp(log_weights - self.log_estimate)
        seen = np.sum(self._relative**2) / count
        witnessed = np.exp(np.minimum(witness - self.log_estimate, math.log(count))).mean()
        self.cov = math.sqrt(max(0.0, max(seen, witnessed) - 1) / count)

    def dominated(self) -> bool:
        """Whether one weight is a large part of the sum, and half of the sum of squares."""
        largest = self._relative.max()
        return bool(largest > 0.15 * self.count and largest**2 > np.sum(self._relative**2) / 2)
