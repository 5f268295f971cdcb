"""The composite surrogate: predicted outputs, put through the formulas of some events.

Each element of each comparison gives a margin. It is divided by its slope at its own design point,
and is then about a distance in standard normal space, whatever its units. The events' trees combine
those distances as they would the margins.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special

from hpc_rare.core import Bools, Floats, Singles
from hpc_rare.formulas.margins import ANY, Ranked, Tree, margin_of, nodes
from hpc_rare.formulas.scope import Named
from hpc_rare.surrogates.composite.design_points import DesignPoints
from hpc_rare.surrogates.composite.kriged import KrigedOutputs
from hpc_rare.surrogates.composite.ranked import RankedMargin, disorder
from hpc_rare.surrogates.composite.regression import Regression, Rows
from hpc_rare.surrogates.composite.system import System
from hpc_rare.surrogates.ranking.features import Features

_FURTHEST = 60.0
"""No distance is larger. A margin that has no value is this far on the safe side."""
_TOLERABLE_ERROR = 0.08
"""A network would hardly have a smaller error than this, as a distance. Each of n margins may have
the root of n times as much, since it has only its share of the event."""
_MANY = 25
"""That allowance stops growing at this many margins."""
_USELESS_ERROR = 0.25
"""A regression with a larger error gives way to a network, even to one that tests no better. The
held-out points may all be far from that margin."""
_MOST_NETWORKS = 4
"""If more margins than this need one, none gets one. A network of the whole system is tried."""
_NEAR = 1.5
"""A margin's error is measured within about this distance of its threshold."""
_RELEVANT = 2.0
"""A margin matters if it has come within its error of failing, or if it may be within this distance
of the nearest design point."""
_BLOCK_CELLS = 150_000
"""Points are scored in blocks of this many margins, which keeps the work in the cache."""


class Lesson(NamedTuple):
    """The n known points, and how to learn from them.

    Attributes
    ----------
    normal : (n, d)
    rows : Rows
        Those for the regression.
    held : (n,)
        Those that no network may be trained on.
    crashed : (n,)
        The crashes that count as the event.
    edge : callable or None
        Gives the depth of points within the region of those crashes.
    steps : int
        The length of a network's training.
    is_kriged : bool
        Whether kriging takes the place of both regression and networks.
    """

    normal: Singles
    rows: Rows
    held: Bools
    crashed: Bools
    edge: Callable[[Singles], Floats] | None
    steps: int
    is_kriged: bool = False


