"""Ridge regression of many outputs at once, in whichever form makes each of them simplest.

An output, or its logarithm, is taken to be linear in the inputs' physical values, logarithms or
normal scores. The products of its few main directions then add its curvature. Each choice is made
by the error of leaving one point out, which ridge regression gives at no cost. The elements of an
array share their choices, and so share one decomposition. An element that is still far off may
be fitted again by itself, which `refits` decides.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from hpc_rare.core import Floats, Ints, Singles
from hpc_rare.formulas.scope import Named
from hpc_rare.surrogates.composite.refits import Refits, Refitter
from hpc_rare.surrogates.ranking.features import Features

_PENALTIES = 1e-7, 1e-3, 0.03, 0.5, 8.0, 100.0, 1e4
"""Those that are tried. The first is for an exact fit, and the last for an output that is noise."""
_INTERCEPT = 300.0
"""The size of the constant feature, which is large so that it goes almost without a penalty."""
_JUDGED = 24
"""The choices for an array are made on this many of its elements, evenly spaced."""
_MOST_DIRECTIONS = 12
"""The most directions whose products are tried."""
_POINTS_A_PRODUCT = 4
"""Each product needs this many points besides those that the linear terms take."""
_PRODUCT_SCALE = 0.2
"""Products are made smaller, and so dearer, since curvature is usually the lesser effect."""
_ENERGY = 0.999
"""An array's main directions hold this share of the squared lengths of its unit slopes."""
_SINGLE_FEATURES = 5
"""They are joined by this many single features, those with the largest slopes."""
_CLEARLY_BETTER = 0.05
"""A later choice must lower the log of the error by this to replace a simpler one."""
_LARGEST_LOG = 300.0
"""A predicted logarithm is kept below this, so that no formula overflows."""


class Rows(NamedTuple):
    """The known points to fit to.

    Attributes
    ----------
    fitted, weights : (n,)
        The rows that have all the outputs, and how much each counts.
    differences : (j,)
        Those that make a gradient with the first of them. Each counts as a step of length 1.
    step : float
        Their true length.
    """

    fitted: Ints
    weights: Floats
    differences: Ints
    step: float


@dataclass(frozen=True, eq=False)
class _Fit:
    """Of one output's k elements, in f features, with r directions.

    `signs` is 0 for an element that is fitted as it is, and otherwise that of its exponential.
    """

    signs: Floats
    centres: Floats
    scales: Floats
    slopes: Singles
    directions: Singles
    curvatures: Singles

    def __call__(self, features: Singles) -> Floats:
        found = features @ self.slopes
        if self.directions.size:
            found += _products(features @ self.directions) @ self.curvatures
        return self.restored(found)

    def restored(self, standard: Floats | Singles) -> Floats:
        values = standard * self.scales + self.centres
        if not self.signs.any():
            return values
        return np.where(self.signs, self.signs * np.exp(values.clip(max=_LARGEST_LOG)), values)


class _Design:
    """The decomposition of one choice of features, which serves any outputs."""

    def __init__(self, features: Floats, rows: Rows):
        self._rows, self._roots = rows, np.sqrt(rows.weights)[:, None]
        self._matrix = self._weighed(features)
        self._sizes, self._axes = np.linalg.eigh(self._matrix.T @ self._matrix)
        self._scores = self._matrix @ self._axes
        self._judged = len(rows.fitted)

    def _weighed(self, values: Floats) -> Floats:
        steps = values[self._rows.differences[1:]] - values[self._rows.differences[:1]]
        return np.vstack([values[self._rows.fitted] * self._roots, steps / self._rows.step])

    def solved(self, values: Floats, penalty: float) -> tuple[Floats, Floats]:
        """The coefficients, and what each fitted row's residual would be if it were left out."""
        weighed, inverse = self._weighed(values), 1 / (self._sizes.clip(min=0) + penalty)
        rotated, own = inverse[:, None] * (self._scores.T @ weighed), self._scores[: self._judged]
        free = np.maximum(1 - np.square(own) @ inverse, 1e-12)[:, None]
        return self._axes @ rotated, (weighed[: self._judged] - own @ rotated) / free / self._roots

    def best(self, values: Floats) -> tuple[float, float]:
        """The least mean log of the outputs' errors, and the penalty that gives it."""
        weights = self._rows.weights / self._rows.weights.sum()
        squares = (weights @ np.square(self.solved(values, each)[1]) for each in _PENALTIES)
        errors = (float(np.log(each + 1e-12).mean() / 2) for each in squares)
        return min(zip(errors, _PENALTIES, strict=True))


