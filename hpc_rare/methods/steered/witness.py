"""What the latest probes say of the failures that a surrogate does not know.

Each probe was judged by the network before it was simulated, so the probes are a fair test. If the
network puts them in the order of their outputs, it knows the whole model, and no mode is likely to
be hidden. If it does not, a missing mode can be ruled out only by many probes that have not failed.
"""

import math
from typing import NamedTuple

import numpy as np

from hpc_rare.core import Floats
from hpc_rare.evidence.simulations import Purpose
from hpc_rare.methods.steered.known import PROBES_THAT_FAIL, Known

_FEWEST_HEARD = 100
"""The probes that count are those since a given round, and at least this many of the latest."""
_TEACHING = 60
"""A narrow mode seldom fails a probe, and is found by how it bends their outputs. A network needs
this many probes to learn that, and they do not yet speak against such a mode."""
_FEWEST_COUNTED = 20
"""But this many always count, so that the interval of a short run still has an upper end."""
_ORDERED = 60
"""The order is taken from this many of the latest."""
_SHORT_BY = 0.5
"""A failure is a surprise if its index was short of the cut by this many times its spread."""
_UNSEEN_SURPRISES = 1.5
"""These are added to the surprises that were seen. Seeing none of them has a chance of a fifth."""
_IN_ORDER = 0.97
"""At this correlation with the outputs or above, the network is taken to lack nothing."""
OUT_OF_ORDER = 0.87
"""At this one or below, only the number of the probes speaks for it."""
_AT_SEA = 0.65
"""Below this one, and with surprises, the network has not found the shape of the model at all."""
_FEWEST_SURPRISES = 2
"""A single surprise may be chance."""
_SWAMPED = 0.2
"""Nor has it found that shape if this share of the probes are surprises, whatever their order."""
_DESCENT_ROUNDS = 2
"""The descents of these last rounds show whether the run was still meeting modes at its end."""
_FEWEST_DESCENTS = 4
"""Fewer failing descents than this also come from the fringes of a mode that is well sampled."""
_LONG_SEARCH = 200
"""By this many probes, descents have had enough rounds to teach the network the modes they meet."""

TOLERABLE_LACK = 0.5
"""If a sample may lack a larger share than this, the result warns, and the run probes more."""


class Testimony(NamedTuple):
    """The number of `probes` and of `surprises`, and the `correlation` of forecasts and outputs.

    `made` is the number of all the probes that a network has judged, the earlier ones included.
    """

    probes: int = 0
    surprises: int = 0
    correlation: float = 1.0
    made: float = math.inf

    @classmethod
    def of(
        cls, known: Known, level: float, order: float | None, since: float = math.inf
    ) -> "Testimony":
        """`order` is the correlation, if the surrogate has measured that by itself."""
        judged = known.made_for(Purpose.PROBE) & (known.noises > 0) & known.teaching
        (rows,) = judged.nonzero()
        rows = rows[-max(_FEWEST_HEARD, int(np.sum(known.rounds[rows] >= since))) :]
        forecasts, levels = (known.margins * known.noises)[rows], known.levels[rows]
        surprises = (levels > level) & (forecasts < -_SHORT_BY * known.spreads[rows])
        order = correlation(forecasts, levels) if order is None else order
        return cls(len(rows), int(surprises.sum()), order, int(judged.sum()))

    def beside_descents(self, known: Known, level: float) -> "Testimony":
        """The testimony without that of the order, if a short search ends with failing descents.

        A descent fails in a mode that the sample lacks, because the network takes it for too rare.
        The order of the probes does not show that the network is right in this. A load that all the
        modes share explains most of that order, however little is known of each mode.
        """
        descents = known.latest(_DESCENT_ROUNDS) & known.made_for(Purpose.DESCENT)
        failures = np.sum(descents & (known.levels > level))
        if failures < _FEWEST_DESCENTS or self.made >= _LONG_SEARCH:
            return self
        return self._replace(correlation=min(self.correlation, OUT_OF_ORDER))

    @property
    def lack(self) -> float:
        """The probability of the modes that may be missing, over that of the known ones."""
        doubt = np.interp(self.correlation, (OUT_OF_ORDER, _IN_ORDER), (1, 0))
        counted = min(self.probes, max(_FEWEST_COUNTED, self.made - _TEACHING))
        rate = (self.surprises + _UNSEEN_SURPRISES) / max(1, counted)
        return float(doubt * rate / PROBES_THAT_FAIL)

    def bounds_nothing(self, few_failures: bool) -> bool:
        """Whether any upper bound would be a guess, given a sample that has few failures or not."""
        surprised = self.surprises >= _FEWEST_SURPRISES
        swamped = surprised and self.surprises >= _SWAMPED * self.probes
        return swamped or (self.correlation < _AT_SEA and (surprised or few_failures))


def correlation(forecasts: Floats, levels: Floats) -> float:
    """That of the latest probes, as the sine of Goodman and Kruskal's gamma.

    Gamma leaves ties out. But a count that is foreseen up to 3 says little of where it reaches 4,
    so outputs with many ties are never taken to show that a surrogate knows the whole model.
    """
    higher = (latest := levels[-_ORDERED:])[:, None] > latest
    if not len(agreed := np.sign(forecasts[-_ORDERED:, None] - forecasts[-_ORDERED:])[higher]):
        return 1.0
    gamma, with_ties = np.sin(np.pi / 2 * agreed.sum() / [len(agreed), math.comb(len(latest), 2)])
    return float(max(with_ties, min(gamma, OUT_OF_ORDER)))
