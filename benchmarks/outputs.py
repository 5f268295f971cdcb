"""`auto` given all the outputs of a model, and systems of named limit states.

python -m benchmarks.outputs [CASE[:CALLS]...] [--seeds 40] [--first-seed 27101]

A case is one of those below, or any of `benchmarks.real_models` with a number of calls.
"""

import logging
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

import hpc_rare
from benchmarks import problems
from benchmarks.problems import either, tail
from benchmarks.real_models import MODELS, with_all_outputs
from benchmarks.sweep import options, sweep, with_seconds

HEADER = "| calls | problem | seeds | error | covered | warned | CPU s |\n" + "|---" * 7 + "|"


class Case(NamedTuple):
    """`error` is that of the truth, and `parts` has the truth of each limit state."""

    ask: Callable[..., hpc_rare.Result]
    truth: float
    error: float = 0.0
    parts: dict[str, float] | None = None


def of_model(name, *disguise):
    return Case(with_all_outputs(name, *disguise), MODELS[name].truth, MODELS[name].error)


def cluttered(outputs, x):
    """With a copy of each output, a constant, and one that is noise. Only the copies ever fail."""
    noise = np.sin(1e6 * x.sum(axis=1, keepdims=True))
    return np.hstack([outputs, outputs, np.ones_like(noise), noise])


def unlike_units(outputs, x):
    """Every other output is a million times as far from its limit."""
    limit = MODELS["truss29"].limit
    return limit + (outputs - limit) * np.resize([1, 1e6], outputs.shape[1])


def first_passage():
    problem = problems.SUITE["first_passage250"]
    keys = {"event": "any(abs(drift) > 5)"}
    ask = partial(hpc_rare.probability, lambda u: {"drift": u @ problems.RESPONSES.T}, 250, **keys)
    return Case(ask, problem.truth, 0.001)


def overlapping():
    """Two limit states that share a load, and a solver that diverges in a third direction."""
    axes = stats.special_ortho_group.rvs(30, random_state=27)[:3]

    def g(u):
        load, own, other = axes @ u.T
        stress = np.where(other > 4.6, np.nan, 100 * np.exp(0.15 * load))
        return {"stress": stress, "sag": (0.8 * load + 0.6 * own + 9) ** 3}

    def survives(load):
        return stats.norm.cdf((4.4 - 0.8 * load) / 0.6) * (load < 3.9)

    loads = np.linspace(-9, 3.9, 200_001)[:-1] + 12.9 / 400_000
    sags_only = np.mean(stats.norm.pdf(loads) * (1 - survives(loads))) * 12.9
    states = {"yielding": f"stress > {100 * np.exp(0.585)}", "sagging": f"sag > {13.4**3}"}
    keys = {"limit_states": states, "event": "yielding or sagging", "on_failure": "event"}
    parts = {"yielding": either(tail(3.9), tail(4.6)), "sagging": either(tail(4.4), tail(4.6))}
    truth = either(tail(3.9) + sags_only, tail(4.6))
    return Case(partial(hpc_rare.probability, g, 30, **keys), truth, parts=parts)


def thirty_members():
    """Each has its own strength under a common load, and some are a thousand times the safer."""
    indices = np.linspace(4.3, 5.8, 30)

    def g(u):
        return {f"use{i}": np.exp(0.06 * u[:, 0] + 0.08 * u[:, 1 + i]) for i in range(30)}

    def any_fails(load):
        return either(*tail((indices - 0.6 * load) / 0.8).clip(max=1 - 1e-16))

    states = {f"member{i}": f"use{i} > {np.exp(0.1 * index)}" for i, index in enumerate(indices)}
    ask = partial(hpc_rare.probability, g, 31, limit_states=states, event=" or ".join(states))
    parts = {name: tail(index) for name, index in zip(states, indices, strict=True)}
    return Case(ask, problems.expected(stats.norm, any_fails), parts=parts)


CASES = {name: of_model(name) for name in MODELS} | {
    "first_passage250": first_passage(),
    "slope81-cluttered": of_model("slope81", cluttered),
    "truss29-unlike-units": of_model("truss29", unlike_units),
    "overlapping30": overlapping(),
    "members31": thirty_members(),
}
USUAL = [
    *(f"{name}:600" for name in ("slope81", "first_passage250", "truss29", "memory12")),
    *("slope81-cluttered:600", "truss29-unlike-units:600", "group12:300", "yielding122:3000"),
    *("overlapping30:1000", "members31:3000"),
]


def figures(rows, truth, error=0.0):
    """The error and the coverage of some estimates with their intervals."""
    ratios = np.array([row["estimate"] or 0 for row in rows]) / truth
    low, high = np.transpose([row["interval"] or (np.nan, np.nan) for row in rows]) / truth
    reach = np.where(ratios > 1, ratios - low, high - ratios)
    covered = np.abs(ratios - 1) <= np.hypot(reach, 1.96 * error)
    return np.sqrt(np.mean((ratios - 1) ** 2)), covered.mean()


if __name__ == "__main__":
    chosen = options(__doc__, USUAL, seeds=40, first_seed=27_101)
    threadpool_limits(1)
    logging.disable(logging.WARNING)
    print(HEADER)
    for name, calls in (text.split(":") for text in chosen.cases):
        case = CASES[name]
        ask = partial(with_seconds, case.ask, vectorized=True, method="auto", calls=int(calls))
        runs = sweep(
            lambda i, ask=ask: ask(seed=chosen.first_seed + i - 1), chosen.seeds, chosen.processes
        )
        results, seconds = zip(*runs, strict=True)
        warned = np.mean([any(d["code"] != "crashes" for d in r.diagnostics) for r in results])
        cells = "{:.1%} | {:.0%}".format(*figures(list(map(vars, results)), case.truth, case.error))
        start = f"| {int(calls):,} | `{name}` | {len(runs)}"
        print(f"{start} | {cells} | {warned:.0%} | {np.mean(seconds):.0f} |", flush=True)
        if case.parts:
            rows = {part: [r.details["limit_states"][part] for r in results] for part in case.parts}
            errors, covered = np.transpose([figures(rows[k], p) for k, p in case.parts.items()])
            cells = f"{errors.min():.1%} to {errors.max():.1%} | "
            cells += f"{covered.min():.0%} to {covered.max():.0%}"
            print(f"| | its limit states | | {cells} | | |", flush=True)
