"""Work from elsewhere that a job starts from, as saved states for its method."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from hpc_rare.core import JobError, State
from hpc_rare.core.spelling import canonical
from hpc_rare.evidence.simulations import Simulations
from hpc_rare.files.sheet import Sheet
from hpc_rare.formulas.scope import OUTPUT
from hpc_rare.inputs.space import Conditional, labels
from hpc_rare.job.data import contradictions, read_data
from hpc_rare.job.fields import listed
from hpc_rare.job.job import Job
from hpc_rare.job.scope import plain_tables
from hpc_rare.methods.base.keys import DataTable
from hpc_rare.methods.importance.answer import PILOT
from hpc_rare.methods.importance.keys import ImportanceTable
from hpc_rare.methods.study.agenda import REACH
from hpc_rare.methods.walks.answer import WalksFindings
from hpc_rare.models.fingerprint import same_model
from hpc_rare.reading.run import Run
from hpc_rare.reading.simulations import as_existing, simulations_for
from hpc_rare.walks.kernels import KERNELS

_UNVERIFIED = (
    "`{}` was different in the run in method.data. If that run's model used it, the result is "
    "wrong. Give this job the [model] table too, so that this can be checked."
)


def existing_work(job: Job) -> dict[str, State]:
    """The states of the tasks that stand for a job's `data` or `pilot`, by name."""
    states = {REACH: {"reaches": _reaches(job), "calls": 0}} if job.scope.setting else {}
    if isinstance(job.method, DataTable) and job.method.data is not None:
        if job.scope.sweep and states[REACH]["reaches"]:
            raise JobError("method.data: cannot serve a sweep whose constant reaches the model")
        return states | _simulations(job, job.problem.folder / job.method.data, job.method)
    if isinstance(job.method, ImportanceTable) and job.method.pilot is not None:
        return _pilot(job, Run.open(job.problem.folder / job.method.pilot))
    return states


def _names_used(job: Job) -> set[str] | None:
    """The names that a job's simulator is given, or None if that is not known."""
    simulator = job.build_model(None)[0].simulator
    simulator.prepare()
    return simulator.uses


def _seen_by_simulator(job: Job) -> set[str]:
    """The names of the values that a job's simulator depends on.

    A job without a model cannot tell, and its random fields are then taken to be among them.
    """
    uses = _names_used(job)
    return job.scope.behind(job.scope.fields if uses is None else uses)


def _reaches(job: Job) -> bool:
    """Whether a point's setting reaches the simulator, and not only the formulas or the laws."""
    scope, seen, asked = job.scope, _seen_by_simulator(job), job.problem.optimization
    used = seen | scope.behind(scope.asked) | scope.in_laws
    if asked and used.intersection(map(canonical, scope.setting)):  # Others may only cost.
        used |= scope.behind(
            n for each in (asked.cost, *asked.constraints) if each for n in each.names
        )
    for name in (name for name in scope.setting if canonical(name) not in used):
        table = "sweep" if scope.sweep else "optimize.variables"
        raise JobError(f"{table}.{name}: neither the model nor a formula uses it")
    return not seen.isdisjoint(map(canonical, scope.setting))


def _changed_values(ours: Job, theirs: Job) -> list[str]:
    """The constants, derived values and random fields that differ, and that reach the simulator."""
    first, second = _definitions(ours), _definitions(theirs)
    differing = {canonical(name) for name in first | second if first.get(name) != second.get(name)}
    differing -= set(map(canonical, ours.scope.design))
    return sorted(differing & _seen_by_simulator(ours)) if differing else []


def _unverified_values(ours: Job, theirs: Job) -> list[str]:
    """A warning for each changed value, if a job has no model to show which values reach it."""
    first, second = _definitions(ours), _definitions(theirs)
    changed = [name for name in first if name in second and first[name] != second[name]]
    if not changed or _names_used(ours) is not None:
        return []
    return [_UNVERIFIED.format(name) for name in changed]


def _definitions(job: Job) -> dict[str, Any]:
    """What defines each value that a simulator may get, and that a stored point does not hold.

    A point holds only the standard normal terms of a random field. With another law or another
    correlation, the same terms stand for another field.
    """
    tables = plain_tables(job.scope)
    fields = {}
    for name, field in job.scope.fields.items():
        formulas = [text for text in job.inputs[name].values() if isinstance(text, str)]
        trends = {k: v.tolist() for k, v in getattr(field.marginal, "constants", {}).items()}
        varies = isinstance(field.marginal, Conditional)
        fields[name] = job.laws[name], field.expansion, trends, sorted(formulas) * varies
    return tables.get("constants", {}) | tables.get("derived", {}) | fields


def _has_other_model(job: Job, ours: dict[str, str], other: Run) -> bool:
    """Whether a stored run is known to have another model than a job with these digests."""
    theirs = other.account.digests
    if ours and theirs and not same_model(theirs, ours):
        return True
    first, second = _invocation(job, ours), _invocation(other.job, theirs)
    return any(first[key] != second[key] for key in first.keys() & second.keys())


