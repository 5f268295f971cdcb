"""What every stand-in for the simulator offers, seen from standard normal space.

A surrogate is fitted between two changes of scale. The inputs become `Features`, in which the
model is more likely to be smooth. The level, which is the output signed so that failure is always
"above", goes through a rising function, the `Warp`. Since it rises, the events
``level > threshold`` and ``warp(level) > warp(threshold)`` are the same.

A surrogate knows the model only where it has been simulated. `Surrogate.appraise` warns of the
weaknesses that the simulations reveal, but nothing can reveal a failure mode that they all miss.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import linalg, spatial

from hpc_rare.core import Code, Diagnostic, Floats, State
from hpc_rare.inputs.marginals import discrete_law, is_bounded, score_at
from hpc_rare.inputs.space import Space

TINY = 1e-300
"""A floor for divisors and logarithms, which keeps them in the safe range of floats."""
_LARGEST_EXPONENT = 700
"""A cap for exponents, which keeps their exponentials in the safe range of floats."""
FURTHEST_SCORE = 12.0
"""Normal scores are cut off here, since a value at the end of its support has an infinite one."""
_SCALING_SCORES = -8.0, -2.0, 2.0, 8.0
"""An input that counts by its value is scaled to agree with its normal score at the inner two.
The outer two serve for a discrete input that has the same value at both."""
_SIMULATIONS_PER_INPUT = 10
"""As a rule of thumb, a design is too small below this many simulations for each input and one
more."""
_FEWEST_ON_A_SIDE = 3
"""It is also too small with fewer than this many on either side of the threshold."""
_NEAR_ONE_IN = 3
"""One simulation in this many counts as near a level, so that a check is local but not
anecdotal."""
_FEWEST_NEAR = 4
"""The search for steps looks at no fewer distinct outputs than this."""
_SAME_POINT = 1e-2
"""Features this close are one point."""
_FINE_ROUNDING = 1e-3
"""Rounding to less than this share of the outputs' range moves the limit state by about as
little."""
_FEW_DIGITS = 100
"""Such rounding explains a tie that lies within this many units of the last digit from another
output."""
_NO_DIGIT = 1e-10
"""A step below this share of the range is the rounding of floats, and no printed digit."""
_NUGGET_GROWTH = 10
"""A nugget that is too small grows by this large factor, so that few factorisations are wasted."""
_FIRST_RAISED_NUGGET = 1e-12
"""A raised nugget is at least this, which is just above rounding error."""


@dataclass(frozen=True)
class Warp:
    """The map ``asinh((y - centre) / scale)``: linear near the centre, logarithmic far from it."""

    centre: float
    scale: float

    def __call__(self, outputs: Floats | float) -> Floats:
        return np.arcsinh((np.asarray(outputs) - self.centre) / self.scale)

    def inverse(self, values: Floats | float) -> Floats:
        """Map warped values, of any shape, back to levels."""
        clipped = np.clip(values, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        return self.centre + self.scale * np.sinh(clipped)


class Features:
    """The coordinates in which the model is taken to be smooth.

    An unbounded input counts by its normal score. A bounded or discrete one counts by its value,
    since its score runs on while the value, and so the output, stands still.

    Parameters
    ----------
    space : Space
        The law of the inputs.
    by_value : bool
        Whether every input counts by its value.
    """

    def __init__(self, space: Space, by_value: bool = False):
        self.space = space
        self._scales: dict[int, tuple[float, float]] = {}
        for index, marginal in enumerate(space.marginals):
            if index in space.conditional:
                continue
            if by_value or discrete_law(marginal) or is_bounded(marginal):
                least, low, high, most = marginal(np.array(_SCALING_SCORES))
                self._scales[index] = (low + high) / 2, (high - low or most - least or 4) / 4

    def of_normal(self, normal: Floats) -> Floats:
        """Return the features of ``(n, d)`` points of standard normal space."""
        return self.of_scores(self.space.scores(normal))

    def of_scores(self, scores: Floats) -> Floats:
        """Return the features of ``(n, d)`` points given by each input's own normal score."""
        features = scores.copy() if self._scales else scores
        for index, (centre, scale) in self._scales.items():
            span = self.space.columns[index].span
            features[:, span] = (self.space.marginals[index](features[:, span]) - centre) / scale
        return features

    def of_physical(self, points: Floats) -> Floats:
        """Return the features of ``(n, d)`` points in physical units."""
        features = np.empty_like(points)
        for index, column in enumerate(self.space.columns):
            if index in self._scales:
                centre, scale = self._scales[index]
                features[:, column.span] = (points[:, column.span] - centre) / scale
            else:
                scores = score_at(self.space.law_at(index, points), points[:, column.span])
                features[:, column.span] = np.clip(scores, -FURTHEST_SCORE, FURTHEST_SCORE)
        return features


