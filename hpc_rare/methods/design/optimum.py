"""The cheapest design within a trust region that meets its targets, on the surrogate."""

import itertools
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from hpc_rare.core import Floats
from hpc_rare.job.optimize import Optimization
from hpc_rare.methods.design.frontier import EDGE, Region
from hpc_rare.methods.design.tail import Tail

TOLERANCE = 0.004
"""A design whose excess is below this meets its target."""
_DIFFERENCE = 0.1
"""The step of the central differences, in the region's coordinates. A surrogate reads its inputs
from tables in steps of a tenth of this, so no optimizer can take it for smooth."""
_MOST_STEPS = 10
"""The steps of one descent. The next round goes on from its end."""
_FIRST_LIMIT = 1.5
"""The first step goes at most this far along each coordinate."""
_ON_TURNING = 0.45
"""That limit shrinks by this factor whenever the coordinate turns back."""
_SETTLED = 0.01
"""A descent ends with a step shorter than this."""
_CORRECTIONS = 3
"""At most this many further steps then bring it back within its targets."""
_BROKEN = 1e-6
"""A constraint is broken if it is off by this share of its range."""
_SCALING_DESIGNS = 50
"""The designs over which that range, and those of the constraints, are measured."""
_MOST_COMBINATIONS = 5000
"""The combinations of stock sizes that are priced."""
_HOPEFUL = 0.1
"""Those whose forecast excess is below this may well meet the targets."""
_MOST_TRIED = 150
"""The excess is computed for this many of them. Fewer are tried if other variables must follow."""
_MOST_DESCENTS = 8
"""That smaller number."""


class Found(NamedTuple):
    """A design's positions, its largest excess, and its cost."""

    positions: Floats
    excess: float
    cost: float

    @property
    def rank(self) -> tuple[float, float]:
        """Designs that meet the targets go by their cost, and the others by their safety."""
        return max(TOLERANCE, self.excess), self.cost


