"""The points of a round that look for what the surrogate does not know.

*Probes* are drawn at a spread at which any mode that matters is common. A probe that fails where
the surrogate predicted safety gets *follow-ups*: a cloud of points about it, and nearer the origin.
Their ranks show the network the direction of the new mode. A mode that is half learnt looks rarer
than it is, and so the sample never goes there. *Descents* do. They are chains on the surrogate that
have come from known failures or from probes, and have ended where its gradient is unlike any in the
sample.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from hpc_rare.core import Floats, Ints, Singles
from hpc_rare.core.streams import systematic_rows
from hpc_rare.densities.fitting import unit_vectors
from hpc_rare.evidence.simulations import Purpose
from hpc_rare.methods.steered.aiming import Aim
from hpc_rare.methods.steered.known import UNEXPECTED
from hpc_rare.methods.steered.request import Request
from hpc_rare.methods.steered.witness import TOLERABLE_LACK, Testimony
from hpc_rare.surrogates.ranking.climbing import Chains


class Shares(NamedTuple):
    """The share of a round for probes, and the most for follow-ups and for descents."""

    probes: float
    follow_ups: float
    descents: float


_IN_LEARNING = Shares(0.4, 0.25, 0.2)
"""Probes teach all the modes at once, so a young network learns most from them."""
_IN_SAMPLING = Shares(0.08, 0.25, 0.1)
"""Here the search takes its calls from the sample."""
_IN_DOUBT = Shares(0.25, 0.25, 0.1)
"""A sample gives up more of them while its probes cannot rule out a missing mode."""
_INDEX_OVER_SPREAD = 1.5
"""The probes' spread is the reliability index over this, so one in twenty passes a plane there."""
_LEAST_SPREAD = 1.3
"""Narrower probes would be no better than plain draws."""
_LOG_SPREADS = (-0.5, 0.15)
"""The log of each probe's own spread lies in this range about that of all."""
_NARROWING = 0.9
"""The spread narrows by this factor until most draws look safe, and if most probes have crashed."""
_TRIAL_DRAWS = 300
"""The draws with which a spread is tried."""
_DRAWS_A_PROBE = 5
"""Probes are the draws that look safe, out of this many each."""
_TOWARD_ORIGIN = 0.75
"""A cloud of follow-ups lies about this share of its leader."""
_CLOUD_SPREAD = 1.5
"""At this spread, about a quarter of the cloud fails."""
_FEWEST_FOLLOW_UPS = 20
"""A cloud has a point for each input, or no fewer than half of that, and at least this many."""
_MOST_FAILURES = 1500
"""Chains start from this many of the latest failures, at the most."""
_STARTS = 150
"""The number of those chains."""
_MARKS = 600
"""Their ends are multiplied to this number, which gives each mode a component of the mixture."""
_RISING_STEPS = 60
"""As many start from safe probes and climb for these steps, toward modes that have never failed."""
_CHAIN_STEPS = 30
"""These steps bring a wide point down to an ordinary distance."""
_SHORTFALL = 0.2
"""The chains stay above an index this far short of the cut, in case their mode begins sooner."""
_TYPICAL = 200
"""The number of points that show which gradients the sample has."""
_SHARPNESS = 6.0
"""Two unit gradients are alike by the exponential of this times their cosine less 1."""
_NOVEL = 0.3
"""A gradient is novel if it is this much less common in the sample than a usual one."""
_CHOICE_NOISE = 0.3
"""Descents are the most novel ends, but for a random factor with this log spread."""
_BLUR = 0.45
"""A descent then takes one blind step of this length, which may cross the surrogate's boundary."""
_DESCENTS_AN_END = 2
"""A mode that few chains have ended in gets few descents."""
_FEW_MODES = 5
"""More distinct gradients than this, in the sample, count as many modes."""


