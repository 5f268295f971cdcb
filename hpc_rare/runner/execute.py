"""A job, a run directory and workers, brought together. The CLI and the API both come here."""

import contextlib
import json
import logging
import math
import os
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from hpc_rare.core import JobError, Progress, State, Task
from hpc_rare.evidence.simulations import Simulations
from hpc_rare.job.job import Job
from hpc_rare.job.labels import Labels
from hpc_rare.methods.base.findings import EXISTING
from hpc_rare.methods.base.keys import DataTable
from hpc_rare.methods.base.plan import Plan
from hpc_rare.methods.registry import METHODS
from hpc_rare.models import fingerprint
from hpc_rare.models.consistency import MIXING, refuse_mixing, trial_points
from hpc_rare.models.model import Doubts, Model, NoOutputs
from hpc_rare.models.segments import STATES
from hpc_rare.reading.run import UPGRADED, Run, data_doubts, load_saved
from hpc_rare.reading.simulations import journalled
from hpc_rare.reading.tables import keep_usual_inputs
from hpc_rare.report.progress import Watch
from hpc_rare.report.result import Result
from hpc_rare.report.text import as_json
from hpc_rare.runner import pace, resume
from hpc_rare.runner.existing import existing_work
from hpc_rare.runner.foresight import USUAL_PROBABILITY, setup_doubts, shortfalls
from hpc_rare.runner.retry import without_failures
from hpc_rare.runner.states import Pruner, pruning
from hpc_rare.runtime import slurm
from hpc_rare.runtime.launch import StartPool, load_model
from hpc_rare.runtime.master import Master
from hpc_rare.runtime.stop import Stop
from hpc_rare.runtime.terms import Schedule
from hpc_rare.storage import durable
from hpc_rare.storage.checkpoint import FORMAT_VERSION, Checkpoint, Saved
from hpc_rare.storage.journal import COARSE, Journal, read_header
from hpc_rare.storage.lock import Lock

RESULT = "result.json"
_COSTLY = 0.01
"""A model that takes this many seconds for a point is worth advice on the pace of its run."""

log = logging.getLogger(__name__)


class Resuming(NamedTuple):
    """What the user allows or asks for, in a run that has begun before."""

    accept_model_change: bool = False
    retry_failed: bool = False


