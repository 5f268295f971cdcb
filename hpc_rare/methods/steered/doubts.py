"""What the probes and the crashes of a steered run have against its sample."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hpc_rare.core import Code, Diagnostic
from hpc_rare.evidence.questions import FEWEST_FAILURES
from hpc_rare.evidence.sample import WeightedSample
from hpc_rare.evidence.simulations import Purpose
from hpc_rare.methods.base.search import CRASHES_NEARBY
from hpc_rare.methods.steered.known import TOLERATED, Known
from hpc_rare.methods.steered.noise import TWINS
from hpc_rare.methods.steered.record import Rounds
from hpc_rare.methods.steered.witness import TOLERABLE_LACK, Testimony
from hpc_rare.models.consistency import IGNORES_SEED, ignore_their_seeds

_WITNESS_ROUNDS = 3
"""The number of last rounds whose probes show whether a mode is still missing."""
_CRASHES_TO_LEARN = 100
"""Once a crash has come where the output gave no sign of it, the latest rounds need this many."""
_UNEXPECTED_SHARE = 0.1
"""The region of crashes then counts as learnt if at most this share of them were unexpected."""
_LEAST_HITS = 1 / 7
"""If a smaller share of a sample fails, its surrogate can hardly tell which points will. The
failures that it misses then have large weights, and are seldom met."""
_ENOUGH_HITS = 60
"""A sample with this many failures has had a fair chance to meet those too."""
_NEGLIGIBLE_LACK = 0.02
"""An allowance below this is not worth a note."""
_MOST_UNRESOLVED = 0.3
"""If more of a stochastic model's probability takes too rare a noise, there is only a bound."""

RARE_NOISE = Diagnostic(
    Code.RARE_NOISE,
    "The event takes random numbers of the model's own that are too rare for this budget, and no "
    "choice of inputs can reach those. Raise method.calls, or let the model advance in segments, "
    "with model.state and model.horizon, so that its trajectories can be branched.",
    allowance=math.inf,
)
_PARTLY_RARE = Diagnostic(
    Code.MODES_NOTE, "a part of the event takes a rare noise, and the interval allows for that"
)
_UNEXPLAINED = Diagnostic(
    Code.MISSING_MODE,
    "The search still finds failures that the surrogate does not expect, so a failure mode may be "
    "missing and the probability higher. Raise method.calls.",
)
_UNLEARNT_CRASHES = Diagnostic(
    Code.UNLEARNT_CRASHES,
    "The solver crashes where its output gives no sign of it, and that region is not yet learnt. "
    "Crashes count as failures, so the probability may be much higher. Raise method.calls.",
    allowance=1.0,
)
_UNTESTED = Diagnostic(
    Code.MISSING_MODE,
    "The surrogate has not learnt the whole model, and the search was too short to rule out other "
    "failure modes. The interval allows for them. Raise method.calls.",
)
_FEW_HITS = Diagnostic(
    Code.MISSING_MODE,
    "Few of the sampled points failed, since the surrogate can hardly tell which will. As much "
    "probability again may lie where it did not look, and the interval allows for that. Raise "
    "method.calls.",
    allowance=1.0,
)
_UNBOUNDED = Diagnostic(
    Code.MISSING_MODE,
    "The surrogate has learnt little of the model, so the probability may be many times the "
    "estimate. The interval is only a lower bound. Raise method.calls.",
    allowance=math.inf,
)
_ALLOWED_FOR = Diagnostic(
    Code.MODES_NOTE, "a few may be missing from the sample, and the interval allows for that"
)


