"""The failure modes that a result lists, and its design values, against exact ones.

python -m benchmarks.listed_modes [CASE...] [--seeds 40] [--first-seed 32001]
"""

import logging
import tempfile

import numpy as np
from scipy import optimize, stats
from threadpoolctl import threadpool_limits

import hpc_rare
from benchmarks.sweep import options, sweep

CALLS = 3000


def planes(inputs, shares, probability=1e-6, mirrored=False, bend=0.0):
    """Modes in orthogonal directions that involve every input, or in two opposite ones."""
    turn = stats.special_ortho_group.rvs(inputs, random_state=inputs)
    betas = stats.norm.isf(probability * np.array(shares))

    def g(x):
        u = x @ turn
        along = np.column_stack([u[:, 0], -u[:, 0]]) if mirrored else u[:, : len(betas)]
        return (along - betas).max(axis=1) + bend * np.sum(u[:, -3:] ** 2, axis=1)

    return g, inputs, shares


MODES = {
    "one20": planes(20, [1]),
    "one-curved40": planes(40, [1], 1e-7, bend=0.08),
    "mirror20": planes(20, [0.5, 0.5], mirrored=True),
    "mirror100": planes(100, [0.5, 0.5], mirrored=True),
    "four10": planes(10, [0.5, 0.3, 0.15, 0.05]),
    "four50": planes(50, [0.45, 0.3, 0.15, 0.1]),
}


def law(name, mean, cov):
    """As a job has it, and as SciPy does."""
    spread, scale = np.log1p(cov**2) ** 0.5, mean * cov * 6**0.5 / np.pi
    return {"distribution": name, "mean": mean, "cov": cov}, {
        "normal": stats.norm(mean, mean * cov),
        "lognormal": stats.lognorm(spread, scale=mean * np.exp(-(spread**2) / 2)),
        "gumbel": stats.gumbel_r(mean - np.euler_gamma * scale, scale),
    }[name]


PAIRS = {
    "normal": (law("normal", 300, 0.1), law("normal", 120, 0.2)),
    "lognormal": (law("lognormal", 300, 0.1), law("lognormal", 100, 0.2)),
    "gumbel": (law("lognormal", 300, 0.1), law("gumbel", 90, 0.2)),
}
"""A resistance and a load."""


def design_value(resistance, load):
    """The value at which the two meet, nearest to the origin of standard normal space."""

    def distance(x):
        return np.hypot(stats.norm.ppf(resistance.cdf(x)), stats.norm.isf(load.sf(x)))

    return optimize.minimize_scalar(distance, bounds=(load.mean(), resistance.mean())).x


def listed(name, seed):
    g, inputs, shares = MODES[name]
    keys = {"method": "auto", "calls": CALLS, "vectorized": True, "seed": seed}
    found = hpc_rare.probability(g, inputs, above=0, **keys).details["failure_modes"]
    padded = np.pad([mode["share"] for mode in found], (0, len(shares)))
    return len(found) == len(shares), np.abs(padded[: len(shares)] - shares).max()


def designed(name, seed):
    (resistance, exact_resistance), (load, exact_load) = PAIRS[name]
    with tempfile.TemporaryDirectory() as out:
        keys = {"method": "auto", "calls": CALLS, "vectorized": True, "seed": seed, "out": out}
        hpc_rare.probability(lambda r, s: s - r, {"r": resistance, "s": load}, above=0, **keys)
        values = hpc_rare.export(out, "design-values")["design_value"]
    return len(values) == 2, np.abs(values / design_value(exact_resistance, exact_load) - 1).max()


if __name__ == "__main__":
    chosen = options(__doc__, [*MODES, *PAIRS], seeds=40, first_seed=32_001)
    threadpool_limits(1)
    logging.disable(logging.WARNING)
    print("| case | seeds | right count | worst share, or design value |\n|---|---|---|---|")
    for name in chosen.cases:

        def one(index, name=name):
            return (listed if name in MODES else designed)(name, chosen.first_seed + index - 1)

        right, off = np.transpose(sweep(one, chosen.seeds, chosen.processes))
        print(f"| `{name}` | {len(off)} | {right.mean():.0%} | {off.max():.1%} |", flush=True)
