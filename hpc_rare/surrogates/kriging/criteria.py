"""Where to simulate next, given a kriging model.

The surrogate gives each point a probability pi of being above a level. If a point is put on a side
at random with that chance, it is misclassified with probability ``2 pi (1 - pi)``. The criteria of
stepwise uncertainty reduction (Walter 2016, Algorithms 9 to 13) choose the simulation after which
one of two measures of uncertainty is expected to be least:

- gamma, the mean of ``pi (1 - pi)`` over the inputs;
- alpha, the variance of the failure probability.

The J criteria take these at the goal's thresholds. The I criteria add them up over all the levels
on the way there, each relative to its own probability, which makes them look for failure modes that
J has no reason to suspect. Once those leave nothing to gain, "boundary" takes J-gamma by volume in
place of probability. It checks the remote parts of the limit state, where a surprise could still be
hiding. U, the margin probability and the targeted IMSE are the simpler rules of section 2.2.2.

The integrals are sums over points drawn where misclassification is likely, and the same points are
the candidates. The points of a batch are chosen one after another, each given the covariance that
will be left once the earlier ones, and any pending ones, have been simulated. All the criteria
believe the surrogate's variance, so none goes where the surrogate is sure and wrong.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from scipy import special

from hpc_rare.core import Floats, Ints
from hpc_rare.surrogates.candidates import Predictions, spread_over, systematic_sample, untried
from hpc_rare.surrogates.designs import uniform_in_ball
from hpc_rare.surrogates.kriging.process import observe, observe_last
from hpc_rare.surrogates.surrogate import TINY, GaussianSurrogate, Surrogate

_LEVELS = 10
"""The I criteria sum over this many levels, evenly spaced in the logarithm of the probability."""
_DISTRUST = 4
"""The boundary check looks far from the simulations, so it takes errors to be this many times the
claim."""
_BOUNDARY_OVERSHOOT = 2
"""Its ball reaches this many standard deviations past the mean distance of the failures."""
_OUTCOMES = 11
"""Alpha averages over a simulation's outcome with this many Gauss-Hermite nodes, which is rough but
serves to rank the candidates."""
_LEAST_SHARE_LEFT = 1e-12
"""At least this share of each variance is left, since it is divided by."""
_MARGIN_SCORE = 1.96
"""The margin is where the level lies within the surrogate's 95% interval."""
_FEWEST_PAIRS = 350
"""The sums run over at least this many candidates. They are few, since the cost grows with the
square."""
_PAIRS_PER_POINT = 4
"""A large batch needs more candidates, this many for each of its points."""
_MOST_PENDING = 500
"""Only this many of the latest pending points are allowed for, since the cost grows as their
cube."""
_FEWEST_NEAREST = 100
"""This many points nearest to the threshold may always be drawn, so that even a surrogate which is
sure of every point has a batch to propose."""
_NEAREST_PER_POINT = 2
"""For a large batch, there are this many such points for each of its own."""
_NEAREST_SHARE = 0.02
"""The importance of the nearest points is usually this slight, relative to that of all the rest."""
_NEAREST_SHARE_IF_FEW = 2.0
"""Their relative importance is this if the rest are too few to give a choice."""
_EFFECTIVE_PER_POINT = 3
"""The rest are too few if their effective sample size is at most this for each point of the
batch."""


@dataclass(frozen=True)
class Misclassification:
    """The pairs of a point and a level over which a criterion sums.

    Each criterion takes these and the ``(m, m)`` covariance between their points. It returns
    ``(m,)`` values, one for simulating each of the points, and the least is the best.

    Attributes
    ----------
    gap : (m,) array
        The surrogate's mean minus the level.
    weight : (m,) array
        The importance weight, relative to the probability of the level.
    group : (m,) array
        The index of the level.
    variance : (m,) array
        The surrogate's variance before any point of the batch is simulated.
    """

    gap: Floats
    weight: Floats
    group: Ints
    variance: Floats


def expected_gamma(pairs: Misclassification, covariance: Floats) -> Floats:
    """Return the gamma that each candidate would leave (eq. 5.18), in closed form by Owen's T."""
    now = np.maximum(np.diag(covariance), TINY)
    left = np.clip((now[:, None] - covariance**2 / now) / pairs.variance[:, None], 0, 1)
    score = pairs.gap / np.sqrt(pairs.variance)
    return 2 * pairs.weight @ special.owens_t(score[:, None], np.sqrt(left / (2 - left)))


def expected_alpha(pairs: Misclassification, covariance: Floats) -> Floats:
    """Return the alpha that each candidate would leave (eq. 5.17), less a constant.

    What a simulation removes is the variance of the estimate over its possible outcomes.
    """
    now = np.maximum(np.diag(covariance), TINY)
    shift = covariance / np.sqrt(now)
    deviation = np.sqrt(np.maximum(now[:, None] - shift**2, _LEAST_SHARE_LEFT * now[:, None]))
    by_level = (pairs.group == np.unique(pairs.group)[:, None]) * pairs.weight
    outcomes, chances = special.roots_hermitenorm(_OUTCOMES)
    chances = chances / chances.sum()
    exceedances = (special.ndtr((pairs.gap[:, None] + shift * z) / deviation) for z in outcomes)
    estimates = np.array([by_level @ exceedance for exceedance in exceedances])
    centred = estimates - np.tensordot(chances, estimates, 1)
    return -np.tensordot(chances, centred**2, 1).sum(axis=0)


