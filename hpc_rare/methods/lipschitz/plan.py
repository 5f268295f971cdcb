"""The plan of `lipschitz`: label the waiting cubes, round after round (Bernard et al. 2022).

The gap between the bounds shrinks geometrically with the calls for one input, and as
``calls^(-1 / (d - 1))`` for d inputs, so this is for a few inputs only.
"""

import hashlib

import numpy as np

from hpc_rare.core import Progress
from hpc_rare.core.streams import stream
from hpc_rare.methods.base.plan import Forecast, Method, Plan, Stages
from hpc_rare.methods.base.tasks import Computation, Evaluation
from hpc_rare.methods.lipschitz import panels
from hpc_rare.methods.lipschitz.answer import LipschitzFindings
from hpc_rare.methods.lipschitz.box import Box
from hpc_rare.methods.lipschitz.chains import Dependent
from hpc_rare.methods.lipschitz.keys import LipschitzTable
from hpc_rare.methods.lipschitz.tree import Tree

_POINTS_A_TASK = 20_000
"""A task of this many points takes a moment, and keeps the master's share of the work small."""
_CHAINS_A_TASK = 100_000
"""A task has this many chains, for the same reasons."""
_QUICK_COUNT = (100, 20)
"""The chains in each split cube, and their steps, for a count that only orders the cubes."""
_FINAL_COUNT = (2000, 40)
"""The chains and steps of the final count. It is fresh, so that the order cannot bias it."""


class Bounds(Plan):
    findings: LipschitzFindings

    def stages(self) -> Stages[None]:
        findings, keys, box = self.findings, self.keys, Box(self.space)
        self._tree = findings.tree = tree = Tree(box, keys.bound(findings.problem), self.goal.level)
        self._tag = hashlib.sha256(keys.bound(findings.problem).constants.tobytes()).hexdigest()[:6]
        self._chains = Dependent(box, getattr(findings.problem.own_kernel, "log_density", None))
        queue: np.ndarray = np.empty(0, np.intp)
        yield from self._weigh(tree)
        while (left := keys.calls - len(tree.evaluated)) > 0:
            # What a smaller budget left of a round comes first, so a raised one ends the same.
            if not len(queue) and not len(queue := tree.next_cubes(keys.order == "level")):
                break
            tasks: list[Evaluation] = []
            while (taken := sum(len(task.points) for task in tasks)) < min(left, len(queue)):
                name = f"cubes-{self._tag}-{len(findings.labelled) + len(tasks):06d}"
                stored = len(findings.state(name).get("points", ()))
                cubes = queue[taken:][: stored or min(_POINTS_A_TASK, left - taken)]
                tasks.append(Evaluation(name, box.physical(tree.place(cubes)[0])))
            yield tasks
            levels = self.goal.sign * np.concatenate([self.tasks[t.name].outputs for t in tasks])
            tree.check(queue[:taken], levels)
            tree.learn(queue[:taken], levels)
            findings.labelled += [task.name for task in tasks]
            queue = queue[taken:]
            yield from self._weigh(tree)
        if findings.dependent:
            yield from self._count(tree)

    def _weigh(self, tree: Tree) -> Stages[None]:
        """Give the newest cubes their masses."""
        centres, halves = tree.unweighed()
        if not (self.findings.dependent and len(centres)):
            tree.weigh(tree.box.masses_of_children(centres, halves))
            return
        name = f"guide-{self._tag}-{len(tree.parents):07d}-{len(centres)}"
        arguments = centres, halves, *_QUICK_COUNT, stream(self.seed, name)
        yield [Computation(name, self._chains.count, *arguments)]
        shares = (self.tasks[name].result["counts"] + 1 / tree.fan) / (_QUICK_COUNT[0] + 1)
        tree.weigh(tree.mass[tree.parents[-len(centres) :], None] * shares)

    def _count(self, tree: Tree) -> Stages[None]:
        chains, steps = self.keys.chains or _FINAL_COUNT[0], self.keys.steps or _FINAL_COUNT[1]
        width, tasks = max(1, _CHAINS_A_TASK // chains), []
        for start in range(0, len(tree.parents), width):
            centres, halves = (column[start : start + width] for column in tree.splits())
            name = f"counts-{self._tag}-{start:07d}-{len(centres)}"
            arguments = centres, halves, chains, steps, stream(self.seed, name)
            tasks.append(Computation(name, self._chains.count, *arguments))
        yield tasks
        self.findings.counted = [task.name for task in tasks]

    def progress(self) -> Progress:
        made = len(self._tree.evaluated)
        return Progress(made / self.keys.calls, f"{made:,} cubes labelled")

    def forecast(self, probability: float) -> Forecast:
        calls, dimension = self.keys.calls, self.space.dimension
        width, disk = 2 if dimension == 1 else max(2, calls // 20), 8 * calls * (dimension + 1)
        return Forecast(calls, 1e5 + disk, 1 + width // _POINTS_A_TASK, min(width, _POINTS_A_TASK))


LIPSCHITZ = Method(LipschitzTable, LipschitzFindings, Bounds, panels.draw)
