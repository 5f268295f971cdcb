"""Hard problems with known answers. Each takes standard normals, ``(n, d)``, and fails below 0.

`SUITE` has the problems on which the methods are developed, and `HELD_OUT` those that are only ever
measured. Where a problem is published its source is named; every reference was computed here.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import integrate, special, stats

from benchmarks.sweep import JOBS, TRUTH
from hpc_rare.reading.run import read_job
from jobs import problems as reference

tail = stats.norm.sf


class Problem(NamedTuple):
    g: Callable[[np.ndarray], np.ndarray]
    inputs: int
    truth: float


def diagonal(u):
    """The coordinate along the diagonal, which is itself standard normal."""
    return u.sum(axis=1) / np.sqrt(u.shape[1])


def two_diagonals(u):
    return map(diagonal, np.array_split(u, 2, axis=1))


def expected(law, function) -> float:
    ends = law.ppf(1e-15), law.isf(1e-15)
    return integrate.quad(lambda x: law.pdf(x) * function(x), *ends, epsabs=0, limit=400)[0]


def either(*probabilities) -> float:
    """The probability of the union of independent events."""
    return -np.expm1(np.log1p(-np.array(probabilities)).sum())


def piecewise(u):
    """Breitung (2019). The mode that matters falls slowly at first, and so looks the safer."""
    a, b = two_diagonals(u)
    return np.minimum(np.minimum(0.85 - a / 10, 4 - a), np.maximum(2.3 - b, 0.5 - b / 10))


def meatball(u):
    """Breitung (2019). Two hills, whose slopes lead away from the mode that matters."""
    a, b = two_diagonals(u)
    left, right = (2 * (a + 2) / 3) ** 2 + (b / 5) ** 2, ((a - 2.5) / 2) ** 2 + ((b - 0.5) / 5) ** 2
    return 30 / (1 + left**2) + 20 / (1 + right**2) - 5


def portfolio(u):
    """More than 25 defaults among 100 debtors with a common shock (Chan and Kroese 2012)."""
    shock = np.sqrt(special.gammaincinv(6, special.ndtr(u[:, 1:2])) / 6)
    return 25.5 - np.count_nonzero(u[:, :1] / 4 + _OWN_RISK * u[:, 2:] > 5 * shock, axis=1)


def _portfolio_truth() -> float:
    market, weights = special.roots_hermitenorm(80)

    def given(chi2):
        default = tail((5 * np.sqrt(chi2 / 12) - market / 4) / _OWN_RISK)
        return np.average(stats.binom.sf(25, 100, default), weights=weights)

    return expected(stats.chi2(12), given)


def bar_in_field(u):
    """The stretch of a hanging bar whose stiffness is a lognormal field."""
    return 1 - np.exp(-0.3 * u @ _FIELD.T) @ (1 - _CELLS) / len(_CELLS)


def _responses() -> np.ndarray:
    """Of a lightly damped oscillator to 250 impulses of white noise (Au and Beck 2001)."""
    phase = 2 * np.pi * 0.04 * np.maximum(np.subtract.outer(*[np.arange(250)] * 2), 0)
    responses = np.exp(-0.02 * phase) * np.sin(phase)
    return responses / np.linalg.norm(responses[-1])


def of_job(name: str) -> Problem:
    """One of the five reference problems of jobs/."""
    job = read_job(JOBS / f"{name}.toml")
    model = getattr(reference, job.model.python.rpartition(":")[2])

    def g(u):
        x = job.space.to_physical(u)
        return job.goal.level - job.goal.sign * (model(*x.T) if len(job.inputs) > 1 else model(x))

    return Problem(g, job.space.dimension, TRUTH[name])


def yes_or_no(problem: Problem) -> Problem:
    return problem._replace(g=lambda u: np.where(problem.g(u) < 0, -1.0, 1.0))


_OWN_RISK, _CELLS, RESPONSES = 3 * np.sqrt(15) / 4, (np.arange(150) + 0.5) / 150, _responses()
_FIELD = np.linalg.cholesky(np.exp(-10 * np.abs(np.subtract.outer(_CELLS, _CELLS))))

SMOOTH = {
    # Uribe et al. (2021).
    "quadratic100": Problem(
        lambda u: 4 - diagonal(u) + 1.25 * (u[:, 0] - u[:, 1]) ** 2,
        100,
        expected(stats.chi2(1), lambda c: tail(4 + 2.5 * c)),
    ),
    "two_sided100": Problem(lambda u: 5 - np.abs(diagonal(u)), 100, 2 * tail(5)),
    "exponential_sum50": Problem(
        lambda u: 95 + special.log_ndtr(u).sum(axis=1), 50, stats.gamma.sf(95, 50)
    ),
    "bar_in_field150": Problem(bar_in_field, 150, 4.354e-6),  # Importance sampling, to 0.25%.
    # RP63 of the TNO challenge.
    "bowl100": Problem(
        lambda u: np.sum(u[:, 1:] ** 2, axis=1) / 10 - u[:, 0] - 4.5,
        100,
        expected(stats.chi2(99), lambda c: tail(c / 10 - 4.5)),
    ),
}
HIDDEN = {
    "piecewise2": Problem(piecewise, 2, either(tail(4), tail(5))),
    "piecewise100": Problem(piecewise, 100, either(tail(4), tail(5))),
    "meatball2": Problem(meatball, 2, 1.128e-5),  # Quadrature.
    "meatball100": Problem(meatball, 100, 1.128e-5),
    "unlike_scales10": Problem(
        lambda u: np.minimum(1000 * (4.2 - u[:, 0]), 5.2 - u[:, 1]), 10, either(*tail([4.2, 5.2]))
    ),
}
SUITE = {
    **SMOOTH,
    "rough30": Problem(
        lambda u: 4.5 - diagonal(u[:, :15]) + 0.15 * np.sin(40 * diagonal(u[:, 15:])),
        30,
        expected(stats.uniform(0, 2 * np.pi), lambda phase: tail(4.5 + 0.15 * np.sin(phase))),
    ),
    "portfolio102": Problem(portfolio, 102, _portfolio_truth()),
    "largest_of30": Problem(lambda u: 5.5 - u.max(axis=1), 30, either(*[tail(5.5)] * 30)),
    # Sampling the union of its half-spaces, to 0.1%.
    "first_passage250": Problem(lambda u: 5 - np.abs(u @ RESPONSES.T).max(axis=1), 250, 9.815e-6),
    **HIDDEN,
}
REFERENCE = {name: of_job(name) for name in TRUTH}
YES_OR_NO = {
    f"{name}-yes-no": yes_or_no((REFERENCE | SUITE)[name])
    for name in ("four_branch", "oscillator6", "linear100", "largest_of30")
}
HELD_OUT = {
    # A hidden mode that has only a third of the probability.
    "hidden_third20": Problem(
        lambda u: np.minimum(4.6 - u[:, 0], 500 * (4.75 - diagonal(u[:, 1:]))),
        20,
        either(*tail([4.6, 4.75])),
    ),
    "three_scales40": Problem(
        lambda u: np.min([1e-3, 1, 1e6] * ([5.4, 5.0, 4.8] - u[:, :3]), axis=1),
        40,
        either(*tail([5.4, 5.0, 4.8])),
    ),
    # A brittle part gives no sign, and breaks only when two of its inputs are both high.
    "brittle_pair12": Problem(
        lambda u: np.where(u[:, 1:3].min(axis=1) > 2.9, -1, 5 - u[:, 0]),
        12,
        either(tail(5), tail(2.9) ** 2),
    ),
    # The output saturates, and says nothing more until it fails.
    "plateau8": Problem(
        lambda u: np.where(diagonal(u) > 5.2, -1, 3 - np.minimum(diagonal(u), 2)), 8, tail(5.2)
    ),
    # A resonance: rays leave the failure domain again.
    "band6": Problem(lambda u: np.abs(diagonal(u) - 4.6) - 0.1, 6, tail(4.5) - tail(4.7)),
}
FRESH = {
    # The failure domain curves toward the origin in three directions.
    "dome10": Problem(
        lambda u: 5.8 - u[:, 0] - 0.06 * np.sum(u[:, 1:4] ** 2, axis=1),
        10,
        expected(stats.chi2(3), lambda c: 1e8 * tail(5.8 - 0.06 * c)) / 1e8,
    ),
    # Two members in parallel, which must both fail.
    "corner12": Problem(lambda u: 3.6 - np.minimum(*two_diagonals(u)), 12, tail(3.6) ** 2),
    # Three members in series, of nearly equal strength.
    "chain24": Problem(
        lambda u: np.min([5.2, 5.3, 5.5] - u.reshape(-1, 3, 8).sum(axis=2) / np.sqrt(8), axis=1),
        24,
        either(*tail([5.2, 5.3, 5.5])),
    ),
    # The summed lives of eight exponential parts fall short.
    "short_life8": Problem(
        lambda u: -special.log_ndtr(u).sum(axis=1) - 0.5, 8, stats.gamma.cdf(0.5, 8)
    ),
}
"""Problems that were written after `walks` was tuned, to measure it beside OpenTURNS."""
PROBLEMS = SUITE | REFERENCE | YES_OR_NO | HELD_OUT | FRESH
