"""Weighted samples that are made by hand."""

import numpy as np

from hpc_rare.evidence.parts import Strata
from hpc_rare.evidence.sample import WeightedSample
from hpc_rare.evidence.simulations import Simulations


def sample_of(levels, *parts, **more):
    """Parts with equal shares, whose rows have these levels in turn."""
    rows = Simulations.of(np.zeros((len(levels), 1)), np.asarray(levels, dtype=float))
    return WeightedSample(parts, np.full(len(parts), 1 / len(parts)), rows, **more)


def shifted_normal(output, centre, spread, rng, count=1000):
    """One point from each stratum of a normal law, weighted to stand for the standard one."""
    from scipy import stats

    proposal = stats.norm(centre, spread)
    points = proposal.ppf((np.arange(count) + rng.random(count)) / count)
    weights = stats.norm.pdf(points) / proposal.pdf(points) / count
    return sample_of(output(points, rng), Strata(weights, np.zeros(count)))
