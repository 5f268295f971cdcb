"""The engineer's usual laws, by the parameters found in handbooks.

Handbooks give a law by its mean and its standard deviation, or its coefficient of variation cov =
std / mean. SciPy wants shapes, a location and a scale. Matching the moments gives, for example:

    lognormal   s^2 = log(1 + cov^2)          scale = mean exp(-s^2 / 2)
    Gumbel      scale = std sqrt(6) / pi      loc = mean - 0.5772 scale
    gamma       a = 1 / cov^2                 scale = std^2 / mean
    Weibull     Gamma(1 + 2/c) / Gamma(1 + 1/c)^2 = 1 + cov^2, solved for c

Not every mean and deviation is possible for every law, and impossible ones raise ValueError. Two
moments do not fix a tail, so the choice of law can change a small probability greatly.

Each parametrisation is a function whose parameters are the job file's keys, and which returns
SciPy's parameters. ``cov`` has been turned into ``std`` before any of them is called. For a
conditional law the values are arrays, with a row for each point.
"""

import math
from collections.abc import Callable
from math import lgamma
from typing import Any

import numpy as np

from hpc_rare.inputs.marginals import bisect

Parameters = dict[str, Any]

_NEAR_GUMBEL = 1e-5
"""A gev with a smaller shape than this has its moments matched as a Gumbel's are."""
_WEIBULL_SHAPES = 0.02, 1e6
"""The bracket in which a Weibull's shape is sought. It covers every cov that is accepted."""


def _require(condition: Any, message: str) -> None:
    if not np.all(condition):
        raise ValueError(message)


def _functions(*values: Any) -> Any:
    """NumPy for arrays, and `math` for numbers.

    The two can differ in the last digit, and stored runs were made with `math`.
    """
    return np if any(map(np.ndim, values)) else math


def _normal(mean: float, std: float) -> Parameters:
    return {"loc": mean, "scale": std}


def _lognormal(mean: float, std: float) -> Parameters:
    _require(mean > 0, "a lognormal's mean must be above 0")
    functions = _functions(mean, std)
    variance = functions.log1p((std / mean) ** 2)
    return {"s": functions.sqrt(variance), "scale": mean * functions.exp(-variance / 2)}


def _lognormal_by_logs(log_mean: float, log_std: float) -> Parameters:
    return {"s": log_std, "scale": _functions(log_mean).exp(log_mean)}


def _gumbel(mean: float, std: float) -> Parameters:
    scale = std * math.sqrt(6) / math.pi
    return {"loc": mean - np.euler_gamma * scale, "scale": scale}


def _gumbel_of_minima(mean: float, std: float) -> Parameters:
    mirrored = _gumbel(-mean, std)
    return {"loc": -mirrored["loc"], "scale": mirrored["scale"]}


def _frechet(mean: float, std: float) -> Parameters:
    from scipy.special import gamma, gammaln

    _require(mean > 0, "a Frechet's mean must be above 0")
    _require(np.abs(np.log10(std / mean)) < 3, "a Frechet's cov must be between 0.001 and 1,000")
    goal = np.log1p(np.square(std / mean))
    ends = np.zeros_like(goal), np.full_like(goal, 0.5)
    index = bisect(lambda xi: gammaln(1 - 2 * xi) - 2 * gammaln(1 - xi) < goal, *ends)[()]
    return {"c": 1 / index, "scale": mean / gamma(1 - index)}


def _gev(mean: float, std: float, shape: float) -> Parameters:
    from scipy.special import gamma

    _require((shape > -10) & (shape < 0.5), "a gev has a std only if its shape is below 0.5")
    # Near a shape of 0 the moments cancel, and are Gumbel's to within that shape.
    near, gumbel = np.abs(shape) < _NEAR_GUMBEL, _gumbel(mean, std)
    xi = np.where(near, 0.1, shape)
    first, second = gamma(1 - xi), gamma(1 - 2 * xi)
    scale = np.where(near, gumbel["scale"], std * np.abs(xi) / np.sqrt(second - first**2))
    location = np.where(near, gumbel["loc"], mean - scale * (first - 1) / xi)
    return _gev_by_location(location[()], scale[()], shape)


def _gev_by_location(loc: float, scale: float, shape: float) -> Parameters:
    """A positive shape is a heavy tail, as in Coles (2001). SciPy has the opposite sign."""
    return {"c": -shape, "loc": loc, "scale": scale}


