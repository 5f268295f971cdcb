"""A run: a job and all that has been computed for it, in memory or from its directory."""

import platform
from dataclasses import asdict, dataclass, field, replace
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from hpc_rare.core import Floats, Goal, JobError, Method, Result, State
from hpc_rare.core.streams import stream
from hpc_rare.estimators.influence import influential_inputs
from hpc_rare.inputs.space import distinct_rows
from hpc_rare.job.job import Job
from hpc_rare.methods.surrogate.keys import KrigingTable, check_learnable
from hpc_rare.report.table import as_columns
from hpc_rare.runtime.master import Usage
from hpc_rare.storage.checkpoint import Checkpoint
from hpc_rare.storage.journal import Journal
from hpc_rare.surrogates.learner import Iteration
from hpc_rare.version import VERSION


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
        return {
            "job": self.job.tables(),
            "digests": self.digests,
            "usage": asdict(self.usage),
            "calls": self.calls,
            "failed": self.failed,
            "stopped_by": self.stopped_by,
            "model_changes": self.model_changes,
            "versions": _versions(),
        }

    def evaluations(self, folder: Path) -> tuple[Floats, Floats]:
        """Every stored point once, ``(n, d)``, and its output, which is NaN if the model failed."""
        stored = Journal(folder, self.job.space.dimension).read(), self.method.samples()
        points, outputs = (np.concatenate(part) for part in zip(*stored, strict=True))
        rows = distinct_rows(points)
        return points[rows], outputs[rows]

    def table(self, what: str, folder: Path) -> dict[str, np.ndarray]:
        """The "evaluations", the "failures", their "drivers", or the tail "curve"."""
        if what == "curve":
            return self.method.curve()
        if what == "evaluations":
            points, outputs = self.evaluations(folder)
        elif what == "failures":
            points, outputs = self.failure_states()
        elif what == "drivers":
            if not len(points := self.failure_states()[0]):
                raise JobError("this run has no failure states")
            return influential_inputs(self.job.space, points)
        else:
            raise JobError(
                f"cannot export {what!r}; the choices are evaluations, failures, drivers, curve"
            )
        extra = {"output": outputs, "status": np.where(np.isnan(outputs), "failed", "ok")}
        return as_columns(self.job.space.columns, points, extra)

    def design(self, folder: Path, count: int) -> dict[str, np.ndarray]:
        """The next points to simulate, by GP-SUR on whatever the run has stored."""
        job, (points, outputs) = self.job, self.evaluations(folder)
        check_learnable(job.problem)
        table = job.method if isinstance(job.method, KrigingTable) else KrigingTable(name="bmp")
        learner, criterion = table.learner(job.problem), table.criterion or "j-gamma"
        if table is not job.method:
            learner = replace(learner, most_fitted=400)
        if not (job.goal.thresholds or job.goal.probability):
            # A mean depends on every level, as far as the walks had to go.
            furthest = float(np.max(outputs[np.isfinite(outputs)], initial=0))
            learner = replace(learner, goal=replace(job.goal, thresholds=(furthest,)))
            criterion = "i-gamma"
        assert job.run.seed is not None
        rng = stream(job.run.seed, f"design-{len(outputs)}")
        if learner.can_fit(points, outputs):
            outputs = np.where(np.isnan(outputs), np.inf, outputs)
            chosen = learner.take(Iteration(points, outputs, {}, criterion, count, rng))["points"]
        else:
            chosen = learner.first_design(count, rng)
        if not len(chosen):
            raise JobError("there is no point to propose: every likely one has been simulated")
        return as_columns(job.space.columns, chosen, {})

    def failure_states(self) -> tuple[Floats, Floats]:
        goal = self.job.goal
        if goal.thresholds:
            level = goal.level
        elif (
            goal.probability is not None
            and (found := self.method.answer(goal).estimate) is not None
        ):
            level = goal.sign * found
        else:
            raise JobError("this run has no threshold, and so no failure domain")
        return self.method.failures(level)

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
                f"The model failed at {self.failed:,} points, which "
                f"{self.job.method.failure_rule} {self.job.model.on_failure!r}. "
                "The result is only as good as that choice."
            )
        if (goal.probability or 0) > 0.9:
            tail = "lower" if goal.sign > 0 else "upper"
            warnings.append(
                f"This is the output passed {goal.probability:.10g} of the time. For the rare end, "
                f"give the small probability, {1 - (goal.probability or 0):.3g}, and its tail. "
                f"This value is the {tail} tail's, and is better estimated as such."
            )
        warnings += self.job.method.cautions(self.job.problem)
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
            bounds=answer.bounds,
            time=self.usage.totals(),
        )


@cache
def _versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("numpy", "scipy", "h5py")}
    return {"hpc-rare": VERSION, "python": platform.python_version(), **libraries}
