"""The candidate population: a weighted sample of the region where a surrogate may fail.

A surrogate with mean m and standard deviation s gives a point x the chance
``Phi((m(x) - q) / s(x))`` of being above a level q. The mean of that chance over the inputs is the
probability that the augmented variable ``m(X) + s(X) * U`` exceeds q, where U is one more standard
normal (Walter 2016, section 5.1.1).

Walks on that variable find the failure domain, and whatever else the surrogate cannot yet rule
out. Unit normals centred on their states then serve as an importance density. Its weighted sample
answers for every level at once, with far fewer predictions than walks would need for the same
error. The next simulations are chosen among its points.

The sample misses any region that the walks missed. Their own estimate is kept beside it, which
exposes a region that the walks found and the importance density lost.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import optimize, special

from hpc_rare.core import Bools, Floats, Goal, Ints
from hpc_rare.core.streams import systematic_rows
from hpc_rare.densities.unit_mixture import draw_around
from hpc_rare.estimators.tail import Tail
from hpc_rare.evidence.parts import Draws
from hpc_rare.evidence.sample import WeightedSample
from hpc_rare.inputs.space import standard_space
from hpc_rare.surrogates.surrogate import TINY, Surrogate
from hpc_rare.walks.batch import Aim, Batch, Rules
from hpc_rare.walks.kernels import Gaussian

DEEPEST = 100
"""Walks on a surrogate stop at a probability of exp(-DEEPEST), as it may never reach the goal."""
_LEAST_DEVIATION = 1e-150
"""This stands for a standard deviation of 0. It can be divided by, and squared."""
_REMOTE = 100
"""A chance of exceedance is remote if it is this many times smaller than the sample's largest."""
_LOWEST_SCORE = 9
"""This many standard deviations below the mean, the chance of exceedance rounds to 1. That brackets
any level from below."""
_HIGHEST_SCORE = 38
"""This many standard deviations above the mean, the chance all but underflows. That brackets any
level from above."""
_LEAST_PROBABILITY = 1e-310
"""This floor on a probability keeps its logarithm finite at the top of the bracket."""
_LEVEL_TOLERANCE = 1e-9
"""A level is found to this share of its bracket, which is far within the sampling error."""
_MOST_ROOT_STEPS = 200
"""The search for a level stops after this many steps."""
_ORIGINS_ON_THE_WAY = 5
"""The centres are drawn from kept states. This many copies of the origin stand for the levels
before the first."""
_KEPT_PER_MOVE = 3
"""This many states are kept each time the walks rise, so that every level has some."""
_KEPT_PER_AIM = 300
"""This many states are kept at each threshold."""
_ON_THE_WAY = 120
"""This many centres of the importance density come from the levels on the way, to serve the tail
curve."""
_AT_ANY_AIM = 60
"""This many centres come from any of the thresholds, to serve the lower ones."""
_AT_THE_LAST_AIM = 180
"""This many centres, about half of all, serve the furthest threshold."""
_AT_THE_ORIGIN = 6
"""This many centres lie at the origin, and so bound every weight."""
_FEWEST_TO_CLUSTER = 500
"""At least this many points are drawn for clustering."""
_POINTS_PER_CLUSTER = 5
"""Clustering needs several points for each cluster, so this many are drawn for each."""
_FEWEST_CLUSTERS = 6
"""This many clusters are made even when one point is wanted, since the centre of a single cluster
could lie between two failure modes."""


@dataclass(frozen=True)
class Predictions:
    """Weighted points, with the surrogate's prediction at each. Checkpoints store these fields.

    Attributes
    ----------
    normal : (n, d) array
        Points of standard normal space.
    weight : (n,) array
        Importance weights, scaled so that a weighted sum estimates a mean over the inputs.
    mean, deviation : (n,) arrays
        The surrogate's mean and standard deviation of the warped level.
    """

    normal: Floats
    weight: Floats
    mean: Floats
    deviation: Floats

    @classmethod
    def of(cls, surrogate: Surrogate, normal: Floats, weight: Floats) -> "Predictions":
        """Add the surrogate's predictions to ``(n, d)`` points with ``(n,)`` weights."""
        mean, deviation = surrogate.predict(normal)
        return cls(normal, weight, mean, np.maximum(deviation, _LEAST_DEVIATION))

    @classmethod
    def joined(cls, samples: list["Predictions"]) -> "Predictions":
        """Pool independent samples into one, whose estimates are the average of theirs."""
        fields = zip(*(vars(sample).values() for sample in samples), strict=True)
        normal, weight, mean, deviation = map(np.concatenate, fields)
        return cls(normal, weight / len(samples), mean, deviation)

    def exceedance(self, level: float) -> Floats:
        """Return the surrogate's probability that each point is above a warped level, ``(n,)``."""
        with np.errstate(over="ignore"):
            return special.ndtr((self.mean - level) / self.deviation)

    def probability(self, level: float) -> float:
        """Estimate the probability that the augmented variable is above a warped level."""
        return float(self.weight @ self.exceedance(level))

    def sampling_cov(self, level: float) -> float:
        """Return the coefficient of variation, from sampling, of the probability above a level.

        Remote chances are left out, since they hardly move the posterior median that is reported.
        """
        exceedance = self.exceedance(level)
        exceedance[exceedance <= exceedance.max() / _REMOTE] = 0
        found = WeightedSample([Draws(self.weight, len(self.weight))], np.ones(1)).expect(
            exceedance
        )
        return found.cov if found.mean > TINY else 0.0

    def level_of(self, probability: float) -> float:
        """Return the warped level that is exceeded with this probability, or the nearest one."""
        low = (self.mean - _LOWEST_SCORE * self.deviation).min()
        high = (self.mean + _HIGHEST_SCORE * self.deviation).max()
        if self.probability(low) <= probability:
            return float(low)
        if self.probability(high) >= probability:
            return float(high)

        def gap(level: float) -> float:
            return math.log(max(self.probability(level), _LEAST_PROBABILITY) / probability)

        tolerance = _LEVEL_TOLERANCE * (high - low)
        return optimize.brentq(gap, low, high, xtol=tolerance, maxiter=_MOST_ROOT_STEPS, disp=False)


