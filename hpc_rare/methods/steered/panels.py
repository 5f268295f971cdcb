"""The panel of `steered`."""

from hpc_rare.methods.steered.answer import SteeredFindings
from hpc_rare.report.page import Page
from hpc_rare.report.panels import convergence


def draw(findings: SteeredFindings, page: Page) -> None:
    if counted := findings.counted:
        calls = [len(findings.chosen(index).purposes) for index in counted]
        calls[0] += page.result.calls - sum(calls)
        convergence(
            page,
            calls,
            lambda count: findings.answer_from(findings.sample_of(counted[:count]), page.goal),
        )
