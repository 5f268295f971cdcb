"""Bounds on the probability, from the cubes that have been labelled.

The lower bound is the probability of the cubes inside the event, and the upper one adds every cube
that is still undecided. For dependent inputs those probabilities are estimates, and the interval
adds their error (Bernard et al. 2022, Theorem 4.4 and Remark 4.7).
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from hpc_rare.core import Answer, Bools, Code, Diagnostic, Floats, Goal
from hpc_rare.core.streams import resample, stream
from hpc_rare.estimators.intervals import critical_value
from hpc_rare.evidence.simulations import Simulations
from hpc_rare.methods.base.findings import FAILURE_SAMPLE, NO_ESTIMATE_YET, Findings
from hpc_rare.methods.lipschitz.box import Box
from hpc_rare.methods.lipschitz.chains import masses_from, variance_of
from hpc_rare.methods.lipschitz.keys import LipschitzTable
from hpc_rare.methods.lipschitz.tree import INSIDE, OUTSIDE, UNDECIDED, WAITING, Tree

_ROUNDING = 1e-11
"""Certain bounds are moved outward by this share, past the error of distribution functions."""
_MUCH_UNSEEN = 0.1
"""The result warns if cubes that no chain reached may hold this share of the upper bound."""
_FEWEST_MOVES = 0.5
"""It also warns if the chains in a cube kept fewer fresh draws each than this."""
_HISTORY_ROWS = 40
"""The history has a row for each of this many first calls, and as many for all the later ones."""

_FAR_APART = Diagnostic(
    Code.IMPRECISE,
    "The bounds are far apart; the estimate is only their midpoint. Raise method.calls.",
)
_UNSETTLED = Diagnostic(
    Code.POOR_MIXING,
    "The density is too peaked for the chains to have settled. Raise method.steps.",
)
_UNSEEN = Diagnostic(
    Code.POOR_MIXING,
    "Some cubes are too unlikely for their probability to be estimated; the interval has been "
    "widened. Raise method.chains.",
)


@dataclass
class LipschitzFindings(Findings):
    """The tasks whose cubes have been labelled, and those that counted chains in the split ones."""

    keys: LipschitzTable
    labelled: list[str] = field(default_factory=list)
    counted: list[str] = field(default_factory=list)

    @property
    def dependent(self) -> bool:
        return bool(self.problem.own_kernel or self.space.copula)

    @cached_property
    def tree(self) -> Tree:
        """It follows from the evaluated points, whatever rule chose them."""
        tree = Tree(Box(self.space), self.keys.bound(self.problem), self.goal.level)
        for state in map(self.state, self.labelled):
            tree.learn(tree.locate(state["points"]), self.goal.sign * state["outputs"])
        tree.weigh(tree.box.masses_of_children(*tree.splits()))
        return tree

    def masses(self) -> Floats:
        """The probability of each cube, or a rough stand-in until chains have been counted."""
        if not self.counted:
            return self.tree.mass
        counts = self._joined("counts")
        return masses_from(self.tree, counts / counts[0].sum())

    def answer(self, goal: Goal) -> Answer:
        self.check_own(goal)
        if self.dependent and not self.counted:
            return NO_ESTIMATE_YET
        tree, masses, slack = self.tree, self.masses(), 0 if self.dependent else _ROUNDING
        inside, possible = tree.label == INSIDE, np.isin(tree.label, (INSIDE, WAITING, UNDECIDED))
        low = float(masses[inside].sum() * (1 - slack))
        high = min(1.0, float(masses[possible].sum() * (1 + slack)))
        interval, warnings = self._interval(inside, possible) if self.counted else ((low, high), [])
        if high > 2 * low > 0:
            warnings.append(_FAR_APART)
        elif low == 0 < high:
            warnings.append(
                Diagnostic(
                    Code.IMPRECISE, "No cube is inside the event, so there is only an upper bound."
                )
            )
        details = {
            "bounds_are": "estimated" if self.dependent else "certain",
            "depth": int(tree.depths.max()) + 1,
            "history": _history(tree, masses, possible),
        }
        estimate = (low + high) / 2 if low > 0 or high == 0 else None
        return Answer(estimate, interval, None, warnings, details, (low, high))

    def _joined(self, key: str) -> np.ndarray:
        return np.concatenate([self.state(name)["result"][key] for name in self.counted])

    def _interval(
        self, inside: Bools, possible: Bools
    ) -> tuple[tuple[float, float], list[Diagnostic]]:
        tree, counts, masses, ends = self.tree, self._joined("counts"), self.masses(), []
        shares = counts / (chains := counts[0].sum())
        for side, leaves in ((-1, inside), (1, possible)):
            total = masses[leaves].sum()
            error = math.sqrt(variance_of(tree, shares, leaves) / chains)
            half = side * critical_value(self.goal.confidence) * error
            ends.append(float(total * math.exp(half / total)) if total else 0.0)
        # A child that no chain ended in has no estimated variance, so it gets the rule of three.
        generous = masses_from(tree, np.where(counts == 0, 3 / chains, shares))
        unseen = float(generous[possible].sum() - masses[possible].sum())
        unsettled = self._joined("moves")[masses[tree.parents] > 0].min() < _FEWEST_MOVES
        warnings = [_UNSEEN] if unseen > _MUCH_UNSEEN * ends[1] else []
        if unsettled:
            warnings.append(_UNSETTLED)
        return (ends[0], min(1.0, ends[1] + unseen)), warnings

    def simulations(self) -> Simulations:
        tree = self.tree
        centres = tree.box.physical(tree.place(tree.evaluated)[0])
        return Simulations.computed(centres, self.goal.sign * tree.levels)

    def failures(self, level: float) -> tuple[Floats, Floats]:
        """The centres of cubes inside the event, drawn in proportion to their probabilities."""
        tree, table = self.tree, self.simulations()
        weights = self.masses()[tree.evaluated] * (tree.label[tree.evaluated] == INSIDE)
        if not weights.any():
            return self.no_failures()
        rows = resample(weights, FAILURE_SAMPLE, stream(0, "failures"))
        return table.inputs[rows], table.outputs[rows]


def _history(tree: Tree, masses: Floats, possible: Bools) -> list[list[float]]:
    """Rows of calls, lower bound and upper bound."""
    found, label = masses[tree.evaluated], tree.label[tree.evaluated]
    low = np.cumsum(found * (label == INSIDE))
    # This is counted back from the end, since 1 less the outside cubes would lose a small bound.
    later = np.append(np.cumsum((found * (label == OUTSIDE))[::-1])[::-1][1:], 0)
    high = np.minimum(1, masses[possible].sum() + later)
    sparse = np.geomspace(_HISTORY_ROWS, max(_HISTORY_ROWS, len(found)), _HISTORY_ROWS).round()
    calls = np.unique([*range(1, _HISTORY_ROWS + 1), *sparse.astype(int)])
    return [[int(n), float(low[n - 1]), float(high[n - 1])] for n in calls if n <= len(found)]
