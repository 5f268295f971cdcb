"""The estimate from the final surrogate, with its own error and the sampling error kept apart.

Given the simulations, kriging makes the failure probability a random variable. The estimate p is
its median. Two errors of ``log p`` are combined: the surrogate's, from the spread of that random
variable, and the sampling error of the candidate population. The interval is::

    p * exp(± hypot(t * surrogate_cov, z * sampling_cov))

Here t and z are the critical values of Student's law and of the normal law. A surrogate with no
covariance gets its error from moving the threshold by its `slack`. A quantile's interval is that
of the probability, carried through the surrogate's tail curve.

The interval is only as good as the surrogate's opinion of itself. It is widened where
leave-one-out or the last iterations contradict that opinion, but it cannot allow for a failure
mode that no simulation hints at.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hpc_rare.core import Answer, Code, Diagnostic, Floats, Goal
from hpc_rare.core.streams import resample, stream
from hpc_rare.estimators.intervals import critical_value, lognormal_interval
from hpc_rare.estimators.probability import with_thresholds
from hpc_rare.surrogates.candidates import DEEPEST, Candidates, Predictions, systematic_sample
from hpc_rare.surrogates.surrogate import TINY, GaussianSurrogate, Surrogate, factorise

_FREEDOM = 6
"""The degrees of freedom given to the surrogate's error. They are few, for heavy tails, because the
process's variance is itself estimated and seldom holds everywhere."""
_MOST_PATH_POINTS = 600
"""Paths are drawn at no more than this many points, since the cost grows with the cube of their
number."""
_CANDIDATES_PER_PATH_POINT = 25
"""Paths are drawn at a small part of the population, one candidate in this many."""
_PATH_NUGGET = 1e-8
"""This nugget lets the covariance of close points be factorised."""
_PATHS_PER_POINT = 3
"""A larger population gets more paths, this many for each point at which they are drawn."""
_EXTRA_PATHS = 200
"""This many paths are added, so that the smallest population still has enough for a 5% quantile."""
_SPREAD_QUANTILES = (0.05, 0.5, 0.95)
"""The posterior is skewed, so its spread is read from these quantiles."""
_SPREAD_SCORE = 1.645
"""The normal score of the outer quantiles, which turns their distance into a standard error."""
_LEAST_PATH_SHARE = 1e-6
"""A quantile of the paths is at least this share of their mean, which keeps its logarithm
finite."""
_LEAST_CRASH_FACTOR = 1e-10
"""The floor of the factor that crashes put on an estimate, which keeps its logarithm finite."""
_MOST_SLACK = 10.0
"""The cap on the error that slack gives, on the log scale, for where a probability in it would be
0."""
_EXTRAPOLATION = 3
"""A quantile may be this many times rarer than the end of the walks, since that end is random."""
_LEVEL_ROUNDING = 1e-9
"""A level may lie this far past the end of the walks, which allows for the rounding of the warp."""
_FAILURE_POINTS = 2000
"""The number of points given failure that are reported, which is ample for a plot."""
_DISAGREEMENT_SCORE = 4
"""Two estimates disagree when they are this many standard errors apart, which chance seldom
does."""
_LEAST_DISAGREEMENT = 1e-3
"""They must be this much further apart besides, so that the gap is enough to matter."""


