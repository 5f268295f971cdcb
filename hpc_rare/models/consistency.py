"""Checking that a Python model gives a point the same output alone, in a batch, and again.

Two ordinary slips break that, and neither leaves a trace in the estimate. A vectorized model may
reduce over its whole batch, as ``np.max(z)`` does where ``np.max(z, axis=1)`` was meant. Or a model
may draw random numbers of its own, which a climb then selects for.
"""

import numpy as np

from hpc_rare.core import Floats, ModelError
from hpc_rare.inputs.space import Space
from hpc_rare.models.model import Model
from hpc_rare.models.python import PythonFunction

MIXING = "mixing"
"""The kind of doubt that voids a run."""

_IN_A_BATCH, _ONE_BY_ONE = 4, 2
"""The points that are tried. Two show how much the output varies, and a batch needs a few more."""
_SHARE_OF_RANGE, _ROUNDING = 1e-2, 1e-5
"""Two outputs differ if they do by this share of the range of all, plus this share of their size.
Less comes from single precision, or from a solver that iterates until its whole batch converges."""


def trial_points(model: Model, space: Space) -> Floats | None:
    """Ordinary points for `examine`, ``(n, d)``. There are none for other kinds of model."""
    if not isinstance(model.simulator, PythonFunction):
        return None
    count = _IN_A_BATCH if model.simulator.vectorized else _ONE_BY_ONE
    normal = np.random.default_rng(0).standard_normal((count, space.dimension))
    return space.to_physical(normal)


def examine(model: Model, points: Floats) -> dict[str, str]:
    """Return a doubt if the model is noisy, or if it mixes its points.

    A crash proves neither, so it is passed over.
    """

    def outputs(rows: Floats) -> Floats:
        return model.evaluate(rows, extreme=True).outputs

    alone = np.concatenate([outputs(point[None]) for point in points])
    finite = alone[np.isfinite(alone)]
    allowed = _SHARE_OF_RANGE * np.ptp(finite if len(finite) else 0) + _ROUNDING * np.abs(alone)
    with np.errstate(invalid="ignore"):
        if abs((again := outputs(points[:1])[0]) - alone[0]) > allowed[0]:
            return {
                "noise": f"The model is not deterministic: the same point gave {alone[0]:.6g}, and "
                f"then {again:.6g}. Every method but `monte-carlo` is misled by such noise. Give "
                "its random numbers as further inputs, or fix its seed."
            }
        together = outputs(points) if model.simulator.vectorized else alone
        for row in np.flatnonzero(np.abs(together - alone) > allowed)[:1]:
            message = (
                f"the vectorized model mixes its points: it gives {alone[row]:.6g} for one point "
                f"alone, and {together[row]:.6g} for the same point among others. Look for a "
                "maximum, a sum or a mean without axis=1, or set vectorized = false.\n"
                f"  at {model.describe(points[row]):.1000}"
            )
            return {MIXING: message}
    return {}


def refuse_mixing(doubts: dict[str, str]) -> None:
    if MIXING in doubts:
        raise ModelError(doubts[MIXING])
