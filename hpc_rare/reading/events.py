"""Another event, answered from the simulations that a run has stored.

The weighted sample of `steered` is unbiased for any event, but it has visited only the surroundings
of its own event. It is therefore used only if both events rank the simulations much alike.
Otherwise kriging is fitted to the stored outputs, and its own checks say whether they are enough.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import stats

from hpc_rare.core import Answer, Code, Diagnostic, Floats, JobError
from hpc_rare.formulas.scope import Named
from hpc_rare.job.job import Job
from hpc_rare.methods.auto.answer import AutoFindings
from hpc_rare.methods.base.findings import Findings
from hpc_rare.methods.base.tasks import Stored
from hpc_rare.methods.registry import method_tables
from hpc_rare.methods.steered.answer import SteeredFindings
from hpc_rare.methods.study.answer import StudyFindings
from hpc_rare.methods.study.response import Response, calibrate
from hpc_rare.reading.run import Run
from hpc_rare.report.fields import answer_fields
from hpc_rare.report.result import Result
from hpc_rare.runner.existing import as_existing, simulations_of
from hpc_rare.storage.journal import keys_of
from hpc_rare.surrogates.designs import thin

_ALIKE = 0.9
"""Two events are alike if the ranks of their margins have this correlation, among those simulations
that are in either, and as many of the nearest others."""
_MOST_KRIGED_INPUTS, _MOST_FITTED = 20, 400
"""The most inputs and the most simulations for kriging, which then takes a few seconds."""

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
        whole = run.findings.answer(run.job.goal).warned(*run.diagnostics(run.job.goal))
        notes = [each for each in whole.diagnostics if each.question in ("", f"For {text}")]
        answer = Answer(row["estimate"], row["interval"], row["cov"], notes)
    else:
        points, named = simulations_of(run, folder, job)
        found = _reweighted(run, job, points, named) or _kriged(job, points, named)
        if found is None or found.estimate is None:
            raise JobError(
                f"the {len(points):,} stored simulations cannot support this event. {go_on.text}"
            )
        answer = found.warned(*found.diagnostics, go_on) if found.warnings else found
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
    if run.job.scope.sweep:
        raise JobError("this run is a sweep, and answers for its own event only")
    if run.job.problem.own_kernel is not None:
        raise JobError(f"another event cannot be answered with {run.job.problem.because}")
    if run.job.space.dimension > _MOST_KRIGED_INPUTS:
        tables["method"] = {"name": "steered", "data": "."}
        tables["model"] = {"python": "absent:model"}
    job = Job.read(tables, folder, method_tables())
    # Its limit states serve only as names here.
    return replace(job, problem=replace(job.problem, names=replace(job.scope, limit_states={})))


def _margins(job: Job, points: Floats, named: Named) -> Floats:
    response = Response(job.scope, job.goal, job.scope.event)
    return replace(response, **calibrate(response, points, named, False))(points, named)[0]


def _reweighted(run: Run, job: Job, points: Floats, named: Named) -> Answer | None:
    """The answer from the run's weighted sample, or None if it has none that suits this event."""
    findings: Findings = run.findings
    findings = findings.main() if isinstance(findings, StudyFindings) else findings
    findings = findings.chosen if isinstance(findings, AutoFindings) else findings
    # With a coarse model, the sample is too narrow to serve any other event.
    if not (type(findings) is SteeredFindings and findings.counted and findings.goal.thresholds):
        return None
    margins = dict(zip(keys_of(points), _margins(job, points, named), strict=True))
    goal = replace(findings.goal, thresholds=(findings.goal.sign * findings.goal.level,))

    # Each output is replaced by one that passes the old threshold by the new event's margin.
    tasks, pairs, explored = dict(findings.tasks), [], [np.empty(0)]
    for name in (name for name in tasks if "outputs" in findings.state(name)):
        state = findings.state(name)
        new = np.array([margins.get(key, np.nan) for key in keys_of(state["points"])])
        old = goal.sign * state["outputs"] - goal.level
        outputs = np.where(
            np.isfinite(old) & ~np.isnan(new), goal.sign * (goal.level + new), state["outputs"]
        )
        tasks[name] = Stored(name, state | {"outputs": outputs, "calls": 0})
        pairs.append(np.column_stack([old, new]))
        if "extreme" in state.get("note", {}):
            explored.append(old[np.isfinite(old) & (old < 0)])
    if not _are_alike(np.vstack(pairs), np.concatenate(explored)):
        return None
    answer = replace(findings, tasks=tasks).answer_from(findings.counted, goal)
    return replace(answer, details={"answered_by": "the weighted sample"})


def _are_alike(margins: Floats, explored: Floats) -> bool:
    """Whether a sample that was drawn for the old event also covers the new one.

    `margins` is ``(n, 2)``: the old and the new margin of each simulation, above 0 in the event.
    `explored` has the old margins of those extreme points that were outside the old event.
    """
    margins = margins[np.isfinite(margins).all(axis=1)]
    old, new = margins.T
    # A new failure where the old event was far off belongs to a mode that the sample did not visit.
    if not len(explored) or np.any(old[new > 0] < np.median(explored)):
        return False
    ranks = stats.rankdata(-margins, axis=0)
    near = ranks.min(axis=1) <= 2 * np.count_nonzero(margins.max(axis=1) > 0)
    with np.errstate(all="ignore"):
        return bool(near.sum() >= 2 and np.corrcoef(ranks[near].T)[0, 1] > _ALIKE)


def _kriged(job: Job, points: Floats, named: Named) -> Answer | None:
    if job.method.name != "bmp" or not len(points):
        return None
    margins = _margins(job, points, named)
    crashed, on_failure = np.isnan(margins), job.model.on_failure
    # Crashes that count as failures mark a part of the event. Others give nothing to fit.
    rows = np.flatnonzero(~crashed | (on_failure == "event"))
    gaps = np.abs(np.where(crashed, 0, margins))[rows]
    rows = rows[thin(job.space.to_normal(points[rows]), gaps, _MOST_FITTED)]
    data = as_existing(job, points[rows], {k: v[rows] for k, v in named.items()}, False, [])
    plan = (run := Run(job, data)).method.plan(run.findings)
    while (task := plan.ask()) is not None:
        task.tell(np.empty(0))  # With no calls to make, every task is a computation.
        plan.tell(task)
    answer = run.findings.answer(job.goal)
    if on_failure == "safe" and crashed.any():
        answer = answer.warned(_ACROSS_CRASHES)
    return replace(answer, details={"answered_by": "kriging", **answer.details})
