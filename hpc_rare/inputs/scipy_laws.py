"""Any SciPy distribution as a map from normal scores.

Many of SciPy's laws compute ``isf(q)`` as ``ppf(1 - q)``, which is infinite from q = 1e-17 on.
So each tail that floating point can resolve, toward infinity or toward zero, is checked against
the integral of the density, and replaced by a table where the two disagree.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import integrate, interpolate, stats

from hpc_rare.core import Floats
from hpc_rare.inputs.marginals import (
    CLOSED_FORMS,
    EXTREME_SCORE,
    Discrete,
    Marginal,
    bisect,
    log_tail,
    nearer_tail,
)

_TAIL_STARTS = 4.0
_DEEPEST = 650.0
_MOST_TABULATED_VALUES = 2**21


def is_distribution(law: Any) -> bool:
    """Whether this is a SciPy distribution, classic or new style."""
    return hasattr(law, "support") and (hasattr(law, "isf") or hasattr(law, "iccdf"))


def catalogue() -> dict[str, Any]:
    """SciPy's univariate families, by name."""
    kinds = (stats.rv_continuous, stats.rv_discrete)
    return {name: family for name, family in vars(stats).items() if isinstance(family, kinds)}


def parameter_names(family: Any) -> list[str]:
    shapes = (family.shapes or "").replace(",", " ").split()
    return [*shapes, "loc", *(["scale"] if isinstance(family, stats.rv_continuous) else [])]


def name_and_parameters(law: Any) -> tuple[str, dict[str, Any]] | None:
    """How a job file would spell this distribution, if it is from SciPy's catalogue."""
    family = getattr(law, "dist", law)
    name = getattr(family, "name", "")
    if type(family) is not type(catalogue().get(name)):
        return None
    positional = zip(parameter_names(family), getattr(law, "args", ()), strict=False)
    return name, {**dict(positional), **getattr(law, "kwds", {})} or {"loc": 0}


def from_name(name: str, parameters: dict[str, float]) -> Marginal:
    law = getattr(stats, name)(**parameters)
    if np.isnan(law.support()).any():
        given = ", ".join(f"{key} = {value:g}" for key, value in parameters.items())
        raise ValueError(f"{given} is outside the range that scipy.stats.{name} allows")
    return CLOSED_FORMS[name](**parameters) if name in CLOSED_FORMS else from_distribution(law)


def from_distribution(law: Any) -> Marginal:
    if np.ndim(law.support()[0]) > 0:
        raise ValueError("its parameters are arrays; give each input its own distribution")
    family = getattr(law, "dist", law)
    with _quietly():
        if hasattr(family, "xk"):
            shift = law.support()[0] - family.xk[0]
            return Discrete.from_log_masses(family.xk + float(shift), np.log(family.pk))
        if isinstance(family, stats.rv_discrete) and (table := _tabulate(law)):
            return table
        return ByQuantiles(law)


@contextmanager
def _quietly() -> Iterator[None]:
    """Probing a law's far tails overflows, and SciPy warns of it."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def _tabulate(law: Any) -> Discrete | None:
    """A lattice law's every value of any weight, unless they are too many."""
    (first, last), centre, reach = law.support(), law.median(), 64
    while 2 * reach <= _MOST_TABULATED_VALUES:
        values = np.arange(max(first, centre - reach), min(last, centre + reach) + 1, dtype=float)
        if law.logpmf([values[0] - 1, values[-1] + 1]).max() < -740:
            return Discrete.from_log_masses(values, law.logpmf(values))
        reach *= 4
    return None


class ByQuantiles:
    """A law known through its quantile functions."""

    def __init__(self, law: Any):
        self._law = law
        self._tables: dict[int, Any] = {}
        self._median = float(self._quantile(1, np.array(0.5)))
        if not np.isfinite(self._median):
            raise ValueError("its median is not a finite number")
        continuous = hasattr(getattr(law, "dist", law), "pdf")
        self._ends = dict(zip((-1, 1), map(float, law.support()), strict=True))
        for side, end in self._ends.items():
            if continuous and (np.isinf(end) or end == 0) and not self._tail_is_right(side):
                self._tables[side] = self._tail_table(side)

    def __call__(self, score: Floats) -> Floats:
        values = np.empty_like(score)
        distance = np.minimum(np.abs(score), EXTREME_SCORE)
        for side, chosen in ((-1, score < 0), (1, score >= 0)):
            with _quietly():
                if side in self._tables:
                    far = chosen & (distance > _TAIL_STARTS)
                    values[far] = self._value(side, self._tables[side](distance[far]))
                    chosen = chosen & ~far
                values[chosen] = self._quantile(side, nearer_tail(distance[chosen]))
        # At a bounded end some of SciPy's root finders give up within rounding of the bound.
        ends = np.where(score < 0, self._ends[-1], self._ends[1])
        return np.where(np.isnan(values), ends, values)

    def _quantile(self, side: int, tail: Floats) -> Floats:
        classic, new = ("isf", "iccdf") if side > 0 else ("ppf", "icdf")
        return getattr(self._law, classic if hasattr(self._law, classic) else new)(tail)

    def _value(self, side: int, depth: Floats) -> Floats:
        """The value at a depth into a tail: a logarithmic scale that ends at infinity."""
        if self._ends[side] == 0:
            return -side * np.exp(-depth)
        return self._median + side * np.exp(depth)

    def _depth(self, side: int, value: Floats) -> Floats:
        if self._ends[side] == 0:
            return -np.log(-side * value)
        return np.log(side * (value - self._median))

    def _log_mass_beyond(self, side: int, depth: Floats) -> Floats:
        """The log of a tail's probability, from the density."""
        slope = -1 if self._ends[side] == 0 else 1

        def integrand(offset: Floats, start: Floats) -> Floats:
            log = self._law.logpdf(self._value(side, start + offset)) + slope * (start + offset)
            return np.nan_to_num(log, nan=-1e300, posinf=-1e300, neginf=-1e300)

        found = integrate.tanhsinh(
            integrand, 0, np.inf, args=(depth,), log=True, minlevel=5, maxlevel=5
        )
        return np.real(found.integral)

    def _tail_is_right(self, side: int) -> bool:
        scores = np.array([6.0, 8.0, 12.0, 16.0, 20.0, 25.0, 30.0, 37.0])
        try:
            depth = self._depth(side, self._quantile(side, nearer_tail(scores)))
        except (ArithmeticError, RuntimeError, ValueError):
            return False
        error = self._log_mass_beyond(side, depth) - log_tail(scores)
        past_floats = self._log_mass_beyond(side, np.array(_DEEPEST)) > log_tail(scores)
        return bool(np.all((np.abs(error) < 1e-4) | past_floats))

    def _tail_table(self, side: int) -> Any:
        """A spline from scores to depths."""
        scores = np.geomspace(_TAIL_STARTS, EXTREME_SCORE, 60)
        shallowest = self._depth(side, self._quantile(side, nearer_tail(np.array(3.0))))
        depth = bisect(
            lambda trial: self._log_mass_beyond(side, trial) > log_tail(scores),
            np.full_like(scores, shallowest),
            np.full_like(scores, _DEEPEST),
        )
        # Past the end of floating point, or of a density that underflows, the table is flat.
        smooth = np.all(np.diff(depth) > 1e-9)
        return (interpolate.CubicSpline if smooth else interpolate.PchipInterpolator)(scores, depth)
