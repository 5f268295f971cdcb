"""hpc-rare beside OpenTURNS on the five problems. Needs `pip install ".[benchmarks]"`.

hpc-rare runs at its defaults, but with no search for failure modes, since OpenTURNS has none.
OpenTURNS is tuned for each problem: every setting below is tried on a fifth as many seeds,
the most promising are measured in full, and the least W is shown.
Choosing after measuring favours OpenTURNS.
"""

import functools
import itertools
import time

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import openturns_side as theirs
from benchmarks.sweep import TRUTH, covers, figures, options, sweep, trusting

SUBSET = [(theirs.subset, s) for s in itertools.product((0.7, 1.0, 1.5, 2.0, 3.0), (0.1, 0.25))]
IMPORTANCE = [
    *((theirs.cross_entropy, s) for s in itertools.product((0.1, 0.25), (5000, 20_000))),
    (theirs.design_point, (100_000,)),
    (theirs.nais, (0.1, 2000)),
]
RIVALS = {"walks": (SUBSET, 4, 1), "importance": (IMPORTANCE, 2, 0.5)}
"""Settings, finalists and the share of the seeds. Subset sampling's errors have a long tail, which
makes a short trial a poor guide."""
TUNING_SEEDS = 10**6
"""Added to the seeds while settings are being chosen."""


def measure(run, truth: float, seeds: int, processes: int) -> dict[str, float]:
    def judged(seed: int) -> tuple[float, ...]:
        result = run(seed)
        error = (result.estimate or 0) / truth - 1
        return error**2, result.calls, covers(result, truth)

    squares, calls, covered = np.array(sweep(judged, seeds, processes)).T
    return {
        "W": calls.mean() * squares.mean(),
        "error": calls.mean() * squares.std() / np.sqrt(seeds),
        "mse": squares.mean(),
        "calls": calls.mean(),
        "covered": covered.mean(),
    }


def cpu_seconds(runs: tuple, seeds: int) -> np.ndarray:
    """The mean for each run. They take turns, because a shared machine's speed drifts."""

    def timed(run, seed: int) -> float:
        began = time.process_time()
        run(seed)
        return time.process_time() - began

    # The first turn is left out: what is imported once is not part of a run's cost.
    return np.mean([[timed(run, seed) for run in runs] for seed in range(seeds + 1)][1:], axis=0)


def best_of(
    name: str, choices: list, finalists: int, seeds: int, processes: int
) -> tuple[functools.partial, dict[str, float]]:
    def tried(choice: tuple) -> float:
        def run(seed: int) -> theirs.Result:
            return theirs.estimate(name, *choice, TUNING_SEEDS + seed)

        first = run(0)
        if not 0.1 < (first.estimate or 0) / TRUTH[name] < 10:
            return np.inf
        return measure(run, TRUTH[name], max(2, seeds // 5), processes)["W"]

    found = {}
    for build, settings in sorted(choices, key=tried)[:finalists]:
        run = functools.partial(theirs.estimate, name, build, settings)
        found[run] = measure(run, TRUTH[name], seeds, processes)
    return min(found.items(), key=lambda item: item[1]["W"])


def cells(found: dict[str, float]) -> str:
    return (
        f"{found['calls']:,.0f} | {figures(found['W'], 3)} ± {figures(found['error'], 2)} | "
        f"{1e3 * found['cpu']:.3g} | {found['covered']:.1%}"
    )


if __name__ == "__main__":
    chosen = options(__doc__, list(TRUTH), seeds=200)
    threadpool_limits(1)
    print("| problem | method | calls | W | CPU ms x MSE | covered | W ratio | CPU ratio |")
    print("|---" * 8 + "|")
    for name in chosen.cases:
        for method, (choices, finalists, share) in RIVALS.items():
            seeds, run = round(share * chosen.seeds), trusting(name, method=method)
            ours = measure(run, TRUTH[name], seeds, chosen.processes)
            rival, other = best_of(name, choices, finalists, seeds, chosen.processes)
            seconds = cpu_seconds((run, rival), max(2, seeds // 10))
            ours["cpu"], other["cpu"] = seconds * (ours["mse"], other["mse"])
            label = f"{rival.args[1].__name__}{rival.args[2]}"
            ratios = " | ".join(f"{ours[key] / other[key]:.2g}" for key in ("W", "cpu"))
            print(f"| {name} | {method} | {cells(ours)} | {ratios} |")
            print(f"| | OpenTURNS {label} | {cells(other)} | | |", flush=True)
