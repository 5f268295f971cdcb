"""The surrogate of some events over the inputs and the variables together.

It is fitted about one design. The variables are further coordinates beside the inputs' normal
scores, in which that design is at 0 and the edge of its *trust region* at ±2. Simulations from
further off count for less.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import optimize, special

from hpc_rare.core import Floats, Ints, Singles, State
from hpc_rare.evidence.simulations import Simulations
from hpc_rare.formulas.event import Event, Target
from hpc_rare.formulas.scope import Scope
from hpc_rare.inputs.space import Space
from hpc_rare.inputs.variables import Near, Variable
from hpc_rare.methods.steered.cliff import Edge
from hpc_rare.surrogates.composite.composite import Composite, Lesson
from hpc_rare.surrogates.composite.regression import Rows
from hpc_rare.surrogates.composite.system import System
from hpc_rare.surrogates.ranking.features import Features

EDGE = 2.0
"""The coordinate of a variable at the edge of the trust region."""
FEWEST_SOUND = 8
"""No surrogate is fitted to fewer simulations."""
DIFFERENCE = 0.3
"""The step of the gradients by the inputs."""
_SLOPE_POINTS = 10
"""An event's slope is measured at this many points, those nearest to its boundary."""
_MOST_KRIGED = 12
"""Kriging serves up to this many coordinates, and up to this many outputs."""
_KRIGED_ROWS = 200
"""It takes this many of the simulations, those that count most."""
_MOST_ROWS = 4000
"""Regression takes this many."""
_LEAST_WEIGHT = 1e-4
"""It leaves out those that count for less than this share of the best, if it has enough others."""
_ROWS_A_COORDINATE = 6
"""So many for each coordinate are enough."""
_MOVED = 1000
"""This many simulations are moved to a design, the nearest. A long move brings a large error."""
_MOVED_AN_INPUT = 20
"""With many inputs, this many are moved for each."""
_SPREAD_POWER = 4
"""A wide point counts for less by this power of its spread, and a far design likewise."""
_HELD_ONE_IN = 4
"""A network is not shown one in four of the latest points, which then measure its error."""
_STEPS = 500
"""The length of a network's training."""
_NOISES = 0.01, 0.5
"""The range of the noise that probabilities allow for, as a distance."""
_BAND = 0.25
"""A threshold is blurred by this distance, so that a few points near it can show a bias."""
_FEWEST_NEAR = 5
"""It takes this many of them."""


class Trials(NamedTuple):
    """The n simulations of a search.

    Attributes
    ----------
    table : Simulations
        Its inputs end with the setting, which is NaN where it has no effect on the outputs. Its
        response is infinite for a crash that counts as the event.
    aims : (n,)
        The event near whose boundary a point of the latest rounds was drawn, or else -1.
    weights : (n,)
        The importance weight of such a point, up to a factor.
    """

    table: Simulations
    aims: Ints
    weights: Floats


