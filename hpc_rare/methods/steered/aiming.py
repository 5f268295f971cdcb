"""Where a round aims: a surrogate's boundary at each level, as its candidates show it."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from hpc_rare.core import Bools, Floats
from hpc_rare.methods.steered.allotting import Allotment
from hpc_rare.methods.steered.request import Request
from hpc_rare.methods.steered.sampling import LogFactor, Sampler, Span
from hpc_rare.methods.steered.training import Training, reachable
from hpc_rare.surrogates.composite.composite import Composite
from hpc_rare.surrogates.ranking import allocation
from hpc_rare.surrogates.ranking.allocation import FURTHEST_INDEX, Factor
from hpc_rare.surrogates.ranking.boundary import Boundary, Index

_FIRST_REACH = 6.0
"""A noisy surrogate can put the threshold anywhere. It is believed up to this index."""
_STRIDE = 2.5
"""Or else it is believed up to this much further than the last round went."""
_WIDEST_NOISE = 0.33
"""The noise is capped here. A more blurred boundary would keep the points where none fails."""
_DEPTH = 1.0
"""The last climb keeps all its states from this index, and twice the noise, short of the cut."""
_USUALLY_PLAIN = 0.02
"""The share of plain draws in a sample. They guard against an event that is not rare at all."""
_PLAIN_AFTER_CRASHES = 0.15
"""That share if crashes have been the event, since they may happen anywhere."""
_PLAIN_IF_COMMON = 0.4
"""That share if an ordinary point has failed, far from where the surrogate expects it."""
_COMMON_INDEX = 2.0
"""A point with a lower index is ordinary."""
_SHARE_BY_SIZE = 0.5
"""For a mean beyond a threshold, this share of the picks goes by the predicted excess. The rest
still place the threshold's probability, by which that excess is divided."""


class Aim:
    """Trains a surrogate, sends walks up it, and finds its boundaries.

    Attributes
    ----------
    training : Training
    allotment : Allotment or None
    sampler : Sampler
    levels : list of float
        Those that it aims at, the furthest last.
    reached : bool
        Whether the last of those is the goal's, and not one on the way.
    index : Index
    boundaries : list of Boundary
        One for each level.
    """

    def __init__(self, request: Request):
        self._request, taught = request, request.known.levels[request.known.teaching]
        wanted = request.levels or tuple(request.last.levels)
        self.training = Training(request, level := reachable(taught, wanted[-1]))
        self._reach = max(_FIRST_REACH, request.last.distance + _STRIDE)
        self._furthest = FURTHEST_INDEX if request.sampling else self._reach + 1
        top, passed = self.training.score_at(level), request.probability
        if guessing := passed is not None and not request.levels:
            top, self._furthest = math.inf, 0.5 - special.ndtri(passed)
        elif level != wanted[-1]:
            top, self._furthest = math.inf, min(self._furthest, self._reach + 1)
        spans = [Span((-math.inf, top), self._furthest)]
        composite, by_outputs = self.training.composite, self.training.by_outputs
        with_events, self.allotment = by_outputs or not request.sides_are_levels, None
        if composite is not None and (with_events or self._teaches(composite)):
            self.allotment = Allotment(request, composite, with_events)
        self.sampler = Sampler(request, self.training.surrogate, spans, self.allotment)
        self.levels = [level]
        self.calibrate()
        if guessing:
            cut = -special.ndtri(passed) * math.hypot(1, self.boundary.noise)
            wanted = (self.training.level_at(self.index.score_at(cut)),)
        self.levels = sorted({reachable(taught, level) for level in wanted})
        self.reached = bool(self.levels[-1] == wanted[-1])
        self.calibrate()

    def _teaches(self, composite: Composite) -> bool:
        """Whether a composite that does not steer gets points near its doubtful margins.

        One that is all networks knows nothing that the steering one lacks, and gets no sample.
        """
        has_doubts = composite.truths.shape[1] > composite.events
        return has_doubts and (composite.is_regressed or not self._request.sampling)

    def calibrate(self) -> None:
        """Find the index and the boundaries from the sampler's latest candidates."""
        self.index = Index.of(self.sampler.candidates.scores, self.sampler.candidates.log_weights)
        # A composite has the milder levels as side events.
        levels = self.levels[-1:] if self.training.by_outputs else self.levels
        found = (self.training.boundary(self.index, level) for level in levels)
        self.boundaries = [
            replace(
                each,
                cut=min(each.cut, max(self._reach, each.beta), FURTHEST_INDEX),
                noise=min(each.noise, _WIDEST_NOISE),
            )
            for each in found
        ]

    @property
    def boundary(self) -> Boundary:
        return self.boundaries[-1]

    def margins(self, scores: Floats) -> Floats:
        return self.boundary.margins(self.index(scores))

    def is_ordinary(self, scores: Floats) -> Bools:
        return self.index(scores) < min(_COMMON_INDEX, self.boundary.cut - _COMMON_INDEX)

    def last_spans(self) -> list[Span]:
        mildest = self.boundaries[0]
        indices = mildest.cut - _DEPTH - 2 * mildest.noise, self.boundary.cut
        low, high = map(self.index.score_at, indices)
        return [Span((low, high), self.boundary.cut + 1)]

    def _of_score(self, function: Callable[[Floats], Floats]) -> LogFactor:
        index = self.index
        return lambda scores: function(index(scores))

    def failures(self) -> LogFactor:
        """The factor that gives the failures which the surrogate expects."""
        return self._of_score(self.boundary.log_chances)

    def for_learning(self) -> LogFactor:
        """About each cut, and well beyond the last if that is only on the way to the goal."""
        factors = list(map(allocation.for_learning, self.boundaries))
        if not self.reached:
            factors.append(allocation.beyond(self.boundary.cut, _STRIDE))
        return self._of_score(Factor.mixed(factors))

    def _core(self) -> Factor:
        factor = Factor.mixed(list(map(allocation.for_a_sample, self.boundaries)))
        if not self._request.for_mean:
            return factor
        predict, at = self.training.predictor(), np.vectorize(self.index.score_at)
        knots = self.boundary.cut + np.linspace(-1, 5, 61)
        if not (excess := np.maximum(predict(at(knots)) - self.levels[-1], 0)).any():
            return factor
        by_size = Factor.of(lambda z: np.log(np.interp(z, knots, excess, left=0) + 1e-300))
        return Factor.mixed([factor, by_size], [1 - _SHARE_BY_SIZE, _SHARE_BY_SIZE])

    def for_the_mixture(self) -> LogFactor:
        """The factor of the round, less the safeguards that the walks serve. It recalibrates."""
        self.calibrate()
        return self._of_score(self._core()) if self._request.sampling else self.for_learning()

    def for_a_sample(self) -> LogFactor:
        known, share = self._request.known, _USUALLY_PLAIN
        if np.any(known.ordinary & (known.levels > self.levels[-1])):
            share = _PLAIN_IF_COMMON
        elif np.any(known.levels == np.inf):
            share = _PLAIN_AFTER_CRASHES
        return self._of_score(allocation.with_safeguards(self._core(), self.boundary.cut, share))
