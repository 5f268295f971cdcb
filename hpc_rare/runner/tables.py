"""The tables that a run directory gives: evaluations, failure states, and the next points."""

from pathlib import Path

import numpy as np

from hpc_rare.core import Floats, JobError
from hpc_rare.estimators.influence import influential_inputs
from hpc_rare.inputs.space import distinct_rows
from hpc_rare.methods.surrogate.design import next_points
from hpc_rare.report.table import as_columns
from hpc_rare.runner.stored import Run
from hpc_rare.storage.journal import Journal

_TABLES = "evaluations", "failures", "drivers", "curve"


def evaluations(run: Run, folder: Path) -> tuple[Floats, Floats]:
    """Every stored point once, ``(n, d)``, and its output, which is NaN where there was none."""
    stored = Journal(folder, run.job.space.dimension).read(), run.findings.samples()
    points, outputs = (np.concatenate(part) for part in zip(*stored, strict=True))
    return points[rows := distinct_rows(points)], outputs[rows]


def failure_states(run: Run) -> tuple[Floats, Floats]:
    """A sample of the inputs given the event, ``(n, d)``, and its outputs."""
    goal = run.job.goal
    if goal.thresholds:
        return run.findings.failures(goal.level)
    if goal.probability is None or (quantile := run.result().estimate) is None:
        raise JobError("this run has no threshold, and so no failure domain")
    return run.findings.failures(goal.sign * quantile)


def table(run: Run, folder: Path, what: str) -> dict[str, np.ndarray]:
    """One of the tables that `export` gives, as named columns."""
    if what not in _TABLES:
        raise JobError(f"cannot export {what!r}; the choices are {', '.join(_TABLES)}")
    if what == "curve":
        return run.findings.curve()
    points, outputs = evaluations(run, folder) if what == "evaluations" else failure_states(run)
    if what == "drivers":
        if not len(points):
            raise JobError("this run has no failure states")
        return influential_inputs(run.job.space, points)
    extra = {"output": outputs, "status": np.where(np.isnan(outputs), "failed", "ok")}
    return as_columns(run.job.space.columns, points, extra)


def design(run: Run, folder: Path, count: int) -> dict[str, np.ndarray]:
    """The next points to simulate, as named columns."""
    chosen = next_points(run.findings, *evaluations(run, folder), count)
    return as_columns(run.job.space.columns, chosen, {})
