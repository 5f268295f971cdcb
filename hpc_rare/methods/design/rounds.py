"""Choosing the points of a round of the search, and at last the design."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from hpc_rare.core import Floats, State
from hpc_rare.job.optimize import Optimization
from hpc_rare.methods.design.frontier import FEWEST_SOUND, Frontier, Region, Trials
from hpc_rare.methods.design.optimum import TOLERANCE, Found, Optimum
from hpc_rare.methods.design.tail import Tail
from hpc_rare.methods.steered.opening import probes

WHOLE_RANGE = 0.5
"""The radius of the first trust region, which holds every design."""
_SAFETY = 0.008
"""The search aims this far above a target's β, so that a precise check can find it met."""
_SAFETY_A_NOISE = 0.2
"""A noisy surrogate places the target less well, and aims this share of its noise above it."""
_LEAST_RADIUS = 0.06
"""In a smaller region the slopes along the variables would be lost in the surrogate's error."""
_SHRINKING = 0.55
"""A region shrinks by this factor in each round."""
_ROOM_TO_MOVE = 1.5
"""But it reaches this many times as far as the optimum has just moved."""
_JITTER = 0.6
"""A round's designs spread over this share of the radius."""
_DESIGNS = 500
"""They are picked from this many."""
_PROBE_SHARE = 0.15
"""This share of a round is drawn widely, to meet failure modes that the surrogate lacks."""
_WIDEST = 3.5
"""The widest spread of such a draw."""
_USUAL_BETA = 5.0
"""For those draws, a sweep is taken to reach this reliability index."""
_MOST_PASSES = 3
"""Within a round, the samples follow the optimum at most this many times."""
_SETTLED = 0.2
"""They stop once it has moved by less than this share of the radius."""
_NEARLY_ACTIVE = 1.0
"""A target gets fewer points as its excess falls, and half as many at minus this distance."""
_MOST_VALUES = 8
"""A round of a sweep draws about the boundaries of at most this many of its values."""
_LENDING_RADIUS = 0.25
"""The surrogate that moves simulations to a value of a sweep is fitted within about this of it."""
_SHIFTS = -0.5, -0.25, 0.25, 0.5
"""The cost is also found for targets whose β differs by these, to show what safety costs."""
_ACTIVE = 0.03
"""A target is active if its excess is within this of 0."""
_ON_THE_LIMIT = 2e-3
"""A bound or a constraint is active within this share of its range."""


@dataclass(frozen=True)
class Request:
    """All that the choice of a round depends on.

    Attributes
    ----------
    region : Region
    trials : Trials
    asked : Optimization or None
        With None, the one variable is a swept constant.
    centres : dict
        Those of each target's sample in the last round, by the target's number as text.
    count : int
        The points to choose.
    """

    region: Region
    trials: Trials
    asked: Optimization | None
    centres: State
    count: int
    rng: Generator

    @property
    def can_learn(self) -> bool:
        """Whether there are enough simulations, and not all with the same outputs."""
        table = self.trials.table
        return table.sound.sum() >= FEWEST_SOUND and len(np.unique(table.response[table.sound])) > 1


def choose(request: Request) -> State:
    """A round's `points` with their `aims` and `weights`, and the next `centre` and `radii`."""
    region, rng, parts, centres = request.region, request.rng, [], {}
    aimed = round((1 - _PROBE_SHARE) * request.count) * request.can_learn
    if aimed and request.asked is None:
        frontier, steps = Frontier(region, request.trials, rng), region.variables[0].steps
        steps = np.sort(rng.choice(steps, min(len(steps), _MOST_VALUES), replace=False))
        for step, count in zip(steps[:, None], _shared(aimed, np.ones(len(steps))), strict=True):
            (tail := Tail(frontier, 0, None, np.empty((0, region.inputs)))).move_to(step, rng)
            parts.append((*tail.pick(step[None], 0.0, count, rng), np.zeros(count, int)))
    elif aimed:
        tails, found = _optimised(request, Frontier(region, request.trials, rng), precisely=False)
        moves = np.abs(found.positions - region.centre)
        radii = np.maximum(_SHRINKING * region.radii, _ROOM_TO_MOVE * moves.max())
        region = replace(region, centre=found.positions, radii=_fitting(region, radii))
        excesses = np.array([tail.excess(found.positions) for tail in tails])
        needs = 0.5 ** ((excesses.max() - excesses) / _NEARLY_ACTIVE)
        designs = _designs(request, region, _JITTER)
        for event, count in enumerate(_shared(aimed, needs)):
            picks = tails[event].pick(designs, excesses[event], count, rng)
            parts.append((*picks, np.full(count, event)))
        centres = {str(event): tail.centres for event, tail in enumerate(tails)}
    count, designs = request.count - aimed, _designs(request, region, 1.0)
    wide = probes(region.inputs, count, rng, _spreads(request))
    parts.append(
        (wide, np.resize(designs, (count, designs.shape[1])), np.zeros(count), np.full(count, -1))
    )
    normal, positions, weights, aims = map(np.concatenate, zip(*parts, strict=True))
    chosen = {"points": region.points(normal, positions), "aims": aims, "weights": weights}
    return chosen | {"centre": region.centre, "radii": region.radii, "centres": centres}


