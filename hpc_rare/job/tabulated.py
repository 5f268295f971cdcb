"""The laws that a job gives as lists. Each function's parameters are the keys of one law."""

from collections.abc import Callable

import numpy as np

from hpc_rare.core import Floats
from hpc_rare.inputs.marginals import Discrete, Marginal
from hpc_rare.inputs.tabulated import ExceedanceCurve, Histogram

_SUM_TOLERANCE = 1e-6
"""How far probabilities may sum from 1, since they are typed with a limited number of digits."""


def _percent(value: float) -> str:
    return f"; write {value:g}% as {value / 100:g}" * (1 < value <= 100)


def _bernoulli(p: float, loc: float = 0.0) -> Marginal:
    if not 0 <= p <= 1:
        raise ValueError(f"p must be between 0 and 1, not {p:g}{_percent(p)}")
    return _discrete([loc, loc + 1], [1 - p, p])


def _discrete(values: list[float], probabilities: list[float] | None = None) -> Marginal:
    masses = np.array(probabilities or [1 / len(values)] * len(values))
    if len(masses) != len(values) or masses.min() < 0 or abs(masses.sum() - 1) > _SUM_TOLERANCE:
        raise ValueError("probabilities needs one number for each value, and they must sum to 1")
    order = np.argsort(values)
    with np.errstate(divide="ignore"):
        return Discrete.from_log_masses(np.array(values)[order], np.log(masses[order]))


def _histogram(edges: list[float], probabilities: list[float]) -> Marginal:
    if len(edges) != len(masses := np.array(probabilities)) + 1:
        raise ValueError(
            f"{len(masses)} probabilities need {len(masses) + 1} edges, not {len(edges)}"
        )
    if not len(masses) or masses.min() < 0 or abs(masses.sum() - 1) > _SUM_TOLERANCE:
        raise ValueError(
            f"probabilities must be at least 0 and sum to 1, and sum to {masses.sum():g}"
        )
    return Histogram(_rising("edges", edges), masses / masses.sum())


def _table(values: list[float], exceedance: list[float]) -> Marginal:
    if not 2 <= len(values) == len(chances := np.array(exceedance)):
        raise ValueError("exceedance needs one probability for each of two or more values")
    if chances.max() > 1 or chances.min() < 0:
        raise ValueError(
            "exceedance must lie from 0 to 1. For a yearly rate r, give 1 - exp(-r), and for a "
            "return period T, give 1 / T"
        )
    if not np.all(np.diff(chances) < 0):
        raise ValueError("exceedance is the probability above each value, and so must fall")
    return ExceedanceCurve(_rising("values", values), chances)


def _rising(key: str, numbers: list[float]) -> Floats:
    if not np.all(np.diff(numbers) > 0):
        raise ValueError(f"{key} must rise")
    return np.array(numbers)


TABULATED_LAWS: dict[str, Callable[..., Marginal]] = {
    "bernoulli": _bernoulli,
    "discrete": _discrete,
    "histogram": _histogram,
    "table": _table,
}
