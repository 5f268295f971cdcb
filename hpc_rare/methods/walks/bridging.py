"""The tasks of the bridge, which sharpens a probability once the walks have passed its level.

A mixture is fitted to the last states of each of the first two batches. Every batch is then
compared with draws from a mixture that was fitted to another (see `estimators.bridge`).
"""

import math

import numpy as np

from hpc_rare.core import Floats, Goal, State
from hpc_rare.core.streams import stream
from hpc_rare.densities.mixture import Mixture
from hpc_rare.estimators.tail import families
from hpc_rare.modes.directions import Modes
from hpc_rare.walks.batch import Batch

MOST_BATCHES = 8
"""Only this many batches take part. With more, the bridge's error would fall to the size of what it
cannot see, such as a mode with a hundredth of the probability."""
DRAWS_A_WALK = 1.5
"""The bridge makes this many draws for each walk, which adds about 3% to the calls."""
_MOST_INPUTS = 300
"""With more inputs than this, a fit is mostly noise."""
_LEAST_DEPTH = 4.0
"""At a smaller -log p than this, the count is as good as the bridge."""
_MOST_FITTED = 1000
"""A fit takes at most this many of a batch's states."""
_RELATED_STATES = 10
"""This many states count as one independent one, since they are relatives."""
_SMALL_MODE = 0.08
"""A mode is small if it holds less than this share of the states. Few families then reach it, and
its true share may be three times what they show."""
_MOST_IN_SMALL_MODES = 0.015
"""There is no bridge if the small modes and the states outside any mode together hold more than
this share."""


def suits(batches: list[Batch], level: float) -> bool:
    """Whether these batches, which have been sent past a level, are worth a bridge."""
    if len(batches) < 2 or not batches[0].rules.guided:
        return False
    deep = batches[0].tally.events >= _LEAST_DEPTH * batches[0].rules.size
    small = batches[0].rules.kernel.space.dimension <= _MOST_INPUTS
    return deep and small and all(batch.front > level for batch in batches)


def fit(first: Floats, second: Floats) -> State:
    """Fit the last states of two batches, each ``(N, d)``.

    The result has the `shares` of the states that lie in each failure mode. Unless too many lie in
    small modes, it also has `mixtures`, one for each batch.
    """
    modes, states = Modes.fit(first, second), np.concatenate([first, second])
    shares = np.bincount(modes.nearest(states[modes.hold(states)])) / len(states)
    if 1 - shares[shares >= _SMALL_MODE].sum() > _MOST_IN_SMALL_MODES:
        return {"shares": shares}
    mixtures = {"first": _mixture(first), "second": _mixture(second)}
    return {"shares": shares, "mixtures": mixtures}


def _mixture(states: Floats) -> State:
    some = states[:: math.ceil(len(states) / _MOST_FITTED)]
    return Mixture.fit(some, np.ones(len(some)), len(states) / _RELATED_STATES).state()


def spans(
    group: str, batches: list[Batch], fitted: State, seed: int, goal: Goal
) -> list["Spanning"]:
    """A task for each batch. The first two each get the mixture of the other."""
    mixtures = [Mixture.from_state(fitted[key]) for key in ("second", "first")]
    return [
        Spanning(f"{group}-span-{index}", seed, goal, batch, mixtures[index % 2])
        for index, batch in enumerate(batches[:MOST_BATCHES])
    ]


class Spanning:
    """A task that weighs a batch's last states, and draws from the same mixture.

    It finds the fields of `estimators.bridge.Span`. A draw may be far out, so a crash there does
    not stop the run.
    """

    uses_model = tolerates_crashes = True

    def __init__(self, name: str, seed: int, goal: Goal, batch: Batch, mixture: Mixture) -> None:
        self.name, self.seed, self.mixture = name, seed, mixture
        self.space, self.sign, self.level = batch.rules.kernel.space, goal.sign, goal.level
        self.states, self.families = batch.standing_states(), families(batch)
        self.found: State = {}
        self._normal: Floats | None = None

    @property
    def done(self) -> bool:
        return bool(self.found)

    @property
    def calls(self) -> int:
        return self.found.get("draws", 0)

    def ask(self) -> Floats:
        if self._normal is None:
            count = round(DRAWS_A_WALK * len(self.states))
            self._normal = self.mixture.draw(stream(self.seed, self.name), count)
        return self.space.to_physical(self._normal)

    def tell(self, outputs: Floats) -> None:
        assert self._normal is not None
        failing, weigh = self._normal[self.sign * outputs > self.level], self.mixture.log_weights
        logs = {"states": weigh(self.states), "failures": weigh(failing)}
        self.found = {**logs, "families": self.families, "draws": len(outputs)}
        self._normal, self.states = None, self.states[:0].copy()

    def state(self) -> State:
        return {"found": self.found}

    def restore(self, state: State) -> None:
        self.found = state["found"]
