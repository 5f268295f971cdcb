"""Choosing kriging's lengths, nugget and warp from the simulations.

The fit minimises one of two losses with L-BFGS-B. For n points, f trend functions and a
correlation matrix K, they are:

- "likelihood": ``((n - f) log(variance) + log det K) / 2``, with terms for the trend and for the
  warp's Jacobian. This is minus the restricted log likelihood.
- "leave-one-out": ``n / 2`` times the logarithm of the sum of squared leave-one-out errors. It
  cannot compare warps, so it keeps one that is nearly linear.

Both have the differential ``trace(W dK)`` for a matrix W of their own, so one matrix product gives
the gradient for all the lengths. The loss can have several minima, and a handful of points hardly
determines it. Several starts and weak priors guard against that.

The parameters are one vector, which checkpoints store. It holds the logarithms of the d lengths,
the d components of the ridge, and four scalars: the log nugget, the kernel's power, and the warp's
centre and log scale in units of the outputs' spread.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.optimize import minimize

from hpc_rare.core import Floats
from hpc_rare.surrogates.kriging.covariance import Trend, basis, correlation, decay
from hpc_rare.surrogates.kriging.process import LEAST_VARIANCE, Kriging, Prior
from hpc_rare.surrogates.surrogate import TINY, Warp

_NUGGET = -4
"""The place of the log nugget in the vector of parameters, which ends with four scalars."""
_POWER = -3
"""The place of the correlation's power in the vector of parameters."""
_CENTRE = -2
"""The place of the warp's centre in the vector of parameters."""
_SCALE = -1
"""The place of the warp's log scale in the vector of parameters."""
_LEAST_NUGGET = math.log(1e-11)
"""The log nugget at which the process as good as interpolates. A smaller one gains nothing."""
_LINEAR_SCALE = math.log(30.0)
"""The log scale at which the warp is as good as linear. A larger one gains nothing."""
_SCALAR_BOUNDS = [(_LEAST_NUGGET, 0.0), (0.5, 2.0), (-10.0, 10.0), (-12.0, _LINEAR_SCALE)]
"""These are wide, and only keep the search finite. A power above 2 would not give a covariance."""
_SHRINK = 50
"""A length is at least the points' extent over this. With a shorter one, the points look
unrelated."""
_STRETCH = 300
"""A length is at most this many times the points' extent. With a longer one, the input looks
idle."""
_RIDGE_BOUND = 100.0
"""The bound on each component of the ridge, which plays the part that `_SHRINK` does for a
length."""
_RIDGE_UNIT = 0.1
"""The ridge's unit is small, so that its prior favours a slight one."""
_RIDGE_POINTS_PER_INPUT = 12
"""With fewer points than this for each input, a ridge fits chance patterns and makes the process
overconfident."""
_START_LENGTHS = (0.5, 2, 6)
"""A first fit starts from these short, medium and long lengths, in units of the points' extent."""
_RESTART_LOG_LENGTHS = (-1, 2)
"""A later fit draws a single log length from this range, which covers about the same lengths."""
_START_NUGGET = math.log(1e-7)
"""A search starts from this log nugget, at which the process nearly interpolates."""
_START_POWER = 1.9
"""A search starts from this power, at which the process is smooth."""
_START_SCALE = 1.0
"""A search starts from this log scale, at which the warp is mild."""
_LENGTH_JITTER = 0.2
"""The noise in the log lengths of a start."""
_RIDGE_JITTER = 0.3
"""The noise in the ridge of a start. The ridge must not start at 0, where its gradient vanishes."""
_ALWAYS_RESTART_BELOW = 100
"""With fewer points than this, every fit makes a fresh start, which can escape a poor minimum."""
_RESTART_CHANCE = 0.2
"""With more points fresh starts are costly, so only this share of the fits make one."""
_POINTS_FOR_STARTS = 250
"""For the same reason, fresh starts use a subset of at most this many points."""
_EVALUATIONS = 60
"""A search has this many evaluations. It may stop early, since the next iteration goes on from its
result."""
_EVALUATIONS_IF_MANY = 30
"""A search has only this many evaluations if the points are many, since each then costs more."""
_MANY_POINTS = 300
"""From this many points on, a search has the fewer evaluations."""
_TOLERANCE = 1e-5
"""A search also stops once a step improves its criterion by less than this share."""
_USUAL_LENGTH = 2
"""Weak normal priors keep a handful of points from choosing absurd values. They favour no ridge, a
small nugget, and lengths of this many times the points' extent."""
_USUAL_SCALE = 2
"""The priors favour a warp with a log scale of this or more."""
_PRIOR_WIDTH = 1.5
"""The width of the prior of each log length and of each component of the ridge."""
_SCALAR_WIDTHS = (8, 1, 2, 1.5)
"""The widths of the priors of the four scalars, in their order in the vector of parameters."""
_SPARE_POINTS = 2
"""A trend must leave more points than this to estimate the variance, or a constant replaces it."""
_SPREAD_QUANTILE = 0.9
"""The outputs' spread is this quantile of their distance from the median, to resist outliers."""


