"""A job, a run directory and workers, brought together. The CLI and the API both come here."""

import contextlib
import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from threadpoolctl import threadpool_limits

from hpc_rare.core import JobError, Progress, Result, RunError, State, Task
from hpc_rare.job.job import Job
from hpc_rare.methods.base.plan import EXISTING
from hpc_rare.report.progress import Watch
from hpc_rare.report.text import as_json
from hpc_rare.runner import resume
from hpc_rare.runner.existing import existing_work
from hpc_rare.runner.stored import Run
from hpc_rare.runtime import slurm
from hpc_rare.runtime.launch import StartPool
from hpc_rare.runtime.master import Keeper, Master, Schedule, load_model
from hpc_rare.runtime.stop import Stop
from hpc_rare.storage import durable
from hpc_rare.storage.checkpoint import Checkpoint
from hpc_rare.storage.journal import Journal, read_header
from hpc_rare.storage.lock import Lock

RESULT = "result.json"

log = logging.getLogger(__name__)


def execute(
    job: Job,
    out: Path | None,
    start_pool: StartPool,
    stop: Stop,
    accept_model_change: bool = False,
    progress: Callable[[], contextlib.AbstractContextManager[Watch]] | None = None,
    announce: Callable[[Result], None] = lambda result: None,
) -> Result:
    """Start or resume a run.

    `announce` gets the result before the workers are dismissed, which under MPI can mean
    ending every rank.
    """
    out = out and out.resolve()
    if out is not None and out.exists() and not out.is_dir():
        raise JobError(f"{out} is a file, and cannot be the run directory")
    model, digests = job.build_model(out)
    existing = existing_work(job)
    with contextlib.ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))
        workers = stack.enter_context(start_pool(model))
        stack.enter_context(stop.after(job.run.max_time, "max_time"))
        stack.enter_context(stop.after(slurm.seconds_left(), "allocation"))
        load_model(workers, stop)

        journal = stack.enter_context(contextlib.closing(Journal(out, job.space.dimension)))
        directory = None
        if out is None:
            run = Run.begin(resume.settle(job, {}), existing)
        else:
            directory = stack.enter_context(Lock(out)), Checkpoint(out)
            run = _resume(job, digests, existing, directory[1], journal, accept_model_change)
            (out / RESULT).unlink(missing_ok=True)

        most_calls = job.run.max_calls or math.inf
        schedule = Schedule(job.grain(model), most_calls, job.run.checkpoint_interval)
        master = Master(run.method, model, workers, journal, schedule, stop, replace(run.usage))

        with progress() if progress else contextlib.nullcontext(lambda look: None) as watch:
            master.run(_RunKeeper(run, master, journal, stop, directory, watch))
        result = run.result()
        if out is not None:
            durable.replace(out / RESULT, f"{as_json(result)}\n".encode())
        announce(result)
        return result


@dataclass
class _RunKeeper(Keeper):
    run: Run
    master: Master
    journal: Journal
    stop: Stop
    directory: tuple[Lock, Checkpoint] | None
    show: Watch

    def save(self) -> None:
        run = self.run
        run.calls, run.usage = self.master.calls, replace(self.master.usage)
        run.failed, run.stopped_by = self.journal.failed, self.stop.reason
        if self.directory is not None:
            lock, checkpoint = self.directory
            lock.check()
            checkpoint.save(run.header(), run.method.tasks)

    def set_aside(self, task: Task) -> None:
        if self.directory is not None:
            lock, checkpoint = self.directory
            lock.check()
            checkpoint.set_aside(task)

    def watch(self) -> None:
        self.show(self._look)

    def _look(self) -> Progress:
        now = self.run.method.progress()
        return replace(now, text=f"{self.master.calls:,} calls, {now.text}")


def _resume(
    job: Job,
    digests: dict[str, str],
    existing: dict[str, State],
    checkpoint: Checkpoint,
    journal: Journal,
    accept: bool,
) -> Run:
    """Continue what a run directory holds, if anything, after checking that the job fits it."""
    saved = checkpoint.load() if checkpoint.path.exists() else None
    # Without a checkpoint, the journal alone can replay a run.
    earlier = saved.run if saved else read_header(checkpoint.path.parent)
    if earlier is not None and not (earlier["calls"] or journal.has_records()):
        saved = earlier = None  # Nothing was computed, so nothing can be voided.
        journal.discard_if_empty()

    job = resume.settle(job, earlier["job"] if earlier else {})
    changed = False
    if earlier is not None:
        resume.check_same_problem(job, earlier["job"])
        resume.check_same_failures(job, earlier["job"], earlier["failed"])
        try:
            resume.check_same_model(
                job.tables()["model"], digests, earlier["job"]["model"], earlier["digests"]
            )
        except JobError:
            if not accept:
                raise
            changed = True

    tasks = saved.tasks if saved else {}
    run = Run.begin(
        job, existing | {name: tasks[name] for name in tasks if not name.startswith(EXISTING)}
    )
    if saved is not None:
        run = run.continuing(saved.run)
        log.info("resuming %s after %s calls", checkpoint.path.parent, f"{run.calls:,}")
    run.digests = digests
    run.model_changes += changed
    journal.open(run.header())
    if journal.failed and job.model.on_failure == "stop":
        raise RunError("the journal holds failed points; set model.on_failure as it was")
    return run
