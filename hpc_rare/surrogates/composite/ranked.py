"""A network for a single margin that regression cannot follow, as with a kink or a cliff."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from hpc_rare.core import Bools, Floats, Singles
from hpc_rare.surrogates.ranking.features import Features
from hpc_rare.surrogates.ranking.learning import Batch, trained
from hpc_rare.surrogates.ranking.network import Network

_RESTRAINT = 0.4
"""Its share of the usual weight decay. One margin is simpler than a system, and less apt to be
learnt by heart."""
_NEAREST = 20
"""The slope of its score is measured at this many points, those nearest to the threshold."""
_FURTHEST_GUESS = 0.5
"""A margin that has never failed is taken to do so within this distance of the highest point. The
next points then go there, and show whether it does."""
_FEWEST_ABOVE = 4
"""If fewer points than this have failed, it takes the highest for failures."""


@dataclass(frozen=True, eq=False)
class RankedMargin:
    """A network's score, turned into a distance from the threshold in standard normal space.

    A network is a soft maximum. With a `sign` of -1 it has learnt the negated margin, and is then
    the soft minimum that a group in parallel needs.
    """

    network: Network
    sign: int
    zero: float
    slope: float

    @classmethod
    def learnt(
        cls,
        features: Features,
        normal: Singles,
        margins: Floats,
        taught: Bools,
        steps: int,
        rng: Generator,
    ) -> "RankedMargin":
        """From the `taught` ones of some known points, whose `margins` are rough distances."""
        ordered = np.sort(margins)[::-1]
        failing = margins > min(0, ordered[min(_FEWEST_ABOVE, len(ordered) - 1)])
        trials = []
        for sign in 1, -1:
            start = Network.fresh(features, None, rng)
            own = normal[taught], sign * margins[taught], failing[taught] ^ (sign < 0)
            network = trained(start, points := Batch.of(start, *own), steps // 2, _RESTRAINT, rng)
            scores = sign * network.veiled_scores(normal, failing ^ (sign < 0))
            trials.append((disorder(scores[~taught], margins[~taught]), sign, network, points))
        _, sign, network, points = min(trials, key=lambda trial: trial[0])
        network = trained(network, points, steps // 2, _RESTRAINT, rng)
        scores, failures = sign * network.scores(normal), int(np.count_nonzero(margins > 0))
        about = np.sort(scores)[::-1][max(0, failures - 1) : failures + 1].mean()
        nearest = normal[np.argsort(np.abs(scores - about))[:_NEAREST]]
        slope = float(np.median(np.linalg.norm(network.gradients(nearest), axis=1))) + 1e-9
        if not failures:
            # The threshold lies as far beyond the highest point as the upper half's trend says.
            rise = about - np.median(scores), max(ordered[0] - np.median(margins), 1e-9)
            about += min(-ordered[0] * rise[0] / rise[1], _FURTHEST_GUESS * slope)
        return cls(network, sign, float(about), slope)

    def __call__(self, normal: Singles) -> Floats:
        return (self.sign * self.network.scores(normal) - self.zero) / self.slope

    def veiled(self, normal: Singles, failing: Bools) -> Floats:
        scores = self.network.veiled_scores(normal, failing ^ (self.sign < 0))
        return (self.sign * scores - self.zero) / self.slope

    def gradients(self, normal: Singles) -> Singles:
        return self.sign * self.network.gradients(normal)[:, : normal.shape[1]]


def disorder(scores: Floats, truths: Floats) -> int:
    """The number of pairs that are in the wrong order."""
    return int(np.count_nonzero((truths[:, None] > truths) & (scores[:, None] <= scores)))
