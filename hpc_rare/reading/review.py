"""The page for a reviewer: all that a run has to say, and what is needed to repeat it."""

import contextlib
from pathlib import Path
from typing import Any

import numpy as np

from hpc_rare.core import JobError, reliability_index
from hpc_rare.inputs.space import labels
from hpc_rare.reading import tables
from hpc_rare.reading.plot import figure
from hpc_rare.reading.run import Run
from hpc_rare.reading.simulations import stored_simulations
from hpc_rare.report import text
from hpc_rare.report.document import Document
from hpc_rare.report.result import Result

_MOST_ROWS = 20
"""The most rows of a table that are shown, to keep the page short. `export` has all."""
_MOST_VALUES = 8
"""The most values of a list that are shown, for the same reason."""
_MOST_INPUTS = 40
"""The most inputs of a point that are shown, for the same reason."""
_LEAST_SHARE = 0.005
"""An input with a smaller share of the event is left out, since it would be shown as 0%."""
_OWN_SECTIONS = "beta", "failure modes", "limit states", "sweep", "fits", "fit interval"

_MEANING = (
    "The interval covers the error of the method. It takes the model and the distributions as "
    "exact, out to tails that no data may support. A failure mode that is narrow, and that the "
    "output does not lead to, can be missed without a warning."
)
_WARNINGS = (
    "Each of these is a reason why the interval may not hold the truth as often as it says. "
    "Resolve it in the way that it names, or accept it knowingly."
)
_FITS = (
    "Some distributions were fitted to a finite number of measurements. Other samples of that size "
    "would move the probability over about {}. This is apart from the interval above, and assumes "
    "that each distribution has the right form."
)
_DERIVATIVES = (
    "The derivative of log p by each parameter, with the others held as the job gives them. The "
    "last column is the change of p if that parameter rises by 1%."
)


def review_page(run: Run, folder: Path) -> bytes:
    page, result = Document(f"Reliability analysis: {folder.resolve().name}"), run.result()
    _answer(page, result)
    _question(page, run)
    _parts(page, run, result)
    _drivers(page, run, folder)
    page.heading("Figures")
    page.picture(figure(run, "png", captioned=False), "The figures of this run")
    _failed(page, run, folder, result)
    _provenance(page, run, result)
    page.paragraph("Reviewed by, and date", "signature")
    return page.render()


def _show(value: Any, digits: int = 4) -> str:
    if isinstance(value, dict):
        pairs = {key: item for key, item in value.items() if item not in ([], {})}
        forms = {key: "{{{}}}" if isinstance(item, dict) else "{}" for key, item in pairs.items()}
        return ", ".join(f"{k} = {forms[k].format(_show(v, digits))}" for k, v in pairs.items())
    if isinstance(value, list | tuple):
        items = [_show(item, digits) for item in value[:_MOST_VALUES]]
        return f"[{', '.join(items)}{f', … {len(value):,} in all' * (len(value) > len(items))}]"
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    return "not known" if value is None else str(value)


def _answer(page: Document, result: Result) -> None:
    page.paragraph(text.headline(result), "answer")
    rows = [
        row
        for row in text.rows(result)
        if row[0].endswith("% interval") or row[0] in ("bounds", "cov")
    ]
    if result.quantity == "probability" and 0 < (estimate := result.estimate or 0) < 1:
        index, *ends = map(reliability_index, [estimate, *reversed(result.interval or ())])
        within = " in [{:.3f}, {:.3f}]".format(*ends) if ends else ""
        rows.append(("reliability index \N{GREEK SMALL LETTER BETA}", f"{index:.3f}{within}"))
    page.table([*rows, ("status", result.status), ("simulations", f"{result.calls:,}")])
    page.paragraph(_MEANING, "note")
    if interval := result.details.get("fit_interval"):
        page.paragraph(_FITS.format(_show(interval, 2)), "warning")
    page.heading("Warnings")
    page.paragraph(_WARNINGS if result.warnings else "The run's own checks found nothing.", "note")
    for warning in result.warnings:
        page.paragraph(warning, "warning")


def _question(page: Document, run: Run) -> None:
    job, rows = run.job, []
    page.heading("Inputs")
    for name, table in job.inputs.items():
        keys = {**job.laws[name], **table}
        keys |= {"fit": f"{len(table['fit']):,} measurements"} if "fit" in table else {}
        rows.append((name, keys.pop("distribution"), _show(keys, 6)))
    page.table(rows, ("input", "distribution", "given by"))
    given = job.tables()
    for name in ("dependence", "constants", "derived", "limit_states"):
        if pairs := [(key, _show(v, 10)) for key, v in given.get(name, {}).items() if v != []]:
            page.table(pairs, (name.replace("_", " "), ""))


