"""The first- and second-order reliability methods (Walter 2016, section 2.1.1).

They replace the limit state, at its design point, by a plane or by a paraboloid. With β the
distance from the origin and κ the principal curvatures, FORM gives ``Φ(-β)``, and SORM divides
that by ``sqrt(Π(1 + β κ))``, which is Breitung's formula. That takes few calls, and has an error
that nothing in the method can measure.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from hpc_rare.core import Answer, Floats, Goal, State
from hpc_rare.inputs.space import labels
from hpc_rare.methods.base.findings import Findings

_LEAST_FACTOR = 0.01
"""As 1 + β κ nears 0, Breitung's formula grows without bound, and means nothing."""

_APPROXIMATE = "This is an approximation with no interval. Check it with `importance` or `walks`."
_TOO_BENT = "The limit state bends too sharply toward the origin for Breitung's formula."
_NOT_FOUND = (
    "No design point was found. The model may be flat, rough, or never fail: try a larger "
    "method.difference, or `walks`."
)


@dataclass
class FormFindings(Findings):
    """What the searches found.

    Attributes
    ----------
    design_points : list of dict
        For each, the nearest first: its `point`, its `direction` and its signed distance, `index`.
    curvatures : (d - 1,) or None
        For `sorm`, at the nearest.
    """

    design_points: list[State] = field(default_factory=list)
    curvatures: Floats | None = None

    def answer(self, goal: Goal) -> Answer:
        self.check_own(goal)
        if not self.done or not self.design_points:
            return Answer(warnings=[_NOT_FOUND] * self.done)
        (best, *others), names = self.design_points, labels(self.space.columns)
        estimate: float | None = float(special.ndtr(-best["index"]))
        point, warnings = self.space.to_physical(np.array([best["point"]]))[0], [_APPROXIMATE]
        details: State = {
            "beta": best["index"],
            "design_point": dict(zip(names, point.tolist(), strict=True)),
            "importance_factors": dict(zip(names, self._factors(best).tolist(), strict=True)),
        }
        if others:
            details["other_betas"] = [other["index"] for other in others]
            count = len(self.design_points)
            warnings.append(f"{count} design points were found; only the nearest is counted.")
        if self.keys.name == "sorm":
            details["form_estimate"], estimate = estimate, self._breitung(best["index"])
            warnings += [_TOO_BENT] * (estimate is None)
        return Answer(estimate, None, None, warnings, details)

    def _factors(self, found: State) -> Floats:
        """Each input's share of the linearised margin's variance, were they independent."""
        slopes = np.array(found["direction"])
        if (copula := self.space.copula) is not None:
            tied = copula.coordinates
            slopes[tied] = np.linalg.solve(copula.factor.T, slopes[tied])
        return slopes**2 / np.sum(slopes**2)

    def _breitung(self, index: float) -> float | None:
        if self.curvatures is None:
            return None
        if np.any(1 + (bends := index * np.array(self.curvatures)) < _LEAST_FACTOR):
            return None
        far_side = math.exp(special.log_ndtr(-abs(index)) - np.log1p(bends).sum() / 2)
        return None if far_side > 1 else far_side if index >= 0 else 1 - far_side
