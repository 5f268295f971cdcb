"""What a job's points need if its simulator draws random numbers, or steps through time."""

from typing import NamedTuple

from hpc_rare.core import JobError
from hpc_rare.formulas.seed import DRAW, SEED
from hpc_rare.inputs.marginals import discrete_law
from hpc_rare.inputs.space import Column, Space
from hpc_rare.models.segments import PLACE


class Noise(NamedTuple):
    """Whether the simulator gets a seed, and whether a call is one segment of a trajectory."""

    is_stochastic: bool = False
    has_segments: bool = False

    @property
    def names(self) -> tuple[str, ...]:
        """The names that the job may not use for values of its own."""
        return (SEED, DRAW) * self.is_stochastic + PLACE * self.has_segments

    def hidden_inputs(self, space: Space) -> list[Column]:
        """The columns that follow those of a job's inputs."""
        for name in (column.name for column in space.columns if column.name in self.names):
            raise JobError(f"inputs.{name}: a stochastic model gets this value from us. Remove it.")
        may_repeat = self.has_segments or all(map(discrete_law, space.marginals))
        draw = [Column(DRAW, 0)] * (self.is_stochastic and may_repeat)
        return draw + [Column(name, 0, integer=True) for name in PLACE * self.has_segments]
