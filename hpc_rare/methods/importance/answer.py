"""Answers from independent draws.

Importance sampling draws from a proposal h in place of the inputs' density φ, and estimates the
probability by the mean of ``1[g > q] φ / h``. Plain Monte Carlo is the case h = φ, where the count
of failures is binomial and Clopper and Pearson's interval is exact.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from hpc_rare.core import Answer, Code, Diagnostic, Floats, Goal, Ints, JobError
from hpc_rare.core.streams import stream
from hpc_rare.densities.mixture import Mixture, tempered
from hpc_rare.estimators.intervals import binomial_interval
from hpc_rare.estimators.probability import probability
from hpc_rare.evidence.sample import WeightedSample
from hpc_rare.evidence.simulations import Simulations
from hpc_rare.methods.base.findings import EXISTING, FAILURE_SAMPLE, Findings
from hpc_rare.methods.walks.answer import WalksFindings
from hpc_rare.modes.repair import FailureStates

PILOT = f"{EXISTING}pilot"
"""The stored task that describes a pilot taken from another run."""

_FOUND = "normal", "outputs", "log_weights"
_UNCOVERED = 1000.0
"""The proposal does not cover a state that `Mixture.strays` marks, if that state's weight is more
than this many times the probability."""
_SEARCH_ERROR = 1.5
"""The share that the proposal does not cover may be larger by this many times its estimate."""
_FEWEST_EFFECTIVE = 30
"""A given proposal brings a warning if its failures count for fewer equal weights than these."""

_UNEVEN = Diagnostic(
    Code.PROPOSAL,
    "The estimate rests on few failures or on uneven weights, so it may be far too low. Move "
    "method.proposal toward the failures or widen it, or raise method.calls.",
)
_UNCHECKED = Diagnostic(
    Code.PROPOSAL,
    "Nothing has checked that method.proposal reaches every failure mode, and one that it misses "
    'leaves no trace. Compare with a run without it, and then set method.modes = "trust".',
)
_NO_FAILURE = Diagnostic(
    Code.PROPOSAL, "No draw from method.proposal has failed. Move it toward the event."
)


@dataclass
class ImportanceFindings(WalksFindings):
    """The batches are the pilot run. They answer by themselves if sampling was given up.

    Attributes
    ----------
    fit : str
        The task that fitted the latest proposal.
    refit, final : list of str
        The draws that it was fitted to, and the draws from it. With `method.proposal` nothing is
        fitted, and `refit` names those of the final draws that keep their failure states.
    repaired : bool
        Whether the proposal had to be refitted to states that it did not cover.
    objection : str or None
        Why sampling was given up, if it was.
    """

    fit: str = ""
    refit: list[str] = field(default_factory=list)
    final: list[str] = field(default_factory=list)
    repaired: bool = False
    objection: str | None = None

    @property
    def sampled(self) -> bool:
        """Whether the estimate is that of importance sampling."""
        return self.done and self.objection is None and bool(self.final)

    def proposal(self) -> Mixture:
        return Mixture.from_state(self.state(self.fit)["result"])

    def pilot(self) -> Answer:
        """The estimate of the walks, or its repair."""
        if (repair := self.repair()) is not None:
            return self.repaired_answer(repair)
        return probability(self.batches(), self.goal.level, self.goal.confidence)

    def pilot_states(self) -> Floats:
        """The failure states behind that estimate, in standard normal space, ``(n, d)``."""
        if (repair := self.repair()) is not None:
            return self.repaired_sample(repair).states
        return np.concatenate([batch.standing_states() for batch in self.batches()])

    def uncovered(self) -> tuple[Floats, float]:
        """What the proposal would hardly ever draw.

        Returns
        -------
        states : (n, d)
            Those of the walks' states and of the search's.
        share : float
            Their part of the probability, as the walks or the search see it, whichever is larger.
        """
        proposal, estimate = self.proposal(), self.pilot().estimate or 1
        searched = [
            FailureStates.of(each) for each in self.particles(self.searches + self.populations)
        ]
        sources = self.climb(self.goal.level)[1], searched
        samples = [FailureStates.averaged(source) for source in sources if source]
        states = np.concatenate([sample.states for sample in samples])
        missed = proposal.log_weights(states) > math.log(_UNCOVERED * estimate)
        missed &= proposal.strays(states)
        parts = np.split(missed, [len(samples[0].states)])
        masses = [sample.masses @ part for sample, part in zip(samples, parts, strict=False)]
        return states[missed], min(1.0, float(max(masses)) / estimate)

    def found(self, names: list[str], key: str) -> Floats:
        """The `normal` points, the `outputs` or the `log_weights` of the failures among draws."""
        return np.concatenate([self.state(name)["found"][key] for name in names])

    def sample_of(self, names: list[str]) -> WeightedSample:
        """The failures among these draws of the latest proposal, of which there must be one.

        The second moment of the weights is also the probability times their mean given failure.
        So the pilot's failure states give a second opinion on their spread.
        """
        logs, count = self.found(names, "log_weights"), self.draws(names)
        if self.keys.proposal:
            return WeightedSample.independent(logs, count)
        log_estimate = special.logsumexp(logs) - math.log(count)
        witnessed = self.proposal().log_weights(self.pilot_states()) - log_estimate
        spread = np.exp(np.minimum(witnessed, math.log(count))).mean() - 1 if len(witnessed) else 0
        return WeightedSample.independent(logs, count, least_spread=spread)

    def draws(self, names: list[str]) -> int:
        return sum(self.tasks[name].calls for name in names)

    def answer_from(self, names: list[str]) -> Answer:
        if not len(self.found(names, "log_weights")):
            return Answer()
        if self.keys.proposal:
            return self._from_given(names)
        found, pilot, missed = self.sample_of(names).expect(), self.pilot(), self.uncovered()[1]
        sampled, (low, high) = min(1.0, found.mean), found.lognormal_interval(self.goal.confidence)
        # What the proposal does not cover is added from the pilot and the search, roughly.
        estimate, unseen = min(1.0, sampled * (1 + missed)), _SEARCH_ERROR * missed
        interval = low, min(1.0, sampled * (1 + missed + math.hypot(high / sampled - 1, unseen)))
        cov = math.hypot(found.cov, unseen / 2)
        details = {
            "answered_by": "a repaired proposal" if self.repaired else "the first proposal",
            "pilot_estimate": pilot.estimate,
            "pilot_interval": pilot.interval,
            "modes": len(self.proposal().modes),
            "draws": self.draws(names),
            "unseen_allowance": unseen,
        }
        return Answer(estimate, interval, cov, [*self.missed(cov), *self._pilot_notes()], details)

    def _pilot_notes(self) -> list[Diagnostic]:
        text = self.state(PILOT).get("note")
        return [Diagnostic(Code.PILOT_NOTE, text)] if text else []

    def _from_given(self, names: list[str]) -> Answer:
        """The answer of draws from the user's own proposal, which no pilot has checked."""
        logs, sample = self.found(names, "log_weights"), self.sample_of(names)
        found, effective = sample.expect(), tempered(logs, 0)[1]
        interval = found.lognormal_interval(self.goal.confidence)
        warnings = [_UNEVEN] if effective < _FEWEST_EFFECTIVE or sample.is_dominated else []
        if self.keys.modes != "trust":
            warnings.append(_UNCHECKED)
        warnings += self.missed(found.cov)
        details = {
            "draws": self.draws(names),
            "failures": len(logs),
            "effective_failures": float(effective),
        }
        return Answer(min(1.0, found.mean), interval, found.cov, warnings, details)

    def answer(self, goal: Goal) -> Answer:
        if self.keys.proposal:
            self.check_own(goal)
            answer = self.answer_from(self.final) if self.final else Answer()
            return answer.warned(_NO_FAILURE) if self.done and answer.estimate is None else answer
        if (own := self.is_own(goal)) and self.sampled:
            return self.with_search(self.answer_from(self.final), self.repair())
        if own and self.done and len(self.ready(goal)) < self.count and not self.repair():
            cause = Diagnostic(
                Code.SMALL_BUDGET, "The calls ran out in the pilot. Raise method.calls."
            )
            return self.so_far(goal).warned(cause, *self._pilot_notes())
        answer = super().answer(goal)
        answer = replace(answer, details={"answered_by": "walks", **answer.details})
        note = Diagnostic(
            Code.FALLBACK,
            f"Importance sampling was given up, as {self.objection}. This is the walks' result.",
        )
        return answer.warned(note) if own and self.objection else answer

    def _refit_sample(self) -> FailureStates:
        normal, outputs, logs = (self.found(self.refit, key) for key in _FOUND)
        sample = FailureStates(normal, self.goal.sign * outputs, special.softmax(logs))
        return sample.resampled(FAILURE_SAMPLE, stream(0, "failures"))

    def curve(self) -> dict[str, Floats]:
        if self.keys.proposal:
            raise JobError("draws from a given proposal give no tail curve; `walks` and `bmp` do")
        return super().curve()

    def uses_chains(self, level: float) -> bool:
        return not self.sampled or level != self.goal.level

    def families(self, level: float) -> Ints | None:
        return super().families(level) if self.uses_chains(level) else None

    def failures(self, level: float) -> tuple[Floats, Floats]:
        """The last refit's draws, resampled: the pilot is too small to weigh the modes."""
        if not (self.sampled and self.refit) or level != self.goal.level:
            return super().failures(level)
        states, levels, _ = self._refit_sample()
        return self.space.to_physical(states), self.goal.sign * levels