@dataclass(frozen=True)
class Family:
    """A family of kriging models, and the way to choose one of them.

    Attributes
    ----------
    kernel : str
        The name of the correlation kernel; see `covariance.correlation`.
    trend : str or callable
        The trend; see `covariance.basis`. A `KrigingLearner` also accepts "pce".
    criterion : str
        "likelihood", which also fits the warp, or "leave-one-out".
    """

    kernel: str = "matern52"
    trend: Trend = "constant"
    criterion: str = "likelihood"

    def build(self, parameters: Floats, points: Floats, outputs: Floats) -> tuple[Kriging, Warp]:
        """Return the process and its warp, given ``(n, d)`` points and their ``(n,)`` outputs."""
        centre, spread = _centre_and_spread(outputs)
        warp = Warp(centre + spread * parameters[_CENTRE], spread * math.exp(parameters[_SCALE]))
        size = basis(self.trend, points[:1]).size
        trend = self.trend if size <= 1 or len(points) > size + _SPARE_POINTS else "constant"
        log_lengths, ridge = np.split(parameters[:_NUGGET], 2)
        nugget, power = math.exp(parameters[_NUGGET]), parameters[_POWER]
        oblique = _RIDGE_UNIT * ridge if _has_ridge(points) else None
        prior = Prior(self.kernel, trend, np.exp(log_lengths), nugget, power, oblique)
        return Kriging(prior, points, warp(outputs)), warp

    def fit(self, points: Floats, outputs: Floats, last: Floats | None, rng: Generator) -> Floats:
        """Return the best parameters found from fresh starts, and from those of the last fit."""
        starts = [] if last is None else [last]
        if last is None or len(points) < _ALWAYS_RESTART_BELOW or rng.random() < _RESTART_CHANCE:
            some = rng.permutation(len(points))[:_POINTS_FOR_STARTS]
            lengths = [math.exp(rng.uniform(*_RESTART_LOG_LENGTHS))] if starts else _START_LENGTHS
            fresh = [self._start(points, length, rng) for length in lengths]
            starts.append(self._best_from(fresh, points[some], outputs[some]))
        if len(points) > _POINTS_FOR_STARTS:
            starts = [min(starts, key=lambda x: self.loss(x, points, outputs)[0])]
        return self._best_from(starts, points, outputs)

    def _start(self, points: Floats, length: float, rng: Generator) -> Floats:
        """Return random parameters whose lengths are near this multiple of the points' extent."""
        noise = rng.standard_normal((2, points.shape[1]))
        lengths = np.log(length * _extent(points)) + _LENGTH_JITTER * noise[0]
        scale = _LINEAR_SCALE if self.criterion == "leave-one-out" else _START_SCALE
        return np.r_[lengths, _RIDGE_JITTER * noise[1], _START_NUGGET, _START_POWER, 0.0, scale]

    def _best_from(self, starts: list[Floats], points: Floats, outputs: Floats) -> Floats:
        """Descend from each start, and return the parameters with the least loss."""
        bounds = [(math.log(e / _SHRINK), math.log(e * _STRETCH)) for e in _extent(points)]
        bounds += [(-_RIDGE_BOUND, _RIDGE_BOUND)] * points.shape[1] + _SCALAR_BOUNDS
        evaluations = _EVALUATIONS if len(points) < _MANY_POINTS else _EVALUATIONS_IF_MANY
        settings = {"bounds": bounds, "options": {"maxfun": evaluations, "ftol": _TOLERANCE}}
        inside, data = np.clip(starts, *np.transpose(bounds)), (points, outputs)
        found = [minimize(self.loss, x, data, "L-BFGS-B", jac=True, **settings) for x in inside]
        return min(found, key=lambda result: result.fun).x

    def loss(self, parameters: Floats, points: Floats, outputs: Floats) -> tuple[float, Floats]:
        """Return the loss with its priors, and its gradient with respect to the parameters."""
        (process, warp), dimension = self.build(parameters, points, outputs), points.shape[1]
        # `usual` is the mode of the priors. A parameter that has none is left at its own value.
        gradient, usual = np.zeros_like(parameters), parameters.copy()
        usual[:dimension], usual[_NUGGET] = np.log(_USUAL_LENGTH * _extent(points)), _LEAST_NUGGET
        if self.criterion == "likelihood":
            loss, matrix = _likelihood(process)
            loss += _warp_terms(process, warp, outputs, gradient)
            usual[_CENTRE], usual[_SCALE] = 0, max(_USUAL_SCALE, parameters[_SCALE])
        else:
            loss, matrix = _leave_one_out(process)

        r, power, scaled = process.distances, parameters[_POWER], process.scaled
        slopes = matrix * decay(self.kernel, r, power)
        np.fill_diagonal(slopes, 0)
        pulled = slopes.sum(1)[:, None] * scaled - slopes @ scaled
        gradient[:dimension] = 2 * np.sum(scaled * pulled, axis=0)[:dimension]
        if _has_ridge(points):
            gradient[dimension:_NUGGET] = -2 * _RIDGE_UNIT * pulled[:, -1] @ points
            usual[dimension:_NUGGET] = 0
        gradient[_NUGGET] = process.nugget * np.trace(matrix)
        if self.kernel == "power-exponential":
            change = -correlation(self.kernel, r, power) * r**power * np.log(np.maximum(r, TINY))
            gradient[_POWER] = np.sum(matrix * change)

        width = np.append(np.full(2 * dimension, _PRIOR_WIDTH), _SCALAR_WIDTHS)
        pull = (parameters - usual) / width
        return float(loss + pull @ pull / 2), gradient + pull / width


