"""What a surrogate says about the tail.

Walks run on the augmented variable ``mean(X) + deviation(X) * U``, with U one more standard
normal (Walter 2016, section 5.1.1). They find the failure domain, and whatever else the
surrogate cannot yet rule out. Unit normals centred on their states then serve as an importance
density. Its weighted sample answers for any level at once, and needs some fifty times fewer
predictions than walks would for the same error.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from hpc_rare.core import Floats, Goal, Ints
from hpc_rare.estimators.tail import Tail
from hpc_rare.inputs.space import standard_space
from hpc_rare.surrogates.kriging.process import factorise
from hpc_rare.surrogates.surrogate import Surrogate
from hpc_rare.walks.batch import Aim, Batch, Rules
from hpc_rare.walks.kernels import Gaussian

DEEPEST = 100
"""Walks on a surrogate stop at a probability of exp(-DEEPEST)."""
_CENTRES = 300


@dataclass(frozen=True)
class Sample:
    """Weighted points of standard normal space, with the surrogate's warped prediction at each."""

    normal: Floats
    weight: Floats
    mean: Floats
    deviation: Floats

    @classmethod
    def of(cls, surrogate: Surrogate, normal: Floats, weight: Floats) -> "Sample":
        mean, deviation = surrogate.predict(normal)
        return cls(normal, weight, mean, np.maximum(deviation, 1e-150))

    @classmethod
    def joined(cls, samples: list["Sample"]) -> "Sample":
        normal, weight, mean, deviation = map(
            np.concatenate, zip(*(vars(s).values() for s in samples), strict=True)
        )
        return cls(normal, weight / len(samples), mean, deviation)

    def exceedance(self, level: float | Floats, rows: Ints | slice = slice(None)) -> Floats:
        """The surrogate's probability that each point is above a warped level."""
        with np.errstate(over="ignore"):
            return special.ndtr((self.mean[rows] - level) / self.deviation[rows])

    def probability(self, level: float) -> float:
        return float(self.weight @ self.exceedance(level))

    def sampling_cov(self, level: float) -> float:
        """Of the probability, leaving out the remote chances that `posterior` does."""
        exceedance = self.exceedance(level)
        terms = self.weight * exceedance * (exceedance > min(0.01, exceedance.max() / 100))
        terms /= max(terms.sum(), 1e-300)
        return float(terms.std() * math.sqrt(len(terms)))

    def level_of(self, probability: float) -> float:
        """The warped level that is exceeded with this probability."""
        from scipy.optimize import brentq

        low, high = (self.mean - 9 * self.deviation).min(), (self.mean + 38 * self.deviation).max()
        if self.probability(low) <= probability:
            return float(low)
        if self.probability(high) >= probability:
            return float(high)

        def gap(level: float) -> float:
            return math.log(max(self.probability(level), 1e-310) / probability)

        return brentq(gap, low, high, xtol=1e-9 * (high - low), maxiter=200, disp=False)


@dataclass(frozen=True)
class Candidates:
    """`level` is the goal's, warped, or as far as the walks got. Their estimate is there."""

    sample: Sample
    level: float
    reached: bool
    log_probability: float
    log_variance: float


def survey(
    surrogate: Surrogate, goal: Goal, walks: int, draws: int, rng: np.random.Generator
) -> Candidates:
    dimension = surrogate.features.space.dimension
    rules = Rules(Gaussian(standard_space(dimension + 1)), 1, walks)
    batch = Batch("survey", rules, int(rng.integers(2**63)), Aim())
    levels = sorted(float(surrogate.warp(goal.sign * q)) for q in goal.thresholds)
    aims = [Aim(level, DEEPEST * walks) for level in levels]
    aims = aims or [Aim(events=-math.log(goal.probability or 1) * walks + 1)]

    on_the_way, at_the_aims = [np.zeros((5, dimension))], []
    for batch.aim in aims:
        while not batch.done:
            states = batch.ask()
            mean, deviation = surrogate.predict(states[:, :-1])
            front = batch.front
            batch.tell(np.fmax(mean + deviation * states[:, -1], -np.inf))  # NaN has no rank.
            if batch.front != front:
                on_the_way.append(_some(batch, 3, rng))
        at_the_aims.append(_some(batch, _CENTRES, rng))
    parts = [
        rng.choice(np.concatenate(part), n) for part, n in ((on_the_way, 120), (at_the_aims, 60))
    ]
    centres = np.concatenate([*parts, at_the_aims[-1][:180], np.zeros((6, dimension))])
    sample = weighted_sample(surrogate, centres, draws, rng)

    tail, passed = Tail.of(batch), math.nextafter(batch.front, -math.inf)
    level = min(passed, levels[-1]) if levels else passed
    reached = not levels or level == levels[-1]
    return Candidates(
        sample, level, reached, tail.log_probability(level), tail.spread(level).variance
    )


def _some(batch: Batch, count: int, rng: np.random.Generator) -> Floats:
    return rng.choice(batch.standing()[0], count)[:, :-1]


def weighted_sample(
    surrogate: Surrogate, centres: Floats, draws: int, rng: np.random.Generator
) -> Sample:
    """Draws from unit normals about the centres."""
    normal = np.resize(centres, (len(centres) * math.ceil(draws / len(centres)), centres.shape[1]))
    normal = normal + rng.standard_normal(normal.shape)
    halves = np.einsum("ij,ij->i", centres, centres) / 2
    ratios = [
        np.exp(np.minimum(block @ centres.T - halves, 700)).mean(axis=1)
        for block in np.array_split(normal, 1 + len(normal) // 200)
    ]
    return Sample.of(surrogate, normal, 1 / (len(normal) * np.concatenate(ratios)))


def pick(importance: Floats, count: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """Rows drawn evenly in proportion to `importance`, and factors that keep sums unbiased."""
    total = np.cumsum(importance)
    marks = (np.arange(count) + rng.random()) / count * total[-1]
    rows, repeats = np.unique(np.searchsorted(total, marks), return_counts=True)
    return rows, repeats * total[-1] / count / importance[rows]


class Posterior(NamedTuple):
    """The law of the probability, given the simulations: its median, and the spread of its log."""

    median: float
    spread: float


def posterior(
    surrogate: Surrogate, sample: Sample, level: float, rng: np.random.Generator
) -> Posterior:
    """From paths of the process, drawn at the points whose side is most in doubt.

    The mean and variance of Walter 2016, eq. 5.6 and 5.16, are no use here. They are ruled by a
    remote chance that some likely region fails after all.
    """
    exceedance = sample.exceedance(level)
    mean, doubt = float(sample.weight @ exceedance), sample.weight * exceedance * (1 - exceedance)
    if not doubt[sample.deviation > 1e-150].sum() > 0:
        return Posterior(mean, 0.0)
    rows, factors = pick(doubt, min(600, len(doubt) // 25), rng)
    covariance = surrogate.covariance(sample.normal[rows])
    deviation = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    _, factor = factorise(covariance / np.outer(deviation, deviation), 1e-8)
    paths = rng.standard_normal((3 * len(rows) + 200, len(rows))) @ factor.T
    above = paths > (level - sample.mean[rows]) / sample.deviation[rows]
    draws = mean + (above - exceedance[rows]) @ (factors * sample.weight[rows])
    low, median, high = np.maximum(np.quantile(draws, [0.05, 0.5, 0.95]), 1e-6 * mean + 1e-300)
    return Posterior(float(median), math.log(max(high / median, median / low)) / 1.645)
