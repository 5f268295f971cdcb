"""How near a state is to the event, given its reaction coordinate and the time that is left.

With a horizon, a high coordinate is worth little once there is no time to go further. Selecting by
the coordinate alone would fill the population with such dead ends. The score therefore counts the
distance to the level in units of how far trajectories usually move in the time that is left. Any
score gives an unbiased estimate.
"""

from collections.abc import Sequence

import numpy as np

from hpc_rare.core import Floats
from hpc_rare.job.problem import Course

_MOST_LAGS = 60
"""The moves of trajectories are measured over this many lengths of time."""
_FEWEST_MOVES = 12
"""A length of time counts if the scouts have this many stretches of it that do not overlap."""
_CLEAR_DRIFT = 3.0
"""A drift is believed if it is this many standard errors."""


class Score:
    """For a `level` and a `course`, given the coordinates along some plain trajectories."""

    def __init__(self, level: float, course: Course, scouts: Sequence[Floats]):
        self._level, self._course = level, course
        paths = [path[np.isfinite(path)] for path in scouts]
        steps = np.concatenate([np.zeros(0), *map(np.diff, paths)])
        self._drift, self._lags, self._spreads = 0.0, np.empty(0), np.empty(0)
        if course.horizon is None or len(steps) < _FEWEST_MOVES or not steps.std():
            return
        if abs(steps.mean()) > _CLEAR_DRIFT * steps.std() / len(steps) ** 0.5:
            self._drift = steps.mean()
        self._lags = np.unique(np.geomspace(1, course.horizon, _MOST_LAGS).round().astype(int))
        lags = [
            n
            for n in map(int, self._lags)
            if sum((len(p) - 1) // n for p in paths) >= _FEWEST_MOVES
        ] or [1]
        moves = (np.concatenate([path[n:] - path[:-n] for path in paths]) for n in lags)
        squares = [
            np.mean((each - n * self._drift) ** 2) for n, each in zip(lags, moves, strict=True)
        ]
        # A power of the time is smooth: about a half for diffusion, and less within a well.
        logs = np.log(lags), np.log(np.maximum(squares, 1e-300)) / 2
        power = np.clip(np.polyfit(*logs, 1)[0], 0, 1) if len(lags) > 1 else 0.5
        self._spreads = steps.std() * self._lags**power

    def __call__(self, coordinates: Floats, times: Floats) -> Floats:
        """It is infinite in the event, and minus infinity where a trajectory has ended outside."""
        scores = coordinates - self._level
        left = (self._course.horizon or np.inf) - times
        if len(self._lags):
            lags = np.minimum(self._lags, np.maximum(left, 1)[:, None])
            reaches = scores[:, None] + self._drift * lags
            scores = (reaches / np.interp(lags, self._lags, self._spreads)).max(axis=1)
        has_ended = (coordinates <= self._course.lower) | (left <= 0)
        return np.select([coordinates > self._level, has_ended], [np.inf, -np.inf], scores)
