"""Means, shortfalls and probabilities given evidence, each with 25 inputs and an exact answer.

python -m benchmarks.questions [CASE[:walks]...] [--seeds 40] [--first-seed 25001]

`auto` has 3,000 calls, and `walks` its defaults.
"""

import logging
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import integrate, special, stats
from threadpoolctl import threadpool_limits

import hpc_rare
from benchmarks.budgets import HEADER, row
from benchmarks.problems import diagonal, expected, tail
from benchmarks.sweep import options, sweep, with_seconds

INPUTS, CALLS, PASSED = 25, 3000, 1e-5
SCORE = stats.norm.isf(PASSED)


class Case(NamedTuple):
    ask: Callable[..., hpc_rare.Result]
    truth: float


def law(name, **keys):
    return {"distribution": name, **keys}


def normals(size):
    return law("normal", mean=0, std=1, size=size)


def mean(g, inputs=INPUTS, **keys):
    return partial(hpc_rare.mean, g, inputs, **keys)


def lognormal(x, spread=0.8):
    return np.exp(spread * diagonal(x))


def pareto(x, index):
    return np.exp(-special.log_ndtr(-diagonal(x)) / index)


def worst_of_five(x):
    return np.exp(0.5 * x.reshape(-1, 5, 5).sum(axis=2).max(axis=1) / 5**0.5)


def worst_of_five_shortfall():
    start = stats.norm.isf(-np.expm1(np.log1p(-PASSED) / 5))

    def integrand(z):
        return np.exp(0.5 * z) * 5 * stats.norm.pdf(z) * special.ndtr(z) ** 4

    return integrate.quad(integrand, start, 12, epsabs=0)[0] / PASSED


def gamma_beyond(level):
    """The mean of a sum of 25 unit exponentials beyond a level."""
    return INPUTS * stats.gamma.sf(level, INPUTS + 1) / stats.gamma.sf(level, INPUTS)


EXPONENTIALS = {"x": law("exponential", mean=1, size=INPUTS)}
MEANS = {
    "shortfall-lognormal": Case(
        mean(lognormal, probability=PASSED), np.exp(0.32) * tail(SCORE - 0.8) / PASSED
    ),
    "shortfall-claims": Case(
        mean(lambda x: x.sum(axis=1), EXPONENTIALS, probability=PASSED),
        gamma_beyond(stats.gamma.isf(PASSED, INPUTS)),
    ),
    "shortfall-five-modes": Case(
        mean(worst_of_five, probability=PASSED), worst_of_five_shortfall()
    ),
    "shortfall-pareto": Case(
        mean(partial(pareto, index=3), probability=PASSED), 1.5 * PASSED ** (-1 / 3)
    ),
    "shortfall-lower": Case(
        mean(lambda x: lognormal(x, 0.3), probability=PASSED, tail="lower"),
        np.exp(0.045) * tail(SCORE + 0.3) / PASSED,
    ),
    "beyond-lognormal": Case(
        mean(lognormal, above=np.exp(0.8 * 4.5)), np.exp(0.32) * tail(3.7) / tail(4.5)
    ),
    "beyond-claims": Case(mean(lambda x: x.sum(axis=1), EXPONENTIALS, above=52), gamma_beyond(52)),
    "mean-claims": Case(mean(lambda x: x.sum(axis=1), EXPONENTIALS), INPUTS),
    "mean-lognormal": Case(mean(partial(lognormal, spread=3)), np.exp(4.5)),
    "mean-pareto": Case(mean(partial(pareto, index=1.5)), 3),
    "mean-spike": Case(
        mean(lambda x: 1 + 0.2 * x[:, 0] + 1e5 * np.maximum(diagonal(x[:, 1:]) - 4, 0)),
        1 + 1e5 * (stats.norm.pdf(4) - 4 * tail(4)),
    ),
}

LOAD = stats.gumbel_r(0.55, 0.035)
STRENGTH = stats.lognorm(0.15)


