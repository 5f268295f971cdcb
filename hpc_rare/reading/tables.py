"""The tables that a run directory gives: evaluations, failure states, and the next points."""

import logging
from pathlib import Path

import numpy as np

from hpc_rare.core import Bools, Floats, JobError
from hpc_rare.core.streams import stream
from hpc_rare.estimators.influence import influential_inputs
from hpc_rare.evidence.simulations import Simulations
from hpc_rare.formulas.scope import OUTPUT, Named, Scope
from hpc_rare.formulas.seed import SEED, seeds_of
from hpc_rare.job.model import PathTable
from hpc_rare.methods.active_learning.design import next_points
from hpc_rare.methods.base.tasks import Stored
from hpc_rare.methods.study.answer import StudyFindings
from hpc_rare.methods.trajectories.answer import TrajectoryFindings
from hpc_rare.reading.elements import elements
from hpc_rare.reading.run import Run
from hpc_rare.reading.simulations import stored_simulations
from hpc_rare.report import EXPORTS
from hpc_rare.report.table import as_columns
from hpc_rare.walks.density import DensityMetropolis

_USUAL = "usual-inputs"
"""The name of the stored task with a sample of inputs that follow a `log_density`."""
_USUAL_STATES = 2000
"""The size of the sample of usual inputs."""
_WIDEST = 1000
"""A field with more positions is exported only as its terms."""

log = logging.getLogger(__name__)


def failure_states(run: Run) -> tuple[Floats, Floats]:
    """A sample of the inputs given the event, ``(n, d)``, and its outputs."""
    return run.findings.failures(run.event_level())


def stand_for_crashes(run: Run, outputs: Floats) -> Bools:
    """Which outputs of `failure_states` are those of crashes, which are infinite in the event."""
    counted = run.job.model.on_failure == "event" and run.account.failed > 0
    return np.isnan(outputs) | (np.isinf(outputs) & counted)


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
    if what not in EXPORTS:
        raise JobError(f"cannot export {what!r}; the choices are {', '.join(EXPORTS)}")
    if what == "curve":
        return run.findings.curve()
    if what == "trajectories":
        if not isinstance(run.findings, TrajectoryFindings):
            raise JobError("this run has no trajectories; those of a model with `state` have")
        return run.findings.failing_table()
    if what == "design-values":
        from hpc_rare.reading.design_values import design_values

        return design_values(run)
    if what == "elements":
        return elements(run)
    if what == "sensitivity":
        from hpc_rare.reading.sensitivity import Sensitivity

        if doubt := run.findings.failures_doubt():
            raise JobError(doubt)
        return Sensitivity(run.job, run.findings, run.event_level()).table(_lacking(run))
    if what == "evaluations":
        return _evaluations(run.job.scope, stored_simulations(run, folder))
    points, outputs = failure_states(run)
    if doubt := run.findings.failures_doubt():
        log.warning(doubt)
    if what == "drivers":
        if not len(points) or isinstance(run.job.model, PathTable):
            raise JobError("this run has no failure states in terms of inputs")
        if run.job.dependence.log_density is not None and usual_inputs(run) is None:
            raise JobError(
                "this run has no sample of its log_density to compare the failures with, since an "
                "earlier release made it. Its `failures` can still be exported."
            )
        return influential_inputs(run.job.space, points, usual_inputs(run))
    scope, status = run.job.scope, np.where(stand_for_crashes(run, outputs), "failed", "ok")
    own = {"margin" if scope.is_study else "output": outputs, "status": status}
    if scope.is_stochastic and not scope.sweep:
        own = {SEED: seeds_of(points).astype(int)} | own
    return as_columns(scope.inputs, points, _fields(scope, points) | own)


def _evaluations(scope: Scope, table: Simulations) -> dict[str, np.ndarray]:
    named = table.named if scope.has_goal else {}
    response = "event" if scope.event else "formula" if OUTPUT in named else "output"
    own = {response: table.outputs, "status": np.where(table.sound, "ok", "failed")}
    # An output of the model that has the name of one of those columns is kept under another.
    named = {f"model {name}" if name.lower() in own else name: named[name] for name in named}
    named = {
        label: column
        for name, values in named.items()
        for label, column in _by_element(name, values).items()
    }
    points = table.points.reshape(len(table), scope.width)
    own = ({SEED: seeds_of(points).astype(int)} if scope.is_stochastic else {}) | own
    return as_columns(scope.point_columns, points, _fields(scope, points) | named | own)


def _by_element(name: str, values: Floats) -> Named:
    return (
        {f"{name}[{i}]": v for i, v in enumerate(values.T)} if values.ndim > 1 else {name: values}
    )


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
        chosen = next_points(main, main.simulations(), count)[:, : run.job.space.dimension]
    else:
        chosen = next_points(run.findings, stored_simulations(run, folder), count)
    return as_columns(run.job.space.columns, chosen, _fields(run.job.scope, chosen))