@dataclass(frozen=True)
class Region:
    """The `events` of a `scope` and `space` that end with the variables, about one design.

    `centre` has each variable's position, and `radii` how far the trust region reaches from it.
    """

    scope: Scope
    space: Space
    variables: tuple[Variable, ...]
    events: tuple[Event, ...]
    centre: Floats
    radii: Floats

    @property
    def inputs(self) -> int:
        return self.space.dimension - len(self.variables)

    @property
    def local_space(self) -> Space:
        own = map(Near, self.variables, self.centre, self.radii / EDGE)
        return replace(self.space, marginals=(*self.space.marginals[: -len(self.variables)], *own))

    def coordinates(self, positions: Floats) -> Floats:
        return (positions - self.centre) / self.radii * EDGE

    def positions(self, coordinates: Floats) -> Floats:
        return (self.centre + coordinates * self.radii / EDGE).clip(0, 1)

    def designs(self, positions: Floats, in_stock: bool = True) -> Floats:
        """The values at ``(n, k)`` positions."""
        pairs = zip(self.variables, positions.T, strict=True)
        return np.column_stack([v.nearest(p) if in_stock else v.value(p) for v, p in pairs])

    def positions_of(self, designs: Floats) -> Floats:
        pairs = zip(self.variables, designs.T, strict=True)
        return np.column_stack([variable.position(values) for variable, values in pairs])

    def joined(self, normal: Floats | Singles, positions: Floats) -> Singles:
        """The coordinates of ``(n, d)`` inputs at one design's positions, or at one for each."""
        own = np.broadcast_to(self.coordinates(positions), (len(normal), len(self.variables)))
        return np.hstack([normal, own], dtype=np.float32)

    def points(self, normal: Floats, positions: Floats) -> Floats:
        """The same as points to simulate, whose variables have exactly their values."""
        designs = self.designs(np.broadcast_to(positions, (len(normal), len(self.variables))))
        joined = np.hstack([normal, self.coordinates(self.positions_of(designs))])
        return np.hstack([self.local_space.to_physical(joined)[:, : self.inputs], designs])


