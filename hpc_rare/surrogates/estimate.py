"""Answers from the final surrogate, with its own uncertainty and the sampling error apart."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from hpc_rare.core import Answer, Floats, Goal
from hpc_rare.core.streams import resample, stream
from hpc_rare.estimators.probability import with_thresholds
from hpc_rare.surrogates.candidates import DEEPEST, Candidates, Sample, posterior
from hpc_rare.surrogates.surrogate import Surrogate

_FREEDOM = 6
"""The process's variance is itself estimated, and seldom holds everywhere: Student's tails."""


@dataclass(frozen=True)
class SurrogateEstimate:
    """`drift` is how much the log of the estimate moved over the last turns of learning.

    The estimate is the posterior's median, or with `plug_in` the mean prediction's probability.
    """

    surrogate: Surrogate
    surveys: list[Candidates]
    drift: float
    plug_in: bool = False

    @cached_property
    def sample(self) -> Sample:
        return Sample.joined([survey.sample for survey in self.surveys])

    def answer(self, goal: Goal) -> Answer | None:
        """None if the goal lies beyond what was surveyed."""
        warp, end = self.surrogate.warp, max(survey.level for survey in self.surveys)
        if goal.probability is not None:
            if goal.probability < self.sample.probability(end) / 3:
                return None
            return self._quantile(goal, goal.probability)
        levels = warp(goal.sign * np.array(goal.thresholds)).tolist()
        if max(levels) > end:
            if all(survey.reached for survey in self.surveys):
                return None
            return Answer(warnings=[_OUT_OF_REACH, *self.surrogate.appraise(end)[1]])
        return with_thresholds(goal, [self._probability(y, goal.confidence) for y in levels])

    def curve(self, goal: Goal, points: int = 30) -> dict[str, Floats]:
        rarest = max(self.sample.probability(min(s.level for s in self.surveys)), 1e-300)
        levels = [self.sample.level_of(p) for p in np.geomspace(max(0.5, rarest), rarest, points)]
        answers = [self._probability(level, goal.confidence) for level in levels]
        low, high = np.array([answer.interval for answer in answers]).T
        return {
            "threshold": goal.sign * self.surrogate.warp.inverse(np.array(levels)),
            "probability": np.array([answer.estimate for answer in answers]),
            "low": low,
            "high": high,
        }

    def failures(self, level: float) -> tuple[Floats, Floats]:
        """Points that follow the inputs' law given failure, and their predicted levels."""
        chances = self.sample.weight * self.sample.exceedance(level)
        reached = chances.any() and level <= max(survey.level for survey in self.surveys) + 1e-9
        rows = resample(chances, 2000 if reached else 0, stream(0, "failures"))
        points = self.surrogate.features.space.to_physical(self.sample.normal[rows])
        return points, self.surrogate.warp.inverse(self.sample.mean[rows])

    def _probability(self, level: float, confidence: float) -> Answer:
        sample = self.sample
        median, claimed = posterior(self.surrogate, sample, level, stream(0, "paths"))
        estimate, (details, warnings) = (
            min(1.0, max(median, 1e-300)),
            self.surrogate.appraise(level),
        )
        # The drift was seen at the goal. On the way there it is taken to grow with the depth.
        deepest = sample.probability(min(survey.level for survey in self.surveys))
        depth = min(1.0, math.log(estimate) / math.log(min(0.5, max(deepest, 1e-300))))
        own = max(claimed * max(1.0, details.get("error_ratio", 1)), self.drift * depth)
        if (slack := self.surrogate.slack(level)) is not None:
            most, least = (max(sample.probability(end), 1e-300) for end in slack)
            own = min(10.0, max(math.log(most / estimate), math.log(estimate / least)) / 2)
        sampling = sample.sampling_cov(level)
        if (gap := self._disagreement()) > 0:
            sampling = max(sampling, gap)
            warnings.append(
                "Walks and importance sampling disagree about the surrogate's own probability; the "
                "interval has been widened. Raise method.walks."
            )

        tail = (1 + confidence) / 2
        half = math.hypot(
            special.stdtrit(_FREEDOM, tail) * own,
            special.ndtri(tail) * sampling,
        )
        low, high = estimate * math.exp(-half), math.exp(min(0, math.log(estimate) + half))
        if self.plug_in:
            estimate = min(1.0, float(sample.weight @ (sample.mean > level))) or estimate
            low, high = min(low, estimate), max(high, estimate)
        details = {"surrogate_cov": own, "sampling_cov": sampling, **details}
        answer = Answer(estimate, (low, high), math.hypot(own, sampling), warnings, details)
        return self.allowing_for_crashes(answer, level)

    def allowing_for_crashes(self, answer: Answer, level: float) -> Answer:
        """A probability's interval, widened to cover the regions where the simulator fails."""
        if np.isfinite(self.surrogate.known.levels).all():
            return answer
        assert answer.estimate is not None and answer.interval and answer.cov is not None
        # Those regions may reach all the way to the simulations that succeeded.
        likely, most = (self._with_failures(level, n) for n in (1, self.sample.normal.shape[1] + 1))
        low, high = answer.interval[0] * min(1, most), min(1.0, answer.interval[1] * max(1, most))
        cov = math.hypot(answer.cov, math.log(max(likely, 1e-10)) / 2)
        details = {**answer.details, "with_failed_regions": min(1.0, answer.estimate * likely)}
        return replace(answer, interval=(low, high), cov=cov, details=details)

    def _with_failures(self, level: float, neighbours: int) -> float:
        """The probability's factor if points count as a failure among their neighbours does."""
        marks = self.surrogate.crash_nearby(self.sample.normal, neighbours)
        chances = np.where(marks == 0, self.sample.exceedance(level), marks > 0)
        return float(self.sample.weight @ chances) / max(self.sample.probability(level), 1e-300)

    def _quantile(self, goal: Goal, probability: float) -> Answer:
        level = self.sample.level_of(probability)
        at_level = self._probability(level, goal.confidence)
        assert at_level.interval and at_level.estimate
        ratios = np.maximum(at_level.interval, 1e-300) / probability
        shifts = at_level.estimate / probability, *ratios
        level, *ends = (self.sample.level_of(probability / shift) for shift in shifts)
        low, high = sorted((goal.sign * self.surrogate.warp.inverse(np.array(ends))).tolist())
        estimate = goal.sign * float(self.surrogate.warp.inverse(level))
        scale = (
            (high - low) / math.log(ratios[1] / ratios[0]) / abs(estimate)
            if low < high and estimate
            else 0
        )
        scaled = {k: scale * v for k, v in at_level.details.items() if k.endswith("_cov")}
        details = {**at_level.details, **scaled, "probability_cov": at_level.cov}
        cov = math.hypot(*scaled.values())
        return replace(at_level, estimate=estimate, interval=(low, high), cov=cov, details=details)

    def _disagreement(self) -> float:
        """The walks are a witness against an importance density that misses something."""
        gaps = np.array(
            [
                s.log_probability - math.log(self.sample.probability(s.level) + 1e-300)
                for s in self.surveys
            ]
        )
        variance = np.mean([survey.log_variance for survey in self.surveys])
        gap = abs(gaps.mean() + variance / 2)
        sampling = self.sample.sampling_cov(self.surveys[0].level)
        return float(gap) if gap > 4 * math.sqrt(variance / len(gaps) + sampling**2) + 1e-3 else 0.0


_OUT_OF_REACH = (
    f"By the surrogate the probability is below {math.exp(-DEEPEST):.0e}, but no simulation can "
    "vouch for that, so there is no estimate. Check the threshold and its side."
)