class Search:
    """Chooses them for one round.

    Attributes
    ----------
    ends : (m, d)
        Where the chains from known failures have ended. They mark each mode that has been seen.
    lack : float
        As in `Testimony`, before this round.
    """

    def __init__(self, request: Request, aim: Aim):
        self._request, self._aim, self._rng = request, aim, request.rng
        self._surrogate, scores = aim.training.surrogate, aim.training.scores
        self._chains = Chains(self._surrogate.scores, request.features.states, self._rng)
        self._floor = aim.index.score_at(aim.boundary.cut - _SHORTFALL)
        known = request.known
        failing = known.teaching & (known.levels > aim.levels[-1]) & (scores > self._floor)
        starts = known.normal[np.flatnonzero(failing)[-_MOST_FAILURES:]]
        wide = known.normal[known.teaching & ~failing & known.made_for(Purpose.PROBE)]
        risen = self._risen(self._evened(wide[-_MOST_FAILURES:], _STARTS))
        self.ends = self._moved(np.vstack([self._evened(starts, _STARTS), risen]), _CHAIN_STEPS)
        self.lack = Testimony.of(known, aim.levels[-1], aim.training.order_of_probes()).lack
        sampling = _IN_DOUBT if self.lack > TOLERABLE_LACK else _IN_SAMPLING
        self._shares = sampling if request.sampling else _IN_LEARNING

    def _risen(self, normal: Singles) -> Singles:
        """Those of some safe points that reach the threshold, when each climbs by itself."""
        scores = self._surrogate.scores(normal)
        for _ in range(_RISING_STEPS):
            self._chains.move(normal, scores, np.minimum(scores, self._floor), 1)
        return normal[scores > self._floor]

    def _evened(self, normal: Singles, count: int) -> Singles:
        """Points that are resampled so that each mode among them has about as many."""
        gradients = self._gradients(normal)
        rarity = 1 / _likeness(gradients, gradients).sum(axis=1)
        return (
            normal[systematic_rows(np.cumsum(rarity), count, self._rng)] if len(normal) else normal
        )

    @cached_property
    def _typical(self) -> Floats:
        """The gradients at points like those of the sample."""
        return self._gradients(self._aim.sampler.typical(self._aim.failures(), _TYPICAL))

    @cached_property
    def _usual(self) -> float:
        """The share of those that are like a usual one."""
        return float(np.median(_likeness(self._typical, self._typical).mean(axis=1)))

    @property
    def has_many_modes(self) -> bool:
        """Whether the sample's gradients point in enough ways to suggest other modes still."""
        return self._usual < 1 / _FEW_MODES

    def _moved(self, normal: Singles, steps: int) -> Singles:
        self._chains.move(normal, self._surrogate.scores(normal), self._floor, steps)
        return normal

    def _gradients(self, normal: Singles) -> Floats:
        return unit_vectors(self._surrogate.gradients(normal).astype(float))

    def marks(self) -> Singles:
        """Points in each mode that has been seen, whether or not walks can find it."""
        return self._moved(self._evened(self.ends, _MARKS), _CHAIN_STEPS // 2)

    def spread(self) -> float:
        """That of the probes."""
        known, last, aim = self._request.known, self._request.last, self._aim
        spread = aim.boundary.beta / _INDEX_OVER_SPREAD
        latest = known.levels[known.made_for(Purpose.PROBE) & known.latest(1)]
        if 2 * np.isnan(latest).sum() > len(latest):
            spread = min(spread, _NARROWING**2 * (last.spread or spread))
        draws = self._rng.standard_normal((_TRIAL_DRAWS, known.normal.shape[1]), np.float32)
        while spread > _LEAST_SPREAD and np.median(self._margins(spread * draws)) > 0:
            spread *= _NARROWING
        return max(spread, _LEAST_SPREAD)

    def _margins(self, normal: Floats | Singles) -> Floats:
        return self._aim.margins(self._surrogate.scores(normal.astype(np.float32)))

    def probes(self, spread: float) -> Floats:
        count = int(self._shares.probes * self._request.count)
        spreads = spread * np.exp(self._rng.uniform(*_LOG_SPREADS, (_DRAWS_A_PROBE * count, 1)))
        draws = spreads * self._rng.standard_normal((len(spreads), self.ends.shape[1]))
        return draws[np.argsort(self._margins(draws) > 0, kind="stable")[:count]]

    def follow_ups(self) -> tuple[Floats, Ints]:
        """The clouds, and the rows of their leaders."""
        request, known, dimension = self._request, self._request.known, self.ends.shape[1]
        room = int(self._shares.follow_ups * request.count)
        size = min(room, max(_FEWEST_FOLLOW_UPS, dimension))
        # Follow-ups take calls from a sample, so it then takes more than an unexpected failure.
        surprising = known.surely_safe() if request.sampling else known.margins < -UNEXPECTED
        surprising &= known.recent & (known.levels > self._aim.levels[-1])
        surprising &= known.made_for(Purpose.PROBE, Purpose.FOLLOW_UP)
        leaders = np.setdiff1d(np.flatnonzero(surprising), request.last.followed)
        clouds = room // size if size >= max(_FEWEST_FOLLOW_UPS, dimension / 2) else 0
        leaders = leaders[np.argsort(self._aim.training.scores[leaders])[:clouds]]
        centres = np.repeat(_TOWARD_ORIGIN * known.normal[leaders], size, axis=0)
        return centres + _CLOUD_SPREAD * self._rng.standard_normal(centres.shape), leaders

    def descents(self) -> Floats:
        gradients = self._gradients(self.ends)
        common = _likeness(gradients, self._typical).mean(axis=1) / self._usual
        (novel,) = (common < _NOVEL).nonzero()
        count = min(int(self._shares.descents * self._request.count), _DESCENTS_AN_END * len(novel))
        alike, common, rows = _likeness(gradients[novel], gradients[novel]), common[novel], []
        for _ in range(count):
            blurred = common * np.exp(_CHOICE_NOISE * self._rng.standard_normal(len(novel)))
            rows.append(row := int(blurred.argmin()))
            common = common + alike[row] / count
        ends = self.ends[novel[np.array(rows, dtype=int)]]
        blur = np.full(ends.shape[1], _BLUR)
        blur[self._request.features.states.coordinates] = 0  # It would mend a mode's faults.
        return np.sqrt(1 - blur**2) * ends + blur * self._rng.standard_normal(ends.shape)


def _likeness(first: Floats, second: Floats) -> Floats:
    return np.exp(_SHARPNESS * (first @ second.T - 1))
