"""The page that a run's panels are drawn on. Only drawing one imports matplotlib."""

import copy
import io
import math
import textwrap
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from hpc_rare.core import Answer, Goal
from hpc_rare.report.numbers import unit_of
from hpc_rare.report.result import Result
from hpc_rare.report.text import caption

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE, RED, GREY = "#2166ac", "#c8402f", "#a0a0a0"

_PANEL_WIDTH = 4.2
"""The width of a panel in inches. Three panels fill a screen."""
_PANEL_HEIGHT = 3.1
"""The height of a panel in inches."""
_CAPTION_HEIGHT = 0.9
"""The height of the caption in inches."""
_LETTERS_A_PANEL = 70
"""The letters of a warning that fit in a line under one panel."""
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


@dataclass
class Page:
    """What the panels of one figure share.

    Attributes
    ----------
    names : list of str
        The inputs' names, one for each coordinate.
    order : list of int
        The inputs' coordinates, with the most influential first.
    """

    goal: Goal
    result: Result
    names: list[str]
    order: list[int]
    _figure: Any = field(init=False)

    @property
    def threshold(self) -> float | None:
        """The output at which the event begins, if the goal has one."""
        if self.goal.thresholds:
            return self.goal.sign * self.goal.level
        return self.result.estimate if self.goal.probability else None

    @property
    def band(self) -> str:
        """The label of a confidence band."""
        return f"{100 * self.goal.confidence:.10g}% interval"

    def panel(self, title: str, xlabel: str, ylabel: str = "") -> "Axes":
        """Add a panel, and return its axes. It is given its place once all have been drawn."""
        axes: Axes = self._figure.add_subplot(title=title)
        axes.set_xlabel(xlabel, parse_math=False)
        axes.set_ylabel(ylabel, parse_math=False)
        return axes

    def with_unit(self, name: str) -> str:
        unit = unit_of(name, self.result.details.get("units", {})).strip()
        return f"{name} ({unit:.30})" if unit else name

    def about(self, goal: Goal, answer: Answer) -> "Page":
        """The same page, for the panels of a part of the run that has this answer."""
        page = copy.copy(self)
        page.goal = goal
        page.result = replace(self.result, estimate=answer.estimate, interval=answer.interval)
        return page

    def mark_threshold(self, line: Callable[..., object]) -> None:
        """Draw the threshold with `line`, which is a panel's `axhline` or `axvline`."""
        if self.threshold is not None:
            line(self.threshold, color="black", linestyle=":", linewidth=1)

    def render(self, draw: Callable[["Page"], None], kind: str, captioned: bool = True) -> bytes:
        """The file, of this kind, with the panels that `draw` adds. No display is needed."""
        from matplotlib import figure, rc_context

        with rc_context(_STYLE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # A unit may be in any script.
            self._figure = sheet = figure.Figure(layout="constrained")
            draw(self)
            panels = [axes for axes in sheet.axes if axes.get_title("left")]
            across = 2 if len(panels) in (1, 2, 4) or (not captioned and len(panels) <= 6) else 3
            down = max(1, math.ceil(len(panels) / across))
            sheet.set_size_inches(
                _PANEL_WIDTH * across, _PANEL_HEIGHT * down + _CAPTION_HEIGHT * captioned
            )
            grid = sheet.add_gridspec(down, across)
            for index, axes in enumerate(panels):
                axes.set_subplotspec(grid[index])
                if axes.get_legend() is None and axes.get_legend_handles_labels()[0]:
                    axes.legend()
            if captioned:
                sheet.suptitle(caption(self.result), size=11, parse_math=False)
            width, doubts = _LETTERS_A_PANEL * across, self.result.warnings * captioned
            if lines := [textwrap.fill(f"Warning: {text}", width) for text in doubts]:
                sheet.supxlabel("\n".join(lines), size=8, color=RED, parse_math=False)
            sheet.savefig(file := io.BytesIO(), format=kind, dpi=130)
        return file.getvalue()
