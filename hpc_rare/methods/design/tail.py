"""A weighted sample of the inputs about one event's boundary, on the surrogate.

A target is put as a quantile (Moustapha et al. 2016): the margin that is passed with the target's
probability must not be above 0. That *excess* is nearly linear in the variables, and has a value
however safe or unsafe a design is. The same sample serves all the designs near its own.
"""

import math

import numpy as np
from numpy.random import Generator
from scipy import optimize, special

from hpc_rare.core import Floats
from hpc_rare.densities.fitting import nearest_direction, unit_vectors
from hpc_rare.densities.unit_mixture import draw_around
from hpc_rare.methods.design.frontier import DIFFERENCE, Frontier
from hpc_rare.surrogates.ranking.climbing import climb

_WALKS = 300
"""The walks that climb to the boundary, to show where it is."""
_FURTHEST = 9.0
"""Without a target they give up at this reliability index."""
_SHORT_OF_TARGET = 0.2
"""With one, their last stage begins about this far short of it."""
_MARKED = 24
"""This many of them each give a centre to draw about, and so does each one's cluster."""
_MOST_CENTRES = 200
"""The centres for earlier designs are kept up to this number. A mode that is minor at one design
may decide at the next."""
_DRAWS = 3000
"""The size of the sample. The excess is then good to about 0.01."""
_MANY_DRAWS = 40_000
"""A sample of this size corrects its level at one design, to about 0.003."""
_SMOOTHING = 0.1
"""The small sample's threshold is blurred by at least this, so that the excess is smooth."""
_CANDIDATES = 30
"""Each point to simulate is picked from at least this many."""
_BAND = 0.3
"""Points are picked from about this far on the safe side of the boundary, and twice the noise."""


class Tail:
    """For an `event` of a frontier, and a target `beta`. With None it is about the event itself."""

    def __init__(self, frontier: Frontier, event: int, beta: float | None, centres: Floats):
        self._frontier, self._event, self.beta, self.centres = frontier, event, beta, centres
        self._noise, self._offset = frontier.noises[event], 0.0

    def move_to(self, positions: Floats, rng: Generator, precisely: bool = False) -> None:
        """Draw the sample afresh, so that it serves this design as well as the earlier ones."""
        self.centres = np.vstack([self._marks(positions, rng), self.centres])[:_MOST_CENTRES]
        self._normal, self._weights = draw_around(self.centres, _DRAWS, rng)
        if self.beta is not None:
            many = draw_around(self.centres, _MANY_DRAWS, rng) if precisely else None
            normal, weights = many or (self._normal, self._weights)
            margins, self._offset = self._frontier(self._event, normal, positions), 0.0
            self._offset = _passed(margins, weights, self.beta, self._noise) - self.excess(
                positions
            )

    def _marks(self, positions: Floats, rng: Generator) -> Floats:
        def margins(normal: np.ndarray) -> Floats:
            return self._frontier(self._event, normal, positions)

        inputs, states = self._frontier.region.inputs, self._frontier.features.states
        top, furthest = (math.inf, self.beta - _SHORT_OF_TARGET) if self.beta else (0.0, _FURTHEST)
        last = climb(margins, states, (_WALKS, inputs), (top, top), furthest, rng).normal[-_WALKS:]
        marked = last[rng.choice(_WALKS, _MARKED, replace=False)].astype(float)
        steps = marked[:, None] + DIFFERENCE * np.eye(inputs + 1, inputs, -1)
        values = margins(steps.reshape(-1, inputs)).reshape(_MARKED, -1)
        directions = unit_vectors(values[:, 1:] - values[:, :1])
        # Along its gradient a point shows a mode's design point, free of the other inputs' noise.
        # Where several margins must pass together, only the mean of many points shows the corner.
        along = np.sum(marked * directions, axis=1, keepdims=True) * directions
        labels = nearest_direction(last.astype(float), directions)[1]
        means = [last[labels == label].mean(axis=0) for label in rng.choice(labels, _MARKED)]
        return np.vstack([along, means])

    def index_at(self, positions: Floats) -> float:
        """The event's reliability index at the design to which the sample was moved, roughly."""
        chance = self._weights @ (self._frontier(self._event, self._normal, positions) > 0)
        return float(np.clip(-special.ndtri(min(1, chance)), 0, _FURTHEST))

    def excess(self, positions: Floats, shift: float = 0.0) -> float:
        """It is above 0 if this design misses the target, with `shift` added to that."""
        assert self.beta is not None
        margins = self._frontier(self._event, self._normal, positions)
        blur = max(_SMOOTHING, self._noise)
        return self._offset + _passed(margins, self._weights, self.beta + shift, blur)

    def pick(self, designs: Floats, level: float, count: int, rng: Generator) -> tuple[Floats, ...]:
        """Inputs near a level of the margin, each at one of some designs' positions.

        Returns the inputs, their positions, and their importance weights up to a factor.
        """
        normal, weights = draw_around(self.centres, max(_DRAWS, _CANDIDATES * count), rng)
        positions = designs[rng.integers(len(designs), size=len(normal))]
        gaps = (self._frontier(self._event, normal, positions) - level).clip(max=0)
        # The first term undoes the rise of the inputs' density on the safe side.
        beta = self.beta or float(np.median(np.linalg.norm(self.centres, axis=1)))
        logs = beta * gaps - (gaps / math.hypot(_BAND, 2 * self._noise)) ** 2 / 2
        keys = np.log(weights + 1e-300) + logs + rng.gumbel(size=len(logs))
        rows = np.argsort(-keys, kind="stable")[:count]
        return normal[rows], positions[rows], np.exp(-logs[rows].clip(min=-50))


def _passed(margins: Floats, weights: Floats, beta: float, blur: float) -> float:
    """The level that blurred margins pass with the probability of this reliability index."""
    wanted = min(special.ndtr(-beta), weights.sum() / 2)

    def surplus(level: float) -> float:
        return math.log((weights @ special.ndtr((margins - level) / blur) + 1e-300) / wanted)

    return optimize.brentq(surplus, margins.min() - 1, margins.max() + 40 * blur, xtol=1e-6)
