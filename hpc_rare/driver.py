"""A job, a run directory and workers, brought together. The CLI and the API both come here."""

import contextlib
import logging
import math
import platform
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from hpc_rare.core import Floats, Goal, JobError, Method, Progress, Result, RunError, State
from hpc_rare.job import resume
from hpc_rare.job.job import Job
from hpc_rare.report.progress import Watch
from hpc_rare.report.table import as_columns
from hpc_rare.report.text import as_json
from hpc_rare.runtime import slurm
from hpc_rare.runtime.master import Master, Schedule, Usage
from hpc_rare.runtime.stop import Stop
from hpc_rare.runtime.team import Hire
from hpc_rare.runtime.worker import Worker
from hpc_rare.runtime.workers import Workers
from hpc_rare.storage import durable
from hpc_rare.storage.checkpoint import Checkpoint
from hpc_rare.storage.journal import Journal, read_header
from hpc_rare.storage.lock import Lock
from hpc_rare.version import VERSION

RESULT = "result.json"

log = logging.getLogger(__name__)


@dataclass
class Run:
    """A job and all that has been computed for it."""

    job: Job
    method: Method
    digests: dict[str, str] = field(default_factory=dict)
    usage: Usage = field(default_factory=Usage)
    calls: int = 0
    failed: int = 0
    stopped_by: str | None = None
    model_changes: int = 0

    @classmethod
    def begin(cls, job: Job, saved: dict[str, State]) -> "Run":
        """From a settled job."""
        assert job.run.seed is not None
        return cls(job, job.method.build(job.problem, job.run.seed, saved))

    @classmethod
    def open(cls, folder: Path) -> "Run":
        """From a run directory alone."""
        saved = Checkpoint(folder).load()
        return cls.begin(Job.read(saved.run["job"], folder), saved.tasks).continuing(saved.run)

    def continuing(self, header: dict[str, Any]) -> "Run":
        counts = {key: header[key] for key in ("calls", "failed", "stopped_by", "model_changes")}
        return replace(self, digests=header["digests"], usage=Usage(**header["usage"]), **counts)

    def header(self) -> dict[str, Any]:
        libraries = {name: metadata.version(name) for name in ("numpy", "scipy", "h5py")}
        return {
            "job": self.job.tables(),
            "digests": self.digests,
            "usage": asdict(self.usage),
            "calls": self.calls,
            "failed": self.failed,
            "stopped_by": self.stopped_by,
            "model_changes": self.model_changes,
            "versions": {
                "hpc-rare": VERSION,
                "python": platform.python_version(),
                **libraries,
            },
        }

    def evaluations(self, folder: Path) -> tuple[Floats, Floats]:
        """Every stored point once, ``(n, d)``, and its output, which is NaN if the model failed."""
        stored = Journal(folder, self.job.space.dimension).read(), self.method.samples()
        points, outputs = (np.concatenate(part) for part in zip(*stored, strict=True))
        first: dict[bytes, int] = {}
        for row, point in enumerate(points):
            first.setdefault(point.tobytes(), row)
        rows = list(first.values())
        return points[rows], outputs[rows]

    def table(self, what: str, folder: Path) -> dict[str, np.ndarray]:
        """The "evaluations", the "failures" among the stored states, or the tail "curve"."""
        if what == "curve":
            return self.method.curve()
        if what == "evaluations":
            points, outputs = self.evaluations(folder)
        elif what == "failures":
            points, outputs = self._failure_states()
        else:
            raise JobError(f"cannot export {what!r}; the choices are evaluations, failures, curve")
        extra = {"output": outputs, "status": np.where(np.isnan(outputs), "failed", "ok")}
        return as_columns(self.job.space.columns, points, extra)

    def _failure_states(self) -> tuple[Floats, Floats]:
        goal, (points, outputs) = self.job.goal, self.method.samples()
        if goal.thresholds:
            level = goal.level
        elif (
            goal.probability is not None
            and (found := self.method.answer(goal).estimate) is not None
        ):
            level = goal.sign * found
        else:
            raise JobError("this run has no threshold, and so no failure domain")
        failing = goal.sign * outputs > level
        return points[failing], outputs[failing]

    def result(self, goal: Goal | None = None) -> Result:
        goal, done = goal or self.job.goal, self.method.done
        answer = self.method.answer(goal)
        warnings = []
        if not done:
            cause = f"was stopped by {self.stopped_by}" if self.stopped_by else "is not finished"
            raised = (
                "Raise run.max_calls and repeat" if self.stopped_by == "max_calls" else "Repeat"
            )
            text = self.method.progress().text
            warnings.append(f"The run {cause}: {text}. {raised} its command to resume.")
        if self.failed:
            warnings.append(
                f"The model failed at {self.failed:,} points, which were counted as "
                f"{self.job.model.on_failure!r}. The result is only as good as that choice."
            )
        if self.model_changes:
            warnings.append("The model was changed during the run; its outputs must not have been.")
        assert self.job.run.seed is not None
        return Result(
            status="complete" if done else "stopped",
            method=self.job.method.name,
            quantity=goal.quantity,
            question=str(goal),
            estimate=answer.estimate,
            interval=answer.interval,
            confidence=goal.confidence,
            cov=answer.cov,
            calls=self.calls,
            failed_calls=self.failed,
            warnings=warnings + answer.warnings,
            seed=self.job.run.seed,
            stopped_by=None if done else self.stopped_by,
            details=answer.details,
            time={kind: max(0.0, seconds) for kind, seconds in asdict(self.usage).items()},
        )


