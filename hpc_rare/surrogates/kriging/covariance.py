"""The correlation kernels of Walter 2016, Table 2.3, and the trends of kriging.

A kernel is a function of the distance r, after each input has been divided by its own length.
It returns the correlation, and on request ``-(d correlation / d r) / r`` for the fit's gradient.
"""

from collections.abc import Callable

import numpy as np

from hpc_rare.core import Floats

KERNELS = ("matern52", "matern32", "gauss", "exponential", "power-exponential")
TRENDS = ("none", "constant", "linear", "quadratic")

Trend = str | Callable[[Floats], Floats]
"""One of those, or the functions themselves."""


def distances(first: Floats, second: Floats) -> Floats:
    squares = first @ (-2 * second.T)
    squares += np.einsum("ij,ij->i", first, first)[:, None]
    squares += np.einsum("ij,ij->i", second, second)
    return np.sqrt(np.maximum(squares, 0, out=squares), out=squares)


def correlation(kernel: str, r: Floats, power: float) -> Floats:
    if kernel == "matern52":
        # In place, because walks on the surrogate spend most of their time here.
        value = r * (5 / 3)
        value += 5**0.5
        value *= r
        value += 1
        value *= np.exp(r * -(5**0.5))
        return value
    if kernel == "matern32":
        return (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r)
    if kernel == "gauss":
        return np.exp(-(r**2) / 2)
    return np.exp(-r if kernel == "exponential" else -(r**power))


def decay(kernel: str, r: Floats, power: float) -> Floats:
    if kernel == "matern52":
        return 5 / 3 * (1 + 5**0.5 * r) * np.exp(-(5**0.5) * r)
    if kernel == "matern32":
        return 3 * np.exp(-(3**0.5) * r)
    if kernel == "gauss":
        return correlation(kernel, r, power)
    power = 1.0 if kernel == "exponential" else power
    return np.where(r > 0, power * np.maximum(r, 1e-12) ** (power - 2) * np.exp(-(r**power)), 0.0)


def basis(trend: Trend, points: Floats) -> Floats:
    """The trend's functions at ``(n, d)`` points. "none" is simple kriging."""
    if callable(trend):
        return trend(points)
    parts = [np.empty((len(points), 0)), np.ones((len(points), 1)), points, points**2]
    return np.hstack(parts[: TRENDS.index(trend) + 1])