class Frontier:
    """Gives each event's margin, as a distance, at any inputs and design.

    Attributes
    ----------
    composite : Composite
    features : Features
    biases, noises : (t,)
        For each event, what is to be added to the distances, and their error.
    """

    def __init__(self, region: Region, trials: Trials, rng: Generator):
        self.region, table, inputs = region, trials.table, region.inputs
        points, centre = table.inputs, region.designs(region.centre[None])
        designs = np.where(np.isnan(points[:, inputs:]), centre, points[:, inputs:])
        table = replace(table, inputs=np.hstack([points[:, :inputs], designs]))
        scores = region.space.to_normal(table.inputs)[:, :inputs]
        self._normal = normal = region.joined(scores, region.positions_of(designs))
        system = System.of(region.scope, region.space, list(map(Target, region.events)), [table])
        assert system is not None
        self._system = replace(system, space=region.local_space)

        spreads = np.sqrt(np.mean(scores**2, axis=1)).clip(min=1)
        offsets = np.sqrt(np.mean(normal[:, inputs:] ** 2, axis=1, dtype=float))
        weights = spreads**-_SPREAD_POWER / (1 + (offsets / EDGE) ** _SPREAD_POWER)
        is_whole = table.sound
        for values in system.outputs.values():
            is_whole &= np.isfinite(values).all(axis=1)
        count = sum(values.shape[1] for values in system.outputs.values())
        is_kriged = max(count, normal.shape[1]) <= _MOST_KRIGED
        self._rows = _fitted(weights * is_whole, is_kriged, normal.shape[1])
        held = (trials.aims >= 0) & (np.arange(len(table)) % _HELD_ONE_IN == 0)
        self._crashed = crashed = table.response == np.inf
        edge = Edge.fitted(normal[~held], crashed[~held], tested=False)
        rows = Rows(self._rows, weights[self._rows], np.empty(0, int), 1.0)
        self.features = Features(region.local_space)
        lesson = Lesson(normal, rows, held, crashed, edge, _STEPS, is_kriged)
        self.composite = Composite(self._system, self.features, lesson, rng)
        judged = (held | (not self.composite.has_networks)) & (is_whole | crashed)
        self._slopes = [self._slope(event) for event in range(len(region.events))]
        self.biases, self.noises = np.transpose(
            [
                self._calibrated(event, judged & (trials.aims == event), trials.weights)
                for event in range(len(region.events))
            ]
        )

    def _slope(self, event: int) -> float:
        """The composite's distances count the variables too. This is the inputs' part of them."""
        gaps, inputs = np.abs(self.composite.forecasts[self._rows, event]), self.region.inputs
        nearest = self._normal[self._rows[np.argsort(gaps, kind="stable")[:_SLOPE_POINTS]]]
        steps = nearest[:, None] + DIFFERENCE * np.eye(inputs + 1, nearest.shape[1], -1, "f4")
        values = self.composite.targets(np.vstack(list(steps)), [event]).reshape(len(nearest), -1)
        return np.median(np.linalg.norm(values[:, 1:] - values[:, :1], axis=1)) / DIFFERENCE or 1

    def _calibrated(self, event: int, rows: np.ndarray, weights: Floats) -> tuple[float, float]:
        """The bias at which these points' forecasts give the probability that their truths do."""
        both = self.composite.forecasts, self.composite.truths
        forecasts, truths = (each[:, event] / self._slopes[event] for each in both)
        if (near := rows & (np.abs(truths) + np.abs(forecasts) < 8 * _BAND)).sum() < _FEWEST_NEAR:
            return 0.0, _NOISES[0]
        forecasts, truths, weights = forecasts[near], truths[near], weights[near]
        # A few wild forecasts, as in a new mode, must not blur the whole boundary.
        errors = truths - forecasts
        noise = np.clip(np.abs(errors - np.median(errors)).mean() * (np.pi / 2) ** 0.5, *_NOISES)
        wanted = weights @ special.ndtr(truths / _BAND)

        def surplus(bias: float) -> float:
            return weights @ special.ndtr((forecasts + bias) / np.hypot(_BAND, noise)) - wanted

        if surplus(-1) > 0 or surplus(1) < 0:
            return 0.0, noise
        return optimize.brentq(surplus, -1, 1, xtol=1e-4), noise

    def __call__(self, event: int, normal: Floats | Singles, positions: Floats) -> Floats:
        """The ``(n,)`` distances of an event, at ``(n, d)`` inputs and as `Region.joined`."""
        joined = self.region.joined(normal, positions)
        return (
            self.composite.targets(joined, [event])[:, 0] / self._slopes[event] + self.biases[event]
        )

    def moved(self, positions: Floats) -> State:
        """The known `points` at one design, and guesses at their `named` outputs there.

        Each output is changed by as much as the surrogate's is, and so keeps its own error. Crashes
        that count as the event come last, with no outputs. There are no points if the surrogate has
        learnt only some elements of the outputs.
        """
        region, outputs = self.region, self._system.outputs
        if outputs.keys() != set(region.scope.outputs):
            return {}
        moves = self._normal[:, region.inputs :] - region.coordinates(positions)
        gaps, most = np.linalg.norm(moves, axis=1), max(_MOVED, _MOVED_AN_INPUT * region.inputs)
        rows, crashes = (
            np.sort(each[np.argsort(gaps[each], kind="stable")[:most]])
            for each in (self._rows, np.flatnonzero(self._crashed))
        )
        normal, named = self._normal[np.append(rows, crashes), : region.inputs].astype(float), {}
        after = region.joined(normal[: len(rows)], positions)
        old, new = map(self.composite.outputs, (self._normal[rows], after))
        for name, values in outputs.items():
            signs = np.sign([own := values[rows], old[name], new[name]])
            keeps_sign = np.all((signs == signs[0]) & (signs != 0), axis=(0, 1))
            with np.errstate(all="ignore"):
                scaled, shifted = own * (new[name] / old[name]), own + new[name] - old[name]
            own = np.where(keeps_sign, scaled, shifted)
            own = np.pad(own, [(0, len(crashes)), (0, 0)], constant_values=np.nan)
            named[name] = own if own.shape[1] > 1 else own[:, 0]
        return {"points": region.points(normal, positions)[:, : region.inputs], "named": named}


def _fitted(weights: Floats, is_kriged: bool, coordinates: int) -> Ints:
    order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
    enough = np.count_nonzero(weights > _LEAST_WEIGHT * weights.max())
    count = min(_MOST_ROWS, max(enough, _ROWS_A_COORDINATE * coordinates))
    return np.sort(order[: _KRIGED_ROWS if is_kriged else count])
