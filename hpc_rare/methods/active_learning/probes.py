"""The search for failure modes on the budget of a surrogate: a few wide points, and their rays.

It begins as the full search does (see `hpc_rare.modes.shrinking`), with draws at a spread at which
any mode that matters is common. There are no calls to move a population, so the surrogate takes
the place of the known modes and of the chains. A probe is a surprise if it fails where the
surrogate was sure that it would not. Points are then simulated along its ray toward the origin, and
the surrogate learns from those. It learns from no other probe, since points so far out would spoil
its fit. So far out it is seldom sure of anything, and a mode that it lacks then shows only in the
number of the probes that fail.

With m probes, a mode as likely as the known ones is missed with a chance of about 0.7^(m/2).
"""

import numpy as np
from scipy import special

from hpc_rare.core import Floats, State
from hpc_rare.modes.shrinking import widened
from hpc_rare.surrogates.learner import Iteration, Learner

_SPREAD = 1.0
"""The probes' spread over the reliability index. A sixth of the draws then pass a plane at that
index."""
_LEAST_INDEX = 2.0
"""The reliability index is taken to be at least this, so that the probes are always widened."""
_DRAWS_A_PROBE = 20
"""Each probe is chosen among this many draws."""
_SURE = 3.0
"""The surrogate is sure of a point that is this many of its standard deviations short of the
threshold."""
_PASSING = 1 / 6
"""The share of the probes that would fail if a missing mode were as likely as the known ones."""
_BY_CHANCE = 0.1
"""Up to this share of them, or a single one, may fail because a known mode bends so far out."""
_RAY = np.array([0.25, 0.4, 0.55, 0.75])
"""The shares of a surprise's distance at which its ray is simulated."""
_MOST_RAYS = 2
"""At most this many surprises are followed by a ray, those nearest to the origin."""


def probes(learner: Learner, fitted: State, request: Iteration) -> State:
    """Wide points that the surrogate takes for safe, in opposite pairs where it can.

    Returns them in physical units as `points`, in standard normal space as `normal`, with the
    `level` at which they fail, and whether the surrogate is `sure` of each.
    """
    goal, surrogate = learner.goal, learner.surrogate(request.points, request.outputs, fitted)
    level = goal.level if goal.thresholds else goal.sign * fitted["estimate"]
    index = -special.ndtri(max(goal.probability or fitted["estimate"], learner.rarity**2))
    z = request.rng.standard_normal((_DRAWS_A_PROBE * request.count, 1, learner.space.dimension))
    normal = widened(np.hstack([z, -z]).reshape(-1, z.shape[2]), _SPREAD * max(index, _LEAST_INDEX))
    mean, deviation = surrogate.predict(normal)
    short = surrogate.warp(level) - mean
    rows = np.flatnonzero(short > 0)[: request.count]
    found = {"normal": normal[rows], "sure": (short > _SURE * deviation)[rows], "level": level}
    return found | {"points": learner.space.to_physical(normal[rows])}


def surprises(note: State, levels: Floats) -> np.ndarray:
    """Which probes failed where the surrogate was sure of safety, or failed by crashing."""
    return (levels > note["level"]) & (note["sure"] | np.isinf(levels))


def lack(notes: list[State]) -> float:
    """The probability of the modes that may be missing, over that of the known ones.

    Each of the `notes` is that of a round of probes, with its `levels`. A mode a hundred times
    as likely fails hardly more probes, so a surprise sets no limit until a later round has none.
    """
    if notes and surprises(notes[-1], notes[-1]["levels"]).any():
        return np.inf
    failing = [each for note in notes for each in note["levels"] > note["level"]]
    surprised = any(surprises(note, note["levels"]).any() for note in notes)
    if not surprised and sum(failing) <= max(1, _BY_CHANCE * len(failing)):
        return 0.0
    return float(np.mean(failing) / _PASSING)


def rays(note: State, levels: Floats) -> Floats:
    """Points of standard normal space on the way to the nearest surprises."""
    ends = note["normal"][surprises(note, levels)]
    ends = ends[np.argsort(np.linalg.norm(ends, axis=1))[:_MOST_RAYS]]
    return (ends[:, None] * _RAY[:, None]).reshape(-1, ends.shape[1])
