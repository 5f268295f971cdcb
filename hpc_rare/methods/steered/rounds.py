"""Choosing the points of one round.

Part of a round searches for what the surrogate does not know. The rest goes to the failure domain
that it does know: at first only to learn it, and later as a weighted sample.
"""

from dataclasses import replace

import numpy as np

from hpc_rare.core import State
from hpc_rare.evidence.simulations import Purpose
from hpc_rare.methods.steered import noise, opening
from hpc_rare.methods.steered.aiming import Aim
from hpc_rare.methods.steered.means import mean_round
from hpc_rare.methods.steered.request import Request
from hpc_rare.methods.steered.round import Round
from hpc_rare.methods.steered.search import Search

_MOST_CENTRES = 24
"""A round keeps the centres of its mixture's largest components, to tell failure modes apart."""
_MIRRORED_ONE_IN = 6
"""One learning point in six is mirrored in the origin. Many outputs are the size of something that
has a sign, and probes miss such a twin mode if it is narrow."""
_EXHAUSTED = 0.25
"""If a round finds less than this share of its points new, discrete inputs have few states left."""
_KEPT_DIRECTIONS = 4
"""It keeps this many of the directions that matter, which a coarse model's correction uses."""


def choose(request: Request) -> State:
    """The state of the next round."""
    return next_round(request).state()


def next_round(request: Request) -> Round:
    known, rng, dimension = request.known, request.rng, request.known.normal.shape[1]
    index, levels = request.after, known.levels[known.teaching]
    follows_gradient = request.opens and index == 1 and not request.noisy_draws
    direction = opening.gradient_direction(known) if follows_gradient else None
    if request.noisy_draws:
        chosen = _stochastic_round(request)
    elif direction is not None:
        chosen = opening.line_round(direction, request.count, rng)
    elif (request.opens and index == 0) or len(np.unique(levels)) < 2:
        parts = opening.wide_points(dimension, request.count, index, request.gradient, rng)
        chosen = Round.of(request.unpaid(parts))
    elif request.levels or request.probability:
        chosen = _aimed_round(request)
    else:
        chosen = mean_round(request)
    return replace(chosen, after=index, exhausted=len(chosen.purposes) < _EXHAUSTED * request.count)


def _stochastic_round(request: Request) -> Round:
    dimension, rng = request.features.dimension, request.rng
    if request.has_inputs and request.opens and not len(request.known.levels):
        parts = opening.wide_points(dimension, request.count - noise.TWINS, 0, False, rng)
        return Round.of(parts | {Purpose.GRADIENT: noise.twins(dimension, rng)})
    if request.levels or request.probability:
        return noise.noisy_round(request)
    is_learnt = request.has_inputs and len(np.unique(request.known.levels)) > 2
    return mean_round(request) if is_learnt else noise.plain_round(request)


def _aimed_round(request: Request) -> Round:
    aim, known, last = Aim(request), request.known, request.last
    sampler, search, surrogate = aim.sampler, Search(request, aim), aim.training.surrogate
    mixture = sampler.fit(aim.for_the_mixture, search.marks())
    parts, spread, followed = {}, None, last.followed
    if request.searching:
        spread, (clouds, leaders) = search.spread(), search.follow_ups()
        wide = {Purpose.PROBE: search.probes(spread), Purpose.FOLLOW_UP: clouds}
        parts = request.unpaid(wide | {Purpose.DESCENT: search.descents()})
        followed = np.append(followed, leaders)

    count = request.count - sum(map(len, parts.values()))
    if request.sampling:
        sampler.draw_afresh(mixture, aim.failures(), aim.last_spans())
    factor = aim.for_a_sample() if request.sampling else aim.for_learning()
    picks, repeats = sampler.pick(factor, count, aim.failures())
    picked = sampler.candidates.normal[picks.rows]
    if request.searching and not request.sampling:
        picked[::_MIRRORED_ONE_IN] *= -1
    purpose = Purpose.SAMPLE if request.sampling else Purpose.BOUNDARY
    chosen = Round.of(request.unpaid({purpose: picked} | parts))
    scores, directions = surrogate.scores(chosen.normal), sampler.directions(aim.failures())
    judged = replace(known, margins=aim.margins(aim.training.scores))
    renewal, restraint = aim.training.handed_on(aim.index, aim.levels[-1])
    return replace(
        chosen,
        margins=aim.margins(scores),
        ordinary=(chosen.purposes == Purpose.SAMPLE) & aim.is_ordinary(scores),
        network=aim.training.stored_weights(),
        renewal=renewal,
        restraint=restraint,
        sample=picks.strata if request.sampling else None,
        repeats=repeats if request.sampling and len(repeats.levels) else None,
        levels=np.array(aim.levels),
        reached=aim.reached,
        design_points=mixture.centres[: _MOST_CENTRES * request.sampling],
        distance=aim.boundary.cut,
        noise=aim.boundary.noise,
        many_modes=search.has_many_modes,
        directions=directions.shape[1],
        basis=directions[:, :_KEPT_DIRECTIONS],
        spread=spread,
        lack=search.lack,
        by_outputs=aim.training.by_outputs,
        order=aim.training.order_of_probes(),
        side_noises=aim.allotment.noises if aim.allotment else None,
        followed=followed,
        unexplained=judged.missing_mode(aim.levels[-1]) if request.searching else None,
    )
