"""Checking that a Python model gives a point the same output alone, in a batch, and again.

Two ordinary slips break that, and neither leaves a trace in the estimate. A vectorized model may
reduce over its whole batch, as ``np.max(z)`` does where ``np.max(z, axis=1)`` was meant. Or a model
may draw random numbers of its own, which a climb then selects for.
"""

import numpy as np

from hpc_rare.core import Code, Diagnostic, Floats, ModelError
from hpc_rare.inputs.space import Space
from hpc_rare.models.model import Doubts, Model
from hpc_rare.models.python import PythonFunction

MIXING = "mixing"
"""The kind of doubt that voids a run."""

_IN_A_BATCH = 3
"""The number of ordinary points that are tried on a vectorized model."""
_ONE_BY_ONE = 2
"""The number of ordinary points that are tried on any other model."""
_FAR_SCORES = (-3.0, 3.0)
"""A batch also gets two points with every input at these scores, since a model may mix its points
only when one of them is extreme."""
_TWINS = 3
"""A stochastic model is tried with this many seeds at one point."""
_TWINS_APART = 1e-13
"""Their scores differ by this."""
_SHARE_OF_RANGE = 1e-2
"""A difference below this share of the outputs' range is allowed. It may come from a solver that
iterates until its whole batch has converged."""
_SINGLE = 1e-5
"""The relative difference that is also allowed for rounding in single precision."""
_DOUBLE = 1e-11
"""The relative difference that is also allowed for rounding in double precision."""

_NOISY = Diagnostic(
    Code.NOISY_MODEL,
    "The model is not deterministic: the same point gave {:.9g}, and then {:.9g}. Every method but "
    "`monte-carlo` is misled by such noise. Set model.stochastic = true, and draw its random "
    "numbers from the `seed` that it then gets. A fixed seed would answer for that seed alone.",
)
_UNSEEDED = Diagnostic(
    Code.NOISY_MODEL,
    "The same point and the same seed gave {:.9g}, and then {:.9g}. The estimate holds, but no "
    "simulation can be run again. Draw all of the model's random numbers from its `seed`.",
)
IGNORES_SEED = Diagnostic(
    Code.NOISY_MODEL,
    "The model seems to ignore its seed, since several seeds gave the same output at one point. If "
    "it uses a fixed seed of its own, the result holds for that seed alone.",
)
_MIXES = Diagnostic(
    Code.NOISY_MODEL,
    "the vectorized model mixes its points: it gives {:.9g} for one point alone, and {:.9g} for "
    "the same point among others. Look for a maximum, a sum or a mean without axis=1, or set "
    "vectorized = false.\n  at {:.1000}",
)


def trial_points(model: Model, space: Space) -> Floats | None:
    """Points for `examine`, ``(n, d)``. There are none for other kinds of model."""
    if model.scope and model.scope.is_stochastic and not getattr(model.simulator, "states", None):
        # Points that differ by rounding have other seeds.
        normal = np.random.default_rng(0).standard_normal(space.dimension) / 10
        return model.scope.at(space.to_physical(normal + _TWINS_APART * np.arange(_TWINS)[:, None]))
    if not isinstance(model.simulator, PythonFunction):
        return None
    count = _IN_A_BATCH if model.simulator.vectorized else _ONE_BY_ONE
    normal = np.random.default_rng(0).standard_normal((count, space.dimension))
    # A model that is expected to crash would do so out there, and take more calls to show where.
    robust = model.simulator.vectorized and model.stand_in is None
    far = np.outer(_FAR_SCORES if robust else (), np.ones(space.dimension))
    inputs = space.to_physical(np.vstack([normal, far]))
    return model.scope.at(inputs) if model.scope else inputs


def examine(model: Model, points: Floats) -> Doubts:
    """Return a doubt if the model is noisy, or if it mixes its points.

    A crash proves neither, so it is passed over.
    """
    names = model.scope.outputs if model.scope else []

    def outputs(rows: Floats) -> Floats:
        outcome = model.evaluate(rows, extreme=True)
        lost = np.full(len(rows), np.nan)
        return np.column_stack(
            [outcome.named.get(name, lost) for name in names] or [outcome.outputs]
        )

    is_stochastic = bool(model.scope and model.scope.is_stochastic)
    tries = [outputs(point[None]) for point in (*points[:_IN_A_BATCH], points[0])]
    alone, again = np.vstack(tries[:-1]), tries[-1][0]
    with np.errstate(invalid="ignore", over="ignore"):
        allowed = np.column_stack([_allowed(column) for column in alone.T])
        for column in np.flatnonzero(np.abs(again - alone[0]) > allowed[0])[:1]:
            doubt = _UNSEEDED if is_stochastic else _NOISY
            return {"noise": doubt.format(alone[0, column], again[column])}
        if is_stochastic:
            return {"seed": IGNORES_SEED} if ignore_their_seeds(alone) else {}
        together = outputs(points)[:_IN_A_BATCH] if model.simulator.vectorized else alone
        for row, column in np.argwhere(np.abs(together - alone) > allowed)[:1]:
            values = alone[row, column], together[row, column]
            return {MIXING: _MIXES.format(*values, model.describe(points[row]))}
    return {}


def ignore_their_seeds(twins: Floats) -> bool:
    """Whether the outputs for several seeds at one point are alike. Counts may be so by chance."""
    is_count = np.all(twins == twins.round())
    return not is_count and bool(np.allclose(twins, twins[0], rtol=_SINGLE, atol=0))


def _allowed(outputs: Floats) -> Floats:
    """How far each of these values of one output may be off when it is computed again."""
    finite = outputs[np.isfinite(outputs)]
    scatter, single = np.ptp(finite if len(finite) else 0), np.all(finite.astype("f4") == finite)
    rounding = _SINGLE if single or not scatter else _DOUBLE
    return _SHARE_OF_RANGE * scatter + rounding * np.abs(outputs)


def refuse_mixing(doubts: Doubts) -> None:
    if MIXING in doubts:
        raise ModelError(doubts[MIXING].text)
