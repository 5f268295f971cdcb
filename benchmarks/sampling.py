"""`importance` on the five problems and on hostile ones beside `walks`; `subset` and `ams`."""

import numpy as np
from scipy import special, stats

import hpc_rare
from benchmarks.sweep import TRUTH, job, table, trusting

HOSTILE = {
    "max-of-30": (lambda x: x.max(axis=1), 30, 5.5, 30 * special.ndtr(-5.5)),
    "shell": (lambda x: np.einsum("ij,ij->i", x, x), 10, 55, stats.chi2.sf(55, 10)),
    "modes-9-to-1": (
        lambda x: np.maximum(x[:, 0], -x[:, 0] - 0.4),
        5,
        5,
        special.ndtr([-5, -5.4]).sum(),
    ),
    "modes-30-to-1": (
        lambda x: np.maximum(x[:, 0], x[:, 1] - 0.63),
        5,
        5,
        special.ndtr([-5, -5.63]).sum(),
    ),
    "eight-corners": (lambda x: np.abs(x).min(axis=1), 3, 2.6, (2 * special.ndtr(-2.6)) ** 3),
    "linear-400": (lambda x: x.sum(axis=1) / 20, 400, 4.5, special.ndtr(-4.5)),
}


def hostile(name: str, **keywords):
    g, inputs, above, truth = HOSTILE[name]
    keywords |= {"above": above, "vectorized": True}
    return lambda seed: hpc_rare.probability(g, inputs, seed=seed, **keywords), truth


CASES = {name: (job(name, method="importance"), truth) for name, truth in TRUTH.items()}
for name in HOSTILE:
    share = 0.1 if name == "linear-400" else 1
    CASES[name] = *hostile(name, method="importance"), share
    CASES[f"{name}-walks"] = *hostile(name, walks=2000, modes="trust"), share / 2
for method in ("subset", "ams"):
    CASES |= {f"{name}-{method}": (trusting(name, method=method), p) for name, p in TRUTH.items()}

if __name__ == "__main__":
    table(__doc__, CASES, seeds=100)
