"""Drawing one round's weighted sample from a surrogate, for any factor of its score."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpc_rare.core import Floats, Singles
from hpc_rare.densities.fitting import unit_vectors
from hpc_rare.densities.product_mixture import Layout, ProductMixture
from hpc_rare.methods.steered.allotting import Allotment
from hpc_rare.methods.steered.request import Request
from hpc_rare.methods.steered.round import Repeats
from hpc_rare.surrogates.ranking.candidates import Candidates, mixture_for, refitted, share_beside
from hpc_rare.surrogates.ranking.climbing import Climb, climb
from hpc_rare.surrogates.ranking.network import Surrogate
from hpc_rare.surrogates.ranking.picking import Picks, pick

LogFactor = Callable[[Floats], Floats]
"""The log of a factor, as a function of the score."""

_SCOUTS = 300
"""The walks of each of the two first climbs, which only show where the tail lies."""
_FITTED_STATES = 1000
"""The states of each of them to which a mixture is fitted."""
_REFITS = 2
"""The number of times that the mixture is then refitted to its own draws."""
_REFIT_DRAWS = 6000
"""The draws for each time."""
_FEWEST_DRAWS = 30_000
"""With these draws, the candidates' own error is about 1% if the mixture fits."""
_DRAWS_A_CALL = 60
"""A large round has this many draws for each simulation."""
_WALKS = (300, 4000)
"""The walks of the last climb: if the mixture covers the whole tail, and if it covers none."""
_MOST_ERROR = 0.06
"""If a few trial walks leave a larger error, the scouts missed part of the tail, and many climb."""
_BROAD_SHARE = 0.4
"""This share of the last draws comes from components that reach to both sides of the threshold."""
_BLIND_SHARE = 0.2
"""This share of the picks takes alike any draw that looks safe. Where a mode is a cliff, the
failures that the surrogate misses have ordinary scores, and only their place gives them away."""
_MOST_CELLS = 2e7
"""With very many inputs, fewer draws and walks are made, to keep an array within this size."""
_STAGES_KEPT = 10
"""About this many stages of the last climb are kept whole."""
_ENERGY = 0.99
"""The directions that matter hold this share of the squared length of the unit gradients."""
_MOST_DIRECTIONS = 12
"""More of them would bring more noise than they keep out."""
_GRADIENTS = 300
"""The number of gradients from which they are found."""


class Span(NamedTuple):
    """The arguments of a `climb` that say how far it goes, and which way."""

    scores: tuple[float, float]
    furthest: float
    sign: int = 1


