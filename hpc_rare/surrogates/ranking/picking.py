"""Picking the points to simulate, with weights that make their failures an unbiased estimate.

This is the second phase of a sample, as surveys do it. The candidates are sorted by score and cut
into strata of equal chance, and one is picked from each. What the surrogate gets right then adds no
variance, as with a control variate, but no estimate can be negative. What it gets wrong adds
variance and no bias.

Candidates that are the same point are merged first. One that has been simulated before is taken
for certain and costs nothing, so discrete inputs never pay twice for a state.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from hpc_rare.core import Floats, Ints
from hpc_rare.evidence.parts import Strata
from hpc_rare.surrogates.ranking.candidates import Candidates


class Picks(NamedTuple):
    """The candidates to simulate, in the order of their scores, and those that are `repeats`.

    `strata` has the weights of both, in that order.
    """

    rows: Ints
    repeats: Ints
    strata: Strata


def pick(
    candidates: Candidates, shares: Floats, names: Floats, paid: Floats, count: int, rng: Generator
) -> Picks:
    """Pick at most `count` new points, with chances in proportion to `shares`.

    Parameters
    ----------
    names : (n,)
        A number for each candidate, which is the same only for the same point.
    paid : (m,)
        Those of the points that have been simulated.
    """
    names, first, merged = np.unique(names, return_index=True, return_inverse=True)
    own = np.exp(candidates.log_weights)
    weights, shares = (np.bincount(merged, each).astype(float) for each in (own, shares))
    # The error of the walks is counted by their families, so only draws count here.
    of_draws = np.bincount(
        merged, own * (candidates.families < 0) * own / (weights[merged] + 1e-300)
    )
    (repeats,), (new,) = (is_paid := np.isin(names, paid)).nonzero(), (~is_paid).nonzero()
    new = new[np.argsort(candidates.scores[first[new]], kind="stable")]
    chances = _chances(shares[new], count)
    edges = np.floor(np.cumsum(chances) + rng.random())
    picked = np.diff(edges, prepend=0) > 0
    picked[np.flatnonzero(picked)[count:]] = False  # Rounding can add one.
    rows, chances = (
        np.append(new[picked], repeats),
        np.append(chances[picked], np.ones(len(repeats))),
    )
    strata = Strata(weights[rows] / chances, of_draws[rows].astype(float), certain=chances >= 1)
    return Picks(first[new[picked]], first[repeats], strata)


def _chances(shares: Floats, count: int) -> Floats:
    """Chances of at most 1 that sum to `count`, and are otherwise in proportion to the shares."""
    ordered = np.sort(shares[shares > 0])[::-1]
    if len(ordered) <= count:
        return (shares > 0).astype(float)
    scales = (count - np.arange(count)) / np.cumsum(ordered[::-1])[::-1][:count]
    return np.minimum(1, shares * scales[np.argmax(scales * ordered[:count] <= 1)])
