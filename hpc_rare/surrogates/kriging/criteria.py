"""Where to simulate next, given a kriging model.

The four criteria of stepwise uncertainty reduction (Walter 2016, Algorithms 9 to 13) choose the
simulations expected to settle the most. Gamma is the probability mass on which the surrogate is
in doubt, and alpha is the variance of the failure probability. J takes them at the goal's
thresholds. I adds them up over all levels on the way there, each relative to its own probability,
which makes it look for failure modes that J has no reason to suspect.

Once those leave nothing to gain, "boundary" takes J-gamma by volume in place of probability. It
checks the remote parts of the limit state, where a surprise could still be hiding.

U, the margin probability and the targeted IMSE are the simpler rules of section 2.2.2.

The integrals are sums over points drawn where the doubt is, and the same points are the
candidates. Several are chosen one after another, each knowing that the others will be run.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from hpc_rare.core import Floats, Ints
from hpc_rare.surrogates.candidates import Sample, pick
from hpc_rare.surrogates.designs import uniform_in_ball
from hpc_rare.surrogates.kriging.process import observe
from hpc_rare.surrogates.surrogate import Surrogate

_LEVELS = 10
_DISTRUST = 4
"""Far from the simulations, the boundary check takes errors to be this many times the claim."""


@dataclass(frozen=True)
class Misclassification:
    """Pairs of a point and a level, over which a criterion sums.

    Attributes
    ----------
    gap : (m,)
        The surrogate's mean less the level.
    weight : (m,)
        Relative to the level's probability.
    group : (m,)
        Which level.
    variance : (m,)
        The surrogate's, before any of the new points.
    """

    gap: Floats
    weight: Floats
    group: Ints
    variance: Floats


def expected_gamma(doubt: Misclassification, covariance: Floats) -> Floats:
    """For each candidate, the doubt that would be left (eq. 5.18), in closed form by Owen's T."""
    now = np.maximum(np.diag(covariance), 1e-300)
    left = np.clip((now[:, None] - covariance**2 / now) / doubt.variance[:, None], 0, 1)
    score = doubt.gap / np.sqrt(doubt.variance)
    return 2 * doubt.weight @ special.owens_t(score[:, None], np.sqrt(left / (2 - left)))


def expected_alpha(doubt: Misclassification, covariance: Floats) -> Floats:
    """For each candidate, the variance that would be left (eq. 5.17), less a constant.

    What a simulation removes is the variance of the estimate over its possible outcomes.
    """
    now = np.maximum(np.diag(covariance), 1e-300)
    shift = covariance / np.sqrt(now)
    deviation = np.sqrt(np.maximum(now[:, None] - shift**2, 1e-12 * now[:, None]))
    by_level = (doubt.group == np.unique(doubt.group)[:, None]) * doubt.weight
    outcomes, chances = special.roots_hermitenorm(11)
    chances = chances / chances.sum()
    estimates = np.array(
        [by_level @ special.ndtr((doubt.gap[:, None] + shift * z) / deviation) for z in outcomes]
    )
    centred = estimates - np.tensordot(chances, estimates, 1)
    return -np.tensordot(chances, centred**2, 1).sum(axis=0)


def expected_timse(doubt: Misclassification, covariance: Floats) -> Floats:
    """For each candidate, the variance that would be left near the level (eq. 2.37)."""
    now = np.maximum(np.diag(covariance), 1e-300)
    density = np.exp(-(doubt.gap**2) / doubt.variance / 2) / np.sqrt(doubt.variance)
    return (doubt.weight * density) @ (now[:, None] - covariance**2 / now)


def u_statistic(doubt: Misclassification, covariance: Floats) -> Floats:
    """Each candidate's distance from the level, in standard deviations (eq. 2.34)."""
    return np.abs(doubt.gap) / np.sqrt(np.maximum(np.diag(covariance), 1e-300))


def margin_probability(sample: Sample, level: float) -> Floats:
    """The chance that each point is within 1.96 standard deviations of the level (eq. 2.36)."""
    score = np.abs(sample.mean - level) / sample.deviation
    return special.ndtr(1.96 - score) - special.ndtr(-1.96 - score)


