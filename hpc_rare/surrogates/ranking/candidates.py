"""Many weighted points that cost only a call of the surrogate, from which a few are picked.

They come from two sources. Walks on the surrogate go wherever its tail does, but their weights are
noisy. A mixture that is fitted to earlier walks has exact weights, but may cover the tail badly.
The power heuristic (Veach and Guibas 1995) gives each region to the source that is denser there.
So the mixture supplies the precision where it fits, and the walks keep every weight bounded.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import special

from hpc_rare.core import Floats, Ints, Singles
from hpc_rare.core.streams import resample
from hpc_rare.densities.product_mixture import Layout, ProductMixture
from hpc_rare.surrogates.ranking.climbing import Climb, Score

_LOG_WORTH = -math.log(20)
"""A state of the walks is worth about a twentieth of an independent draw."""
_BALANCINGS = 3
"""The shares of the two sources and the tail depend on each other, and settle in a few turns."""
_COMPONENTS = (1, 3, 8, 24, 64)
"""The sizes of mixture that are tried. Each is fitted to one half of the states, and judged by the
other half."""
_AS_GOOD = 0.1
"""The largest is taken whose mean log density is within this of the best. It misses least."""
_COPIES = 5.0
"""Among resampled states, each has about this many near relatives."""
_FIRST_FITS = 3
"""The steps of the EM algorithm that a new mixture takes."""
_STRAY = 0.4
"""A point is left out of a mixture if its log ratio is below this share of the usual one."""
_STRAYS_A_MODE = 15
"""Such points get a further component for every so many of them."""
_MOST_STRAY_MODES = 8
"""They get at most this many."""
_SHARE_OF_STRAYS = 0.3
"""Those begin with this share of the draws. The next refit gives them their due."""
_SHARES = (0.15, 0.3, 0.5, 0.7, 0.85)
"""The shares that are tried for one of two mixtures. Neither is ever left out."""
_NEGLIGIBLE = 0.02
"""A refit leaves out the points that have less than this share of the mean weight."""
_LARGEST_WEIGHT = 0.003
"""In a refit, no point has more than this share of the weight."""


@dataclass(frozen=True, eq=False)
class Candidates:
    """A weighted sample of the inputs' law.

    Attributes
    ----------
    normal, scores, log_weights : (n, d), (n,) and (n,)
    families : (n,)
        As in a `Climb`, and -1 for an independent draw.
    """

    normal: Singles
    scores: Floats
    log_weights: Floats
    families: Ints

    @classmethod
    def of_walks(cls, climbs: Sequence[Climb]) -> "Candidates":
        return cls._balanced(climbs, None, climbs[0].normal[:0], np.empty(0))

    @classmethod
    def drawn(
        cls,
        climbs: Sequence[Climb],
        mixture: ProductMixture,
        count: int,
        score: Score,
        rng: Generator,
    ) -> "Candidates":
        """The states of some walks, and `count` new draws from a mixture."""
        return cls._balanced(climbs, mixture, draws := mixture.draw(count, rng), score(draws))

    @classmethod
    def _balanced(
        cls, climbs: Sequence[Climb], mixture: ProductMixture | None, draws: Singles, own: Floats
    ) -> "Candidates":
        normal = np.vstack([draws, *(each.normal for each in climbs)])
        scores = np.concatenate([own, *(each.scores for each in climbs)])
        families = [len(climbs) * each.families + index for index, each in enumerate(climbs)]
        labels = np.concatenate([np.full(len(draws), -1), *families])
        masses = [each.log_masses for each in climbs]
        of_walks = _log_density(climbs, scores, masses)
        if mixture is None:
            return cls(normal, scores, -of_walks, labels)
        of_draws = mixture.log_ratios(normal) + math.log(len(draws))
        logs = np.where(labels < 0, -of_draws, -np.inf)
        # Walks that have missed a mode take the tail for thinner than it is, and themselves for
        # denser. So their claim rests on the tail that both sources give, and on their share of it.
        for _ in range(_BALANCINGS):
            missed = [(c.masses_in(scores, logs) - c.log_masses).clip(min=0) for c in climbs]
            masses = [c.log_masses + 2 * more for c, more in zip(climbs, missed, strict=True)]
            lead = 2 * (of_draws - _log_density(climbs, scores, masses) - _LOG_WORTH)
            shares = special.log_expit(np.where(labels < 0, lead, -lead))
            logs = shares - np.where(labels < 0, of_draws, of_walks)
        return cls(normal, scores, logs, labels)

    def shares(self, log_factor: Callable[[Floats], Floats]) -> Floats:
        """Each one's share of the inputs' law times a factor, which is a function of the score."""
        return special.softmax(self.log_weights + log_factor(self.scores))

    def resampled(self, shares: Floats, count: int, rng: Generator) -> Singles:
        return self.normal[resample(shares, count, rng)]

    def error_of_walks(self, shares: Floats) -> float:
        """The squared relative error that the walks leave in a sum (Chan and Lai 2013)."""
        walked = self.families >= 0
        sums = np.bincount(self.families[walked], shares[walked])
        return float(sums @ sums - sums.sum() ** 2 / max(1, len(sums)))


def _log_density(climbs: Sequence[Climb], scores: Floats, masses: Sequence[Floats]) -> Floats:
    pairs = zip(climbs, masses, strict=True)
    return np.logaddexp.reduce([each.log_density(scores, own) for each, own in pairs])


def mixture_for(layout: Layout, first: Singles, second: Singles, rng: Generator) -> ProductMixture:
    """The mixture that suits two independent samples of one law, each ``(n, d)``.

    The one that fits best on average may leave out a mode that has few of the points. Such a mode
    can hold most of the probability, if walks seldom find it. So it gets components of its own.
    """

    def settled(mixture: ProductMixture, normal: Singles) -> ProductMixture:
        for _ in range(_FIRST_FITS):
            mixture = mixture.refitted(normal, np.ones(len(normal)), _COPIES)
        return mixture

    def fitted(normal: Singles, components: int) -> ProductMixture:
        return settled(ProductMixture.seeded(layout, normal, components, _COPIES, rng), normal)

    trials, both = [fitted(first, count) for count in _COMPONENTS], np.vstack([first, second])
    fits = np.array([each.log_ratios(second).mean() for each in trials])
    mixture = settled(trials[np.flatnonzero(fits >= fits.max() - _AS_GOOD)[-1]], both)
    logs = mixture.log_ratios(both)
    strays = both[logs < _STRAY * np.median(logs)]
    if not (count := min(_MOST_STRAY_MODES, len(strays) // _STRAYS_A_MODE)):
        return mixture
    return mixture.joined(fitted(strays, count), _SHARE_OF_STRAYS)


def refitted(mixture: ProductMixture, candidates: Candidates, shares: Floats) -> ProductMixture:
    """The mixture moved toward candidates that have these shares."""
    kept = shares > _NEGLIGIBLE * shares.mean()
    normal, weights = candidates.normal[kept], np.minimum(shares[kept], _LARGEST_WEIGHT)
    return mixture.refitted(normal, weights).refitted(normal, weights)


def share_beside(first: ProductMixture, second: ProductMixture, normal: Singles) -> float:
    """The share for the second of two mixtures under which some points are likeliest."""
    logs = np.array([first.log_ratios(normal), second.log_ratios(normal)])
    fits = [special.logsumexp(logs, 0, [[1 - share], [share]]).mean() for share in _SHARES]
    return _SHARES[int(np.argmax(fits))]
