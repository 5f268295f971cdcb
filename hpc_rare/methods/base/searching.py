"""The stages of the search for failure modes, which any method that climbs the output can run.

Once the climb has ended, its modes are fitted, and a small population is shrunk (see
`hpc_rare.modes`). Mostly that finds nothing new, and the climb's answer stands. If it casts doubt
on that answer, enough fresh populations are shrunk to repair the estimate. The first population
takes no part in the repaired estimate: it led to a repair because it came out high, and so would
bias it.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from hpc_rare.core import Answer, Floats, State
from hpc_rare.methods.base.plan import Plan, Stages
from hpc_rare.methods.base.search import SearchFindings, halves
from hpc_rare.methods.base.tasks import Computation
from hpc_rare.modes.directions import Modes
from hpc_rare.modes.repair import objects
from hpc_rare.modes.shrinking import CALLS_A_DEPTH, WIDEST, Shrinkage, Shrinking

FEWEST_PARTICLES = 20
"""A population with fewer particles than this mostly dies out."""
FEWEST_POPULATIONS = 4
"""Fewer populations than this say too little about their error."""
_SMALLEST_BATCH = 100
"""Beside a smaller batch, even the smallest search would cost more than the climb."""
_COMMON = 100
"""If this many of a climb's first draws fail, they show every mode that matters, with no search."""
_FIRST_SCORE = 1.3
"""The first spread brings a plane of the climb's probability to this normal score, so that a tenth
of the draws fail."""
_NARROWEST = 1.5
"""The first spread is at least this, however common the event."""
_BLIND_START = 2.0
"""The first spread is this if the climb has no estimate."""
_FAILING_SHARE = 0.3
"""A population's first draws should yield this share of its size in failures."""
_MOST_DRAWS = 10
"""But it makes no more than this many first draws for each particle."""
_TRACE = 0.004
"""If the climb has found every mode, a search puts less than this share of the probability outside
them. If it has missed a mode with 2% of the probability, a search mostly puts more."""


class Searching(Plan):
    """A plan that can search. Its `search` comes once the climb has passed a level, or stalled."""

    findings: SearchFindings
    needs_minor_modes = False
    """Whether a repair should favour what even the search has missed, at some cost in precision."""
    saw_a_trace = False
    """Whether the search has met a mode that the climb lacks, even one too small for a repair."""

    @property
    def searches(self) -> bool:
        """Batches too small to be trusted anyway get a search only if the job asks for one."""
        size = getattr(self.keys, "batch_size", None) or _SMALLEST_BATCH
        wanted = self.keys.modes == "search" or size >= _SMALLEST_BATCH
        return wanted and self.keys.searches(self.findings.problem)

    def search(
        self, level: float, calls: int, size: int, count: int, stalled: bool = False, **limit: Any
    ) -> Stages[bool]:
        """Look for other modes, and return whether the estimate needs a repair.

        All this depends on the climb's first two batches alone, so that a run which is given more
        of them can keep its search.

        Parameters
        ----------
        calls : int
            What those two batches cost.
        size, count : int
            The particles in a population, and the populations that search.
        stalled : bool
            Whether the climb has stalled, and so has no estimate to go by.
        **limit
            The `most_calls` of each.
        """
        findings = self.findings
        answer, samples = (Answer(), []) if stalled else findings.climb(level, 2)
        self._tag = f"{next(iter(self.goal.target.values())):.17g}-{findings.problem.on_failure}"
        climb = {"estimate": answer.estimate or 0.0, "cov": answer.cov or 0.0, "calls": calls}
        states = halves([sample.states for sample in samples], self.space.dimension)
        task = Computation(f"search/known-{self._tag}", _known_modes, level, climb, *states)
        yield [task]
        findings.known, climb = task.name, self.tasks[task.name].result["climb"]
        if size < FEWEST_PARTICLES or climb["estimate"] * climb["states"] >= _COMMON:
            return False

        spread = _BLIND_START
        if climb["states"]:
            spread = -special.ndtri(climb["estimate"]) / _FIRST_SCORE
        spread, known = float(np.clip(spread, _NARROWEST, WIDEST)), findings.known_modes()
        event = self.goal.sign, findings.searched_level
        self._shrinkage = Shrinkage(
            self.space, *event, known, size, 2 * size, spread, True, **limit
        )
        names = [f"search/look-{self._tag}-{size}-{index:04d}" for index in range(count)]
        yield [Shrinking(name, self._shrinkage, self.seed) for name in names]
        findings.searches = names
        # The same test is made twice: a repair takes a larger missed share than a trace does.
        particles = findings.particles(names)
        self.saw_a_trace = objects(particles, known, climb, _TRACE)
        return self.saw_a_trace and objects(particles, known, climb)

    def repair(self, count: int) -> Stages[None]:
        """Shrink this many populations in all, from the spread at which the search began."""
        size = self._shrinkage.size
        searches = self.findings.particles(self.findings.searches)
        first = max(searches, key=lambda particles: particles.log_probability)
        draws = round(size * np.clip(_FAILING_SHARE / first.first_share, 1, _MOST_DRAWS))
        start = {"draws": draws, "spread": first.first_spread, "most_calls": math.inf}
        rules = replace(self._shrinkage, exploring=False, **start)
        if self.needs_minor_modes:
            rules = replace(rules, known=rules.known.joined(Modes.fit(first.z[::2], first.z[1::2])))
        names = [f"search/repair-{self._tag}-{size}-{index:05d}" for index in range(count)]
        yield [Shrinking(name, rules, self.seed) for name in names]
        self.findings.populations = names

    def repair_until_precise(self, count: int, most: int) -> Stages[bool]:
        """Repair, with more populations until the goal's `cov` is met. Return whether it worked."""
        while True:
            yield from self.repair(count)
            found = self.findings.repair()
            if found is None or (wanted := self.grown(count, found.cov, most)) == count:
                return found is not None
            count = wanted


def search_calls(size: int, depth: float) -> float:
    """About what one population of this size costs, at a probability of exp(-depth)."""
    return size * CALLS_A_DEPTH * depth


def _known_modes(level: float, climb: State, first: Floats, second: Floats) -> State:
    modes, states = Modes.fit(first, second), np.concatenate([first, second])
    outside = float(np.mean(~modes.hold(states))) if len(states) else 1.0
    climb = {**climb, "outside": outside, "states": len(states)}
    return {"level": level, "modes": vars(modes), "climb": climb}
