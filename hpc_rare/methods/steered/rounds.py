"""Choosing the points of one round.

Most of a round goes to the failure domain that the network knows: first about its design points,
to learn it, and later as a weighted sample. The rest searches for what the network does not know,
as `hpc_rare.modes.shrinking` does, but with the network in place of the Markov chains. Probes are
drawn at a spread at which any mode that matters is common. A probe that fails where the network
predicted safety gets follow-ups: a cloud of points about it, and nearer the origin. Their ranks
show the network the direction of the new mode, and those that surprise it again get follow-ups in
turn.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special

from hpc_rare.core import Floats, State
from hpc_rare.densities.unit_mixture import UnitMixture
from hpc_rare.evidence.simulations import Purpose
from hpc_rare.methods.steered import opening
from hpc_rare.methods.steered.known import UNEXPECTED
from hpc_rare.methods.steered.means import mean_round
from hpc_rare.methods.steered.request import Request
from hpc_rare.methods.steered.round import Round
from hpc_rare.methods.steered.training import RECENT_ROUNDS, Target, Training, reachable
from hpc_rare.surrogates.ranking.proposal import Picks, pick

_PROBE_SHARES, _FOLLOW_UP_SHARES = (0.2, 0.1), (0.5, 0.25)
"""The share of a round for probes, and the most for follow-ups: in learning, and in sampling."""
_INDEX_OVER_SPREAD, _LEAST_SPREAD, _SPREAD_RANGE = 1.5, 1.3, (-0.4, 0.1)
"""The probes' spread is the reliability index over the first figure, so about one in twenty passes
a plane at that index. The log of each probe's own spread lies in this range about it."""
_NARROWING, _TRIAL_DRAWS, _DRAWS_A_PROBE = 0.9, 300, 5
"""The spread narrows by this factor until most of so many draws look safe, and if most probes have
crashed. Probes are the draws that look safe, out of so many each."""
_TOWARD_ORIGIN, _CLOUD, _FEWEST_FOLLOW_UPS = 0.75, 1.5, 20
"""Follow-ups lie about this share of their leader, at this spread. About a quarter then fail. A
cloud has a point for each input, or no fewer than half of that, and at least the last figure."""
_FLATTENING = 0.25
"""Half of the learning points go to the design points by this power of their densities."""
_MIRRORED_ONE_IN = 8
"""One learning point in so many is mirrored in the origin. Symmetric modes are common, and probes
miss those that are narrow."""
_RESCALED_ONE_IN, _SCALES = 3, (0.6, 1.15)
"""One in so many is moved along its ray, by a factor in this range. A thin failure domain that runs
toward the origin is otherwise hardly ever hit."""
_ORDINARY_SHARES = 0.02, 0.15, 0.4
"""The share of plain draws in a sample: usually, if crashes have been the event, which may happen
anywhere, and if a plain draw has failed."""


def choose(request: Request) -> State:
    """The state of the next round."""
    return next_round(request).state()


def next_round(request: Request) -> Round:
    known, rng, dimension = request.known, request.rng, request.known.normal.shape[1]
    index, levels = int(known.rounds.max(initial=-1)) + 1, known.levels[known.teaching]
    direction = opening.gradient_direction(known) if request.opens and index == 1 else None
    if direction is not None:
        chosen = opening.line_round(direction, request.count, rng)
    elif (request.opens and index == 0) or len(np.unique(levels)) < 2:
        chosen = opening.wide_round(dimension, request.count, index, request.gradient, rng)
    elif request.levels or request.probability:
        chosen = _aimed_round(request)
    else:
        chosen = mean_round(request)
    return replace(chosen, after=index)


def _aimed_round(request: Request) -> Round:
    known, rng, levels = request.known, request.rng, request.known.levels[request.known.teaching]
    wanted = request.levels or tuple(request.last.levels)
    training = Training(known, reachable(levels, wanted[-1]), request.last, request.steps, rng)
    if request.probability is not None and not request.levels:
        wanted = (training.quantile(request.probability, reachable(levels, wanted[-1])),)
    aimed = sorted({reachable(levels, level) for level in wanted})
    aims = [training.aim(level, request.sampling) for level in aimed]

    search = _search(request, training, aims[-1]) if request.searching else _Search({})
    count, parts = request.count - sum(map(len, search.points.values())), dict(search.points)
    if picks := _sample(request, training, aims, count) if request.sampling else None:
        parts[Purpose.SAMPLE] = training.subspace.lifted(picks.reduced, rng)
    else:
        points = training.subspace.lifted(_about_design_points(aims, count, rng), rng)
        rescaled = points[1::_RESCALED_ONE_IN]
        rescaled *= rng.uniform(*_SCALES, (len(rescaled), 1))
        points[::_MIRRORED_ONE_IN] *= -1 if request.searching else 1
        parts[Purpose.BOUNDARY] = points
    chosen = Round.of(parts)
    if picks:
        chosen.ordinary[:count] = picks.ordinary
    return replace(
        chosen,
        margins=aims[-1].boundary.margins(training.subspace.scores_of_normal(chosen.normal)),
        network=training.network.weights,
        sample=picks.strata if picks else None,
        levels=np.array(aimed),
        reached=bool(aimed[-1] == wanted[-1]),
        design_points=training.subspace.inside(aims[-1].design_points).astype(np.float32),
        distance=aims[-1].distance,
        many_modes=aims[-1].has_many_modes,
        directions=training.subspace.basis.shape[1],
        spread=search.spread,
        followed=np.array(search.followed, dtype=int),
        unexplained=search.unexplained,
    )


