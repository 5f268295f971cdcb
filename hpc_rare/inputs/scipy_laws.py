"""Any SciPy distribution as a map from normal scores.

The map is x = isf(Phi(-z)) for z >= 0, and x = ppf(Phi(z)) below. But many of SciPy's laws compute
``isf(q)`` as ``ppf(1 - q)``, which is infinite from q = 1e-17 on. So each tail that floating point
can resolve, toward infinity or toward zero, is checked against the density f:

    integral of f beyond x(z) = Phi(-|z|).

Where the two sides disagree, this equation is solved for x at a grid of scores, and a spline
through the solutions replaces SciPy's quantiles. Positions in a tail are measured by their depth,
which is log |x - median| toward infinity and -log |x| toward zero.

The repair is only as good as the law's ``logpdf``. Where that underflows, the map levels off.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import integrate, interpolate, stats

from hpc_rare.core import Floats
from hpc_rare.inputs import marginals
from hpc_rare.inputs.marginals import EXTREME_SCORE, Discrete, Marginal, log_tail, nearer_tail

_CHECKED_SCORES, _TAIL_TOLERANCE = (6.0, 8.0, 12.0, 16.0, 20.0, 25.0, 30.0, 37.0), 1e-4
"""Where SciPy's quantiles are checked, and the relative error of the tail probability that passes.
The scores start before ``1 - q`` rounds to 1, and the error is far below any estimate's."""
_TAIL_STARTS, _KNOTS, _LEAST_RISE = 4.0, 60, 1e-9
"""A tail's table: its first score, up to which ``1 - q`` is still precise; its number of knots; and
the rise in depth between two knots below which it counts as flat."""
_DEEPEST, _LOG_ZERO = 650.0, -1e300
"""The greatest depth, a little short of where exp overflows, and a finite stand-in for log 0."""
_QUADRATURE_LEVEL = 5
"""The refinement of tanh-sinh quadrature. It is fixed, so all integrals use the same nodes."""
_FIRST_REACH, _MOST_TABULATED_VALUES, _LOG_NEGLIGIBLE = 64, 2**21, -740
"""A lattice law's table starts this many values either side of the median, and may grow to this
size, which bounds its memory. It is complete once the masses outside it all but underflow."""


def is_distribution(law: Any) -> bool:
    """Return whether `law` is a SciPy distribution, of the classic or the new style."""
    return hasattr(law, "support") and (hasattr(law, "isf") or hasattr(law, "iccdf"))


def catalogue() -> dict[str, Any]:
    """Return SciPy's univariate families, by name."""
    kinds = (stats.rv_continuous, stats.rv_discrete)
    return {name: family for name, family in vars(stats).items() if isinstance(family, kinds)}


def parameter_names(family: Any) -> list[str]:
    """Return the names of a family's parameters, in the order in which SciPy takes them."""
    shapes = (family.shapes or "").replace(",", " ").split()
    return [*shapes, "loc", *(["scale"] if isinstance(family, stats.rv_continuous) else [])]


def name_and_parameters(law: Any) -> tuple[str, dict[str, Any]] | None:
    """Return a distribution's family name and parameters, or None if it is not in `catalogue`."""
    family = getattr(law, "dist", law)
    name = getattr(family, "name", "")
    if type(family) is not type(catalogue().get(name)):
        return None
    positional = zip(parameter_names(family), getattr(law, "args", ()), strict=False)
    return name, {**dict(positional), **getattr(law, "kwds", {})} or {"loc": 0}


def from_name(name: str, parameters: dict[str, float]) -> Marginal:
    """Return the map of ``scipy.stats.<name>(**parameters)``, or raise ValueError."""
    law = getattr(stats, name)(**parameters)
    if np.isnan(law.support()).any():
        given = ", ".join(f"{key} = {value:g}" for key, value in parameters.items())
        raise ValueError(f"{given} is outside the range that scipy.stats.{name} allows")
    closed_form = marginals.CLOSED_FORMS.get(name)
    return closed_form(**parameters) if closed_form else from_distribution(law)


def from_distribution(law: Any) -> Marginal:
    """Return the map of `law`, a SciPy distribution with scalar parameters."""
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
    """Silence the warnings about overflow that probing a law's far tails brings."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def _tabulate(law: Any) -> Discrete | None:
    """Tabulate every value of a lattice law that has any probability, unless they are too many."""
    (first, last), centre, reach = law.support(), law.median(), _FIRST_REACH
    while 2 * reach <= _MOST_TABULATED_VALUES:
        values = np.arange(max(first, centre - reach), min(last, centre + reach) + 1, dtype=float)
        if law.logpmf([values[0] - 1, values[-1] + 1]).max() < _LOG_NEGLIGIBLE:
            return Discrete.from_log_masses(values, law.logpmf(values))
        reach *= 4
    return None


class ByQuantiles:
    """The map of a SciPy distribution, from its quantile functions and any repaired tails.

    In the methods, `side` is -1 for the lower tail and 1 for the upper.
    """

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
        """Return the value at a depth into a tail. It is the inverse of `_depth`."""
        if self._ends[side] == 0:
            return -side * np.exp(-depth)
        return self._median + side * np.exp(depth)

    def _depth(self, side: int, value: Floats) -> Floats:
        if self._ends[side] == 0:
            return -np.log(-side * value)
        return np.log(side * (value - self._median))

    def _log_mass_beyond(self, side: int, depth: Floats) -> Floats:
        """Return the log probability of the tail beyond a depth, by integrating the density."""
        slope = -1 if self._ends[side] == 0 else 1

        def integrand(offset: Floats, start: Floats) -> Floats:
            log = self._law.logpdf(self._value(side, start + offset)) + slope * (start + offset)
            return np.nan_to_num(log, nan=_LOG_ZERO, posinf=_LOG_ZERO, neginf=_LOG_ZERO)

        levels = {"minlevel": _QUADRATURE_LEVEL, "maxlevel": _QUADRATURE_LEVEL}
        found = integrate.tanhsinh(integrand, 0, np.inf, args=(depth,), log=True, **levels)
        return np.real(found.integral)

    def _tail_is_right(self, side: int) -> bool:
        """Return whether SciPy's quantiles in a tail agree with its density."""
        scores = np.array(_CHECKED_SCORES)
        try:
            depth = self._depth(side, self._quantile(side, nearer_tail(scores)))
        except (ArithmeticError, RuntimeError, ValueError):
            return False
        error = self._log_mass_beyond(side, depth) - log_tail(scores)
        past_floats = self._log_mass_beyond(side, np.array(_DEEPEST)) > log_tail(scores)
        return bool(np.all((np.abs(error) < _TAIL_TOLERANCE) | past_floats))

    def _tail_table(self, side: int) -> Any:
        """Return a spline from scores to depths, computed from the density."""
        scores = np.geomspace(_TAIL_STARTS, EXTREME_SCORE, _KNOTS)
        shallowest = self._depth(
            side, self._quantile(side, nearer_tail(np.array(_TAIL_STARTS - 1)))
        )
        depth = marginals.bisect(
            lambda trial: self._log_mass_beyond(side, trial) > log_tail(scores),
            np.full_like(scores, shallowest),
            np.full_like(scores, _DEEPEST),
        )
        # Past the end of floating point, or of a density that underflows, the table is flat.
        smooth = np.all(np.diff(depth) > _LEAST_RISE)
        return (interpolate.CubicSpline if smooth else interpolate.PchipInterpolator)(scores, depth)