@dataclass
class MonteCarloFindings(Findings):
    """`draws` names the planned chunks of draws."""

    draws: list[str] = field(default_factory=list)

    reusable = ("draws-",)

    def finished(self) -> list[str]:
        return [name for name in self.draws if self.state(name).get("found")]

    def counts(self, names: list[str]) -> tuple[int, int]:
        """The failures among these draws, and their number, as far as they have been made."""
        states = map(self.state, names)
        made = [s | s["found"] if s.get("found") else s.get("so_far", {}) for s in states]
        return sum(s.get("failures", 0) for s in made), sum(s.get("count", 0) for s in made)

    def answer(self, goal: Goal) -> Answer:
        self.check_own(goal)
        return self.answer_from(self.draws)

    def answer_from(self, names: list[str]) -> Answer:
        failures, total = self.counts(names)
        if not total:
            return Answer()
        low, high = binomial_interval(failures, total, self.goal.confidence)
        if not failures:
            warning = Diagnostic(
                Code.UNSUITED_METHOD,
                "No failure was seen, so only the upper bound says anything. Try `walks`.",
            )
            return Answer(0.0, (low, high), None, [warning], {"failures": 0})
        cov = math.sqrt((total - failures) / total / failures)
        return Answer(failures / total, (low, high), cov, self.missed(cov), {"failures": failures})

    def simulations(self) -> Simulations:
        if not (found := [self.state(name)["found"] for name in self.finished()]):
            return super().simulations()
        normal, outputs = (np.concatenate([f[key] for f in found]) for key in ("normal", "outputs"))
        return Simulations.computed(self.space.to_physical(normal), outputs)