def execute(
    job: Job,
    out: Path | None,
    hire: Hire,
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
    with contextlib.ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))
        workers = stack.enter_context(hire(model))
        stack.enter_context(stop.after(job.run.max_time, "max_time"))
        stack.enter_context(stop.after(slurm.seconds_left(), "allocation"))
        _load_model(workers, stop)

        journal = stack.enter_context(contextlib.closing(Journal(out, job.space.dimension)))
        if out is None:
            run = Run.begin(resume.settle(job, {}), {})
        else:
            lock, checkpoint = stack.enter_context(Lock(out)), Checkpoint(out)
            run = _resume(job, digests, checkpoint, journal, accept_model_change)
            (out / RESULT).unlink(missing_ok=True)

        grain = job.run.grain
        if grain == "auto" and not model.simulator.in_process:
            grain = "evaluation"
        schedule = Schedule(grain, job.run.max_calls or math.inf, job.run.checkpoint_interval)
        master = Master(run.method, model, workers, journal, schedule, stop, replace(run.usage))

        def save() -> None:
            run.calls, run.failed, run.stopped_by = master.calls, journal.failed, stop.reason
            run.usage = replace(master.usage)
            if out is not None:
                lock.check()
                checkpoint.save(run.header(), run.method.tasks)

        def look() -> Progress:
            now = run.method.progress()
            return replace(now, text=f"{master.calls:,} calls, {now.text}")

        with progress() if progress else contextlib.nullcontext(lambda look: None) as watch:
            master.run(save, lambda: watch(look))
        result = run.result()
        if out is not None:
            durable.replace(out / RESULT, f"{as_json(result)}\n".encode())
        announce(result)
        return result


def _load_model(workers: Workers, stop: Stop) -> None:
    """Have one worker load the model, so that a bad one is refused before anything is written."""
    workers.submit(None, Worker.prepare)
    while (collected := workers.collect(0.1)) is None:
        if stop.reason is not None:
            workers.interrupt()
            collected = workers.collect(3)
            break
    if collected is not None and collected[1].error is not None:
        raise collected[1].error


def _resume(
    job: Job, digests: dict[str, str], checkpoint: Checkpoint, journal: Journal, accept: bool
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

    run = Run.begin(job, saved.tasks if saved else {})
    if saved is not None:
        run = run.continuing(saved.run)
        log.info("resuming %s after %s calls", checkpoint.path.parent, f"{run.calls:,}")
    run.digests = digests
    run.model_changes += changed
    journal.open(run.header())
    if journal.failed and job.model.on_failure == "stop":
        raise RunError("the journal holds failed points; set model.on_failure as it was")
    return run
