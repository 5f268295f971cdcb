"""Bounds that are certain, for a model with a known Lipschitz constant (Bernard et al. 2022).

The gap between them shrinks geometrically with the calls for one input, and as
``calls^(-1 / (d - 1))`` for d inputs, so this is for a few inputs only. The bounds are as true
as the constant.
"""

import functools
import hashlib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from hpc_rare.core import Answer, Floats, Forecast, Goal, Progress, State
from hpc_rare.core.streams import resample, stream
from hpc_rare.inputs.space import Space
from hpc_rare.methods.base.plan import Planned, Stages
from hpc_rare.methods.base.tasks import Computation, Evaluation
from hpc_rare.methods.lipschitz.box import Box
from hpc_rare.methods.lipschitz.chains import Dependent, masses_from, variance_of
from hpc_rare.methods.lipschitz.tree import INSIDE, OUTSIDE, UNDECIDED, WAITING, Lipschitz, Tree

_POINTS_A_TASK = 20_000
_GUIDE_CHAINS = 100
_CHAINS_A_TASK = 100_000
_CUBES_DRAWN = 20_000


@dataclass(frozen=True)
class Refinement:
    """`chains` and `steps` are for each split cube, where the inputs are dependent."""

    bound: Lipschitz
    calls: int
    by_level: bool
    chains: int
    steps: int


