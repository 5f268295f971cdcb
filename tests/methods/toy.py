"""A whole method in one module: Monte Carlo in pairs of opposite points.

It has no code for workers, checkpoints or restarts. `METHODS["toy"] = TOY` registers it.
"""

from dataclasses import dataclass

import numpy as np

from hpc_rare.core import Answer, Progress
from hpc_rare.core.streams import stream
from hpc_rare.job.method import MethodTable
from hpc_rare.methods.base.findings import Findings
from hpc_rare.methods.base.plan import Forecast, Method, Plan
from hpc_rare.methods.base.tasks import Evaluation

PAIRS = 50


class ToyTable(MethodTable):
    rounds: int = 6

    may_rise = ("rounds",)


@dataclass
class ToyFindings(Findings):
    finished: int = 0

    def answer(self, goal):
        self.check_own(goal)
        if not self.finished:
            return Answer()
        outputs = [self.state(f"pairs-{index}")["outputs"] for index in range(self.finished)]
        return Answer(float(np.mean(goal.sign * np.array(outputs) > goal.level)))


class Toy(Plan):
    def stages(self):
        tasks = []
        for name in (f"pairs-{index}" for index in range(self.keys.rounds)):
            half = stream(self.seed, name).standard_normal((PAIRS, self.space.dimension))
            tasks.append(Evaluation(name, self.space.to_physical(np.vstack([half, -half]))))
        yield tasks
        self.findings.finished = len(tasks)

    def progress(self):
        return Progress(None, f"{len(self.unfinished)} rounds to go")

    def forecast(self, probability):
        calls = 2 * PAIRS * self.keys.rounds
        return Forecast(calls, 0, self.keys.rounds, calls)


TOY = Method(ToyTable, ToyFindings, Toy, panels=lambda findings, page: None)
