"""The two choices of a round: the coarse model's points, and which go on to the fine one."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from hpc_rare.core import Floats, Ints, Singles, State
from hpc_rare.evidence.simulations import Purpose
from hpc_rare.methods.multifidelity import correction, picking
from hpc_rare.methods.multifidelity.correction import Correction, Pairs
from hpc_rare.methods.multifidelity.record import CoarseRound, FineRound
from hpc_rare.methods.steered import opening
from hpc_rare.methods.steered.known import Known
from hpc_rare.methods.steered.request import Request
from hpc_rare.methods.steered.round import Round
from hpc_rare.methods.steered.rounds import next_round

_LEAST_AGREEMENT = 0.5
"""The coarse model is given up if the two models' ranks have a lower correlation than this, in the
first round or about the design points."""
FEWEST_PAIRS = 8
"""It takes this many pairs to tell whether the two models agree."""
_UNREMARKABLE = 0.75
"""A coarse level is unremarkable below this quantile of the plain draws' levels."""
_CLOSE_AGREEMENT = 0.85
"""Two models that agree this well over all their pairs need only half as much near the threshold. A
good surrogate keeps those points in so narrow a band that any small difference scrambles them."""
_SURELY_SAFE = -1e3
"""A probe with an unremarkable level gets this margin, so that its failure on the fine model counts
as a surprise."""
_PROBE_SHARES = 0.3, 0.12
"""The share of a round's fine calls for such probes, in learning and in sampling."""
_BEYOND_FAILURES = 2.5
"""In learning, the other fine calls go to the points with the highest coarse levels. These are this
many times as many as are expected to fail."""
_HIGHEST_SHARES = (0.3, 0.8)
"""But the share of all points that count as the highest stays within this range."""
_BANDS = 1.03, 1.15
"""However good the predictions, a level is taken to be blurred by this factor in probability: for a
threshold, and for a quantile."""


@dataclass(frozen=True)
class Exploration:
    """All that the choice of a round's coarse points depends on.

    Attributes
    ----------
    request : Request
        Its known points have the coarse model's own levels.
    pairs : Pairs
    paired : int
        The rounds that those come from. The later ones are still pending.
    given : (m, d)
        Points of the job's data, which the first round pairs with coarse levels.
    correction : dict
        The last round's fit.
    objection : str
        A reason to give up, if the plan has seen one.
    """

    request: Request
    pairs: Pairs
    paired: int
    given: Singles
    correction: State
    objection: str = ""


def explore(exploration: Exploration) -> State:
    """The state of a `CoarseRound`, or else one that has only an `objection`.

    The network learns the coarse levels as corrected, with the correction's own error added as
    noise. So it aims at the fine model's failure domain, and widely enough to cover it.
    """
    request, pairs, rng = exploration.request, exploration.pairs, exploration.request.rng
    known, last = request.known, request.last
    if not len(known.levels):
        parts = opening.wide_points(known.normal.shape[1], request.count, 0, False, rng)
        return Round.of(parts | {Purpose.GIVEN: exploration.given.astype(float)}).state()
    agreement, objection = _agreement(pairs, known)
    if objection := objection or exploration.objection:
        return {"objection": objection}

    level = (request.levels or tuple(last.levels))[-1]
    level = level if np.isfinite(level) else float(np.quantile(pairs.fine, _UNREMARKABLE))
    basis = None if last.basis is None else last.basis.astype(float)
    fitted = correction.fit(pairs, level, basis, exploration.correction, rng)
    corrected = Correction(pairs, fitted)
    values = corrected.predict(known.normal, known.levels)[0]
    values += ("parameters" in fitted) * corrected.error * rng.standard_normal(len(values))
    known = replace(known, levels=corrected.scale.to_fine(values))
    chosen = next_round(replace(request, known=known))
    stored = CoarseRound(**vars(chosen), correction=fitted, agreement=agreement).state()
    return stored | {"paired": exploration.paired}


def _agreement(pairs: Pairs, known: Known) -> tuple[float, str]:
    """The rank correlation of the two models, and a reason to give up if there is one."""
    from scipy import stats

    if 2 * np.isnan(known.levels[known.ordinary]).sum() > known.ordinary.sum():
        return 0.0, "it gave no output at most points, as coarse/failures.log shows"
    near = pairs.even & pairs.near
    enough_near = near.sum() >= FEWEST_PAIRS
    everywhere, pairs = pairs.only(pairs.even), pairs.only(near if enough_near else pairs.even)
    if len(pairs.fine) < FEWEST_PAIRS // 2 or not (np.ptp(pairs.coarse) and np.ptp(pairs.fine)):
        return 0.0, "one of the two gave too few different outputs to compare them"
    agreement = float(stats.spearmanr(pairs.coarse, pairs.fine).statistic)
    where = " near the threshold" if enough_near else ""
    words = f"its outputs{where} have a rank correlation of {agreement:.2f} with the fine model's"
    is_close = stats.spearmanr(everywhere.coarse, everywhere.fine).statistic > _CLOSE_AGREEMENT
    return agreement, words if agreement < _LEAST_AGREEMENT / (1 + is_close) else ""


