"""Systems of limit states and sweeps, against closed forms.

python -m benchmarks.studies [CASE...] [--seeds 40]
"""

import math
import tempfile

import numpy as np
from scipy import special
from threadpoolctl import threadpool_limits

import hpc_rare
from benchmarks.sweep import JOBS, options, sweep

FIRST_SEED = 3000
SYSTEMS = {
    "series": ("a or b or c", (4.6, 4.8, 5.2), 1),
    "parallel": ("a and b and c", (2.4, 2.6, 2.8), 3),
    "two-of-three": ("at_least(2, a, b, c)", (3.2, 3.4, 3.6), 2),
}
"""The event, the reliability index of each of three independent parts, and how many must fail."""
METHODS = {
    "walks": {},
    "steered": {"method": "auto", "calls": 2000},
    "kriging": {"method": "auto", "calls": 200},
}
LIMITS = np.linspace(3, 5.25, 10).tolist()
STRICTER = {"constants": {"allowable": 0.97 * 10.9}}


def parts(x):
    """Three outputs in unlike units, each a function of its own standard normal."""
    u = (x[:, 0::2] + x[:, 1::2]) / math.sqrt(2)
    return {
        "stress": 200 * np.exp(0.1 * u[:, 0]),
        "sag": 0.002 * u[:, 1],
        "heat": np.sinh(u[:, 2] / 3),
    }


def system(name: str, seed: int, gain: float = 1, **keys) -> hpc_rare.Result:
    event, (a, b, c), _ = SYSTEMS[name]
    states = {
        "a": f"stress > 200 * exp(0.1 * {a})",
        "b": f"gain * (sag - 0.002 * {b}) > 0",
        "c": f"heat > sinh({c} / 3)",
    }
    keys |= {"limit_states": states, "event": event, "constants": {"gain": gain}}
    return hpc_rare.probability(parts, 6, vectorized=True, seed=seed, **keys)


def truths(name: str) -> list[float]:
    """The system's probability, and then those of its parts."""
    _, indices, least = SYSTEMS[name]
    counts = np.ones(1)
    for p in (each := special.ndtr(-np.array(indices))):
        counts = np.convolve(counts, [1 - p, p])
    return [counts[least:].sum(), *each]


def fragility(seed: int, limits: list[float], **keys) -> hpc_rare.Result:
    keys |= {"event": "stress > 200 * exp(0.1 * limit)", "sweep": {"limit": limits}}
    return hpc_rare.probability(parts, 6, vectorized=True, seed=seed, **keys)


def loaded(seed: int, loads: list[float], **keys) -> hpc_rare.Result:
    """A sweep whose constant reaches the model. Its reliability index is the load's reciprocal."""

    def g(x, load):
        return np.exp(0.3 * load * (x[:, 0] + x[:, 1] - x[:, 2]) / math.sqrt(3))

    keys |= {"above": math.exp(0.3), "sweep": {"load": loads}}
    return hpc_rare.probability(g, 3, vectorized=True, seed=seed, **keys)


def cells(results: list, rows: list[list[dict]], truth: list[float]) -> str:
    """Calls, the error and the coverage of each answer, and the share of runs that warn."""
    ratios = np.array([[row["estimate"] or 0 for row in run] for run in rows]) / truth
    ends = np.array([[row["interval"] or (0, 0) for row in run] for run in rows])
    covered = (ends[..., 0] <= truth) & (truth <= ends[..., 1])
    columns = np.sqrt(np.mean((ratios - 1) ** 2, axis=0)), covered.mean(axis=0)
    texts = (
        ", ".join(f"{value:.{places}%}" for value in c)
        for c, places in zip(columns, (1, 0), strict=True)
    )
    calls, warned = (
        np.mean([r.calls for r in results]),
        np.mean([bool(r.warnings) for r in results]),
    )
    return f"{calls:,.0f} | {' | '.join(texts)} | {warned:.0%}"


def bracket(seed: int) -> list[hpc_rare.Result]:
    """The CalculiX study, and the same with a stricter allowable, which starts from the first."""
    with tempfile.TemporaryDirectory() as folder:
        first = hpc_rare.run(JOBS / "bracket.toml", out=folder, seed=seed)
        return [
            first,
            hpc_rare.run(JOBS / "bracket.toml", out=None, seed=seed, data=folder, **STRICTER),
        ]


def bracket_cells(runs: list[list[hpc_rare.Result]]) -> str:
    lines = []
    for results, keys in zip(zip(*runs, strict=True), ({}, STRICTER), strict=True):
        truth = hpc_rare.run(JOBS / "bracket/reference.toml", out=None, seed=1, **keys).estimate
        lines.append(cells(results, [[vars(result)] for result in results], [truth]))
    return " |\n| bracket, 3% stricter | ".join(lines)


def measure(case: str, seeds: int, processes: int) -> str:
    name, method, *variant = case.split(":")
    if name == "bracket":
        return bracket_cells(sweep(lambda seed: bracket(FIRST_SEED + seed), seeds, processes))
    keys = METHODS[method]
    if name == "sweep":
        limits = LIMITS[-1:] if variant else LIMITS
        results = sweep(lambda seed: fragility(FIRST_SEED + seed, limits, **keys), seeds, processes)
        return cells(
            results, [r.details["sweep"] for r in results], special.ndtr(-np.array(limits))
        )
    if name == "load":
        limits, keys = (
            LIMITS[-1:] if variant else LIMITS,
            {"method": "auto", "calls": 60 if variant else 240},
        )
        loads = [1 / limit for limit in limits]
        results = sweep(lambda seed: loaded(FIRST_SEED + seed, loads, **keys), seeds, processes)
        return cells(
            results, [r.details["sweep"] for r in results], special.ndtr(-np.array(limits))
        )
    keys = keys | {"gain": 1e6 if variant else 1}
    results = sweep(lambda seed: system(name, FIRST_SEED + seed, **keys), seeds, processes)
    rows = [[vars(r), *r.details["limit_states"].values()] for r in results]
    return cells(results, rows, truths(name))


CASES = [f"{name}:{method}" for name in (*SYSTEMS, "sweep") for method in METHODS]
CASES += [
    f"{name}:{m}:{variant}"
    for name, variant in (("series", "scaled"), ("sweep", "one"))
    for m in METHODS
]
CASES += ["load:kriging", "load:kriging:one", "bracket:job"]

if __name__ == "__main__":
    chosen = options(__doc__, CASES, seeds=40)
    threadpool_limits(1)
    print("| case | calls | error | covered | warned |\n" + "|---" * 5 + "|")
    for case in chosen.cases:
        print(f"| {case} | {measure(case, chosen.seeds, chosen.processes)} |", flush=True)
