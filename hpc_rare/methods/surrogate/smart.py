"""2SMART: a support vector machine over a sequence of levels (see `surrogates.classifier`).

It uses only the side that each output is on, so it suits a model too rough for kriging, and needs
several times the calls.
"""

from hpc_rare.core import Answer, Floats, Goal, JobError
from hpc_rare.methods.base.plan import Stages
from hpc_rare.methods.surrogate.plan import Learning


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
            remedy = "Use `walks`." if self.left > 0 else "Check it, or raise method.calls."
            return Answer(warnings=[f"All simulations are on one side of the threshold. {remedy}"])
        return super().answer(goal)

    def curve(self) -> dict[str, Floats]:
        raise JobError("a classifier gives no tail curve; `walks` and `bmp` do")
