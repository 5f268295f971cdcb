"""Kriging across a sweep whose constant reaches the simulator.

Each value of the sweep is another model, but a smooth family of them. The constant therefore
becomes one more coordinate of the process. The simulations made for other values are fitted too,
and the process learns from them how much they say about this one.
"""

from dataclasses import dataclass

import numpy as np

from hpc_rare.core import Floats
from hpc_rare.inputs.space import distinct_rows
from hpc_rare.surrogates.kriging.learner import KrigingLearner
from hpc_rare.surrogates.surrogate import Features, TrainingSet


@dataclass(frozen=True)
class Neighbours:
    """The simulations for other values of a sweep.

    Attributes
    ----------
    points, outputs : (m, d) and (m,)
    offsets : (m,)
        How far each one's value lies from the present one, on the scale of a normal score.
    """

    points: Floats
    outputs: Floats
    offsets: Floats


class _WithOffset(Features):
    """The usual features, and a last one that is 0 for the present value."""

    def of_scores(self, scores: Floats) -> Floats:
        return np.column_stack([super().of_scores(scores), np.zeros(len(scores))])

    def of_physical(self, points: Floats) -> Floats:
        return np.column_stack([super().of_physical(points), np.zeros(len(points))])


@dataclass(frozen=True, kw_only=True)
class SweepLearner(KrigingLearner):
    """The learner for one value of a sweep, which also fits the simulations of its `neighbours`."""

    neighbours: Neighbours

    @property
    def borrowed(self) -> int:
        return len(self.neighbours.outputs)

    def can_fit(self, points: Floats, outputs: Floats) -> bool:
        others = self.neighbours
        all_points = np.vstack([points, others.points])
        enough = super().can_fit(all_points, np.append(outputs, others.outputs))
        return enough and bool(len(outputs) or np.ptp(others.offsets))

    def features(self) -> Features:
        return _WithOffset(self.space)

    def simulations(self, points: Floats, outputs: Floats, features: Features) -> TrainingSet:
        places = features.of_physical(np.vstack([self.neighbours.points, points]))
        places[: self.borrowed, -1] = self.neighbours.offsets
        levels = self.goal.sign * np.append(self.neighbours.outputs, outputs)
        rows = distinct_rows(places)
        rows = rows[self.thinned(places[rows], levels[rows])]
        return TrainingSet(places[rows], levels[rows])
