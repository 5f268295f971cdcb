"""Choosing the points to simulate, with weights that make their failures an unbiased estimate.

This is sampling in two phases, as surveys do it. First many candidates are drawn from a mixture of
unit normal densities about the design points, which gives each an importance weight. They cost
only a call of the network. Then a few are picked for the true model. With π the network's
probability that a candidate fails, Neyman's rule picks it with a chance in proportion to::

    weight * sqrt(π (1 - π))

The candidates are sorted by score and cut into strata of equal chance, and one is picked from each.
What the network gets right then adds no variance, as with a control variate, but no estimate can
be negative. What it gets wrong adds variance and no bias. Part of the chance ignores the network,
or doubts it, so that such a mistake does not bring a huge weight.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special

from hpc_rare.core import Bools, Floats, Ints
from hpc_rare.densities.fitting import unit_vectors
from hpc_rare.densities.unit_mixture import UnitMixture
from hpc_rare.evidence.parts import Strata
from hpc_rare.surrogates.ranking.boundary import Boundary
from hpc_rare.surrogates.ranking.subspace import Subspace

_SURE_FAILURES = 0.03
"""This is added to 1 - π, so that the inside of the failure domain is sampled too."""
_SPARE_CENTRES, _SPARE_OFFSET = 16, 1.2
"""The number of further centres, and how far from the design points they start. They can follow a
curved boundary."""
_REFITS, _REFIT_DRAWS = 3, 6000
"""The number of times that the centres are refitted, and the draws for each time."""
_EVEN_IN_REFITS, _EVEN_IN_DRAWS = 0.3, 0.15
"""These shares of a refit's draws, and of the candidates, are spread evenly over the centres, which
keeps the minor modes in sight."""
_FEWEST_CANDIDATES, _CANDIDATES_A_CALL = 40_000, 60
"""With so many candidates, their own error is small beside that of the simulations."""
_DOUBTING_SHARE, _BLIND_SHARE = 0.25, 0.12
"""The share of the picks that take the noise to be larger, and the share that pick
any candidate alike. The latter are plain importance sampling about the design points."""
_ON_THE_WAY, _SHARE_ON_THE_WAY = (0.3, 0.55, 0.8), 0.015
"""Centres at these shares of the way from the origin each get so much of the picks. They give a
rough answer for milder thresholds."""
_SHARE_BY_SIZE = 0.5
"""For a mean beyond a threshold, this share of the picks go by the predicted excess. The rest
still place the threshold's probability, by which that excess is divided."""
_AT_THE_ORIGIN = 0.3
"""For a plain mean, this share of the candidates are plain draws, which bounds every weight."""
_USUAL_WEIGHT = 0.99
"""The doubting picks cap a weight at this quantile of the failing candidates' weights. They would
otherwise all go toward the origin."""


class Picks(NamedTuple):
    """The picked candidates, in the order of their strata.

    Attributes
    ----------
    reduced : (n, m)
    strata : Strata
        Their weights.
    ordinary : (n,)
        Which were drawn from the inputs' own law.
    """

    reduced: Floats
    strata: Strata
    ordinary: Bools


def log_neyman(logs: Floats) -> Floats:
    """The log of ``sqrt(π (1 - π))`` from that of π, but with a floor where π is near 1."""
    return (logs + np.log(1 + _SURE_FAILURES - np.exp(logs))) / 2


def fitted_mixture(
    design_points: Floats, heights: Floats, log_factor: Callable[[Floats], Floats], rng: Generator
) -> tuple[UnitMixture, float]:
    """A mixture that imitates the inputs' density times a factor, by the cross-entropy method.

    Parameters
    ----------
    design_points, heights : (k, m) and (k,)
        Where its centres start, and the log density there.
    log_factor : callable
        Takes ``(n, m)`` reduced points.

    Returns
    -------
    mixture : UnitMixture
    log_mass : float
        The log of the factor's mean under the inputs' law.
    """
    shares = special.softmax(heights / 2)
    parents = rng.choice(len(shares), _SPARE_CENTRES, p=shares)
    offsets = unit_vectors(rng.standard_normal((_SPARE_CENTRES, design_points.shape[1])))
    centres = np.vstack([design_points, design_points[parents] + _SPARE_OFFSET * offsets])
    mixture = UnitMixture(centres, np.append(shares, shares[parents] / 2))
    for _ in range(_REFITS):
        mixture = mixture.evened(_EVEN_IN_REFITS)
        points = mixture.draw(_REFIT_DRAWS, rng)[0]
        mixture, log_mass = mixture.refitted(points, log_factor(points))
    return mixture, log_mass


