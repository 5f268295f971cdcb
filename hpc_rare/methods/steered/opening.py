"""The rounds that are chosen before a network can be trained.

The first round draws the inputs at several spreads, which shows the trend of the output and
often some failures. A network needs several such points for each input. If the budget cannot spare
them, the first round buys the gradient at the medians, as FORM does, and the second goes out along
it. Noise in the output spoils that gradient, and the run then goes on as if it had none.
"""

import math

import numpy as np
from numpy.random import Generator

from hpc_rare.core import Floats
from hpc_rare.evidence.simulations import Purpose
from hpc_rare.methods.steered.known import Known
from hpc_rare.methods.steered.round import Round
from hpc_rare.modes.shrinking import WIDEST

_FIRST_SPREADS = (1.5, 3.5)
"""The range of the first probes' spreads."""
_WIDENING = 1.5
"""They grow by this factor in each round for as long as all outputs are the same."""
_ORDINARY_SHARE = 0.15
"""This share of such rounds are plain draws, which show an event that is not rare."""
_OFF_CENTRE = 0.005
"""The gradient is taken this far from the medians, which are often a singular point."""
DIFFERENCE = 0.02
"""Its step shows in five printed digits, and is short enough for curvature not to matter."""
_FEW_PROBES_SPREADS = (3.0, 4.5)
"""The few probes that go with a gradient are all wide, so that some will hit a hidden mode."""
_REACH = (1.0, 8.0)
"""The second round covers these distances along the gradient, past a probability of 1e-15."""
_BACKWARD_SHARE = 0.15
"""This share of it goes the other way, since many outputs are the size of something with a sign."""


def wide_points(
    dimension: int, count: int, index: int, gradient: bool, rng: Generator
) -> dict[Purpose, Floats]:
    """Those of the first round, or of the `index`-th if all outputs so far have been the same."""
    parts = {}
    if gradient:
        steps = DIFFERENCE * np.eye(dimension + 1, dimension, -1)
        parts[Purpose.GRADIENT] = _OFF_CENTRE * rng.standard_normal(dimension) + steps
        count -= dimension + 1
    plain = round(_ORDINARY_SHARE * count)
    parts[Purpose.ORDINARY] = rng.standard_normal((plain, dimension))
    growth = min(_WIDENING ** min(index, 10), WIDEST / _FIRST_SPREADS[1])
    low, high = _FEW_PROBES_SPREADS if gradient else _FIRST_SPREADS
    parts[Purpose.PROBE] = probes(dimension, count - plain, rng, (low, high), growth)
    return parts


def probes(
    dimension: int,
    count: int,
    rng: Generator,
    spreads: tuple[float, float] = _FIRST_SPREADS,
    growth: float = 1.0,
) -> Floats:
    """Draws of the inputs, each at a spread that is `growth` times one in this range."""
    low, high = np.log(spreads)
    own = growth * np.exp(rng.uniform(low, high, (count, 1)))
    return own * rng.standard_normal((count, dimension))


def gradient_direction(known: Known) -> Floats | None:
    """The unit vector along which the level rises at the medians, if the run has measured one."""
    levels = known.levels[known.made_for(Purpose.GRADIENT)]
    if not len(levels) or not math.isfinite(levels[0]):
        return None
    rises = np.where(np.isfinite(levels[1:]), levels[1:] - levels[0], 0)
    if not rises.any():
        return None
    rises /= np.abs(rises).max()  # Their squares could overflow.
    return rises / np.linalg.norm(rises)


def line_round(direction: Floats, count: int, rng: Generator) -> Round:
    """Points at even steps along a direction, and ordinary across it."""
    noise = rng.standard_normal((count, len(direction)))
    backward = round(_BACKWARD_SHARE * count)
    along = np.append(-np.linspace(*_REACH, backward), np.linspace(*_REACH, count - backward))
    return Round.of({Purpose.BOUNDARY: noise + np.outer(along - noise @ direction, direction)})