def execute(
    job: Job,
    out: Path | None,
    start_pool: StartPool,
    stop: Stop,
    resuming: Resuming,
    progress: Callable[[], contextlib.AbstractContextManager[Watch]] | None = None,
    announce: Callable[[Result], None] = lambda result: None,
) -> Result:
    """Start or resume a run.

    Parameters
    ----------
    out : Path or None
        The run directory. With None, nothing is written.
    progress : callable, optional
        Opens a display of the run's progress.
    announce : callable, optional
        Gets the result before the workers are dismissed, which under MPI can end every rank.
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
        stack.enter_context(slurm.watching_the_end(stop))
        doubts = load_model(workers, stop) | setup_doubts(model, job.space)

        journal = stack.enter_context(contextlib.closing(Journal(out, job.scope.width)))
        coarse = stack.enter_context(
            contextlib.closing(Journal(out and out / COARSE, journal.width))
        )
        if out is None:
            directory, run = None, Run(resume.settle(job, {}, workers.count), existing)
        else:
            directory = _Directory(stack.enter_context(Lock(out)), out, journal, coarse)
            run = directory.resume(job, model, digests, existing, resuming, workers.count)
        refuse_mixing(run.account.doubts)
        if run.account.result is None:
            plan, most_calls = run.method.plan(run.findings), job.run.max_calls or math.inf
            if job.problem.course:  # A trajectory with no horizon may outlast its plan's forecast.
                most_calls = min(most_calls, getattr(job.method, "calls", None) or math.inf)
            if not run.account.calls:
                early = *job.cautions(), *data_doubts(existing)
                for warning in (*shortfalls(run.job, plan, USUAL_PROBABILITY), *early):
                    log.warning(warning.sentence)
            keep_usual_inputs(run)
            run.account.hosts = sorted({*run.account.hosts, *workers.hosts})
            by_arrival = job.problem.by_arrival and job.method.is_expensive(job.problem)
            interval = job.run.checkpoint_interval
            schedule = Schedule(job.grain(model), most_calls, interval, by_arrival)
            # The model's consistency is checked once, and only by a method that can spare calls.
            no_trial = run.account.calls or job.method.is_expensive(job.problem)
            trial = None if no_trial else trial_points(model, job.space)
            master = Master(plan, model, workers, journal, schedule, stop, run.usage, trial, coarse)
            pruner = stack.enter_context(pruning(model, plan, master, out))
            with progress() if progress else contextlib.nullcontext(lambda look: None) as show:
                keeper = _Keeper(run, plan, master, directory, show, workers.count, pruner)
                keeper.is_costly = not model.simulator.in_process
                keeper.doubt(doubts)
                if job.problem.course:  # Its budgets decide which states it will delete.
                    keeper.save()
                master.run(keeper)
        result = run.result()
        if out is not None:
            if job.problem.course and result.status == "complete":  # A kill may have left some.
                shutil.rmtree(out / STATES, ignore_errors=True)
            _write_result(out / RESULT, result)
        workers.complete = result.status == "complete"
        announce(result)
        return result


def _write_result(path: Path, result: Result) -> None:
    """Leave the file untouched if it holds this result, as this release or an earlier wrote it."""
    text = as_json(result)
    fields = json.loads(text)
    with contextlib.suppress(OSError, ValueError, TypeError):
        if {"diagnostics": fields["diagnostics"]} | json.loads(path.read_bytes()) == fields:
            return
    durable.replace(path, f"{text}\n".encode())


class _Directory:
    """A run directory that this process holds."""

    def __init__(self, lock: Lock, folder: Path, journal: Journal, coarse: Journal):
        self.lock, self.checkpoint = lock, Checkpoint(folder)
        self.journal, self._coarse = journal, coarse

    def resume(
        self,
        job: Job,
        model: Model,
        digests: dict[str, str],
        existing: State,
        asked: Resuming,
        workers: int,
    ) -> Run:
        """Continue what the directory holds, if anything, after checking that the job fits it."""
        folder, revision = self.checkpoint.path.parent, METHODS[job.method.name].revision
        # Without a checkpoint, the journal alone can replay a run.
        saved = Saved(read_header(folder) or {}, {}, FORMAT_VERSION)
        saved.run.pop("doubts", None)  # They are found again, and may be of an earlier format.
        if self.checkpoint.path.exists():
            saved = load_saved(self.checkpoint)
        fruitless = {"fruitless": saved.run.get("fruitless", 0)}
        if not (saved.run.get("calls") or self.journal.has_records() or self._coarse.has_records()):
            saved = Saved({}, {}, FORMAT_VERSION)  # Nothing was computed, so nothing can be voided.
            self.journal.discard_if_empty()
        job, earlier = resume.settle(job, saved.run.get("job", {}), workers), saved.run
        if retry := int(asked.retry_failed and np.isnan(self.journal.read()[1]).sum()):
            if job.problem.course:
                raise JobError("--retry-failed: the states before the crashed segments are gone")
            earlier = earlier | {"failed": 0, "result": None}
        accept = asked.accept_model_change
        extended, changed = resume.check(job, digests, earlier, accept) if earlier else (0, 0)

        tasks = {name: saved.tasks[name] for name in saved.tasks if not name.startswith(EXISTING)}
        same_data = saved.tasks.keys() == tasks.keys() | existing.keys()
        if earlier.get("result") and same_data and not (extended or changed):
            run = Run(job, saved.tasks, earlier)
            if job.labels != Labels(**earlier.get("labels", {})):
                if saved.version < FORMAT_VERSION:
                    self.checkpoint.rewrite_segments()
                self.checkpoint.save(earlier | {"labels": vars(job.labels)}, run.findings.tasks)
            return run

        needs_named = job.scope.is_study and not isinstance(model.simulator, NoOutputs)
        header = {key: earlier[key] for key in earlier.keys() - {"findings", "result"}} | fruitless
        scratch = [name for name, digest in earlier.get("digests", {}).items() if not digest]
        digests = fingerprint.without_scratch(digests, scratch)
        header |= {"digests": digests, "model_changes": earlier.get("model_changes", 0) + changed}
        if retry:
            learns = isinstance(job.method, DataTable) and job.method.is_expensive(job.problem)
            tasks = without_failures(tasks, learns)
            if learns:
                log.warning("%s crashed points are simulated again, beyond method.calls", retry)
                header["retried"] = header.get("retried", 0) + retry
            # In this order, a kill cannot leave a counted crash that the journal does not know.
            self.checkpoint.rewrite_segments()
            self.checkpoint.save(header, Run(job, existing | tasks, header).findings.tasks)
            self.journal.forget_failures()
        self.journal.open(Run(job, {}, header | {"revision": revision}).header(), needs_named)
        if job.coarse is not None:
            self._coarse.open({}, needs_named)
        if earlier:
            kept = max(earlier["calls"], len(self.journal.outputs))
            log.info("resuming %s after %s calls", folder, f"{kept:,}")
        other_plan = bool(earlier) and earlier.get("revision", 1) != revision
        if other_plan or saved.version == 1:
            log.info(UPGRADED.text)
            self.checkpoint.rewrite_segments()
            header["upgraded"] = True
        if other_plan:
            # The earlier job's record no longer fits tasks whose crashes have been taken out.
            whole = self.checkpoint.path.exists() and not retry
            tasks = self._inherit(Run.open(folder) if whole else Run(job, existing | tasks), model)
        (folder / RESULT).unlink(missing_ok=True)
        return Run(job, existing | tasks, header | {"revision": revision})

    def _inherit(self, earlier: Run, model: Model) -> dict[str, State]:
        """The tasks with which today's plan goes on from the run of another revision.

        The evaluations of all its tasks go into the journal first, so that none is lost.
        """
        job, findings, folder = earlier.job, earlier.findings, self.checkpoint.path.parent
        for state in (findings.state(n) for n in findings.tasks if not n.startswith(EXISTING)):
            if "points" in state and "outputs" in state:
                table = Simulations.from_state(state)
                self.journal.add(table.inputs[~table.coarse], table.outputs[~table.coarse])
        journal = journalled(job, folder).counting_crashes_as(model.stand_in)
        return findings.inherit(journal.joined(journalled(job, folder, coarse=True)))


@dataclass
class _Keeper:
    """Keeps the account of a run up to date, saves it, and shows its progress."""

    run: Run
    plan: Plan
    master: Master
    directory: _Directory | None
    show: Watch
    workers: int
    pruner: Pruner | None
    is_costly: bool = False
    """Whether the model is known not to be cheap."""

    def __post_init__(self) -> None:
        account = self.run.account
        self._calls, self._fruitless = account.calls + account.coarse_calls, account.fruitless
        self._advised: set[str] = set()

    def save(self) -> None:
        account, master = self.run.account, self.master
        account.calls, account.failed = master.calls, master.journal.failed
        account.coarse_calls = master.coarse_calls
        account.stopped_by, account.progress = master.stop.reason, self.plan.progress().text
        account.set_aside = list(dict.fromkeys(account.set_aside + master.failures.set_aside))
        ran_out = master.stop.reason in ("allocation", "SIGUSR1") and "SLURM_JOB_ID" in os.environ
        idle = master.calls + master.coarse_calls <= self._calls
        account.fruitless = self._fruitless + ran_out if idle else 0
        if not idle:
            account.date = datetime.now(UTC).date().isoformat()
        if self.directory is not None:
            # Whatever has changed while the run went on was changed by the model itself.
            now = self.run.job.live_digests()
            changed = [name for name in now if now[name] != account.digests.get(name)]
            account.digests = fingerprint.without_scratch(account.digests, changed)
        try:
            if self.plan.done and master.is_sound and account.result is None:
                account.result = vars(self.run.bare_result(self.run.job.goal))
        finally:  # Should the answer fail, the work behind it is still kept.
            if self.directory is not None:
                self.directory.lock.check()
                self.directory.checkpoint.save(self.run.header(), self.plan.tasks)

    def set_aside(self, task: Task) -> None:
        if self.directory is not None:
            self.directory.lock.check()
            self.directory.checkpoint.set_aside(task)

    def doubt(self, doubts: Doubts) -> bool:
        """Record warnings about the model, by kind. Return whether any kind is new."""
        known = self.run.account.doubts
        new = [kind for kind in doubts if kind not in known]
        for kind in (kind for kind in new if kind != MIXING):
            log.warning(doubts[kind].sentence)
        # Of several examples the least is kept, so that the order of arrival does not matter.
        for kind, doubt in doubts.items():
            known[kind] = min(doubt, known.get(kind, doubt), key=lambda each: each.sentence)
        return bool(new)

    def watch(self) -> None:
        self.show(self._look)
        if self.pruner is not None:
            self.pruner.watch()
        seconds = self.master.seconds_a_call
        if "idle" not in self._advised and (self.is_costly or seconds >= _COSTLY):
            self._advise("idle", pace.idling)
        if "slow" not in self._advised and seconds >= _COSTLY:
            self._advise("slow", pace.too_slow, seconds)

    def _advise(self, kind: str, advice: Callable[..., str], *more: float) -> None:
        """It is only logged, since a result must not depend on the workers or on the clock."""
        self._advised.add(kind)
        if words := advice(
            self.run.job, self.plan.forecast(USUAL_PROBABILITY), self.workers, *more
        ):
            log.warning("%s", words)

    def _look(self) -> Progress:
        share, text = self.plan.progress()
        coarse = f" and {count:,} coarse ones" if (count := self.master.coarse_calls) else ""
        return Progress(share, f"{self.master.calls:,} calls{coarse}, {text}")
