"""The panels that do not belong to one method. Each function adds one to a page."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from hpc_rare.core import Answer, Floats
from hpc_rare.report.page import BLUE, GREY, RED, Page

_MOST_MARKS = 12
"""The most error bars or named bars that a panel shows well."""
_MOST_ARRAYS = 2
"""This many arrays get a panel each, those that fail most often."""
_MOST_SPANS = 25
"""The most spans of time that a panel shows well."""
_MAP_AREA = 30_000
"""The marks of a map share this area, in square points, and so nearly fill its panel."""
_MOST_BINS = 50
"""The most histogram bins that a panel shows well."""


def tail(page: Page, curve: Mapping[str, Floats]) -> None:
    """The probability at each threshold, from the columns that `Findings.curve` gives."""
    if (finite := np.isfinite(curve["threshold"])).sum() < 2:
        return
    thresholds, estimate, low, high = (column[finite] for column in curve.values())
    subject = page.with_unit("output" if page.goal.subject == "g" else f"{page.goal.subject:.40}")
    side = "above" if page.goal.sign > 0 else "below"
    axes = page.panel("Tail", subject, f"probability of being {side} it")
    axes.fill_between(thresholds, low, high, alpha=0.3, label=page.band)
    axes.plot(thresholds, estimate, label="estimate")
    page.mark_threshold(axes.axvline)
    spans_decades = thresholds.min() > 0 and thresholds.max() > 1000 * np.median(thresholds)
    axes.set(xscale="log" if spans_decades else "linear", yscale="log")


def convergence(page: Page, calls: Sequence[int], answer_from: Callable[[int], Answer]) -> None:
    """The answer against the calls made. It ends with the result, which may rest on more.

    Parameters
    ----------
    calls : sequence of int
        The calls that each piece of work took, in order.
    answer_from : callable
        Gives the answer from the first so many pieces.
    """
    rows = []
    for count in {round(len(calls) ** power) for power in np.linspace(0, 1, _MOST_MARKS) if calls}:
        if (answer := answer_from(count)).estimate is not None and answer.interval:
            rows.append((sum(calls[:count]), answer.estimate, *answer.interval))
    if (result := page.result).estimate is not None and result.interval:
        rows = [row for row in rows if row[0] < result.calls]
        rows.append((result.calls, result.estimate, *result.interval))
    if rows:
        spent, estimate, *ends = np.transpose(sorted(rows))
        axes = page.panel("Convergence", "calls", "estimate")
        axes.errorbar(spent, estimate, abs(ends - estimate), fmt="o-", capsize=3, label=page.band)
        axes.set_xlim(left=0, right=1.1 * spent[-1])
        axes.ticklabel_format(scilimits=(-3, 4))


def shares(page: Page, **labels: str) -> None:
    """The inputs' largest shares of the variance. `labels` name the result's details to show."""
    details = page.result.details
    if not (kinds := {label: details[key] for key, label in labels.items() if key in details}):
        return
    last, axes = list(kinds.values())[-1], page.panel("Sensitivity", "share of the variance")
    names = sorted(last, key=last.get)[-_MOST_MARKS:]
    for index, (kind, values) in enumerate(kinds.items()):
        places = np.arange(len(names)) + 0.8 * ((index + 0.5) / len(kinds) - 0.5)
        axes.barh(places, [values[name] for name in names], 0.8 / len(kinds), label=kind)
    axes.set_yticks(range(len(names)), names)


def influence(page: Page, name: str, usual: Floats, failing: Floats) -> None:
    """A sample of one input's usual law, beside a sample of its values in the event."""
    axes = page.panel("Failure states", page.with_unit(name), "share")
    both = np.concatenate([usual, failing])
    values, (low, high) = np.unique(both), np.quantile(both, [0.002, 0.998])
    edges = np.linspace(low, high, _MOST_BINS) if low < high else np.array([low - 0.5, low + 0.5])
    if 1 < len(values) <= _MOST_BINS:
        half = np.diff(values).min() / 2.5
        edges = np.column_stack([values - half, values + half]).ravel()
        axes.set_xticks(values[:: 1 + len(values) // 10])
    for sample, colour, label in ((usual, GREY, "usually"), (failing, RED, "in the event")):
        weights = np.full(len(sample), 1 / len(sample))
        axes.hist(sample, edges.tolist(), weights=weights, color=colour, alpha=0.7, label=label)


def field(page: Page, name: str, places: Floats, usual: Floats, failing: Floats) -> None:
    """Two samples of a field, ``(n, size)``, at ``(size, axes)`` places: a band, or else a map."""
    widest = np.sort(np.argsort(-np.ptp(places, axis=0), kind="stable")[:2])
    if len(widest := widest[np.ptp(places, axis=0)[widest] > 0]) < 2:
        along = places[:, widest[0] if len(widest) else 0]
        axes, order = page.panel("Field", "position", page.with_unit(name)), np.argsort(along)
        for sample, colour, label in ((usual, GREY, "usually"), (failing, RED, "in the event")):
            band = np.quantile(sample[:, order], [0.05, 0.95], axis=0)
            axes.fill_between(along[order], *band, color=colour, alpha=0.25, linewidth=0)
            mean = sample[:, order].mean(axis=0)
            axes.plot(along[order], mean, color=colour, label=f"{label}: mean and 90% band")
        return
    for title, values in (("mean", failing.mean(axis=0)), ("spread", failing.std(axis=0))):
        axes = page.panel(f"Field in the event: {title}", *("xyz"[axis] for axis in widest))
        # Of the places that hide each other, the most unusual one is drawn last.
        order = np.argsort(np.abs(values - np.median(values)))
        size = np.clip(_MAP_AREA / len(places), 2, 400)
        across, up = places[order][:, widest].T
        dots = axes.scatter(across, up, size, values[order], marker="s", linewidths=0)
        bar = axes.figure.colorbar(dots, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
        bar.set_label(page.with_unit(name), parse_math=False)


def elements(page: Page, table: Mapping[str, np.ndarray]) -> None:
    """The probability along each array, from the columns of `export --what elements`."""
    names = list(dict.fromkeys(table["array"].tolist()))
    likeliest = sorted(names, key=lambda name: -table["cumulative"][table["array"] == name][-1])
    for name in likeliest[:_MOST_ARRAYS]:
        own = {key: column[table["array"] == name] for key, column in table.items()}
        if not own["cumulative"][-1]:
            continue
        axes, index = page.panel("Elements", f"index, for {name:.40}", "probability"), own["index"]
        axes.fill_between(index, own["low"], own["high"], alpha=0.3, step="mid", label=page.band)
        axes.plot(index, own["probability"], drawstyle="steps-mid", label="this element")
        axes.plot(index, own["cumulative"], color=RED, label="any up to it")
        axes.set(xmargin=0, ylim=(0, None))


def workers(page: Page, timeline: Sequence[Sequence[float]]) -> None:
    """How the workers spent their time, from the rows of `Usage.timeline`.

    Work is counted when it ends, so each span is kept wide enough to hold several pieces.
    """
    totals = np.vstack([np.zeros(4), *timeline])
    rows = np.linspace(0, len(totals) - 1, min(_MOST_SPANS, 1 + len(totals) // 4) + 1)
    totals = totals[np.unique(rows.round().astype(int))]
    spent = np.maximum(np.diff(totals[:, 1:], axis=0), 0)
    spent = 100 * spent / np.maximum(spent.sum(axis=1, keepdims=True), 1e-12)
    units = [unit for unit in (("h", 3600), ("min", 60)) if totals[-1, 0] > 3 * unit[1]]
    unit, length = units[0] if units else ("s", 1)
    axes = page.panel("Workers", f"time ({unit})", "% of their time")
    labels, colours = ("model", "overhead", "waiting"), (BLUE, "#92c5de", "#e0e0e0")
    layers = np.vstack([spent, spent[-1]]).T
    axes.stackplot(totals[:, 0] / length, layers, labels=labels, colors=colours, step="post")
    axes.set(ylim=(0, 100), xmargin=0)
