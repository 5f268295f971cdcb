"""hpc-rare beside OpenTURNS on the five problems. Needs `pip install ".[benchmarks]"`.

hpc-rare runs at its defaults. OpenTURNS is tuned for each problem: every setting below is tried,
and the one with the least W is then measured on other seeds.
"""

import functools
import itertools
import time

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import openturns_side as theirs
from benchmarks.sweep import TRUTH, covers, job, options, sweep

SUBSET = [(theirs.subset, s) for s in itertools.product((0.7, 1.0, 1.5, 2.0, 3.0), (0.1, 0.25))]
IMPORTANCE = [
    *((theirs.cross_entropy, s) for s in itertools.product((0.1, 0.25), (5000, 20_000))),
    (theirs.design_point, (100_000,)),
    (theirs.nais, (0.1, 2000)),
]
TUNING_SEEDS = 10**6
"""Added to the seeds while settings are being chosen."""


def measure(run, truth: float, seeds: int, processes: int) -> dict[str, float]:
    def timed(seed: int) -> tuple[float, ...]:
        began = time.process_time()
        result = run(seed)
        error = (result.estimate or 0) / truth - 1
        return error**2, result.calls, time.process_time() - began, covers(result, truth)

    run(0)  # What is imported once is not part of a run's cost.
    squares, calls, seconds, covered = np.array(sweep(timed, seeds, processes)).T
    return {
        "W": calls.mean() * squares.mean(),
        "error": calls.mean() * squares.std() / np.sqrt(seeds),
        "cpu": seconds.mean() * squares.mean(),
        "calls": calls.mean(),
        "covered": covered.mean(),
    }


def best_of(name: str, choices: list, seeds: int, processes: int) -> tuple[str, dict[str, float]]:
    def tried(choice: tuple) -> float:
        def run(seed: int) -> theirs.Result:
            return theirs.estimate(name, *choice, TUNING_SEEDS + seed)

        first = run(0)
        if not 0.1 < (first.estimate or 0) / TRUTH[name] < 10:
            return np.inf
        return measure(run, TRUTH[name], max(2, seeds // 5), processes)["W"]

    build, settings = min(choices, key=tried)
    run = functools.partial(theirs.estimate, name, build, settings)
    return f"{build.__name__}{settings}", measure(run, TRUTH[name], seeds, processes)


def cells(found: dict[str, float]) -> str:
    return (
        f"{found['calls']:,.0f} | {found['W']:,.4g} ± {found['error']:,.2g} | "
        f"{1e3 * found['cpu']:.3g} | {found['covered']:.1%}"
    )


if __name__ == "__main__":
    chosen = options(__doc__, list(TRUTH), seeds=200)
    threadpool_limits(1)
    print("| problem | method | calls | W | CPU ms x MSE | covered | W ratio | CPU ratio |")
    print("|---" * 8 + "|")
    for name in chosen.cases:
        for method, choices, share in (("walks", SUBSET, 1), ("importance", IMPORTANCE, 0.5)):
            work = round(share * chosen.seeds), chosen.processes
            ours = measure(job(name, method=method), TRUTH[name], *work)
            label, other = best_of(name, choices, *work)
            ratios = " | ".join(f"{ours[key] / other[key]:.2g}" for key in ("W", "cpu"))
            print(f"| {name} | {method} | {cells(ours)} | {ratios} |")
            print(f"| | OpenTURNS {label} | {cells(other)} | | |", flush=True)
