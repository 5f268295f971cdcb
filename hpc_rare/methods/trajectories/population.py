"""A population of trajectories that is cut and regrown, as in Bréhier et al. (2016).

A trajectory's *height* is its highest score. Each generation cuts at a quantile of the heights. All
that are not above the cut die, ties included, and the estimate is multiplied by the share that
lives. Each new trajectory branches from the first state of a survivor that is above the cut.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from hpc_rare.core import Floats, State

CUT_SHARE = 0.45
"""About this share dies in a generation. A smaller one would leave few to simulate side by side."""


class Record(NamedTuple):
    """A state that was the highest so far: its score, its trajectory, and its segments."""

    score: float
    number: int
    time: int


@dataclass(frozen=True, eq=False)
class Member:
    """A living trajectory: its first ancestor, its inputs, and its records above the last cut."""

    family: int
    inputs: Floats
    records: tuple[Record, ...] = ()

    @property
    def height(self) -> float:
        return self.records[-1].score if self.records else -math.inf

    def extended(self, number: int, start: int, scores: Floats) -> "Member":
        """With the scores of a trajectory that began after `start` segments."""
        records = list(self.records)
        for time, score in enumerate(scores.tolist(), start + 1):
            if score > (records[-1].score if records else -math.inf):
                records.append(Record(score, number, time))
        return replace(self, records=tuple(records))


class Population:
    """The `members`, and the sums from which the estimate and its error follow.

    Attributes
    ----------
    depth : float
        Minus the log of the product of the shares that have lived.
    ending : str
        Empty while it goes on. Then it is "reached", "extinct" or "unaffordable".
    """

    def __init__(self, members: list[Member]):
        self.members, self.depth, self.ending = members, 0.0, ""
        self._ideal, self._residual = 0.0, np.zeros(len(members))
        self._exposure = np.zeros(len(members))

    def cut(self) -> None:
        """Leave only the survivors, and end if they are in the event."""
        heights = np.array([member.height for member in self.members])
        level = np.sort(heights)[math.ceil(CUT_SHARE * len(heights)) - 1]
        has_reached = np.min(heights[heights > level], initial=np.inf) == np.inf
        lives = heights == np.inf if has_reached else heights > level
        if not lives.any():
            self.ending = "extinct"
            return
        families, size = np.array([member.family for member in self.members]), len(self._residual)
        before = np.bincount(families, minlength=size) / len(families)
        ideal = 1 / lives.sum() - 1 / len(lives)
        self._residual += np.bincount(families[lives], minlength=size) / lives.sum() - before
        self._exposure += ideal * before
        self.depth, self._ideal = self.depth - math.log(lives.mean()), self._ideal + ideal
        self.ending = "reached" * bool(has_reached)
        self.members = [
            replace(
                member, records=tuple(r for r in member.records if r.score > level or has_reached)
            )
            for member, is_alive in zip(self.members, lives, strict=True)
            if is_alive
        ]

    def branches(self, size: int, rng: Generator) -> list[Member]:
        """The new members that bring the survivors to this number, each with its first record."""
        survivors = [self.members[row] for row in rng.permutation(len(self.members))]
        self.members = survivors[:size]
        parents = (survivors[row % len(survivors)] for row in range(size - len(self.members)))
        return [replace(parent, records=parent.records[:1]) for parent in parents]

    def ledger(self) -> State:
        """What the findings keep, as plain values."""
        failing = [m.records[-1].number for m in self.members if m.height == np.inf]
        return {
            "depth": self.depth,
            "ideal": float(self._ideal),
            "residual": self._residual.tolist(),
            "exposure": self._exposure.tolist(),
            "ending": self.ending,
            "ancestors": len({member.family for member in self.members}),
            "failing": failing * (self.ending == "reached"),
        }
