"""A random path as the simulator: its output is the highest reaction coordinate it reaches.

A point is a starting position and a key. The path's noise is a pure function of that key, so
a path is a deterministic model like any other, and can be replayed in place of being stored.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hpc_rare.core import Floats, RunError
from hpc_rare.models.model import SetupError
from hpc_rare.models.reference import Reference

Words = NDArray[np.uint64]


@dataclass(frozen=True)
class Paths:
    """A `Simulator` that follows each path until it ends in set A or set B.

    Parameters
    ----------
    step : Reference
        Maps positions, ``(n, k)``, and normal noise, ``(n, noise_size)``, to the next positions.
    coordinate : Reference
        Maps positions to their reaction coordinates, ``(n,)``.
    noise_size : int
        The number of standard normals that one step of a path uses.
    lower, upper : float
        Set A is where the coordinate is at most `lower`, and set B where it is above `upper`.
    max_steps : int
        A path that has not ended after this many steps is an error.
    """

    step: Reference
    coordinate: Reference
    noise_size: int
    lower: float
    upper: float
    max_steps: int

    uses = None
    vectorized = in_process = True

    def prepare(self) -> None:
        self.step.function()
        self.coordinate.function()

    def __call__(self, points: Floats) -> Floats:
        try:
            return self._follow(points, np.full(len(points), np.inf))[0]
        except RunError as error:
            raise SetupError(str(error)) from None

    def first_passage(self, points: Floats, levels: Floats) -> Floats:
        """Return where each path first reaches its level, or else its highest position.

        `points` is ``(n, k + 1)``, `levels` is ``(n,)``, and the positions returned are ``(n, k)``.
        """
        return self._follow(points, levels)[1]

    def _follow(self, points: Floats, levels: Floats) -> tuple[Floats, Floats]:
        """Return each path's highest coordinate until it ends or reaches its level, and where."""
        position, keys = points[:, :-1].copy(), _mix(points[:, -1].astype(np.uint64))
        rows = np.arange(len(points))
        highest, argmax = np.full(len(points), -np.inf), position.copy()
        ends = np.minimum(levels, np.nextafter(self.upper, np.inf))
        for time in range(self.max_steps + 1):
            height = self._call(self.coordinate, (len(rows),), position)
            if time == 0 and np.any(height <= self.lower):
                raise RunError(
                    f"model.start has the coordinate {height.min():g}, so the path begins inside "
                    f"set A: model.absorbed_below is {self.lower:g}"
                )
            (higher,) = (height > highest[rows]).nonzero()
            highest[rows[higher]], argmax[rows[higher]] = height[higher], position[higher]
            (going,) = ((height > self.lower) & (height < ends)).nonzero()
            if len(going) < len(rows):
                rows, position, keys, ends = rows[going], position[going], keys[going], ends[going]
            if not len(rows):
                return highest, argmax
            noise = _normals(keys, time, self.noise_size)
            position = self._call(self.step, position.shape, position, noise)
        raise RunError(
            f"a path has not ended after model.max_steps = {self.max_steps:,} steps. Raise that, "
            "or check that paths can come back to model.absorbed_below."
        )

    @staticmethod
    def _call(function: Reference, shape: tuple[int, ...], *arguments: Floats) -> Floats:
        """Call a user's function, and check that it returns numbers of this shape."""
        returned = function(*arguments)
        try:
            values = np.asarray(returned, dtype=float)
        except (TypeError, ValueError):
            raise RunError(f"{function.key} must return numbers, not {returned!r:.80}") from None
        if values.shape != shape and not (values.shape == (*shape, 1) and len(shape) == 1):
            raise RunError(f"{function.key} returned shape {values.shape}, where {shape} is needed")
        if np.count_nonzero(np.isnan(values)):
            raise RunError(f"{function.key} returned NaN")
        return values.reshape(shape)


def _normals(keys: Words, time: int, size: int) -> Floats:
    """Return the standard normals of one time step, ``(len(keys), size)``.

    They are made by hashing a counter, because NumPy has no generator with a key for each row.
    """
    from scipy.special import ndtri

    counters = np.arange(time * size + 1, (time + 1) * size + 1, dtype=np.uint64)
    words = _mix(keys[:, None] + counters * np.uint64(0x9E3779B97F4A7C15))
    return ndtri(((words >> np.uint64(12)) + 0.5) * 2.0**-52)


def _mix(words: Words) -> Words:
    """The output function of SplitMix64 (Steele, Lea and Flood)."""
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))
