"""The plan of `form` and `sorm`: several searches for a design point, which go in step."""

from typing import Any

import numpy as np

from hpc_rare.core import Floats, Progress
from hpc_rare.core.streams import stream
from hpc_rare.methods.base.plan import Forecast, Method, Plan, Stages
from hpc_rare.methods.base.tasks import Evaluation
from hpc_rare.methods.form.answer import FormFindings
from hpc_rare.methods.form.keys import FormTable
from hpc_rare.methods.form.search import WIDE_STEP, Search, T, curvatures, design_point
from hpc_rare.report.page import BLUE, Page
from hpc_rare.report.panels import shares

_NEAR_START = 0.05
"""The first search starts at this distance from the origin, which is often a singular point."""
_FAR_START = 2
"""The other searches start at this distance, which is far enough out to find other design
points."""
_DISTINCT = 0.5
"""Two searches that end closer than this have found the same design point."""
_CURVATURE_STEPS = 3
"""A second difference suffers more from rounding than a first, and so takes a step this many times
as long."""
_SHORTEST_STEP = 1e-3
"""The step of a second difference is at least this, to keep it clear of rounding."""
_LONGEST_STEP = 0.3
"""The step of a second difference is at most this, so that the curvature is still local."""
_USUAL_ITERATIONS = 8
"""About what a search takes on a smooth model. It serves the forecast."""


class Form(Plan):
    findings: FormFindings

    def stages(self) -> Stages[None]:
        self._rounds, self._unit, step = 0, 0.0, self.keys.difference
        shape = self.keys.starts, self.space.dimension
        directions = stream(self.seed, "starts").standard_normal(shape)
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        directions[2::2] = -directions[1:-1:2]  # All but the first come in opposite pairs.
        starts = [_NEAR_START * directions[0], *(_FAR_START * directions[1:])]
        ends = yield from self._together([design_point(start, step) for start in starts])
        found = self.findings.design_points
        distinct = []
        for end in sorted(filter(None, ends), key=lambda end: abs(end.index)):
            least = _DISTINCT + 2 * WIDE_STEP * end.is_rounded
            if all(np.linalg.norm(end.point - other["point"]) > least for other in found):
                distinct.append(end)
                found.append({"point": end.point, "direction": end.direction, "index": end.index})
                found[-1]["iterations"] = [*end.earlier, end.index]
        self.findings.is_rounded = any(end.is_rounded for end in distinct)
        if self.keys.name == "sorm" and found:
            step = min(_LONGEST_STEP, max(_SHORTEST_STEP, _CURVATURE_STEPS * step))
            step = _CURVATURE_STEPS * WIDE_STEP if self.findings.is_rounded else step
            (self.findings.curvatures,) = yield from self._together([curvatures(distinct[0], step)])
            others = [curvatures(distinct[row], step) for row in self.findings.counted()[1:]]
            bends = yield from self._together(others)
            for row, values in zip(self.findings.counted()[1:], bends, strict=True):
                found[row]["curvatures"] = values

    def _together(self, searches: list[Search[T]]) -> Stages[list[T]]:
        """Run searches in step, so that all their points are evaluated at once."""
        ends: dict[int, T] = {}
        replies: dict[int, Any] = dict.fromkeys(range(len(searches)))
        while True:
            requests: dict[int, Floats] = {}
            for index, reply in replies.items():
                try:
                    requests[index] = searches[index].send(reply)
                except StopIteration as end:
                    ends[index] = end.value
            if not requests:
                return [ends[index] for index in sorted(ends)]
            self._rounds += 1
            points = self.space.to_physical(np.concatenate(list(requests.values())))
            yield [task := Evaluation(f"round-{self._rounds:05d}", points)]
            margins = self.goal.sign * self.tasks[task.name].outputs - self.goal.level
            # In units of the first margins, squares neither overflow nor vanish.
            self._unit = self._unit or float(np.abs(margins[np.isfinite(margins)]).max(initial=0))
            cuts = np.cumsum([len(request) for request in requests.values()])[:-1]
            replies = dict(zip(requests, np.split(margins / (self._unit or 1), cuts), strict=True))

    def progress(self) -> Progress:
        return Progress(None, f"round {self._rounds} of the search")

    def forecast(self, probability: float) -> Forecast:
        starts, dimension = self.keys.starts, self.space.dimension
        width, curving = 2 * dimension * starts, (self.keys.name == "sorm") * dimension**2
        calls = _USUAL_ITERATIONS * (width + starts) + curving
        return Forecast(calls, 1e5 + 16 * calls * dimension, 1, width)


def _panels(findings: FormFindings, page: Page) -> None:
    if searches := [each["iterations"] for each in findings.design_points if "iterations" in each]:
        axes = page.panel("Convergence", "iteration of the search", "β of a design point")
        for indices in searches:
            axes.plot(range(1, len(indices) + 1), indices, "o-", color=BLUE)
        axes.locator_params(axis="x", integer=True)
    shares(page, importance_factors="importance factor")


FORM = Method(FormTable, FormFindings, Form, _panels, revision=2)
