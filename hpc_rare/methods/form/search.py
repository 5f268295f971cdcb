"""The search for a design point, and the curvatures of the limit state there.

The design point is the failure nearest to the origin of standard normal space: it minimises
``|u|²`` where the margin is 0. The search needs gradients, which it takes by central differences,
so it fails on a model that is flat, stepped or noisy. It finds a local minimum only.

An input or an output that is rounded makes the model a staircase, on which a short difference is 0
or a whole step. Such a difference is taken again with a wide step. If the model is straight at that
scale it was rounded, and the search goes on with wide steps. If not, it has a kink or is truly
flat.
"""

from collections.abc import Generator
from dataclasses import dataclass
from itertools import combinations
from typing import TypeVar

import numpy as np
from scipy import linalg

from hpc_rare.core import Bools, Floats
from hpc_rare.inputs.marginals import EXTREME_SCORE

T = TypeVar("T")
Search = Generator[Floats, Floats, T]
"""Yields points of standard normal space, and is sent their margins: positive in the event."""

_MOST_ITERATIONS = 100
"""A search that needs more iterations than this is lost."""
_BACKTRACKING = 0.5 ** np.arange(12)
"""The shares of a step that are tried in turn. A search that needs a shorter one is lost."""
_LONGEST_STEP = 4.0
"""A step longer than this could leave what the model can simulate."""
_CONVERGED = 2e-3
"""A search has converged within this distance of the tangent plane's nearest point. The index is
off by about its square."""
_NEAR_ENOUGH = 0.1
"""A search that can get no further still counts if it is within this distance of that point."""
WIDE_STEP = 0.5
"""The step that clears rounding. It spans ten units of the last digit, if those are a tenth of a
standard deviation."""
_LOPSIDED = 0.3
"""A difference is suspect if its two halves differ by more than this share of it."""
_NOTICEABLE = 0.02
"""They must also differ by this share of the whole gradient's difference, unless one of them is
0."""
_STRAIGHT = 0.5
"""A wide difference is straight if its halves differ by less than this share of it."""
_PENALTY = 1.5
"""The merit function's penalty must exceed the multiplier, and does so by this factor."""
_LARGEST_MULTIPLIER = 50
"""The multiplier is capped at this, since it is rough at first."""
_DAMPING = 0.2
"""Powell's usual share of the curvature that a BFGS update must keep."""


@dataclass(frozen=True)
class DesignPoint:
    """A point of standard normal space, ``(d,)``, with the margin and its gradient there.

    `earlier` has the index at each earlier iteration of the search that led to it.
    """

    point: Floats
    margin: float
    gradient: Floats
    is_rounded: bool = False
    earlier: tuple[float, ...] = ()

    @property
    def direction(self) -> Floats:
        return self.gradient / np.linalg.norm(self.gradient)

    @property
    def index(self) -> float:
        """The signed distance from the origin to the tangent plane."""
        return float(self.direction @ self.point - self.margin / np.linalg.norm(self.gradient))


