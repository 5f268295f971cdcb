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

_MODES = (
    "An input's usual value is its median. A failure with several causes is counted once, for the "
    "commonest of them, so a mode's share can be less than that of its cause."
)
_DESIGN_VALUES = (
    "The inputs that move most, at the likeliest failure of a mode. They belong to that mode's own "
    "\N{GREEK SMALL LETTER BETA}, and not to a target. \N{GREEK SMALL LETTER ALPHA} is positive "
    "for an input that fails when low, and negative for one that fails when high. A field is shown "
    "where it is most unusual. The table \u201cdesign-values\u201d of hpc-rare export has every "
    "input."
)
_OF_A_SWEEP = (
    "These, and the drivers below, are from the run's sample of failures. That is for the rarest "
    "value of the sweep, or for all its values together if they share one sample."
)
_DERIVATIVES = (
    "The derivative of log p by each parameter, with the others held as the job gives them. The "
    "last column is roughly the change of p if that parameter rises by 1%. Only the largest "
    "changes are shown, and none that may be 0. The table \u201csensitivity\u201d of hpc-rare "
    "export has them all."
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
        page.paragraph(_MODES, "note")
        page.table(rows, ("mode", "share", "what fails", "typical inputs"))


def design_values(page: Document, run: Run) -> None:
    try:
        table = table_of_design_values(run)
    except JobError:
        return
    rows, has_several = [], bool(table["mode"].max() > 1)
    for mode in np.unique(table["mode"])[:_MOST_DESIGN_POINTS]:
        for row in _telling_rows(run, table, mode, _MOST_ROWS // (1 + has_several)):
            label, alpha, value, typical, factor, _, beta = (each[row] for each in table.values())
            unit = unit_of(label, run.job.labels.units)
            given = ("", "") if np.isnan(factor) else (number(typical) + unit, f"{factor:.2f}")
            own = f"{mode}" * has_several, f"{beta:.2f}", label, f"{alpha:+.2f}"
            rows.append((*own, number(value) + unit, *given))
    if rows:
        page.heading("Design values")
        page.paragraph(_DESIGN_VALUES, "note")
        header = "mode", "\N{GREEK SMALL LETTER BETA}", "input", "\N{GREEK SMALL LETTER ALPHA}"
        page.table(rows, (*header, "design value", "characteristic", "partial factor"))


def _telling_rows(run: Run, table: dict[str, np.ndarray], mode: int, most: int) -> list[int]:
    """The rows of the inputs that move most in a mode, and of others with a partial factor."""
    sizes, strongest = np.abs(table["alpha"]), dict[str, int]()
    (own,) = np.nonzero((table["mode"] == mode) & (sizes >= _LEAST_ALPHA))
    for row in own[np.argsort(-sizes[own], kind="stable")]:
        name = (label := table["input"][row]).partition("[")[0]
        strongest.setdefault(name if name in run.job.scope.fields else label, row)
    rows = list(strongest.values())
    factored = [row for row in rows[most:] if not np.isnan(table["partial_factor"][row])]
    return rows[:most] + factored[:most]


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
