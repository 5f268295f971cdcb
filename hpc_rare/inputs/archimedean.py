"""The Clayton, Gumbel and Frank copulas, by the Rosenblatt transform.

Such a copula is ``C(u) = psi(t_1 + ... + t_k)``, where ``t = phi(u)`` inverts the generator psi
(Nelsen 2006). Given m earlier coordinates whose t add up to S, the next has the distribution

    v = psi^(m)(S + t) / psi^(m)(S),

and the v are independent and uniform. Libraries compute with u and v themselves, which round to 1
from a probability of 1e-16 on, and lose digits long before. Here they are kept as the depths
``a = -log u`` and ``b = -log v``, and t and S as logarithms, which are precise in both tails.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from hpc_rare.core import Floats
from hpc_rare.inputs.marginals import bisect, log_tail

_FURTHEST = 30.0
"""Scores are held within this, where a depth and its square still fit into a float."""
_LOG_RANGE = (-700.0, 10.0)
"""The logarithms between which a root is sought."""
_NEWTON_STEPS = 12
"""This many Newton steps are enough to reach Gumbel's root from its bound."""


def _log_expm1(x: Floats) -> Floats:
    return x + np.log(-np.expm1(-x))


def _depths(scores: Floats) -> Floats:
    return -log_tail(-np.clip(scores, -_FURTHEST, _FURTHEST))


def _scores(depths: Floats) -> Floats:
    from scipy.special import ndtri_exp

    return np.clip(ndtri_exp(-depths), -_FURTHEST, _FURTHEST)


@dataclass(frozen=True)
class Archimedean(ABC):
    """A copula with the parameter `theta`, for any number of coordinates."""

    theta: float

    def scores(self, normal: Floats) -> Floats:
        """Map ``(n, k)`` independent standard normals to scores that have this copula."""
        depths = _depths(normal)
        with np.errstate(all="ignore"):
            log_sum = self._log_t(depths[:, 0])
            for m in range(1, normal.shape[1]):
                log_t = self._solve(depths[:, m], log_sum, m)
                depths[:, m], log_sum = self._depth(log_t), np.logaddexp(log_sum, log_t)
        return _scores(depths)

    def normal(self, scores: Floats) -> Floats:
        """Invert `scores`."""
        depths = _depths(scores)
        with np.errstate(all="ignore"):
            log_t = self._log_t(depths)
            log_sums = np.logaddexp.accumulate(log_t, axis=1)
            for m in range(1, scores.shape[1]):
                depths[:, m] = self._conditional(log_t[:, m], log_sums[:, m - 1], m)
        return _scores(depths)

    @abstractmethod
    def _log_t(self, a: Floats) -> Floats:
        """The logarithm of phi, at these depths."""

    @abstractmethod
    def _depth(self, log_t: Floats) -> Floats:
        """Invert `_log_t`."""

    @abstractmethod
    def _conditional(self, log_t: Floats, log_sum: Floats, m: int) -> Floats:
        """The depth b of the conditional distribution, which rises with t."""

    def _solve(self, b: Floats, log_sum: Floats, m: int) -> Floats:
        """Invert `_conditional`."""
        low, high = (np.full(len(b), end) for end in _LOG_RANGE)
        return bisect(lambda log_t: self._conditional(log_t, log_sum, m) < b, low, high)


class Clayton(Archimedean):
    """``phi(u) = u^-theta - 1``. Low values go together."""

    @staticmethod
    def theta_of(tau: float) -> float:
        return 2 * tau / (1 - tau)

    def _log_t(self, a: Floats) -> Floats:
        return _log_expm1(self.theta * a)

    def _depth(self, log_t: Floats) -> Floats:
        return np.logaddexp(0, log_t) / self.theta

    def _conditional(self, log_t: Floats, log_sum: Floats, m: int) -> Floats:
        return (1 / self.theta + m) * np.logaddexp(0, log_t - np.logaddexp(0, log_sum))

    def _solve(self, b: Floats, log_sum: Floats, m: int) -> Floats:
        return np.logaddexp(0, log_sum) + _log_expm1(b / (1 / self.theta + m))


