"""How fast the bounds close, the splitting variance, and the cost of a million calls."""

import itertools
import resource
import time

import numpy as np

import hpc_rare
from benchmarks.sweep import JOBS, sweep


def corner(dimension: int, calls: int, **keywords) -> hpc_rare.Result:
    """The distance from a corner of the box, with the inputs gathered near that corner."""
    law = {"distribution": "normal", "mean": 0.2, "std": 0.2, "lower": 0, "upper": 1}
    keywords |= {"above": 0.95, "constant": dimension**0.5, "calls": calls, "vectorized": True}
    inputs = {"x": {**law, "size": dimension}}
    return hpc_rare.probability(
        lambda x: np.linalg.norm(x, axis=1), inputs, method="lipschitz", **keywords
    )


def plane(dimension: int, calls: int, **keywords) -> hpc_rare.Result:
    """A plane four standard deviations out, along which the density varies by many decades."""
    law = {"distribution": "normal", "mean": 0, "std": 1, "lower": -6, "upper": 6}
    slope = np.arange(1, dimension + 1) / np.linalg.norm(np.arange(1, dimension + 1))
    keywords |= {"above": 4, "constant": 1.2 * slope.sum(), "calls": calls, "vectorized": True}
    inputs = {"x": {**law, "size": dimension}}
    return hpc_rare.probability(lambda x: x @ slope, inputs, method="lipschitz", **keywords)


def gaps(result: hpc_rare.Result) -> tuple[np.ndarray, np.ndarray]:
    calls, low, high = np.array(result.details["history"]).T
    return calls, high - low


def lower_bound(seed: int) -> tuple[float, float]:
    """88 calls are four whole levels, so every seed has the same tree."""
    keywords = {"calls": 88, "order": "level", "chains": 1000, "seed": seed}
    result = hpc_rare.run(JOBS / "lipschitz_dependent.toml", out=None, **keywords)
    return np.log(result.bounds[0]), np.log(result.bounds[0] / result.interval[0]) / 1.96


if __name__ == "__main__":
    for dimension in (2, 3):
        began = time.perf_counter()
        corner(dimension, 10**6)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(f"d = {dimension}, 1e6 calls: {time.perf_counter() - began:.1f} s, {peak:.0f} MB")

    calls, gap = gaps(hpc_rare.run(JOBS / "lipschitz.toml", out=None, calls=80))
    factor = np.exp(np.polyfit(calls[10:], np.log(gap[10:]), 1)[0])
    print(f"d = 1: each call shrinks the gap by a factor of {factor:.2f}")
    for problem, dimension in itertools.product((corner, plane), (1, 2, 3)):
        budget = 35 if dimension == 1 else 10**5
        calls, gap = gaps(problem(dimension, budget))
        by_level = gaps(problem(dimension, budget, order="level"))[1]
        late = calls > budget / 100
        slope = np.polyfit(np.log(calls[late]), np.log(gap[late]), 1)[0]
        gain = np.exp(np.mean(np.log(by_level / gap)[late]))
        rate = f"gap ~ calls^{slope:.2f}, " * (dimension > 1)
        print(f"{problem.__name__}, d = {dimension}: {rate}{gain:.2f} times narrower than by level")

    logs, claimed = np.array(sweep(lower_bound, 300, 2)).T
    print(f"splitting: spread {logs.std(ddof=1):.3f} over 300 seeds, claimed {claimed.mean():.3f}")
