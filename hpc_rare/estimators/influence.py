"""The influential inputs: those whose law given failure lies far from their usual law.

An input's `shift` is the mean distance between the quantiles of the two laws (the Wasserstein
distance), in standard deviations of normal space. Unlike a shift of the median, it also sees an
input that fails at both ends. It looks at one input at a time, so it misses an input that matters
only through its relation to another.

Its `share` of the event is in proportion to the squared change of its score's mean, plus the change
of its variance. For a plane that is FORM's importance factor, and it too sees both ends.
"""

from typing import Any

import numpy as np
from scipy import special

from hpc_rare.core import Floats
from hpc_rare.inputs.marginals import EXTREME_SCORE
from hpc_rare.inputs.space import Space, labels

_QUANTILES = 200
"""The number of evenly spaced quantiles that are compared."""
_REPORTED = {"failure_5%": 10, "failure_median": 100, "failure_95%": 189}
"""The quantiles that are reported, each with its index among those compared."""
_GRID_POINTS = 1501
"""A law is inverted on a grid of this many normal scores."""
_DISCRETE_SHARE = 0.1
"""A law counts as discrete if its distinct values are fewer than this share of the grid's
points."""
_LEAST_SCALE = 0.2
"""A discrete law's shift is measured in ranks, over their standard deviation. That has this floor,
or an input that is nearly constant would swamp the others."""
_NOISE = 3.0
"""By chance, a variance is off by up to this over the root of the number of states. That is
subtracted, or hundreds of idle inputs would add up to a share."""
_MOST_INDEPENDENT = 1000
"""At most this many states count as independent in the allowance for noise."""


def influential_inputs(
    space: Space, failures: Floats, sample: Floats | None = None
) -> dict[str, np.ndarray]:
    """Rank the inputs by how much failure changes their law.

    Parameters
    ----------
    space : Space
    failures : (n, d)
        Points that follow the law of the inputs given failure, in physical units.
    sample : (m, d), optional
        Points that follow their usual law, where that is not the one of `space`.

    Returns
    -------
    dict of (d,) arrays
        The columns of a table with a row for each input, the most influential first.
    """
    shares = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    grid = np.linspace(-EXTREME_SCORE, EXTREME_SCORE, _GRID_POINTS)
    given = np.quantile(failures, shares, axis=0, method="inverted_cdf")
    count = min(len(failures), _MOST_INDEPENDENT)
    medians, shifts, changes = [], [], []
    for column, marginal in zip(space.columns, space.marginals, strict=True):
        with np.errstate(over="ignore"):
            values, usual = marginal(grid), marginal(special.ndtri(shares))
        # A value that many scores share takes the one nearest to the middle.
        order = np.argsort(np.abs(grid), kind="stable")
        values, first = np.unique(values[order], return_index=True)
        scores = grid[order][first]
        if len(values) < len(grid) * _DISCRETE_SHARE:
            scale = max(np.searchsorted(values, usual).std(), _LEAST_SCALE)
            scores = np.arange(len(values)) / scale
        for index, quantiles in enumerate(given[:, column.span].T, column.start):
            median, unit = marginal(np.zeros(1))[0], 1.0
            if sample is not None:
                usual, median = np.quantile(sample[:, index], shares), np.median(sample[:, index])
                unit = np.interp(usual, values, scores).std()
            failing = np.interp(quantiles, values, scores) / unit
            usually = np.interp(usual, values, scores) / unit
            change = np.mean(failing - usually) ** 2 + abs(failing.var() - usually.var())
            changes.append(max(0.0, change - _NOISE / np.sqrt(count)))
            medians.append(float(median))
            shifts.append(np.abs(failing - usually).mean())
    table: dict[str, Any] = {
        "input": labels(space.columns),
        "shift": shifts,
        "usual_median": medians,
    }
    table |= {name: given[index] for name, index in _REPORTED.items()}
    table["share"] = np.array(changes) / (sum(changes) or 1)
    order = np.argsort(-np.array(shifts), kind="stable")
    return {name: np.array(column)[order] for name, column in table.items()}