def _weibull(mean: float, std: float) -> Parameters:
    from scipy.optimize import brentq

    _require(mean > 0, "a Weibull's mean must be above 0")
    _require(np.abs(np.log10(std / mean)) < 5, "a Weibull's cov must be between 1e-5 and 1e5")
    if _functions(mean, std) is np:
        return _weibulls(mean, np.log1p((std / mean) ** 2))
    goal = math.log1p((std / mean) ** 2)
    shape = brentq(lambda c: lgamma(1 + 2 / c) - 2 * lgamma(1 + 1 / c) - goal, *_WEIBULL_SHAPES)
    return {"c": shape, "scale": mean / math.gamma(1 + 1 / shape)}


def _weibulls(mean: Any, goal: Any) -> Parameters:
    from scipy.special import gamma, gammaln

    def is_low(shape: Any) -> Any:
        return gammaln(1 + 2 / shape) - 2 * gammaln(1 + 1 / shape) > goal

    shape = bisect(is_low, *(np.full(goal.shape, end) for end in _WEIBULL_SHAPES))
    return {"c": shape, "scale": mean / gamma(1 + 1 / shape)}


def _weibull_by_shape(shape: float, scale: float) -> Parameters:
    return {"c": shape, "scale": scale}


def _uniform(mean: float, std: float) -> Parameters:
    return _between(mean - math.sqrt(3) * std, mean + math.sqrt(3) * std)


def _between(lower: float, upper: float) -> Parameters:
    _require(np.isfinite(upper - lower), "lower and upper must be finite")
    _require(lower < upper, "lower must be below upper")
    return {"loc": lower, "scale": upper - lower}


def _gamma(mean: float, std: float) -> Parameters:
    _require(mean > 0, "a gamma's mean must be above 0")
    return {"a": (mean / std) ** 2, "scale": std**2 / mean}


def _gamma_by_shape(shape: float, scale: float) -> Parameters:
    return {"a": shape, "scale": scale}


def _beta(mean: float, std: float, lower: float = 0.0, upper: float = 1.0) -> Parameters:
    _require(
        (lower < mean) & (mean < upper),
        f"the mean must be between {np.min(lower):g} and {np.max(upper):g}",
    )
    room = (mean - lower) * (upper - mean)
    _require(
        std**2 < room, f"with this mean and range, std must be below {math.sqrt(np.min(room)):g}"
    )
    total, share = room / std**2 - 1, (mean - lower) / (upper - lower)
    return _beta_by_shapes(total * share, total * (1 - share), lower, upper)


def _beta_by_shapes(a: float, b: float, lower: float = 0.0, upper: float = 1.0) -> Parameters:
    return {"a": a, "b": b, **_between(lower, upper)}


def _exponential(mean: float) -> Parameters:
    _require(mean > 0, "an exponential's mean must be above 0")
    return {"scale": mean}


def _shifted_exponential(mean: float, std: float) -> Parameters:
    return {"loc": mean - std, "scale": std}


def _exponential_by_rate(rate: float) -> Parameters:
    _require(rate > 0, "rate must be above 0")
    return {"scale": 1 / rate}


def _triangular(lower: float, mode: float, upper: float) -> Parameters:
    support = _between(lower, upper)
    _require((lower <= mode) & (mode <= upper), "mode must be between lower and upper")
    return {"c": (mode - lower) / (upper - lower), **support}


def _symmetric_triangular(mean: float, std: float) -> Parameters:
    return _triangular(mean - math.sqrt(6) * std, mean, mean + math.sqrt(6) * std)


LAWS: dict[str, tuple[str, list[Callable[..., Parameters]]]] = {
    "normal": ("norm", [_normal]),
    "lognormal": ("lognorm", [_lognormal, _lognormal_by_logs]),
    "gumbel": ("gumbel_r", [_gumbel]),
    "gumbel_min": ("gumbel_l", [_gumbel_of_minima]),
    "frechet": ("invweibull", [_frechet, _weibull_by_shape]),
    "gev": ("genextreme", [_gev, _gev_by_location]),
    "weibull": ("weibull_min", [_weibull, _weibull_by_shape]),
    "uniform": ("uniform", [_between, _uniform]),
    "gamma": ("gamma", [_gamma, _gamma_by_shape]),
    "beta": ("beta", [_beta, _beta_by_shapes]),
    "exponential": ("expon", [_exponential, _shifted_exponential, _exponential_by_rate]),
    "triangular": ("triang", [_triangular, _symmetric_triangular]),
}
"""For each law's name in a job, its name in SciPy and its parametrisations."""
