"""The tree of cubes (Bernard et al. 2022, section 3).

With a Lipschitz constant L, the model changes by at most ``r = L * side / 2`` between a cube's
centre and its corners. If the output at the centre is further than r from the threshold, the whole
cube is inside the event, or outside it. Otherwise the cube is split into 2^d children, which wait
to be evaluated. The probability of the event lies between that of the inside cubes, and that of
all but the outside ones. The bounds are wrong if L is too small, which only some points can show.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from hpc_rare.core import Floats, Ints, RunError
from hpc_rare.methods.lipschitz.box import Box, corners

WAITING, INSIDE, OUTSIDE, SPLIT, UNDECIDED = range(5)
"""An undecided cube is as small as floating point allows."""
_NEAR_HEAVIEST = 0.7
"""Cubes with this share of the heaviest one's mass are evaluated with it, to keep workers busy."""
_MOST_COMPARED = 5000
"""New points are checked against all earlier ones until there are this many."""
_MOST_PAIRS = 200_000
"""One check takes at most this many pairs, or it would cost more than a cheap model."""


@dataclass(frozen=True)
class Lipschitz:
    """One constant for the maximum norm, or one for each input, whose changes then add up."""

    constants: Floats

    def most_change(self, steps: Floats) -> Floats:
        changes = np.abs(steps) * self.constants
        return changes.max(axis=-1) if self.constants.ndim == 0 else changes.sum(axis=-1)


