"""The inputs that take only a few values, such as a line that is up or down."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import special

from hpc_rare.core import Floats, Ints, Singles
from hpc_rare.inputs.marginals import Discrete
from hpc_rare.inputs.space import Space

_MOST_STATES = 8
"""A count with more values than this is smooth enough to be treated as continuous."""


@dataclass(frozen=True, eq=False)
class States:
    """The k coordinates that have a few states each.

    Attributes
    ----------
    coordinates : (k,)
    steps : (k, s - 1)
        The scores at which each state gives way to the next. Spare ones are infinite.
    """

    coordinates: Ints
    steps: Floats

    @classmethod
    def of(cls, space: Space, among: Ints) -> "States":
        """Those `among` some coordinates of a space."""
        laws = {index: space.laws[index] for index in among.tolist()}
        steps = {
            index: law.steps
            for index, law in laws.items()
            if isinstance(law, Discrete) and len(law.values) <= _MOST_STATES
        }
        padded = np.full((len(steps), max(map(len, steps.values()), default=0)), np.inf)
        for row, own in zip(padded, steps.values(), strict=True):
            row[: len(own)] = own
        return cls(np.array(list(steps), dtype=int), padded)

    def __len__(self) -> int:
        return len(self.coordinates)

    @cached_property
    def _ends(self) -> tuple[Floats, Floats]:
        ends = np.pad(self.steps, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
        return ends[:, :-1], ends[:, 1:]

    @cached_property
    def chances(self) -> Floats:
        """The probability of each state, ``(k, s)``, from the nearer tail."""
        (low, high), below = self._ends, special.ndtr
        return np.where(low > 0, below(-low) - below(-high), below(high) - below(low))

    @cached_property
    def medians(self) -> Singles:
        """A score in the middle of each state, ``(k, s)``. That of a spare state is 0."""
        (low, high), below = self._ends, special.ndtr
        upper = -special.ndtri((below(-low) + below(-high)) / 2)
        middle = np.where(low > 0, upper, special.ndtri((below(low) + below(high)) / 2))
        return np.where(self.chances > 0, middle, 0).astype(np.float32)

    def at(self, scores: Singles) -> NDArray[np.int8]:
        """The ``(n, k)`` states at ``(n, d)`` scores."""
        own, states = scores[:, self.coordinates], np.zeros((len(scores), len(self)), np.int8)
        for step in self.steps.T:
            states += own > step
        return states
