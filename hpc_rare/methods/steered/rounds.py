"""Choosing the points of one round.

Most of a round goes to the failure domain that the network knows: first about its design points,
to learn it, and later as a weighted sample. The rest searches for what the network does not know,
as `hpc_rare.modes.shrinking` does, but with the network in place of the Markov chains. Probes are
drawn at a spread at which any mode that matters is common. A probe that fails where the network
predicted safety gets follow-ups: a cloud of points about it, and nearer the origin. Their ranks
show the network the direction of the new mode, and those that surprise it again get follow-ups in
turn.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from scipy import special

from hpc_rare.core import Floats, State
from hpc_rare.densities.unit_mixture import UnitMixture
from hpc_rare.methods.steered import opening
from hpc_rare.methods.steered.known import UNEXPECTED, Known, Purpose
from hpc_rare.methods.steered.training import RECENT_ROUNDS, Target, Training, reachable
from hpc_rare.surrogates.ranking.proposal import pick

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


@dataclass(frozen=True)
class Request:
    """All that a round depends on.

    Attributes
    ----------
    known : Known
    last : dict
        What the round before chose.
    count : int
        The number of points.
    levels : tuple of float
        The levels to aim at, the furthest last. For a quantile: its estimate so far, if it has one.
    probability : float or None
        That of a quantile.
    sampling, searching, gradient : bool
        Whether to draw a weighted sample, to look for other modes, and to begin with the gradient.
    steps : int
        The length of the training.
    """

    known: Known
    last: State
    count: int
    levels: tuple[float, ...]
    probability: float | None
    sampling: bool
    searching: bool
    gradient: bool
    steps: int
    rng: Generator


def choose(request: Request) -> State:
    """The next round.

    Returns
    -------
    dict
        The points as `normal`, with their `purposes` and `margins`, and which are `ordinary`.
        A round that trained a `network` adds it, with what it aimed at and what it knew. A weighted
        sample adds `sample`. docs/run-directory.md lists them all. It was chosen `after` so many
        rounds had come in.
    """
    index = int(request.known.rounds.max(initial=-1)) + 1
    return _round(request, index) | {"after": index}


def _round(request: Request, index: int) -> State:
    known, rng, dimension = request.known, request.rng, request.known.normal.shape[1]
    levels = known.levels[known.teaching]
    if index == 1 and (direction := opening.gradient_direction(known)) is not None:
        return opening.line_round(direction, request.count, rng)
    if index == 0 or len(np.unique(levels)) < 2:
        return opening.wide_round(dimension, request.count, index, request.gradient, rng)

    wanted = request.levels or tuple(request.last.get("levels", [math.inf]))
    training = Training(known, reachable(levels, wanted[-1]), request.last, request.steps, rng)
    if request.probability is not None and not request.levels:
        wanted = (training.quantile(request.probability, reachable(levels, wanted[-1])),)
    aimed = sorted({reachable(levels, level) for level in wanted})
    aims = [training.aim(level, request.sampling) for level in aimed]

    found, parts = _search(request, training, aims[-1]) if request.searching else ({}, {})
    count = request.count - sum(map(len, parts.values()))
    if request.sampling:
        reduced, found["sample"] = _sample(known, training, aims, count, rng)
    else:
        reduced = _about_design_points(aims, count, rng)
    purpose = Purpose.SAMPLE if request.sampling else Purpose.BOUNDARY
    parts[purpose] = training.subspace.lifted(reduced, rng)
    if not request.sampling:
        rescaled = parts[purpose][1::_RESCALED_ONE_IN]
        rescaled *= rng.uniform(*_SCALES, (len(rescaled), 1))
        parts[purpose][::_MIRRORED_ONE_IN] *= -1 if request.searching else 1
    found |= opening.chosen(parts)
    found["margins"] = aims[-1].boundary.margins(
        training.subspace.scores_of_normal(found["normal"])
    )
    if request.sampling:
        found["ordinary"][:count] = found["sample"].pop("ordinary")
    return found | {
        "network": training.network.weights,
        "levels": np.array(aimed),
        "reached": bool(aimed[-1] == wanted[-1]),
        "distance": aims[-1].distance,
        "many_modes": aims[-1].has_many_modes,
        "directions": training.subspace.basis.shape[1],
        "design_points": training.subspace.inside(aims[-1].design_points).astype(np.float32),
    }


def _about_design_points(aims: list[Target], count: int, rng: Generator) -> Floats:
    mixtures = [aim.mixture for aim in aims]
    mixtures += [
        UnitMixture(a.design_points, special.softmax(_FLATTENING * a.heights)) for a in aims
    ]
    centres = np.vstack([mixture.centres for mixture in mixtures])
    return UnitMixture(centres, np.concatenate([m.shares for m in mixtures])).draw(count, rng)[0]


def _sample(
    known: Known, training: Training, aims: list[Target], count: int, rng: Generator
) -> tuple[Floats, State]:
    common = np.any(known.ordinary & (known.levels > aims[-1].level))
    usually, after_crashes, if_common = _ORDINARY_SHARES
    share = if_common if common else after_crashes if np.any(known.levels == np.inf) else usually
    picks = pick(training.subspace, [(a.boundary, a.mixture) for a in aims], count, share, rng)
    return picks.reduced, {
        "weights": picks.weights,
        "candidate_weights": picks.candidate_weights,
        "ordinary": picks.ordinary,
    }


def _search(
    request: Request, training: Training, aim: Target
) -> tuple[State, dict[Purpose, Floats]]:
    """A round's probes and follow-ups, and what it notes of the search."""
    known, rng, dimension = request.known, request.rng, request.known.normal.shape[1]
    spread = _spread(request, training, aim)
    count = int(_PROBE_SHARES[request.sampling] * request.count)
    spreads = spread * np.exp(rng.uniform(*_SPREAD_RANGE, (_DRAWS_A_PROBE * count, 1)))
    draws = spreads * rng.standard_normal((len(spreads), dimension))
    unsafe = training.subspace.scores_of_normal(draws) > aim.boundary.cut
    parts = {Purpose.PROBE: draws[np.argsort(unsafe, kind="stable")[:count]]}

    room = int(_FOLLOW_UP_SHARES[request.sampling] * request.count)
    size, followed = min(room, max(_FEWEST_FOLLOW_UPS, dimension)), request.last.get("followed", [])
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
    followed = np.append(followed, leaders).astype(int)
    return {"spread": spread, "followed": followed, "unexplained": unexplained}, parts


def _spread(request: Request, training: Training, aim: Target) -> float:
    known = request.known
    spread = aim.distance / _INDEX_OVER_SPREAD
    latest = known.levels[known.made_for(Purpose.PROBE) & (known.rounds == known.rounds.max())]
    if 2 * np.isnan(latest).sum() > len(latest):
        spread = min(spread, _NARROWING**2 * request.last.get("spread", spread))
    draws = request.rng.standard_normal((_TRIAL_DRAWS, known.normal.shape[1]))
    while spread > _LEAST_SPREAD:
        if np.median(training.subspace.scores_of_normal(spread * draws)) < aim.boundary.cut:
            break
        spread *= _NARROWING
    return max(spread, _LEAST_SPREAD)
