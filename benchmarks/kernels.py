"""The guided kernel beside the plain one, on problems other than the five reference ones."""

import numpy as np
from scipy import integrate, special, stats

import hpc_rare
from benchmarks.sweep import table


def mean_over(law, function) -> float:
    return integrate.quad(lambda x: law.pdf(x) * function(x), *law.ppf([1e-15, 1 - 1e-15]))[0]


NORMAL, LOAD = stats.norm(), stats.gumbel_r(40, 4)
PROBLEMS = {
    "load-strength": (
        lambda load, strength: load - strength,
        {"load": LOAD, "strength": stats.norm(110, 7)},
        0,
        mean_over(stats.norm(110, 7), LOAD.sf),
    ),
    "gamma-sum": (
        lambda x: x.sum(axis=1),
        {"x": {"distribution": "gamma", "shape": 4, "scale": 1, "size": 12}},
        90,
        stats.gamma.sf(90, 48),
    ),
    "parallel-system": (lambda x: x[:, :3].min(axis=1), 6, 2.5, special.ndtr(-2.5) ** 3),
    "product": (
        lambda x: x[:, 0] * x[:, 1],
        4,
        14,
        2 * integrate.quad(lambda x: NORMAL.pdf(x) * NORMAL.sf(14 / x), 0.5, 12, epsabs=0)[0],
    ),
    "wavy": (
        lambda x: x[:, 0] + 0.4 * np.sin(3 * x[:, 1]),
        2,
        5.5,
        mean_over(NORMAL, lambda y: 1e9 * NORMAL.sf(5.5 - 0.4 * np.sin(3 * y))) / 1e9,
    ),
    "three-modes": (
        lambda x: np.max(x[:, :3] - [0, 0.2, 0.5], axis=1),
        8,
        5.5,
        special.ndtr([-5.5, -5.7, -6]).sum(),
    ),
    "late-mode": (
        lambda x: np.maximum(x[:, 0], 1.5 * x[:, 1] - 2.5),
        10,
        6,
        special.ndtr([-6, -8.5 / 1.5]).sum(),
    ),
    "coins": (
        lambda x: x.sum(axis=1),
        {"x": {"distribution": "bernoulli", "p": 0.3, "size": 60}},
        38,
        stats.binom.sf(38, 60, 0.3),
    ),
}


def case(name: str, kernel: str):
    g, inputs, above, truth = PROBLEMS[name]
    keys = {"above": above, "kernel": kernel, "vectorized": True, "modes": "trust"}
    return lambda seed: hpc_rare.probability(g, inputs, seed=seed, **keys), truth


CASES = {f"{name}-{k}": case(name, k) for name in PROBLEMS for k in ("guided", "gaussian")}

if __name__ == "__main__":
    table(__doc__, CASES, seeds=100)