@dataclass(frozen=True)
class TrainingSet:
    """The simulations that a surrogate knows of.

    Attributes
    ----------
    points : (n, d) array
        Their features.
    levels : (n,) array
        Their signed outputs. A crash has +inf if it counts as a failure, and -inf if as safe.
    """

    points: Floats
    levels: Floats

    @property
    def sound(self) -> tuple[Floats, Floats]:
        """The points and levels of the simulations that did not crash."""
        finite = np.isfinite(self.levels)
        return self.points[finite], self.levels[finite]


class Surrogate(ABC):
    """A stand-in for the simulator, which predicts the warped level.

    Parameters
    ----------
    features : Features
        The coordinates in which it was fitted.
    known : TrainingSet
        The simulations so far. Those that crashed are not fitted.
    warp : Warp
        The map from levels to the scale of its predictions.
    """

    needs_smoothness = True
    """Whether a step in the model's output misleads it, and so deserves a warning."""

    def __init__(self, features: Features, known: TrainingSet, warp: Warp):
        self.features, self.known, self.warp = features, known, warp

    @abstractmethod
    def predict(self, normal: Floats) -> tuple[Floats, Floats]:
        """Predict the warped level.

        Parameters
        ----------
        normal : (m, d) array
            Points of standard normal space.

        Returns
        -------
        mean, deviation : (m,) arrays
            The standard deviation is 0 unless this is a `GaussianSurrogate`.
        """

    def slack(self, level: float) -> tuple[float, float] | None:
        """Return the lowest and highest predictions at which the model may be at a warped level.

        This is the rough measure of error of a surrogate that has no covariance. One that has a
        covariance returns None.
        """
        return None

    def appraise(self, level: float) -> tuple[State, list[Diagnostic]]:
        """Judge how far the surrogate can be trusted near a level.

        Parameters
        ----------
        level : float
            A warped level.

        Returns
        -------
        details : dict
            Diagnostics for the result.
        warnings : list of Diagnostic
            Reasons for distrust, each with its remedy.
        """
        points, levels = self.known.sound
        (count, dimension), above = points.shape, np.count_nonzero(self.warp(levels) > level)
        warnings = []
        if count < (enough := _SIMULATIONS_PER_INPUT * (dimension + 1)):
            warnings.append(
                Diagnostic(
                    Code.ROUGH,
                    f"{count} simulations are too few to be sure of a model of {dimension} inputs: "
                    f"it may have failure modes that none has seen. Use at least {enough}.",
                )
            )
        if min(above, count - above) < _FEWEST_ON_A_SIDE:
            warnings.append(EXTRAPOLATED)
        if self.needs_smoothness and self._has_step_at(level):
            warnings.append(
                Diagnostic(
                    Code.FLAT_OUTPUT,
                    "Several simulations near or past the threshold have the same output, so the "
                    "model is rounded, stepped or capped there. The surrogate assumes that it is "
                    "smooth, and the interval may miss. Print more digits, remove the cap, or use "
                    "`walks`. With discrete inputs alone, put the threshold between two possible "
                    "outputs.",
                )
            )
        return {"simulations": count}, warnings

    def _has_step_at(self, level: float) -> bool:
        """Tell whether an output near the level, or the highest, recurs in a way that matters.

        It does not between points that nearly coincide, or where it is rounded very finely. With
        discrete inputs alone repeats are normal, and only an output on the level matters.
        """
        points, levels = self.known.sound
        values, groups, counts = np.unique(levels, return_inverse=True, return_counts=True)
        if all(map(discrete_law, self.features.space.marginals)):
            return bool(np.any(self.warp(values) == level))
        order = np.argsort(np.abs(self.warp(values) - level))
        near = order[: max(_FEWEST_NEAR, len(values) // _NEAR_ONE_IN)]
        tied = [row for row in {*near, len(values) - 1} if counts[row] > 1]
        tied = [row for row in tied if np.ptp(points[groups == row], axis=0).max() > _SAME_POINT]
        if not tied or len(values) - 1 in tied:
            return bool(tied)
        # Rounding explains a tie if other outputs lie only a few last digits from it.
        gap = max(np.abs(np.delete(values, row) - values[row]).min() for row in tied)
        extent = np.ptp(np.quantile(values, [0.05, 0.95]))
        digit = _last_digit(np.diff(np.sort(values[near])), _NO_DIGIT * extent)
        return not (digit < _FINE_ROUNDING * extent and gap <= _FEW_DIGITS * digit)

    def crash_nearby(self, normal: Floats, neighbours: int = 1) -> Floats:
        """Tell which points lie near a crash, and on which side of the threshold it counts.

        Parameters
        ----------
        normal : (m, d) array
            Points of standard normal space.
        neighbours : int
            How many of each point's nearest simulations to look at.

        Returns
        -------
        (m,) array
            1 where the crashes among them count as failures, -1 where as safe, and otherwise 0.
        """
        sides = np.where(np.isfinite(self.known.levels), 0.0, np.sign(self.known.levels))
        if not sides.any():
            return np.zeros(len(normal))
        tree, ranks = spatial.KDTree(self.known.points), range(1, min(neighbours, len(sides)) + 1)
        return np.sign(sides[tree.query(self.features.of_normal(normal), ranks)[1]].sum(axis=1))


class GaussianSurrogate(Surrogate):
    """A surrogate whose errors at any set of points have a joint normal law, as kriging's do."""

    @abstractmethod
    def covariance(self, normal: Floats) -> Floats:
        """Return the ``(m, m)`` covariance of the warped level at ``(m, d)`` normal points."""


def _last_digit(gaps: Floats, noise: float) -> float:
    """The step of which the least gaps between outputs are multiples, by Euclid's algorithm."""
    step = 0.0
    for gap in np.sort(gaps)[:_FEWEST_NEAR]:
        while gap > noise:
            step, gap = gap, abs(math.remainder(step, gap))
    return step


def factorise(correlation: Floats, nugget: float) -> tuple[float, Floats]:
    """Factorise an ``(n, n)`` correlation matrix, whose diagonal is overwritten by 1 + nugget.

    Nearly equal points make the matrix singular, so the nugget is raised until it is not. The
    result is the nugget that was used, and the lower Cholesky factor.
    """
    while True:
        np.fill_diagonal(correlation, 1 + nugget)
        factor, singular = linalg.lapack.dpotrf(correlation, lower=1, clean=1)
        if not singular or nugget > 1:
            return nugget, factor
        nugget = max(_NUGGET_GROWTH * nugget, _FIRST_RAISED_NUGGET)


EXTRAPOLATED = Diagnostic(
    Code.EXTRAPOLATED,
    "Hardly any simulation lies on one side of the threshold, so the result is an extrapolation. "
    "Add simulations near it.",
)
ROUGH_ERROR = Diagnostic(
    Code.APPROXIMATION,
    "The interval has only a rough allowance for the error of the {}, and leaves out what "
    "its simulations have not seen. `bmp` and `meta-is` measure their surrogate's error.",
)
"""The warning of a surrogate that has no covariance. Its name goes in the gap."""
