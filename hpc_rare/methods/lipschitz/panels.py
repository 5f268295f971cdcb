"""The panels of `lipschitz`: the bounds against the calls, and the cubes."""

import numpy as np

from hpc_rare.methods.lipschitz.answer import LipschitzFindings
from hpc_rare.methods.lipschitz.tree import INSIDE, OUTSIDE
from hpc_rare.report.page import BLUE, GREY, RED, Page

_CUBES_DRAWN = 20_000
"""The later ones are too small to see."""


def draw(findings: LipschitzFindings, page: Page) -> None:
    if history := page.result.details.get("history"):
        calls, low, high = np.transpose(history)
        axes = page.panel("Bounds", "calls", "probability")
        for bound, colour, label in ((high, RED, "upper"), (low, BLUE, "lower")):
            positive = np.where(bound > 0, bound, np.nan)
            axes.plot(calls, positive, color=colour, drawstyle="steps-post", label=label)
        if high.any():
            axes.set(xscale="log" if calls[-1] > 100 else "linear", yscale="log")
    if findings.labelled:
        _cubes(findings, page)


def _cubes(findings: LipschitzFindings, page: Page) -> None:
    """With more than two inputs, the cubes that a plane through the heaviest one passes through."""
    from matplotlib import collections, patches

    tree, (across, *others) = findings.tree, page.names
    cubes = tree.evaluated[:_CUBES_DRAWN]
    (centres, depths), labels = tree.place(cubes), tree.label[cubes]
    weights = findings.masses()[cubes] * (labels != OUTSIDE) * 2.0**depths + 1e-300
    through, halves = centres[weights.argmax(), 2:] + 1e-15, 0.5 ** (depths[:, None] + 1)
    shown = np.all(np.abs(centres[:, 2:] - through) < halves, axis=1)
    lower, upper = tree.box.physical(centres - halves), tree.box.physical(centres + halves)
    colours = np.select([labels == INSIDE, labels == OUTSIDE], [RED, BLUE], GREY)
    title = "Cubes, in one slice" if len(others) > 1 else "Cubes"
    axes = page.panel(title, across, others[0] if others else "output")
    if others:
        (left, bottom), (right, top) = lower[shown, :2].T, upper[shown, :2].T
        corners = np.array([[left, bottom], [right, bottom], [right, top], [left, top]])
        squares = collections.PolyCollection(list(corners.transpose(2, 0, 1)), linewidths=0.2)
        squares.set(facecolor=list(colours[shown]), edgecolor="white")
        axes.add_collection(squares)
    else:
        outputs = findings.simulations().outputs[: len(cubes)]
        axes.hlines(outputs, lower[:, 0], upper[:, 0], colors=list(colours))
        axes.scatter((lower + upper) / 2, outputs, c=list(colours), marker=".")
        page.mark_threshold(axes.axhline)
    axes.autoscale()
    legend = {GREY: "undecided", BLUE: "safe", RED: "event"}
    axes.legend(handles=[patches.Patch(color=colour, label=legend[colour]) for colour in legend])
