"""The panels of a run's figure. Each draws its own columns on one pair of axes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch
from scipy import stats

from hpc_rare.core import Floats, Goal, Result, State

BLUE, RED, GREY = "#2166ac", "#c8402f", "#a0a0a0"


@dataclass(frozen=True)
class Setting:
    """What panels share. `order` lists the inputs, those that matter most first."""

    goal: Goal
    result: Result
    names: list[str]
    order: list[int]

    @property
    def threshold(self) -> float | None:
        if self.goal.thresholds:
            return self.goal.sign * self.goal.level
        return self.result.estimate if self.goal.probability else None

    @property
    def band(self) -> str:
        return f"{100 * self.goal.confidence:.10g}% interval"


def tail(axes: Axes, columns: State, setting: Setting) -> None:
    thresholds, side = columns["threshold"], ">" if setting.goal.sign > 0 else "<"
    axes.fill_between(thresholds, columns["low"], columns["high"], alpha=0.3, label=setting.band)
    axes.plot(thresholds, columns["probability"], label="estimate")
    _mark_threshold(axes.axvline, setting)
    axes.set(title="Tail", xlabel="q", ylabel=f"P[g {side} q]", yscale="log")
    _scale_to(axes.set_xscale, thresholds)


def convergence(axes: Axes, columns: State, setting: Setting) -> None:
    estimate = columns["estimate"]
    errors = np.abs([columns["low"] - estimate, columns["high"] - estimate])
    axes.errorbar(columns["calls"], estimate, errors, fmt="o-", capsize=3, label=setting.band)
    axes.set(title="Convergence", xlabel="calls", ylabel="estimate")
    axes.set_xlim(left=0, right=1.1 * columns["calls"][-1])
    axes.ticklabel_format(scilimits=(-3, 4))


def learning(axes: Axes, columns: State, setting: Setting) -> None:
    known, estimate, result = columns["known"], columns["estimate"], setting.result
    spread = 2 * np.minimum(columns["cov"], 10)
    if setting.goal.quantity == "probability":
        spread = np.hypot(spread, 2 * columns["noise"])
        low, high = estimate * np.exp(-spread), np.minimum(1, estimate * np.exp(spread))
        end = max(estimate[-1], 1e-290)
        axes.set(
            yscale="log", ylim=(max(end / 30, low.min() / 1.2), min(end * 30, high.max() * 1.2))
        )
    else:
        low, high = estimate - np.abs(estimate) * spread, estimate + np.abs(estimate) * spread
    axes.fill_between(known, low, high, alpha=0.3, label="twice its error")
    axes.plot(known, estimate, ".-", label="each turn's estimate")
    if result.estimate is not None:
        axes.axhline(result.estimate, color="black", linestyle=":", label="final")
    axes.set(title="Learning", xlabel="simulations", ylabel="estimate")


def counts(axes: Axes, columns: State, setting: Setting) -> None:
    found = columns["counts"]
    values = np.arange(found.min(), found.max() + 1)
    axes.hist(
        found, np.append(values, values[-1] + 1) - 0.5, density=True, alpha=0.6, label="walks"
    )
    axes.plot(values, stats.poisson.pmf(values, found.mean()), "k.", label="Poisson law")
    axes.set(title="Counts", xlabel=f"draws to pass {columns['threshold'] + 0:.4g}", ylabel="share")


def driver(axes: Axes, columns: State, setting: Setting) -> None:
    """One input's usual law, from its quantiles, beside its values in the event."""
    usual, failing = columns["usual"], columns["failing"]
    both = np.concatenate([usual, failing])
    values, (low, high) = np.unique(both), np.quantile(both, [0.002, 0.998])
    edges = np.linspace(low, high, 50) if low < high else np.array([low - 0.5, low + 0.5])
    if 1 < len(values) <= 50:
        half = np.diff(values).min() / 2.5
        edges = np.column_stack([values - half, values + half]).ravel()
        axes.set_xticks(values[:: 1 + len(values) // 10])
    for sample, colour, label in ((usual, GREY, "usually"), (failing, RED, "in the event")):
        weights = np.full(len(sample), 1 / len(sample))
        axes.hist(sample, edges.tolist(), weights=weights, color=colour, alpha=0.7, label=label)
    axes.set(title="Failure states", xlabel=columns["name"], ylabel="share")


def design(axes: Axes, columns: State, setting: Setting) -> None:
    points, outputs, threshold = columns["points"], columns["outputs"], setting.threshold
    across, *others = setting.order
    heights, failed = points[:, others[0]] if others else outputs, np.isnan(outputs)
    event = (
        np.zeros_like(failed)
        if threshold is None
        else setting.goal.sign * (outputs - threshold) > 0
    )
    groups = (
        (~event & ~failed, "o", BLUE, "simulated" if threshold is None else "safe"),
        (event, "o", RED, "in the event"),
        (failed, "x", "black", "no output"),
    )
    for rows, marker, colour, label in groups:
        if rows.any():
            axes.plot(points[rows, across], heights[rows], marker, color=colour, ms=4, label=label)
    height = setting.names[others[0]] if others else "output"
    axes.set(title="Simulations", xlabel=setting.names[across], ylabel=height)


def shares(axes: Axes, columns: State, setting: Setting) -> None:
    """Each kind of share, by input, for the dozen largest."""
    last = list(columns.values())[-1]
    names = sorted(last, key=last.get)[-12:]
    for index, (kind, values) in enumerate(columns.items()):
        places = np.arange(len(names)) + 0.8 * ((index + 0.5) / len(columns) - 0.5)
        axes.barh(places, [values[name] for name in names], 0.8 / len(columns), label=kind)
    axes.set_yticks(range(len(names)), names)
    axes.set(title="Sensitivity", xlabel="share of the variance")


def bounds(axes: Axes, columns: State, setting: Setting) -> None:
    for key, colour, label in (("high", RED, "upper"), ("low", BLUE, "lower")):
        values = np.where(columns[key] > 0, columns[key], np.nan)
        axes.plot(columns["calls"], values, color=colour, drawstyle="steps-post", label=label)
    axes.set(title="Bounds", xlabel="calls", ylabel="probability")
    if np.any(columns["high"] > 0):
        axes.set(xscale="log" if columns["calls"][-1] > 100 else "linear", yscale="log")


def cubes(axes: Axes, columns: State, setting: Setting) -> None:
    lower, upper, names = columns["lower"], columns["upper"], setting.names
    inside, outside = columns["inside"], columns["outside"]
    groups = (
        (~inside & ~outside, GREY, "undecided"),
        (outside, BLUE, "safe"),
        (inside, RED, "event"),
    )
    for rows, colour, _ in groups:
        if len(names) == 1:
            centres, halves = (upper + lower)[rows, 0] / 2, (upper - lower)[rows, 0] / 2
            axes.errorbar(centres, columns["outputs"][rows], xerr=halves, fmt=".", color=colour)
        else:
            (left, bottom), (right, top) = lower[rows, :2].T, upper[rows, :2].T
            corners = np.array([[left, bottom], [right, bottom], [right, top], [left, top]])
            patches = PolyCollection(list(corners.transpose(2, 0, 1)), linewidths=0.2)
            patches.set(facecolor=colour, edgecolor="white")
            axes.add_collection(patches)
    axes.autoscale()
    if len(names) == 1:
        _mark_threshold(axes.axhline, setting)
    title = "Cubes, in one slice" if len(names) > 2 else "Cubes"
    axes.set(title=title, xlabel=names[0], ylabel=names[1] if len(names) > 1 else "output")
    axes.legend(handles=[Patch(color=colour, label=label) for _, colour, label in groups])


def workers(axes: Axes, columns: State, setting: Setting) -> None:
    """Work is counted when it ends, so the spans are kept wide enough to hold several pieces."""
    totals = np.vstack([np.zeros(4), columns["timeline"]])
    rows = np.linspace(0, len(totals) - 1, min(25, 1 + len(totals) // 4) + 1).round().astype(int)
    totals = totals[np.unique(rows)]
    spent = np.maximum(np.diff(totals[:, 1:], axis=0), 0)
    spent = 100 * spent / np.maximum(spent.sum(axis=1, keepdims=True), 1e-12)
    unit, length = next(
        u for u in (("h", 3600), ("min", 60), ("s", 1e-9)) if totals[-1, 0] > 3 * u[1]
    )
    axes.stackplot(
        totals[:, 0] / max(1, length),
        np.vstack([spent, spent[-1]]).T,
        labels=("model", "overhead", "waiting"),
        colors=(BLUE, "#92c5de", "#e0e0e0"),
        step="post",
    )
    axes.set(title="Workers", xlabel=f"time ({unit})", ylabel="% of their time", ylim=(0, 100))
    axes.margins(x=0)


def _mark_threshold(line: Callable[..., object], setting: Setting) -> None:
    if setting.threshold is not None:
        line(setting.threshold, color="black", linestyle=":", linewidth=1)


def _scale_to(set_scale: Callable[[str], None], values: Floats) -> None:
    if values.min() > 0 and values.max() > 1000 * np.median(values):
        set_scale("log")


PANELS = {
    panel.__name__: panel
    for panel in (
        tail,
        convergence,
        learning,
        bounds,
        cubes,
        counts,
        design,
        shares,
        driver,
        workers,
    )
}
"""In the order in which they are laid out."""
