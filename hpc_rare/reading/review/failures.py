"""How the event comes about: its modes, design values and drivers, and where the model crashes."""

import contextlib
from pathlib import Path

import numpy as np

from hpc_rare.core import JobError
from hpc_rare.reading import tables
from hpc_rare.reading.causes import Causes
from hpc_rare.reading.design_values import design_values as table_of_design_values
from hpc_rare.reading.modes import Mode, modes_of
from hpc_rare.reading.run import Run
from hpc_rare.reading.simulations import stored_simulations
from hpc_rare.report.document import Document
from hpc_rare.report.numbers import moved, number, percent, span, unit_of
from hpc_rare.report.result import Result

_MOST_ROWS = 8
"""The most rows of a table, to keep the page short. `export` has all."""
_MOST_DESIGN_POINTS = 3
"""Design values are shown for this many modes, the largest."""
_LEAST_ALPHA = 0.1
"""An input with a smaller factor plays little part in a mode, and is left out."""
_LEAST_SHARE = 0.005
"""An input with a smaller share of the event is left out, since it would be shown as 0%."""
_MOST_PLACES = 3
"""The most places of crashes that are described."""
_MOST_CRASHES = 2000
"""Where the model crashes is taken from this many points."""

_DESIGN_VALUES = (
    "Each input at the likeliest failure of a mode. \N{GREEK SMALL LETTER ALPHA} is positive for "
    "an input that fails when low, and negative for one that fails when high. A field is shown "
    "where it is most unusual."
)
_OF_A_SWEEP = (
    "These, and the drivers below, are from the run's sample of failures. That is for the rarest "
    "value of the sweep, or for all its values together if they share one sample."
)
_DERIVATIVES = (
    "The derivative of log p by each parameter, with the others held as the job gives them. The "
    "last column is roughly the change of p if that parameter rises by 1%. One that may be 0 is "
    "left out."
)


def _where(run: Run, mode: Mode) -> str:
    drivers = mode.drivers(run.job)
    return "; ".join(moved(each, run.job.labels.units) for each in drivers) or "no input stands out"


def modes(page: Document, run: Run, result: Result) -> None:
    with contextlib.suppress(JobError):
        found = run.modes(result)
        rows = [
            (str(index), percent(mode.share), mode.name, _where(run, mode))
            for index, mode in enumerate(found[:_MOST_ROWS], 1)
        ]
        if rest := found[_MOST_ROWS:]:
            rows.append((f"{len(rest)} more", percent(sum(mode.share for mode in rest)), "", ""))
        page.heading("Failure modes")
        if run.job.scope.sweep:
            page.paragraph(_OF_A_SWEEP, "note")
        page.table(rows, ("mode", "share", "what fails", "typical inputs"))


def design_values(page: Document, run: Run) -> None:
    try:
        table, labels = table_of_design_values(run), run.job.labels
    except JobError:
        return
    rows, has_several = [], table["mode"].max() > 1
    for mode in np.unique(table["mode"])[:_MOST_DESIGN_POINTS]:
        (own,), seen = np.nonzero(table["mode"] == mode), set[str]()
        for row in own[np.argsort(-np.abs(table["alpha"][own]), kind="stable")]:
            label, alpha, value, typical, factor = (table[k][row] for k in list(table)[:5])
            name, unit = label.partition("[")[0], unit_of(label, labels.units)
            key = name if name in run.job.scope.fields else label
            if (
                abs(alpha) < _LEAST_ALPHA
                or key in seen
                or len(seen) >= _MOST_ROWS // (1 + has_several)
            ):
                continue
            seen.add(key)
            given = ("", "") if np.isnan(factor) else (number(typical) + unit, f"{factor:.2f}")
            own_mode = f"{mode}" * bool(has_several)
            rows.append((own_mode, label, f"{alpha:+.2f}", number(value) + unit, *given))
    if rows:
        page.heading("Design values")
        page.paragraph(_DESIGN_VALUES, "note")
        header = "\N{GREEK SMALL LETTER ALPHA}", "design value", "characteristic", "partial factor"
        page.table(rows, ("mode", "input", *header))


def drivers(page: Document, run: Run, folder: Path) -> None:
    with contextlib.suppress(JobError):
        table, shares = tables.table(run, folder, "drivers"), dict[str, float]()
        field_of = {field.terms: name for name, field in run.job.scope.fields.items()}
        for label, share in zip(table["input"], table["share"], strict=True):
            name = field_of.get(name := label.partition("[")[0], name)
            shares[name] = shares.get(name, 0) + share * (name not in run.job.scope.hidden)
        place, rows = {label: row for row, label in enumerate(table["input"])}, []
        for name in sorted(shares, key=lambda name: -shares[name])[:_MOST_ROWS]:
            cells, unit = ["", "", ""], unit_of(name, run.job.labels.units)
            if name in place:
                keys = "usual_median", "failure_median", "failure_5%", "failure_95%"
                usual, median, *ends = (float(table[key][place[name]]) for key in keys)
                cells = [number(usual) + unit, number(median) + unit, span(ends) + unit]
            rows += [(name, percent(shares[name]), *cells)] * bool(shares[name] > _LEAST_SHARE)
        page.heading("What drives the risk")
        page.table(rows, ("input", "share", "usual median", "median in the event", "5% to 95%"))
        if run.job.goal.quantity == "probability":
            _derivatives(page, run, tables.table(run, folder, "sensitivity"))


def _derivatives(page: Document, run: Run, table: dict[str, np.ndarray]) -> None:
    every = zip(*(column.tolist() for column in table.values()), strict=True)
    if not (rows := [row for row in every if row[3] * row[4] > 0]):
        return
    effects = [slope * abs(run.job.laws[name][key]) / 100 for name, key, slope, _, _ in rows]
    order = np.argsort(-np.abs(effects), kind="stable")[:_MOST_ROWS]
    page.paragraph(_DERIVATIVES, "note")
    page.table(
        [
            (*rows[i][:2], number(rows[i][2]), span(rows[i][3:], 3), _change(effects[i]))
            for i in order
        ],
        ("input", "parameter", "derivative", "interval", "for 1% more"),
    )


def _change(effect: float) -> str:
    """A change of log p, as a percentage if it is small and otherwise as a factor."""
    if not effect:
        return ""
    if abs(effect) < 1:
        return f"{np.expm1(effect):+.1%}"
    factor = np.exp(min(effect, 700))  # exp(710) overflows.
    return f"\N{MULTIPLICATION SIGN} {number(factor, 2)}"


def crashes(page: Document, run: Run, folder: Path, result: Result) -> None:
    if not result.failed_calls:
        return
    rule = {"event": ", and were counted as failures", "safe": ", and were counted as safe"}
    words = f"{result.failed_calls:,} of {result.calls:,} simulations gave no output"
    words += f"{rule.get(run.job.model.on_failure, '')}."
    with contextlib.suppress(JobError):
        if (crashed := tables.stand_for_crashes(run, tables.failure_states(run)[1])).any():
            words += f" Crashes are {crashed.mean():.1%} of the run's sample of the event."
    page.heading("Crashed simulations")
    page.paragraph(words)
    stored = stored_simulations(run, folder)
    if count := len(points := stored.inputs[~stored.sound][:_MOST_CRASHES]):
        found = modes_of(run.job.space, points, np.ones(count, dtype=int), Causes.unknown(count))
        placed = [mode for mode in found if mode.drivers(run.job)][:_MOST_PLACES]
        rows = [(percent(mode.share), _where(run, mode)) for mode in placed]
        page.table(rows, ("share", "where they happen"))
