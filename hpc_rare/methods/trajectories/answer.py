"""The answer from populations of trajectories, and the trajectories that fail."""

import math
from dataclasses import dataclass, field

import numpy as np

from hpc_rare.core import Answer, Code, Diagnostic, Floats, Goal, JobError, State
from hpc_rare.estimators.diagnostics import SETTLED_PATHS
from hpc_rare.estimators.intervals import critical_value
from hpc_rare.estimators.tail import Spread
from hpc_rare.formulas.seed import SEED, seeds_of
from hpc_rare.inputs.space import labels
from hpc_rare.methods.base.findings import NO_ESTIMATE_YET, Findings
from hpc_rare.methods.trajectories.keys import TrajectoryTable
from hpc_rare.methods.trajectories.task import name_of, points_of
from hpc_rare.report.page import RED, Page

BUDGETS = "budgets"
"""The stored task that lists the budgets that the run has had."""
_FEWEST_ANCESTORS = 5
"""With fewer families in the event, their residuals no longer measure the variance."""
_LUCKY = 2.0
"""With this many times the variance of an ideal coordinate, a few lucky families carry the
estimate."""
_MOST_DRAWN = 40
"""A panel shows this many of the failing trajectories."""

_FEW_FAMILIES = Diagnostic(
    Code.POOR_MIXING,
    "The failing trajectories descend from only {} of the first ones, so the estimate may be far "
    "too low, and its interval is rough. Raise method.calls, or find a better reaction coordinate.",
)
_BY_LUCK = Diagnostic(
    Code.POOR_MIXING,
    "Few of the trajectories that get high can go on to the event, so the estimate is more often "
    "low than high, and its interval may be too narrow. Use shorter segments or a better reaction "
    "coordinate, or raise method.calls.",
)
_NOT_REACHED = {
    "extinct": "No trajectory got further than its fellows, so there is only an upper bound. Raise "
    "method.calls, or give a reaction coordinate that rises more steadily toward the event.",
    "unaffordable": "The budget ended before the trajectories reached the event, so there is only "
    "an upper bound. Raise method.calls.",
}


