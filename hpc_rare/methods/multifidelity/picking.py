"""Picking, from a weighted sample of the coarse model, the points for the fine one.

The sample is sorted by the predicted fine level and cut into strata, which are narrow where the
prediction is in doubt. One point is picked from each, and stands for the whole stratum. The result
is unbiased whatever the predictions. Where they are right, it is as good as if the fine model had
been run on the whole sample.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special

from hpc_rare.core import Floats, Ints
from hpc_rare.evidence.parts import Strata

_SHARES = (0.58, 0.22, 0.12, 0.08)
"""The shares of the strata that each of four rules places. The first trusts the predicted errors,
and the second doubts them. The third checks the inside of the failure domain, and the fourth treats
all points alike."""
_DOUBT = 3.0
"""The rule that doubts the predicted errors takes them to be this many times larger."""
_USUAL_WEIGHT = 0.99
"""To place the strata, weights are capped at this quantile of those of the likely failures. The
strata would otherwise all go to the few points near the origin."""
_RARE_WEIGHT = 0.999
"""For the sample's own error, weights are capped at this quantile. It cuts only the very largest,
which may come from wrong predictions."""
_MOSTLY_SAFE = 0.02
"""A stratum counts as safe if less than this share of its weight is expected to fail."""
_BEYOND_NEYMAN = 1.5
"""The error of the picks is about this many times that of the best allocation."""


class FinePicks(NamedTuple):
    """The picked `rows` of the sample, in the order of their strata.

    `variances` are the squared relative errors that one call of the coarse model would leave, and
    one of the fine.
    """

    rows: Ints
    strata: Strata
    variances: Floats


def pick(
    weights: Floats,
    candidate_weights: Floats,
    margins: Floats,
    order: Ints,
    count: int,
    rng: Generator,
) -> FinePicks:
    """Pick at most `count` points.

    Parameters
    ----------
    weights, candidate_weights : (n,)
        The sample, in the order of its own strata.
    margins : (k, n)
        For each level, the furthest last: how many errors each prediction lies beyond it.
    order : (n,)
        The rows by rising prediction.
    """
    chances = np.sum([_chances(weights, each) for each in margins], axis=0)[order]
    places = (np.cumsum(chances) - chances / 2) / chances.sum()
    strata = np.split(np.arange(len(order)), 1 + np.flatnonzero(np.diff(np.floor(places * count))))
    failing, rows, masses, exact = special.ndtr(margins), [], [], []
    for stratum in strata:
        # Drawn by weight, a point stands for the stratum's exact mass. But among safe points that
        # would always draw the heaviest, which is the least likely to surprise.
        own = weights[order[stratum]]
        exact.append(own @ failing[0, order[stratum]] > _MOSTLY_SAFE * own.sum())
        odds = (own if exact[-1] else chances[stratum]) + 1e-300
        rows.append(order[stratum[drawn := rng.choice(len(stratum), p=odds / odds.sum())]])
        masses.append(weights[rows[-1]] * odds.sum() / odds[drawn])

    # The error that the coarse sample itself leaves, and then that of one call of each model.
    capped, chance = _capped(weights, margins[-1], _RARE_WEIGHT), failing[-1]
    mass, unsure = capped @ chance + 1e-300, chance * (1 - chance)
    terms, shares = capped * chance / mass, capped / mass
    variance = np.sum(np.diff(terms) ** 2) / 2 + shares**2 @ unsure
    variance += terms @ np.minimum(candidate_weights, capped) / mass
    each = variance * len(weights), (_BEYOND_NEYMAN * shares @ np.sqrt(unsure)) ** 2
    picked = Strata(np.array(masses), np.zeros(len(rows)), np.array(exact), variance)
    return FinePicks(np.array(rows), picked, np.array(each))


def _capped(weights: Floats, margins: Floats, quantile: float) -> Floats:
    """The weights, capped at this quantile of those of the points that are predicted to fail."""
    likely = margins >= min(0, margins.max())
    return np.minimum(weights, float(np.quantile(weights[likely], quantile)))


def _chances(weights: Floats, margins: Floats) -> Floats:
    """Each point's share of the strata, for one level. The first two parts are Neyman's rule."""
    logs = np.log(_capped(weights, margins, _USUAL_WEIGHT) + 1e-300)
    neyman = [(special.log_ndtr(m) + special.log_ndtr(-m)) / 2 for m in (margins, margins / _DOUBT)]
    parts = *(logs + each for each in neyman), logs + special.log_ndtr(margins), 0 * logs
    return np.array(_SHARES) @ special.softmax(parts, axis=1)


def coarse_share(variances: Floats, cost: float) -> float:
    """The share of a budget for the coarse model that makes the sum of the two errors least."""
    coarse = math.sqrt(variances[0] * cost)
    return coarse / (coarse + math.sqrt(variances[1]) + 1e-300)
