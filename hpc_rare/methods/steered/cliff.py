"""A slope toward a region of crashes, where crashes count as the event.

A solver may diverge while its output is still far from the threshold. A crash then ranks above
every output, just beside points that rank low, and the network cannot follow such a cliff. So an
edge is fitted between the crashes and the other points, and each point is ranked by whichever is
nearer: that edge, or the threshold. The network then sees two ordinary failure modes.

These ranks only steer the sample. The estimate counts each point's true output.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import special

from hpc_rare.core import Bools, Floats, Singles
from hpc_rare.methods.steered.known import Known

_FEWEST_UNEXPECTED = 3
"""With fewer crashes where the network expected safety, the output is taken to lead to them."""
_FEWEST_OUTPUTS = 20
"""This many different outputs are needed to tell how far an output is from the threshold."""
_SHARPNESS = 10.0
"""The inverse of the penalty of the logistic regression that fits the edge. The penalty is weak,
since a crash is not random."""
_BLUNTNESS = 0.05
"""It is this for an edge that must serve before it can be tested. That points toward the mean of
the crashes, which a few of them show better than they show a sharp edge."""
_CRASHES_AN_INPUT = 2
"""Such an edge is blunt until there are this many crashes for each input."""
_BENDING = 0.1
"""The square of each input is scaled by this, so that the edge bends only as far as it must. It has
to bend where the inputs are far from normal."""
_MOST_ITERATIONS = 300
"""The logistic regression stops after this many iterations."""
_FOLDS = 4
"""The edge is tested by cross-validation on this many parts of the points."""
_MOST_MISPLACED = 0.9
"""If it then puts more than this many points on the wrong side for each crash, the region has
another shape. The levels are left as they are, and the network learns it under a veil."""


def sloped_levels(known: Known, level: float, fitted: Bools) -> Floats:
    """The ``(n,)`` levels, raised toward `level` near the crashes. No point changes its side.

    The edge is fitted only to the rows in `fitted`, so that the others can test the network.
    """
    levels, sound = known.levels, known.teaching & np.isfinite(known.levels)
    crashed, outputs = levels == np.inf, np.unique(levels[sound])
    if known.unexpected_crashes() < _FEWEST_UNEXPECTED or len(outputs) < _FEWEST_OUTPUTS:
        return levels
    if not outputs[0] <= level < outputs[-1]:
        return levels
    if (edge := Edge.fitted(known.normal[fitted], crashed[fitted])) is None:
        return levels
    normal, depths = known.normal.astype(float), edge(known.normal)

    # An output is as far from the threshold as the point of the same rank is along the trend.
    distances, ordered = np.sort(_along_trend(normal[sound], levels[sound])), np.sort(levels[sound])
    distances -= np.interp(level, ordered, distances)
    raised = np.interp(depths, distances, ordered)
    raised += np.maximum(0, depths - distances[-1]) * (ordered[-1] - level)
    raised = np.where(crashed, raised, np.maximum(levels, raised))
    on_its_side = np.where(
        levels > level, np.maximum(raised, np.nextafter(level, np.inf)), np.minimum(raised, level)
    )
    return np.where(crashed | sound, on_its_side, levels)


@dataclass(frozen=True, eq=False)
class Edge:
    """Gives about how far points lie inside the region of crashes, from their `_terms`."""

    slopes: Floats
    offset: float

    @classmethod
    def fitted(cls, normal: Singles, crashed: Bools, tested: bool = True) -> "Edge | None":
        """It is None with too few crashes, or if it is `tested` and does not foresee them."""
        if min(crashed.sum(), (~crashed).sum()) < _FOLDS:
            return None
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.linear_model import LogisticRegression
        from sklearn.model_selection import cross_val_predict

        is_scarce = not tested and crashed.sum() < _CRASHES_AN_INPUT * normal.shape[1]
        sharpness = _BLUNTNESS if is_scarce else _SHARPNESS
        terms, edge = _terms(normal), LogisticRegression(C=sharpness, max_iter=_MOST_ITERATIONS)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            foreseen = cross_val_predict(edge, terms, crashed, cv=_FOLDS) if tested else crashed
            if np.sum(foreseen != crashed) > _MOST_MISPLACED * crashed.sum():
                return None
            edge.fit(terms, crashed)
        linear, curved = np.split(edge.coef_[0], 2)
        slope = np.median(np.linalg.norm(linear + 2 * _BENDING * curved * normal[crashed], axis=1))
        # As many points lie inside it as have crashed, which a strong penalty would not see to.
        depths = np.sort(terms @ edge.coef_[0])[::-1][crashed.sum() - 1 :][:2]
        return cls(edge.coef_[0] / slope, float(-depths.mean() / slope))

    def __call__(self, normal: Singles) -> Floats:
        return _terms(normal) @ self.slopes + self.offset


def _terms(normal: Singles) -> Floats:
    return np.hstack([normal, _BENDING * (normal**2 - 1)], dtype=float)


def _along_trend(normal: Floats, levels: Floats) -> Floats:
    """Each point's coordinate along the direction in which the levels' ranks rise."""
    from scipy import stats
    from sklearn.linear_model import Ridge

    scores = special.ndtri(stats.rankdata(levels) / (len(levels) + 1))
    slopes = Ridge().fit(normal, scores).coef_
    return normal @ slopes / np.linalg.norm(slopes)
