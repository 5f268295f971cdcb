"""What a composite surrogate adds to a round: its design points, and the needs of further events.

A system's limit states, or the values of a sweep, are all answered from the goal's own sample. Each
of these *side events* therefore gets a share of the picks about its own boundary, however rare it
is. So does a margin that can be learnt only from points near it.
"""

import numpy as np
from numpy.random import Generator
from scipy import special

from hpc_rare.core import Floats, Singles
from hpc_rare.densities.product_mixture import Layout, ProductMixture
from hpc_rare.methods.steered.request import Request
from hpc_rare.surrogates.composite.composite import Composite
from hpc_rare.surrogates.ranking import allocation
from hpc_rare.surrogates.ranking.boundary import Boundary, Index
from hpc_rare.surrogates.ranking.candidates import Candidates
from hpc_rare.surrogates.ranking.climbing import Chains

_SHARE_AN_EVENT = 0.25
"""The share of the picks that goes to each side event."""
_MOST_SHARE = 0.5
"""Together they take no more than this. Their picks often serve the goal's event too."""
_NOISES = (0.02, 0.33)
"""The range of the noise that a side event's picks allow for."""
_FLATTENED_SHARE = 0.15
"""This share of an event's draws is spread more evenly over its design points, in case their
distances are off."""
_FLATTENING = 0.3
"""It goes by this power of their probabilities."""
_NEGLIGIBLE = 1e-4
"""A design point with a smaller share of the draws is left out."""
_MARKS = 120
"""The chains that mark a side event which is no plain union."""
_STARTS = 15
"""They start from this many known points, those that came nearest to it."""
_STEPS = 90
"""These steps bring a chain up to the event, or down from a wide point to an ordinary distance."""
_APART = 1000.0
"""The strata of two events are kept this far apart in their order, which is more than any score."""


class Allotment:
    """Shares a round among the goal's event and some side events.

    Attributes
    ----------
    noises : (t - 1,)
        The error of the surrogate at each side event. It is infinite if no candidate was in it.
    """

    def __init__(self, request: Request, composite: Composite, with_events: bool):
        self._request, self._composite = request, composite
        self._sides = list(range(1 if with_events else composite.events, composite.truths.shape[1]))
        self._errors = composite.errors(composite.forecasts, composite.truths)[self._sides]
        self._share = min(_MOST_SHARE, _SHARE_AN_EVENT * len(self._sides))
        self.noises = np.full((composite.events - 1) * with_events, np.inf)

    def design_mixture(self) -> ProductMixture | None:
        """A component about the design point of each margin that is enough for an event."""
        design, features = self._composite.design, self._request.features
        enough = self._composite.sufficient()[:, [0, *self._sides]]
        enough &= np.isfinite(design.distances)[:, None]
        needs = np.array(
            [1 - self._share, *[self._share / max(1, len(self._sides))] * len(self._sides)]
        )
        if not (reached := enough.any(axis=0)).any():
            return None
        logs = np.where(enough, special.log_ndtr(-design.distances)[:, None], -np.inf)[:, reached]
        own, flattened = (special.softmax(power * logs, axis=0) for power in (1, _FLATTENING))
        shares = (own + _FLATTENED_SHARE * (flattened - own)) @ needs[reached]
        kept = shares > _NEGLIGIBLE * shares.sum()
        layout = Layout(features.states, features.shapes, np.empty((features.dimension, 0), "f4"))
        return ProductMixture.about(layout, design.points[kept], shares[kept] / shares[kept].sum())

    def marks(self, rng: Generator) -> Singles:
        """Likely points in each side event that design points alone do not cover."""
        composite, known = self._composite, self._request.known
        found = [known.normal[:0]]
        for side in np.array(self._sides, dtype=int)[~composite.is_union()[self._sides]].tolist():

            def score(normal: Singles, side: int = side) -> Floats:
                return composite.targets(normal, [side])[:, 0]

            nearest = np.argsort(-composite.forecasts[:, side].clip(max=0), kind="stable")
            failing = np.count_nonzero(composite.forecasts[:, side] >= 0)
            normal = known.normal[rng.choice(nearest[: max(_STARTS, failing)], _MARKS)]
            chains, scores = Chains(score, self._request.features.states, rng), score(normal)
            for _ in range(_STEPS):
                chains.move(normal, scores, np.minimum(scores, 0), 1)
            found.append(normal[scores > 0])
        return np.vstack(found)

    def blended(self, candidates: Candidates, shares: Floats) -> tuple[Floats, Floats]:
        """The candidates' shares with the side events', and a key that orders the strata."""
        if not self._sides:
            return shares, candidates.scores
        distances = self._composite.targets(candidates.normal, self._sides)
        masses = np.exp(candidates.log_weights) @ (distances > 0)
        self.noises = np.where(masses > 0, self._errors, np.inf)[: len(self.noises)]
        if not len(reached := np.flatnonzero(masses > 0)):
            return shares, candidates.scores
        rule = allocation.for_a_sample if self._request.sampling else allocation.for_learning
        share = min(self._share, _SHARE_AN_EVENT * len(reached))
        total, keys = (1 - share) * shares, candidates.scores.copy()
        largest = total.copy()
        for side in reached:
            index = Index.of(distances[:, side], candidates.log_weights)
            cut = min(float(index(np.zeros(1))[0]), allocation.FURTHEST_INDEX)
            factor = rule(Boundary(cut, float(np.clip(self._errors[side], *_NOISES))))
            logs = candidates.log_weights + factor(index(distances[:, side]))
            own = share / len(reached) * special.softmax(logs)
            keys = np.where(own > largest, (1 + side) * _APART + distances[:, side], keys)
            total, largest = total + own, np.maximum(largest, own)
        return total, keys
