"""Any SciPy distribution as a map from normal scores.

The map is x = isf(Phi(-z)) for z >= 0, and x = ppf(Phi(z)) below. But many of SciPy's laws compute
``isf(q)`` as ``ppf(1 - q)``, which is infinite from q = 1e-17 on. So each tail that floating point
can resolve, toward infinity or toward zero, is checked against the density f:

    integral of f beyond x(z) = Phi(-|z|).

The left side is summed over a grid of cells, from the far end inward, which gives each edge its
score. Where the two sides disagree, a spline through those points replaces SciPy's quantiles.
Positions in a tail are measured by their depth, which is log |x - median| toward infinity and
-log |x| toward zero.

The repair is only as good as the law's ``logpdf``. Where that underflows, the map levels off.
"""

import functools
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from scipy import interpolate, special, stats

from hpc_rare.core import Floats
from hpc_rare.inputs import marginals
from hpc_rare.inputs.marginals import EXTREME_SCORE, Discrete, Marginal, nearer_tail

_CHECKED_SCORES = (6.0, 8.0, 12.0, 16.0, 20.0, 25.0, 30.0, 37.0)
"""The scores at which SciPy's quantiles are checked. They start before ``1 - q`` rounds to 1."""
_SAME_MEDIAN = 1e-7
"""The medians from the two sides differ by less than this in probability, unless one is wrong."""
_TAIL_TOLERANCE = 1e-4
"""The relative error of a tail probability that passes the check. It is far below any
estimate's."""
_TAIL_STARTS = 4.0
"""A tail's table is used from this score on. Up to it, ``1 - q`` is still precise."""
_FEWEST_KNOTS = 4
"""A tail's table needs at least this many knots."""
_LEAST_RISE = 1e-9
"""The least rise in score between two knots of a tail's table."""
_DEEPEST = 650.0
"""The greatest depth, a little short of where exp overflows."""
_LOG_ZERO = -1e300
"""A finite stand-in for log 0."""
_LARGEST = 1e300
"""A quantile that overflows is held here."""
_FIRST_CELL = 1e-4
"""The width of the first cell of a first grid of depths."""
_CELLS = 400
"""The number of cells in that grid, each wider than the one before."""
_LONGEST_FALL = 740
"""The grid ends where the log density has fallen by this much, which is past any probability that a
float can hold."""
_FALL_OFF_A_CLIFF = 100
"""A sudden last fall of the log density counts for at most this much more."""
_QUADRATURE = np.polynomial.legendre.leggauss(4)
"""Over a fall by a factor of e, four of Gauss's nodes are right to nine digits."""
_LAWS_KEPT = 64
"""This many maps are remembered, since many inputs often share one law."""
_FIRST_REACH = 64
"""A lattice law's table starts with this many values on either side of the median."""
_MOST_TABULATED_VALUES = 2**21
"""The table may grow to this size, which bounds its memory."""
_LOG_NEGLIGIBLE = -740
"""The table is complete once the log masses outside it are below this, and so all but underflow."""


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
    return name, {**dict(positional), **getattr(law, "kwds", {})}


def from_name(name: str, parameters: dict[str, float]) -> Marginal:
    """Return the map of ``scipy.stats.<name>(**parameters)``, or raise ValueError."""
    return _from_name(name, tuple(parameters.items()))


@functools.lru_cache(_LAWS_KEPT)
def _from_name(name: str, items: tuple[tuple[str, float], ...]) -> Marginal:
    law = getattr(stats, name)(**(parameters := dict(items)))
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
        if _is_lattice(law) and (table := _tabulate(law)):
            return table
        return ByQuantiles(law)