def proof_load():
    """A structure whose strength has 24 factors has carried a test load of 0.85."""

    def g(x):
        return {"strength": np.exp(0.15 * diagonal(x[:, 1:]))}

    def density(strength):
        return STRENGTH.pdf(strength) * LOAD.sf(strength)

    keys = {"event": "load > strength", "given": "strength > 0.85"}
    ask = partial(hpc_rare.probability, g, {"load": LOAD, "x": normals(24)}, **keys)
    return Case(ask, integrate.quad(density, 0.85, 3, epsabs=0)[0] / STRENGTH.sf(0.85))


def missed_crack():
    """A crack grows at a rate with 23 factors. An inspection at half its life has found none."""
    initial, detectable = stats.expon(scale=0.15), stats.lognorm(0.4, scale=1.5)

    def g(x):
        rate = np.exp(0.2 * diagonal(x[:, 2:]))
        return {"midway": x[:, 0] * np.exp(rate), "final": x[:, 0] * np.exp(2 * rate)}

    def missed(beyond):
        def given_rate(z):
            growth = np.exp(np.exp(0.2 * z))
            sizes = beyond / growth**2 + np.linspace(0, 6, 6001)
            return integrate.simpson(initial.pdf(sizes) * detectable.sf(sizes * growth), x=sizes)

        return expected(stats.norm, given_rate)

    inputs = {"initial": initial, "detectable": detectable, "x": normals(23)}
    keys = {"event": "final > 25", "given": "midway < detectable"}
    return Case(partial(hpc_rare.probability, g, inputs, **keys), missed(25) / missed(0))


def measured(values):
    """A frame's sags under test loads were measured, and each says a little of its stress."""
    rng, error = np.random.default_rng(25), 0.3
    shapes = 1 + rng.standard_normal((1 + len(values), INPUTS))
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True)

    def g(x):
        stress, *sags = (x @ shapes.T).T
        return {"stress": 200 * np.exp(0.1 * stress)} | {f"sag{i}": s for i, s in enumerate(sags)}

    covariance = shapes @ shapes.T
    gain = np.linalg.solve(covariance[1:, 1:] + error**2 * np.eye(len(values)), covariance[0, 1:])
    centre, spread = gain @ values, np.sqrt(1 - gain @ covariance[0, 1:])
    observed = [{"formula": f"sag{i}", "value": v, "std": error} for i, v in enumerate(values)]
    keys = {"formula": "stress", "above": 200 * np.exp(0.42), "observed": observed}
    return Case(partial(hpc_rare.probability, g, INPUTS, **keys), tail((4.2 - centre) / spread))


def inspected_input():
    """The evidence is about an input alone, so its probability takes no simulation."""

    def density(crack):
        return stats.expon.pdf(crack) * tail(6 - crack)

    inputs = {"crack": stats.expon(), "x": normals(24)}
    keys = {"above": 6, "given": "crack < 2"}
    ask = partial(hpc_rare.probability, lambda x: x[:, 0] + diagonal(x[:, 1:]), inputs, **keys)
    return Case(ask, integrate.quad(density, 0, 2, epsabs=0)[0] / stats.expon.cdf(2))


CASES = MEANS | {
    "proof-load": proof_load(),
    "missed-crack": missed_crack(),
    "inspected-input": inspected_input(),
    "measurement": measured([1.0]),
    "three-measurements": measured([1.0, 0.2, 0.8]),
}

if __name__ == "__main__":
    chosen = options(__doc__, list(CASES), seeds=40, first_seed=25_001)
    threadpool_limits(1)
    logging.disable(logging.WARNING)
    print(HEADER)
    for name in chosen.cases:
        case = CASES[name.removesuffix(":walks")]
        method = {} if name.endswith(":walks") else {"method": "auto", "calls": CALLS}
        ask = partial(case.ask, vectorized=True, **method)
        runs = sweep(
            lambda index, ask=ask: with_seconds(ask, seed=chosen.first_seed + index - 1),
            chosen.seeds,
            chosen.processes,
        )
        print(f"| {name} | {row(runs, case.truth)} |", flush=True)
