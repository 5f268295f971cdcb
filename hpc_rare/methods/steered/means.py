"""Choosing a round for a plain mean, which has no threshold to aim at.

The network's score is turned into a predicted output. The sample then goes where the inputs'
density times the distance of that prediction from the median is large, which is the best density
for importance sampling. For an ordinary output that is near the inputs' own law. For a heavy tail
or a rare spike it lies far out, where plain draws would hardly ever go.
"""

from dataclasses import replace

import numpy as np

from hpc_rare.core import Floats
from hpc_rare.evidence.simulations import Purpose
from hpc_rare.methods.steered import opening
from hpc_rare.methods.steered.request import Request
from hpc_rare.methods.steered.round import Round
from hpc_rare.methods.steered.training import Training
from hpc_rare.surrogates.ranking.proposal import fitted_mixture, pick_for_mean

_PROBES_IN_LEARNING = 0.4
"""The share of an early round that is drawn at wide spreads, to show the network both tails."""
_PROBES_IN_SAMPLING = 0.05
"""The share of a later round that goes on looking for a spike."""
_STARTS = 12
"""The number of known points on each side of the median at which the mixture's centres start."""
_SHRINKAGES = np.linspace(0.1, 1, 10)
"""Each start is moved along its ray by the best of these factors, since probes lie too far out."""
_TRIAL_DRAWS = 2000
"""These plain draws of the reduced space give the usual distance of an output from the median."""


def mean_round(request: Request) -> Round:
    """A weighted sample and some probes. Even the first such round counts in the estimate."""
    known, rng = request.known, request.rng
    levels = known.levels[known.teaching]
    middle = min(float(np.median(levels)), float(np.unique(levels)[-2]))
    training = Training(known, middle, request.last, request.steps, rng)
    subspace, predict = training.subspace, training.predictor()
    usual = predict(subspace.scores(rng.standard_normal((_TRIAL_DRAWS, subspace.dimension))))
    centre = np.median(usual)
    # Half of the usual distance is added, since the predictions near the median err too.
    floor = np.mean(np.abs(usual - centre)) / 2 + 1e-300

    def log_factor(reduced: Floats) -> Floats:
        return np.log(np.abs(predict(subspace.scores(reduced)) - centre) + floor)

    rays = (
        subspace.projected(known.normal[known.teaching].astype(float)) * _SHRINKAGES[:, None, None]
    )
    heights = np.array([log_factor(each) - np.sum(each**2, axis=1) / 2 for each in rays])
    points, heights = rays[heights.argmax(axis=0), np.arange(len(levels))], heights.max(axis=0)
    order = np.argsort(-heights, kind="stable")
    above = predict(subspace.scores(points[order])) > centre
    rows = np.append(order[above][:_STARTS], order[~above][:_STARTS])
    mixture = fitted_mixture(points[rows], heights[rows], log_factor, rng)[0]

    probes = int((_PROBES_IN_SAMPLING if request.sampling else _PROBES_IN_LEARNING) * request.count)
    picks = pick_for_mean(subspace, mixture, log_factor, request.count - probes, rng)
    parts = {
        Purpose.SAMPLE: subspace.lifted(picks.reduced, rng),
        Purpose.PROBE: opening.probes(known.normal.shape[1], probes, rng),
    }
    network, directions = training.network.weights, subspace.basis.shape[1]
    return replace(
        Round.of(parts), sample=picks.strata, reached=True, network=network, directions=directions
    )
