"""The tables that a run directory gives: evaluations, failure states, and the next points."""

import logging
from pathlib import Path

import numpy as np

from hpc_rare.core import Bools, Floats, JobError, State
from hpc_rare.core.streams import stream
from hpc_rare.estimators.influence import influential_inputs
from hpc_rare.formulas.scope import OUTPUT, Named, Scope
from hpc_rare.inputs.space import distinct_rows
from hpc_rare.methods.active_learning.design import next_points
from hpc_rare.methods.base.findings import EXISTING
from hpc_rare.methods.base.tasks import Stored
from hpc_rare.methods.study.answer import StudyFindings
from hpc_rare.reading.run import Run
from hpc_rare.report.table import as_columns
from hpc_rare.storage.journal import Journal
from hpc_rare.storage.named import NamedOutputs
from hpc_rare.walks.density import DensityMetropolis

_TABLES = "evaluations", "failures", "drivers", "sensitivity", "curve"
_USUAL, _USUAL_STATES = "usual-inputs", 2000
"""The stored task with a sample of inputs that follow a `log_density`, and its size."""
_WIDEST = 1000
"""A field with more positions is exported only as its terms."""

log = logging.getLogger(__name__)


def evaluations(run: Run, folder: Path) -> tuple[Floats, Floats]:
    """Every stored point once, ``(n, d)``, and its output, which is NaN where there was none."""
    stored = [Journal(folder, run.job.scope.width).read(), run.findings.samples()]
    if run.job.scope.is_study:
        stored += [(run.job.scope.at(state["points"]), state["outputs"]) for state in _data(run)]
    points, outputs = (np.concatenate(part) for part in zip(*stored, strict=True))
    return points[rows := distinct_rows(points)], outputs[rows]


def named_outputs(run: Run, folder: Path, points: Floats) -> Named:
    """The model's own outputs at some of those points, with NaN where they were not stored."""
    store, data = NamedOutputs(folder).load(), NamedOutputs(None)
    for state in _data(run):
        data.add(run.job.scope.at(state["points"]), state.get("named", {}))
    own, given, lost = store.at(points), data.at(points), np.full(len(points), np.nan)
    is_own = store.holds(points)
    return {k: np.where(is_own, own.get(k, lost), given.get(k, lost)) for k in own | given}


def _data(run: Run) -> list[State]:
    states = (run.findings.state(name) for name in run.findings.tasks if name.startswith(EXISTING))
    return [state for state in states if "points" in state]


def failure_states(run: Run) -> tuple[Floats, Floats]:
    """A sample of the inputs given the event, ``(n, d)``, and its outputs."""
    return run.findings.failures(_event_level(run))


def stand_for_crashes(run: Run, outputs: Floats) -> Bools:
    """Which outputs of `failure_states` are those of crashes, which are infinite in the event."""
    counted = run.job.model.on_failure == "event" and run.account.failed > 0
    return np.isnan(outputs) | (np.isinf(outputs) & counted)


def _event_level(run: Run) -> float:
    goal = run.job.goal
    if goal.thresholds:
        return goal.level
    if goal.probability is None or (quantile := run.result().estimate) is None:
        raise JobError("this run has no threshold, and so no failure domain")
    return goal.sign * quantile


def _lacking(run: Run) -> float:
    """The share of the event that the sample of a result with warnings may lack."""
    result = run.result()
    if not (result.warnings and result.quantity == "probability"):
        return 0.0
    return 1 - result.estimate / result.interval[1] if result.estimate and result.interval else 0.0


def keep_usual_inputs(run: Run) -> None:
    """Store a sample of the job's `log_density`, if it has one. Reading a run cannot call it."""
    kernel, tasks = run.job.problem.own_kernel, run.findings.tasks
    if isinstance(kernel, DensityMetropolis) and _USUAL not in tasks:
        states = kernel.draw(stream(run.findings.seed, _USUAL), _USUAL_STATES)
        tasks[_USUAL] = Stored(_USUAL, {"sample": kernel.to_physical(states), "calls": 0})


def usual_inputs(run: Run) -> Floats | None:
    """That sample, ``(n, d)``, or None if the laws of the inputs say what is usual."""
    if (space := run.job.space).conditional:
        return space.to_physical(
            stream(0, _USUAL).standard_normal((_USUAL_STATES, space.dimension))
        )
    return run.findings.state(_USUAL).get("sample")


def table(run: Run, folder: Path, what: str) -> dict[str, np.ndarray]:
    """One of the tables that `export` gives, as named columns."""
    if what not in _TABLES:
        raise JobError(f"cannot export {what!r}; the choices are {', '.join(_TABLES)}")
    if what == "curve":
        return run.findings.curve()
    if what == "sensitivity":
        from hpc_rare.reading.sensitivity import Sensitivity

        if doubt := run.findings.failures_doubt():
            raise JobError(doubt)
        return Sensitivity(run.job, run.findings, _event_level(run)).table(_lacking(run))
    points, outputs = evaluations(run, folder) if what == "evaluations" else failure_states(run)
    if what != "evaluations" and (doubt := run.findings.failures_doubt()):
        log.warning(doubt)
    if what == "drivers":
        if not len(points):
            raise JobError("this run has no failure states")
        if run.job.dependence.log_density is not None and usual_inputs(run) is None:
            raise JobError(
                "this run has no sample of its log_density to compare the failures with, since an "
                "earlier release made it. Its `failures` can still be exported."
            )
        return influential_inputs(run.job.space, points, usual_inputs(run))
    crashed = stand_for_crashes(run, outputs) if what == "failures" else np.isnan(outputs)
    scope, status = run.job.scope, np.where(crashed, "failed", "ok")
    if what == "failures":
        extra = {"margin" if scope.is_study else "output": outputs, "status": status}
        return as_columns(scope.inputs, points, _fields(scope, points) | extra)
    named = named_outputs(run, folder, points) if scope.has_goal else {}
    own = "event" if scope.event else "formula" if OUTPUT in named else "output"
    extra = _fields(scope, points) | named | {own: outputs, "status": status}
    return as_columns(scope.point_columns, points, extra)


def _fields(scope: Scope, points: Floats) -> Named:
    """The values of the fields, as far as a table can hold them."""
    shown = tuple(
        c for c in scope.given_inputs if c.name in scope.fields and len(c.labels) <= _WIDEST
    )
    if not shown:
        return {}
    with_sweep = points if points.shape[1] == scope.width else scope.at(points)
    return as_columns(shown, scope.widen(with_sweep), {})


def design(run: Run, folder: Path, count: int) -> dict[str, np.ndarray]:
    """The next points to simulate, as named columns."""
    if isinstance(run.findings, StudyFindings):
        main = run.findings.main()
        chosen = next_points(main, *main.samples(), count)
    else:
        chosen = next_points(run.findings, *evaluations(run, folder), count)
    return as_columns(run.job.space.columns, chosen, _fields(run.job.scope, chosen))
