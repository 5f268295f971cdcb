"""The tasks of a run with two models, and the answers from those of the fine one.

The fine calls of a round are stored just as a round of `steered` is, and are answered in the same
way. The coarse calls before them have only decided which points those were, and with what weights.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hpc_rare.core import Answer, Code, Diagnostic, Floats, Goal, Ints, JobError, Singles, State
from hpc_rare.evidence.questions import exceedance
from hpc_rare.evidence.simulations import Simulations
from hpc_rare.inputs.space import Space
from hpc_rare.methods.base.findings import FINE, Findings
from hpc_rare.methods.base.reuse import INHERITED
from hpc_rare.methods.steered.answer import SteeredFindings
from hpc_rare.methods.steered.known import TOLERATED, Known
from hpc_rare.methods.steered.round import Round

_NEAR = 5.0
"""The fine calls also serve events that are up to this many times rarer than one they aimed at."""

LACKS_A_MODE = "the fine model fails where the coarse one gives no sign of it"
_MAY_LACK = Diagnostic(
    Code.MISSING_MODE,
    f"The probability may be far above the interval, since {LACKS_A_MODE}. Give the coarse model "
    "that failure mode too, or leave it out.",
)


def coarse_names(index: int) -> tuple[str, str]:
    """The tasks of a round that come first: the choice of its coarse points, and their outputs."""
    return f"exploring-{index:04d}", f"coarse-{index:04d}"


def fine_names(index: int) -> tuple[str, str, str]:
    """A round's later tasks: the choice of its fine points, the usual ones, and the extreme."""
    return f"picks-{index:04d}", f"{FINE}{index:04d}", f"{FINE}extreme-{index:04d}"


@dataclass
class CoarseEvaluation:
    """Evaluates the coarse model at ``(n, d)`` points of standard normal space.

    It stores no points, and its outputs under a name of their own, so that nothing can take them
    for the fine model's. They are NaN where it gave no finite number.
    """

    name: str
    space: Space
    normal: Singles
    outputs: Floats | None = None

    uses_model = is_coarse = tolerates_crashes = True
    calls = 0

    @property
    def done(self) -> bool:
        return self.outputs is not None

    def ask(self) -> Floats:
        return self.space.to_physical(self.normal.astype(float))

    def tell(self, outputs: Floats) -> None:
        self.outputs = np.where(np.isfinite(outputs), outputs, np.nan)

    def state(self) -> State:
        return {} if self.outputs is None else {"coarse_outputs": self.outputs}

    def restore(self, state: State) -> None:
        self.outputs = state.get("coarse_outputs")


@dataclass(frozen=True, eq=False)
class CoarseRound(Round):
    """A round of the coarse model, with the fit of its `correction` and the models' `agreement`."""

    correction: State = field(default_factory=dict)
    agreement: float | None = None


@dataclass(frozen=True, eq=False)
class FineRound(Round):
    """Those `rows` of a coarse round that go on to the fine model.

    `variances` are as in `picking.FinePicks`, if they are a sample.
    """

    rows: Ints = field(default_factory=lambda: np.empty(0, int))
    variances: Floats = field(default_factory=lambda: np.empty(0))


def coarse_calls(state: State) -> int:
    """The calls of the coarse model that a task has made, or has inherited."""
    return len(state.get("coarse_outputs", ())) + int(np.sum(state.get("coarse", 0)))


def objection(tasks: Mapping[str, Any]) -> str:
    """Why a run has given up its coarse model, if it has."""
    results = [tasks[name].state()["result"] for name in tasks if name.startswith("exploring-")]
    results += [tasks[INHERITED].state()] if INHERITED in tasks else []
    return next((result["objection"] for result in results if "objection" in result), "")


def coarse_simulations(findings: Findings) -> Simulations:
    """Those in a run's tasks, whichever method has gone on from them."""
    tables = [Simulations.empty(findings.space.dimension)]
    for exploring, coarse in map(coarse_names, itertools.count()):
        if (outputs := findings.state(coarse).get("coarse_outputs")) is None:
            break
        chosen = Round.from_state(findings.state(exploring)["result"])
        points = findings.space.to_physical(chosen.normal.astype(float))
        tables.append(Simulations.of(points, outputs, purpose=chosen.purposes, coarse=True))
    return Simulations.joined(*tables)


@dataclass
class MultifidelityFindings(SteeredFindings):
    """The findings of `steered`, in which a round consists of the fine model's calls alone."""

    names = staticmethod(fine_names)

    def is_own_task(self, name: str) -> bool:
        coarse = tuple(own.partition("-")[0] + "-" for own in coarse_names(0))
        return super().is_own_task(name) or name.startswith(coarse)

    def explored(self, index: int) -> CoarseRound:
        return CoarseRound.from_state(self.state(coarse_names(index)[0])["result"])

    def chosen(self, index: int) -> FineRound:
        return FineRound.from_state(self.state(self.names(index)[0])["result"])

    def coarse_round(self, index: int) -> Known:
        levels = self.goal.sign * self.state(coarse_names(index)[1])["coarse_outputs"]
        return Known.of_round(index, self.explored(index), levels)

    def share(self, index: int) -> float:
        """The geometric mean of the usual share and the inverse of the variance foreseen."""
        chosen = self.chosen(index)
        assert chosen.sample is not None
        foreseen = chosen.sample.inherited + chosen.variances[1] / len(chosen.rows)
        return math.sqrt(super().share(index) / (foreseen + 1e-12))

    def missing_mode(self, known: Known) -> float:
        """As in `steered`, but over all the rounds, since each has only a few fine probes."""
        if (last := self.last).unexplained is None:
            return 0.0
        return max(known.missing_mode(last.level), last.unexplained)

    def doubts(self) -> list[Diagnostic]:
        level = self.goal.level if self.goal.thresholds else self.last.level
        lacks = self.known().missing_mode(level) > TOLERATED
        return [_MAY_LACK, *super().doubts()] if lacks else super().doubts()

    def _serves(self, level: float) -> bool:
        """Whether the fine calls can estimate the probability of passing this level.

        They serve a level that was aimed at, and those a little beyond it. Just short of such a
        level, the strata are too wide to show any failure.
        """
        if not (self.counted and (sample := self.sample_of(self.counted))):
            return False
        aimed = self.chosen(self.counted[-1]).levels
        if not len(milder := aimed[aimed <= level]):
            return False
        return _NEAR * exceedance(sample, level) > exceedance(sample, milder[-1])

    def curve(self) -> dict[str, Floats]:
        curve = super().curve()
        rows = np.array([self._serves(self.goal.sign * y) for y in curve["threshold"]], dtype=bool)
        return {key: column[rows] for key, column in curve.items()}

    def answer(self, goal: Goal) -> Answer:
        answer = super().answer(goal)
        start = answer.details.get("quantile", answer.estimate)
        levels = [goal.sign * y for y in goal.thresholds or filter(None, [start])]
        if not (self.is_own(goal) or all(map(self._serves, levels))):
            raise JobError(
                f"this run's fine calls serve only {self.goal}, and what is a little rarer. Start "
                "another run, with this one as its method.data."
            )
        found = (self.explored(index).agreement for index in reversed(range(self.rounds)))
        agreement = next((each for each in found if each is not None), None)
        return replace(answer, details={"coarse_agreement": agreement, **answer.details})
