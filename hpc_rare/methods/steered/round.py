"""The record of one round: its points, why they were chosen, and what the network knew then."""

import math
from dataclasses import dataclass, field, fields
from typing import Self

import numpy as np

from hpc_rare.core import Bools, Floats, Ints, State
from hpc_rare.evidence.parts import Strata
from hpc_rare.evidence.simulations import Purpose
from hpc_rare.modes.shrinking import widened
from hpc_rare.surrogates.ranking.network import Singles


@dataclass(frozen=True, eq=False)
class Round:
    """A checkpoint stores these fields. Those after `ordinary` come with a trained network.

    Attributes
    ----------
    normal : (n, d)
        The points, in standard normal space and in the order of their `purposes`.
    margins : (n,)
        How many times its noise the network put each beyond the threshold.
    ordinary : (n,)
        Which were drawn from the inputs' own law.
    sample : Strata or None
        The weights of the first points, if they are a weighted sample.
    levels : (k,)
        Those that it aimed at, the furthest last.
    reached : bool
        Whether the last of those is the goal's, and not one on the way.
    design_points : (m, d)
        The likeliest first, which is at this `distance` from the origin.
    many_modes : bool
        Whether they are numerous enough to suggest others still.
    directions : int
        The number of directions that the network used.
    spread : float or None
        That of the probes, if the round searched.
    followed : (j,)
        The rows of `Known` that have had their follow-ups.
    unexplained : float or None
        `Known.missing_mode` of all the earlier points, as this round's network judged them.
    after : int or None
        The number of rounds that had come in when it was chosen.
    """

    normal: Singles
    purposes: Ints
    margins: Floats
    ordinary: Bools
    network: Singles | None = None
    sample: Strata | None = None
    levels: Floats = field(default_factory=lambda: np.array([math.inf]))
    reached: bool = False
    design_points: Singles = field(default_factory=lambda: np.empty((0, 0), np.float32))
    distance: float = 0.0
    many_modes: bool = False
    directions: int = 0
    spread: float | None = None
    followed: Ints = field(default_factory=lambda: np.empty(0, int))
    unexplained: float | None = None
    after: int | None = None

    @classmethod
    def of(cls, parts: dict[Purpose, Floats]) -> Self:
        """A round of these points, before any network has judged them."""
        normal = widened(np.vstack([parts[purpose] for purpose in sorted(parts)]), 1.0)
        purposes = np.concatenate([np.full(len(parts[p]), p.value, np.int8) for p in sorted(parts)])
        ordinary = purposes == Purpose.ORDINARY
        return cls(normal.astype(np.float32), purposes, np.zeros(len(normal)), ordinary)

    @classmethod
    def none(cls) -> Self:
        """What stands for the round before the first."""
        return cls.of({Purpose.GIVEN: np.empty((0, 1))})

    @classmethod
    def from_state(cls, state: State) -> Self:
        stored = {each.name: state[each.name] for each in fields(cls) if each.name in state}
        if "sample" in stored:
            stored["sample"] = Strata(**stored["sample"])
        return cls(**stored)

    def state(self) -> State:
        stored = {name: value for name, value in vars(self).items() if value is not None}
        return stored | ({"sample": self.sample.state()} if self.sample else {})

    @property
    def level(self) -> float:
        return float(self.levels[-1])

    @property
    def sample_size(self) -> int:
        return len(self.sample.weights) if self.sample else 0
