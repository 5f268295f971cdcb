"""Choosing the panels that fit a run, and saving its figure."""

import contextlib
from pathlib import Path

import numpy as np
from scipy import special

from hpc_rare.core import JobError, Result, State
from hpc_rare.estimators.influence import influential_inputs
from hpc_rare.inputs.space import labels
from hpc_rare.report.figure import draw
from hpc_rare.report.panels import Setting
from hpc_rare.runner.stored import Run
from hpc_rare.storage import durable

KINDS = ("png", "svg", "pdf")
_DRIVERS_SHOWN = 2
_SHARES = {
    "importance_factors": "importance factor",
    "sobol_first": "first-order Sobol index",
    "sobol_total": "total Sobol index",
}


def kind_of(file: Path) -> str:
    if (kind := file.suffix.lower().lstrip(".")) not in KINDS:
        raise JobError(f"{file}: a figure's name must end in .png, .svg or .pdf")
    if not file.parent.is_dir():
        raise JobError(f"{file}: there is no folder {file.parent}")
    return kind


def save_figure(run: Run, file: Path) -> None:
    result, names = run.result(), labels(run.job.space.columns)
    traces, order = [*run.method.traces().items(), *_shares(result)], list(range(len(names)))
    # A run that has no curve or no failure states says so by refusing.
    with contextlib.suppress(JobError):
        curve = run.method.curve()
        if (finite := np.isfinite(curve["threshold"])).sum() > 1:
            traces.append(("tail", {key: column[finite] for key, column in curve.items()}))
    with contextlib.suppress(JobError):
        if strongest := _drivers(run, names):
            order = [names.index(columns["name"]) for columns in strongest]
            traces += [("driver", columns) for columns in strongest]
    if run.usage.timeline and run.usage.timeline[-1][0] > 0:
        traces.append(("workers", {"timeline": run.usage.timeline}))
    durable.replace(file, draw(traces, Setting(run.job.goal, result, names, order), kind_of(file)))


def _shares(result: Result) -> list[tuple[str, State]]:
    found = {label: result.details[key] for key, label in _SHARES.items() if key in result.details}
    return [("shares", found)] if found else []


def _drivers(run: Run, names: list[str]) -> list[State]:
    space, failures = run.job.space, run.failure_states()[0]
    if len(failures) < 30 or run.job.problem.own_kernel is not None:
        return []  # With a density or a path, [inputs] does not give the usual law.
    failures = failures[:: 1 + len(failures) // 20_000]
    scores = special.ndtri((np.arange(4000) + 0.5) / 4000)
    laws = [law for c, law in zip(space.columns, space.marginals, strict=True) for _ in c.labels]
    indices = map(names.index, influential_inputs(space, failures)["input"][:_DRIVERS_SHOWN])
    return [
        {"name": names[i], "usual": laws[i](scores), "failing": failures[:, i]} for i in indices
    ]
