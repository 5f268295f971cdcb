"""The panels of the surrogate methods: the estimate as it is learnt, and the simulations."""

import numpy as np

from hpc_rare.methods.active_learning.answer import SurrogateFindings
from hpc_rare.report.page import BLUE, RED, Page
from hpc_rare.report.panels import shares

_RANGE_SHOWN = 30
"""Early estimates can be off by decades, so the axis is cut at this factor from the last one."""
_LARGEST_ERROR = 10
"""The band shows a relative error of at most this, for the same reason."""


def draw(findings: SurrogateFindings, page: Page) -> None:
    if history := findings.history():
        keys = "known", "estimate", "cov", "noise"
        _learning(page, *(np.array([found[key] for found in history]) for key in keys))
    if len(findings.points):
        _simulations(page, findings.points, findings.simulations().outputs)
    shares(page, sobol_first="first-order Sobol index", sobol_total="total Sobol index")


def _learning(page: Page, *columns: np.ndarray) -> None:
    known, estimate, cov, noise = columns
    axes = page.panel("Learning", "simulations", "estimate")
    spread = 2 * np.minimum(cov, _LARGEST_ERROR)
    if page.goal.quantity == "probability":
        spread, end = np.hypot(spread, 2 * noise), max(estimate[-1], 1e-290)
        low, high = estimate * np.exp(-spread), np.minimum(1, estimate * np.exp(spread))
        limits = max(end / _RANGE_SHOWN, low.min() / 1.2), min(end * _RANGE_SHOWN, high.max() * 1.2)
        axes.set(yscale="log", ylim=limits)
    else:
        low, high = estimate - np.abs(estimate) * spread, estimate + np.abs(estimate) * spread
    axes.fill_between(known, low, high, alpha=0.3, label="twice its error")
    axes.plot(known, estimate, ".-", label="each iteration's estimate")
    if page.result.estimate is not None:
        axes.axhline(page.result.estimate, color="black", linestyle=":", label="final")


def _simulations(page: Page, points: np.ndarray, outputs: np.ndarray) -> None:
    (across, *others), threshold = page.order, page.threshold
    axes = page.panel("Simulations", *[*(page.names[i] for i in page.order), "output"][:2])
    heights, crashed = points[:, others[0]] if others else outputs, np.isnan(outputs)
    event = page.goal.sign * (outputs - (np.nan if threshold is None else threshold)) > 0
    for rows, marker, colour, label in (
        (~event & ~crashed, "o", BLUE, "simulated" if threshold is None else "safe"),
        (event, "o", RED, "in the event"),
        (crashed, "x", "black", "no output"),
    ):
        if rows.any():
            axes.plot(points[rows, across], heights[rows], marker, color=colour, ms=4, label=label)
