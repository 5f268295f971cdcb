"""Failure modes as directions of standard normal space.

The states of one mode lie far out along a common direction a, and are ordinary across it. So a
mode is described by the half-space ``a . x > cut`` that holds its states. With many inputs, the
mean of a few related states passes for such a direction. Each direction is therefore learnt from
one half of the states, and counts only if the other, independent half confirms it.

A failure domain that has no such direction, like a shell about the origin, gets few half-spaces or
none. Its states then lie outside the known modes, which costs sensitivity but no accuracy.
"""

from dataclasses import dataclass

import numpy as np

from hpc_rare.core import Bools, Floats, Ints
from hpc_rare.densities.fitting import unit_vectors

_MOST_MODES = 40
"""The fit stops at this many modes, which bounds its cost."""
_MOST_MISSES = 4
"""The fit also stops after this many unconfirmed directions in a row."""
_MOST_STATES = 1500
"""The fit takes at most this many states of each half, which also bounds its cost."""
_TILT = 2.0
"""A direction moves to the mean of the states under the weights ``exp(tilt * a . x)``, which picks
one mode out of many."""
_TILT_CAP = 0.97
"""The weights are capped at this high quantile, or the first state would keep them."""
_REFINEMENTS = 3
"""A direction is moved this many times in each stage of its refinement."""
_MEMBER_SHARE = 0.6
"""A state belongs to a mode if it lies this share as far out as the mode's centre."""
_LEAST_CUT = 2.0
"""It must also lie beyond this score, which is further than an ordinary input does by chance."""
_FEWEST_MEMBERS = 5
"""A mode needs this many states in each half."""
_CONFIRMING_SHARE = 0.2
"""To confirm a mode, the second half must have this share of the states that the first has."""
_STRAGGLERS = 0.003
"""A half-space leaves out this share of its mode's states."""
_SLACK = 0.25
"""The half-space then reaches this much further."""


@dataclass(frozen=True)
class Modes:
    """The half-spaces ``directions @ x > cuts``, with shapes ``(k, d)`` and ``(k,)``."""

    directions: Floats
    cuts: Floats

    @classmethod
    def fit(cls, first: Floats, second: Floats) -> "Modes":
        """The modes that two independent samples of failure states, each ``(n, d)``, both have."""
        first, second = (half[:: 1 + len(half) // _MOST_STATES] for half in (first, second))
        ratio = len(second) / max(1, len(first))
        directions, cuts, misses = [], [], 0
        while min(len(first), len(second)) >= _FEWEST_MEMBERS:
            direction, bar = _direction(first)
            own, along = first @ direction > bar, second @ direction
            confirmed = along > bar
            needed = max(_FEWEST_MEMBERS, _CONFIRMING_SHARE * ratio * own.sum())
            if min(own.sum(), confirmed.sum()) >= _FEWEST_MEMBERS and confirmed.sum() >= needed:
                directions.append(direction)
                cuts.append(max(bar, np.quantile(along[confirmed], _STRAGGLERS) - _SLACK))
                second, misses = second[~confirmed], 0
            else:
                misses += 1
            own[len(own) // 2] = True  # The state that gave the direction is never tried again.
            first = first[~own]
            if misses == _MOST_MISSES or len(cuts) == _MOST_MODES:
                break
        return cls(np.reshape(directions, (-1, first.shape[1])), np.array(cuts, dtype=float))

    def joined(self, other: "Modes") -> "Modes":
        return Modes(
            np.vstack([self.directions, other.directions]), np.append(self.cuts, other.cuts)
        )

    def hold(self, points: Floats) -> Bools:
        """Which of ``(n, d)`` points lie in one of the half-spaces."""
        return np.any(points @ self.directions.T > self.cuts, axis=1)

    def nearest(self, points: Floats) -> Ints:
        """The mode into which each of ``(n, d)`` points reaches furthest, or 0 if there is none."""
        if not len(self.cuts):
            return np.zeros(len(points), dtype=np.intp)
        return np.argmax(points @ self.directions.T - self.cuts, axis=1)


def _direction(states: Floats) -> tuple[Floats, float]:
    """The direction of the middle state's mode, and how far along it the mode's states begin."""
    centre = states[len(states) // 2]
    for _ in range(_REFINEMENTS):
        along = states @ unit_vectors(centre[None])[0]
        weights = np.exp(_TILT * np.minimum(along - np.quantile(along, _TILT_CAP), 0))
        centre = weights @ states / weights.sum()
    for _ in range(_REFINEMENTS):
        bar = _MEMBER_SHARE * np.linalg.norm(centre)
        members = states @ unit_vectors(centre[None])[0] > bar
        centre = states[members].mean(axis=0) if members.any() else centre
    bar = max(_LEAST_CUT, _MEMBER_SHARE * float(np.linalg.norm(centre)))
    return unit_vectors(centre[None])[0], bar
