"""Another event, answered from the simulations that a run has stored.

The run's weighted sample answers if it has one that supports the event. Otherwise kriging is fitted
to the stored outputs, and its own checks say whether they are enough. Either answer carries the
doubts that the run had about its simulations.
"""

from collections.abc import Hashable
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpc_rare.core import Answer, Code, Diagnostic, Floats, JobError
from hpc_rare.evidence.questions import probability
from hpc_rare.evidence.simulations import Simulations
from hpc_rare.evidence.support import supports
from hpc_rare.formulas.margins import margin_of
from hpc_rare.job.job import Job
from hpc_rare.job.problem import CRASH_LEVELS
from hpc_rare.methods.base.findings import Findings
from hpc_rare.methods.registry import method_tables
from hpc_rare.methods.study.answer import StudyFindings
from hpc_rare.methods.study.response import Response, calibrate
from hpc_rare.reading.run import Run
from hpc_rare.reading.simulations import as_existing, simulations_for
from hpc_rare.report.fields import answer_fields
from hpc_rare.report.result import Result
from hpc_rare.surrogates.designs import thin

_MOST_KRIGED_INPUTS = 20
"""Kriging is fitted only with at most this many inputs, so that it takes a few seconds."""
_MOST_FITTED = 400
"""The simulations are thinned to this many for kriging, for the same reason."""

_GO_ON = Diagnostic(
    Code.OTHER_QUESTION,
    'To go on from them, run the job with this event, "auto", and method.data = "{folder}".',
)
_ACROSS_CRASHES = Diagnostic(
    Code.CRASHES,
    "Kriging has interpolated across the region of crashes, and has not counted it as safe. The "
    "estimate may be too high.",
)


def answer_event(run: Run, folder: Path, text: str) -> Result:
    """The probability of an event on the stored outputs. No model is called."""
    if not isinstance(text, str):
        raise JobError(f'event: must be text, such as "sag > 10", not {text!r:.80}')
    own, text = run.result(), " ".join(text.split())
    if text == run.job.goal.event:
        return own
    job, go_on = _job_for(run, folder, text), _GO_ON.format(folder=folder)
    if (row := own.details.get("limit_states", {}).get(text)) and row["estimate"] is not None:
        whole = run.findings.answer(run.job.goal)
        concerning = [d for d in whole.diagnostics if d.concerns(text)]
        answer = Answer(row["estimate"], row["interval"], row["cov"], concerning)
    else:
        table = simulations_for(job, run, folder)
        findings = run.findings.main() if isinstance(run.findings, StudyFindings) else run.findings
        found = _reweighted(run.job, findings, job, table) or _kriged(job, table)
        if found is None or found.estimate is None:
            cause = f"the {len(table):,} stored simulations cannot support this event."
            raise JobError(f"{cause} {go_on.text}")
        answer = found.warned(*findings.doubts())
        answer = answer.warned(*answer.diagnostics, go_on) if answer.warnings else answer
    answer = answer.warned(*run.diagnostics(run.job.goal))
    return replace(own, quantity="probability", question=f"P[{text}]", **answer_fields(answer))


def _job_for(run: Run, folder: Path, event: str) -> Job:
    """The run's job, with this event as its goal and with kriging on the data as its method.

    If there are too many inputs for kriging, the method and the model are placeholders that are
    never run. The job then serves only to compute the event's margins.
    """
    tables = run.job.tables()
    goal = {"event": event, "confidence": run.job.goal.confidence}
    model = {"on_failure": run.job.model.on_failure}
    tables |= {"goal": goal, "model": model, "method": {"name": "bmp", "calls": 0, "data": "."}}
    if run.job.scope.setting:
        raise JobError("this run is a sweep or a design, and answers for its own event only")
    if run.job.scope.evidence is not None:
        raise JobError("this run's probability is given evidence, and it answers for its own only")
    if run.job.problem.own_kernel is not None:
        raise JobError(f"another event cannot be answered with {run.job.problem.because}")
    if run.job.space.dimension > _MOST_KRIGED_INPUTS:
        tables["method"] = {"name": "steered", "data": "."}
        tables["model"] = {"python": "absent:model"}
    job = Job.read(tables, folder, method_tables())
    # Its limit states serve only as names here.
    return replace(job, problem=replace(job.problem, names=replace(job.scope, limit_states={})))


def _margins(job: Job, table: Simulations) -> tuple[Floats, dict[Hashable, Floats]]:
    """The margin of a job's event in each row, and that of each of its branches."""
    event, named = job.scope.event, dict(table.named)
    assert event is not None
    response = Response(job.scope, job.goal, event)
    response = replace(response, units=calibrate(response, table.inputs, named, False)["units"])
    margins = response.margins(table.inputs, named)
    branches = {key: margin_of(tree, margins).max(axis=1) for key, tree in event.branches().items()}
    return event.margin(margins), branches


def _reweighted(old_job: Job, findings: Findings, job: Job, table: Simulations) -> Answer | None:
    """The answer from the run's weighted sample, or None if it has none that suits this event."""
    if not (sample := findings.weighted_sample()) or not findings.goal.thresholds:
        return None
    sign, level, own = findings.goal.sign, findings.goal.level, findings.simulations()
    margins, branches = _margins(job, table)
    if (old_event := old_job.scope.event) is not None:
        familiar = old_event.branches()
        branches = {key: branches[key] for key in branches if key not in familiar}

    def at(rows: Simulations, values: Floats) -> Floats:
        return np.append(values, np.nan)[rows.rows_in(table)]

    further = [at(own, branch) for branch in branches.values()]
    if not supports(sign * own.response - level, at(own, margins), further, own.purpose):
        return None
    # A crash counts as it did. So does a point at which the new event has no value.
    new = np.where(sample.rows.sound, at(sample.rows, margins), sample.levels)
    new[np.isnan(new)] = CRASH_LEVELS.get(old_job.model.on_failure, np.nan)
    if np.isnan(new).any():
        return None
    sample = replace(sample, simulations=replace(sample.rows, response=new), sign=1)
    answer = probability(sample, 0.0, job.goal.confidence)
    return answer.with_details({"answered_by": "the weighted sample"}) if answer.estimate else None


def _kriged(job: Job, table: Simulations) -> Answer | None:
    if job.method.name != "bmp" or not len(table):
        return None
    margins = _margins(job, table)[0]
    crashed, on_failure = np.isnan(margins), job.model.on_failure
    # Crashes that count as failures mark a part of the event. Others give nothing to fit.
    rows = np.flatnonzero(~crashed | (on_failure == "event"))
    gaps = np.abs(np.where(crashed, 0, margins))[rows]
    rows = rows[thin(job.space.to_normal(table.inputs[rows]), gaps, _MOST_FITTED)]
    data = as_existing(job, table[rows])
    plan = (run := Run(job, data)).method.plan(run.findings)
    while (task := plan.ask()) is not None:
        task.tell(np.empty(0))  # With no calls to make, every task is a computation.
        plan.tell(task)
    answer = run.findings.answer(job.goal)
    if on_failure == "safe" and crashed.any():
        answer = answer.warned(_ACROSS_CRASHES)
    return replace(answer, details={"answered_by": "kriging", **answer.details})
