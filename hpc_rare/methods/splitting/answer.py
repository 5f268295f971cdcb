"""The answer from populations that have been split, level after level.

A population's estimate is the product of the shares that it kept at each level. Its variance comes
from the residuals of its families, and the populations are pooled, both as for batches of walks.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from hpc_rare.core import Answer, Code, Diagnostic, Goal, Ints, State
from hpc_rare.estimators.pooling import DISAGREEING, pool
from hpc_rare.estimators.probability import SMALLEST, intervals
from hpc_rare.estimators.tail import Spread
from hpc_rare.evidence.simulations import Simulations
from hpc_rare.methods.base.search import SearchFindings
from hpc_rare.methods.splitting.keys import SplittingTable
from hpc_rare.modes.repair import FailureStates

_FEWEST_ANCESTORS = 10
"""With fewer families in the event, their residuals no longer measure the variance."""


@dataclass
class SplittingFindings(SearchFindings):
    """`count` is the number of populations that the estimate is to rest on."""

    keys: SplittingTable
    count: int = 0

    reusable = ("population-",)

    def names(self) -> list[str]:
        return [f"population-{index:05d}" for index in range(self.count)]

    def finished(self) -> list[State]:
        """The states of the populations before the first one that is unfinished.

        Taking whichever finished first would favour the quickest, which are not typical.
        """
        states = map(self.state, self.names())
        return list(itertools.takewhile(lambda state: state and state["ledger"]["ended"], states))

    def answer(self, goal: Goal) -> Answer:
        self.check_own(goal)
        repair = self.repair()
        answer = self.repaired_answer(repair) if repair else self.answer_from(self.finished())
        return self.with_search(answer.warned(*self.missed(answer.cov)), repair)

    def climb(self, level: float, most: int | None = None) -> tuple[Answer, list[FailureStates]]:
        answer, samples = self.answer_from(populations := self.finished()[:most]), []
        for ledger, last in ((state["ledger"], state["generation"]) for state in populations):
            levels = last["level"][failing := last["level"] > level]
            masses = np.full(len(levels), math.exp(-ledger["depth"]) / max(1, len(levels)))
            samples.append(FailureStates(last["state"][failing], levels, masses))
        return answer, samples if answer.estimate else []

    def answer_from(self, populations: list[State]) -> Answer:
        logs, spreads, ancestors, walks = [], [], 0, 0
        for ledger, last in ((state["ledger"], state["generation"]) for state in populations):
            failing = last["level"] > self.goal.level
            logs.append(-ledger["depth"] if failing.any() else -math.inf)
            ancestors += len(np.unique(last["family"][failing]))
            walks += len(failing)
            if failing.any():
                families = ledger["residual"], ledger["exposure"], ledger["ideal"]
                spreads.append(Spread.of_families(*families))
        if not spreads or (pooled := pool(logs, spreads)).log_mean < math.log(SMALLEST):
            text = "The event was not reached. `walks` gives an upper bound in that case."
            if self.keys.levels:
                text += " Or give more method.levels, closer together."
            return Answer(diagnostics=[Diagnostic(Code.NOT_REACHED, text)] if logs else [])

        warnings = []
        few = ancestors < _FEWEST_ANCESTORS or pooled.within > 1 or len(spreads) < len(logs)
        if few or pooled.disagreement < DISAGREEING:
            warnings.append(
                Diagnostic(
                    Code.POOR_MIXING,
                    "Few families reached the event, or the populations disagree, so neither the "
                    "estimate nor its interval is safe. Start anew with a larger "
                    "method.batch_size.",
                )
            )
        interval, _ = intervals(pooled, len(logs), walks, self.goal.confidence)
        details = {"batches": len(logs), "ancestors": ancestors}
        return Answer(min(1.0, math.exp(pooled.log_mean)), interval, pooled.cov, warnings, details)

    def families(self, level: float) -> Ints | None:
        """The first state that each descends from."""
        if self.repair() is not None or not (last := [s["generation"] for s in self.finished()]):
            return None
        size = 1 + max(int(each["family"].max()) for each in last)
        return np.concatenate(
            [n * size + g["family"][g["level"] > level] for n, g in enumerate(last)]
        )

    def simulations(self) -> Simulations:
        if not (last := [state["generation"] for state in self.finished()]):
            return super().simulations()
        states, levels = (np.concatenate([g[key] for g in last]) for key in ("state", "level"))
        points = self.keys.build_kernel(self.problem).to_physical(states)
        return Simulations.computed(points, self.goal.sign * levels)
