"""Predicting the fine model's level from the coarse model's, as co-kriging does.

A straight line first puts the fine levels into the coarse model's units. What difference remains
is kriged as a function of the coarse level and of the inputs. With many inputs it is shown only a
few directions: those that the network uses, and those that two linear regressions find. Both levels
go through asinh, so that only their difference near the threshold matters.
"""

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from hpc_rare.core import Bools, Floats, Singles, State
from hpc_rare.surrogates.kriging.fitting import Family

_FEWEST_FOR_LINE = 8
"""The line is fitted to the half of the pairs that is nearest to the threshold, but to at least
this many."""
_FEWEST_KRIGED = 12
"""No kriging is fitted to fewer pairs than this."""
_MOST_KRIGED = 200
"""Kriging takes at most this many pairs, the nearest to the threshold, which keeps a fit quick."""
_MOST_REGRESSED = 1000
"""The regressions are cheaper than kriging, and take up to this many pairs."""
_FEW_INPUTS = 10
"""Kriging is shown every input if there are at most this many."""
_DIRECTIONS = 4
"""With more inputs, kriging is shown this many of the network's directions."""
_FOLDS = 5
"""The pairs are split into this many folds. A regression's value at each pair comes from a fit to
the other folds."""
_MOST_SPARSE = 12
"""The lasso keeps at most this many inputs."""
_LINEAR_RANGE = 6.0
"""Levels count as they are within this many times their usual distance from the threshold."""
_UNKNOWN_ERROR = 0.1
"""The error of a prediction before there is kriging, in units of the levels' usual distance from
the threshold."""
_LEAST_ERROR = 1e-3
"""The least error of a prediction, in the same units."""
_FAR_ERROR = 4
"""Far from the pairs, where no threshold lies, an error is at most this many times the usual."""
_FAMILY = Family()
"""The family of processes from which kriging is fitted."""
_UNIT = 6.0
"""The coarse level is stretched by this factor, to vary about as much as an input does."""


class Pairs(NamedTuple):
    """Points at which both models gave a level.

    Attributes
    ----------
    normal : (n, d)
    coarse, fine : (n,)
    even : (n,)
        Which were picked evenly over the coarse model's ranks, whatever had been predicted.
    near : (n,)
        Which lie about the design points.
    """

    normal: Singles
    coarse: Floats
    fine: Floats
    even: Bools
    near: Bools

    def only(self, rows: np.ndarray | slice) -> "Pairs":
        columns: Iterable[np.ndarray] = self
        return Pairs(*(column[rows] for column in columns))


