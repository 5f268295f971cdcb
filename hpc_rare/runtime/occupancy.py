"""A forecast of how busy the workers will be, from a small simulation of the schedule."""

import heapq
import math

import numpy as np

SPREAD = 1.0
"""The standard deviation of the log of a run time, about as a nonlinear solver's varies."""
_POINTS_A_WORKER = 200
"""The simulation of a cluster runs for this many points for each worker."""
_MOST_WORKERS = 256
"""A cluster of more workers than this is scaled down, with its tasks, to keep the simulation
short."""


def busy_share(workers: int, tasks: int, points: int, in_order: bool) -> float:
    """The share of their time that so many workers spend simulating, in the middle of a run.

    Each of the `tasks` asks for so many `points`, and for more when those have all come in. With
    `in_order`, the tasks before it must have theirs too.
    """
    scale = max(1.0, min(workers / _MOST_WORKERS, tasks))
    workers, tasks = round(workers / scale), round(tasks / scale)
    count = _POINTS_A_WORKER * min(workers, _MOST_WORKERS)
    if tasks * points > count:
        return 1.0 if workers <= _MOST_WORKERS else min(1.0, tasks * points / workers / 10)
    times = np.random.default_rng(0).lognormal(0, SPREAD, (math.ceil(count / points), points))
    free, asking, latest = [0.0] * workers, [0.0] * tasks, 0.0
    for step in times.tolist():
        start, end = heapq.heappop(asking), latest * in_order
        for seconds in step:
            start = max(start, free[0])
            heapq.heapreplace(free, start + seconds)
            end = max(end, start + seconds)
        heapq.heappush(asking, latest := end)
    overhang = sum(max(0.0, each - start) for each in free)
    return min(1.0, (times.sum() - overhang) / workers / start) if start else 1.0
