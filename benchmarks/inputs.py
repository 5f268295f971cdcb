"""Copulas, a conditional law, a field and derivatives, against closed forms and quadrature.

python -m benchmarks.inputs [CASE...] [--seeds 100]
"""

import functools
import math
import resource
import tempfile
import time

import numpy as np
from scipy import integrate, optimize, special, stats
from threadpoolctl import threadpool_limits

import hpc_rare
from benchmarks.sweep import HEADER, options, row, sweep

FIRST_SEED = 7000
NORMAL = {"distribution": "normal", "mean": 0, "std": 1}
COPULAS = {
    "clayton": {"theta": 2},
    "gumbel": {"theta": 2},
    "frank": {"theta": 5},
    "student": {"rho": 0.5, "df": 4},
}


def both_beyond(family: str, side: int, score: float) -> float:
    """P[both scores beyond `score`], in the lower tail if `side` is -1, and else in the upper."""
    u, theta = special.ndtr(-score), COPULAS[family].get("theta")
    if family == "frank":
        return -math.log1p(math.expm1(-theta * u) ** 2 / math.expm1(-theta)) / theta
    if family == "student":
        rho, df = COPULAS[family].values()
        start = stats.t.isf(u, df)

        def density(log_x: float) -> float:
            x = start * math.exp(log_x)
            spread = math.sqrt((1 - rho**2) * (df + x**2) / (df + 1))
            return x * stats.t.pdf(x, df) * stats.t.sf((start - rho * x) / spread, df + 1) / u

        return u * integrate.quad(density, 0, 30)[0]
    if family == "gumbel":
        power = 2 ** (1 / theta)
        return u**power if side < 0 else 2 * u + math.expm1(power * math.log1p(-u))
    if side < 0:
        return (2 * u**-theta - 1) ** (-1 / theta)

    def given_first(w: float) -> float:
        ratio = math.expm1(-theta * math.log1p(-u)) * (1 - u * w) ** theta
        return -math.expm1(-(1 + 1 / theta) * math.log1p(ratio)) / u

    return u**2 * integrate.quad(given_first, 0, 1)[0]


def copula_case(family: str, side: int, probability: float) -> tuple:
    score = optimize.brentq(lambda s: math.log(both_beyond(family, side, s) / probability), 1, 7.5)
    copulas = [{"family": family, "inputs": ["x"], **COPULAS[family]}]

    def run(seed: int, **keys) -> hpc_rare.Result:
        keys |= {"above": score, "copulas": copulas, "vectorized": True, "seed": seed}
        return hpc_rare.probability(lambda x: (side * x).min(axis=1), 2, **keys)

    return run, probability


SEA = {
    "hs": {"distribution": "weibull", "shape": 1.5, "scale": 2.8},
    "tz": {
        "distribution": "lognormal",
        "log_mean": "0.7 + 0.28 * hs**0.17",
        "log_std": "0.07 + 0.3 * exp(-0.2 * hs)",
    },
}


def sea_case(limit: float = 52) -> tuple:
    def given_height(hs: float) -> float:
        score = (math.log(limit / hs) - 0.7 - 0.28 * hs**0.17) / (0.07 + 0.3 * math.exp(-0.2 * hs))
        return stats.weibull_min.pdf(hs, 1.5, scale=2.8) * special.ndtr(-score)

    def run(seed: int, **keys) -> hpc_rare.Result:
        return hpc_rare.probability(None, SEA, formula="hs * tz", above=limit, seed=seed, **keys)

    return run, integrate.quad(given_height, 1e-3, 60, epsabs=0, points=[10, 15, 20])[0]


def bar_case() -> tuple:
    cells = (np.arange(150) + 0.5) / 150
    law = {"distribution": "lognormal", "log_mean": 0, "log_std": 0.3}
    young = law | {"correlation": "exponential", "length": 0.1, "positions": cells}

    def run(seed: int, **keys) -> hpc_rare.Result:
        keys |= {"constants": {"load": 1 - cells}, "formula": "sum(load / young) / 150"}
        return hpc_rare.probability(None, {"young": young}, above=1, seed=seed, **keys)

    return run, 4.354e-6