@dataclass(frozen=True)
class Scale:
    """The common scale of the two models. It is 0 at the fine `level` and at the coarse `cut`."""

    level: float
    cut: float
    slope: float
    unit: float

    @classmethod
    def matching(cls, pairs: Pairs, level: float) -> "Scale":
        """Match the two models' sorted levels, which no scatter between them can flatten."""
        near = pairs.even & pairs.near
        pairs = pairs.only(near if near.sum() >= _FEWEST_FOR_LINE else pairs.even)
        coarse, fine = np.sort(pairs.coarse), np.sort(pairs.fine)
        place, count = np.searchsorted(fine, level), max(_FEWEST_FOR_LINE, len(fine) // 2)
        rows = np.argsort(np.abs(np.arange(len(fine)) + 0.5 - place))[:count]
        if np.ptp(coarse[rows]) and np.ptp(fine[rows]):
            coarse, fine = coarse[rows], fine[rows]
        spread, fine_spread = (np.abs(each - each.mean()).mean() or 1.0 for each in (coarse, fine))
        cut = coarse.mean() + (level - fine.mean()) * spread / fine_spread
        return cls(level, float(cut), float(spread / fine_spread), float(_LINEAR_RANGE * spread))

    def of_coarse(self, levels: Floats) -> Floats:
        return np.arcsinh((levels - self.cut) / self.unit)

    def of_fine(self, levels: Floats) -> Floats:
        return np.arcsinh((levels - self.level) * self.slope / self.unit)

    def to_fine(self, values: Floats) -> Floats:
        return self.level + np.sinh(values) * self.unit / self.slope


class Correction:
    """The prediction that `fit` describes, given the same pairs.

    Attributes
    ----------
    scale : Scale
    error : float
        That of a prediction near the threshold, on the common scale.
    """

    def __init__(self, pairs: Pairs, fitted: State):
        self.scale, self._fitted, self.error = Scale(**fitted["scale"]), fitted, _UNKNOWN_ERROR
        if "parameters" in fitted:
            residuals = _residuals(pairs.only(fitted["rows"]), self.scale)
            self._process, self._warp = _FAMILY.build(
                fitted["parameters"], fitted["features"], residuals
            )
            self._range = residuals.min(), residuals.max()
            errors, claimed = self._process.leave_one_out()
            # The warp is all but linear, so its scale turns a deviation back.
            self._factor = self._warp.scale * max(1.0, math.sqrt(np.mean((errors / claimed) ** 2)))
            self.error = max(_LEAST_ERROR, self._factor * float(np.median(claimed)))

    def predict(self, normal: Singles, coarse: Floats) -> tuple[Floats, Floats]:
        """The predicted fine levels on the common scale, and their errors. NaN stays NaN."""
        values = self.scale.of_coarse(coarse)
        if "parameters" not in self._fitted:
            return values, np.full(len(values), self.error)
        features = np.column_stack([_UNIT * np.nan_to_num(values), normal @ self._fitted["basis"]])
        mean, spread = self._process.predict(features)
        errors = np.clip(self._factor * spread, _LEAST_ERROR, _FAR_ERROR * self.error)
        return values + np.clip(self._warp.inverse(mean), *self._range), errors


def fit(
    pairs: Pairs, level: float, directions: Floats | None, last: State, rng: Generator
) -> State:
    """Fit a `Correction` about this fine level, starting from the `last` fit.

    `directions`, ``(d, k)``, are the network's.
    """
    scale = Scale.matching(pairs, level)
    (rows,) = pairs.near.nonzero()
    distances = np.abs(scale.of_fine(pairs.fine[rows]))
    rows = rows[np.argsort(distances, kind="stable")[:_MOST_REGRESSED]]
    pairs, dimension = pairs.only(rows), pairs.normal.shape[1]
    residuals = _residuals(pairs, scale)
    if directions is None or len(rows) < _FEWEST_KRIGED or not np.ptp(residuals):
        return {"scale": vars(scale)}
    basis = np.eye(dimension) if dimension <= _FEW_INPUTS else directions[:, :_DIRECTIONS]
    features = np.column_stack([_UNIT * scale.of_coarse(pairs.coarse), pairs.normal @ basis])
    if dimension > _FEW_INPUTS:
        slopes, held_out = _regressions(pairs.normal.astype(float), features, residuals)
        basis, features = np.column_stack([basis, slopes]), np.column_stack([features, held_out])
    kriged = slice(_MOST_KRIGED)
    rows, features, residuals = rows[kriged], features[kriged], residuals[kriged]
    alike = "basis" in last and last["basis"].shape == basis.shape
    parameters = _FAMILY.fit(features, residuals, last["parameters"] if alike else None, rng)
    found = {"rows": rows, "basis": basis, "features": features, "parameters": parameters}
    return {"scale": vars(scale), **found}


def _residuals(pairs: Pairs, scale: Scale) -> Floats:
    return scale.of_fine(pairs.fine) - scale.of_coarse(pairs.coarse)


def _regressions(normal: Floats, features: Floats, residuals: Floats) -> tuple[Floats, Floats]:
    """The unit directions, ``(d, 2)``, along which the residuals rise, and each pair's place there.

    Ridge regression finds a difference that many inputs share, and the lasso one that few carry.
    """
    from sklearn.linear_model import Lasso, LassoLarsCV, Ridge, RidgeCV

    trend = np.column_stack([np.ones(len(features)), features])
    left = residuals - trend @ np.linalg.lstsq(trend, residuals)[0]
    left, folds = left / (left.std() or 1), np.arange(len(left)) % _FOLDS
    slopes, places = [], []
    with warnings.catch_warnings(action="ignore"):
        ridge = RidgeCV(np.geomspace(0.1, 1e4, 11)).fit(normal, left)
        lasso = LassoLarsCV(cv=_FOLDS, max_iter=_MOST_SPARSE).fit(normal, left)
        for whole, kind in ((ridge, Ridge), (lasso, Lasso)):
            length, place = np.linalg.norm(whole.coef_) or 1, np.empty(len(left))
            for fold in range(_FOLDS):
                part = kind(whole.alpha_).fit(normal[folds != fold], left[folds != fold])
                place[folds == fold] = normal[folds == fold] @ part.coef_ + part.intercept_
            slopes.append(whole.coef_ / length)
            places.append((place - whole.intercept_) / length)
    return np.transpose(slopes), np.transpose(places)
