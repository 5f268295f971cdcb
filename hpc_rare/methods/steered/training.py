"""What a round learns from the simulations before it: a surrogate, and how far it is off."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hpc_rare.core import Bools, Floats, Singles
from hpc_rare.evidence.simulations import Purpose
from hpc_rare.methods.steered.cliff import sloped_levels
from hpc_rare.methods.steered.opening import gradient_direction
from hpc_rare.methods.steered.request import Request
from hpc_rare.surrogates.ranking.boundary import Boundary, Index
from hpc_rare.surrogates.ranking.learning import Batch, trained
from hpc_rare.surrogates.ranking.network import Line, Network, Surrogate

_HELD_ONE_IN = 4
"""One in four of the recent points near the threshold is held out, to measure the noise."""
_FEWEST_ABOVE = 4
"""A boundary is learnt at a level that this many points have passed."""
_FEWEST_NEAR = 30
"""With fewer recent points near the threshold than this, the noise is measured on all points."""
_RENEWAL = 0.2
"""A network that is kept goes on from this share of the way toward fresh weights."""
_BY_HEART = 1.5
"""It is dropped if its noise is this many times larger on held-out points than on its own."""
_STILL_LEARNING = 1.3
"""Below this ratio of the two, its weight decay and its renewal are halved."""
_LEAST_RESTRAINT = 1 / 16
"""They fall to no less than this share of their first values."""
_NEGLIGIBLE_NOISE = 0.1
"""A network with less noise than this is always kept."""
_CLEARLY_BETTER = 2.0
"""Where the run has a gradient, the distance along it serves as the score until the network gives
the held-out points a log likelihood that is higher by this."""
_BLURRED = 0.2
"""If that distance has more noise than this, its boundary is fitted to which points failed."""
_PLAIN_DRAWS = 500
"""These give the usual spread of a score, in whose units two surrogates are compared."""


def reachable(levels: Floats, level: float) -> float:
    """This level if enough of the points have passed it, or else the highest that they have."""
    ordered = np.sort(levels)
    below_the_top = ordered[ordered < ordered[-1]][-1]
    supported = min(ordered[max(0, len(ordered) - 1 - _FEWEST_ABOVE)], below_the_top)
    if np.any((levels > supported) & (levels <= level)):
        return float(supported)
    return level


class Training:
    """Trains the network for the `level` that matters most, which enough points must have passed.

    Attributes
    ----------
    network : Network
    surrogate : Surrogate
        The network, or the line along the gradient if that orders the held-out points as well.
    scores : (n,)
        Its score at each known point.
    """

    def __init__(self, request: Request, level: float):
        known, last, rng = request.known, request.last, request.rng
        self._teaching, self._restraint = known.teaching, last.restraint
        self._near = known.recent & known.teaching
        self._near &= known.made_for(Purpose.SAMPLE, Purpose.BOUNDARY)
        testing = self._near if self._near.sum() >= _FEWEST_NEAR else known.teaching
        self._held = testing & (np.arange(len(testing)) % _HELD_ONE_IN == _HELD_ONE_IN - 1)
        taught = known.teaching & ~self._held
        self._levels = sloped_levels(known, level, taught)

        direction = gradient_direction(known)
        line = None if direction is None else Line(direction.astype(np.float32))
        start = Network.fresh(request.features, line, rng)
        if last.network is not None:
            start = replace(start, weights=last.network.astype(np.float32))
            start = start.renewed(last.renewal, rng)
        levels = self._levels[taught]
        points = Batch.of(start, known.normal[taught], levels, levels > level)
        self.network = trained(start, points, request.steps, last.restraint, rng)

        self.surrogate: Surrogate = self.network
        if line is not None:
            plain = rng.standard_normal((_PLAIN_DRAWS, known.normal.shape[1]), np.float32)
            fits = [self._fit(each, known.normal, plain, level) for each in (self.network, line)]
            if fits[0] - fits[1] < _CLEARLY_BETTER:
                # No point has shaped the line, so all of them count as held out.
                self.surrogate, self._held = line, known.teaching
        self.scores = self._veiled = self.surrogate.scores(known.normal)
        if self.surrogate is self.network:
            self._veiled = self.network.veiled_scores(known.normal, self._levels > level)

    def _fit(self, surrogate: Surrogate, normal: Singles, plain: Singles, level: float) -> float:
        scores = surrogate.scores(normal) / (surrogate.scores(plain).std() or 1)
        return self._calibrated(scores, scores, level, self._held).fit

    def _calibrating(self, level: float) -> Bools:
        above = np.count_nonzero(self._near & (self._levels > level))
        enough = self._near.sum() >= _FEWEST_NEAR and 0 < above < self._near.sum()
        return self._near if enough else self._teaching

    def _calibrated(self, indices: Floats, veiled: Floats, level: float, held: Bools) -> Boundary:
        rows = self._calibrating(level)
        given = indices[rows], veiled[rows], self._levels[rows]
        return Boundary.calibrated(*given, level, held[rows])

    def boundary(self, index: Index, level: float) -> Boundary:
        indices = index(self.scores)
        boundary = self._calibrated(indices, index(self._veiled), level, self._held)
        if self.surrogate is self.network or boundary.noise < _BLURRED:
            return boundary
        rows = self._calibrating(level)
        return Boundary.of_failures(indices[rows], self._levels[rows] > level)

    def handed_on(self, index: Index, level: float) -> tuple[float, float]:
        """How far the next round is to renew the weights, and its share of the weight decay.

        A network that does no better on its own points than on held-out ones has more to learn, so
        it is restrained less. One that knows its points by heart is dropped. It would keep its
        mistakes, and all the rounds would then miss the same failures.
        """
        noise = self.boundary(index, level).noise
        own = self._calibrated(index(self.scores), index(self._veiled), level, ~self._held)
        ratio = noise / own.noise
        if ratio > _BY_HEART and noise > _NEGLIGIBLE_NOISE:
            return 1.0, 1.0
        factor = 1 / 2 if ratio < _STILL_LEARNING and self.surrogate is self.network else 2
        restraint = float(np.clip(factor * self._restraint, _LEAST_RESTRAINT, 1))
        return _RENEWAL * restraint, restraint

    def score_at(self, level: float) -> float:
        """The score that as many known points have passed as have passed this level."""
        rows = self._calibrating(level)
        return float(np.sort(self.scores[rows])[-max(1, int(np.sum(self._levels[rows] > level)))])

    def level_at(self, score: float) -> float:
        """The inverse of `score_at`. It is infinite if no known point has passed the score."""
        rows = self._near
        if not (rows.any() and self.scores[rows].min() < score < self.scores[rows].max()):
            rows = self._teaching
        if not (above := np.count_nonzero(self.scores[rows] > score)):
            return math.inf
        return float(np.sort(self._levels[rows])[max(0, rows.sum() - above - 1)])

    def predictor(self) -> Callable[[Floats], Floats]:
        """A function from scores to levels, which matches the two by their ranks so far."""
        rows = self._teaching & np.isfinite(self._levels)
        scores, levels = np.sort(self.scores[rows]), np.sort(self._levels[rows])
        return lambda given: np.interp(given, scores, levels) if rows.any() else 0 * given
