"""A study's part of the figure: its fragility curve, its method's panels, and each limit state."""

import contextlib

import numpy as np

from hpc_rare.core import JobError
from hpc_rare.methods.design import answer as design
from hpc_rare.methods.registry import METHODS
from hpc_rare.methods.study.answer import StudyFindings
from hpc_rare.report.page import Page


def draw(findings: StudyFindings, page: Page) -> None:
    if asked := findings.problem.optimization:
        design.draw(asked, findings.conclusion, page)
    with contextlib.suppress(JobError):  # A study that has no curve says so by refusing.
        values, estimate, low, high = findings.curve().values()
        probable, order = page.goal.quantity == "probability", np.argsort(values)
        axes = page.panel(
            "Fragility" if probable else "Sweep",
            page.with_unit(findings.scope.swept),
            page.goal.quantity,
        )
        axes.fill_between(values[order], low[order], high[order], alpha=0.3, label=page.band)
        axes.plot(values[order], estimate[order], "o-", label="estimate")
        axes.set(yscale="log" if probable and np.any(estimate > 0) else "linear")

    with contextlib.suppress(JobError):
        part = findings.main()
        METHODS[part.keys.name].panels(part, page.about(part.goal, part.answer(part.goal)))

    rows = page.result.details.get("limit_states", {}) | {"the event": vars(page.result)}
    if len(known := {k: row for k, row in rows.items() if row["estimate"] and row["interval"]}) > 1:
        estimates = np.array([row["estimate"] for row in known.values()])
        errors = np.abs(np.transpose([row["interval"] for row in known.values()]) - estimates)
        axes = page.panel("Limit states", "probability")
        axes.errorbar(estimates, list(known), xerr=errors, fmt="o", label=page.band)
        axes.set(xscale="log", ymargin=0.3)
        # Only whole decades are labelled, since the labels between them would overlap.
        low, high = np.log10(axes.get_xlim())
        axes.set_xlim(10 ** np.floor(low), 10 ** np.ceil(high))
        axes.tick_params(axis="x", which="minor", labelbottom=False)