class Sampler:
    """The candidates of one round, which improve in stages.

    Attributes
    ----------
    candidates : Candidates
        The best so far.
    """

    def __init__(
        self,
        request: Request,
        surrogate: Surrogate,
        spans: Sequence[Span],
        allotment: Allotment | None = None,
    ):
        self._request, self._surrogate, self._allotment = request, surrogate, allotment
        self._dimension, self._rng = request.features.dimension, request.rng
        self._halves = [self._climbs(spans, _SCOUTS) for _ in range(2)]
        self._scouts = [each for half in self._halves for each in half]
        self._design, self._design_share = allotment.design_mixture() if allotment else None, 0.5
        if self._design is None:
            self.candidates = Candidates.of_walks(self._scouts)
        else:
            given = self._design, _REFIT_DRAWS, surrogate.scores, self._rng
            self.candidates = Candidates.drawn(self._scouts, *given)

    def _climbs(self, spans: Sequence[Span], walks: int) -> list[Climb]:
        shape = min(walks, int(_MOST_CELLS / _STAGES_KEPT / self._dimension)), self._dimension
        given = self._surrogate.scores, self._request.features.states, shape
        return [climb(*given, span.scores, span.furthest, self._rng, span.sign) for span in spans]

    def _drawn(self, climbs: Sequence[Climb], mixture: ProductMixture, count: int) -> Candidates:
        count = min(count, int(_MOST_CELLS / self._dimension))
        if self._design is not None:
            mixture = mixture.joined(self._design, self._design_share)
        return Candidates.drawn(climbs, mixture, count, self._surrogate.scores, self._rng)

    def _shares(self, log_factor: LogFactor) -> tuple[Floats, Floats]:
        """Each candidate's share of the picks, and a key that puts the strata in order."""
        shares = self.candidates.shares(log_factor)
        if self._allotment is None:
            return shares, self.candidates.scores
        return self._allotment.blended(self.candidates, shares)

    def typical(self, log_factor: LogFactor, count: int) -> Singles:
        """Points that follow the inputs' law times a factor."""
        return self.candidates.resampled(self.candidates.shares(log_factor), count, self._rng)

    def directions(self, log_factor: LogFactor, *further: Singles) -> Singles:
        """The ``(d, k)`` directions in which the score changes there (Constantine 2015)."""
        points = np.vstack([self.typical(log_factor, _GRADIENTS), *further])
        gradients = self._surrogate.gradients(points)
        units = unit_vectors(gradients[:, : self._dimension].astype(float))
        _, sizes, axes = np.linalg.svd(units, full_matrices=False)
        count = 1 + np.searchsorted(np.cumsum(sizes**2), _ENERGY * np.sum(sizes**2))
        return axes[:count].T.astype(np.float32)

    def fit(self, log_factor: Callable[[], LogFactor], further: Singles) -> ProductMixture:
        """A mixture for a factor, which may change as the candidates improve.

        `further` points mark modes that the walks may not have found.
        """
        features, factor, samples = self._request.features, log_factor(), []
        if self._allotment is not None:
            further = np.vstack([further, self._allotment.marks(self._rng)])
        for index, half in enumerate(map(Candidates.of_walks, self._halves)):
            states = half.resampled(half.shares(factor), _FITTED_STATES, self._rng)
            samples.append(np.vstack([states, further[index::2]]))
        directions = self.directions(factor, further[::2])[:, :_MOST_DIRECTIONS]
        layout = Layout(features.states, features.shapes, directions)
        mixture = mixture_for(layout, samples[0], samples[1], self._rng)
        for _ in range(_REFITS):
            self.candidates = self._drawn(self._scouts, mixture, _REFIT_DRAWS)
            shares = self._shares(log_factor())[0]
            if self._design is not None:
                points = self.candidates.resampled(shares, _FITTED_STATES, self._rng)
                self._design_share = share_beside(mixture, self._design, points)
            mixture = refitted(mixture, self.candidates, shares)
        return mixture

    def draw_afresh(self, mixture: ProductMixture, aim: LogFactor, spans: Sequence[Span]) -> None:
        """Replace the candidates by new ones, which have had no part in fitting the mixture.

        Nor have they had one in choosing their own number. If walks were kept only when their
        error was small, those that had missed a mode would be kept, and the estimate would be low.
        """
        uncovered = self.candidates.shares(aim) @ (self.candidates.families >= 0)
        self._halves, self._scouts = [], []
        walks = int(np.interp(np.sqrt(uncovered), (0.15, 0.7), _WALKS))
        mixture = mixture.with_broad_twins(_BROAD_SHARE)
        if 2 * walks < _WALKS[1]:
            trial = self._drawn(self._climbs(spans, _WALKS[0]), mixture, _REFIT_DRAWS)
            error = trial.error_of_walks(trial.shares(aim)) * _WALKS[0] / walks
            walks = _WALKS[1] if error > _MOST_ERROR**2 else walks
        count = max(_FEWEST_DRAWS, _DRAWS_A_CALL * self._request.count)
        self.candidates = self._drawn(self._climbs(spans, walks), mixture, count)

    def pick(self, log_factor: LogFactor, count: int, aim: LogFactor) -> tuple[Picks, Repeats]:
        """Pick by a factor. The error of the walks is measured on the mean of the factor `aim`."""
        candidates, request = self.candidates, self._request
        names, paid = request.names(candidates.normal), request.paid_names()
        (shares, keys), expected = self._shares(log_factor), np.exp(aim(candidates.scores))
        blind = (candidates.families < 0) * (1 - expected / expected.max())
        shares += _BLIND_SHARE * (blind / (blind.sum() + 1e-300) - shares)
        picks = pick(replace(candidates, scores=keys), shares, names, paid, count, self._rng)
        strata = replace(picks.strata, inherited=candidates.error_of_walks(candidates.shares(aim)))
        order = np.argsort(paid, kind="stable")
        rows = order[np.searchsorted(paid[order], names[picks.repeats])]
        repeats = Repeats(request.known.normal[rows], request.known.levels[rows])
        return picks._replace(strata=strata), repeats
