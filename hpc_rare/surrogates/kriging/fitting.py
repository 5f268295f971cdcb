"""Choosing kriging's lengths, nugget and warp from the simulations.

The parameters are one vector: the log of each length, the ridge's direction, the log nugget, the
kernel's power, and the warp's centre and log scale in units of the outputs' spread. Both criteria
have the gradient ``trace(W dK)`` for a matrix W of their own, which costs one matrix product for
all the lengths.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from hpc_rare.core import Floats
from hpc_rare.surrogates.kriging.covariance import Trend, basis, correlation, decay
from hpc_rare.surrogates.kriging.process import Kriging, Prior, Warp

_NUGGET, _POWER, _CENTRE, _SCALE = -4, -3, -2, -1
_LEAST_NUGGET, _LINEAR_SCALE = math.log(1e-11), math.log(30.0)
_POINTS_FOR_STARTS = 250
_RIDGE_UNIT = 0.1


@dataclass(frozen=True)
class Family:
    """`criterion` is "likelihood", which also fits a warp, or "leave-one-out"."""

    kernel: str = "matern52"
    trend: Trend = "constant"
    criterion: str = "likelihood"

    def build(self, parameters: Floats, points: Floats, outputs: Floats) -> tuple[Kriging, Warp]:
        centre, spread = _centre_and_spread(outputs)
        warp = Warp(centre + spread * parameters[_CENTRE], spread * math.exp(parameters[_SCALE]))
        # A trend needs a few more points than it has functions.
        functions = basis(self.trend, points[:1]).size
        trend = self.trend if functions <= 1 or len(points) > functions + 2 else "constant"
        log_lengths, ridge = np.split(parameters[:_NUGGET], 2)
        nugget, power = math.exp(parameters[_NUGGET]), parameters[_POWER]
        oblique = _RIDGE_UNIT * ridge if _has_ridge(points) else None
        prior = Prior(self.kernel, trend, np.exp(log_lengths), nugget, power, oblique)
        return Kriging(prior, points, warp(outputs)), warp

    def fit(
        self, points: Floats, outputs: Floats, start: Floats | None, rng: np.random.Generator
    ) -> Floats:
        """The best parameters near `start`, and near fresh starts while those are cheap."""
        starts = [] if start is None else [start]
        if start is None or len(points) < 100 or rng.random() < 0.2:
            some = rng.permutation(len(points))[:_POINTS_FOR_STARTS]
            fresh = [
                self._descend(self._start(points, length, rng), points[some], outputs[some])
                for length in ((0.5, 2, 6) if start is None else (math.exp(rng.uniform(-1, 2)),))
            ]
            starts.append(min(fresh, key=lambda found: found.fun).x)
        if len(points) > _POINTS_FOR_STARTS:
            starts = [min(starts, key=lambda x: self.loss(x, points, outputs)[0])]
        return min((self._descend(x, points, outputs) for x in starts), key=lambda f: f.fun).x

    def _start(self, points: Floats, length: float, rng: np.random.Generator) -> Floats:
        lengths = np.log(length * _extent(points)) + 0.2 * rng.standard_normal(points.shape[1])
        scale = _LINEAR_SCALE if self.criterion == "leave-one-out" else 1.0
        ridge = 0.3 * rng.standard_normal(points.shape[1])  # At 0 its gradient vanishes.
        return np.concatenate([lengths, ridge, [math.log(1e-7), 1.9, 0.0, scale]])

    def _descend(self, start: Floats, points: Floats, outputs: Floats) -> optimize.OptimizeResult:
        bounds = [(math.log(e / 50), math.log(e * 300)) for e in _extent(points)]
        bounds += [(-100.0, 100.0)] * points.shape[1]
        bounds += [(_LEAST_NUGGET, 0.0), (0.5, 2.0), (-10.0, 10.0), (-12.0, _LINEAR_SCALE)]
        options = {"maxfun": 60 if len(points) < 300 else 30, "ftol": 1e-5}
        start = np.clip(start, *np.transpose(bounds))
        return optimize.minimize(
            self.loss, start, (points, outputs), "L-BFGS-B", True, bounds=bounds, options=options
        )

    def loss(self, parameters: Floats, points: Floats, outputs: Floats) -> tuple[float, Floats]:
        """The criterion, on the scale of minus a log likelihood, and its gradient."""
        process, warp = self.build(parameters, points, outputs)
        gradient = np.zeros_like(parameters)
        if self.criterion == "likelihood":
            loss, matrix = _likelihood(process)
            loss += _warp_terms(process, warp, outputs, gradient)
        else:
            loss, matrix = _leave_one_out(process)

        r, power, scaled = process.distances, parameters[_POWER], process.scaled
        slopes = matrix * decay(self.kernel, r, power)
        np.fill_diagonal(slopes, 0)
        pulled, dimension = slopes.sum(1)[:, None] * scaled - slopes @ scaled, points.shape[1]
        gradient[:dimension] = 2 * np.sum(scaled * pulled, axis=0)[:dimension]
        if _has_ridge(points):
            gradient[dimension:_NUGGET] = -2 * _RIDGE_UNIT * pulled[:, -1] @ points
        gradient[_NUGGET] = process.nugget * np.trace(matrix)
        if self.kernel == "power-exponential":
            change = -correlation(self.kernel, r, power) * r**power * np.log(np.maximum(r, 1e-300))
            gradient[_POWER] = np.sum(matrix * change)

        # Weak priors, which keep a handful of points from choosing absurd values: lengths near
        # the points' extent, no ridge, a small nugget, and a warp that is close to linear.
        usual = np.concatenate([np.log(2 * _extent(points)), np.zeros(dimension), parameters[-4:]])
        width = np.concatenate([np.full(dimension, 1.5), np.full(dimension, 1.5), [8, 1, 2, 1.5]])
        usual[_NUGGET] = _LEAST_NUGGET
        if not _has_ridge(points):
            usual[dimension:_NUGGET] = parameters[dimension:_NUGGET]
        if self.criterion == "likelihood":
            usual[_CENTRE], usual[_SCALE] = 0, max(2, parameters[_SCALE])
        pull = (parameters - usual) / width
        return float(loss + pull @ pull / 2), gradient + pull / width


def _has_ridge(points: Floats) -> bool:
    """With fewer points a ridge fits chance patterns, and makes the process overconfident."""
    return points.shape[1] > 1 and len(points) >= min(_POINTS_FOR_STARTS, 12 * points.shape[1])


def _extent(points: Floats) -> Floats:
    return np.maximum(points.std(axis=0), 1.0)


def _centre_and_spread(outputs: Floats) -> tuple[float, float]:
    centre = float(np.median(outputs))
    deviations = np.abs(outputs - centre)
    return centre, float(np.quantile(deviations, 0.9) or deviations.max() or abs(centre) or 1.0)


def _likelihood(process: Kriging) -> tuple[float, Floats]:
    loss = (process.freedom * math.log(process.variance) + process.log_determinant) / 2
    return loss, (
        process.precision - np.outer(process.weights, process.weights) / process.variance
    ) / 2


def _leave_one_out(process: Kriging) -> tuple[float, Floats]:
    errors, precision = process.leave_one_out()[0], process.precision
    squares, ratios = max(float(errors @ errors), 1e-200), errors / np.diag(precision)
    cross = np.outer(precision @ ratios, process.weights)
    matrix = (precision * (ratios * errors)) @ precision - (cross + cross.T) / 2
    return len(errors) / 2 * math.log(squares), len(errors) / squares * matrix


def _warp_terms(process: Kriging, warp: Warp, outputs: Floats, gradient: Floats) -> float:
    """Minus the log of the warp's Jacobian. Also fills in the gradient for the warp."""
    u = (outputs - warp.centre) / warp.scale
    root, share = np.hypot(1, u), process.freedom / len(u)
    by_u = process.weights / process.variance / root + share * u / root / root
    gradient[_CENTRE] = -by_u.sum() * _centre_and_spread(outputs)[1] / warp.scale
    gradient[_SCALE] = process.freedom - by_u @ u
    scale = warp.scale / _centre_and_spread(outputs)[1]
    return share * float(np.log(root).sum()) + process.freedom * math.log(scale)