class Optimum:
    """Searches a region for a design whose targets are raised by a `shift` of their β."""

    def __init__(
        self, asked: Optimization, region: Region, tails: Sequence[Tail], shift: float = 0
    ):
        self._asked, self._region, self._tails, self._shift = asked, region, tails, shift
        ends = np.zeros(len(region.variables)), np.ones(len(region.variables))
        self._low, self._high = (region.coordinates(end).clip(-EDGE, EDGE) for end in ends)
        self._excesses: dict[bytes, Floats] = {}
        shape = _SCALING_DESIGNS, len(region.variables)
        some = self._designs(np.random.default_rng(0).uniform(self._low, self._high, shape))
        self._cost_scale = np.ptp(np.nan_to_num(asked.costs(some))) or 1.0
        self._room_scales = np.ptp(asked.room(some), axis=0).clip(min=1e-300)

    def _designs(self, coordinates: Floats) -> Floats:
        return self._region.designs(self._region.positions(np.atleast_2d(coordinates)), False)

    def _excess(self, at: Floats) -> Floats:
        if (key := at.tobytes()) not in self._excesses:
            positions = self._region.positions(at)
            self._excesses[key] = np.array([t.excess(positions, self._shift) for t in self._tails])
        return self._excesses[key]

    def _cost(self, at: Floats) -> float:
        """Without a formula for it, a design is the cheaper the nearer it is to its target."""
        if self._asked.cost is None:
            return -float(self._excess(at).max())
        return float(
            np.nan_to_num(self._asked.costs(self._designs(at))[0] / self._cost_scale, nan=1e9)
        )

    def _room(self, at: Floats) -> Floats:
        return self._asked.room(self._designs(at))[0] / self._room_scales

    def _found(self, at: Floats) -> Found:
        broken = -self._room(at).min(initial=0) > _BROKEN
        excess = np.inf if broken else float(self._excess(at).max())
        return Found(self._region.positions(at), excess, self._cost(at))

    def best(self, start: Floats) -> Found:
        """From these positions. If no design meets the targets, it is the safest."""
        free = self._descend(self._region.coordinates(start), self._low, self._high)
        return self._in_stock(free) if any(v.sizes for v in self._region.variables) else free

    def _slopes(self, at: Floats, low: Floats, high: Floats) -> Floats:
        """Of each excess along each coordinate, ``(k, t)``."""
        slopes = np.zeros((len(at), len(self._tails)))
        for axis in np.flatnonzero(high > low):
            step = _DIFFERENCE * np.eye(len(at))[axis]
            up, down = (at + step).clip(low, high), (at - step).clip(low, high)
            slopes[axis] = (self._excess(up) - self._excess(down)) / (up - down)[axis]
        return slopes

    def _descend(self, start: Floats, low: Floats, high: Floats) -> Found:
        """Each step solves the problem with the excesses taken as linear, within a limit."""
        at, limits = start.clip(low, high), np.full(len(start), _FIRST_LIMIT)
        last = np.zeros(len(at))
        for _ in range(_MOST_STEPS):
            slopes = self._slopes(at, low, high)
            ends = np.maximum(low, at - limits), np.minimum(high, at + limits)
            step = self._step(at, slopes, *ends) - at
            at, last, limits = at + step, step, limits * np.where(step * last < 0, _ON_TURNING, 1)
            if np.abs(step).max() < _SETTLED:
                break
        # The last step has left the error of its straight line, which a short one takes back.
        for _ in range(_CORRECTIONS):
            if (excess := self._excess(at).max()) > TOLERANCE:
                reach = _SETTLED + excess / (np.abs(slopes).max() + 1e-9)
                at = self._step(
                    at, slopes, np.maximum(low, at - reach), np.minimum(high, at + reach)
                )
        return self._found(at)

    def _step(self, at: Floats, slopes: Floats, low: Floats, high: Floats) -> Floats:
        """The cheapest design that meets the linear targets within bounds, or else the safest."""
        excess = self._excess(at)

        def linear(x: Floats) -> Floats:
            return excess + (x - at) @ slopes

        def above_all(x: Floats) -> Floats:
            return np.append(x[-1] - linear(x[:-1]), self._room(x[:-1]))

        def cost(x: Floats) -> float:
            return self._cost(x) if self._asked.cost else -float(linear(x).max())

        ends = np.append(low, -np.inf), np.append(high, np.inf)
        safest = _least(lambda x: x[-1], above_all, np.append(at, excess.max()), *ends)[:-1]
        if linear(safest).max() >= 0:
            return safest
        return _least(cost, lambda x: np.append(-linear(x), self._room(x)), safest, low, high)

    def _in_stock(self, free: Found) -> Found:
        """The best combination of the stock sizes about the best design of any size."""
        region, centre = self._region, self._region.coordinates(free.positions)
        is_stock = np.array([bool(variable.sizes) for variable in region.variables])
        each = max(2, int(_MOST_COMBINATIONS ** (1 / is_stock.sum())))
        choices = [
            _about(variable.steps, position, radius, each) if variable.sizes else [position]
            for variable, position, radius in zip(
                region.variables, free.positions, region.radii, strict=True
            )
        ]
        options = region.coordinates(np.array(list(itertools.product(*choices))))
        if not is_stock.all():
            options = options[np.argsort(np.linalg.norm(options - centre, axis=1))[:_MOST_DESCENTS]]
            ends = (
                (np.where(is_stock, x, self._low), np.where(is_stock, x, self._high))
                for x in options
            )
            found = [self._descend(x, *own) for x, own in zip(options, ends, strict=True)]
            return min(found, key=lambda each: each.rank)
        # A linear forecast of the excess picks out the cheap ones that may do.
        slopes = self._slopes(centre, self._low, self._high)
        forecasts = (self._excess(centre) + (options - centre) @ slopes).max(axis=1)
        designs = self._designs(options)
        forecasts[np.any(self._asked.room(designs) < 0, axis=1)] = np.inf
        hopeful = np.maximum(forecasts, max(_HOPEFUL, forecasts.min() + _HOPEFUL))
        order = np.lexsort((-forecasts, self._asked.costs(designs), hopeful))
        found = []
        for row in [forecasts.argmin(), *order[:_MOST_TRIED]]:
            found.append(self._found(options[row]))
            if len(found) > 1 and found[-1].excess <= TOLERANCE and self._asked.cost:
                break
        return min(found, key=lambda each: each.rank)


def _about(steps: Floats, position: float, radius: float, most: int) -> Floats:
    """The positions of the sizes within a radius, and at least of the next one on each side."""
    above = np.searchsorted(steps, position)
    gaps = np.abs(steps - position)
    gaps[max(0, above - 1) : above + 1] = 0
    return steps[np.argsort(gaps, kind="stable")[: min(most, np.count_nonzero(gaps <= radius))]]


def _least(
    function: Callable[[Floats], float],
    limits: Callable[[Floats], Floats],
    start: Floats,
    low: Floats,
    high: Floats,
) -> Floats:
    """Where a function is least within bounds, among the points whose `limits` are not negative."""
    options = {"ftol": _BROKEN / 100}
    given = {"bounds": optimize.Bounds(low, high), "constraints": {"type": "ineq", "fun": limits}}
    with warnings.catch_warnings(
        action="ignore"
    ):  # They are of steps that it has cut to the bounds.
        found = optimize.minimize(function, start, method="SLSQP", options=options, **given).x
    return np.where(np.isfinite(found), found, start).clip(low, high)