def pick_fine(
    explored: CoarseRound,
    coarse: Floats,
    ordinary: Floats,
    pairs: Pairs,
    count: int,
    searching: bool,
    probability: float | None,
    rng: Generator,
) -> State:
    """The state of a `FineRound`.

    Parameters
    ----------
    explored : CoarseRound
        What `explore` chose, given these `pairs`.
    coarse, ordinary : (n,) and (m,)
        The coarse levels at its points, and at the plain draws of the first round.
    probability : float or None
        That of a quantile.
    """
    purposes, sampling = explored.purposes, explored.sample is not None
    usual = ordinary[~np.isnan(ordinary)]
    remarkable = coarse > (np.quantile(usual, _UNREMARKABLE) if len(usual) else np.inf)
    (quiet,) = ((purposes == Purpose.PROBE) & ~remarkable).nonzero()
    # The widest are the likeliest to meet a mode that the coarse model lacks.
    quiet = quiet[np.argsort(-np.sum(explored.normal[quiet] ** 2, axis=1), kind="stable")]
    probes = quiet[: round(_PROBE_SHARES[sampling] * count) * searching]
    picks, margins, size = None, np.zeros(len(coarse)), explored.sample_size
    if sampling:
        corrected, left = Correction(pairs, explored.correction), count - len(probes)
        picks, margins[:size] = _sample(explored, coarse[:size], corrected, probability, left, rng)
        rows = picks.rows
    else:
        rows = _evenly(explored, coarse, probes, count - len(probes))
    margins[probes], rows = _SURELY_SAFE, np.append(rows, probes)
    rows = rows[np.argsort(purposes[rows], kind="stable")]
    return FineRound(
        explored.normal[rows],
        purposes[rows],
        margins[rows],
        explored.ordinary[rows],
        sample=picks.strata if picks else None,
        levels=explored.levels,
        reached=explored.reached,
        design_points=explored.design_points,
        many_modes=explored.many_modes,
        directions=explored.directions,
        unexplained=explored.unexplained,
        exhausted=explored.exhausted,
        rows=rows,
        variances=picks.variances if picks else np.empty(0),
    ).state()


def _evenly(explored: CoarseRound, coarse: Floats, taken: Ints, count: int) -> Ints:
    """Rows at even steps of the coarse rank, about the design points if the round has any."""
    near = (purposes := explored.purposes) == Purpose.BOUNDARY
    rows = np.setdiff1d(np.flatnonzero(near if near.any() else purposes != Purpose.GIVEN), taken)
    sound = rows[~np.isnan(coarse[rows])]
    rows = sound if len(sound) else rows[:1]
    rows = rows[np.argsort(coarse[rows], kind="stable")]
    if near.any():
        share = np.clip(_BEYOND_FAILURES * np.mean(explored.margins[near] > 0), *_HIGHEST_SHARES)
        rows = rows[int((1 - share) * len(rows)) :]
    return np.unique(rows[((np.arange(count) + 0.5) / count * len(rows)).astype(int)])


def _blur(values: Floats, weights: Floats, aim: float, probability: float | None) -> float:
    """The least width of the narrow strata about an aim, on the scale of the predicted `values`.

    It spans a factor of `_BANDS` in probability. The sample may put a quantile well to one side of
    the aim, so for a quantile the width reaches from the aim to the far end of that band.
    """
    order = np.argsort(-values)
    masses, mass = np.cumsum(weights[order]), probability or weights @ (values > aim)
    factor = _BANDS[probability is not None]
    ends = np.interp([mass / factor, mass * factor], masses, values[order])
    return float(np.abs(ends - aim).max() if probability else np.ptp(ends) / 2)


def _sample(
    explored: CoarseRound,
    coarse: Floats,
    corrected: Correction,
    probability: float | None,
    count: int,
    rng: Generator,
) -> tuple[picking.FinePicks, Floats]:
    """The picks from a weighted sample, and the margin of each of its points."""
    sample, sound = explored.sample, ~np.isnan(coarse)
    assert sample is not None
    values, errors = corrected.predict(explored.normal[: len(coarse)], coarse)
    if not sound.all():
        # The sample is in the network's order, so a crash is guessed from its neighbours.
        places = np.arange(len(coarse))
        values = np.interp(places, places[sound], values[sound]) if sound.any() else 0 * errors
        errors = np.where(sound, errors, np.hypot(errors, np.median(np.abs(np.diff(values)))))
    aims = corrected.scale.of_fine(explored.levels)
    blurs = [_blur(values, sample.weights, aim, probability) for aim in aims]
    margins = (values - aims[:, None]) / np.hypot(errors, np.array(blurs)[:, None])
    order = np.argsort(values, kind="stable")
    picks = picking.pick(sample.weights, sample.candidate_weights, margins, order, count, rng)
    return picks, margins[-1]