def _shared(count: int, needs: Floats) -> list[int]:
    return (
        np.diff(np.round(count * np.append(0, needs.cumsum()) / needs.sum())).astype(int).tolist()
    )


def _fitting(region: Region, radii: Floats) -> Floats:
    """The radii within their limits. That of a stock size always reaches the next one."""
    gaps = [np.diff(each.steps).max() if each.sizes else 0 for each in region.variables]
    return np.maximum(radii.clip(_LEAST_RADIUS, WHOLE_RANGE), gaps)


def _spreads(request: Request) -> tuple[float, float]:
    """With few inputs, a smaller spread already carries a draw past the targets."""
    beta = max(request.asked.targets.values()) if request.asked else _USUAL_BETA
    return 1.0, float(np.clip(beta * max(0.6, request.region.inputs**-0.5), 1.5, _WIDEST))


def _designs(request: Request, region: Region, share: float) -> Floats:
    """The positions of designs that keep the constraints, evenly over a share of the region."""
    from scipy.stats import qmc

    low, high = ((region.centre + side * share * region.radii).clip(0, 1) for side in (-1, 1))
    units = qmc.Halton(len(low), seed=request.rng).random(_DESIGNS)
    designs, asked = region.designs(low + (high - low) * units), request.asked
    if asked is None:
        return region.positions_of(designs)
    choices = designs, region.designs(region.centre[None]), asked.spread_designs()
    kept = (each[(asked.room(each) >= 0).all(axis=1)] for each in choices)
    return region.positions_of(next(each for each in kept if len(each)))


def _optimised(request: Request, frontier: Frontier, precisely: bool) -> tuple[list[Tail], Found]:
    region, asked, none = request.region, request.asked, np.empty((0, request.region.inputs))
    assert asked is not None
    safeties = np.maximum(_SAFETY, _SAFETY_A_NOISE * frontier.noises)
    tails = [
        Tail(frontier, event, beta + safeties[event], request.centres.get(str(event), none))
        for event, beta in enumerate(asked.targets.values())
    ]
    positions = region.centre
    for _ in range(_MOST_PASSES):
        for tail in tails:
            tail.move_to(positions, request.rng, precisely)
        found = Optimum(asked, region, tails).best(positions)
        moves, positions = np.abs(found.positions - positions), found.positions
        if np.all(moves < _SETTLED * region.radii):
            break
    return tails, found


def conclude(request: Request, lends: bool) -> State:
    """The chosen design and what the surrogate says of it, or else a sweep's `betas`.

    If it `lends`, the state of a design also has what `lend` would give there.
    """
    region, asked = request.region, request.asked
    frontier = Frontier(region, request.trials, request.rng) if request.can_learn else None
    found, positions = State(is_learnt=frontier is not None), region.centre
    if asked is None:
        return found | ({"betas": _betas(frontier, request.rng)} if frontier else {})
    if frontier is not None:
        tails, best = _optimised(request, frontier, precisely=True)
        positions = _on_bounds(best.positions)
        found |= _described(asked, region, tails, best._replace(positions=positions))
        found |= {"lent": frontier.moved(positions)} if lends else {}
    return found | {"design": region.designs(positions[None])[0]}


def lend(request: Request, value: float) -> State:
    """The known simulations as they would be at a value of the sweep.

    They teach that value's surrogate, and never enter an estimate.
    """
    positions = request.region.positions_of(np.array([[value]]))[0]
    region = replace(request.region, centre=positions, radii=np.array([_LENDING_RADIUS]))
    return {"lent": Frontier(region, request.trials, request.rng).moved(positions)}


def _betas(frontier: Frontier, rng: Generator) -> Floats:
    """The reliability index at each value of a sweep, interpolated between a few of them."""
    steps, betas = frontier.region.variables[0].steps, []
    some = steps[np.unique(np.linspace(0, len(steps) - 1, _MOST_VALUES).round().astype(int))]
    for step in some[:, None]:
        (tail := Tail(frontier, 0, None, np.empty((0, frontier.region.inputs)))).move_to(step, rng)
        betas.append(tail.index_at(step))
    return np.interp(steps, some, betas)


def _on_bounds(positions: Floats) -> Floats:
    return np.where(np.minimum(positions, 1 - positions) < 1e-6, positions.round(), positions)


def _described(asked: Optimization, region: Region, tails: list[Tail], best: Found) -> State:
    """Which limits are active at a design, and the costs of the targets near its own."""
    positions, design = best.positions, region.designs(best.positions[None])
    ranges = np.ptp(asked.room(asked.spread_designs()), axis=0)
    others = {shift: Optimum(asked, region, tails, shift).best(positions) for shift in _SHIFTS}
    others = {k: v for k, v in sorted((others | {0.0: best}).items()) if v.excess <= TOLERANCE}
    designs = region.designs(
        np.reshape([v.positions for v in others.values()], (-1, len(positions)))
    )
    return {
        "is_feasible": bool(best.excess <= _ACTIVE),
        "active_targets": np.array([tail.excess(positions) > -_ACTIVE for tail in tails]),
        "active_constraints": asked.room(design)[0] <= _ON_THE_LIMIT * ranges,
        "active_bounds": (positions > 1 - _ON_THE_LIMIT).astype(int) - (positions < _ON_THE_LIMIT),
        "shifts": np.array(list(others)),
        "costs": asked.costs(designs) if asked.cost else designs[:, 0],
    }