class Composite:
    """A `Surrogate` whose score is the distance of the system's first target.

    Attributes
    ----------
    outputs : callable
        Predicts the system's outputs at points.
    design : DesignPoints
        Of each margin that has no network.
    forecasts, veiled, truths : (n, t)
        The targets' distances at the known points: as predicted without each point, as predicted
        for its order among those on its side, and from its true outputs.
    events : int
        The number of the system's own targets. Each margin with a network, and the edge of the
        crashes, is a further one, since those are learnt only from points near them.
    is_regressed : bool
        Whether regression follows some margins, and each other one that matters has a network.
    has_networks, is_rough : bool
        Whether any margin has a network, and whether regression has failed on one that matters.
    """

    def __init__(self, system: System, features: Features, lesson: Lesson, rng: Generator):
        self._system, self._lesson, normal = system, lesson, lesson.normal
        self.outputs = (
            KrigedOutputs(normal, system.outputs, lesson.rows.fitted, rng)
            if lesson.is_kriged
            else Regression(features, normal, system.outputs, lesson.rows, system.in_formulas, rng)
        )
        self._everything = range(len(system.parts) + (lesson.edge is not None))
        self._trees: list[Tree] = list(system.trees)
        if lesson.edge is not None:
            self._trees = [Ranked(ANY, (tree, len(system.parts))) for tree in self._trees]
        parts = self._margins(normal, self.outputs.left_out, self._everything)
        self._starts = np.cumsum([0, *(part.shape[1] for part in parts)])
        self.design = DesignPoints.of(self._plain, features.dimension, not len(features.states))

        forecasts, truths = np.hstack(parts), self._true_margins(np.hstack(parts))
        forecasts, truths = (self._scaled(each, self.design.slopes) for each in (forecasts, truths))
        self._networks: dict[int, RankedMargin] = {}
        veiled, rows = forecasts.copy(), lesson.rows.fitted
        unlearnt = self._unlearnt(errors := self.errors(forecasts, truths), truths)
        # A lone margin is left to the network of the whole system, which learns the same thing.
        with_networks = len(unlearnt) <= _MOST_NETWORKS and len(errors) > 1 and not lesson.is_kriged
        for column in unlearnt if with_networks else ():
            given = normal[rows], truths[rows, column], ~lesson.held[rows]
            found = RankedMargin.learnt(features, *given, lesson.steps, rng)
            own, held = found.veiled(normal, truths[:, column] > 0), rows[lesson.held[rows]]
            disorders = [
                disorder(f[held], truths[held, column]) for f in (own, forecasts[:, column])
            ]
            if errors[column] > _USELESS_ERROR or disorders[0] <= disorders[1]:
                self._networks[column], self.design.distances[column] = found, np.inf
                forecasts[:, column], veiled[:, column] = found(normal), own
                truths[:, column] = _on_the_scale_of(own, truths[:, column])
        self._doubtful = [*self._networks, *[int(self._starts[-2])] * (lesson.edge is not None)]
        self.forecasts, self.veiled, self.truths = map(self._combined, (forecasts, veiled, truths))
        self.truths[lesson.crashed] = self.truths[lesson.crashed].clip(min=np.finfo("f4").eps)
        self.truths[:, len(self._trees) :] = truths[:, self._doubtful]
        self.has_networks = bool(self._networks)
        self.is_rough = bool(np.any(errors[unlearnt] > _USELESS_ERROR))
        self.is_regressed = not unlearnt or (self.has_networks and len(unlearnt) < len(errors))
        self.events = len(self._trees)

    def _margins(self, normal: Singles, outputs: Named, wanted: range | list[int]) -> list[Floats]:
        count, edge = len(self._system.parts), self._lesson.edge
        found = self._system.margins(normal, outputs, [i for i in wanted if i < count])
        return [*found, edge(normal)[:, None]] if edge and count in wanted else found

    def _plain(self, normal: Singles) -> Floats:
        margins = np.hstack(self._margins(normal, self.outputs(normal), self._everything))
        return np.nan_to_num(margins, posinf=1e150, neginf=-1e150)

    def _true_margins(self, forecasts: Floats) -> Floats:
        """Where an output is not known, its forecast stands in."""
        lesson = self._lesson
        truths = np.hstack(self._margins(lesson.normal, self._system.outputs, self._everything))
        if lesson.edge is not None:
            depths = truths[:, -1]
            truths[:, -1] = np.where(lesson.crashed, np.abs(depths), -np.abs(depths))
        return np.where(np.isnan(truths), forecasts, truths)

    @staticmethod
    def _scaled(margins: Floats, slopes: Floats) -> Floats:
        with np.errstate(over="ignore"):
            margins /= slopes
        return np.minimum(np.fmax(margins, -_FURTHEST, out=margins), _FURTHEST, out=margins)

    def errors(self, forecasts: Floats, truths: Floats) -> Floats:
        """The usual error of each column of distances at the known points, near its threshold."""
        rows, nearest = self._lesson.rows, np.minimum(np.abs(forecasts), np.abs(truths))
        logs = np.log(rows.weights)[:, None] - np.square(nearest[rows.fitted] / _NEAR) / 2
        squares = np.square(forecasts - truths)[rows.fitted]
        return np.sqrt(np.sum(special.softmax(logs, axis=0) * squares, axis=0))

    def _unlearnt(self, errors: Floats, truths: Floats) -> list[int]:
        """The margins that matter, and that a network might follow better."""
        distances = self.design.distances
        may_be_near = distances - 2 * errors < distances.min() + _RELEVANT
        matters = may_be_near | (truths[self._lesson.rows.fitted].max(axis=0) + 2 * errors > 0)
        matters[self._starts[len(self._system.parts)] :] = False  # The edge has been tested.
        return np.flatnonzero(
            matters & (errors > _TOLERABLE_ERROR * np.sqrt(np.minimum(matters.sum(), _MANY)))
        ).tolist()

    def _combined(self, distances: Floats) -> Floats:
        parts = np.hsplit(distances, self._starts[1:-1])
        return np.hstack(
            [*(margin_of(t, parts) for t in self._trees), distances[:, self._doubtful]]
        )

    def _distances(self, normal: Singles, wanted: range | list[int]) -> dict[int, Floats]:
        """Those of the elements of each of the wanted parts."""
        found = dict(zip(wanted, self._margins(normal, self.outputs(normal), wanted), strict=True))
        for index, margins in found.items():
            start, stop = self._starts[index : index + 2]
            self._scaled(margins, self.design.slopes[start:stop])
            for column in (column for column in self._networks if start <= column < stop):
                margins[:, column - start] = self._networks[column](normal)
        return found

    def targets(self, normal: Singles, chosen: range | list[int]) -> Floats:
        """The distances of the chosen targets, in rising order, with a column for each."""
        columns = [self._doubtful[index - self.events] for index in chosen if index >= self.events]
        owners = (np.searchsorted(self._starts, columns, "right") - 1).tolist()
        trees = [self._trees[index] for index in chosen if index < self.events]
        leaves = (leaf for tree in trees for leaf in nodes(tree) if isinstance(leaf, int))
        size = 1 + _BLOCK_CELLS // max(normal.shape[1], int(self._starts[-1]))
        wanted, found = sorted({*leaves, *owners}), np.empty((len(normal), len(chosen)))
        for rows in (slice(start, start + size) for start in range(0, len(normal), size)):
            own = self._distances(normal[rows], wanted)
            parts = [own.get(index, np.empty((0, 0))) for index in self._everything]
            single = [
                own[i][:, [k - self._starts[i]]] for i, k in zip(owners, columns, strict=True)
            ]
            found[rows] = np.hstack([*(margin_of(tree, parts) for tree in trees), *single])
        return found

    def scores(self, normal: Singles) -> Floats:
        return self.targets(normal, [0])[:, 0]

    def gradients(self, normal: Singles) -> Singles:
        """The direction of the margin that decides each point."""
        if not len(normal):
            return normal
        distances = np.hstack(list(self._distances(normal, self._everything).values()))
        deciding = np.argmax(distances == self._combined(distances)[:, :1], axis=1)
        found = self.design.directions[deciding].astype(np.float32)
        for column, ranked in self._networks.items():
            if (rows := deciding == column).any():
                found[rows] = ranked.gradients(normal[rows])
        return found

    def sufficient(self) -> Bools:
        """Whether each margin is by itself enough for each target, ``(k, t)``."""
        return self._combined(2 * np.eye(self._starts[-1]) - 1) > 0

    def is_union(self) -> Bools:
        """Whether each target is just the union of margins that have their design points."""
        plain = self.sufficient()
        plain[list(self._networks)] = False
        return np.diag(self._combined(np.where(plain.T, -1.0, 1.0))) < 0


def _on_the_scale_of(scores: Floats, truths: Floats) -> Floats:
    """Each truth as the score of the same rank, but on its own side of 0."""
    matched = np.sort(scores)[np.searchsorted(np.sort(truths), truths)]
    return np.where(truths > 0, np.abs(matched), -np.abs(matched))
