"""A run: a job and all that has been computed for it, in memory or from its directory.

Opening a run never starts its method's plan. A finished run answers its own question with the
result that it stored, and any other from its findings.
"""

import contextlib
import math
import platform
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, replace
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from hpc_rare.core import Answer, Code, Diagnostic, Goal, JobError, OutOfReach, State
from hpc_rare.job.file import read_tables
from hpc_rare.job.job import Job
from hpc_rare.job.labels import Labels
from hpc_rare.methods.base.findings import EXISTING, Findings
from hpc_rare.methods.base.tasks import Stored
from hpc_rare.methods.registry import method_tables
from hpc_rare.methods.study.answer import StudyFindings
from hpc_rare.methods.study.plan import method_for
from hpc_rare.models.model import Doubts
from hpc_rare.reading import format_1, format_2
from hpc_rare.reading.labelled import labelled
from hpc_rare.reading.modes import Mode, failure_modes
from hpc_rare.report.fields import answer_fields, plain, with_pairs
from hpc_rare.report.result import Result
from hpc_rare.runtime.usage import Usage
from hpc_rare.storage.checkpoint import Checkpoint, Saved
from hpc_rare.version import VERSION

_LIKELY = 0.9
"""A quantile that is passed more often than this was probably meant for the other tail."""

_MOST_FRUITLESS = 2
"""After this many allocations in a row without a finished simulation, a job is not requeued."""

_FRUITLESS = Diagnostic(
    Code.RESOURCES,
    "No simulation has finished in the last {} allocations. Ask for a longer time limit, or set "
    "model.timeout if the simulator hangs.",
)
_CRASHED = Diagnostic(
    Code.CRASHES,
    "The model crashed at {:,} points, which {} {!r}. The result is only as good as that choice.",
)
_OTHER_TAIL = Diagnostic(
    Code.LIKELY_SLIP,
    "This is the output passed {:.10g} of the time. For the rare end, give the small probability, "
    "{:.3g}, and its tail. This value is the {} tail's, and is better estimated as such.",
)
_AS_OF_CHECKPOINT = " These figures are from its last checkpoint. Later simulations are kept too."
_MODEL_CHANGED = Diagnostic(
    Code.OTHER_MODEL, "The model was changed during the run; its outputs must not have been."
)
UPGRADED = Diagnostic(
    Code.EARLIER_RELEASE,
    "An earlier release of hpc-rare began this run. It went on with today's algorithm, reusing "
    "the stored evaluations where it could, so its seed alone may not reproduce it.",
)


@dataclass
class Account:
    """What a run has done so far, over all its starts.

    Attributes
    ----------
    digests : dict
        A digest of each file that the answer depends on.
    calls, failed : int
        The model's evaluations, and those of them that gave no output.
    coarse_calls : int
        The evaluations of a coarse model.
    retried : int
        The crashed calls that were made again on request, beyond a budget.
    revision : int or None
        The revision of the plan that the tasks belong to.
    upgraded : bool
        Whether an earlier release began the run.
    progress : str
        How far the plan had got, in its own words.
    doubts : dict
        A warning for each kind of reason to distrust the model's outputs.
    set_aside : list of str
        The workers that failed where others did not.
    hosts : list of str
        Where its workers have run.
    date : str
        The day of its last simulation, in UTC.
    fruitless : int
        The allocations in a row that have ended before any simulation did.
    result : dict or None
        The fields of the result, once the run is finished.
    """

    digests: dict[str, str] = field(default_factory=dict)
    calls: int = 0
    failed: int = 0
    coarse_calls: int = 0
    retried: int = 0
    stopped_by: str | None = None
    model_changes: int = 0
    revision: int | None = None
    upgraded: bool = False
    progress: str = ""
    doubts: Doubts = field(default_factory=dict)
    set_aside: list[str] = field(default_factory=list)
    hosts: list[str] = field(default_factory=list)
    date: str = ""
    fruitless: int = 0
    result: State | None = None


