"""The first- and second-order reliability methods (Walter 2016, section 2.1.1).

They replace the limit state, at its design point, by a plane or by a paraboloid. With β the
distance from the origin and κ the principal curvatures, FORM gives ``Φ(-β)``, and SORM divides
that by ``sqrt(Π(1 + β κ))``, which is Breitung's formula. That takes few calls, and has an error
that nothing in the method can measure.

Several design points make a series system of planes. Its probability is their sum, less the
overlaps along the tree that joins those which overlap most (Hunter 1976). That is exact for two
planes, and an upper bound for more.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import integrate, special
from scipy.sparse import csgraph

from hpc_rare.core import Answer, Code, Diagnostic, Floats, Goal, State, reliability_index
from hpc_rare.inputs.space import labels
from hpc_rare.methods.base.findings import Findings

_LEAST_FACTOR = 0.01
"""As 1 + β κ nears 0, Breitung's formula grows without bound, and means nothing."""
_NEGLIGIBLE = 1e-4
"""A design point with less than this share of the nearest one's probability is not counted."""
_NODES = 200
"""An overlap is integrated on this many nodes, which resolve its peak at any distance."""

_APPROXIMATE = Diagnostic(
    Code.APPROXIMATION,
    "This is an approximation with no interval. Check it with `importance` or `walks`.",
)
_TOO_BENT = Diagnostic(
    Code.UNSUITED_METHOD,
    "The limit state bends too sharply toward the origin for Breitung's formula.",
)
_PARTLY_BENT = Diagnostic(
    Code.UNSUITED_METHOD, "A design point was left out, at which the limit state bends too sharply."
)
_SEVERAL = Diagnostic(
    Code.MISSING_MODE,
    "{count} design points were found and combined. There may be more: raise method.starts.",
)
_ROUNDED = Diagnostic(
    Code.ROUGH,
    "An input or the output is rounded, so the gradients were taken with a wide step, and the "
    "design point is rough. Give both more digits. A token such as {{name:8}} fills its columns "
    "with all that fit.",
)
_NOT_FOUND = Diagnostic(
    Code.NOT_REACHED,
    "No design point was found. The model may be flat, rough, or never fail: try a larger "
    "method.difference, or `walks`.",
)


@dataclass
class FormFindings(Findings):
    """What the searches found.

    Attributes
    ----------
    design_points : list of dict
        For each, the nearest first: its `point`, its `direction` and its signed distance, `index`.
        `iterations` has that distance at each step of its search, except in older runs.
        For `sorm`, the others that count have their `curvatures` too.
    curvatures : (d - 1,) or None
        For `sorm`, at the nearest.
    is_rounded : bool
        Whether the model proved to be a staircase.
    """

    design_points: list[State] = field(default_factory=list)
    curvatures: Floats | None = None
    is_rounded: bool = False

    def answer(self, goal: Goal) -> Answer:
        self.check_own(goal)
        if not self.done or not self.design_points:
            return Answer(diagnostics=[_NOT_FOUND] if self.done else [])
        (best, *others), names = self.design_points, labels(self.space.columns)
        estimate = self._series({row: self._plane(row) for row in self.counted()})
        point, warnings = self.space.to_physical(np.array([best["point"]]))[0], [_APPROXIMATE]
        details: State = {
            "design_point_beta": best["index"],
            "design_point": dict(zip(names, point.tolist(), strict=True)),
            "importance_factors": dict(zip(names, self._factors(best).tolist(), strict=True)),
        }
        warnings += [_ROUNDED] * self.is_rounded
        if others:
            details["other_betas"] = [other["index"] for other in others]
            warnings.append(_SEVERAL.format(count=len(self.design_points)))
        if self.keys.name == "sorm":
            bent = {row: self._breitung(row) for row in self.counted()}
            usable = {row: value for row, value in bent.items() if value is not None}
            details["form_estimate"], estimate = estimate, self._series(usable)
            if len(usable) < len(bent):
                warnings.append(_PARTLY_BENT if usable else _TOO_BENT)
        # The index is that of the estimate, which curvature or a second mode moves off the first.
        beta = reliability_index(estimate) if estimate and estimate < 1 else best["index"]
        return Answer(estimate, None, None, warnings, {"beta": beta} | details)

    def counted(self) -> list[int]:
        """The design points that add to the probability, by their places in the list."""
        indices = np.array([found["index"] for found in self.design_points])
        logs, same_side = special.log_ndtr(-np.abs(indices)), (indices < 0) == (indices[0] < 0)
        return np.flatnonzero(same_side & (logs > logs[0] + math.log(_NEGLIGIBLE))).tolist()

    def _plane(self, row: int) -> float:
        return float(special.ndtr(-abs(self.design_points[row]["index"])))

    def _series(self, far_sides: dict[int, float]) -> float | None:
        """The probability of the event, from that of the far side of each design point."""
        if not far_sides:
            return None
        found = [self.design_points[row] for row in far_sides]
        directions = np.array([each["direction"] for each in found])
        indices, cosines = -special.ndtri(list(far_sides.values())), directions @ directions.T
        overlaps, scale = np.zeros_like(cosines), max(far_sides.values()) or 1
        for i, j in zip(*np.triu_indices(len(found), 1), strict=True):
            overlaps[i, j] = _overlap(indices[i], indices[j], cosines[i, j]) / scale
        shared = -csgraph.minimum_spanning_tree(-overlaps).sum() * scale
        beyond = min(1.0, float(sum(far_sides.values()) - shared))
        return beyond if found[0]["index"] >= 0 else 1 - beyond

    def _factors(self, found: State) -> Floats:
        """Each input's share of the linearised margin's variance, were they independent."""
        slopes = np.array(found["direction"])
        if (copula := self.space.copula) is not None:
            tied = copula.coordinates
            slopes[tied] = np.linalg.solve(copula.factor.T, slopes[tied])
        return slopes**2 / np.sum(slopes**2)

    def _breitung(self, row: int) -> float | None:
        """The probability of the far side of a design point, if the formula holds there."""
        index = (found := self.design_points[row])["index"]
        if (curvatures := found.get("curvatures") if row else self.curvatures) is None:
            return None
        if np.any(1 + (bends := index * np.array(curvatures)) < _LEAST_FACTOR):
            return None
        far_side = math.exp(special.log_ndtr(-abs(index)) - np.log1p(bends).sum() / 2)
        return None if far_side > 1 else far_side


def _overlap(first: float, second: float, cosine: float) -> float:
    """The probability beyond two planes at these distances, by Plackett's integral over the angle.

    It keeps its relative precision far into the tail, which a bivariate normal routine does not.
    """

    def density(angle: Floats) -> Floats:
        squares = (first - second) ** 2 / np.cos(angle) ** 2
        return np.exp(-squares / 2 - first * second / (1 + np.sin(angle))) / (2 * math.pi)

    if not math.isfinite(first + second):
        return 0.0
    change = integrate.fixed_quad(density, 0, math.asin(np.clip(cosine, -1, 1)), n=_NODES)[0]
    return max(0.0, float(special.ndtr(-first) * special.ndtr(-second) + change))
