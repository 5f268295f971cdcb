"""The simulations in a run directory as one table, and the part of it that another job can use."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpc_rare.core import JobError, State
from hpc_rare.core.spelling import canonical, suggestion
from hpc_rare.evidence.simulations import Simulations
from hpc_rare.formulas.scope import OUTPUT
from hpc_rare.inputs.space import labels
from hpc_rare.job.data import check_support, in_support
from hpc_rare.job.job import Job
from hpc_rare.methods.base.findings import EXISTING
from hpc_rare.methods.study.agenda import REACH
from hpc_rare.reading.run import Run
from hpc_rare.storage.journal import COARSE, Journal


def journalled(job: Job, folder: Path, coarse: bool = False) -> Simulations:
    """What the journal of the job's model holds, or that of its coarse model."""
    journal = Journal(folder / COARSE if coarse else folder, job.scope.width)
    points, outputs = journal.read()
    inputs, settings = np.hsplit(points, [job.space.dimension])
    named = journal.named.load().at(points)
    return Simulations.computed(inputs, outputs, settings=settings, coarse=coarse, named=named)


def stored_simulations(run: Run, folder: Path) -> Simulations:
    """Each simulation of the job's own model once, from the journal, the tasks and the data."""
    job, findings = run.job, run.findings
    states = (findings.state(name) for name in findings.tasks if name.startswith(EXISTING))
    data = Simulations.empty(job.space.dimension).joined(
        *(Simulations.from_state(state) for state in states if "points" in state)
    )
    inputs, settings = np.hsplit(data.inputs, [job.space.dimension])
    usual = job.scope.at(inputs)[:, job.space.dimension :]
    settings = np.where(np.isnan(settings), usual, settings) if settings.size else usual
    data = replace(data, inputs=inputs, settings=settings)
    journal = journalled(job, folder)
    tables = journal, findings.simulations(), data if job.scope.is_study else data[:0]
    table = Simulations.joined(*(replace(each, named={}) for each in tables)).distinct()
    if len(table) == len(journal):  # This spares a copy of what may be gigabytes.
        return journal
    return table.with_named(data).with_named(journal)


def simulations_for(job: Job, other: Run, folder: Path) -> Simulations:
    """Those of another run's simulations that have what a job needs, and that its laws can give."""
    theirs, ours = labels(other.job.space.columns), labels(job.space.columns)
    if sorted(theirs) != sorted(ours):
        raise JobError(f"method.data: {folder} has other inputs: {', '.join(theirs):.200}")
    varied = other.job.scope.setting.keys() - job.scope.design.keys()
    if varied and other.findings.state(REACH).get("reaches"):
        kind = "a sweep whose constant" if other.job.scope.sweep else "a design whose variable"
        raise JobError(f"{folder} is {kind} reaches the model, so it mixes models")
    table = stored_simulations(other, folder)
    outputs, named = table.outputs, dict(table.named)
    if not other.job.scope.has_goal:
        named = dict.fromkeys(named or [OUTPUT], outputs)
    if job.scope.has_goal:
        needed = job.scope.outputs
    else:
        needed = list(named) if len(named) == 1 else [OUTPUT]
    for name in (name for name in needed if name not in named and len(table)):
        raise JobError(f"{folder} has no output named {name}{suggestion(name, named)}")
    inputs = table.inputs[:, [theirs.index(name) for name in ours]]
    if not (kept := in_support(job.space, inputs)).any():
        places = [f"{folder}, point {row + 1}" for row in range(len(inputs))]
        check_support(job.space, inputs, places)
    # The states of cheap walks have no named outputs, but they are no crashes either.
    for name in (name for name in needed if name in named):
        kept &= ~table.sound | ~np.isnan(named[name]).all(axis=tuple(range(1, named[name].ndim)))
    named = {name: named.get(name, outputs) for name in (*needed, *named)}
    settings = np.full((len(table), len(job.scope.design)), np.nan)
    if job.scope.design:
        values = other.job.scope.values(other.job.scope.widen(table.points), {})
        for column, name in zip(settings.T, map(canonical, job.scope.design), strict=True):
            column[:] = values[name][:, 0] if name in values else np.nan
    return Simulations.computed(inputs, outputs, settings=settings, named=named)[kept]


def as_existing(
    job: Job, table: Simulations, other_model: bool = False, doubts: Sequence[str] = ()
) -> dict[str, State]:
    """The stored task that hands these simulations to a job's method, with that job's response."""
    scope, points, named = job.scope, table.inputs, dict(table.named)
    outputs = named.get(OUTPUT, next(iter(named.values()), np.empty(0)))
    whole = scope.at(points)
    if scope.design:  # Such data keep their own designs, which are NaN if they have no effect.
        points = table.points
        whole = np.where(np.isnan(points), whole, points)
    if scope.has_goal:
        outputs = scope.response(scope.widen(whole), named)
    elif outputs.ndim > 1:
        raise JobError("method.data: its output is an array, which needs a goal.formula")
    content = [points, outputs, *(named[name] for name in scope.outputs if scope.is_study)]
    name = EXISTING + hashlib.sha256(b"".join(each.tobytes() for each in content)).hexdigest()[:8]
    state = {"points": points, "outputs": outputs, "other_model": other_model, "calls": 0}
    if scope.has_goal or scope.setting:
        state["named"] = named
    if doubts:
        state["doubts"] = "\n".join(doubts)
    return {name: state}