@dataclass
class TrajectoryFindings(Findings):
    """The record of a run of trajectories.

    Attributes
    ----------
    ledgers : list of dict
        `Population.ledger` of each that has ended. A pilot, which only finds the cost, has none.
    """

    keys: TrajectoryTable
    ledgers: list[State] = field(default_factory=list)

    reusable = "trajectory-", BUDGETS

    def answer(self, goal: Goal) -> Answer:
        self.check_own(goal)
        if not self.ledgers:
            return NO_ESTIMATE_YET
        # A population that was stopped says nothing, but one that died out is an estimate of 0.
        ended = [each for each in self.ledgers if each["ending"] != "unaffordable"]
        if not (reached := [each for each in ended if each["ending"] == "reached"]):
            return self._bound(max(self.ledgers, key=lambda each: each["depth"]), goal.confidence)
        sizes = np.array([len(each["residual"]) for each in reached], dtype=float)
        shares = sizes / sum(len(each["residual"]) for each in ended)
        estimate = float(shares @ np.exp([-each["depth"] for each in reached]))
        spreads = list(map(_spread, reached))
        variance = (sizes / sizes.sum()) ** 2 @ [each.variance for each in spreads]
        error, freedom = math.sqrt(variance), sum(each.freedom for each in spreads)
        ancestors = sum(each["ancestors"] for each in reached)
        few = [_FEW_FAMILIES.format(ancestors)] * (ancestors < _FEWEST_ANCESTORS)
        cov, details = math.sqrt(math.expm1(variance)), {"walks": int(sizes.sum())}
        ideal = (sizes / sizes.sum()) ** 2 @ [each.ideal for each in spreads]
        few = few or [_BY_LUCK] * bool(variance > _LUCKY * ideal and cov > SETTLED_PATHS)
        interval = _interval(estimate, error, freedom, goal.confidence)
        details |= {"ancestors": ancestors}
        return Answer(estimate, interval, cov, [*few, *self.missed(cov)], details)

    def _bound(self, ledger: State, confidence: float) -> Answer:
        """The event lies within that of the last cut."""
        spread, warning = _spread(ledger), _NOT_REACHED[ledger["ending"]]
        error = math.sqrt(spread.variance)
        high = _interval(math.exp(-ledger["depth"]), error, spread.freedom, confidence)[1]
        return Answer(None, (0.0, high), diagnostics=[Diagnostic(Code.NOT_REACHED, warning)])

    def failing_paths(self) -> list[tuple[Floats, Floats]]:
        """The points and the coordinates of each different failing trajectory, from its start."""
        numbers = sorted({number for each in self.ledgers for number in each["failing"]})
        return [self._path(number) for number in numbers]

    def _path(self, number: int) -> tuple[Floats, Floats]:
        parts, end = list[tuple[Floats, Floats]](), None
        while end != 0:
            state = self.state(name_of(number))
            own = state["coordinates"][: None if end is None else end - state["start"]]
            parts.insert(0, (points_of(state, number, len(own)), own))
            number, end = state["parent"], state["start"]
        points, coordinates = map(np.concatenate, zip(*parts, strict=True))
        return points, coordinates

    def failing_table(self) -> dict[str, np.ndarray]:
        """A row for each segment of each failing trajectory, with all that repeats it."""
        if not (paths := self.failing_paths()):
            raise JobError("this run has no failing trajectory")
        points, coordinates = map(np.concatenate, zip(*paths, strict=True))
        scope = self.problem.scope
        inputs = tuple(column for column in scope.inputs if column.name not in scope.hidden)
        own = {
            "trajectory": np.repeat(np.arange(len(paths)), [len(each) for _, each in paths]),
            "segment": points[:, -2].astype(int),
            SEED: seeds_of(points).astype(int),
            "coordinate": np.where(np.isfinite(coordinates), coordinates, np.nan),
            "status": np.where(np.isfinite(coordinates), "ok", "failed"),
        }
        names = [f"input {name}" if name in own else name for name in labels(inputs)]
        return own | dict(zip(names, points.T, strict=False))

    def failures(self, level: float) -> tuple[Floats, Floats]:
        raise JobError("this run's failures are trajectories; export them with --what trajectories")


def _spread(ledger: State) -> Spread:
    residual, exposure = np.array(ledger["residual"]), np.array(ledger["exposure"])
    own = Spread.of_families(residual, exposure, ledger["ideal"])
    return Spread(max(own.variance, own.ideal), own.freedom, own.ideal)


def _interval(
    estimate: float, error: float, freedom: float, confidence: float
) -> tuple[float, float]:
    """An unbiased estimate with a lognormal error is more often low than high."""
    half, centre = critical_value(confidence, freedom) * error, error**2 / 2
    return estimate * math.exp(min(centre - half, -half / 2)), min(
        1.0, estimate * math.exp(min(centre + half, 700))
    )


def draw(findings: TrajectoryFindings, page: Page) -> None:
    paths = findings.failing_paths()
    crashes = " (x: the next one crashed)" * any(np.isinf(own[-1]) for _, own in paths)
    axes = page.panel("Failing trajectories", f"segments{crashes}", "reaction coordinate")
    for index, (_, coordinates) in enumerate(paths[:: 1 + len(paths) // _MOST_DRAWN]):
        label = None if index else f"some of {len(paths):,}"
        axes.plot(1 + np.arange(len(coordinates)), coordinates, color=RED, alpha=0.3, label=label)
        if np.isinf(coordinates[-1]) and len(coordinates) > 1:
            axes.plot(len(coordinates) - 1, coordinates[-2], "kx")
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.axhline(page.goal.level, color="black", linestyle=":", linewidth=1, label="threshold")