def expected_timse(pairs: Misclassification, covariance: Floats) -> Floats:
    """Return the variance that each candidate would leave near the level (eq. 2.37)."""
    now = np.maximum(np.diag(covariance), TINY)
    density = np.exp(-(pairs.gap**2) / pairs.variance / 2) / np.sqrt(pairs.variance)
    return (pairs.weight * density) @ (now[:, None] - covariance**2 / now)


def u_statistic(pairs: Misclassification, covariance: Floats) -> Floats:
    """Return each candidate's distance from the level, in standard deviations (eq. 2.34)."""
    return np.abs(pairs.gap) / np.sqrt(np.maximum(np.diag(covariance), TINY))


def margin_probability(sample: Predictions, level: float) -> Floats:
    """Return the chance that each point of the sample lies in the level's margin (eq. 2.36)."""
    score = np.abs(sample.mean - level) / sample.deviation
    return special.ndtr(_MARGIN_SCORE - score) - special.ndtr(-_MARGIN_SCORE - score)


_MINIMISED = {
    "gamma": expected_gamma,
    "alpha": expected_alpha,
    "boundary": expected_gamma,
    "timse": expected_timse,
    "u": u_statistic,
}
"""What each criterion minimises, by its name without any "i-" or "j-"."""


def choose(
    surrogate: GaussianSurrogate,
    sample: Predictions,
    levels: list[float],
    criterion: str,
    count: int,
    rng: Generator,
    pending: Floats | None = None,
) -> Floats:
    """Choose the next simulations.

    Parameters
    ----------
    surrogate : GaussianSurrogate
        The present fit.
    sample : Predictions
        Its candidate population.
    levels : list of float
        The goal's warped levels, with the furthest last.
    criterion : str
        "j-gamma", "i-gamma", "j-alpha", "i-alpha", "boundary", "timse", "u" or "margin".
    count : int
        The size of the batch.
    rng : Generator
        The source of the draws among the candidates.
    pending : (k, d) array, optional
        Points of standard normal space that are being simulated. They count as chosen first.

    Returns
    -------
    (m, d) array
        Points of standard normal space. They are fewer than `count` if the other candidates have
        all been simulated, or lie next to a crash.
    """
    pending = sample.normal[:0] if pending is None else pending[-_MOST_PENDING:]
    if criterion == "margin":
        margins = [margin_probability(sample, y) / (sample.probability(y) + TINY) for y in levels]
        if len(found := spread_over(surrogate, sample, np.sum(margins, 0), count, rng)) == count:
            return found
        criterion = "u"  # The margin is all but empty.
    minimised, distrust = _MINIMISED[criterion.split("-")[-1]], 1
    if criterion == "boundary":
        sample, distrust = _over_a_ball(surrogate, sample, levels[-1], rng), _DISTRUST
    if criterion.startswith("i-"):
        rarest = max(sample.probability(levels[-1]), TINY)
        levels = [*(sample.level_of(rarest ** (k / _LEVELS)) for k in range(1, _LEVELS)), *levels]

    exceedance = np.array([sample.exceedance(level) for level in levels])
    weights = sample.weight / np.maximum(exceedance @ sample.weight, TINY)[:, None]
    importance = weights * exceedance * (1 - exceedance)
    closest = np.argsort(np.abs(sample.mean - levels[-1]), kind="stable")
    nearest = closest[: max(_FEWEST_NEAREST, _NEAREST_PER_POINT * count)]
    few = importance.sum() ** 2 <= _EFFECTIVE_PER_POINT * count * np.sum(importance**2)
    share = _NEAREST_SHARE_IF_FEW if few else _NEAREST_SHARE
    importance[-1, nearest] += share * (importance.sum() or 1) / len(nearest)
    importance *= surrogate.crash_nearby(sample.normal) == 0
    if not importance.any():
        return sample.normal[:0]

    draws = max(_FEWEST_PAIRS, _PAIRS_PER_POINT * count)
    drawn, factors = systematic_sample(importance.ravel(), draws, rng)
    group, rows = np.unravel_index(drawn, importance.shape)
    covariance = distrust**2 * surrogate.covariance(np.vstack([sample.normal[rows], pending]))
    gap = sample.mean[rows] - np.take(levels, group)
    variance = np.diag(covariance)[: len(rows)] + TINY
    covariance = observe_last(covariance, len(pending))
    pairs = Misclassification(gap, factors * weights[group, rows], group, variance)

    features = surrogate.features.of_normal(sample.normal[rows])
    free = untried(surrogate, features)
    for point in surrogate.features.of_normal(pending):
        free &= ~np.isclose(features, point).all(axis=1)
    chosen: list[int] = []
    while len(chosen) < count and free.any():
        best = int(np.where(free, minimised(pairs, covariance), np.inf).argmin())
        chosen.append(best)
        covariance = observe(covariance, best)
        free &= (features != features[best]).any(axis=1)
    return sample.normal[rows[chosen]]


def _over_a_ball(
    surrogate: Surrogate, sample: Predictions, level: float, rng: Generator
) -> Predictions:
    """Return a sample with equal weights, in a ball that reaches past the likely failures."""
    chances = sample.weight * sample.exceedance(level) + TINY
    reach = _BOUNDARY_OVERSHOOT + np.average(np.linalg.norm(sample.normal, axis=1), weights=chances)
    normal = reach * uniform_in_ball(len(chances), sample.normal.shape[1], rng)
    uniform = Predictions.of(surrogate, normal, np.ones(len(normal)))
    return replace(uniform, deviation=_DISTRUST * uniform.deviation)
