"""A random field given the event: its values, and how the probability depends on its law."""

import contextlib
from collections.abc import Iterator

import numpy as np

from hpc_rare.core import Floats
from hpc_rare.formulas.scope import RandomField
from hpc_rare.inputs.space import Conditional
from hpc_rare.job.job import Job
from hpc_rare.job.law import read_law

_POSITIONS_A_TERM = 4
"""A derivative looks at this many positions for each term of the field."""
_FEWEST_POSITIONS = 300
"""But it looks at this many at the least, if the field has them."""
_STEP = 1e-4
"""The finite difference in a parameter, as a share of its value or of the field's spread."""
_SCORE_STEP = 1e-2
"""The finite difference in a normal score."""


def positions(job: Job, name: str) -> Floats:
    """Those of a field in the user's units, ``(size, axes)``."""
    return np.array(job.scope.fields[name].expansion.places) * job.inputs[name]["length"]


def values(job: Job, name: str, points: Floats) -> Floats:
    """A field at ``(n, d)`` points, ``(n, size)``."""
    scope = job.scope
    return scope.fields[name](scope.values(scope.widen(scope.at(points)), {}), len(points))


def derivative_terms(job: Job, name: str, terms: Floats) -> Iterator[tuple[str, Floats]]:
    """Each parameter of a field, with ``(n,)`` values whose mean is the derivative of log p.

    `terms` are the field's own in a sample of the event. A change of the parameter moves the field
    as a flow v of its terms would, fitted by least squares. The derivative is then the mean of
    ``terms . v - div v``.
    """
    field: RandomField = job.scope.fields[name]
    if isinstance(field.marginal, Conditional):
        return
    wanted = max(_FEWEST_POSITIONS, _POSITIONS_A_TERM * terms.shape[1])
    rows = np.sort(np.random.default_rng(0).permutation(field.size)[:wanted])
    fit = np.linalg.pinv(basis := field.expansion.basis[rows])
    scores, leverages = terms @ basis.T, np.einsum("pk,kp->p", basis, fit)
    law, spread = job.laws[name], float(np.ptp(field.marginal(np.array([-0.5, 0.5]))))
    for key, value in law.items():
        if key == "size" or not isinstance(value, int | float) or not np.isfinite(value):
            continue
        with contextlib.suppress(ValueError), np.errstate(all="ignore"):
            step = _STEP * (abs(value) or spread)
            before, after = (read_law(name, law | {key: value + s})[1] for s in (-step, step))
            low, high = (
                (after(z) - before(z)) / step * _SCORE_STEP
                / (field.marginal(z + _SCORE_STEP) - field.marginal(z - _SCORE_STEP))
                for z in (scores - _SCORE_STEP, scores + _SCORE_STEP)
            )  # fmt: skip
            flow, slopes = (low + high) / 2 @ fit.T, (high - low) / (2 * _SCORE_STEP)
            if np.isfinite(found := np.sum(terms * flow, axis=1) - slopes @ leverages).all():
                yield key, found
