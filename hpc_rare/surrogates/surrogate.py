"""What every stand-in for the simulator offers, seen from standard normal space."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from hpc_rare.core import Floats, State
from hpc_rare.inputs.marginals import discrete_law, is_bounded, score_at
from hpc_rare.inputs.space import Space
from hpc_rare.surrogates.kriging.process import Warp

_FURTHEST_SCORE = 12.0


class Features:
    """The coordinates in which the model is taken to be smooth.

    An unbounded input counts by its normal score. A bounded or discrete one counts by its value,
    since its score runs on while the value, and so the output, stands still. With
    `by_value`, all do.
    """

    def __init__(self, space: Space, by_value: bool = False):
        self.space = space
        self._scales: dict[int, tuple[float, float]] = {}
        for index, marginal in enumerate(space.marginals):
            if by_value or discrete_law(marginal) or is_bounded(marginal):
                least, low, high, most = marginal(np.array([-8.0, -2, 2, 8]))
                self._scales[index] = (low + high) / 2, (high - low or most - least or 4) / 4

    def of_normal(self, normal: Floats) -> Floats:
        return self.of_scores(self.space.scores(normal))

    def of_scores(self, scores: Floats) -> Floats:
        features = scores.copy() if self._scales else scores
        for index, (centre, scale) in self._scales.items():
            span = self.space.columns[index].span
            features[:, span] = (self.space.marginals[index](features[:, span]) - centre) / scale
        return features

    def of_physical(self, points: Floats) -> Floats:
        features = np.empty_like(points)
        for index, column in enumerate(self.space.columns):
            values = points[:, column.span]
            if index in self._scales:
                centre, scale = self._scales[index]
                features[:, column.span] = (values - centre) / scale
            else:
                scores = score_at(self.space.marginals[index], values)
                features[:, column.span] = np.clip(scores, -_FURTHEST_SCORE, _FURTHEST_SCORE)
        return features


@dataclass(frozen=True)
class Simulations:
    """Features, ``(n, d)``, and levels, ``(n,)``. A failed one's level is not finite."""

    points: Floats
    levels: Floats

    @property
    def sound(self) -> tuple[Floats, Floats]:
        finite = np.isfinite(self.levels)
        return self.points[finite], self.levels[finite]


class Surrogate:
    """It predicts a rising function of the level, its `warp`. Failed simulations are not fitted."""

    needs_smoothness = True

    def __init__(self, features: Features, known: Simulations, warp: Warp):
        self.features, self.known, self.warp = features, known, warp

    def predict(self, normal: Floats) -> tuple[Floats, Floats]:
        """The mean and standard deviation of the warped level. The second may be 0."""
        raise TypeError("each surrogate predicts in its own way")

    def covariance(self, normal: Floats) -> Floats:
        raise TypeError("this surrogate has no measure of its own error")

    def slack(self, level: float) -> tuple[float, float] | None:
        """Without a `covariance`: the predictions that may roughly stand for a warped level."""
        return None

    def appraise(self, level: float) -> tuple[State, list[str]]:
        """Figures and warnings on how far it can be trusted near a warped level."""
        points, levels = self.known.sound
        (count, dimension), above = points.shape, np.count_nonzero(self.warp(levels) > level)
        warnings = []
        if count < 10 * dimension + 10:
            warnings.append(
                f"{count} simulations are too few to be sure of a model of {dimension} inputs: "
                f"it may have failure modes that none has seen. Use at least {10 * dimension + 10}."
            )
        if min(above, count - above) < 3:
            warnings.append(
                "Hardly any simulation lies on one side of the threshold, so the result is an "
                "extrapolation. Add simulations near it."
            )
        if self.needs_smoothness and self._has_step_at(level):
            warnings.append(
                "Several simulations near or past the threshold have the same output, so the model "
                "is rounded, stepped or capped there. The surrogate assumes that it is smooth, "
                "and the interval may miss. Print more digits, remove the cap, or use `walks`. "
                "With discrete inputs alone, put the threshold between two possible outputs."
            )
        return {"simulations": count}, warnings

    def _has_step_at(self, level: float) -> bool:
        values, counts = np.unique(self.warp(self.known.sound[1]), return_counts=True)
        if all(map(discrete_law, self.features.space.marginals)):
            return bool(np.any(values == level))
        nearest = np.argsort(np.abs(values - level))[: max(4, len(values) // 3)]
        return bool(max(counts[nearest].max(), counts[-1]) > 1)

    def crash_nearby(self, normal: Floats, neighbours: int = 1) -> Floats:
        """For each point, the side that a failure among its nearest simulations is on, or 0."""
        marks = np.where(np.isfinite(self.known.levels), 0.0, np.sign(self.known.levels))
        if not marks.any():
            return np.zeros(len(normal))
        tree, wanted = KDTree(self.known.points), range(1, min(neighbours, len(marks)) + 1)
        return np.sign(marks[tree.query(self.features.of_normal(normal), wanted)[1]].sum(axis=1))


def rough_allowance(name: str) -> str:
    return (
        f"The interval has only a rough allowance for the error of the {name}, and leaves out what "
        "its simulations have not seen. `bmp` and `meta-is` measure their surrogate's error."
    )
