"""Kriging for a system of limit states.

The margin of a system is the largest or the smallest of several, so it has kinks even where each of
them is smooth. Each margin therefore gets a process of its own. At any point one of them decides
the event, and the system's prediction there is that one's. It is chosen by how many standard
deviations each lies from 0, so that a margin which is far off but hardly known still counts
(Fauriat and Gayton 2014 choose by the mean alone).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from hpc_rare.core import Code, Diagnostic, Floats, Ints, State
from hpc_rare.surrogates.kriging.learner import Kriged, KrigingLearner
from hpc_rare.surrogates.surrogate import (
    TINY,
    Features,
    GaussianSurrogate,
    TrainingSet,
    Warp,
)


@dataclass(frozen=True)
class Parts:
    """The margins behind a system's output.

    Attributes
    ----------
    margins : dict
        Those of each simulated point, ``(k,)``, by the point's bytes. Its owner keeps it current.
    deciding : callable
        Takes ``(n, k)`` margins, and gives the column that decides each row.
    """

    margins: dict[bytes, Floats]
    deciding: Callable[[Floats], Ints]


class KrigedSystem(GaussianSurrogate):
    """The processes of a system's margins, as one surrogate whose threshold is 0.

    A margin that has never varied is given as that number, in place of a process.
    """

    needs_smoothness = False

    def __init__(
        self,
        features: Features,
        known: TrainingSet,
        members: list[Kriged | float],
        deciding: Callable[[Floats], Ints],
    ):
        super().__init__(features, known, Warp(0.0, 1.0))
        self._members, self._deciding = members, deciding

    def _each(self, normal: Floats) -> tuple[Floats, Floats, Ints]:
        """All means and standard deviations, ``(m, k)``, and the column that decides each row."""
        means, deviations = np.zeros((2, len(normal), len(self._members)))
        for column, member in enumerate(self._members):
            if isinstance(member, Kriged):
                mean, deviation = member.predict(normal)
                unit = member.process.values.std()
                means[:, column] = (mean - member.warp(0)) / unit
                deviations[:, column] = deviation / unit
            else:
                means[:, column] = 1 if member > 0 else -1
        return means, deviations, self._deciding(means / np.maximum(deviations, TINY**0.5))

    def predict(self, normal: Floats) -> tuple[Floats, Floats]:
        (means, deviations, columns), rows = self._each(normal), np.arange(len(normal))
        return means[rows, columns], deviations[rows, columns]

    def covariance(self, normal: Floats) -> Floats:
        columns, covariance = self._each(normal)[2], np.zeros((len(normal),) * 2)
        for column, member in enumerate(self._members):
            if isinstance(member, Kriged) and len(rows := np.flatnonzero(columns == column)):
                block = member.covariance(normal[rows]) / member.process.values.var()
                covariance[np.ix_(rows, rows)] = block
        return covariance

    def appraise(self, level: float) -> tuple[State, list[Diagnostic]]:
        """Judge the margins that some simulations have brought to both sides of 0."""
        details, warnings = super().appraise(level)
        kriged = [member for member in self._members if isinstance(member, Kriged)]
        crossed = [m for m in kriged if m.known.sound[1].min() < 0 < m.known.sound[1].max()]
        found = [member.appraise(float(member.warp(0))) for member in crossed or kriged]
        details["explained"] = min(each["explained"] for each, _ in found)
        details["error_ratio"] = max(each["error_ratio"] for each, _ in found)
        # Where each margin is known about its own 0, no simulation need be in the event itself.
        all_crossed = len(crossed) == len(kriged)
        of_margins = [warning for _, each in found for warning in each]
        if all_crossed and all(each.code != Code.EXTRAPOLATED for each in of_margins):
            warnings = [each for each in warnings if each.code != Code.EXTRAPOLATED]
        warnings += [each for each in of_margins if each.code != Code.EXTRAPOLATED]
        return details, list(dict.fromkeys(warnings))


@dataclass(frozen=True, kw_only=True)
class SystemLearner(KrigingLearner):
    """Its "parameters" are those of each margin that varies, by the margin's number."""

    parts: Parts

    def fitted(self, points: Floats, outputs: Floats, last: State, rng: Generator) -> State:
        parameters = {}
        for name, margins in self._margins(points, outputs).items():
            if np.ptp(margins[np.isfinite(margins)]) > 0:
                before = {"parameters": last.get("parameters", {}).get(name)}
                parameters[name] = self._single.fitted(points, margins, before, rng)["parameters"]
        return {"parameters": parameters}

    def surrogate(self, points: Floats, outputs: Floats, fitted: State) -> KrigedSystem:
        members: list[Kriged | float] = []
        for name, margins in self._margins(points, outputs).items():
            if (parameters := fitted["parameters"].get(name)) is None:
                members.append(float(margins[np.isfinite(margins)][0]))
            else:
                member = self._single.surrogate(points, margins, {"parameters": parameters})
                assert isinstance(member, Kriged)
                members.append(member)
        known = self.simulations(points, outputs, features := Features(self.space))
        return KrigedSystem(features, known, members, self.parts.deciding)

    @property
    def _single(self) -> KrigingLearner:
        keys = {key: value for key, value in vars(self).items() if key != "parts"}
        return KrigingLearner(**keys)

    def _margins(self, points: Floats, outputs: Floats) -> dict[str, Floats]:
        """Each margin at these points. A crash is as infinite in all as it is in the output."""
        table = np.array([self.parts.margins[point.tobytes()] for point in points])
        table = np.where(np.isfinite(outputs)[:, None], table, outputs[:, None])
        return {str(column): table[:, column] for column in range(table.shape[1])}