def _has_ridge(points: Floats) -> bool:
    """Tell whether there are enough points to fit a ridge. The subset for starts always has."""
    count, dimension = points.shape
    return dimension > 1 and count >= min(_POINTS_FOR_STARTS, _RIDGE_POINTS_PER_INPUT * dimension)


def _extent(points: Floats) -> Floats:
    """Return the points' standard deviation along each input, or the input's own if it is more."""
    return np.maximum(points.std(axis=0), 1.0)


def _centre_and_spread(outputs: Floats) -> tuple[float, float]:
    """Return the median of the outputs, and a measure of their spread that is never 0."""
    centre = float(np.median(outputs))
    gaps = np.abs(outputs - centre)
    return centre, float(np.quantile(gaps, _SPREAD_QUANTILE) or gaps.max() or abs(centre) or 1.0)


def _likelihood(process: Kriging) -> tuple[float, Floats]:
    """Return minus the restricted log likelihood of the warped outputs, and its matrix W."""
    loss = (process.freedom * math.log(process.variance) + process.log_determinant) / 2
    fitted = np.outer(process.weights, process.weights) / process.variance
    return loss, (process.precision - fitted) / 2


def _leave_one_out(process: Kriging) -> tuple[float, Floats]:
    """Return the leave-one-out loss, and its matrix W."""
    errors, precision = process.leave_one_out()[0], process.precision
    squares, ratios = max(float(errors @ errors), LEAST_VARIANCE), errors / np.diag(precision)
    cross = np.outer(precision @ ratios, process.weights)
    matrix = (precision * (ratios * errors)) @ precision - (cross + cross.T) / 2
    return len(errors) / 2 * math.log(squares), len(errors) / squares * matrix


def _warp_terms(process: Kriging, warp: Warp, outputs: Floats, gradient: Floats) -> float:
    """Return minus the log of the warp's Jacobian, and fill in the warp's part of the gradient."""
    u, spread = (outputs - warp.centre) / warp.scale, _centre_and_spread(outputs)[1]
    root, share = np.hypot(1, u), process.freedom / len(u)
    by_u = process.weights / process.variance / root + share * u / root / root
    gradient[_CENTRE] = -by_u.sum() * spread / warp.scale
    gradient[_SCALE] = process.freedom - by_u @ u
    return share * float(np.log(root).sum()) + process.freedom * math.log(warp.scale / spread)