def spread_over(
    surrogate: Surrogate, sample: Sample, margin: Floats, count: int, rng: np.random.Generator
) -> Floats:
    """Up to `count` points that stand for clusters of the inputs' law, weighted by `margin`."""
    from sklearn.cluster import KMeans

    importance = sample.weight * margin * (surrogate.crash_nearby(sample.normal) == 0)
    if not (count and importance.any()):
        return sample.normal[:0]
    rows, factors = pick(importance, max(500, 5 * count), rng)
    features = surrogate.features.of_normal(sample.normal[rows])
    _, distinct = np.unique(features, axis=0, return_index=True)
    distinct = distinct[_untried(surrogate, features[distinct])]
    rows, features, masses = (
        rows[distinct],
        features[distinct],
        (factors * importance[rows])[distinct],
    )
    if len(rows) <= count:
        return sample.normal[rows]
    # A single cluster's centre could lie between two failure modes.
    clusters = KMeans(min(len(rows), max(count, 6)), n_init=1, random_state=rng.integers(2**31))
    gaps = clusters.fit_transform(features, sample_weight=masses)
    heaviest = np.argsort(-np.bincount(clusters.labels_, masses), kind="stable")[:count]
    return sample.normal[rows[np.unique(gaps.argmin(axis=0)[heaviest])]]


def _untried(surrogate: Surrogate, features: Floats) -> np.ndarray:
    """Discrete inputs can bring a candidate right onto a simulation."""
    taken = {point.tobytes() for point in surrogate.known.points}
    return np.array([point.tobytes() not in taken for point in features])


CRITERIA: dict[str, tuple[Callable[[Misclassification, Floats], Floats], bool]] = {
    "j-gamma": (expected_gamma, False),
    "i-gamma": (expected_gamma, True),
    "j-alpha": (expected_alpha, False),
    "i-alpha": (expected_alpha, True),
    "boundary": (expected_gamma, False),
    "timse": (expected_timse, False),
    "u": (u_statistic, False),
}
"""What each minimises, and whether it is integrated over levels."""


def choose(
    surrogate: Surrogate,
    sample: Sample,
    levels: list[float],
    criterion: str,
    count: int,
    rng: np.random.Generator,
) -> Floats:
    """Up to `count` points of standard normal space. `levels` are warped, the furthest last."""
    if criterion == "margin":
        margins = [margin_probability(sample, y) / (sample.probability(y) + 1e-300) for y in levels]
        if len(found := spread_over(surrogate, sample, np.sum(margins, 0), count, rng)) == count:
            return found
        criterion = "u"  # The margin is all but empty.
    expected, integrated = CRITERIA[criterion]
    distrust = _DISTRUST if criterion == "boundary" else 1
    if criterion == "boundary":
        sample = _over_a_ball(surrogate, sample, levels[-1], rng)
    if integrated:
        rarest = max(sample.probability(levels[-1]), 1e-300)
        levels = [*(sample.level_of(rarest ** (k / _LEVELS)) for k in range(1, _LEVELS)), *levels]
    exceedance = np.array([sample.exceedance(level) for level in levels])
    weights = sample.weight / np.maximum(exceedance @ sample.weight, 1e-300)[:, None]
    importance = weights * exceedance * (1 - exceedance)
    # Even a surrogate with next to no doubt must propose enough points: those near the threshold.
    gaps = np.abs(sample.mean - levels[-1])
    nearest = np.argsort(gaps, kind="stable")[: max(100, 2 * count)]
    concentrated = importance.sum() ** 2 <= 3 * count * np.sum(importance**2)
    share = 2.0 if concentrated else 0.02
    importance[-1, nearest] += share * (importance.sum() or 1) / len(nearest)
    importance *= surrogate.crash_nearby(sample.normal) == 0
    if not importance.any():
        return sample.normal[:0]

    pairs, factors = pick(importance.ravel(), max(350, 4 * count), rng)
    group, rows = np.unravel_index(pairs, importance.shape)
    normal, covariance = (
        sample.normal[rows],
        distrust**2 * surrogate.covariance(sample.normal[rows]),
    )
    gap, variance = sample.mean[rows] - np.take(levels, group), np.diag(covariance) + 1e-300
    doubt = Misclassification(gap, factors * weights[group, rows], group, variance)

    features = surrogate.features.of_normal(normal)
    free = _untried(surrogate, features)
    chosen: list[int] = []
    while len(chosen) < count and free.any():
        best = int(np.where(free, expected(doubt, covariance), np.inf).argmin())
        chosen.append(best)
        covariance = observe(covariance, best)
        free &= (features != features[best]).any(axis=1)
    return normal[chosen]


def _over_a_ball(
    surrogate: Surrogate, sample: Sample, level: float, rng: np.random.Generator
) -> Sample:
    """Equal weights in a ball that reaches a little past the likely failures."""
    chances = sample.weight * sample.exceedance(level) + 1e-300
    reach = 2 + np.average(np.linalg.norm(sample.normal, axis=1), weights=chances)
    normal = reach * uniform_in_ball(len(chances), sample.normal.shape[1], rng)
    mean, deviation = surrogate.predict(normal)
    return Sample(normal, np.ones(len(normal)), mean, np.maximum(_DISTRUST * deviation, 1e-150))
