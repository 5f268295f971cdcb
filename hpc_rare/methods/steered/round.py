"""The record of one round: its points, why they were chosen, and what the network knew then."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from hpc_rare.core import Bools, Floats, Ints, Singles, State
from hpc_rare.evidence.parts import Strata
from hpc_rare.evidence.simulations import Purpose
from hpc_rare.modes.shrinking import widened


class Repeats(NamedTuple):
    """Points that were simulated in earlier rounds, ``(m, d)``, and their ``(m,)`` levels."""

    normal: Singles
    levels: Floats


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
        Which are as mild as most of the inputs' own draws.
    network : (w,) or None
        Its weights.
    renewal, restraint : float
        How far the next round moves those toward fresh ones, and its share of the weight decay.
    sample : Strata or None
        The weights of the first points, if they are a weighted sample, and then of its `repeats`.
    levels : (k,)
        Those that it aimed at, the furthest last.
    reached : bool
        Whether the last of those is the goal's, and not one on the way.
    design_points : (m, d)
        The centres of a sample's failure modes, the likeliest first.
    distance, noise : float
        The cut of the surrogate's boundary, and its noise.
    many_modes : bool
        Whether the modes are numerous enough to suggest others still.
    directions : int
        The number of directions that the surrogate used. `basis` has the first few, ``(d, j)``.
    spread : float or None
        That of the probes, if the round searched.
    followed : (j,)
        The rows of `Known` that have had their follow-ups.
    unexplained : float or None
        `Known.missing_mode` of all the earlier points, as this round's network judged them.
    lack : float
        `Testimony.lack` of the earlier probes.
    by_outputs : bool
        Whether its surrogate was that of the outputs.
    order : float or None
        How well that foresaw the order of the earlier probes, if it could tell.
    side_noises : (t,) or None
        The surrogate's error at each side event that it sampled for.
    after : int or None
        The number of rounds that had come in when it was chosen.
    exhausted : bool
        Whether most of the points that it wanted had been simulated before.
    unresolved : float or None
        For a stochastic model, the share of the probability that takes too rare a noise to sample.
    """

    normal: Singles
    purposes: Ints
    margins: Floats
    ordinary: Bools
    network: NDArray[np.float16] | None = None
    renewal: float = 0.3
    restraint: float = 1.0
    sample: Strata | None = None
    repeats: Repeats | None = None
    levels: Floats = field(default_factory=lambda: np.array([math.inf]))
    reached: bool = False
    design_points: Singles = field(default_factory=lambda: np.empty((0, 0), np.float32))
    distance: float = 0.0
    noise: float = 0.0
    many_modes: bool = False
    directions: int = 0
    basis: Singles | None = None
    spread: float | None = None
    followed: Ints = field(default_factory=lambda: np.empty(0, int))
    unexplained: float | None = None
    lack: float = 0.0
    by_outputs: bool = False
    order: float | None = None
    side_noises: Floats | None = None
    after: int | None = None
    exhausted: bool = False
    unresolved: float | None = None

    @classmethod
    def of(cls, parts: Mapping[Purpose, Floats | Singles]) -> Self:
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
        if "repeats" in stored:
            stored["repeats"] = Repeats(**stored["repeats"])
        return cls(**stored)

    def state(self) -> State:
        stored = {name: value for name, value in vars(self).items() if value is not None}
        stored |= {"repeats": self.repeats._asdict()} if self.repeats else {}
        return stored | ({"sample": self.sample.state()} if self.sample else {})

    @property
    def level(self) -> float:
        return float(self.levels[-1])

    @property
    def sample_size(self) -> int:
        """The number of its own points that are in its sample."""
        return int(np.count_nonzero(self.purposes == Purpose.SAMPLE))

    @property
    def sampled(self) -> Singles:
        """The points of its sample, with the repeats."""
        own = self.normal[: self.sample_size]
        return np.vstack([own, self.repeats.normal]) if self.repeats else own
