"""The single output that a method is shown, for one of a study's questions.

An event's output is its margin, with each comparison divided by its usual size. The units of a
limit state then change nothing.

In a sweep, the events are often nested: whatever fails at one value fails at every milder one too.
A single output can then stand for them all. It passes the i-th of some rising *knots* just when the
i-th margin passes 0, and is linear in between. Any method that takes several thresholds answers the
whole sweep for about the cost of its rarest value.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hpc_rare.core import Floats, Goal, State
from hpc_rare.formulas.event import Event, Target
from hpc_rare.formulas.margins import Margins
from hpc_rare.formulas.scope import OUTPUT, Named, Scope

_USUAL_SIZE = 0.75
"""A margin's unit is this quantile of its magnitude. A median could be 0, and a mean be swamped."""
_NEAREST = 3
"""The order of a sweep is read from this many points, those nearest to failing."""


class Oddities(NamedTuple):
    """The points of a sweep whose events were not nested, and those with no value somewhere."""

    unnested: int = 0
    undefined: int = 0

    @classmethod
    def total(cls, counts: Iterable["Oddities"]) -> "Oddities":
        return cls(*map(sum, zip(*counts, strict=True)))


@dataclass(frozen=True)
class Response:
    """A function from inputs and named outputs to one output.

    Attributes
    ----------
    scope : Scope
    goal : Goal
        The job's own.
    event : Event or None
        With None, the question is about the goal's formula.
    units : (k,) or float
        Of the event's margins.
    values : tuple
        The values of the sweep that it stands for, the mildest first. Without a sweep: None.
    knots : (len(values),) or None
        For nested events. Without them, several values stand for the union of their events.
    no_value : float
        The margin where a formula has no value at one of those values: an infinity on the side
        that `on_failure` says, or else NaN.
    """

    scope: Scope
    goal: Goal
    event: Event | None
    units: Floats | float = 1.0
    values: tuple[float | None, ...] = (None,)
    knots: Floats | None = None
    no_value: float = math.nan

    @property
    def is_margin(self) -> bool:
        """Whether its output is another than the goal's own, and rises toward the event."""
        return self.event is not None or len(self.values) > 1

    @property
    def target(self) -> Target:
        """The event of a probability."""
        if self.event is not None:
            return Target(self.event, self.values)
        assert self.scope.formula is not None
        event = Event.beyond(self.scope.formula, self.goal.sign, self.goal.thresholds[0])
        return Target(event, self.values)

    def __call__(self, inputs: Floats, named: Named) -> tuple[Floats, Oddities]:
        """The ``(n,)`` outputs at ``(n, d)`` inputs, which end with the slack if there is one."""
        if len(self.values) == 1:
            return self._one(inputs, named, self.values[0]), Oddities()
        margins, knots = self.along_sweep(inputs, named), self.knots
        undefined = np.isnan(margins)
        margins[undefined] = self.no_value
        if knots is None:
            return margins.max(axis=1), Oddities(0, int(undefined.any(axis=1).sum()))
        failing, rows = margins > 0, np.arange(len(inputs))
        passed = np.cumprod(failing, axis=1).sum(axis=1)
        below, above = np.maximum(passed - 1, 0), np.minimum(passed, len(knots) - 1)
        first, second = margins[rows, below], margins[rows, above]
        with np.errstate(all="ignore"):
            between = (knots[above] - knots[below]) * np.nan_to_num(first / (first - second))
        outputs = knots[below] + np.where(below == above, first, between)
        # Rounding must not carry an output across a knot.
        least = np.append(-np.inf, np.nextafter(knots, np.inf))[passed]
        outputs = np.clip(outputs, least, np.append(knots, np.inf)[passed])
        outputs[np.isnan(margins).any(axis=1)] = np.nan
        unnested = np.count_nonzero(failing.sum(axis=1) > passed)
        return outputs, Oddities(int(unnested), int(undefined.any(axis=1).sum()))

    def margins(self, inputs: Floats, named: Named, value: float | None = None) -> Margins:
        """Those of the event's comparisons, each in its unit."""
        assert self.event is not None
        values = self.scope.values_at(inputs, named, value)
        return self.event.margins(values, len(inputs), self.units)

    def along_sweep(self, inputs: Floats, named: Named) -> Floats:
        """The margin at each of the values, ``(n, len(values))``."""
        outputs = np.column_stack([self._one(inputs, named, value) for value in self.values])
        return outputs if self.event else self.goal.sign * outputs - self.goal.level

    def _one(self, inputs: Floats, named: Named, value: float | None) -> Floats:
        if self.event is not None:
            return self.event.margin(self.margins(inputs, named, value))
        if self.scope.formula is None:
            return named.get(OUTPUT, next(iter(named.values()))).copy()
        return self.scope.formula.single(self.scope.values_at(inputs, named, value), len(inputs))


def calibrate(response: Response, inputs: Floats, named: Named, may_nest: bool) -> State:
    """What a few simulations say of a question's `units`, and perhaps of its `order` and `knots`.

    It has `arrays` if it compares the elements of an output one by one.
    The order is that of the sweep's values from the mildest on. It is left out unless the margin
    falls all along it at some points that are near to failing, and rises at none of them. It is
    `doubtful` if the margin rises at some other point.
    """
    found: State = {"units": np.ones(1)}
    if response.event is not None and response.event.size > 1:
        margins = response.margins(inputs, named)
        found["arrays"] = sum(own.shape[1] for own in margins) > response.event.size
        pairs = zip(response.event.comparisons, margins, strict=True)
        # All the elements of an array of outputs have one unit.
        sizes = [size for each, own in pairs for size in np.abs(own).T.reshape(each.size, -1)]
        usual = [size[np.isfinite(size) & (size > 0)] for size in sizes]
        found["units"] = np.array([np.quantile(s, _USUAL_SIZE) if len(s) else 1 for s in usual])
    sweep = np.array(response.scope.sweep)
    for order in (np.argsort(sweep), np.argsort(-sweep)) if may_nest else ():
        trial = replace(response, units=found["units"], values=tuple(sweep[order]))
        along = trial.along_sweep(inputs, named)
        along = along[np.isfinite(along).all(axis=1)]
        falls = -np.diff(along[np.argsort(-along.max(axis=1))], axis=1)
        if np.all(falls[:_NEAREST] >= 0) and len(steady := falls[np.all(falls > 0, axis=1)]):
            knots = np.cumsum([0, *steady[0]])
            return found | {"order": order, "knots": knots, "doubtful": bool(np.any(falls < 0))}
    return found
