"""What a search for failure modes has found, and how that changes a method's answer."""

import math
from abc import abstractmethod
from dataclasses import dataclass, field

import numpy as np

from hpc_rare.core import Answer, Code, Diagnostic, Floats
from hpc_rare.core.streams import stream
from hpc_rare.methods.base.findings import FAILURE_SAMPLE, Findings
from hpc_rare.modes.directions import Modes
from hpc_rare.modes.repair import BLIND, FailureStates, Repair
from hpc_rare.modes.shrinking import Particles

_NEAR_SPREAD = 1.2
"""Crashes bring a warning if they come at a spread this near to the inputs' own, or if they
outnumber the failures among the search's first draws."""
_NOT_NESTED = math.log(1.25)
"""A repair warns if its `Repair.correction` exceeds this, which shows that more extreme inputs do
not always fail."""
_ROUGH = 0.4
"""A repair also warns if its coefficient of variation exceeds this."""

CRASHES_NEARBY = Diagnostic(
    Code.CRASHES,
    "The search for failure modes met points without an output, which may be no rarer than the "
    'event, and left them out. If they may be failures, set on_failure = "event".',
)
_LEAVES_AGAIN = Diagnostic(
    Code.MISSING_MODE,
    "Part of the estimate comes from the search for failure modes, and more extreme inputs do not "
    "always fail there, so it may be too low. A margin that grows toward the event would be safer.",
)
_TOO_ROUGH = Diagnostic(
    Code.ROUGH,
    "Part of the estimate comes from the search for failure modes, whose error is so large that "
    "the interval is itself rough. Set goal.cov, or raise the method's budget.",
)
MISSED_MODE = Diagnostic(
    Code.OTHER_QUESTION,
    "The output does not lead to all of the failure domain. The estimate was repaired for that at "
    "the run's own threshold only, so answers at any other are rough. Give that one a run.",
)


@dataclass
class SearchFindings(Findings):
    """The findings of a method that climbs, and whose answer a search may have repaired.

    Attributes
    ----------
    known : str
        The task that fitted the climb's modes, if there has been a search.
    searches, populations : list of str
        The populations that looked for other modes, and those that repair the estimate.
    """

    known: str = ""
    searches: list[str] = field(default_factory=list)
    populations: list[str] = field(default_factory=list)

    @abstractmethod
    def climb(self, level: float, most: int | None = None) -> tuple[Answer, list[FailureStates]]:
        """The climb's own estimate of passing a level, and the states of its independent batches.

        Only the first `most` batches count. There are no states if there is no estimate.
        """

    @property
    def searched_level(self) -> float:
        return self.state(self.known)["result"]["level"]

    def known_modes(self) -> Modes:
        return Modes(**self.state(self.known)["result"]["modes"])

    def particles(self, names: list[str]) -> list[Particles]:
        return [Particles(**self.state(name)["particles"]) for name in names]

    def repair(self) -> Repair | None:
        """The repaired estimate, if the search objected and the populations found the event."""
        if not (self.done and self.populations):
            return None
        answer, samples = self.climb(self.searched_level)
        found = Repair(
            samples, answer.cov or 0, self.particles(self.populations), self.known_modes()
        )
        return found if found.estimate else None

    def repaired_answer(self, repair: Repair) -> Answer:
        interval = repair.interval(self.goal.confidence)
        climbed = self.climb(self.searched_level)[0]
        warnings = [_LEAVES_AGAIN] if repair.correction > _NOT_NESTED else []
        if repair.cov > _ROUGH:
            warnings.append(_TOO_ROUGH)
        # The climb's warnings stand if the estimate is mostly its own, or is far below it.
        if repair.from_search < 0.5 or (climbed.estimate or 0) > BLIND * repair.estimate:
            warnings += climbed.diagnostics
        details = {
            **climbed.details,
            "ideal_interval": None,
            "unrepaired_estimate": climbed.estimate,
        }
        return Answer(min(1.0, repair.estimate), interval, repair.cov, warnings, details)

    def repaired_sample(self, repair: Repair) -> FailureStates:
        """Failure states that follow the inputs' law, over all the modes that were found."""
        return FailureStates.averaged(repair.halves).resampled(
            FAILURE_SAMPLE, stream(0, "failures")
        )

    def with_search(self, answer: Answer, repair: Repair | None) -> Answer:
        """The job's own answer, with what the search did."""
        if not (self.done and self.known):
            return answer
        if searched := self.particles(self.searches + self.populations):
            calls, crashes = sum(p.calls for p in searched), sum(p.crashes for p in searched)
            share = repair.from_search if repair else 0.0
            answer = with_search_figures(answer, calls, crashes, share)
        return answer.warned(*answer.diagnostics, *self.doubts())

    def doubts(self) -> list[Diagnostic]:
        """What the search has against any answer from this run."""
        if not (self.done and (searched := self.particles(self.searches + self.populations))):
            return []
        nearest = min(particles.least_crash for particles in searched)
        many = sum(p.first_crashes - p.first_share for p in searched) > 0
        return [CRASHES_NEARBY] if nearest < _NEAR_SPREAD or many else []

    def uses_chains(self, level: float) -> bool:
        return True

    def failures(self, level: float) -> tuple[Floats, Floats]:
        if (repair := self.repair()) is None:
            return super().failures(level)
        states, levels, _ = self.repaired_sample(repair)
        failing = levels > level
        return self.space.to_physical(states[failing]), self.goal.sign * levels[failing]


def with_search_figures(
    answer: Answer, calls: int, crashes: int, share: float | None = None
) -> Answer:
    """The answer with what a search did. `share` is the part of the estimate that it supplied."""
    figures = {"calls": calls, "crashes": crashes, "share_of_estimate": share}
    answer = answer.with_details({"search": {k: v for k, v in figures.items() if v is not None}})
    note = f"{crashes:,} of its extreme points gave no output, and were left out"
    return answer.warned(Diagnostic(Code.SEARCH_NOTE, note)) if crashes else answer


def halves(groups: list[Floats], dimension: int) -> list[Floats]:
    """The states of alternate batches, or alternate states if there is only one batch."""
    groups = [groups[0][::2], groups[0][1::2]] if len(groups) == 1 else groups
    return [np.concatenate([np.empty((0, dimension)), *groups[first::2]]) for first in (0, 1)]
