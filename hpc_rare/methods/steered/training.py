"""What a round learns from the simulations before it: a surrogate, and how far it is off."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from hpc_rare.core import Bools, Floats, Singles
from hpc_rare.evidence.simulations import Purpose
from hpc_rare.methods.steered.cliff import sloped_levels
from hpc_rare.methods.steered.known import TOLERATED
from hpc_rare.methods.steered.opening import gradient_direction
from hpc_rare.methods.steered.outputs import composite_for
from hpc_rare.methods.steered.request import Request
from hpc_rare.methods.steered.witness import OUT_OF_ORDER, correlation
from hpc_rare.surrogates.composite.composite import Composite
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
_HARDLY_ANY_NOISE = 0.04
"""No network would do better than a composite that has less noise than this."""
_CLEARLY_BETTER = 2.0
"""Where the run has a gradient, the distance along it serves as the score until the network gives
the held-out points a log likelihood that is higher by this. A composite that regression has
failed must beat the network by as much, since a smaller lead is chance."""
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
    network : Network or None
        None is trained if the composite leaves it nothing to gain.
    composite : Composite or None
    surrogate : Surrogate
        Whichever orders the held-out points best: one of those two, or the line along the gradient.
    scores : (n,)
        Its score at each known point.
    """

    def __init__(self, request: Request, level: float):
        known = self._known = request.known
        self._teaching, self._restraint = known.teaching, request.last.restraint
        self._near = known.recent & known.teaching
        self._near &= known.made_for(Purpose.SAMPLE, Purpose.BOUNDARY)
        testing = self._near if self._near.sum() >= _FEWEST_NEAR else known.teaching
        self._held = testing & (np.arange(len(testing)) % _HELD_ONE_IN == _HELD_ONE_IN - 1)
        self.network: Network | None = None
        self.composite = composite_for(request, self._held)
        # A composite is for the goal's own level. If its last round met failures that it could not
        # explain, it may lack a mode, and its own sample would never show that.
        lacks_a_mode = request.last.by_outputs and (request.last.unexplained or 0) > TOLERATED
        rival = self.composite if (level,) == request.levels[-1:] and not lacks_a_mode else None
        if rival is None:
            self._train(request, level)
        elif (own := self._take(rival, level)).noise > _HARDLY_ANY_NOISE or not rival.is_regressed:
            held, fit = self._held, self._train(request, level)
            if own.fit - fit > (0 if rival.is_regressed else _CLEARLY_BETTER):
                self._held = held
                self._take(rival, level)

    def _take(self, composite: Composite, level: float) -> Boundary:
        """Make a composite the surrogate. Its true distances then stand for the levels."""
        self.surrogate: Surrogate = composite
        self.scores, self._veiled = composite.forecasts[:, 0], composite.veiled[:, 0]
        self._levels = level + max(1, abs(level)) * composite.truths[:, 0]
        return self._calibrated(self.scores, self._veiled, level, self._held)

    def _train(self, request: Request, level: float) -> float:
        """Make the network or the line the surrogate, and return how well it fits."""
        known, last, rng = request.known, request.last, request.rng
        taught = known.teaching & ~self._held
        self._levels = sloped_levels(known, level, taught)

        direction = gradient_direction(known)
        line = None if direction is None else Line(direction.astype(np.float32))
        start = Network.fresh(request.features, line, rng)
        if last.network is not None:
            start = replace(start, weights=last.network.astype(np.float32))
            start = start.renewed(last.renewal, rng)
        levels = self._levels[taught]
        # Few of a run's lent points may fail, and a veil would let it learn those few by heart.
        has_sides = not request.is_taught or known.missing_mode(level) > 0
        has_sides |= bool(np.any(known.levels == np.inf))
        points = Batch.of(start, known.normal[taught], levels, (levels > level) & has_sides)
        self.surrogate = self.network = trained(start, points, request.steps, last.restraint, rng)
        self.scores = self.network.scores(known.normal)
        self._veiled = self.network.veiled_scores(known.normal, self._levels > level)
        if line is None and self.composite is None:
            return 0.0

        plain = rng.standard_normal((_PLAIN_DRAWS, known.normal.shape[1]), np.float32)
        fit = self._fit(self.network, known.normal, plain, level)
        if (
            line
            and fit - (of_line := self._fit(line, known.normal, plain, level)) < _CLEARLY_BETTER
        ):
            # No point has shaped the line, so all of them count as held out.
            self.surrogate, self._held = line, known.teaching
            self.scores = self._veiled = line.scores(known.normal)
            return of_line
        spread = self.network.scores(plain).std() or 1
        return self._calibrated(self.scores / spread, self._veiled / spread, level, self._held).fit

    @property
    def by_outputs(self) -> bool:
        return self.surrogate is self.composite

    def stored_weights(self) -> NDArray[np.float16] | None:
        return self.network.weights.astype(np.float16) if self.network else None

    def order_of_probes(self) -> float | None:
        """How well a regression foresees the order of the probes, each left out in turn.

        The order of the levels would not do, since they weigh the margins in other units. Nor does
        it show a margin that is rough, but is seldom the largest.
        """
        if self.composite is None or not self.by_outputs:
            return None
        if self.composite.is_rough or self.composite.has_networks:
            return OUT_OF_ORDER if self.composite.is_rough else None
        probes = self._known.made_for(Purpose.PROBE) & np.isfinite(self._known.levels)
        return correlation(self.scores[probes], self._levels[probes])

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
        if not isinstance(self.surrogate, Line) or boundary.noise < _BLURRED:
            return boundary
        rows = self._calibrating(level)
        return Boundary.of_failures(indices[rows], self._levels[rows] > level)

    def handed_on(self, index: Index, level: float) -> tuple[float, float]:
        """How far the next round is to renew the weights, and its share of the weight decay.

        A network that does no better on its own points than on held-out ones has more to learn, so
        it is restrained less. One that knows its points by heart is dropped. It would keep its
        mistakes, and all the rounds would then miss the same failures.
        """
        if self.by_outputs:
            return _RENEWAL, 1.0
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
        own = self._known.levels if self.by_outputs else self._levels
        rows = self._teaching & np.isfinite(own)
        scores, levels = np.sort(self.scores[rows]), np.sort(own[rows])
        return lambda given: np.interp(given, scores, levels) if rows.any() else 0 * given
