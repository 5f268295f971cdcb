"""Choosing a round for a plain mean, which has no threshold to aim at.

The network's score is turned into a predicted output. The sample then goes where the inputs'
density times the distance of that prediction from the median is large, which is the best density
for importance sampling. For an ordinary output that is near the inputs' own law. For a heavy tail
or a rare spike it lies far out, where plain draws would hardly ever go.
"""

from dataclasses import replace

import numpy as np

from hpc_rare.core import Floats, Singles
from hpc_rare.evidence.simulations import Purpose
from hpc_rare.methods.steered import opening
from hpc_rare.methods.steered.request import Request
from hpc_rare.methods.steered.round import Round
from hpc_rare.methods.steered.sampling import Sampler, Span
from hpc_rare.methods.steered.training import Training
from hpc_rare.surrogates.ranking.climbing import Chains

_PROBES_IN_LEARNING = 0.4
"""The share of an early round that is drawn at wide spreads, to show the network both tails."""
_PROBES_IN_SAMPLING = 0.05
"""The share of a later round that goes on looking for a spike."""
_FURTHEST = 6.0
"""The walks go to this index in each tail. The mixture follows a tail that matters further out."""
_PLAIN_SHARE = 0.25
"""This share of the sample follows the inputs' own law, since predictions near the median err."""
_EXTREME_SHARE = 0.05
"""This share of the known points, at each end, marks the tails that walks may not find."""
_MARKS = 250
"""Chains start from this many copies of them."""
_CHAIN_STEPS = 40
"""These steps bring a wide point down to an ordinary distance."""


def _marks(request: Request, training: Training, sign: int) -> Singles:
    """Likely points at which the surrogate is as extreme as at the most extreme known ones."""
    rng, heights = request.rng, sign * training.scores
    floor = float(np.quantile(heights, 1 - _EXTREME_SHARE))
    rows = rng.choice(np.flatnonzero(heights >= floor), _MARKS)
    chains = Chains(lambda u: sign * training.surrogate.scores(u), request.features.states, rng)
    chains.move(normal := request.known.normal[rows], heights[rows], floor, _CHAIN_STEPS)
    return normal


def mean_round(request: Request) -> Round:
    """A weighted sample and some probes. Even the first such round counts in the estimate."""
    known, rng = request.known, request.rng
    levels = known.levels[known.teaching]
    training = Training(request, min(float(np.median(levels)), float(np.unique(levels)[-2])))
    scores, predict = training.scores[known.teaching], training.predictor()
    spans = [Span((-np.inf, scores.max()), _FURTHEST), Span((np.inf, scores.min()), _FURTHEST, -1)]
    sampler = Sampler(request, training.surrogate, spans)

    predicted, masses = predict(sampler.candidates.scores), sampler.candidates.shares(np.zeros_like)
    centre = np.quantile(predicted, 0.5, weights=masses, method="inverted_cdf")
    floor = masses @ np.abs(predicted - centre) * _PLAIN_SHARE / (1 - _PLAIN_SHARE) + 1e-300

    def log_factor(scores: Floats) -> Floats:
        return np.log(np.abs(predict(scores) - centre) + floor)

    marks = np.vstack([_marks(request, training, sign) for sign in (1, -1)])
    sampler.draw_afresh(sampler.fit(lambda: log_factor, marks), log_factor, spans)
    count = int((_PROBES_IN_SAMPLING if request.sampling else _PROBES_IN_LEARNING) * request.count)
    probes = request.unpaid({Purpose.PROBE: opening.probes(known.normal.shape[1], count, rng)})
    picks, repeats = sampler.pick(
        log_factor, request.count - len(probes[Purpose.PROBE]), log_factor
    )
    picked = {Purpose.SAMPLE: sampler.candidates.normal[picks.rows]}
    return replace(
        Round.of(request.unpaid(picked | probes)),
        sample=picks.strata,
        repeats=repeats if len(repeats.levels) else None,
        reached=True,
        network=training.stored_weights(),
        directions=sampler.directions(log_factor).shape[1],
    )
