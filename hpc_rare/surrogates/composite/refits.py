"""Which elements of an output are fitted again as `Pieces`, where ridge regression is off."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from hpc_rare.core import Floats, Ints, Singles
from hpc_rare.surrogates.composite.pieces import Pieces, Points, bounded_exp, fitted

_GOOD_ENOUGH = 0.02
"""An element is left as it is if its error is below this share of its spread."""
_ROUNDING = 1e-12
"""One whose spread is below this share of its size is a constant."""
_GAIN = 2.5
"""A refit must divide the error by this. Its own error is only an estimate, and a low one."""
_PLANES = 2, 4, 6
"""The numbers of planes that are tried for an element with kinks."""
_MOST_KINKED = 8
"""If more elements than this are still off, a search for their kinks would take too long."""
_TRIED_FIRST = 3
"""A factor is tried on this many elements of an array, and on the others only if it serves one."""
_MOST_ROWS = 1000
"""A refit takes this many of the latest points."""
_MOST_SLOPES = 200
"""It has at most this many slopes, which bounds its time."""
_POINTS_A_SLOPE = 1.5
"""And it needs this many points for each."""
_MOST_WORK = 1e6
"""The elements that get a factor, times the square of their slopes, stay below this."""


class Shape(NamedTuple):
    """The number of `planes`, their `side`, and whether they give the output's logarithm."""

    planes: int
    side: int = 1
    is_log: bool = False


class Refit(NamedTuple):
    """One element, which is `scale` times its `pieces` plus `centre`, or the exponential of that.

    A `sign` of -1 then negates it.
    """

    pieces: Pieces
    is_log: bool
    sign: float
    centre: float
    scale: float


class Refits:
    """Predicts several `elements` at once."""

    def __init__(self, refits: Mapping[int, Refit], width: int):
        self.elements, most = list(refits), max(len(r.pieces.planes) for r in refits.values())
        # There is a layer for each plane and one for the factor, with a column for each element.
        self._slopes = np.zeros((most + 1, 2, width, len(refits)), np.float32)
        for column, ((planes, factor, _), is_log, *_) in enumerate(refits.values()):
            self._slopes[:most, int(is_log), :, column] = np.resize(planes, (most, width))
            self._slopes[most, 1, 1 : 1 + len(factor), column] = factor
        self._sides = np.array([each.pieces.side for each in refits.values()])
        columns = np.transpose([each[1:] for each in refits.values()])
        self._is_log, self._signs, self._centres, self._scales = columns

    def __call__(self, forms: Floats | Singles) -> Floats:
        """From ``(n, 2, 1 + d)``: the inputs' physical values and logarithms, each after a 1."""
        layers = len(self._slopes), -1, len(self.elements)
        *planes, exponents = forms.reshape(len(forms), -1) @ self._slopes.reshape(layers)
        return self.restored(self._sides * np.max(planes, axis=0) * bounded_exp(exponents))

    def restored(self, standard: Floats) -> Floats:
        values = standard * self._scales + self._centres
        if self._is_log.any():
            values = np.where(self._is_log, bounded_exp(values - self._centres), values)
            values *= np.exp(self._centres * self._is_log)
        return self._signs * values


class Refitter:
    """Has the known points' `forms`, of which some `rows` are fitted with these `weights`."""

    def __init__(self, forms: Floats, rows: Ints, weights: Floats, rng: Generator):
        self._forms, self._width, self._rng = forms, forms.shape[2], rng
        self._rows, self._weights = rows[-_MOST_ROWS:], weights[-_MOST_ROWS:]

    def improve(self, values: Floats, left_out: Floats) -> Refits | None:
        """The refits of some of ``(n, k)`` elements. Their columns of `left_out` are replaced."""
        own, found = values[self._rows], dict[int, Refit]()
        signs = np.where((own > 0).all(axis=0), 1.0, -1.0 * (own < 0).all(axis=0))
        spreads = self._errors(own, np.median(own, axis=0))

        def still_off() -> Ints:
            is_off = self._errors(own, left_out[self._rows]) > _GOOD_ENOUGH * spreads
            return np.flatnonzero(is_off & (spreads > _ROUNDING * np.abs(own).min(axis=0)))

        def try_out(element: int, shapes: Iterable[Shape]) -> None:
            least = self._errors(own[:, element], left_out[self._rows, element]) / _GAIN
            for shape in shapes:
                refit, forecasts = self._refit(values[:, element], signs[element], shape)
                if (error := self._errors(own[:, element], forecasts[self._rows])) < least:
                    least, found[element], left_out[:, element] = error, refit, forecasts
                    if error < _GOOD_ENOUGH * spreads[element]:
                        return

        scaled = [each for each in still_off().tolist() if signs[each]]
        if self._affords(Shape(1), 1) and len(scaled) * self._slopes(Shape(1), 1) ** 2 < _MOST_WORK:
            trials = scaled[:: max(1, -(-len(scaled) // _TRIED_FIRST))]
            for element in trials:
                try_out(element, [Shape(1)])
            for element in (each for each in scaled if found and each not in trials):
                try_out(element, [Shape(1)])
        kinked = still_off().tolist()
        for element in kinked if len(kinked) <= _MOST_KINKED else ():
            links = [False, True] if signs[element] else [False]
            shapes = (
                Shape(k, side, is_log) for k in _PLANES for side in (1, -1) for is_log in links
            )
            try_out(element, (each for each in shapes if self._affords(each, signs[element])))
        return Refits(found, self._width) if found else None

    def _errors(self, values: Floats, forecasts: Floats) -> Floats:
        """Mean absolute errors, since a square could overflow."""
        return self._weights @ np.abs(values - forecasts) / self._weights.sum()

    def _slopes(self, shape: Shape, sign: float) -> int:
        return self._width * (shape.planes + bool(sign and not shape.is_log))

    def _affords(self, shape: Shape, sign: float) -> bool:
        return self._slopes(shape, sign) <= min(_MOST_SLOPES, len(self._rows) / _POINTS_A_SLOPE)

    def _refit(self, values: Floats, sign: float, shape: Shape) -> tuple[Refit, Floats]:
        """It comes with its forecast of each known point, made without that point."""
        rows, has_factor = self._rows, bool(sign) and not shape.is_log
        linked = np.log(sign * values[rows]) if shape.is_log else (sign or 1) * values[rows]
        centre = 0.0 if has_factor else float(np.median(linked))
        scale = float(np.abs(linked - centre).mean())
        linear = self._forms[rows, int(shape.is_log)]
        of_factor = self._forms[rows, 1, 1 : None if has_factor else 1]
        points = Points(linear, of_factor, (linked - centre) / scale, self._weights)
        pieces, left_out = fitted(points, shape.planes, shape.side, self._rng)
        refit = Refit(pieces, shape.is_log, sign or 1, centre, scale)
        forecasts = (alone := Refits({0: refit}, self._width))(self._forms)
        forecasts[rows] = alone.restored(left_out[:, None])
        return refit, forecasts[:, 0]
