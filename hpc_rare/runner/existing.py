"""Work from elsewhere that a job starts from, as saved states for its method."""

import hashlib

from hpc_rare.core import JobError, State
from hpc_rare.inputs.space import labels
from hpc_rare.job.data import check_support, read_csv
from hpc_rare.job.job import Job
from hpc_rare.methods.base.findings import EXISTING
from hpc_rare.methods.base.keys import DataTable
from hpc_rare.methods.importance.answer import PILOT
from hpc_rare.methods.importance.keys import ImportanceTable
from hpc_rare.methods.walks.answer import WalksFindings
from hpc_rare.models.fingerprint import same_model
from hpc_rare.runner.stored import Run
from hpc_rare.runner.tables import evaluations
from hpc_rare.walks.kernels import KERNELS


def existing_work(job: Job) -> dict[str, State]:
    """The states of the tasks that stand for a job's `data` or `pilot`, by name."""
    if isinstance(job.method, DataTable) and job.method.data is not None:
        return _simulations(job, job.method.data, job.method.data_output)
    if isinstance(job.method, ImportanceTable) and job.method.pilot is not None:
        return _pilot(job, Run.open(job.problem.folder / job.method.pilot))
    return {}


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
        raise JobError(
            f"method.pilot: that run is for {other.job.goal}, which goes past or away from this event"
        )
    if not same_model(other.account.digests, job.build_model(None)[1]):
        raise JobError("method.pilot: that run has another model, or the model has changed")
    if other.job.goal.level < job.goal.level:
        # Taking its many walks further would cost more than the few of a new pilot do in all.
        note = (
            f"method.pilot is a run for {other.job.goal}, which stops short of this event, so a "
            "new pilot was made"
        )
        return {PILOT: {"count": 0, "note": note, "calls": 0}}
    states = {batch.name: {**batch.state(), "calls": 0} for batch in walks.batches()}
    for state in states.values():
        state["tally"]["calls"] = 0
    return {**states, PILOT: {"count": walks.count, "calls": 0}}


def _simulations(job: Job, data: str, output: str | None) -> dict[str, State]:
    other_model, doubts = False, list[str]()
    if (path := job.problem.folder / data).is_dir():
        other = Run.open(path)
        theirs, ours = labels(other.job.space.columns), labels(job.space.columns)
        if sorted(theirs) != sorted(ours):
            raise JobError(f"method.data: {path} has other inputs: {', '.join(theirs):.200}")
        digests = other.account.digests, job.build_model(None)[1]
        other_model = all(digests) and not same_model(*digests)
        points, outputs = evaluations(other, path)
        points = points[:, [theirs.index(name) for name in ours]]
        check_support(job.space, points, [f"{path}, point {row + 1}" for row in range(len(points))])
    else:
        points, outputs, doubts = read_csv(path, job.space, output)
    name = EXISTING + hashlib.sha256(points.tobytes() + outputs.tobytes()).hexdigest()[:8]
    state = {"points": points, "outputs": outputs, "other_model": other_model, "calls": 0}
    return {name: state | ({"doubts": "\n".join(doubts)} if doubts else {})}
