"""Choosing the panels that fit a run, and saving its figure."""

import contextlib
from pathlib import Path
from typing import Literal

import numpy as np
from scipy import special

from hpc_rare.core import Floats, JobError
from hpc_rare.estimators.influence import influential_inputs
from hpc_rare.inputs.space import labels
from hpc_rare.reading import fields
from hpc_rare.reading.elements import elements
from hpc_rare.reading.run import Run
from hpc_rare.reading.tables import failure_states, usual_inputs
from hpc_rare.report import panels
from hpc_rare.report.page import Page
from hpc_rare.storage import durable

KINDS = ("png", "svg", "pdf")
_INPUTS_SHOWN = 2
"""This many of the most influential inputs get a histogram each, and so many fields a panel."""
_FEWEST_STATES = 30
"""With fewer failure states than this, there are no histograms."""
_MOST_STATES = 20_000
"""With more failure states than this, they are thinned."""
_FIELD_STATES = 500
"""A field is drawn from about this many of them."""
_USUAL_VALUES = 4000
"""The number of quantiles that stand for an input's own law in its histogram."""


def kind_of(file: Path) -> str:
    if (kind := file.suffix.lower().lstrip(".")) not in KINDS:
        raise JobError(f"{file}: a figure's name must end in .png, .svg or .pdf")
    if not file.parent.is_dir():
        raise JobError(f"{file}: there is no folder {file.parent}")
    return kind


def save_figure(run: Run, file: Path) -> None:
    durable.replace(file, figure(run, kind_of(file)))


def figure(run: Run, kind: str, part: Literal["all", "findings", "workers"] = "all") -> bytes:
    """A file of this kind, with the panels that fit a run. Only the whole has a caption."""
    space, scope = run.job.space, run.job.scope
    failures = _failures(run) if part != "workers" else np.empty((0, 0))
    names, timeline, usual = labels(space.columns), run.usage.timeline, usual_inputs(run)
    ranked = influential_inputs(space, failures, usual)["input"] if len(failures) else names
    order, field_of = (
        [names.index(n) for n in ranked],
        {f.terms: n for n, f in scope.fields.items()},
    )
    owners = [column.name for column in space.columns for _ in column.labels]
    plain = [i for i in order if owners[i] not in field_of and owners[i] not in scope.hidden]
    shown = list(dict.fromkeys(field_of[owners[i]] for i in order if owners[i] in field_of))
    for index in (index for index, owner in enumerate(owners) if owner in field_of):
        names[index] = f"a term of {field_of[owners[index]]}"

    def draw_findings(page: Page) -> None:
        with contextlib.suppress(JobError):  # A run that has no curve says so by refusing.
            if not scope.is_study:
                panels.tail(page, run.findings.curve())
        run.method.panels(run.findings, page)
        with contextlib.suppress(JobError):
            panels.elements(page, elements(run))
        if not len(failures):
            return
        scores = special.ndtri((np.arange(_USUAL_VALUES) + 0.5) / _USUAL_VALUES)
        for name in shown[:_INPUTS_SHOWN]:
            _field(page, run, name, failures[:: 1 + len(failures) // _FIELD_STATES])
        for index in plain[:_INPUTS_SHOWN]:
            values = space.laws[index](scores) if usual is None else usual[:, index]
            panels.influence(page, names[index], values, failures[:, index])

    def draw(page: Page) -> None:
        if part != "workers":
            draw_findings(page)
        if part != "findings" and timeline and timeline[-1][0] > 0:
            panels.workers(page, timeline)

    page = Page(run.job.goal, run.result(), names, order[:_INPUTS_SHOWN])
    return page.render(draw, kind, captioned=part == "all")


def _field(page: Page, run: Run, name: str, failures: Floats) -> None:
    space = run.job.space
    usual = space.to_physical(np.random.default_rng(0).standard_normal(failures.shape))
    samples = (fields.values(run.job, name, each) for each in (usual, failures))
    panels.field(page, name, fields.positions(run.job, name), *samples)


def _failures(run: Run) -> Floats:
    """The failure states to compare with the inputs' laws.

    There are none with a `log_density` or a random path, whose inputs do not follow those laws.
    """
    with contextlib.suppress(JobError):
        states = failure_states(run)[0]
        if len(states) >= _FEWEST_STATES and run.job.problem.own_kernel is None:
            return states[:: 1 + len(states) // _MOST_STATES]
    return np.empty((0, 0))
