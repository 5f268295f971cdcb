"""Two ways to choose the simulations that kriging learns from.

With mean m and standard deviation s, kriging puts a point above the threshold q with probability
``Φ((m - q) / s)``. Each method simulates where that is in question, and so suits a smooth model of
up to a dozen or so inputs. By themselves both would miss a failure mode that no simulation hints
at, since the surrogate is then sure of the wrong side; see `guarded`.
"""

from dataclasses import replace
from typing import Any

from hpc_rare.core import State
from hpc_rare.methods.active_learning import panels
from hpc_rare.methods.active_learning.guarded import Guarded
from hpc_rare.methods.active_learning.guarded_answer import GuardedFindings
from hpc_rare.methods.active_learning.keys import KrigingTable
from hpc_rare.methods.base.plan import Method

_SETTLED = 0.05
"""Below this error, `bmp` can spare some of its iterations."""
_YOUNG = 4
"""Up to this size, in first designs, a surrogate of `bmp` is likely to lack a failure mode."""
_NEGLIGIBLE = 0.01
"""For `ak-mcs`: the share of the probability that may be left with U < 2."""


class Bmp(Guarded):
    """Bayesian Moving Particles (Walter 2016, Algorithm 14)."""

    def criterion(self, index: int) -> str:
        """I-gamma finds the failure modes, and J-gamma sharpens them.

        Once the estimate has settled, every other iteration checks the whole boundary.
        """
        findings = self.findings
        if index % 2 and findings.iterations and findings.iterations[-1]["cov"] < _SETTLED:
            return "boundary"
        young = len(findings.outputs) < _YOUNG * findings.budget.first
        return "i-gamma" if index % (2 if young else 4) == 1 else "j-gamma"


class AkMcs(Guarded):
    """AK-MCS (Echard, Gayton and Lemaire 2011; Walter 2016, section 5.1.2).

    It simulates the member of a Monte Carlo population with the least ``U = |m - q| / s``. Where
    the event is too rare for such a population, walks on the surrogate supply the candidates.
    """

    usual_criterion = "u"

    def __init__(self, findings: Any):
        findings.learner = replace(findings.learner, population=findings.seed)
        super().__init__(findings)

    def is_calm(self, found: State) -> bool:
        """The paper's rule is U >= 2 everywhere, which a sample from walks never quite meets."""
        if self.goal.cov is not None or self.findings.budget.cov < 0:
            return super().is_calm(found)
        return found["in_margin"] < _NEGLIGIBLE


BMP = Method(KrigingTable, GuardedFindings, Bmp, panels.draw, revision=2)
AK_MCS = BMP._replace(plan=AkMcs)