def _about_design_points(aims: list[Target], count: int, rng: Generator) -> Floats:
    mixtures = [aim.mixture for aim in aims]
    mixtures += [
        UnitMixture(a.design_points, special.softmax(_FLATTENING * a.heights)) for a in aims
    ]
    centres = np.vstack([mixture.centres for mixture in mixtures])
    return UnitMixture(centres, np.concatenate([m.shares for m in mixtures])).draw(count, rng)[0]


def _sample(request: Request, training: Training, aims: list[Target], count: int) -> Picks:
    known, level = request.known, aims[-1].level
    common = np.any(known.ordinary & (known.levels > level))
    usually, after_crashes, if_common = _ORDINARY_SHARES
    share = if_common if common else after_crashes if np.any(known.levels == np.inf) else usually
    predict = training.predictor()
    excess = (lambda scores: np.maximum(predict(scores) - level, 0)) if request.for_mean else None
    targets = [(aim.boundary, aim.mixture) for aim in aims]
    return pick(training.subspace, targets, count, share, request.rng, excess)


class _Search(NamedTuple):
    """A round's probes and follow-ups, and what `Round` notes of them."""

    points: dict[Purpose, Floats]
    spread: float | None = None
    followed: Sequence[int] = ()
    unexplained: float | None = None


def _search(request: Request, training: Training, aim: Target) -> _Search:
    known, rng, dimension = request.known, request.rng, request.known.normal.shape[1]
    spread = _spread(request, training, aim)
    count = int(_PROBE_SHARES[request.sampling] * request.count)
    spreads = spread * np.exp(rng.uniform(*_SPREAD_RANGE, (_DRAWS_A_PROBE * count, 1)))
    draws = spreads * rng.standard_normal((len(spreads), dimension))
    unsafe = training.subspace.scores_of_normal(draws) > aim.boundary.cut
    parts = {Purpose.PROBE: draws[np.argsort(unsafe, kind="stable")[:count]]}

    room = int(_FOLLOW_UP_SHARES[request.sampling] * request.count)
    size, followed = min(room, max(_FEWEST_FOLLOW_UPS, dimension)), request.last.followed
    # Follow-ups take calls from a sample, so it then takes more than an unexpected failure.
    sparing = request.sampling and not aim.has_many_modes
    surprising = known.surely_safe() if sparing else known.margins < -UNEXPECTED
    surprising &= known.levels > aim.level
    surprising &= known.made_for(Purpose.PROBE, Purpose.FOLLOW_UP)
    surprising &= known.rounds > known.rounds.max() - RECENT_ROUNDS
    leaders = np.setdiff1d(np.flatnonzero(surprising), followed)
    clouds = room // size if size >= max(_FEWEST_FOLLOW_UPS, dimension / 2) else 0
    leaders = leaders[np.argsort(training.scores[leaders])[:clouds]]
    centres = np.repeat(_TOWARD_ORIGIN * known.normal[leaders], size, axis=0)
    parts[Purpose.FOLLOW_UP] = centres + _CLOUD * rng.standard_normal(centres.shape)

    unexplained = replace(known, margins=aim.boundary.margins(training.scores)).missing_mode(
        aim.level
    )
    return _Search(parts, spread, [*followed, *leaders], unexplained)


def _spread(request: Request, training: Training, aim: Target) -> float:
    known = request.known
    spread = aim.distance / _INDEX_OVER_SPREAD
    latest = known.levels[known.made_for(Purpose.PROBE) & (known.rounds == known.rounds.max())]
    if 2 * np.isnan(latest).sum() > len(latest):
        spread = min(spread, _NARROWING**2 * (request.last.spread or spread))
    draws = request.rng.standard_normal((_TRIAL_DRAWS, known.normal.shape[1]))
    while spread > _LEAST_SPREAD:
        if np.median(training.subspace.scores_of_normal(spread * draws)) < aim.boundary.cut:
            break
        spread *= _NARROWING
    return max(spread, _LEAST_SPREAD)