def _parts(page: Document, run: Run, result: Result) -> None:
    details = result.details
    for title, key in (("Measurements", "fits"), ("Limit states", "limit_states")):
        if rows := details.get(key):
            page.heading(title)
            _records(page, [{"name": name, **row} for name, row in rows.items()])
    if rows := details.get("sweep"):
        page.heading("Sweep")
        _records(page, rows)
    if modes := details.get("failure_modes"):
        page.heading("Failure modes")
        rows = [(f"{mode['share']:.0%}", _point(mode["point"])) for mode in modes[:_MOST_ROWS]]
        page.table(rows, ("share", "a typical point"))


def _records(page: Document, rows: list[dict[str, Any]]) -> None:
    keys = list(dict.fromkeys(key for row in rows for key in row))
    page.table(
        [[_show(row.get(key)) for key in keys] for row in rows],
        [key.replace("_", " ") for key in keys],
    )


def _point(values: dict[str, float]) -> str:
    shown = dict(list(values.items())[:_MOST_INPUTS])
    return _show(shown) + ", …" * (len(shown) < len(values))


def _drivers(page: Document, run: Run, folder: Path) -> None:
    with contextlib.suppress(JobError):
        drivers, shares = tables.table(run, folder, "drivers"), dict[str, float]()
        owner = {label: c.name for c in run.job.space.columns for label in c.labels}
        field_of = {field.terms: name for name, field in run.job.scope.fields.items()}
        owner = {label: field_of.get(name, name) for label, name in owner.items()}
        for label, share in zip(drivers["input"], drivers["share"], strict=True):
            shares[owner[label]] = shares.get(owner[label], 0) + share
        place, rows = {label: row for row, label in enumerate(drivers["input"])}, []
        for name in sorted(shares, key=lambda name: -shares[name])[:_MOST_ROWS]:
            columns = "usual_median", "failure_median", "failure_5%", "failure_95%"
            values = [
                _show(float(drivers[key][place[name]])) if name in place else "" for key in columns
            ]
            rows += [(name, f"{shares[name]:.0%}", *values)] * bool(shares[name] > _LEAST_SHARE)
        page.heading("What drives the risk")
        page.table(rows, ("input", "share", "usual median", "median in the event", "5%", "95%"))
        _derivatives(page, run, tables.table(run, folder, "sensitivity"))


def _derivatives(page: Document, run: Run, table: dict[str, np.ndarray]) -> None:
    rows = list(zip(*(column.tolist() for column in table.values()), strict=True))
    effects = [slope * abs(run.job.laws[name][key]) / 100 for name, key, slope, _, _ in rows]
    order = np.argsort(-np.abs(effects), kind="stable")[:_MOST_ROWS]
    page.paragraph(_DERIVATIVES, "note")
    page.table(
        [
            (*rows[i][:2], _show(rows[i][2], 3), _show(rows[i][3:], 3), _change(effects[i]))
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
    return f"\N{MULTIPLICATION SIGN} {np.exp(min(effect, 700)):.2g}"  # exp(710) overflows.


def _failed(page: Document, run: Run, folder: Path, result: Result) -> None:
    page.heading("Crashed simulations")
    if not result.failed_calls:
        page.paragraph("Every simulation gave an output.")
        return
    stored = stored_simulations(run, folder)
    failed, names = stored.points[~stored.sound], labels(run.job.scope.point_columns)
    page.paragraph(
        f"{result.failed_calls:,} of {result.calls:,} simulations gave no output, under "
        f'on_failure = "{run.job.model.on_failure}". The run\'s failures.log has the reasons.'
    )
    with contextlib.suppress(JobError):
        if (crashed := tables.stand_for_crashes(run, tables.failure_states(run)[1])).any():
            page.paragraph(f"Crashes are {crashed.mean():.1%} of the run's sample of the event.")
    rows = [[_point(dict(zip(names, row, strict=True)))] for row in failed[:_MOST_ROWS].tolist()]
    page.table(rows, [f"the first {len(rows)}"])


def _provenance(page: Document, run: Run, result: Result) -> None:
    page.heading("The method's own figures")
    skipped = *_OWN_SECTIONS, "bounds", "cov"
    page.table(
        r for r in text.rows(result) if r[0] not in skipped and not r[0].endswith("% interval")
    )
    page.heading("To repeat the run")
    given = run.job.tables()
    rows = [(name, _show(given[name], 10)) for name in ("model", "goal", "method", "run")]
    rows += [
        ("versions", _show(run.versions)),
        ("hosts", ", ".join(run.account.hosts) or "not kept"),
    ]
    page.table(rows)
    digests = [(name.strip(), digest) for name, digest in run.account.digests.items() if digest]
    if digests:
        page.table(digests, ("the model's file or function", "digest"))