@dataclass(frozen=True)
class Candidates:
    """A candidate population, and what the walks behind it found. Checkpoints store these fields.

    Attributes
    ----------
    sample : Predictions
        The weighted points.
    level : float
        The goal's warped level, or the highest that the walks passed if they fell short of it.
    reached : bool
        Whether the walks got to the goal.
    log_probability, log_variance : float
        The logarithm of the walks' own estimate at that level, and the variance of that logarithm.
    """

    sample: Predictions
    level: float
    reached: bool
    log_probability: float
    log_variance: float


def draw_candidates(
    surrogate: Surrogate, goal: Goal, walks: int, draws: int, rng: Generator
) -> Candidates:
    """Run walks on the surrogate as far as the goal, and draw about `draws` points around them."""
    dimension = surrogate.features.space.dimension
    rules = Rules(Gaussian(standard_space(dimension + 1)), 1, walks)
    # The batch's name selects its random stream, so another name would change every estimate.
    batch = Batch("survey", rules, int(rng.integers(2**63)), Aim())
    levels = sorted(float(surrogate.warp(goal.sign * q)) for q in goal.thresholds)
    aims = [Aim(level, DEEPEST * walks) for level in levels]
    aims = aims or [Aim(events=-math.log(goal.probability or 1) * walks + 1)]

    on_the_way, at_the_aims = [np.zeros((_ORIGINS_ON_THE_WAY, dimension))], []
    for aim in aims:
        batch.aim = aim
        while not batch.done:
            states, front = batch.ask(), batch.front
            mean, deviation = surrogate.predict(states[:, :-1])
            batch.tell(np.fmax(mean + deviation * states[:, -1], -np.inf))  # NaN has no rank.
            if batch.front != front:
                on_the_way.append(rng.choice(batch.standing()[0], _KEPT_PER_MOVE)[:, :-1])
        at_the_aims.append(rng.choice(batch.standing()[0], _KEPT_PER_AIM)[:, :-1])
    drawn = [rng.choice(np.vstack(on_the_way), _ON_THE_WAY)]
    drawn += [rng.choice(np.vstack(at_the_aims), _AT_ANY_AIM), at_the_aims[-1][:_AT_THE_LAST_AIM]]
    centres = np.vstack([*drawn, np.zeros((_AT_THE_ORIGIN, dimension))])
    sample = Predictions.of(surrogate, *draw_around(centres, draws, rng))

    tail, level = Tail.of(batch), min([math.nextafter(batch.front, -math.inf), *levels[-1:]])
    reached, variance = not levels or level == levels[-1], tail.spread(level).variance
    return Candidates(sample, level, reached, tail.log_probability(level), variance)


def systematic_sample(importance: Floats, count: int, rng: Generator) -> tuple[Ints, Floats]:
    """Draw `count` rows in proportion to their ``(n,)`` importance, by systematic resampling.

    The result is the distinct rows, and a factor for each such that ``factors @ f[rows]`` is an
    unbiased estimate of ``f.sum()``.
    """
    # A sure surrogate leaves importances so small that their shares underflow. This scale is exact.
    importance = np.ldexp(importance, -np.frexp(importance.max())[1])
    total = np.cumsum(importance)
    rows, repeats = np.unique(systematic_rows(total, count, rng), return_counts=True)
    return rows, repeats * total[-1] / count / importance[rows]


def spread_over(
    surrogate: Surrogate, sample: Predictions, margin: Floats, count: int, rng: Generator
) -> Floats:
    """Return up to `count` points of the sample that are spread over the surrogate's margin.

    The ``(n,)`` margin says how much each point belongs to it. K-means clusters the inputs' law
    weighted by that, and each of the heaviest clusters gives the point nearest to its centre.
    Points that have been simulated, or whose nearest simulation crashed, are left out.
    """
    from sklearn.cluster import KMeans

    importance = sample.weight * margin * (surrogate.crash_nearby(sample.normal) == 0)
    if not (count and importance.any()):
        return sample.normal[:0]
    draws = max(_FEWEST_TO_CLUSTER, _POINTS_PER_CLUSTER * count)
    rows, factors = systematic_sample(importance, draws, rng)
    features = surrogate.features.of_normal(sample.normal[rows])
    _, distinct = np.unique(features, axis=0, return_index=True)
    kept = distinct[untried(surrogate, features[distinct])]
    rows, masses = rows[kept], (factors * importance[rows])[kept]
    if len(rows) <= count:
        return sample.normal[rows]
    clusters = min(len(rows), max(count, _FEWEST_CLUSTERS))
    k_means = KMeans(clusters, n_init=1, random_state=rng.integers(2**31))
    gaps = k_means.fit_transform(features[kept], sample_weight=masses)
    heaviest = np.argsort(-np.bincount(k_means.labels_, masses), kind="stable")[:count]
    return sample.normal[rows[np.unique(gaps.argmin(axis=0)[heaviest])]]


def untried(surrogate: Surrogate, features: Floats) -> Bools:
    """Tell which of ``(m, d)`` features are new. Discrete inputs can repeat a simulation."""
    taken = {point.tobytes() for point in surrogate.known.points}
    return np.array([point.tobytes() not in taken for point in features])
