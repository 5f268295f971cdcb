"""Independent draws, in chunks that many workers can share."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from hpc_rare.core import Floats, Goal, State
from hpc_rare.core.streams import stream
from hpc_rare.densities.mixture import Mixture
from hpc_rare.inputs.space import Space


@dataclass
class Draws:
    """A task that evaluates `count` points from `proposal`, or else from the inputs' own law.

    Of those that fail it keeps the log weights, and the first `kept` scores and outputs.
    """

    name: str
    count: int
    seed: int
    space: Space
    goal: Goal
    proposal: Mixture | None
    kept: int
    found: State = field(default_factory=dict)
    _normal: Floats | None = None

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
            self._normal = (
                self.proposal.draw(rng, self.count) if self.proposal else rng.standard_normal(shape)
            )
        return self.space.to_physical(self._normal)

    def tell(self, outputs: Floats) -> None:
        assert self._normal is not None
        failing = self.goal.sign * outputs > self.goal.level
        normal, self._normal = self._normal[failing], None
        self.found = {
            "failures": len(normal),
            "normal": normal[: self.kept].copy(),
            "outputs": outputs[failing][: self.kept].copy(),
        }
        if self.proposal is not None:
            self.found["log_weights"] = self.proposal.log_weights(normal)

    def state(self) -> State:
        return {"count": self.count, "found": self.found}

    def restore(self, state: State) -> None:
        self.count, self.found = state["count"], state["found"]


def chunks(prefix: str, total: int, dimension: int, tasks: Mapping[str, Draws]) -> dict[str, int]:
    """Names and sizes that make up at least `total` draws. Chunks already made keep their size."""
    sizes: dict[str, int] = {}
    while total > 0:
        name = f"{prefix}-{len(sizes):06d}"
        usual = min(1000 * 2 ** min(20, len(sizes) // 16), max(1000, 2**21 // dimension))
        sizes[name] = tasks[name].state()["count"] if name in tasks else min(usual, total)
        total -= sizes[name]
    return sizes
