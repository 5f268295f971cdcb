"""Which inputs drive a failure: how far their law given failure lies from their usual one."""

import numpy as np
from scipy import special

from hpc_rare.core import Floats
from hpc_rare.inputs.marginals import EXTREME_SCORE
from hpc_rare.inputs.space import Space, labels


def influential_inputs(space: Space, failures: Floats) -> dict[str, np.ndarray]:
    """A row for each input, the strongest first, from ``(n, d)`` failure states in physical units.

    `shift` is the mean distance between the two laws' quantiles, in standard deviations of normal
    space. It also sees an input that fails at both ends, whose median does not move.
    """
    shares = (np.arange(200) + 0.5) / 200
    grid = np.linspace(-EXTREME_SCORE, EXTREME_SCORE, 1501)
    given, medians, shifts = np.quantile(failures, shares, axis=0, method="inverted_cdf"), [], []
    for column, marginal in zip(space.columns, space.marginals, strict=True):
        with np.errstate(over="ignore"):
            values, usual = marginal(grid), marginal(special.ndtri(shares))
        # A value that many scores share takes the one nearest to the middle.
        order = np.argsort(np.abs(grid), kind="stable")
        values, first = np.unique(values[order], return_index=True)
        scores = grid[order][first]
        if len(values) < len(grid) / 10:
            scores = np.arange(len(values)) / max(np.searchsorted(values, usual).std(), 0.2)
        for quantiles in given[:, column.span].T:
            moved = np.interp(quantiles, values, scores) - np.interp(usual, values, scores)
            medians.append(float(marginal(np.zeros(1))[0]))
            shifts.append(np.abs(moved).mean())
    table = {
        "input": np.array(labels(space.columns)),
        "shift": np.array(shifts),
        "usual_median": np.array(medians),
        **dict(
            zip(("failure_5%", "failure_median", "failure_95%"), given[[10, 100, 189]], strict=True)
        ),
    }
    order = np.argsort(-table["shift"], kind="stable")
    return {name: column[order] for name, column in table.items()}
