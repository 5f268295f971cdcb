"""The appendix: the method's own figures, the crashed points, and what repeats the run."""

import re
from pathlib import Path

import numpy as np

from hpc_rare.reading.plot import figure
from hpc_rare.reading.review.assumptions import shown
from hpc_rare.reading.run import Run
from hpc_rare.reading.simulations import stored_simulations
from hpc_rare.report import text
from hpc_rare.report.document import Document
from hpc_rare.report.numbers import number, span, unit_of
from hpc_rare.report.result import Result

_MOST_POINTS = 50
"""The most crashed points that are listed. `export` has all."""
_MOST_INPUTS = 10
"""The most inputs of each that are listed."""


def method(page: Document, run: Run, result: Result) -> None:
    page.heading("The method's own figures")
    rows = [text.rows(result)[-1], *(row for row in text.own_figures(result) if row[0] != "fits")]
    for name, field in run.job.scope.fields.items():
        pattern = rf"\b{field.terms}\[(\d+)\]"
        rows = [(label, re.sub(pattern, rf"term \1 of {name}", words)) for label, words in rows]
    page.table(rows)
    if (timeline := run.usage.timeline) and timeline[-1][0] > 0:
        page.picture(figure(run, "png", "workers"), "How the workers spent their time")


def crashed_points(page: Document, run: Run, folder: Path, result: Result) -> None:
    if not result.failed_calls:
        return
    stored, scope, units = stored_simulations(run, folder), run.job.scope, run.job.labels.units
    wide = scope.widen(stored.points[~stored.sound][:_MOST_POINTS].reshape(-1, scope.width))
    columns = scope.given_inputs[:_MOST_INPUTS]

    def cell(values: np.ndarray) -> str:
        return span((values.min(), values.max())) if len(values) > 1 else number(values[0], 4)

    page.table(
        [[cell(point[column.span]) for column in columns] for point in wide],
        [column.name + unit_of(column.name, units).replace(" ", " in ", 1) for column in columns],
        folded=f"The first {len(wide)} crashed simulations; failures.log has the reasons",
    )


def provenance(page: Document, run: Run, folder: Path) -> None:
    page.heading("To repeat the run")
    given = run.job.tables()
    rows = [(name, shown(given[name], 10)) for name in ("model", "goal", "method", "run")]
    hosts = ", ".join(run.account.hosts) or "not kept"
    rows += [("versions", shown(run.versions)), ("hosts", hosts)]
    page.table([("directory", folder.resolve().name), *rows])
    digests = [(name.strip(), digest) for name, digest in run.account.digests.items() if digest]
    page.table(digests, ("the model's file or function", "digest"))
