"""A random path as the simulator: its output is the highest reaction coordinate it reaches.

A point is a starting position and a key. The path's noise is a pure function of that key, so
a path is a deterministic model like any other, and can be replayed in place of being stored.
"""

import contextlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from hpc_rare.core import Floats, JobError, RunError
from hpc_rare.formulas.seed import LARGEST_SEED
from hpc_rare.models.model import SetupError
from hpc_rare.models.reference import Reference

Words = NDArray[np.uint64]

_TRIAL_PATHS = 32
"""A step is tried on this many paths before a run."""
_TRIAL_STEPS = 8
"""If it takes a seed, they go on for this many steps, since a jump may be rare."""
_TRIAL_KEYS = np.arange(1, _TRIAL_PATHS + 1, dtype=np.uint64)
_ROUNDING = 1e-9
"""Two tries of a step may differ by this share, as threads can make them."""


@dataclass(frozen=True)
class Paths:
    """A `Simulator` that follows each path until it ends in set A or set B.

    Parameters
    ----------
    step : Reference
        Maps positions, ``(n, k)``, and normal noise, ``(n, noise_size)``, to the next positions.
    coordinate : Reference
        Maps positions to their reaction coordinates, ``(n,)``.
    start : (k,)
    noise_size : int
        The number of standard normals that one step of a path uses. With 0 it gets a seed instead.
    lower, upper : float
        Set A is where the coordinate is at most `lower`, and set B where it is above `upper`.
    max_steps : int
        A path that has not ended after this many steps is an error.
    horizon : int or None
        A path ends after this many steps. A position is then followed by its time.
    """

    step: Reference
    coordinate: Reference
    start: Floats
    noise_size: int
    lower: float
    upper: float
    max_steps: int
    horizon: int | None = None

    uses = None
    vectorized = in_process = True

    def prepare(self) -> None:
        """A path is replayed from its key, which only works if a step depends on nothing else."""
        self.step.function()
        self.coordinate.function()
        try:
            first, again = (self._first_steps(alone=True) for _ in range(2))
        except RunError:
            return  # The first call meets the same error, and reports it.
        if not np.allclose(first, again, rtol=_ROUNDING, atol=_ROUNDING * np.ptp(first)):
            raise JobError(
                "model.step: it draws random numbers of its own, since the same arguments gave two "
                "results. Take them from its `noise` argument, or set model.stochastic = true and "
                "take them from a generator that its second argument seeds."
            )
        if not self.noise_size and not np.ptp(first, axis=0).any():
            raise JobError(
                f"model.step: it ignores its seed, since {_TRIAL_PATHS} paths went the same way"
            )

    def _first_steps(self, alone: bool) -> Floats:
        """The first positions of a few paths, a row for each."""
        positions, keys = [np.tile(self.start, (_TRIAL_PATHS, 1))], _mix(_TRIAL_KEYS)
        for time in range(_TRIAL_STEPS if not self.noise_size else 1):
            positions.append(self._moved(positions[-1].copy(), keys, time, alone))
        return np.hstack(positions)

    @cached_property
    def _takes_batches(self) -> bool:
        """Whether each path takes the same step in a batch. One generator for all would not."""
        with contextlib.suppress(RunError):
            return np.array_equal(self._first_steps(alone=False), self._first_steps(alone=True))
        return False

    def _moved(self, position: Floats, keys: Words, time: int, alone: bool = False) -> Floats:
        if self.noise_size:
            noise = _normals(keys, time, self.noise_size)
            return self._call(self.step, position.shape, position, noise)
        seeds = (1 + _words(keys, time, 1)[:, 0] % np.uint64(LARGEST_SEED)).astype(int)
        if not alone:
            return self._call(self.step, position.shape, position, seeds)
        pairs = zip(position[:, None], seeds[:, None], strict=True)
        return np.vstack([self._call(self.step, own.shape, own, seed) for own, seed in pairs])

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
        ends, size = np.minimum(levels, np.nextafter(self.upper, np.inf)), len(self.start)
        alone = not (self.noise_size or self._takes_batches)
        for time in range(max(self.max_steps, self.horizon or 0) + 1):
            height = self._call(self.coordinate, (len(rows),), position[:, :size])
            if time == 0 and np.any(height <= self.lower):
                raise RunError(
                    f"model.start has the coordinate {height.min():g}, so the path begins inside "
                    f"set A: model.absorbed_below is {self.lower:g}"
                )
            (higher,) = (height > highest[rows]).nonzero()
            highest[rows[higher]], argmax[rows[higher]] = height[higher], position[higher]
            has_time = position[:, -1] < self.horizon if self.horizon else True
            (going,) = ((height > self.lower) & (height < ends) & has_time).nonzero()
            if len(going) < len(rows):
                rows, position, keys, ends = rows[going], position[going], keys[going], ends[going]
            if not len(rows):
                return highest, argmax
            moved = self._moved(position[:, :size], keys, time, alone)
            position = np.column_stack([moved, position[:, -1] + 1]) if self.horizon else moved
        raise RunError(
            f"a path has not ended after model.max_steps = {self.max_steps:,} steps. Raise that, "
            "or check that paths can come back to model.absorbed_below."
        )

    @staticmethod
    def _call(function: Reference, shape: tuple[int, ...], *arguments: np.ndarray) -> Floats:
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

    return ndtri(((_words(keys, time, size) >> np.uint64(12)) + 0.5) * 2.0**-52)


def _words(keys: Words, time: int, size: int) -> Words:
    counters = np.arange(time * size + 1, (time + 1) * size + 1, dtype=np.uint64)
    return _mix(keys[:, None] + counters * np.uint64(0x9E3779B97F4A7C15))


def _mix(words: Words) -> Words:
    """The output function of SplitMix64 (Steele, Lea and Flood)."""
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))
