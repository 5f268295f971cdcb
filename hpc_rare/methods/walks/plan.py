"""The method `walks`, whose plan depends on the quantity that the job asks for."""

from hpc_rare.methods.base.plan import Method, Plan
from hpc_rare.methods.walks import panels
from hpc_rare.methods.walks.answer import WalksFindings
from hpc_rare.methods.walks.keys import WalksTable
from hpc_rare.methods.walks.means import NestedMean, RandomisedMean
from hpc_rare.methods.walks.probability import Walks


def _plan(findings: WalksFindings) -> Plan:
    if findings.keys.truncation:
        return RandomisedMean(findings)
    return NestedMean(findings) if findings.goal.quantity == "mean" else Walks(findings)


WALKS = Method(WalksTable, WalksFindings, _plan, panels.draw, revision=2)
