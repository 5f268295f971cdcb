"""Answers from independent draws.

Importance sampling draws from a proposal h in place of the inputs' density φ, and estimates the
probability by the mean of ``1[g > q] φ / h``. Plain Monte Carlo is the case h = φ, where the count
of failures is binomial and Clopper and Pearson's interval is exact.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from hpc_rare.core import Answer, Floats, Goal
from hpc_rare.core.streams import resample, stream
from hpc_rare.densities.mixture import Mixture
from hpc_rare.estimators.intervals import critical_value
from hpc_rare.estimators.probability import probability
from hpc_rare.estimators.weights import Weighted
from hpc_rare.methods.base.findings import FAILURE_SAMPLE, Findings
from hpc_rare.methods.walks.answer import WalksFindings

_UNSEEN = 1.5
"""A mode of share m escapes the pilot with a chance of about exp(-m * ancestors), so one of this
share over the ancestors escapes about one pilot in four."""


@dataclass
class ImportanceFindings(WalksFindings):
    """The batches are the pilot run. They answer by themselves if sampling was given up.

    Attributes
    ----------
    fit : str
        The task that fitted the latest proposal.
    refit, final : list of str
        The draws that it was fitted to, and the draws from it.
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
        return probability(self.batches(), self.goal.level, self.goal.confidence)

    def pilot_states(self) -> Floats:
        """Where the walks stand, in standard normal space, ``(walks, d)``."""
        return np.concatenate([batch.standing_states() for batch in self.batches()])

    def found(self, names: list[str], key: str) -> Floats:
        """The `normal` points, the `outputs` or the `log_weights` of the failures among draws."""
        return np.concatenate([self.state(name)["found"][key] for name in names])

    def weighted(self, names: list[str]) -> Weighted:
        """The estimate from these draws of the latest proposal, among which must be a failure."""
        count = sum(self.tasks[name].calls for name in names)
        witness = self.proposal().log_weights(self.pilot_states())
        return Weighted(self.found(names, "log_weights"), count, witness)

    def answer_from(self, names: list[str]) -> Answer:
        if not len(self.found(names, "log_weights")):
            return Answer()
        found, pilot = self.weighted(names), self.pilot()
        unseen = _UNSEEN / max(1, pilot.details["ancestors"])
        half = critical_value(self.goal.confidence) * found.cov
        estimate = min(1.0, math.exp(found.log_estimate))
        interval = estimate * math.exp(-half), min(1.0, estimate * math.exp(half + unseen))
        details = {
            "answered_by": "a repaired proposal" if self.repaired else "the first proposal",
            "pilot_estimate": pilot.estimate,
            "pilot_interval": pilot.interval,
            "modes": len(self.proposal().modes),
            "draws": found.count,
            "unseen_allowance": unseen,
        }
        return Answer(estimate, interval, found.cov, self.missed(found.cov), details)

    def answer(self, goal: Goal) -> Answer:
        if (own := self.is_own(goal)) and self.sampled:
            return self.answer_from(self.final)
        if own and self.done and len(self.ready(goal)) < self.count:
            return self.so_far(goal).warned("The calls ran out in the pilot. Raise method.calls.")
        answer = super().answer(goal)
        answer = replace(answer, details={"answered_by": "walks", **answer.details})
        note = f"Importance sampling was given up, as {self.objection}. This is the walks' result."
        return answer.warned(note) if own and self.objection else answer

    def failures(self, level: float) -> tuple[Floats, Floats]:
        """The last refit's draws, resampled: the pilot is too small to weigh the modes."""
        if not self.sampled or level != self.goal.level:
            return super().failures(level)
        chances = special.softmax(self.found(self.refit, "log_weights"))
        rows = resample(chances, FAILURE_SAMPLE, stream(0, "failures"))
        normal, outputs = (self.found(self.refit, key)[rows] for key in ("normal", "outputs"))
        return self.space.to_physical(normal), outputs


@dataclass
class MonteCarloFindings(Findings):
    """`draws` names the planned chunks of draws."""

    draws: list[str] = field(default_factory=list)

    reusable = ("draws-",)

    def finished(self) -> list[str]:
        return [name for name in self.draws if self.state(name).get("found")]

    def counts(self, names: list[str]) -> tuple[int, int]:
        """The failures among these finished draws, and their number."""
        states = list(map(self.state, names))
        return sum(s["found"]["failures"] for s in states), sum(s["count"] for s in states)

    def answer(self, goal: Goal) -> Answer:
        self.check_own(goal)
        return self.answer_from(self.finished())

    def answer_from(self, names: list[str]) -> Answer:
        failures, total = self.counts(names)
        if not total:
            return Answer()
        outside, safe = (1 - self.goal.confidence) / 2, total - failures
        low = float(special.betaincinv(failures, safe + 1, outside)) if failures else 0.0
        high = float(special.betaincinv(failures + 1, safe, 1 - outside)) if safe else 1.0
        if not failures:
            warning = "No failure was seen, so only the upper bound says anything. Try `walks`."
            return Answer(0.0, (low, high), None, [warning], {"failures": 0})
        cov = math.sqrt(safe / total / failures)
        return Answer(failures / total, (low, high), cov, self.missed(cov), {"failures": failures})

    def samples(self) -> tuple[Floats, Floats]:
        if not (found := [self.state(name)["found"] for name in self.finished()]):
            return super().samples()
        normal, outputs = (np.concatenate([f[key] for f in found]) for key in ("normal", "outputs"))
        return self.space.to_physical(normal), outputs