class Gumbel(Archimedean):
    """``phi(u) = (-log u)^theta``. High values go together.

    With ``x = S^(1 / theta)``, the m-th derivative of psi is ``exp(-x) (-S)^-m`` times a polynomial
    in x with positive coefficients (Hofert, Mächler and McNeil 2012). Below, r stands for
    ``log(1 + t / S)``.
    """

    @staticmethod
    def theta_of(tau: float) -> float:
        return 1 / (1 - tau)

    def _log_t(self, a: Floats) -> Floats:
        return self.theta * np.log(a)

    def _depth(self, log_t: Floats) -> Floats:
        return np.exp(log_t / self.theta)

    def _conditional(self, log_t: Floats, log_sum: Floats, m: int) -> Floats:
        return self._at_ratio(np.logaddexp(0, log_t - log_sum), log_sum, m)

    def _at_ratio(self, r: Floats, log_sum: Floats, m: int) -> Floats:
        alpha, powers = 1 / self.theta, np.arange(m + 1)
        coefficients = (powers == 0).astype(float)
        for order in range(m):
            raised = alpha * np.roll(coefficients, 1)
            coefficients = raised + (order - alpha * powers) * coefficients
        logs = np.log(coefficients) + np.outer(alpha * log_sum, powers)
        logs -= np.logaddexp.reduce(logs, axis=1, keepdims=True)
        growth = np.logaddexp.reduce(logs + _log_expm1(np.outer(alpha * r, powers)), axis=1)
        return np.exp(alpha * log_sum + _log_expm1(alpha * r)) + m * r - np.logaddexp(0, growth)

    def _solve(self, b: Floats, log_sum: Floats, m: int) -> Floats:
        alpha, x = 1 / self.theta, np.exp(log_sum / self.theta)
        r = np.fmin(np.log1p(b / x) / alpha, b / (m * (1 - alpha)))  # Neither term exceeds b.
        if m == 1:
            for _ in range(_NEWTON_STEPS):
                rise = x * np.expm1(alpha * r)
                r = r - (rise + (1 - alpha) * r - b) / (alpha * (rise + x) + 1 - alpha)
        else:

            def is_low(log_r: Floats) -> np.ndarray:
                return self._at_ratio(np.exp(log_r), log_sum, m) < b

            high = np.log(r)
            r = np.exp(bisect(is_low, high + _LOG_RANGE[0] / 10, high))
        return log_sum + _log_expm1(r)


class Frank(Archimedean):
    """``phi(u) = -log((1 - exp(-theta u)) / c)``, with ``c = 1 - exp(-theta)``. No tail is tied.

    With ``y = c exp(-S)``, the m-th derivative of psi is in proportion to ``y A(y) / (1 - y)^m``,
    where A is the Eulerian polynomial of order m - 1.
    """

    @staticmethod
    def theta_of(tau: float) -> float:
        from scipy import integrate, optimize, special

        def excess(theta: float) -> float:
            shortfall = integrate.quad(lambda t: 1 - 1 / special.exprel(t), 0, theta)[0]
            return 1 - 4 * shortfall / theta**2 - tau

        return 9 * tau if tau < 1e-3 else optimize.brentq(excess, tau, 8 / (1 - tau))

    @property
    def _log_c(self) -> float:
        return math.log1p(-math.exp(-self.theta))

    def _log_t(self, a: Floats) -> Floats:
        gap = np.expm1(-self.theta * np.expm1(-a)) / math.expm1(self.theta)
        far = self._log_c - np.log(-np.expm1(-self.theta * np.exp(-a)))
        return np.log(np.where(gap < 0.5, -np.log1p(-gap), far))

    def _depth(self, log_t: Floats) -> Floats:
        t = np.exp(log_t)
        above = np.log1p(-math.expm1(self.theta) * np.expm1(-t)) / self.theta
        below = -np.log1p(-np.exp(self._log_c - t)) / self.theta
        return np.where(t < 1, -np.log1p(-above), -np.log(below))

    def _conditional(self, log_t: Floats, log_sum: Floats, m: int) -> Floats:
        t, log_y = np.exp(log_t), self._log_c - np.exp(log_sum)
        eulerian, powers = np.ones(1), np.arange(max(1, m - 1))
        for order in range(2, m):
            index = np.arange(order)
            padded, shifted = np.append(eulerian, 0), np.append(0, eulerian)
            eulerian = (index + 1) * padded + (order - index) * shifted
        terms = eulerian * np.exp(np.outer(log_y, powers))
        fall = np.sum(terms * np.expm1(-np.outer(t, powers)), axis=1) / terms.sum(axis=1)
        return t + m * np.log1p(-np.expm1(-t) / np.expm1(-log_y)) - np.log1p(fall)

    def _solve(self, b: Floats, log_sum: Floats, m: int) -> Floats:
        if m > 1:
            return super()._solve(b, log_sum, m)
        log_room = np.log(-np.expm1(self._log_c - np.exp(log_sum)))
        return np.log(np.logaddexp(0, log_room + _log_expm1(b)))
