"""2SMART: a support vector machine over a sequence of levels (see `surrogates.classifier`).

It uses only the side that each output is on, so it suits a model too rough for kriging, and needs
several times the calls.
"""

from dataclasses import replace

from hpc_rare.core import Answer, Floats, Goal, JobError
from hpc_rare.methods.learning import UNSETTLED, Learning
from hpc_rare.methods.plan import Stages


class Smart(Learning):
    usual_criterion = "margin"

    def usual_points(self) -> int:
        return max(6, self.space.dimension, len(self.outputs) // 16)

    def drift(self) -> float:
        return 0.0

    def conclude(self) -> Stages:
        if self.last["level"] == self.goal.level:
            yield from super().conclude()

    def answer(self, goal: Goal) -> Answer:
        self.check_own(goal)
        if self.done and self.last and self.verdict is None:
            note = "No two simulations lie on opposite sides of the threshold. Raise method.calls."
            return Answer(warnings=[note])
        answer = super().answer(goal)
        if self.verdict is None:
            return answer
        sample = self.verdict.sample
        margin = [sample.probability(1), sample.probability(-1)]
        wide = margin[1] > 1.5 * margin[0] and UNSETTLED not in answer.warnings
        details = {"margin_bounds": margin, **answer.details}
        return replace(answer, warnings=[UNSETTLED] * wide + answer.warnings, details=details)

    def curve(self) -> dict[str, Floats]:
        raise JobError("a classifier gives no tail curve; `walks` and `bmp` do")