def read_job(file: Path, settings: Iterable[str] = ()) -> Job:
    """The job in a file, with each ``table.key=value`` of `settings` applied."""
    return Job.read(read_tables(file, settings), file.parent, method_tables())


def load_saved(checkpoint: Checkpoint) -> Saved:
    """What a checkpoint of any format holds, as today's format would hold it."""
    saved = checkpoint.load()
    if saved.version == 1:
        format_1.migrate(saved.run, saved.tasks, checkpoint.path.parent)
    if saved.version <= 2:
        format_2.migrate(saved.run)
    return saved


def data_doubts(existing: dict[str, State]) -> list[Diagnostic]:
    """The warnings that came with work from elsewhere."""
    texts = (text for state in existing.values() for text in state.get("doubts", "").splitlines())
    return [Diagnostic(Code.DOUBTFUL_DATA, text) for text in texts]


class Run:
    """A settled job, with the states of its tasks and, if it is only to be read, their header."""

    def __init__(self, job: Job, saved: dict[str, State], header: State | None = None):
        assert job.run.seed is not None
        header = header or {}
        self.job, self.method = job, method_for(job.method.name, job.scope.is_study)
        self.versions: dict[str, str] = header.get("versions", {})
        self.usage = Usage(**header.get("usage", {}))
        self.account = Account(**{key: header[key] for key in vars(Account()) if key in header})
        stored = header.get("doubts", {})
        self.account.doubts = {kind: Diagnostic.from_plain(stored[kind]) for kind in stored}
        tasks = {name: Stored(name, state) for name, state in saved.items()}
        given = job.method, job.problem, job.run.seed, tasks, self.account.result is not None
        self.findings: Findings = self.method.findings(*given, **header.get("findings", {}))

    @classmethod
    def open(cls, folder: Path) -> "Run":
        """From a run directory alone, which is left as it is."""
        saved = load_saved(Checkpoint(folder))
        job = Job.read(saved.run["job"], folder, method_tables())
        run = cls(
            replace(job, labels=Labels(**saved.run.get("labels", {}))), saved.tasks, saved.run
        )
        run.job = run._at_its_setting()
        return run

    def _at_its_setting(self) -> Job:
        """The job with the design, or the laws of the swept value, that the estimate is for."""
        findings = self.findings
        return self.job.at(findings.setting()) if isinstance(findings, StudyFindings) else self.job

    def header(self) -> dict[str, Any]:
        """All that a checkpoint keeps besides the tasks."""
        header = {"job": self.job.tables(), "usage": asdict(self.usage), "versions": _versions()}
        header["labels"] = asdict(self.job.labels)
        return header | plain({"findings": self.findings.record(), **asdict(self.account)})

    def result(self, goal: Goal | None = None) -> Result:
        """The answer to a goal, by default the job's own, with all that is known against it."""
        goal = goal or self.job.goal
        return labelled(self.bare_result(goal), self.job.labels, self.findings.is_own(goal))

    def bare_result(self, goal: Goal) -> Result:
        """The same without the job's labels, which may change after it has been stored."""
        done, account = self.findings.done, self.account
        if account.result is not None and self.findings.is_own(goal):
            return Result(**with_pairs(account.result))
        answer = self._answer(goal).warned(*self.diagnostics(goal))
        remarks: State = {"workers_set_aside": account.set_aside} if account.set_aside else {}
        if account.fruitless >= _MOST_FRUITLESS and not done:
            remarks["fruitless_allocations"] = account.fruitless
            answer = answer.warned(_FRUITLESS.format(account.fruitless))
        fine = account.calls + account.retried
        calls = fine + math.ceil(self.job.problem.coarse_cost * account.coarse_calls)
        remarks |= {"retried_calls": account.retried} if account.retried else {}
        if (pending := getattr(self.job.method, "pending", None)) is not None:
            remarks["pending"] = pending
        if self.job.coarse is not None:
            remarks |= {"fine_calls": fine, "coarse_calls": account.coarse_calls}
        remarks = self._listed_modes(goal, answer) | self._fits(goal, answer) | remarks
        answer = replace(answer, details=answer.details | remarks)
        return Result(
            status="complete" if done else "stopped",
            method=self.job.method.name,
            quantity=goal.quantity,
            question=str(goal),
            confidence=goal.confidence,
            calls=calls,
            failed_calls=account.failed,
            seed=self.findings.seed,
            stopped_by=None if done else account.stopped_by,
            time=self.usage.totals(),
            **answer_fields(answer),
        )

    def _answer(self, goal: Goal) -> Answer:
        """A method knows how to go further, but only the job knows whether it may."""
        try:
            return self.findings.answer(goal)
        except OutOfReach as error:
            if not (job := self.job).goal.thresholds or job.threshold_may_move:
                raise
            reuse = ", with this one as its method.data" * job.method.is_expensive(job.problem)
            remedy = f"This run keeps to its threshold. Start another run{reuse}."
            raise OutOfReach(error.args[0], remedy) from None

    def event_level(self, answer: Answer | Result | None = None) -> float:
        """The level above which the job's event lies. For a quantile, that is in the answer."""
        if (goal := self.job.goal).thresholds:
            return goal.level
        answer = answer or self.result()
        found = answer.estimate if goal.quantity == "quantile" else answer.details.get("quantile")
        if goal.probability is None or found is None:
            raise JobError("this run has no threshold, and so no failure domain")
        return goal.sign * found

    def modes(self, answer: Answer | Result | None = None) -> list[Mode]:
        """The failure modes. Raises JobError if the run has no sample of its event."""
        answer = answer or self.result()
        if answer.estimate is None or answer.cov is None:
            raise JobError("this run has no sample of its event")
        return failure_modes(self._at_its_setting(), self.findings, self.event_level(answer))

    def _listed_modes(self, goal: Goal, answer: Answer) -> State:
        if self.findings.done and self.findings.is_own(goal):
            with contextlib.suppress(JobError):
                job, modes = self._at_its_setting(), self.modes(answer)
                return {"failure_modes": [mode.details(job) for mode in modes]}
        return {}

    def _fits(self, goal: Goal, answer: Answer) -> State:
        """What the finite number of measurements behind any fitted laws means for this answer."""
        asked = self.findings.done and goal.quantity == "probability" and self.findings.is_own(goal)
        if asked and answer.estimate and self.job.fits():
            from hpc_rare.reading.fit_spread import fit_details

            with contextlib.suppress(JobError):
                return fit_details(self.job, self.findings, answer.estimate)
        return {}

    def _existing(self) -> list[str]:
        return [name for name in self.findings.tasks if name.startswith(EXISTING)]

    def diagnostics(self, goal: Goal) -> list[Diagnostic]:
        """The warnings that come from the run and its job, whatever the method."""
        job, account = self.job, self.account
        found = [] if self.findings.done else [self._unfinished()]
        if account.failed and job.model.on_failure != "stop":
            found.append(
                _CRASHED.format(account.failed, job.method.crash_rule, job.model.on_failure)
            )
        if (passed := goal.probability or 0) > _LIKELY and goal.quantity == "quantile":
            other_tail = "lower" if goal.sign > 0 else "upper"
            found.append(_OTHER_TAIL.format(passed, 1 - passed, other_tail))
        found += [*job.cautions(), *(account.doubts[kind] for kind in sorted(account.doubts))]
        found += data_doubts({name: self.findings.state(name) for name in self._existing()})
        if account.model_changes:
            found.append(_MODEL_CHANGED)
        if account.upgraded:
            found.append(UPGRADED)
        return found

    def _unfinished(self) -> Diagnostic:
        stop = self.account.stopped_by
        cause = f"was stopped by {stop}" if stop else "is not finished"
        remedy = "Raise run.max_calls and repeat" if stop == "max_calls" else "Repeat"
        text = f"The run {cause}: {self.account.progress}. {remedy} its command to resume."
        return Diagnostic(Code.UNFINISHED, text if stop else text + _AS_OF_CHECKPOINT)


@cache
def _versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("numpy", "scipy", "h5py")}
    return {"hpc-rare": VERSION, "python": platform.python_version(), **libraries}
