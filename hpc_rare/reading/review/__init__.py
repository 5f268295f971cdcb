"""The page for a reviewer: the answer, the reasons for it, and an appendix for repeating it."""

from pathlib import Path

from hpc_rare.reading.plot import figure
from hpc_rare.reading.review import answer, assumptions, failures, records
from hpc_rare.reading.run import Run
from hpc_rare.report.document import Document

_MOST_INPUTS = 20
"""With more inputs than these, their table goes to the appendix."""


def review_page(run: Run, folder: Path) -> bytes:
    result, is_short = run.result(), len(run.job.inputs) <= _MOST_INPUTS
    page = Document(run.job.labels.title or "Reliability analysis")
    answer.opening(page, run.job, result, run.account.date)
    answer.parts(page, result)
    if is_short:
        assumptions.inputs(page, run.job, result)
    if result.estimate is not None:
        failures.modes(page, run, result)
        failures.design_values(page, run)
        failures.drivers(page, run, folder)
    failures.crashes(page, run, folder, result)
    page.heading("Figures")
    page.picture(figure(run, "png", "findings"), "The figures of this run")
    page.paragraph("Reviewed by, and date", "signature")

    page.heading("Appendix", new_sheet=True)
    if not is_short:
        assumptions.inputs(page, run.job, result)
    records.method(page, run, result)
    records.crashed_points(page, run, folder, result)
    records.provenance(page, run, folder)
    return page.render()
