"""What a round learns from the simulations before it: a network, and its boundaries."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from scipy import special

from hpc_rare.core import Bools, Floats
from hpc_rare.densities.unit_mixture import UnitMixture
from hpc_rare.evidence.simulations import Purpose
from hpc_rare.methods.steered.cliff import sloped_levels
from hpc_rare.methods.steered.known import Known
from hpc_rare.methods.steered.opening import gradient_direction
from hpc_rare.methods.steered.round import Round
from hpc_rare.surrogates.ranking.boundary import Boundary
from hpc_rare.surrogates.ranking.network import MOST_DIRECTIONS, STEEPNESS, Network
from hpc_rare.surrogates.ranking.proposal import fitted_mixture, log_neyman
from hpc_rare.surrogates.ranking.subspace import Subspace

RECENT_ROUNDS, _HELD_ONE_IN = 3, 5
"""One point in five of the last three rounds is held out of training, to measure the noise."""
_FEWEST_ABOVE, _FEWEST_NEAR = 4, 30
"""A boundary is learnt at a level that so many points have passed. It is calibrated on the recent
points near it if there are so many of them, and on all points otherwise."""
_SHAPING_FAILURES, _SHAPING_OTHERS = 600, 300
"""The subspace is taken from the gradients at so many of the latest failures, and other points."""
_STARTS, _START_SPREAD = 100, 3.0
"""Design points are sought from so many each of failures, failing probes, and wide draws."""
_FEW_MODES, _MAJOR = 4, 2.0
"""More design points than these, within so much of the best log density, suggest others still."""
_RENEWALS = 0.1, 0.3
"""How far each training starts toward fresh weights: usually, and after a round with follow-ups."""
_CLEARLY_BETTER = 2.0
"""Where the run has a gradient, the distance along it serves as the score until the network gives
the held-out points a log likelihood that is so much higher."""
_BLURRED = 0.2
"""If that linear score has more noise than this distance, its boundary is refitted to which points
failed."""
_WIDEST_BLURS, _SHARP = (0.3, 0.45), 0.02
"""The noise is capped at these distances, in learning and in sampling. A more blurred boundary
would keep the points near the origin, where none fails. The distance is measured at the design
point of a boundary as sharp as the last figure."""
_FIRST_REACH, _STRIDE = 6.0, 2.5
"""A design point is at most so far out, or so much further than the last round's nearest. A young
network can put it anywhere."""
_FLAT = 0.1
"""A score is taken to have at least this slope, which keeps every noise positive."""
_QUANTILE_STEPS, _LONGEST_SHIFT = 3, 3.0
"""Newton's steps toward a quantile's cut, each moving the boundary by at most this distance."""


@dataclass(frozen=True)
class Target:
    """A level, with its boundary, its design points, and a mixture about them."""

    level: float
    boundary: Boundary
    design_points: Floats
    heights: Floats
    mixture: UnitMixture
    log_mass: float

    @property
    def distance(self) -> float:
        """The reliability index: how far the likeliest design point lies from the origin."""
        return float(np.linalg.norm(self.design_points[0]))

    @property
    def has_many_modes(self) -> bool:
        return bool(np.sum(self.heights > self.heights[0] - _MAJOR) > _FEW_MODES)


def reachable(levels: Floats, level: float) -> float:
    """This level if enough of the points have passed it, or else the highest that they have."""
    ordered = np.sort(levels)
    below_the_top = ordered[ordered < ordered[-1]][-1]
    supported = min(ordered[max(0, len(ordered) - 1 - _FEWEST_ABOVE)], below_the_top)
    if np.any((levels > supported) & (levels <= level)):
        return float(supported)
    return level


class Training:
    """Trains the network, and aims at levels with it.

    Parameters
    ----------
    known : Known
        It must have points with different levels to learn from.
    level : float
        The threshold that matters most, which enough points must have passed.
    last : Round
        The round before.
    steps : int
        The length of the training.

    Attributes
    ----------
    network : Network
    subspace : Subspace
    scores : (n,)
        The score of each known point.
    """

    def __init__(self, known: Known, level: float, last: Round, steps: int, rng: Generator):
        self._rng, dimension = rng, known.normal.shape[1]
        recent = known.rounds > known.rounds.max() - RECENT_ROUNDS
        self._held = recent & (np.arange(len(recent)) % _HELD_ONE_IN == 0)
        self._near = recent & known.teaching & known.made_for(Purpose.SAMPLE, Purpose.BOUNDARY)
        failing, taught = known.teaching & (known.levels > level), known.teaching & ~self._held
        taught = taught if taught.any() else known.teaching
        self._known = replace(known, levels=sloped_levels(known, level, taught))
        data = known.normal[taught], self._known.levels[taught], failing[taught]
        shaping = np.vstack(
            [known.normal[failing][-_SHAPING_FAILURES:], data[0][-_SHAPING_OTHERS:]]
        )

        anchor, weights = gradient_direction(known), last.network
        network = Network.fresh(dimension, min(dimension, MOST_DIRECTIONS), anchor, rng)
        if weights is not None:
            news = np.any(known.made_for(Purpose.FOLLOW_UP) & (known.rounds == known.rounds.max()))
            network = replace(network, weights=weights).renewed(_RENEWALS[bool(news)], rng)
        self.network = network.trained(*data, steps * (1 + (weights is None)), rng)
        self.subspace, self._linear = Subspace(self.network, shaping), False
        self.scores = self.subspace.scores_of_normal(known.normal)
        if anchor is not None:
            line = Subspace(Network.along(anchor), shaping)
            scores = line.scores_of_normal(known.normal)
            gain = self._boundary(self.scores, level).fit - self._boundary(scores, level).fit
            if gain < _CLEARLY_BETTER:
                self.subspace, self.scores, self._linear = line, scores, True

        probes = failing & known.made_for(Purpose.PROBE, Purpose.FOLLOW_UP)
        starts = [known.normal[rows][-_STARTS:] for rows in (failing, probes)]
        projected = self.subspace.projected(np.vstack([*starts, *last.design_points]))
        wide = _START_SPREAD * rng.standard_normal((_STARTS, self.subspace.dimension))
        self._starts = np.vstack([projected, wide])
        self._reach = max(_FIRST_REACH, last.distance + _STRIDE)

    def _calibrating(self, level: float) -> Bools:
        above = np.count_nonzero(self._near & (self._known.levels > level))
        enough = self._near.sum() >= _FEWEST_NEAR and 0 < above < self._near.sum()
        return self._near if enough else self._known.teaching

    def _boundary(self, scores: Floats, level: float) -> Boundary:
        rows = self._calibrating(level)
        scores, levels = scores[rows], self._known.levels[rows]
        # No point has shaped a linear score, so all of them count as held out.
        boundary = Boundary.calibrated(scores, levels, level, self._held[rows] | self._linear)
        blurred = self._linear and boundary.noise > _BLURRED * STEEPNESS
        return boundary.refitted(scores, levels > level) if blurred else boundary

    def _steepness(self, reduced: Floats) -> float:
        gradients = self.subspace.scores_and_gradients(reduced)[1]
        return max(_FLAT, float(np.median(np.linalg.norm(gradients, axis=1))))

    def aim(self, level: float, sampling: bool) -> Target:
        """Aim at a level, for the least error of a sample or else to learn the failure domain."""
        boundary = self._boundary(self.scores, level)
        sharp = replace(boundary, noise=_SHARP * self._steepness(self._starts))
        nearest = sharp.design_points(self.subspace, self._starts)[0][:1]
        widest = _WIDEST_BLURS[sampling] * self._steepness(nearest)
        return self._aim(level, replace(boundary, noise=min(boundary.noise, widest)), sampling)

    def _aim(self, level: float, boundary: Boundary, sampling: bool) -> Target:
        def log_factor(reduced: Floats) -> Floats:
            logs = boundary.log_chances(self.subspace.scores(reduced))
            return log_neyman(logs) if sampling else logs

        points, heights = boundary.design_points(self.subspace, self._starts)
        if not sampling and (distance := np.linalg.norm(points[0])) > self._reach:
            points = points * self._reach / distance
            mixture = UnitMixture(points, special.softmax(heights))
            return Target(level, boundary, points, heights, mixture, heights[0])
        mixture, log_mass = fitted_mixture(points, heights, log_factor, self._rng)
        return Target(level, boundary, points, heights, mixture, log_mass)

    def predictor(self) -> Callable[[Floats], Floats]:
        """A function from scores to levels, which matches the two by their ranks so far."""
        rows = self._known.teaching & np.isfinite(self._known.levels)
        scores, levels = np.sort(self.scores[rows]), np.sort(self._known.levels[rows])
        return lambda given: np.interp(given, scores, levels)

    def quantile(self, probability: float, level: float) -> float:
        """The level that the network expects to be passed with this probability, from a guess."""
        aim = self.aim(level, sampling=False)
        for _ in range(_QUANTILE_STEPS):
            shift = special.ndtri_exp(min(aim.log_mass, -1e-3)) - special.ndtri(probability)
            shift = np.clip(shift, -_LONGEST_SHIFT, _LONGEST_SHIFT)
            cut = aim.boundary.cut + shift * self._steepness(aim.design_points[:1])
            aim = self._aim(level, replace(aim.boundary, cut=cut), sampling=False)
        rows = self._near
        if not (rows.any() and self.scores[rows].min() < cut < self.scores[rows].max()):
            rows = self._known.teaching
        if not (above := np.count_nonzero(self.scores[rows] > cut)):
            return math.inf
        return float(np.sort(self._known.levels[rows])[max(0, rows.sum() - above - 1)])
