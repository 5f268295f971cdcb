"""Choosing a round for a model that draws random numbers of its own.

The best density for its inputs is their own times the root of the chance of failure (Choe, Byon and
Chen 2015). Each simulation has a fresh seed, so the estimate is unbiased whatever that chance is
taken to be. But no choice of inputs reaches a failure that takes a rare noise.
"""

from dataclasses import replace

import numpy as np
from scipy import optimize, special

from hpc_rare.core import Floats
from hpc_rare.evidence.parts import Strata
from hpc_rare.evidence.simulations import Purpose
from hpc_rare.methods.steered import opening
from hpc_rare.methods.steered.request import Request
from hpc_rare.methods.steered.round import Round
from hpc_rare.methods.steered.sampling import LogFactor, Sampler, Span
from hpc_rare.surrogates.chance import Chance
from hpc_rare.surrogates.ranking.candidates import Candidates

TWINS = 3
"""The first round tries this many seeds at one point, to see that the model heeds them."""
_POWERS = {0.5: 0.68, 1.0: 0.14, 0.25: 0.1, 0.0: 0.08}
"""The share of a sample that goes by each power of the chance. The lower ones guard against a
chance that has been learnt too low."""
_PROBES = 0.25, 0.05
"""The share of a round that is drawn at wide spreads: in learning, and in sampling."""
_FURTHEST = 9.0
"""The walks give up at this reliability index."""
_MOST_FITTED = 6000
"""The chance is learnt from this many of the latest simulations."""
_FEWEST_FITTED = 20
"""With fewer, a round is plain draws."""
_SPREAD_POWER = 4
"""A wide point counts for less by this power of its spread."""
_RESOLVED = 3
"""A sample resolves the places where one failure would be less than the probability over this."""
_UNSEEN = 0.25
"""This share of the variance that the chances foretell is added to that which a round shows."""
_QUANTILE_PASSES = 2
"""The level of a quantile is found again from the walks that climbed toward its first guess."""
_MOST_CENTRES = 24
"""A round keeps this many centres of its mixture, to tell failure modes apart."""


def twins(dimension: int, rng: np.random.Generator) -> Floats:
    """Points that differ only in their last digits, and so in their seeds."""
    point = rng.uniform(0.1, 0.2, dimension).astype(np.float32)
    return point + np.spacing(point) * np.arange(TWINS)[:, None]


def plain_round(request: Request) -> Round:
    """A sample of the inputs' own law, where they say nothing of the output."""
    count, levels = request.count, np.array(request.levels or [np.inf])
    normal = request.rng.standard_normal((count, request.features.dimension))
    strata = Strata(np.full(count, 1 / count), np.zeros(count))
    return replace(Round.of({Purpose.SAMPLE: normal}), sample=strata, levels=levels, reached=True)


def noisy_round(request: Request) -> Round:
    known, rng = request.known, request.rng
    rows = np.flatnonzero(known.teaching)[-_MOST_FITTED:]
    finite = known.levels[rows][np.isfinite(known.levels[rows])]
    if not request.has_inputs or len(rows) < _FEWEST_FITTED or len(np.unique(finite)) < 2:
        return plain_round(request)
    # A crash that counts as the event is taken to lie as high as any output, and past the level.
    levels = np.minimum(
        known.levels[rows], np.nextafter(max([finite.max(), *request.levels]), np.inf)
    )
    weights = np.maximum(1, known.spreads[rows]).astype(float) ** -_SPREAD_POWER
    chance = Chance(request.features, known.normal[rows], levels, weights)
    chance.level = request.levels[-1] if request.levels else finite.max()
    spans = [Span((-np.inf, chance.likely), _FURTHEST)]
    for _ in range(0 if request.levels else _QUANTILE_PASSES):
        candidates = Sampler(request, chance, spans).candidates
        chance.level = _level_of(chance, candidates, request.probability or 0.5)
    sampler = Sampler(request, chance, spans)

    def factor() -> LogFactor:
        return _factor(chance, sampler.candidates)

    mixture = sampler.fit(factor, known.normal[:0])
    if request.sampling:
        sampler.draw_afresh(mixture, factor(), spans)
    wide = opening.probes(
        known.normal.shape[1], int(_PROBES[request.sampling] * request.count), rng
    )
    picks = sampler.pick(factor(), request.count - len(wide), chance.log_chances)[0]
    purpose = Purpose.SAMPLE if request.sampling else Purpose.BOUNDARY
    chosen = Round.of({purpose: sampler.candidates.normal[picks.rows], Purpose.PROBE: wide})
    logs = chance.log_chances(chance.scores(chosen.normal))
    return replace(
        chosen,
        # A failure with a small chance is no surprise in a sample that has many such points.
        margins=special.ndtri_exp(logs.clip(-700, -1e-9)) * (chosen.purposes == Purpose.PROBE),
        sample=_with_unseen(picks.strata, np.exp(logs)) if request.sampling else None,
        levels=np.array([*request.levels[:-1], chance.level]),
        reached=True,
        design_points=mixture.centres[: _MOST_CENTRES * request.sampling],
        directions=sampler.directions(chance.log_chances).shape[1],
        unresolved=_unresolved(chance, sampler.candidates, request.noisy_draws),
    )


def _with_unseen(strata: Strata, chances: Floats) -> Strata:
    """A sample's own scatter is low just when no unlikely point has failed, and so is its mean."""
    expected = strata.weights * chances[: len(strata.weights)]
    variance = expected @ (strata.weights - expected) / (expected.sum() ** 2 + 1e-300)
    return replace(strata, inherited=strata.inherited + _UNSEEN * min(float(variance), 1.0))


def _factor(chance: Chance, candidates: Candidates) -> LogFactor:
    """The mixture of `_POWERS`, whose mean is 1."""
    powers, shares = (np.array(list(each))[:, None] for each in (_POWERS, _POWERS.values()))
    logs = powers * chance.log_chances(candidates.scores) + candidates.log_weights
    terms = np.log(shares) - special.logsumexp(logs, axis=1, keepdims=True)
    return lambda scores: special.logsumexp(terms + powers * chance.log_chances(scores), axis=0)


def _unresolved(chance: Chance, candidates: Candidates, draws: int) -> float:
    """The share of the foreseen probability that lies where so many draws would show no failure."""
    logs = candidates.log_weights + chance.log_chances(candidates.scores)
    log_weights = -np.log(draws) - _factor(chance, candidates)(candidates.scores)
    return float(
        special.softmax(logs) @ (log_weights > special.logsumexp(logs) - np.log(_RESOLVED))
    )


def _level_of(chance: Chance, candidates: Candidates, probability: float) -> float:
    location, scale = chance.moments(candidates.normal)

    def surplus(level: float) -> Floats:
        logs = candidates.log_weights + chance.log_chances((location - level) / scale)
        return (
            special.logsumexp(logs)
            - special.logsumexp(candidates.log_weights)
            - np.log(probability)
        )

    step = np.ptp(location) + scale.max()
    low, high = location.min() - step, location.max() + step
    while surplus(low) < 0 or surplus(high) > 0:
        low, high, step = low - step, high + step, 2 * step
    return optimize.brentq(surplus, low, high)
