"""Every method that searches for failure modes, on the hard problems.

python -m benchmarks.modes [PROBLEM or GROUP...] [--methods walks importance] [--seeds 100]
"""

import argparse
import math

import numpy as np
from threadpoolctl import threadpool_limits

import hpc_rare
from benchmarks import problems
from benchmarks.sweep import covers, figures, sweep

GROUPS = {
    "suite": problems.SUITE,
    "hidden": problems.HIDDEN,
    "reference": problems.REFERENCE,
    "yes-no": problems.YES_OR_NO,
    "held-out": problems.HELD_OUT,
}
HEADER = (
    "| problem | method | calls | search | repaired | error | W | within 2 | covered | width "
    "| warned | silently wrong |\n" + "|---" * 12 + "|"
)


def row(results: list[hpc_rare.Result], truth: float) -> str:
    """The width is the median interval's, over the narrowest that would hold 95% of normal errors.

    A run is silently wrong if it is more than 2 times off, uncovered and without a warning.
    """
    ratios = np.array([result.estimate or 0 for result in results]) / truth
    calls, error = np.mean([r.calls for r in results]), math.sqrt(np.mean((ratios - 1) ** 2))
    searches = [result.details.get("search", {}) for result in results]
    searched = np.mean([search.get("calls", 0) for search in searches])
    close, covered = (ratios > 0.5) & (ratios < 2), np.array([covers(r, truth) for r in results])
    warned = np.array([bool(result.warnings) for result in results])
    width = np.median([np.ptp(result.interval or (0, 1)) / truth for result in results])
    cells = [
        figures(calls, 3),
        f"{searched / calls:.0%}",
        f"{np.mean([search.get('share_of_estimate', 0) > 0 for search in searches]):.0%}",
        f"{error:.1%}",
        figures(calls * error**2, 2),
        *(f"{np.mean(share):.0%}" for share in (close, covered)),
        f"{width / (2 * 1.96 * error):.2f}",
        f"{warned.mean():.0%}",
        np.count_nonzero(~(close | covered | warned)),
    ]
    return " | ".join(map(str, cells))


def run(problem: problems.Problem, seed: int, **keywords) -> hpc_rare.Result:
    g, inputs, _ = problem
    return hpc_rare.probability(g, inputs, below=0, vectorized=True, seed=seed, **keywords)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(GROUPS), help=", ".join(GROUPS))
    parser.add_argument("--methods", nargs="+", default=["walks", "importance"])
    parser.add_argument("--calls", type=int, help="the budget, for a method that takes one")
    parser.add_argument("--modes", choices=["search", "trust"])
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=1001)
    parser.add_argument("--processes", type=int, default=2)
    chosen = parser.parse_args()
    threadpool_limits(1)
    print(HEADER)
    for name in dict.fromkeys(n for given in chosen.names for n in GROUPS.get(given, [given])):
        for method in chosen.methods:
            keys = {"method": method, "calls": chosen.calls, "modes": chosen.modes}

            def one(index: int, name: str = name, keys: dict = keys) -> hpc_rare.Result:
                return run(problems.PROBLEMS[name], chosen.first_seed + index - 1, **keys)

            results = sweep(one, chosen.seeds, chosen.processes)
            print(
                f"| {name} | {method} | {row(results, problems.PROBLEMS[name].truth)} |", flush=True
            )