def design_point(point: Floats, step: float) -> Search[DesignPoint | None]:
    """Sequential quadratic programming, whose first step is Hasofer and Lind's.

    Their iteration zigzags where the limit state is much curved, so the curvature is learnt.
    The search starts at `point`, ``(d,)``, and `step` is that of the finite differences.
    """
    (margin,) = yield point[None]
    inverse, multiplier = np.eye(len(point)), 0.0
    last: DesignPoint | None = None
    untested, is_rounded = np.full(len(point), step < WIDE_STEP), False
    for _ in range(_MOST_ITERATIONS):
        rises = yield from _rises(point, margin, step * np.eye(len(point)))
        if np.isfinite(rises).all() and (suspect := untested & _are_suspect(rises)).any():
            wide = yield from _rises(point, margin, WIDE_STEP * np.eye(len(point))[suspect])
            untested &= ~suspect
            if _shows_rounding(rises[:, suspect] / step, wide / WIDE_STEP):
                step, is_rounded, untested[:] = WIDE_STEP, True, False
                inverse, last = np.eye(len(point)), None
                continue
        if not (np.isfinite(rises).all() and rises.sum(axis=0).any()):
            return None
        earlier = (*last.earlier, last.index) if last else ()
        here = DesignPoint(point, margin, rises.sum(axis=0) / (2 * step), is_rounded, earlier)
        distance = np.linalg.norm(here.index * here.direction - point)
        if distance < (_NEAR_ENOUGH if is_rounded else _CONVERGED):
            return here
        if last is not None:
            moved = point - last.point
            inverse = _bfgs(inverse, moved, moved - multiplier * (here.gradient - last.gradient))
        last, pull = here, inverse @ here.gradient
        multiplier = (pull @ point - margin) / (pull @ here.gradient)
        move, slope = multiplier * pull - inverse @ point, np.linalg.norm(here.gradient)

        least = max(np.linalg.norm(point), min(abs(multiplier) * slope, _LARGEST_MULTIPLIER))
        penalty = (_PENALTY * least + 1) / slope
        merit = point @ point / 2 + penalty * abs(margin)
        for share in min(1, _LONGEST_STEP / np.linalg.norm(move)) * _BACKTRACKING:
            trial = np.clip(point + share * move, -EXTREME_SCORE, EXTREME_SCORE)
            (new,) = yield trial[None]
            if trial @ trial / 2 + penalty * abs(new) < merit:
                point, margin = trial, new
                break
        else:
            # No step helps: this is as near as the model's rounding lets it come, or a dead end.
            return here if distance < (WIDE_STEP if is_rounded else _NEAR_ENOUGH) else None
    return None


def _rises(point: Floats, margin: float, shifts: Floats) -> Search[Floats]:
    """The ``(2, k)`` rises of the margin over ``(k, d)`` shifts, ahead of a point and behind."""
    ahead, behind = np.split((yield np.vstack([point + shifts, point - shifts])), 2)
    with np.errstate(invalid="ignore"):
        return np.array([ahead - margin, margin - behind])


def _are_suspect(rises: Floats) -> Bools:
    whole, uneven = rises.sum(axis=0), np.abs(rises[0] - rises[1])
    least = np.maximum(_LOPSIDED * np.abs(whole), _NOTICEABLE * np.linalg.norm(whole))
    return (uneven > least) | ~rises.all(axis=0)


def _shows_rounding(short: Floats, wide: Floats) -> bool:
    """Whether some of the ``(2, k)`` wide slopes are straight, and unlike the short ones."""
    with np.errstate(invalid="ignore"):
        straight = np.abs(wide[0] - wide[1]) < _STRAIGHT * np.abs(wide.sum(axis=0))
        unlike = np.abs(short - wide).max(axis=0) > _LOPSIDED * np.abs(wide.mean(axis=0))
    return bool(np.any(straight & unlike))


def _bfgs(inverse: Floats, moved: Floats, change: Floats) -> Floats:
    """The inverse Hessian after a move that changed the gradient, damped to stay positive."""
    if (rise := moved @ change) < _DAMPING * (length := moved @ moved):
        change = change + (_DAMPING * length - rise) / (length - rise) * (moved - change)
        rise = _DAMPING * length
    projection = np.eye(len(moved)) - np.outer(moved, change) / rise
    return projection @ inverse @ projection.T + np.outer(moved, moved) / rise


def curvatures(found: DesignPoint, step: float) -> Search[Floats | None]:
    """The principal curvatures, positive where the limit state bends away from the origin."""
    tangents = step * linalg.null_space(found.direction[None]).T
    if not len(tangents):
        return np.empty(0)
    pairs = list(combinations(range(len(tangents)), 2))
    shifts = np.array([*tangents, *(tangents[i] + tangents[j] for i, j in pairs)])
    ahead, behind = np.split((yield found.point + np.vstack([shifts, -shifts])), 2)
    if not np.isfinite([ahead, behind]).all():
        return None
    second = (ahead + behind - 2 * found.margin) / step**2
    hessian = np.diag(second[: len(tangents)])
    for (i, j), both in zip(pairs, second[len(tangents) :], strict=True):
        hessian[i, j] = hessian[j, i] = (both - hessian[i, i] - hessian[j, j]) / 2
    return np.linalg.eigvalsh(-hessian / np.linalg.norm(found.gradient))
