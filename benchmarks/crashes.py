"""`auto` on solvers that diverge, where a crash counts as a failure.

python -m benchmarks.crashes [PROBLEM:CALLS...] [--seeds 20]

The output fails beyond a plane at the reliability index 4.5. The solver crashes in another region,
which is given in two coordinates: `along` that plane's normal, and `across` it.
"""

import logging

import numpy as np
from scipy import special, stats
from threadpoolctl import threadpool_limits

from benchmarks.budgets import HEADER, row, timed
from benchmarks.problems import Problem
from benchmarks.sweep import covers, options, sweep

FIRST_SEED, INDEX = 13_000, 4.5
REGIONS = {
    "beyond20": (20, lambda along: np.where(along > 4.8, -np.inf, np.inf), False),
    "beside20": (20, lambda along: (4.4 - 0.8 * along) / 0.6, False),
    "apart20": (20, lambda along: 4.4 + 0 * along, False),
    "curved40": (40, lambda along: 4.6 - 0.4 * along + 0.1 * along**2, False),
    "beside100": (100, lambda along: (4.5 - 0.6 * along) / 0.8, False),
    "both_sides20": (20, lambda along: 4.6 + 0 * along, True),
}
"""The inputs, the value of `across` above which the solver crashes, and whether it does so for
``-across`` too. The fit of the edge was tuned on the first three."""


def problem(name: str) -> Problem:
    inputs, edge, both_sides = REGIONS[name]
    signs = np.resize([1, -1], inputs)

    def g(u):
        along, across = u.sum(axis=1) / np.sqrt(inputs), u @ signs / np.sqrt(inputs)
        crashes = (np.abs(across) if both_sides else across) > edge(along)
        return np.where(crashes, np.nan, INDEX - along)

    along = np.linspace(-10, INDEX, 100_001)
    crashing = np.trapezoid(stats.norm.pdf(along) * special.ndtr(-edge(along)), along)
    return Problem(g, inputs, special.ndtr(-INDEX) + (1 + both_sides) * crashing)


def run(chosen: Problem, calls: int, seed: int) -> tuple:
    result, seconds = timed(chosen, seed, method="auto", calls=calls, on_failure="event")
    # Every run with a crash says that it has counted them, which is no warning about the interval.
    result.warnings[:] = [each["text"] for each in result.diagnostics if each["code"] != "crashes"]
    return result, seconds


if __name__ == "__main__":
    chosen = options(__doc__, [f"{n}:{calls}" for calls in (600, 3000) for n in REGIONS], seeds=20)
    threadpool_limits(1)
    logging.disable(logging.WARNING)
    print(HEADER.replace("|\n", "| covered or warned |\n") + "---|")
    for name, calls in (case.split(":") for case in chosen.cases):
        given = problem(name), int(calls)
        runs = sweep(lambda s, a=given: run(*a, FIRST_SEED + s), chosen.seeds, chosen.processes)
        honest = np.mean([bool(r.warnings) or covers(r, given[0].truth) for r, _ in runs])
        print(f"| {name} | {row(runs, given[0].truth)} | {honest:.0%} |", flush=True)
