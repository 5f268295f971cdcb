"""2SMART: a support vector machine, learnt level by level (see `surrogates.svm.stages`).

It uses only the side of the threshold that each output is on. So it suits a model too rough for
kriging, and needs several times the calls.
"""

import math
from dataclasses import replace

from hpc_rare.core import Answer, Code, Diagnostic, Floats, Goal, JobError
from hpc_rare.methods.active_learning import panels
from hpc_rare.methods.active_learning.answer import SurrogateFindings
from hpc_rare.methods.active_learning.keys import SmartTable
from hpc_rare.methods.active_learning.plan import Learning
from hpc_rare.methods.base.plan import Method, Stages
from hpc_rare.surrogates.learner import Learner
from hpc_rare.surrogates.svm.stages import StagedLearner

_POINTS_A_ROOT = 4
"""An iteration has this many points times √d, as published."""
_KNOWN_A_POINT = 24
"""An iteration has one point for this many known, if that is more."""


class Smart(Learning):
    usual_criterion = "margin"

    def usual_points(self) -> int:
        known = len(self.findings.outputs)
        return max(round(_POINTS_A_ROOT * math.sqrt(self.space.dimension)), known // _KNOWN_A_POINT)

    def learner_now(self) -> Learner:
        assert isinstance(self.findings.learner, StagedLearner)
        return replace(self.findings.learner, left=self.findings.left)

    def drift(self) -> float:
        return 0.0

    def conclude(self) -> Stages[None]:
        if self.findings.last.get("level") == self.goal.level:
            yield from super().conclude()


class SmartFindings(SurrogateFindings):
    def answer(self, goal: Goal) -> Answer:
        self.check_own(goal)
        if self.done and self.latest and not self.candidates:
            remedy = "Use `walks`." if self.left > 0 else "Check it, or raise method.calls."
            return Answer(
                diagnostics=[
                    Diagnostic(
                        Code.EXTRAPOLATED,
                        f"All simulations are on one side of the threshold. {remedy}",
                    )
                ]
            )
        return super().answer(goal)

    def curve(self) -> dict[str, Floats]:
        raise JobError("a classifier gives no tail curve; `walks` and `bmp` do")


SMART = Method(SmartTable, SmartFindings, Smart, panels.draw, revision=2)
