"""`auto` at the budgets of an expensive model.

python -m benchmarks.budgets [CALLS...] [--problems NAME...] [--disguised] [--seeds 40]
"""

import argparse
import math
from functools import partial

import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

import hpc_rare
from benchmarks import problems
from benchmarks.sweep import covers, sweep, with_seconds

CASES = {
    100: ["four_branch", "oscillator6", "oscillator8"],
    500: ["linear100", "quadratic100", "bar_in_field150"],
    3000: [*problems.SMOOTH, *problems.REFERENCE, "portfolio102"],
    10_000: list(problems.SUITE),
}
"""The problems for each budget. Any other budget takes those of the largest."""
HEADER = (
    "| problem | calls | method | error | covered | width | warned | silently wrong | CPU s |\n"
    + "|---" * 9
    + "|"
)


def disguised(problem: problems.Problem, seed: int) -> problems.Problem:
    """The problem turned at random, with its output sent through a steep increasing function."""
    turn = stats.special_ortho_group.rvs(problem.inputs, random_state=seed)
    draws = np.random.default_rng(seed).standard_normal((1000, problem.inputs))
    scale = np.median(np.abs(problem.g(draws)))

    def g(u):
        margin = problem.g(np.clip(u @ turn, -37, 37)) / scale
        # The output grows 20,000 times over the usual margin. Far out, it must not overflow.
        return np.expm1(10 * 30 * np.arcsinh(np.arcsinh(margin / 30)))

    return problem._replace(g=g)


def timed(problem: problems.Problem, seed: int, **keywords) -> tuple[hpc_rare.Result, float]:
    ask = partial(hpc_rare.probability, problem.g, problem.inputs, below=0, vectorized=True)
    return with_seconds(ask, seed=seed, **keywords)


def error(results: list, truth: float) -> float:
    """The relative root mean square error. A run with no estimate counts as 100% off."""
    return math.sqrt(np.mean([((result.estimate or 0) / truth - 1) ** 2 for result in results]))


def row(runs: list[tuple[hpc_rare.Result, float]], truth: float) -> str:
    """The width and the silently wrong runs are those of `benchmarks.modes`."""
    results, seconds = zip(*runs, strict=True)
    ratios = np.array([result.estimate or 0 for result in results]) / truth
    close, covered = (ratios > 0.5) & (ratios < 2), np.array([covers(r, truth) for r in results])
    warned = np.array([bool(result.warnings) for result in results])
    width = np.median([np.ptp(result.interval or (0, 1)) / truth for result in results])
    cells = [
        f"{max(result.calls for result in results):,}",
        ", ".join({result.details.get("method", result.method) for result in results}),
        f"{error(results, truth):.2%}",
        f"{covered.mean():.0%}",
        f"{width / (2 * 1.96 * error(results, truth)):.2f}",
        f"{warned.mean():.0%}",
        np.count_nonzero(~(close | covered | warned)),
        f"{np.mean(seconds):.1f}",
    ]
    return " | ".join(map(str, cells))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("calls", nargs="*", type=int, default=list(CASES))
    parser.add_argument("--problems", nargs="+", help="of `benchmarks.problems`")
    parser.add_argument("--disguised", action="store_true", help="rotated, with a steep output")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--first-seed", type=int, default=26_201)
    parser.add_argument("--processes", type=int, default=2)
    chosen = parser.parse_args()
    threadpool_limits(1)
    print(HEADER)
    for calls in chosen.calls:
        for name in chosen.problems or CASES.get(calls, CASES[max(CASES)]):

            def one(index: int, name: str = name, calls: int = calls) -> tuple:
                problem, seed = problems.PROBLEMS[name], chosen.first_seed + index - 1
                problem = disguised(problem, seed) if chosen.disguised else problem
                return timed(problem, seed, method=chosen.method, calls=calls)

            runs = sweep(one, chosen.seeds, chosen.processes)
            print(f"| {name} | {row(runs, problems.PROBLEMS[name].truth)} |", flush=True)