@dataclass
class SearchedRounds(Rounds):
    """Rounds whose weighted sample carries the doubts of their search."""

    def weighted_sample(self) -> WeightedSample | None:
        if (sample := self.sample_of(self.counted)) is None:
            return None
        return replace(
            sample, diagnostics=tuple(dict.fromkeys([*self.doubts(), *sample.diagnostics]))
        )

    def doubts(self) -> list[Diagnostic]:
        if self.rounds and self.problem.scope.is_stochastic:
            return self._doubts_of_noise()
        if not (self.rounds and self.goal.target) or self.last.exhausted:
            return []
        known, found = self.known(), []
        level, wide = self.last.level, known.made_for(Purpose.PROBE)
        level = self.goal.level if self.goal.thresholds else level
        if np.sum(wide & np.isnan(known.levels)) > np.sum(wide & (known.levels > level)):
            found.append(CRASHES_NEARBY)
        if self._lacks_crashes(known):
            found.append(_UNLEARNT_CRASHES)
        missing = self.missing_mode(known)
        heard = Testimony.of(known, level, self.last.order, self._first_counted)
        if self.last.order is None:  # A regression that is in order knows each mode by itself.
            heard = heard.beside_descents(known, level)
        sampled = known.made_for(Purpose.SAMPLE) & (known.rounds >= self._first_counted)
        outputs = known.levels[sampled]
        hits = np.count_nonzero(outputs > min(level, *self.last.levels))
        if heard.bounds_nothing(int(np.sum(outputs > level)) < FEWEST_FAILURES):
            found.append(_UNBOUNDED)
        elif missing > TOLERATED:
            found.append(replace(_UNEXPLAINED, allowance=max(min(1.0, missing), heard.lack)))
        elif hits < min(_ENOUGH_HITS, _LEAST_HITS * len(outputs)):
            found.append(replace(_FEW_HITS, allowance=max(_FEW_HITS.allowance, heard.lack)))
        elif heard.lack > _NEGLIGIBLE_LACK:
            doubt = _UNTESTED if heard.lack > TOLERABLE_LACK else _ALLOWED_FOR
            found.append(replace(doubt, allowance=heard.lack))
        return found

    def _doubts_of_noise(self) -> list[Diagnostic]:
        known, unresolved = self.known(), self.last.unresolved or 0.0
        twins = known.levels[known.made_for(Purpose.GRADIENT)][:TWINS]
        found = [IGNORES_SEED] if len(twins) and ignore_their_seeds(twins) else []
        if known.missing_mode(self.last.level, self.rounds - _WITNESS_ROUNDS) > TOLERATED:
            found.append(replace(_UNEXPLAINED, allowance=1.0))
        if unresolved > _MOST_UNRESOLVED:
            found.append(RARE_NOISE)
        elif unresolved > _NEGLIGIBLE_LACK:
            found.append(replace(_PARTLY_RARE, allowance=unresolved / (1 - unresolved)))
        return found

    @property
    def _first_counted(self) -> int:
        return min(self.counted, default=self.rounds)

    def missing_mode(self, known: Known) -> float:
        """`Known.missing_mode` of the latest rounds, or of all by the last network if more."""
        if (last := self.last).unexplained is None:
            return 0.0
        return max(known.missing_mode(last.level, self.rounds - _WITNESS_ROUNDS), last.unexplained)

    def _lacks_crashes(self, known: Known) -> bool:
        """Whether the sample may lack much of a region of crashes that count as the event."""
        since = min([*self.counted, self.rounds - _WITNESS_ROUNDS])
        crashes = np.count_nonzero((known.levels == np.inf) & (known.rounds >= since))
        if crashes >= _CRASHES_TO_LEARN:
            return bool(known.unexpected_crashes(since) > _UNEXPECTED_SHARE * crashes)
        if known.most_crash_evidence() <= TOLERATED:
            return False  # The probes that have missed the region show that it must be small.
        if known.unexpected_crashes():
            return True
        if not self.counted:
            return False
        last = self.chosen(self.counted[-1])
        if self.problem.has_guesses:  # The crashes among them are true ones, from other settings.
            known = Known.joined(Known.given(self.data(), self.space, self.goal.sign), known)
        return known.stray_crashes(last.design_points.astype(float), last.level) > 0