class Tree:
    """Cube 0 is the whole box, which is split unseen. Cube i > 0 is child number
    ``(i - 1) % 2^d`` of the ``(i - 1) // 2^d``-th cube to be split.

    `mass` is each cube's probability, or for dependent inputs a rough estimate of it.
    """

    def __init__(self, box: Box, bound: Lipschitz, level: float):
        self.box, self._bound, self._level = box, bound, level
        self._corners = corners(box.space.dimension)
        self.fan = len(self._corners)
        self.label, self.mass = np.array([SPLIT], np.int8), np.ones(1)
        self.evaluated: Ints = np.empty(0, np.intp)
        self.levels: Floats = np.empty(0)
        """The levels at the centres of the evaluated cubes, in their order."""
        self.parents: Ints = np.empty(0, np.intp)
        self.centres, self.depths = np.empty((0, box.space.dimension)), np.empty(0, np.intp)
        self._parent_levels: Floats = np.empty(0)
        """The levels at the centres of the split cubes, in their order."""
        root = np.zeros(1, np.intp)
        self._split(root, np.full_like(self._corners[:1], 0.5), root, np.array([np.nan]))

    def place(self, cubes: Ints) -> tuple[Floats, Ints]:
        """Centres in unit coordinates, and depths."""
        parent, child = np.divmod(cubes - 1, self.fan)
        depth = self.depths[parent] + 1
        return self.centres[parent] + self._corners[child] * 0.5 ** (depth[:, None] + 1), depth

    def locate(self, points: Floats) -> Ints:
        """The smallest cube that holds each of ``(n, d)`` points in physical units."""
        unit, cubes = (points - self.box.lower) / self.box.width, np.zeros(len(points), np.intp)
        number, digits = np.zeros(len(self.label), np.intp), 2 ** np.arange(unit.shape[1])[::-1]
        number[self.parents] = np.arange(len(self.parents))
        while len(rows := np.flatnonzero(self.label[cubes] == SPLIT)):
            split = number[cubes[rows]]
            cubes[rows] = 1 + split * self.fan + (unit[rows] > self.centres[split]) @ digits
        return cubes

    def splits(self, first: int = 0) -> tuple[Floats, Floats]:
        """The centres and half sides of the split cubes, from the `first` on."""
        return self.centres[first:], np.ldexp(0.5, -self.depths[first:])

    def unweighed(self) -> tuple[Floats, Floats]:
        """As `splits`, for those whose children have no mass yet."""
        return self.splits((len(self.mass) - 1) // self.fan)

    def weigh(self, masses: Floats) -> None:
        self.mass = np.append(self.mass, masses)

    def next_cubes(self, by_level: bool) -> Ints:
        """The waiting cubes of the least depth, or those near the heaviest; the heaviest first."""
        (waiting,) = ((self.label == WAITING) & (by_level | (self.mass > 0))).nonzero()
        if len(waiting) and by_level:
            depth = self.depths[(waiting - 1) // self.fan]
            waiting = waiting[depth == depth.min()]
        elif len(waiting):
            waiting = waiting[self.mass[waiting] >= _NEAR_HEAVIEST * self.mass[waiting].max()]
        return waiting[np.argsort(-self.mass[waiting], kind="stable")]

    def learn(self, cubes: Ints, levels: Floats) -> None:
        """Label cubes by the levels at their centres. One that is not finite tells nothing."""
        centres, depths = self.place(cubes)
        levels = np.where(np.isfinite(levels), levels, np.nan)
        # The margins are for rounding, in the centre's position and in the model's output.
        half_side = 0.5 ** (depths + 1) + 0.5 ** (self.box.deepest + 7)
        reach = self._bound.most_change(self.box.width) * half_side
        rounding = 4 * np.spacing(np.maximum(np.abs(levels), abs(self._level)))
        gap = levels - self._level
        smallest = (depths >= self.box.deepest) | (reach < rounding)
        conditions = [gap > reach + rounding, -gap >= reach + rounding, smallest]
        self.label[cubes] = label = np.select(conditions, [INSIDE, OUTSIDE, UNDECIDED], SPLIT)
        self.evaluated = np.append(self.evaluated, cubes)
        self.levels = np.append(self.levels, levels)
        if (split := label == SPLIT).any():
            self._split(cubes[split], centres[split], depths[split], levels[split])

    def _split(self, cubes: Ints, centres: Floats, depths: Ints, levels: Floats) -> None:
        self.parents, self.depths = np.append(self.parents, cubes), np.append(self.depths, depths)
        self.centres = np.concatenate([self.centres, centres])
        self._parent_levels = np.append(self._parent_levels, levels)
        self.label = np.append(self.label, np.full(len(cubes) * self.fan, WAITING, np.int8))

    def check(self, cubes: Ints, levels: Floats) -> None:
        """Raise RunError if new levels contradict the constant, beside parents or neighbours."""
        parent, centres = (cubes - 1) // self.fan, self.place(cubes)[0]
        levels = np.where(np.isfinite(levels), levels, np.nan)
        self._compare(centres, levels, self.centres[parent], self._parent_levels[parent])
        others, known = centres, levels
        if len(self.evaluated) < _MOST_COMPARED:
            others = np.concatenate([centres, self.place(self.evaluated)[0]])
            known = np.append(levels, self.levels)
        count = min(len(others), max(2, _MOST_PAIRS // len(others)))
        scale = self.box.width * self._bound.constants
        neighbours = KDTree(others * scale, balanced_tree=False)
        near = neighbours.query(centres * scale, range(1, count + 1))[1]
        self._compare(centres[:, None], levels[:, None], others[near], known[near])

    def _compare(self, first: Floats, levels: Floats, second: Floats, others: Floats) -> None:
        allowed = self._bound.most_change((first - second) * self.box.width)
        rounding = self._bound.most_change(self.box.width) * 0.5 ** (self.box.deepest + 5)
        rounding += 64 * np.spacing(np.maximum(np.abs(levels), np.abs(others)))
        change = np.abs(levels - others)
        if not (broken := change > allowed + rounding).any():
            return
        ratios = np.where(broken, change / np.maximum(allowed, 1e-300), 0)
        worst = np.unravel_index(ratios.argmax(), ratios.shape)
        points = [self.box.physical(p[worst]).tolist() for p in np.broadcast_arrays(first, second)]
        least = np.array2string(ratios[worst] * self._bound.constants, precision=6, separator=", ")
        raise RunError(
            f"method.constant is too small, so there are no bounds: the output changes by "
            f"{change[worst]:.6g} between {points[0]} and {points[1]}. These two alone need a "
            f"constant of at least {least.rstrip('.')}. The run can be resumed with a larger one."
        )