LAWS = {
    "normal": ({"mean": 10, "std": 2}, 21),
    "lognormal": ({"mean": 10, "cov": 0.2}, 26),
    "gumbel": ({"mean": 10, "std": 2}, 30),
    "uniform": ({"lower": 8, "upper": 12}, 16.3),
}
"""The law of a load, and the threshold for its sum with a standard normal."""


def log_probability(law: str, keys: dict) -> float:
    if law == "uniform":
        load = stats.uniform(keys["lower"], keys["upper"] - keys["lower"])
    elif law == "lognormal":
        spread = math.sqrt(math.log1p(keys["cov"] ** 2))
        load = stats.lognorm(spread, scale=keys["mean"] * math.exp(-(spread**2) / 2))
    elif law == "gumbel":
        scale = keys["std"] * math.sqrt(6) / math.pi
        load = stats.gumbel_r(keys["mean"] - np.euler_gamma * scale, scale)
    else:
        load = stats.norm(keys["mean"], keys["std"])
    noise = np.linspace(-12, 12, 200_001)
    return math.log(np.trapezoid(stats.norm.pdf(noise) * load.sf(LAWS[law][1] - noise), noise))


def exact_derivatives(law: str) -> np.ndarray:
    keys = LAWS[law][0]
    moved = [[keys | {key: keys[key] * (1 + s)} for s in (1e-4, -1e-4)] for key in keys]
    rises = [log_probability(law, up) - log_probability(law, down) for up, down in moved]
    return np.array(rises) / (2e-4 * np.array(list(keys.values())))


def derivatives(law: str, seed: int, **keys) -> np.ndarray:
    """The derivative and the ends of its interval, for each of the load's parameters."""
    inputs = {"load": {"distribution": law, **LAWS[law][0]}, "noise": NORMAL}
    with tempfile.TemporaryDirectory() as out:
        keys |= {"formula": "load + noise", "above": LAWS[law][1], "seed": seed, "out": out}
        hpc_rare.probability(None, inputs, **keys)
        table = hpc_rare.export(out, "sensitivity")
    return np.column_stack([table[key] for key in ("derivative", "low", "high")])[:2]


def derivative_row(law: str, method: str, seeds: int, processes: int) -> str:
    keys = {"method": "auto", "calls": 1000} if method == "auto" else {}
    found = sweep(lambda seed: derivatives(law, FIRST_SEED + seed, **keys), seeds, processes)
    (estimate, low, high), exact = np.moveaxis(np.array(found), 2, 0), exact_derivatives(law)
    errors = np.sqrt(np.mean((estimate / exact - 1) ** 2, axis=0))
    covered = np.mean((low <= exact) & (exact <= high), axis=0)
    widths = np.median(high - low, axis=0) / (3.92 * errors * np.abs(exact))
    cells = zip(LAWS[law][0], errors, covered, widths, strict=True)
    text = "; ".join(f"{k}: error {e:.1%}, covered {c:.0%}, width {w:.2f}" for k, e, c, w in cells)
    return f"| {law}, {method} | {text} |"


def large_fields() -> None:
    for keys in ({"size": 10_000}, {"grid": [100, 100], "correlation": "matern52", "length": 0.2}):
        began, field = time.process_time(), NORMAL | {"correlation": "exponential", "length": 0.1}
        given = {"formula": "max(f)", "above": 9, "walks": 2, "max_calls": 1}
        hpc_rare.probability(None, {"f": field | keys}, **given)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(f"{keys}: {time.process_time() - began:.1f} s, {peak:.0f} MB")


CASES = {
    f"{family}:{tail}:{p:g}": functools.partial(copula_case, family, side, p)
    for family in COPULAS
    for tail, side in (("lower", -1), ("upper", 1))
    for p in (1e-6, 1e-12)
} | {"sea": sea_case, "bar": bar_case}

if __name__ == "__main__":
    slopes = [f"derivatives:{law}:{method}" for method in ("walks", "auto") for law in LAWS]
    chosen = options(__doc__, ["fields", *CASES, *slopes], seeds=100)
    threadpool_limits(1)
    print(HEADER)
    for case in chosen.cases:
        if case == "fields":
            large_fields()
        elif case in slopes:
            print(derivative_row(*case.split(":")[1:], chosen.seeds, chosen.processes), flush=True)
        else:
            run, truth = CASES[case]()
            results = sweep(lambda s, run=run: run(FIRST_SEED + s), chosen.seeds, chosen.processes)
            print(row(case, results, truth), flush=True)
