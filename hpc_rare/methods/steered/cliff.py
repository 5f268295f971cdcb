"""A slope toward a region of crashes, where crashes count as the event.

A solver may diverge while its output is still far from the threshold. A crash then ranks above
every output, just beside points that rank low, and the network cannot follow such a cliff. So an
edge is fitted between the crashes and the other points, and each point is ranked by whichever is
nearer: that edge, or the threshold. The network then sees two ordinary failure modes.

These ranks only steer the sample. The estimate counts each point's true output.
"""

import warnings

import numpy as np
from scipy import special

from hpc_rare.core import Bools, Floats
from hpc_rare.methods.steered.known import Known

_FEWEST_UNEXPECTED = 3
"""With fewer crashes where the network expected safety, the output is taken to lead to them."""
_FEWEST_OUTPUTS = 20
"""This many different outputs are needed to tell how far an output is from the threshold."""
_SHARPNESS = 10.0
"""The inverse of the penalty of the logistic regression that fits the edge. The penalty is weak,
since a crash is not random."""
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
    normal = known.normal.astype(float)
    if (depths := _depths(normal, crashed, fitted)) is None:
        return levels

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


def _depths(normal: Floats, crashed: Bools, fitted: Bools) -> Floats | None:
    """About how far each point lies inside the region of crashes, if its edge can be fitted."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import cross_val_predict

    if min(crashed[fitted].sum(), (~crashed[fitted]).sum()) < _FOLDS:
        return None
    terms = np.hstack([normal, _BENDING * (normal**2 - 1)])
    edge = LogisticRegression(C=_SHARPNESS, max_iter=_MOST_ITERATIONS)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        foreseen = cross_val_predict(edge, terms[fitted], crashed[fitted], cv=_FOLDS)
        if np.sum(foreseen != crashed[fitted]) > _MOST_MISPLACED * crashed[fitted].sum():
            return None
        decisions = edge.fit(terms[fitted], crashed[fitted]).decision_function(terms)
    linear, curved = np.split(edge.coef_[0], 2)
    slopes = np.linalg.norm(linear + 2 * _BENDING * curved * normal[crashed], axis=1)
    return decisions / np.median(slopes)


def _along_trend(normal: Floats, levels: Floats) -> Floats:
    """Each point's coordinate along the direction in which the levels' ranks rise."""
    from scipy import stats
    from sklearn.linear_model import Ridge

    scores = special.ndtri(stats.rankdata(levels) / (len(levels) + 1))
    slopes = Ridge().fit(normal, scores).coef_
    return normal @ slopes / np.linalg.norm(slopes)