class Bounds(Planned):
    def __init__(
        self,
        goal: Goal,
        space: Space,
        log_density: Callable[[Floats], Floats] | None,
        refinement: Refinement,
        seed: int,
        saved: Mapping[str, State],
    ):
        self.goal, self.space, self._refinement, self._seed = goal, space, refinement, seed
        self._box = box = Box(space)
        self._dependent = Dependent(box, log_density) if log_density or space.copula else None
        self._tag = hashlib.sha256(refinement.bound.constants.tobytes()).hexdigest()[:6]
        self._counted: list[State] = []
        self._tree: Tree | None = None
        super().__init__(saved)

    def plan(self) -> Stages:
        box, settings, dependent = self._box, self._refinement, self._dependent
        self._tree = tree = Tree(box, settings.bound, self.goal.level)
        queue: np.ndarray = np.empty(0, np.intp)
        made = 0
        yield from self._weigh(tree)
        while (left := settings.calls - len(tree.evaluated)) > 0:
            # What a smaller budget left of a round comes first, so a raised one ends the same.
            if not len(queue) and not len(queue := tree.next_cubes(settings.by_level)):
                break
            tasks, taken = [], 0
            while taken < min(left, len(queue)):
                name, made = f"cubes-{self._tag}-{made:06d}", made + 1
                size = (
                    len(self.tasks[name].state()["points"])
                    if name in self.tasks
                    else min(_POINTS_A_TASK, left - taken)
                )
                cubes = queue[taken : taken + size]
                tasks.append(Evaluation(name, box.physical(tree.place(cubes)[0])))
                taken += len(cubes)
            yield tasks
            outputs = np.concatenate([self.tasks[task.name].outputs for task in tasks])
            tree.learn(queue[:taken], self.goal.sign * outputs)
            queue = queue[taken:]
            yield from self._weigh(tree)
        if dependent is not None:
            yield from self._count(tree, dependent)

    def _weigh(self, tree: Tree) -> Stages:
        """Give the newest cubes their masses. Reading a run must not call the user's density."""
        centres, halves = tree.unweighed()
        if self._dependent is None or not len(centres):
            tree.weigh(self._box.masses_of_children(centres, halves))
            return
        name = f"guide-{self._tag}-{len(tree.parents):07d}-{len(centres)}"
        # A quick count orders the cubes. The final one is fresh, so the order cannot bias it.
        arguments = centres, halves, _GUIDE_CHAINS, 20, stream(self._seed, name)
        yield [Computation(name, functools.partial(self._dependent.count, *arguments))]
        shares = (self.tasks[name].result["counts"] + 1 / tree.fan) / (_GUIDE_CHAINS + 1)
        tree.weigh(tree.mass[tree.parents[-len(centres) :], None] * shares)

    def _count(self, tree: Tree, dependent: Dependent) -> Stages:
        settings, tasks = self._refinement, []
        width = max(1, _CHAINS_A_TASK // settings.chains)
        for start in range(0, len(tree.parents), width):
            centres, halves = (column[start : start + width] for column in tree.splits())
            name = f"counts-{self._tag}-{start:07d}-{len(centres)}"
            arguments = centres, halves, settings.chains, settings.steps, stream(self._seed, name)
            tasks.append(Computation(name, functools.partial(dependent.count, *arguments)))
        yield tasks
        self._counted = [self.tasks[task.name].result for task in tasks]

    def answer(self, goal: Goal) -> Answer:
        self.check_own(goal)
        tree = self._tree
        warnings: list[str] = []
        assert tree is not None
        if self._dependent is not None and not self._counted:
            return Answer(warnings=["The cubes' probabilities have not been estimated yet."])
        inside = tree.label == INSIDE
        possible = inside | (tree.label == WAITING) | (tree.label == UNDECIDED)
        if self._dependent is None:
            masses = tree.mass
            # Rounded outward, past the error of the inputs' distribution functions.
            low, high = masses[inside].sum() * (1 - 1e-11), masses[possible].sum() * (1 + 1e-11)
            interval = bounds = float(low), min(1.0, float(high))
        else:
            masses, interval, warnings = self._estimated(tree, inside, possible, goal.confidence)
            bounds = float(masses[inside].sum()), min(1.0, float(masses[possible].sum()))
        if bounds[1] > 2 * bounds[0] and bounds[0] > 0:
            warnings.append(
                "The bounds are far apart; the estimate is only their midpoint. Raise method.calls."
            )
        elif bounds[0] == 0 < bounds[1]:
            warnings.append("No cube is inside the event, so there is only an upper bound.")
        details = {
            "bounds_are": "estimated" if self._dependent else "certain",
            "depth": int(tree.depths.max()) + 1,
            "history": _history(tree, masses, possible),
        }
        estimate = sum(bounds) / 2 if bounds[0] > 0 or bounds[1] == 0 else None
        return Answer(estimate, interval, None, warnings, details, bounds)

    def _estimated(
        self, tree: Tree, inside: np.ndarray, possible: np.ndarray, confidence: float
    ) -> tuple[Floats, tuple[float, float], list[str]]:
        """The cubes' probabilities, and the interval of Remark 4.7."""
        counts, moves = (
            np.concatenate([part[key] for part in self._counted]) for key in ("counts", "moves")
        )
        chains, normal = self._refinement.chains, float(special.ndtri((1 + confidence) / 2))
        shares = counts / chains
        masses, ends = masses_from(tree, shares), []
        for side, leaves in ((-1, inside), (1, possible)):
            total = masses[leaves].sum()
            error = math.sqrt(variance_of(tree, shares, leaves) / chains)
            ends.append(float(total * math.exp(side * normal * error / total)) if total else 0.0)
        # A child that no chain ended in has no estimated variance, but it may not be empty.
        unseen = (
            masses_from(tree, np.where(counts == 0, 3 / chains, shares))[possible].sum()
            - masses[possible].sum()
        )
        warnings = []
        if unseen > 0.1 * ends[1]:
            warnings.append(
                "Some cubes are too unlikely for their probability to be estimated; the interval "
                "has been widened. Raise method.chains."
            )
        if moves[masses[tree.parents] > 0].min() < 0.5:
            warnings.append(
                "The density is too peaked for the chains to have settled. Raise method.steps."
            )
        return masses, (ends[0], min(1.0, ends[1] + float(unseen))), warnings

    def progress(self) -> Progress:
        made = len(self._tree.evaluated) if self._tree else 0
        return Progress(made / self._refinement.calls, f"{made:,} cubes labelled")

    def samples(self) -> tuple[Floats, Floats]:
        assert self._tree is not None
        return self._box.physical(
            self._tree.place(self._tree.evaluated)[0]
        ), self.goal.sign * self._tree.levels

    def failures(self, level: float) -> tuple[Floats, Floats]:
        """Centres of failing cubes, drawn in proportion to the cubes' probabilities."""
        tree, (points, outputs) = self._tree, self.samples()
        assert tree is not None
        weights = tree.mass[tree.evaluated] * (tree.label[tree.evaluated] == INSIDE)
        if not weights.any():
            return points[:0], outputs[:0]
        rows = resample(weights, 2000, stream(0, "failures"))
        return points[rows], outputs[rows]

    def traces(self) -> dict[str, State]:
        tree, traces = self._tree, {}
        assert tree is not None
        if history := self.answer(self.goal).details.get("history"):
            traces["bounds"] = dict(
                zip(("calls", "low", "high"), np.transpose(history), strict=True)
            )
        if len(tree.evaluated):
            cubes = tree.evaluated[:_CUBES_DRAWN]
            centres, depths = tree.place(cubes)
            # In more than two dimensions, those that the first two inputs' plane passes through.
            weights = tree.mass[cubes] * (tree.label[cubes] != OUTSIDE) * 2.0**depths + 1e-300
            through, halves = centres[weights.argmax(), 2:] + 1e-15, 0.5 ** (depths[:, None] + 1)
            shown = np.all(np.abs(centres[:, 2:] - through) < halves, axis=1)
            traces["cubes"] = {
                "lower": self._box.physical(centres - halves)[shown],
                "upper": self._box.physical(centres + halves)[shown],
                "outputs": self.goal.sign * tree.levels[: len(cubes)][shown],
                "inside": (tree.label[cubes] == INSIDE)[shown],
                "outside": (tree.label[cubes] == OUTSIDE)[shown],
            }
        return traces

    def forecast(self, probability: float) -> Forecast:
        calls = self._refinement.calls
        width = 2 if self.space.dimension == 1 else max(2, calls // 20)
        return Forecast(
            calls, 1e5 + 8 * calls * (self.space.dimension + 1), 1 + width // _POINTS_A_TASK, width
        )


def _history(tree: Tree, masses: Floats, possible: np.ndarray) -> list[list[float]]:
    """Rows of calls, lower bound and upper bound: for every call at first, then more sparsely."""
    found, label = masses[tree.evaluated], tree.label[tree.evaluated]
    low = np.cumsum(found * (label == INSIDE))
    # Counted back from the end, since 1 less the outside cubes would lose a small bound.
    later = np.append(np.cumsum((found * (label == OUTSIDE))[::-1])[::-1][1:], 0)
    high = np.minimum(1, masses[possible].sum() + later)
    calls = np.unique(
        [*range(1, 41), *np.geomspace(40, max(40, len(found)), 40).round().astype(int)]
    )
    return [[int(n), float(low[n - 1]), float(high[n - 1])] for n in calls if n <= len(found)]