def _invocation(job: Job, files: Iterable[str]) -> dict[str, Any]:
    """How a job calls its model and reads the outputs, which the digests of `files` do not show.

    The names of those files are left out, since a copy of a file is the same model.
    """
    model = job.tables()["model"]
    parts = {f"outputs.{name}": table for name, table in model.get("outputs", {}).items()}
    if "python" in model:
        parts["function"] = model["python"].rpartition(":")[2]
    if "command" in model:
        command = " ".join(listed(model["command"]))
        for file in sorted(files, key=len, reverse=True):
            command = command.replace(file, "")
        parts |= {"command": command.split(), "output": model["output"]}
    return parts


def _pilot(job: Job, other: Run) -> dict[str, State]:
    """Another run's batches, as this one's own, with their calls already paid for."""
    walks, theirs, ours = other.findings, other.job.tables(), job.tables()
    if not (type(walks) is WalksFindings and walks.done and other.job.goal.thresholds):
        raise JobError("method.pilot: must be a finished run of `walks` for a probability")
    rules = walks.batches()[0].rules
    if type(rules.kernel) not in KERNELS.values() or rules.ties != "poisson":
        raise JobError("method.pilot: its walks must use a built-in kernel and the default ties")
    same_inputs = list(theirs["inputs"].items()) == list(ours["inputs"].items())
    if not same_inputs or theirs["dependence"] != ours["dependence"]:
        raise JobError("method.pilot: that run has other inputs")
    if other.job.goal.sign != job.goal.sign or other.job.goal.level > job.goal.level:
        raise JobError(f"method.pilot: that run is for {other.job.goal}, which does not lead here")
    same_formulas = plain_tables(other.job.scope) == plain_tables(job.scope)
    if not same_formulas or other.job.goal.subject != job.goal.subject:
        raise JobError("method.pilot: that run has other constants or formulas")
    if not same_model(other.account.digests, digests := job.build_model(None)[1]):
        raise JobError("method.pilot: that run has another model, or the model has changed")
    if _has_other_model(job, digests, other):
        return _new_pilot("a run that calls the model in another way")
    if other.job.goal.level < job.goal.level:
        # Taking its many walks further would cost more than the few of a new pilot do in all.
        return _new_pilot(f"a run for {other.job.goal}, which stops short of this event")
    states = {batch.name: {**batch.state(), "calls": 0} for batch in walks.batches()}
    for state in states.values():
        state["tally"]["calls"] = 0
    return {**states, PILOT: {"count": walks.count, "calls": 0}}


def _new_pilot(given: str) -> dict[str, State]:
    note = f"method.pilot is {given}, so a new pilot was made"
    return {PILOT: {"count": 0, "note": note, "calls": 0}}


def _simulations(job: Job, path: Path, keys: DataTable) -> dict[str, State]:
    if not path.is_dir():
        return _from_table(job, Sheet.read(path, labels(job.space.columns), keys.sheet), keys)
    if keys.sheet is not None:
        raise JobError("method.sheet: would be ignored, since method.data is a run directory")
    other = Run.open(path)
    other_model = _has_other_model(job, job.build_model(None)[1], other)
    for name in _changed_values(job, other.job):
        raise JobError(
            f"method.data: `{name}` was different in {path}, and it reaches the model, so "
            "those simulations are of another one. Leave method.data out."
        )
    table = simulations_for(job, other, path)
    for name, column in zip(job.scope.design, table.settings.T, strict=True):
        if np.isnan(column).any() and canonical(name) in _seen_by_simulator(job):
            raise JobError(f"method.data: {path} has no constant or variable named {name}")
    return as_existing(job, table, other_model, _unverified_values(job, other.job))


def _from_table(job: Job, sheet: Sheet, keys: DataTable) -> dict[str, State]:
    names = job.scope.outputs or [OUTPUT]
    if keys.data_output and names != [OUTPUT]:
        raise JobError("method.data_output: would be ignored, since the formulas name the outputs")
    space, scope, settings_of_job = job.space, job.scope, job.problem.settings
    if is_joint := bool(settings_of_job and scope.design and _reaches(job)):
        assert settings_of_job is not None
        space, scope = settings_of_job.joint()[0], scope.jointly()
    points, named, doubts = read_data(sheet, space, keys.data_output, names)
    if not job.scope.has_goal and named[OUTPUT].ndim > 1:
        raise JobError(
            f'{sheet.path}: its output is an array; reduce it, as in formula = "max(output)"'
        )
    for name, words in contradictions(sheet, scope).items():
        if scope.behind([name]) & set(map(canonical, scope.design)):
            continue
        if _names_used(job) is not None and canonical(name) in _seen_by_simulator(job):
            raise JobError(
                f"{words}. It reaches the model, so those simulations are of another one. Correct "
                "the job, or remove those rows."
            )
        doubts.append(
            f"{words}. If the model used that value, the result is wrong. If it did not, remove "
            "the column."
        )
    inputs, settings = np.hsplit(points, [job.space.dimension])
    if not is_joint:
        settings = np.full((len(points), len(job.scope.design)), np.nan)
    table = Simulations.computed(inputs, np.zeros(len(points)), settings=settings, named=named)
    return as_existing(job, table, False, doubts)