def posterior(
    surrogate: Surrogate, sample: Predictions, level: float, rng: np.random.Generator
) -> tuple[float, float]:
    """Return the median of the probability above a warped level, and the spread of its logarithm.

    They come from paths of the process, drawn at the points most likely to be misclassified. The
    mean and variance of Walter 2016, eq. 5.6 and 5.16, are of no use here, because they are ruled
    by a remote chance that some likely region fails after all.

    A surrogate with no covariance has a single path, and so no spread.
    """
    exceedance = sample.exceedance(level)
    mean, unsure = float(sample.weight @ exceedance), sample.weight * exceedance * (1 - exceedance)
    if not (isinstance(surrogate, GaussianSurrogate) and unsure.sum() > 0):
        return mean, 0.0
    count = min(_MOST_PATH_POINTS, len(unsure) // _CANDIDATES_PER_PATH_POINT)
    rows, factors = systematic_sample(unsure, count, rng)
    covariance = surrogate.covariance(sample.normal[rows])
    deviation = np.sqrt(np.maximum(np.diag(covariance), TINY))
    _, factor = factorise(covariance / np.outer(deviation, deviation), _PATH_NUGGET)
    paths = rng.standard_normal((_PATHS_PER_POINT * len(rows) + _EXTRA_PATHS, len(rows))) @ factor.T
    above = paths > (level - sample.mean[rows]) / sample.deviation[rows]
    draws = mean + (above - exceedance[rows]) @ (factors * sample.weight[rows])
    low, median, high = np.quantile(draws, _SPREAD_QUANTILES).clip(_LEAST_PATH_SHARE * mean + TINY)
    return float(median), math.log(max(high / median, median / low)) / _SPREAD_SCORE


@dataclass(frozen=True)
class SurrogateEstimate:
    """The answers that a final surrogate gives.

    Attributes
    ----------
    surrogate : Surrogate
        The surrogate fitted to all the simulations.
    populations : list of Candidates
        Independent candidate populations drawn from it.
    drift : float
        How much the logarithm of the estimate moved over the last iterations of learning.
    plug_in : bool
        Whether to report the probability that the surrogate's mean fails, in place of the
        posterior median.
    widens : bool
        Whether the interval allows for crashes. It need not if they are estimated by themselves.
    """

    surrogate: Surrogate
    populations: list[Candidates]
    drift: float
    plug_in: bool = False
    widens: bool = True

    @cached_property
    def sample(self) -> Predictions:
        """All the populations as one weighted sample."""
        return Predictions.joined([population.sample for population in self.populations])

    @property
    def _ends(self) -> list[float]:
        """The warped level at which each population's walks ended."""
        return [population.level for population in self.populations]

    def answer(self, goal: Goal) -> Answer | None:
        """Estimate a probability or a quantile.

        Parameters
        ----------
        goal : Goal
            The question, on the side for which the surrogate was learnt.

        Returns
        -------
        Answer or None
            None if the goal lies beyond the one for which the populations were drawn.
        """
        end = max(self._ends)
        if goal.probability is not None:
            if goal.probability < self.sample.probability(end) / _EXTRAPOLATION:
                return None
            return self._quantile(goal, goal.probability)
        levels = self.surrogate.warp(goal.sign * np.array(goal.thresholds)).tolist()
        if max(levels) <= end:
            return with_thresholds(goal, [self._probability(y, goal.confidence) for y in levels])
        if all(population.reached for population in self.populations):
            return None
        beyond = Answer(diagnostics=[_OUT_OF_REACH, *self.surrogate.appraise(end)[1]])
        answers = [self._probability(y, goal.confidence) if y <= end else beyond for y in levels]
        return with_thresholds(goal, answers).warned(*(d for a in answers for d in a.diagnostics))

    def curve(self, goal: Goal, points: int = 30) -> dict[str, Floats]:
        """Estimate the tail, from the median output to the end of the walks.

        Parameters
        ----------
        goal : Goal
            It gives the side and the confidence.
        points : int
            The number of thresholds, which are evenly spaced in the logarithm of the probability.

        Returns
        -------
        dict of (points,) arrays
            The columns "threshold", "probability", "low" and "high".
        """
        rarest = max(self.sample.probability(min(self._ends)), TINY)
        levels = [self.sample.level_of(p) for p in np.geomspace(max(0.5, rarest), rarest, points)]
        answers = [self._probability(level, goal.confidence) for level in levels]
        thresholds = goal.sign * self.surrogate.warp.inverse(np.array(levels))
        estimates = np.array([answer.estimate for answer in answers])
        low, high = np.array([answer.interval for answer in answers]).T
        return {"threshold": thresholds, "probability": estimates, "low": low, "high": high}

    def failures(self, level: float) -> tuple[Floats, Floats]:
        """Draw points that follow the inputs' law given failure, as the surrogate sees it.

        Parameters
        ----------
        level : float
            The warped threshold. If the walks did not reach it, no point is drawn.

        Returns
        -------
        points : (m, d) array
            The points, in physical units.
        levels : (m,) array
            Their predicted levels, which are not warped.
        """
        chances = self.sample.weight * self.sample.exceedance(level)
        reached = chances.any() and level <= max(self._ends) + _LEVEL_ROUNDING
        rows = resample(chances, _FAILURE_POINTS if reached else 0, stream(0, "failures"))
        points = self.surrogate.features.space.to_physical(self.sample.normal[rows])
        return points, self.surrogate.warp.inverse(self.sample.mean[rows])

    def _probability(self, level: float, confidence: float) -> Answer:
        """Estimate the probability above a warped level, with its interval."""
        sample, (details, warnings) = self.sample, self.surrogate.appraise(level)
        median, claimed = posterior(self.surrogate, sample, level, stream(0, "paths"))
        estimate = min(1.0, max(median, TINY))
        # The drift was seen at the goal. On the way there it is taken to grow with the depth.
        rarest = max(sample.probability(min(self._ends)), TINY)
        depth = min(1.0, math.log(estimate) / math.log(min(0.5, rarest)))
        own = max(claimed * max(1.0, details.get("error_ratio", 1)), self.drift * depth)
        if (slack := self.surrogate.slack(level)) is not None:
            # The slack is taken for two standard errors.
            most, least = (max(sample.probability(end), TINY) for end in slack)
            own = min(_MOST_SLACK, max(math.log(most / estimate), math.log(estimate / least)) / 2)
        sampling = sample.sampling_cov(level)
        if (gap := self._disagreement()) > 0:
            sampling, warnings = max(sampling, gap), [*warnings, _DISAGREEMENT]

        t, z = critical_value(confidence, _FREEDOM), critical_value(confidence)
        low, high = lognormal_interval(estimate, math.hypot(t * own, z * sampling))
        if self.plug_in:
            estimate = min(1.0, float(sample.weight @ (sample.mean > level))) or estimate
            low, high = min(low, estimate), max(high, estimate)
        details = {"surrogate_cov": own, "sampling_cov": sampling, **details}
        answer = Answer(estimate, (low, high), math.hypot(own, sampling), warnings, details)
        return self.allowing_for_crashes(answer, level)

    def allowing_for_crashes(self, answer: Answer, level: float) -> Answer:
        """Widen a probability's interval to cover the regions where the simulator crashes.

        Parameters
        ----------
        answer : Answer
            A probability for which the surrogate interpolated across those regions.
        level : float
            Its warped threshold.

        Returns
        -------
        Answer
            The same estimate. Its interval and `cov` also allow for those regions being on the
            side where their crashes count.
        """
        if not self.widens or np.isfinite(self.surrogate.known.levels).all():
            return answer
        assert answer.estimate is not None and answer.interval and answer.cov is not None
        # Such a region likely ends halfway to the simulations that succeeded, but may reach them.
        likely, most = (self._crash_factor(level, n) for n in (1, self.sample.normal.shape[1] + 1))
        low, high = answer.interval[0] * min(1, most), min(1.0, answer.interval[1] * max(1, most))
        cov = math.hypot(answer.cov, math.log(max(likely, _LEAST_CRASH_FACTOR)) / 2)
        details = {**answer.details, "with_failed_regions": min(1.0, answer.estimate * likely)}
        return replace(answer, interval=(low, high), cov=cov, details=details)

    def _crash_factor(self, level: float, neighbours: int) -> float:
        """Return the factor on the probability if each point sides with a crash near it."""
        sides = self.surrogate.crash_nearby(self.sample.normal, neighbours)
        chances = np.where(sides == 0, self.sample.exceedance(level), sides > 0)
        return float(self.sample.weight @ chances) / max(self.sample.probability(level), TINY)

    def _quantile(self, goal: Goal, probability: float) -> Answer:
        """Estimate a quantile, by turning each error of the probability into a shift of level."""
        at_level = self._probability(self.sample.level_of(probability), goal.confidence)
        assert at_level.interval and at_level.estimate
        ratios = np.maximum(at_level.interval, TINY) / probability
        shifts = at_level.estimate / probability, *ratios
        level, *ends = (self.sample.level_of(probability / shift) for shift in shifts)
        low, high = sorted((goal.sign * self.surrogate.warp.inverse(np.array(ends))).tolist())
        estimate = goal.sign * float(self.surrogate.warp.inverse(level))
        slope = (high - low) / math.log(ratios[1] / ratios[0]) if low < high and estimate else 0
        scale = slope / abs(estimate or 1)
        scaled = {k: scale * v for k, v in at_level.details.items() if k.endswith("_cov")}
        details = {**at_level.details, **scaled, "probability_cov": at_level.cov}
        cov = math.hypot(*scaled.values())
        return replace(at_level, estimate=estimate, interval=(low, high), cov=cov, details=details)

    def _disagreement(self) -> float:
        """Return the log ratio of the walks' estimate and the sample's, or 0 if it may be chance.

        A real gap means that the importance density misses a region which the walks found. Walks
        that come out lower have only lost a part of what the sample has, which does it no harm.
        """
        sampled = [math.log(self.sample.probability(end) + TINY) for end in self._ends]
        gaps = np.subtract([population.log_probability for population in self.populations], sampled)
        variance = np.mean([population.log_variance for population in self.populations])
        # The logarithm of an unbiased estimate is too low by half its variance.
        gap = gaps.mean() + variance / 2
        error = math.sqrt(variance / len(gaps) + self.sample.sampling_cov(self._ends[0]) ** 2)
        return float(gap) if gap > _DISAGREEMENT_SCORE * error + _LEAST_DISAGREEMENT else 0.0


_DISAGREEMENT = Diagnostic(
    Code.POOR_MIXING,
    "Walks and importance sampling disagree about the surrogate's own probability; the "
    "interval has been widened. Raise method.walks.",
)
_OUT_OF_REACH = Diagnostic(
    Code.NOT_REACHED,
    f"By the surrogate the probability is below {math.exp(-DEEPEST):.0e}, but no simulation can "
    "vouch for that, so there is no estimate. Check the threshold and its side.",
)
