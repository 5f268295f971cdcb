"""The first- and second-order reliability methods (Walter 2016, section 2.1.1).

They find the design point, the failure nearest to the origin of standard normal space, and
replace the limit state there by a plane (FORM) or a paraboloid (SORM, by Breitung's formula).
That takes few calls, and has an error that nothing in the method can measure.
"""

import math
from collections.abc import Generator, Iterable, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import TypeVar

import numpy as np
from scipy import linalg, special

from hpc_rare.core import Answer, Floats, Forecast, Goal, Progress, State
from hpc_rare.core.streams import stream
from hpc_rare.inputs.marginals import EXTREME_SCORE
from hpc_rare.inputs.space import Space, labels
from hpc_rare.methods.base.plan import Planned, Restorable, Stages
from hpc_rare.methods.base.tasks import Evaluation

T = TypeVar("T")
Search = Generator[Floats, Floats, T]
"""Yields points of standard normal space, and is sent their margins: positive in the event."""

_MOST_ITERATIONS = 100
_LONGEST_STEP = 4.0


@dataclass(frozen=True)
class DesignPoint:
    point: Floats
    margin: float
    gradient: Floats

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
    """
    (margin,) = yield point[None]
    inverse, last, multiplier = np.eye(len(point)), None, 0.0
    for _ in range(_MOST_ITERATIONS):
        shifts = step * np.eye(len(point))
        ahead, behind = np.split((yield np.vstack([point + shifts, point - shifts])), 2)
        if not (np.isfinite([*ahead, *behind, margin]).all() and np.any(ahead != behind)):
            return None
        here = DesignPoint(point, margin, (ahead - behind) / (2 * step))
        if (distance := np.linalg.norm(here.index * here.direction - point)) < 2e-3:
            return here
        if last is not None:
            moved = point - last.point
            inverse = _bfgs(inverse, moved, moved - multiplier * (here.gradient - last.gradient))
        last, pull = here, inverse @ here.gradient
        multiplier = (pull @ point - margin) / (pull @ here.gradient)
        move, slope = multiplier * pull - inverse @ point, np.linalg.norm(here.gradient)

        penalty = (1.5 * max(np.linalg.norm(point), min(abs(multiplier) * slope, 50)) + 1) / slope
        merit = point @ point / 2 + penalty * abs(margin)
        for share in min(1, _LONGEST_STEP / np.linalg.norm(move)) * 0.5 ** np.arange(12):
            trial = np.clip(point + share * move, -EXTREME_SCORE, EXTREME_SCORE)
            (new,) = yield trial[None]
            if trial @ trial / 2 + penalty * abs(new) < merit:
                point, margin = trial, new
                break
        else:
            # No step helps: this is as near as the model's rounding lets it come, or a dead end.
            return here if distance < 0.1 else None
    return None


def _bfgs(inverse: Floats, moved: Floats, change: Floats) -> Floats:
    """The inverse Hessian after a move that changed the gradient, damped to stay positive."""
    if (rise := moved @ change) < 0.2 * (length := moved @ moved):
        change = change + (0.2 * length - rise) / (length - rise) * (moved - change)
        rise = 0.2 * length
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


class Form(Planned):
    """Searches from `starts` points at once. `step` is that of the finite differences."""

    def __init__(
        self,
        goal: Goal,
        space: Space,
        starts: int,
        step: float,
        second_order: bool,
        seed: int,
        saved: Mapping[str, State],
    ):
        self.goal, self.space, self._starts, self._step = goal, space, starts, step
        self._second_order, self._seed = second_order, seed
        self._rounds, self._unit = 0, 0.0
        self._found: list[DesignPoint] = []
        self._curvatures: Floats | None = None
        super().__init__(saved)

    def plan(self) -> Stages:
        # One start near the origin, and the others in opposite pairs.
        directions = stream(self._seed, "starts").standard_normal(
            (self._starts, self.space.dimension)
        )
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        directions[2::2] = -directions[1:-1:2]
        starts = [0.05 * directions[0], *(2 * directions[1:])]
        ends = yield from self._together([design_point(start, self._step) for start in starts])
        for end in sorted(filter(None, ends), key=lambda end: abs(end.index)):
            if all(np.linalg.norm(end.point - other.point) > 0.5 for other in self._found):
                self._found.append(end)
        if self._second_order and self._found:
            search = curvatures(self._found[0], min(0.3, max(1e-3, 3 * self._step)))
            (self._curvatures,) = yield from self._together([search])

    def _together(
        self, searches: list[Search[T]]
    ) -> Generator[Iterable[Restorable], None, list[T]]:
        """Run searches in step, so that all their points are evaluated at once."""
        ends: dict[int, T] = {}
        replies: dict[int, Floats | None] = dict.fromkeys(range(len(searches)))
        while True:
            requests = {}
            for index, reply in replies.items():
                try:
                    requests[index] = (
                        next(searches[index]) if reply is None else searches[index].send(reply)
                    )
                except StopIteration as end:
                    ends[index] = end.value
            if not requests:
                return [ends[index] for index in sorted(ends)]
            self._rounds += 1
            points = self.space.to_physical(np.concatenate(list(requests.values())))
            yield [task := Evaluation(f"round-{self._rounds:05d}", points)]
            margins = self.goal.sign * self.tasks[task.name].outputs - self.goal.level
            # In units of the first ones, so that squares neither overflow nor vanish.
            self._unit = self._unit or float(np.abs(margins[np.isfinite(margins)]).max(initial=0))
            margins = margins / (self._unit or 1)
            cuts = np.cumsum([len(request) for request in requests.values()])[:-1]
            replies = dict(zip(requests, np.split(margins, cuts), strict=True))

    def answer(self, goal: Goal) -> Answer:
        self.check_own(goal)
        if not self.done or not self._found:
            warning = (
                "No design point was found. The model may be flat, rough, or never fail: try a "
                "larger method.difference, or `walks`."
            )
            return Answer(warnings=[warning] * self.done)
        best, names = self._found[0], labels(self.space.columns)
        estimate: float | None = float(special.ndtr(-best.index))
        warnings = [
            "This is an approximation with no interval. Check it with `importance` or `walks`."
        ]
        details: State = {
            "beta": best.index,
            "design_point": dict(
                zip(names, self.space.to_physical(best.point[None])[0].tolist(), strict=True)
            ),
            "importance_factors": dict(zip(names, self._factors(best).tolist(), strict=True)),
        }
        if len(self._found) > 1:
            details["other_betas"] = [other.index for other in self._found[1:]]
            warnings.append(
                f"{len(self._found)} design points were found; only the nearest is counted."
            )
        if self._second_order:
            details["form_estimate"], estimate = estimate, self._breitung(best.index)
            if estimate is None:
                warnings.append(
                    "The limit state bends too sharply toward the origin for Breitung's formula."
                )
        return Answer(estimate, None, None, warnings, details)

    def _factors(self, found: DesignPoint) -> Floats:
        """Each input's share of the linearised margin's variance, were they independent."""
        slopes = found.direction.copy()
        if (copula := self.space.copula) is not None:
            slopes[copula.coordinates] = np.linalg.solve(
                copula.factor.T, slopes[copula.coordinates]
            )
        return slopes**2 / np.sum(slopes**2)

    def _breitung(self, index: float) -> float | None:
        if self._curvatures is None or np.any(1 + index * self._curvatures < 0.01):
            return None
        far_side = math.exp(
            special.log_ndtr(-abs(index)) - np.log1p(index * self._curvatures).sum() / 2
        )
        return None if far_side > 1 else far_side if index >= 0 else 1 - far_side

    def progress(self) -> Progress:
        return Progress(None, f"round {self._rounds} of the search")

    def forecast(self, probability: float) -> Forecast:
        width = 2 * self.space.dimension * self._starts
        calls = 8 * (width + self._starts) + self._second_order * self.space.dimension**2
        return Forecast(calls, 1e5 + 16 * calls * self.space.dimension, 1, 2 * width)
