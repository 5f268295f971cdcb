"""The panels of `importance` and `monte-carlo`."""

from hpc_rare.methods.importance.answer import ImportanceFindings, MonteCarloFindings
from hpc_rare.methods.walks import panels as walks
from hpc_rare.report.page import Page
from hpc_rare.report.panels import convergence


def importance(findings: ImportanceFindings, page: Page) -> None:
    if not findings.sampled:
        return walks.draw(findings, page)
    calls = [findings.tasks[name].calls for name in findings.final]
    calls[0] += page.result.calls - sum(calls)
    convergence(page, calls, lambda count: findings.answer_from(findings.final[:count]))
    return walks.counts(findings, page)


def monte_carlo(findings: MonteCarloFindings, page: Page) -> None:
    names = findings.finished()
    calls = [findings.tasks[name].calls for name in names]
    convergence(page, calls, lambda count: findings.answer_from(names[:count]))