class Regression:
    """Predicts the outputs at points of standard normal space.

    Parameters
    ----------
    features : Features
    normal : (n, d)
    outputs : dict of str to (n, k)
    rows : Rows
    optional : (j,)
        The coordinates on which the outputs may well not depend.
    rng : Generator or None
        Without one there are no refits, which would gain nothing on noisy outputs.

    Attributes
    ----------
    left_out : dict of str to (n, k)
        The prediction at each known point, made without that point.
    """

    def __init__(
        self,
        features: Features,
        normal: Singles,
        outputs: Named,
        rows: Rows,
        optional: Ints,
        rng: Generator | None = None,
    ):
        self._features, self._rows = features, rows
        forms = [features.form(form, normal) for form in range(3)]
        # A form of an input is kept only if it differs from the earlier forms of that input.
        same = [[(a == b).all(axis=0) for b in forms] for a in forms]
        first = np.argmax(same, axis=1)
        self._kept = [np.flatnonzero(first[form] == form) for form in range(len(forms))]
        self._known = self._shown(normal).astype(float)
        starts = 1 + np.cumsum([0, *map(len, self._kept)])
        places = np.zeros(first.shape, dtype=int)
        for form, own in enumerate(self._kept):
            places[form, own] = starts[form] + np.arange(len(own))
        self._places = np.take_along_axis(places, first, axis=0)
        bases = list(self._bases(optional))
        designs = [_Design(self._known[:, columns], rows) for columns in bases] if outputs else []
        self._fits, self.left_out = dict[str, _Fit](), Named()
        for name, values in outputs.items():
            self._fits[name], self.left_out[name] = self._fitted(values, bases, designs)
        self._refits = dict[str, Refits]()
        if rng is not None:
            both = self._two_forms(self._known).astype(float)
            refitter = Refitter(both, rows.fitted, rows.weights, rng)
            found = {k: refitter.improve(own, self.left_out[k]) for k, own in outputs.items()}
            self._refits = {name: refits for name, refits in found.items() if refits}
        self._noise = {k: self._noise_in(own, self.left_out[k]) for k, own in outputs.items()}
        for name, (elements, means) in self._noise.items():
            self.left_out[name][:, elements] = means

    def __call__(self, normal: Singles) -> Named:
        shown, found = self._shown(normal) if self._fits else normal, Named()
        for name, fit in self._fits.items():
            refits, width = self._refits.get(name), len(fit.signs)
            is_needed = refits is None or len(refits.elements) < width
            found[name] = fit(shown) if is_needed else np.empty((len(normal), width))
            if refits:
                found[name][:, refits.elements] = refits(self._two_forms(shown))
            elements, means = self._noise[name]
            found[name][:, elements] = means
        return found

    def _noise_in(self, values: Floats, left_out: Floats) -> tuple[Ints, Floats]:
        """The elements of an array that their own means foresee better, and those means.

        Under the penalty of its smooth neighbours, such an element has been fitted to its noise,
        and would seem to fail somewhere. A single output has chosen its own penalty.
        """
        rows, weights = self._rows.fitted, self._rows.weights / self._rows.weights.sum()
        means = weights @ values[rows]
        errors = [weights @ np.abs(values[rows] - each) for each in (left_out[rows], means)]
        elements = np.flatnonzero((errors[0] > errors[1]) & (len(means) > 1))
        return elements, means[elements]

    def _two_forms(self, shown: Floats | Singles) -> Floats | Singles:
        """The features as `Refits` takes them."""
        forms = shown.take(np.insert(self._places[::2], 0, 0, axis=1), axis=1)
        forms[:, :, 0] = 1
        return forms

    def _shown(self, normal: Singles) -> Singles:
        pairs = ((form, own) for form, own in enumerate(self._kept) if len(own))
        parts = (self._features.form(form, normal).take(own, axis=1) for form, own in pairs)
        return np.hstack([np.full((len(normal), 1), _INTERCEPT, np.float32), *parts])

    def _bases(self, optional: Ints) -> Iterator[Ints]:
        """The columns of each choice of features, the simplest first."""
        places, everything = self._places, np.arange(self._places.shape[1])
        seen = set()
        for inputs in np.setdiff1d(everything, optional), everything:
            for forms in [0], [1], [2], [0, 1, 2]:
                columns = np.unique(np.append(0, places[forms][:, inputs]))
                affordable = len(forms) == 1 or 2 * len(columns) < len(self._rows.fitted)
                if affordable and columns.tobytes() not in seen:
                    seen.add(columns.tobytes())
                    yield columns

    def _fitted(
        self, values: Floats, bases: list[Ints], designs: list[_Design]
    ) -> tuple[_Fit, Floats]:
        rows, weights = self._rows.fitted, self._rows.weights / self._rows.weights.sum()
        judged = np.unique(np.linspace(0, values.shape[1] - 1, _JUDGED).astype(int))
        least = np.inf
        for blank, standard in _standardised(values, np.append(rows, self._rows.differences)):
            # With the slope of the transformation, errors are compared in the output's own units.
            logs = (weights @ standard[rows]) * blank.scales + blank.centres
            stretch = (np.log(blank.scales) + logs * np.abs(blank.signs))[judged].mean()
            for columns, design in zip(bases, designs, strict=True):
                error, penalty = design.best(standard[:, judged])
                if error + stretch < least - _CLEARLY_BETTER:
                    least, best = (
                        error + stretch,
                        (blank, standard, columns, design, error, penalty),
                    )
        blank, standard, columns, design, error, penalty = best
        coefficients, residuals = design.solved(standard, penalty)

        spare = len(rows) + len(self._rows.differences) - len(columns)
        directions = _main_directions(coefficients, spare // _POINTS_A_PRODUCT)
        if directions.size:
            linear = self._known[:, columns]
            curved = _Design(np.hstack([linear, _products(linear @ directions)]), self._rows)
            if (found := curved.best(standard[:, judged]))[0] < error - _CLEARLY_BETTER:
                coefficients, residuals = curved.solved(standard, found[1])
            else:
                directions = directions[:, :0]
        whole = np.zeros((self._known.shape[1], values.shape[1] + directions.shape[1]), np.float32)
        whole[columns] = np.hstack([coefficients[: len(columns)], directions])
        slopes, axes = (each.copy() for each in np.hsplit(whole, [values.shape[1]]))
        curvatures = coefficients[len(columns) :].astype(np.float32)
        fit = replace(blank, slopes=slopes, directions=axes, curvatures=curvatures)
        left_out = fit(self._known.astype(np.float32))
        left_out[rows] = fit.restored(standard[rows] - residuals)
        return fit, left_out


def _standardised(values: Floats, rows: Ints) -> Iterator[tuple[_Fit, Floats]]:
    """The values as they are, and then the logarithms of those that keep their sign."""
    own, none = values[rows], np.empty((0, 0), np.float32)
    kept = np.where((own > 0).all(axis=0), 1.0, -1.0 * (own < 0).all(axis=0))
    for signs in [0 * kept, kept][: 1 + kept.any()]:
        with np.errstate(all="ignore"):
            linked = np.where(signs, np.log(np.abs(values)), values)
        centres = np.median(linked[rows], axis=0)
        scales = np.maximum(np.abs(linked[rows] - centres).mean(axis=0), 1e-300)
        yield _Fit(signs, centres, scales, none, none, none), (linked - centres) / scales


def _main_directions(coefficients: Floats, most_products: int) -> Floats:
    """Orthonormal directions among the features, of which the first is the constant one."""
    count = min(_MOST_DIRECTIONS, int((np.sqrt(1 + 8 * max(0, most_products)) - 1) / 2))
    slopes = coefficients[1:] / np.maximum(np.linalg.norm(coefficients[1:], axis=0), 1e-300)
    if not (count and slopes.any()):
        return np.empty((len(coefficients), 0))
    axes, sizes, _ = np.linalg.svd(slopes, full_matrices=False)
    axes = axes[:, : 1 + np.searchsorted(np.cumsum(sizes**2), _ENERGY * np.sum(sizes**2))]
    steepest = np.argsort(-np.square(slopes).sum(axis=1), kind="stable")[:_SINGLE_FEATURES]
    axes = np.linalg.qr(np.hstack([axes, np.arange(len(slopes))[:, None] == steepest])[:, :count])[
        0
    ]
    return np.vstack([np.zeros(axes.shape[1]), axes])


def _products(values: Floats | Singles) -> Floats | Singles:
    first, second = np.triu_indices(values.shape[1])
    return values[:, first] * values[:, second] * np.float32(_PRODUCT_SCALE)
