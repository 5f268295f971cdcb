"""Values that are chosen and not drawn: a design variable, or a swept constant."""

from dataclasses import dataclass

import numpy as np

from hpc_rare.core import Floats


@dataclass(frozen=True)
class Variable:
    """A value from `low` to `high`, and one of the rising `sizes` if it has any.

    Its *position* runs from 0 to 1 over that range. It follows the logarithm if all values are
    positive, since a stress or a cost is often a product of powers.
    """

    name: str
    low: float
    high: float
    sizes: tuple[float, ...] = ()

    def value(self, positions: Floats) -> Floats:
        low, high, within = self.low, self.high, np.clip(positions, 0, 1, dtype=float)
        values = low * (high / low) ** within if low > 0 else low + (high - low) * within
        return np.where(within < 1, values, high)

    def position(self, values: Floats) -> Floats:
        if self.low > 0:
            return np.log(np.maximum(values / self.low, 1e-300)) / np.log(self.high / self.low)
        return (values - self.low) / (self.high - self.low)

    @property
    def steps(self) -> Floats:
        """The positions of the sizes."""
        return self.position(np.array(self.sizes, dtype=float))

    def nearest(self, positions: Floats) -> Floats:
        """The values that may be simulated, for ``(n,)`` positions."""
        if not self.sizes:
            return self.value(positions)
        return np.array(self.sizes, float)[np.abs(positions[:, None] - self.steps).argmin(axis=1)]

    def typed(self, value: float) -> float:
        """A value as the job has it, which is an integer if all the sizes are."""
        return round(value) if self.sizes and isinstance(self.sizes[0], int) else float(value)

    @property
    def middle(self) -> float:
        return self.sizes[len(self.sizes) // 2] if self.sizes else float(self.value(np.array(0.5)))


@dataclass(frozen=True)
class Near:
    """A `Marginal` for a variable, whose score counts steps of this `width` from a `centre`."""

    variable: Variable
    centre: float
    width: float

    def __call__(self, score: Floats) -> Floats:
        return self.variable.value(self.centre + self.width * score)
