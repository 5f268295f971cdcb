"""Independent draws, in chunks that many workers can share."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpc_rare.core import Floats, Goal, State
from hpc_rare.core.streams import stream
from hpc_rare.densities.mixture import Mixture
from hpc_rare.inputs.space import Space
from hpc_rare.methods.importance.given import GivenProposal

_SMALLEST_CHUNK = 1000
"""The first chunks have this many draws, which gives a small run many tasks."""
_CHUNKS_A_SIZE = 16
"""Chunks double in size after this many, so that a large run has not too many tasks."""
_MOST_VALUES = 2**21
"""A chunk has at most this many values, which keeps its points to 16 MB."""


@dataclass
class Draws:
    """A task that evaluates `count` points from `proposal`, or else from the inputs' own law.

    Of the failures among them it keeps the log weights, and the first `kept` points, in standard
    normal space, with their outputs. Until it is done, `so_far` counts its first draws.
    """

    name: str
    count: int
    seed: int
    space: Space
    goal: Goal
    proposal: Mixture | GivenProposal | None
    kept: int
    found: State = field(default_factory=dict)
    so_far: State = field(default_factory=dict)
    _normal: Floats | None = None
    _logs: Floats | None = None

    uses_model = True

    @property
    def done(self) -> bool:
        return bool(self.found)

    @property
    def calls(self) -> int:
        return self.count * self.done

    def ask(self) -> Floats:
        if self._normal is None:
            rng, shape = stream(self.seed, self.name), (self.count, self.space.dimension)
            if isinstance(proposal := self.proposal, GivenProposal):
                self._normal, self._logs = proposal.draw(rng, self.count)
            elif proposal is not None:
                self._normal = proposal.draw(rng, self.count)
            else:
                self._normal = rng.standard_normal(shape)
        return self.space.to_physical(self._normal)

    def glimpse(self, outputs: Floats) -> None:
        """Take the outputs of the first draws, while the others are still missing."""
        if len(outputs) > self.so_far.get("count", 0):
            failures = np.count_nonzero(self.goal.sign * outputs > self.goal.level)
            self.so_far = {"count": len(outputs), "failures": int(failures)}

    def tell(self, outputs: Floats) -> None:
        assert self._normal is not None
        failing = self.goal.sign * outputs > self.goal.level
        if self._logs is not None:
            failing &= self._logs > -np.inf
        normal, self._normal = self._normal[failing], None
        self.found = {
            "failures": len(normal),
            "normal": normal[: self.kept].copy(),
            "outputs": outputs[failing][: self.kept].copy(),
        }
        if self._logs is not None:
            self.found["log_weights"], self._logs = self._logs[failing], None
        elif isinstance(self.proposal, Mixture):
            self.found["log_weights"] = self.proposal.log_weights(normal)

    def state(self) -> State:
        partly = {"so_far": self.so_far} if self.so_far and not self.done else {}
        return {"count": self.count, "found": self.found, **partly}

    def restore(self, state: State) -> None:
        self.count, self.found = state["count"], state["found"]
        self.so_far = state.get("so_far", {})


def chunks(prefix: str, total: int, dimension: int, tasks: Mapping[str, Any]) -> dict[str, int]:
    """Names and sizes that make up at least `total` draws. Chunks already made keep their size."""
    sizes: dict[str, int] = {}
    largest = max(_SMALLEST_CHUNK, _MOST_VALUES // dimension)
    while total > 0:
        name = f"{prefix}-{len(sizes):06d}"
        usual = min(_SMALLEST_CHUNK << min(20, len(sizes) // _CHUNKS_A_SIZE), largest)
        sizes[name] = tasks[name].state()["count"] if name in tasks else min(usual, total)
        total -= sizes[name]
    return sizes
