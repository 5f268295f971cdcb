"""The findings of a guarded run: kriging's answer, with what the probes and crashes add to it."""

from dataclasses import dataclass, replace

import numpy as np

from hpc_rare.core import Answer, Code, Diagnostic, Floats, Goal, State
from hpc_rare.core.diagnostic import allowance_of
from hpc_rare.core.streams import resample, stream
from hpc_rare.methods.active_learning import crashes, probes
from hpc_rare.methods.active_learning.answer import SurrogateFindings
from hpc_rare.methods.active_learning.keys import KrigingTable
from hpc_rare.methods.base.search import with_search_figures
from hpc_rare.surrogates.estimate import SurrogateEstimate

_LISTED_STATES = 2000
"""The failure states from which the modes are listed."""

_SURPRISED = Diagnostic(
    Code.MISSING_MODE,
    "The search found failures where the surrogate expected none, and it may not have learnt "
    "that mode well enough. If the output is the worst of several margins, scale them alike. "
    "Otherwise raise method.calls, or use `importance`.",
)
_ONLY_A_BOUND = " The probability may be many times the estimate, so there is only a lower bound."


@dataclass
class GuardedFindings(SurrogateFindings):
    """`crash_estimate` names the task that estimated the probability of a crash, if one did."""

    keys: KrigingTable
    crash_estimate: str = ""

    def __post_init__(self) -> None:
        self.rounds: list[State] = []
        """The note of each round of probes, with its `levels` and the calls `spent` before it."""
        self.crash_fits: list[State] = []
        """What each iteration of the classifier found."""
        self.rays_are_due, self.search_crashes = False, 0
        super().__post_init__()

    def take_in(self, points: Floats, outputs: Floats, note: State) -> None:
        levels, kept = self.goal.sign * outputs, ~np.isnan(outputs)
        self.rays_are_due &= "extreme" not in note
        self.search_crashes += int(sum(~kept))
        if "sure" in note:
            self.rounds.append(note | {"levels": levels, "spent": self.spent})
            kept = probes.surprises(note, levels)
            self.rays_are_due = bool(kept.any())
            # A crash so far out would only tell the classifier what the ray tells it better.
            kept &= np.isfinite(levels)
        self.crash_fits += [note["crashes"]] if "crashes" in note else []
        super().take_in(points[kept], outputs[kept], note if "known" in note else {})

    @property
    def learns_crashes(self) -> bool:
        crashed = self.goal.sign * self.outputs == np.inf
        wanted = self.problem.on_failure == "event" and len(self.goal.thresholds) == 1
        return wanted and self.keys.name != "meta-is" and crashed.any() and not crashed.all()

    def final_surrogate(self) -> SurrogateEstimate:
        return replace(super().final_surrogate(), widens=not self.learns_crashes)

    def failure_states(self, level: float) -> Floats:
        """A sample of the inputs given that kriging is above a level, in standard normal space."""
        if self.estimate is None:
            return np.empty((0, self.space.dimension))
        sample, warped = self.estimate.sample, float(self.estimate.surrogate.warp(level))
        chances = sample.weight * sample.exceedance(warped)
        count = _LISTED_STATES if chances.any() else 0
        return sample.normal[resample(chances, count, stream(0, "modes"))]

    def failures(self, level: float) -> tuple[Floats, Floats]:
        """Kriging's failures, with the crashes that count as the event in their proportion."""
        points, outputs = super().failures(level)
        crashed = self.state(self.crash_estimate).get("result")
        if not (crashed and crashed["estimate"] and self.done and level == self.goal.level):
            return points, outputs
        share = crashed["estimate"] / (self.answer(self.goal).estimate or 1)
        total = len(crashed["states"])
        states = _evenly(crashed["states"], count := round(total * share))
        kept = _evenly(np.arange(len(points)), total - count)
        return (
            np.vstack([self.space.to_physical(states), points[kept]]),
            np.append(np.full(len(states), self.goal.sign * np.inf), outputs[kept]),
        )

    def answer(self, goal: Goal) -> Answer:
        answer, own = self.estimate_for(goal), self.is_own(goal)
        if not self.done:
            return answer
        crashed = self.state(self.crash_estimate).get("result")
        if crashed and own:
            answer = crashes.with_crashes(answer, crashed, goal.confidence)
        elif crashed:
            answer = answer.warned(
                Diagnostic(
                    Code.OTHER_QUESTION, "This leaves out the crashes, which count as the event."
                )
            )
        answer = answer.warned(*(doubts := self.doubts()))
        if goal.quantity == "probability" and answer.interval:
            low, high = answer.interval
            answer = replace(answer, interval=(low, min(1.0, high * (1 + allowance_of(doubts)))))
        if not own:
            return answer
        calls = sum(len(note["levels"]) for note in self.rounds)
        return with_search_figures(answer, calls, self.search_crashes) if self.rounds else answer

    def doubts(self) -> list[Diagnostic]:
        # Crashes that the probes met have been learnt by the classifier.
        if self.state(self.crash_estimate).get("result") or not (lack := probes.lack(self.rounds)):
            return super().doubts()
        text = _SURPRISED.text + (_ONLY_A_BOUND if lack == np.inf else "")
        return [*super().doubts(), replace(_SURPRISED, text=text, allowance=lack)]

    def estimate_for(self, goal: Goal) -> Answer:
        """Kriging's own answer, with no allowance for the probes or for crashes."""
        return super().answer(goal)


def _evenly(rows: np.ndarray, count: int) -> np.ndarray:
    """So many of the rows, evenly spaced, or all of them if they are fewer."""
    return rows[np.linspace(0, len(rows) - 1, min(count, len(rows))).astype(int)]