@contextmanager
def _quietly() -> Iterator[None]:
    """Silence the warnings about overflow that probing a law's far tails brings."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def _is_lattice(law: Any) -> bool:
    """Return whether a law is discrete. SciPy does not export that class of the new style."""
    is_new = any(kind.__name__ == "DiscreteDistribution" for kind in type(law).__mro__)
    return is_new or isinstance(getattr(law, "dist", law), stats.rv_discrete)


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
        self._lost_side = self._side_without_quantiles()
        self._median = float(self._quantile(1, np.array(0.5)))
        if not np.isfinite(self._median):
            raise ValueError("its median is not a finite number")
        continuous = hasattr(getattr(law, "dist", law), "pdf")
        self._ends = dict(zip((-1, 1), map(float, law.support()), strict=True))
        for side, end in self._ends.items():
            if continuous and (np.isinf(end) or end == 0):
                self._repair(side)

    @property
    def support(self) -> tuple[float, float]:
        return self._ends[-1], self._ends[1]

    def __call__(self, score: Floats) -> Floats:
        values = np.empty_like(score)
        distance = np.minimum(np.abs(score), EXTREME_SCORE)
        for side, chosen in ((-1, score < 0), (1, score >= 0)):
            with _quietly():
                if side in self._tables:
                    far = chosen & (distance > _TAIL_STARTS)
                    table = self._tables[side]
                    depths = table(np.clip(distance[far], table.x[0], table.x[-1]))
                    values[far] = self._value(side, depths)
                    chosen = chosen & ~far
                if chosen.any():
                    values[chosen] = self._quantile(side, nearer_tail(distance[chosen]))
        # At a bounded end some of SciPy's root finders give up within rounding of the bound.
        ends = np.where(score < 0, self._ends[-1], self._ends[1])
        return np.where(np.isnan(values), ends, np.clip(values, -_LARGEST, _LARGEST))

    def _side_without_quantiles(self) -> int:
        """SciPy rounds away one side's quantiles of a law that is truncated far into a tail."""
        if not hasattr(law := self._law, "iccdf") or _is_lattice(law):
            return 0
        lower, upper = np.nan_to_num(np.abs(law.cdf([law.icdf(0.5), law.iccdf(0.5)]) - 0.5), nan=1)
        return 0 if abs(upper - lower) < _SAME_MEDIAN else 1 if upper > lower else -1

    def _quantile(self, side: int, tail: Floats) -> Floats:
        if side == self._lost_side:
            side, tail = -side, 1 - tail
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

    def _log_density(self, side: int, depth: Floats) -> Floats:
        """Return the log density of the depth."""
        slope = -1 if self._ends[side] == 0 else 1
        log = self._law.logpdf(self._value(side, depth)) + slope * depth
        return np.nan_to_num(log, nan=_LOG_ZERO, posinf=_LOG_ZERO, neginf=_LOG_ZERO)

    def _integrated_tail(self, side: int) -> tuple[Floats, Floats]:
        """Return rising scores and their depths, from the density alone."""
        start = self._depth(side, self._quantile(side, nearer_tail(np.array(_TAIL_STARTS - 1))))
        offsets = np.geomspace(_FIRST_CELL, np.maximum(1, _DEEPEST - start), _CELLS)
        edges = start + np.append(0, offsets)
        falls = np.maximum.accumulate(-self._log_density(side, edges))
        falls = np.minimum(falls - falls[0], _LONGEST_FALL + _FALL_OFF_A_CLIFF)
        count = min(_CELLS, int(np.searchsorted(falls, _LONGEST_FALL))) + 1
        # The cells are cut again, so that the density falls by about a factor of e in each.
        places = np.arange(count) + falls[:count]
        edges = np.interp(np.linspace(0, places[-1], int(places[-1]) + 1), places, edges[:count])

        halves, (nodes, weights) = np.diff(edges)[:, None] / 2, _QUADRATURE
        logs = self._log_density(side, edges[:-1, None] + halves * (1 + nodes))
        cells = special.logsumexp(logs + np.log(halves * weights), axis=1)
        # Past the last cell, the masses are taken to go on falling as they did.
        rest = cells[-1] - np.log(np.expm1(np.maximum(cells[-2] - cells[-1], _LEAST_RISE)))
        beyond = np.logaddexp.accumulate(np.append(cells, rest)[::-1])[::-1]
        scores = -special.ndtri_exp(np.minimum(beyond, -1))
        rising = (np.diff(scores, prepend=-np.inf) > _LEAST_RISE) & (scores < 2 * EXTREME_SCORE)
        return scores[rising], edges[rising]

    def _repair(self, side: int) -> None:
        """Give a tail a table from scores to depths, if SciPy's quantiles are wrong there."""
        scores, depths = self._integrated_tail(side)
        if len(scores) < _FEWEST_KNOTS:
            return
        table = interpolate.CubicSpline(scores, depths, extrapolate=False)
        checked = np.array([score for score in _CHECKED_SCORES if score < scores[-1]])
        with suppress(ArithmeticError, RuntimeError, ValueError):
            errors = self._depth(side, self._quantile(side, nearer_tail(checked))) - table(checked)
            if np.all(np.abs(errors) * checked < _TAIL_TOLERANCE * table(checked, 1)):
                return
        # Where the density underflows, the depths level off, and a spline would overshoot.
        slopes = table((scores[1:] + scores[:-1]) / 2, 1).min(), table(scores, 1).min()
        is_rising = min(slopes) > 0
        self._tables[side] = table if is_rising else interpolate.PchipInterpolator(scores, depths)