def pick(
    subspace: Subspace,
    aims: Sequence[tuple[Boundary, UnitMixture]],
    count: int,
    ordinary_share: float,
    rng: Generator,
    excess: Callable[[Floats], Floats] | None = None,
) -> Picks:
    """Pick `count` points, which serve each of the `aims` alike.

    About `ordinary_share` of them come from the inputs' own law. They guard against an event that
    is not rare at all, in a way that the network has missed. For a mean beyond a threshold,
    `excess` predicts from the scores how far each point is beyond it.
    """
    evened = [mixture.evened(_EVEN_IN_DRAWS) for _, mixture in aims]
    way = np.outer([0, *_ON_THE_WAY], evened[0].centres[evened[0].shares.argmax()])
    way_shares = np.array([ordinary_share, *[_SHARE_ON_THE_WAY] * len(_ON_THE_WAY)])
    rest = (1 - way_shares.sum()) / len(aims)
    mixture = UnitMixture(
        np.vstack([way, *(each.centres for each in evened)]),
        np.concatenate([way_shares, *(rest * each.shares for each in evened)]),
    )
    candidates, labels = mixture.draw(max(_FEWEST_CANDIDATES, _CANDIDATES_A_CALL * count), rng)
    logs, scores = mixture.log_weights(candidates), subspace.scores(candidates)

    chances = np.zeros(len(candidates))
    for boundary, _ in aims:
        margins = boundary.margins(scores)
        usual = np.quantile(logs[margins >= min(-1, margins.max())], _USUAL_WEIGHT)
        trusting = special.softmax(logs + log_neyman(boundary.log_chances(scores)))
        doubted = log_neyman(boundary.log_chances(scores, doubting=True))
        doubting = special.softmax(np.minimum(logs, usual) + doubted)
        chances += (1 - _DOUBTING_SHARE - _BLIND_SHARE) * trusting + _DOUBTING_SHARE * doubting
    if excess is not None and (beyond := excess(scores)).any():
        by_size = special.softmax(logs + np.log(beyond + 1e-300))
        chances += _SHARE_BY_SIZE * (chances.sum() * by_size - chances)
    chances = rest * chances + np.where(labels < len(way), 1, _BLIND_SHARE) / len(candidates)
    rows, strata = _one_from_each_stratum(scores, logs, chances, count, rng)
    return Picks(candidates[rows], strata, labels[rows] == 0)


def pick_for_mean(
    subspace: Subspace,
    mixture: UnitMixture,
    log_factor: Callable[[Floats], Floats],
    count: int,
    rng: Generator,
) -> Picks:
    """Pick `count` points, mostly in proportion to the inputs' density times a factor."""
    evened = mixture.evened(_EVEN_IN_DRAWS)
    centres = np.vstack([np.zeros(subspace.dimension), evened.centres])
    mixture = UnitMixture(centres, np.append(_AT_THE_ORIGIN, (1 - _AT_THE_ORIGIN) * evened.shares))
    candidates, labels = mixture.draw(max(_FEWEST_CANDIDATES, _CANDIDATES_A_CALL * count), rng)
    logs, scores = mixture.log_weights(candidates), subspace.scores(candidates)
    chances = (1 - _DOUBTING_SHARE - _BLIND_SHARE) * special.softmax(logs + log_factor(candidates))
    chances += _DOUBTING_SHARE * special.softmax(logs) + _BLIND_SHARE / len(candidates)
    rows, strata = _one_from_each_stratum(scores, logs, chances, count, rng)
    return Picks(candidates[rows], strata, labels[rows] == 0)


def _one_from_each_stratum(
    scores: Floats, log_weights: Floats, chances: Floats, count: int, rng: Generator
) -> tuple[Ints, Strata]:
    """Sort the candidates by score, cut them into strata of equal chance, and pick from each."""
    order = np.argsort(scores, kind="stable")
    edges = np.cumsum(chances[order])
    rows = order[np.searchsorted(edges, (np.arange(count) + rng.random(count)) / count * edges[-1])]
    first = np.exp(log_weights[rows]) / len(scores)
    return rows, Strata(first * edges[-1] / chances[rows] / count, first)
