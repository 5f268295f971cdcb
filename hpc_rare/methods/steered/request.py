"""What a plan asks of one round."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from hpc_rare.core import Floats, Singles
from hpc_rare.evidence.simulations import Purpose
from hpc_rare.methods.steered.known import Known
from hpc_rare.methods.steered.round import Round
from hpc_rare.surrogates.composite.system import System
from hpc_rare.surrogates.ranking.features import Features


@dataclass(frozen=True)
class Request:
    """All that a round depends on.

    Attributes
    ----------
    features : Features
    known : Known
    last : Round
        The round before.
    after : int
        The number of rounds that have come in.
    count : int
        The number of points.
    levels : tuple of float
        The levels to aim at, the furthest last. For a quantile: its estimate so far, if it has one.
        A plain mean has neither these nor a `probability`.
    probability : float or None
        That of a quantile or a shortfall.
    sampling, searching : bool
        Whether to draw a weighted sample, and to look for other modes.
    opens, gradient : bool
        Whether the run needs its opening rounds, and whether they begin with the gradient.
    for_mean : bool
        Whether the size of a failing output matters too.
    reuses : bool
        Whether a point that is known counts in a sample for free. If not, it is chosen again.
    steps : int
        The length of the training.
    system : System or None
        The job's formulas and the outputs behind the levels, if the run learns those too.
    sides_are_levels : bool
        Whether its further targets are only the milder `levels`.
    noisy_draws : int
        For a stochastic model, about how many draws the whole run will sample. Otherwise it is 0.
    has_inputs : bool
        Whether such a model has any inputs.
    is_taught : bool
        As in `Problem`.
    guesses : int
        This many of the first known points have levels that were never simulated.
    """

    features: Features
    known: Known
    last: Round
    after: int
    count: int
    levels: tuple[float, ...]
    probability: float | None
    sampling: bool
    searching: bool
    steps: int
    rng: Generator
    opens: bool = True
    gradient: bool = False
    for_mean: bool = False
    reuses: bool = True
    system: System | None = None
    sides_are_levels: bool = True
    noisy_draws: int = 0
    has_inputs: bool = True
    is_taught: bool = False
    guesses: int = 0

    def names(self, normal: Singles) -> Floats:
        """A number for each of ``(n, d)`` points, which only the same inputs share."""
        return self.features.names(normal)

    def paid_names(self) -> Floats:
        """The name of each known point. It is NaN if the point cannot stand in a sample."""
        usable = ~np.isnan(self.known.levels) & self.reuses
        usable[: self.guesses] = False
        return np.where(usable, self.names(self.known.normal), np.nan)

    def unpaid(self, parts: Mapping[Purpose, Floats | Singles]) -> dict[Purpose, Singles]:
        """The points that are neither known nor come earlier. A sample's all stay."""
        seen, kept = self.paid_names(), {}
        for purpose, points in parts.items():
            names = self.names(singles := points.astype(np.float32))
            rows = np.sort(np.unique(names, return_index=True)[1])
            is_whole = purpose in (Purpose.SAMPLE, Purpose.GRADIENT)
            kept[purpose] = singles if is_whole else singles[rows[~np.isin(names[rows], seen)]]
            seen = np.append(seen, names)
        return kept
