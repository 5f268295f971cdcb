"""A run's panels laid out on one page. No display is needed, nor pyplot's state."""

import io
import math
import textwrap
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from hpc_rare.core import State
from hpc_rare.report.panels import BLUE, PANELS, RED, Setting
from hpc_rare.report.text import caption

_STYLE: dict[Any, Any] = {
    "axes.prop_cycle": f"cycler(color={[BLUE, RED]})",
    "axes.formatter.limits": (-3, 5),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titleweight": "bold",
    "font.size": 9,
    "legend.fontsize": 8,
}


def draw(traces: list[tuple[str, State]], setting: Setting, kind: str) -> bytes:
    """The figure as a file of this kind. `traces` pairs each panel's name with its columns."""
    traces = sorted(traces, key=lambda trace: list(PANELS).index(trace[0]))
    across = 2 if len(traces) in (1, 2, 4) else 3
    down, result = max(1, math.ceil(len(traces) / across)), setting.result
    with matplotlib.rc_context(_STYLE):
        figure = Figure((4.2 * across, 3.1 * down + 0.9), layout="constrained")
        for index, (name, columns) in enumerate(traces, 1):
            axes = figure.add_subplot(down, across, index)
            PANELS[name](axes, columns, setting)
            if axes.get_legend() is None:
                axes.legend()
        figure.suptitle(caption(result), size=11)
        if result.warnings:
            lines = [textwrap.fill(f"Warning: {text}", 70 * across) for text in result.warnings]
            figure.supxlabel("\n".join(lines), size=8, color=RED)
        figure.savefig(file := io.BytesIO(), format=kind, dpi=130)
    return file.getvalue()
