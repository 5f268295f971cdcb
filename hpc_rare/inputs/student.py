"""Student's copula, by the Rosenblatt transform. Extremes go together, in both tails.

In a spherical Student vector with `df` degrees of freedom, the coordinate after m others whose
squares add up to Q is a Student variable with ``df + m`` degrees, times
``sqrt((df + Q) / (df + m))``.
"""

from dataclasses import dataclass

import numpy as np

from hpc_rare.core import Floats
from hpc_rare.inputs.marginals import nearer_tail

_FURTHEST = 20.0
"""Scores are held within this, so that the squares of their Student variables fit into a float."""
_LARGEST = 1e150
"""Student variables are held within this, so that their squares fit into a float."""
_CENTRAL = 0.01
"""Beyond this tail probability, quantiles come from the beta function, which stays precise."""


def _quantile(df: float, scores: Floats) -> Floats:
    from scipy import special

    tail = nearer_tail(np.clip(scores, -_FURTHEST, _FURTHEST))
    size, far = -special.stdtrit(df, np.maximum(tail, _CENTRAL)), tail < _CENTRAL
    size[far] = np.sqrt(df * (1 / special.betaincinv(df / 2, 0.5, 2 * tail[far]) - 1))
    return np.copysign(size, scores)


def _score(df: float, values: Floats) -> Floats:
    from scipy import special

    size = -special.ndtri(special.stdtr(df, -np.abs(values)))
    return np.copysign(np.minimum(size, _FURTHEST), values)


@dataclass(frozen=True)
class Student:
    """`factor` is the lower Cholesky factor of the ``(k, k)`` correlation matrix."""

    factor: Floats
    df: float

    def scores(self, normal: Floats) -> Floats:
        """Map ``(n, k)`` independent standard normals to scores that have this copula."""
        spherical, squares = np.empty_like(normal), np.full(len(normal), self.df)
        for m in range(normal.shape[1]):
            values = _quantile(self.df + m, normal[:, m]) * np.sqrt(squares / (self.df + m))
            spherical[:, m] = np.clip(values, -_LARGEST, _LARGEST)
            squares += spherical[:, m] ** 2
        return _score(self.df, spherical @ self.factor.T)

    def normal(self, scores: Floats) -> Floats:
        """Invert `scores`."""
        spherical = np.linalg.solve(self.factor, _quantile(self.df, scores).T).T
        normal, squares = np.empty_like(scores), np.full(len(scores), self.df)
        for m, values in enumerate(spherical.T):
            normal[:, m] = _score(self.df + m, values * np.sqrt((self.df + m) / squares))
            squares += values**2
        return normal
