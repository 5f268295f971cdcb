"""The sequential Monte Carlo sampler of Bayesian subset simulation (Bect, Li and Vazquez 2017).

Kriging gives a point the chance g_t of being above the level of stage t. The particles follow the
inputs' density times the chance of the stage before. The next level is the one at which the mean of
``g_t / g_(t-1)`` over them is a tenth. They are then reweighted by that ratio, resampled, and moved
by Metropolis steps. The estimate is the product of those means.

Its variance is taken from the particles' families, as for walks (see `estimators.tail`). The
paper's formula takes them to be independent.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from hpc_rare.core import Floats, Ints, State
from hpc_rare.core.streams import systematic_rows
from hpc_rare.estimators.tail import Spread
from hpc_rare.surrogates.candidates import DEEPEST, Predictions
from hpc_rare.surrogates.surrogate import TINY, Surrogate
from hpc_rare.walks.kernels import metropolis_choice, rotated

PASSING = 0.1
"""The mean ratio of a stage, as in the paper."""
_MOVES = 10
"""The Metropolis steps of a stage, as in the paper."""
_ACCEPTANCE = 0.3
"""The share of the Metropolis steps that are to be accepted, as in the paper."""
_GAIN = 2.0
"""The log of the step changes by this many times the excess over that share."""


@dataclass(frozen=True)
class KrigedParticles:
    """The particles between two stages. Checkpoints store these fields.

    Attributes
    ----------
    normal : (m, d)
    chances, family : (m,)
        Each one's chance at the last level, and the first particle that it descends from.
    residual, exposure, ideal
        The arguments of `Spread.of_families`.
    depth : float
        Minus the log of the estimate so far.
    step : float
        The share of a right angle by which a move turns toward a fresh draw.
    """

    normal: Floats
    chances: Floats
    family: Ints
    residual: Floats
    exposure: Floats
    ideal: float = 0.0
    depth: float = 0.0
    step: float = 0.5

    @classmethod
    def drawn(cls, count: int, dimension: int, rng: Generator) -> "KrigedParticles":
        normal, zeros = rng.standard_normal((count, dimension)), np.zeros(count)
        return cls(normal, zeros + 1, np.arange(count), zeros, zeros)

    def state(self) -> State:
        return vars(self) | {"normal": self.normal.astype(np.float32)}

    def sample(self, surrogate: Surrogate) -> Predictions:
        """The particles as a weighted sample of the inputs, as far as they reach."""
        weights = math.exp(-self.depth) / len(self.chances) / np.maximum(self.chances, TINY)
        return Predictions.of(surrogate, self.normal.astype(float), weights)

    def next_level(self, sample: Predictions, last: float) -> float:
        """The warped level of the next stage, which is at most the `last`."""
        if self.depth > DEEPEST:
            return last
        return min(last, sample.level_of(PASSING * math.exp(-self.depth)))

    def counted(self, sample: Predictions, level: float) -> "KrigedParticles":
        """The same particles, with a stage at this level added to the estimate and its variance."""
        ratios, count = sample.weight * sample.exceedance(level), len(self.chances)
        if not (total := ratios.sum()):
            return replace(self, depth=math.inf)
        before = np.bincount(self.family, minlength=count) / count
        after = np.bincount(self.family, ratios / total, count)
        ideal = np.var(ratios / total) * count
        return replace(
            self,
            residual=self.residual + after - before,
            exposure=self.exposure + ideal * before,
            ideal=self.ideal + float(ideal),
            depth=-math.log(total),
        )

    def spread(self) -> Spread:
        """The variance of `depth`."""
        return Spread.of_families(self.residual, self.exposure, self.ideal)

    def advanced(
        self, surrogate: Surrogate, sample: Predictions, level: float, rng: Generator
    ) -> "KrigedParticles":
        """The particles of the next stage: reweighted to this level, resampled and moved."""
        chances, count = sample.exceedance(level), len(self.chances)
        rows = systematic_rows(np.cumsum(sample.weight * chances), count, rng)
        normal, chances, step = sample.normal[rows], chances[rows] + TINY, self.step
        for _ in range(_MOVES):
            tried = rotated(normal, rng.standard_normal(normal.shape), step)
            there = Predictions.of(surrogate, tried, chances).exceedance(level) + TINY
            kept = metropolis_choice(rng, np.log(there / chances))
            normal[kept], chances[kept] = tried[kept], there[kept]
            step = min(1.0, step * math.exp(_GAIN * (kept.mean() - _ACCEPTANCE)))
        counted = self.counted(sample, level)
        return replace(counted, normal=normal, chances=chances, family=self.family[rows], step=step)

    def at_last(self, surrogate: Surrogate, last: float, rng: Generator) -> "KrigedParticles":
        """Go through all the remaining stages with this surrogate, and count the `last` level."""
        particles = self
        while True:
            sample = particles.sample(surrogate)
            level = particles.next_level(sample, last)
            if not level < last:
                break
            particles = particles.advanced(surrogate, sample, level, rng)
        return particles.counted(sample, last)
