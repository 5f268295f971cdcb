"""The unbiased mean from walks cut at a random event (Walter 2016, section 4.3).

The sum of eq. 4.4 is cut after T terms, and term i is divided by P[T >= i] (eq. 4.15). No
stopping rule has to be trusted, at the price of about twice the variance.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from hpc_rare.core import Answer, Floats, Goal
from hpc_rare.estimators.mean import (
    CONSTANT,
    INFINITE,
    Excess,
    lowest_level,
    own_tail_index,
    tail_warnings,
)
from hpc_rare.estimators.tail import Tail
from hpc_rare.walks.batch import Batch


@dataclass(frozen=True)
class Truncation:
    """The law of T: log P[T >= i] for its first values, then a geometric tail of this rate."""

    head: Floats
    rate: float

    @classmethod
    def geometric(cls, size: int) -> "Truncation":
        """Eq. 4.18, for which the variance is that of an uncut sum with (N + 1) / 2 walks."""
        return cls(np.zeros(1), math.log1p(1 / (size**2 - 1)))

    @classmethod
    def optimal(cls, size: int, scout: Excess) -> "Truncation":
        """Proposition 4.8, with the law of the output taken from a scout's walks."""
        log_q, log_variance = _log_term_moments(size, scout.whole())
        if not np.isfinite(log_q[1:]).any():
            return cls.geometric(size)
        # The proposition needs q to fall. It also must not fall faster than an exponential
        # tail's would, in case the scout ended where the output only seemed bounded.
        index = np.arange(len(log_q))
        log_q = np.maximum.accumulate(log_q[::-1])[::-1]
        log_q = np.maximum.accumulate(log_q + 4 * index / size) - 4 * index / size
        q = np.exp(log_q - log_variance)
        partial = 1 - (np.cumsum(q[::-1])[::-1] - q)[:-1]
        enough = np.flatnonzero(partial > (size + index[:-1]) * q[1:])
        if not len(enough):
            return cls(np.zeros(len(q)), cls.geometric(size).rate)
        first = enough[0]
        head = (math.log((size + first) / partial[first]) + log_q - log_variance) / 2
        rate = max((head[first] - head[-1]) / (len(head) - first), cls.geometric(size).rate)
        return cls(np.where(index > first, np.minimum(head, 0), 0.0), rate)

    def log_survival(self, count: int) -> Floats:
        """log P[T >= i] for i below `count`."""
        beyond = np.arange(1, max(0, count - len(self.head)) + 1)
        return np.concatenate([self.head[:count], self.head[-1] - self.rate * beyond])

    def draw(self, rng: np.random.Generator) -> int:
        log_uniform = -rng.standard_exponential()
        if log_uniform > self.head[-1]:
            return int(np.count_nonzero(self.head >= log_uniform)) - 1
        return len(self.head) - 1 + int((self.head[-1] - log_uniform) / self.rate)


def _log_term_moments(size: int, excess: Excess) -> tuple[Floats, float]:
    """log q_i of eq. 4.16 and the log variance of the uncut sum, up to a common constant."""
    if len(excess.depths) < 3:
        return np.full(2, -np.inf), 0.0
    grid = np.unique(np.linspace(0, len(excess.depths) - 1, 600).astype(int))
    log_values, depths = excess.log_values[grid], excess.depths[grid]
    with np.errstate(divide="ignore", invalid="ignore"):
        log_rise = np.nan_to_num(
            log_values[1:] + np.log(-np.expm1(-np.diff(log_values))), nan=-np.inf, neginf=-np.inf
        )
        depths = (depths[1:] + depths[:-1]) / 2
        log_areas = log_rise - depths
        log_after = np.logaddexp.accumulate(log_areas[::-1])[::-1]
        log_outer = (
            math.log(2) + log_rise + log_after + np.log1p(-np.exp(log_areas - log_after) / 2)
        )
        log_outer = np.where(np.isfinite(log_outer), log_outer, -np.inf)

        # Near the scout's end the integrals are cut short.
        terms = np.unique(np.linspace(0, 0.8 * size * depths[-1] + 2, 2000).astype(int))[:, None]
        log_poisson = terms * np.log(size * depths) - size * depths - special.gammaln(terms + 1)
        log_q = special.logsumexp(log_outer + depths + log_poisson, axis=1)
        log_q = np.maximum(log_q + 2 * terms[:, 0] * math.log1p(-1 / size), -1e300)
        log_variance = float(
            special.logsumexp(log_outer - depths + np.log(np.expm1(depths / size)))
        )
    if not math.isfinite(log_variance):
        return np.full(2, -np.inf), 0.0
    return np.interp(np.arange(terms[-1, 0] + 1), terms[:, 0], log_q), log_variance


def randomised_mean(
    batches: Sequence[Batch], cuts: Sequence[int], law: Truncation, goal: Goal
) -> Answer:
    """The average of eq. 4.15 over batches, each cut at its own term."""
    base = None if goal.log_output else lowest_level(batches)
    logs = np.array(
        [
            _log_excess(Tail.of(batch), law, cut, base)
            for batch, cut in zip(batches, cuts, strict=True)
        ]
    )
    if base == -math.inf or not (scale := logs.max()) < (math.inf if base is None else 709):
        return Answer(warnings=[INFINITE])
    if scale == -math.inf:
        return Answer(base, None if base is None else (base, base), None, [CONSTANT])

    values = np.exp(logs - scale)
    scaled = np.array(
        [values.mean(), *np.maximum(_skewed_interval(values, goal.confidence), 1e-300)]
    )
    estimate, low, high = (
        np.log(scaled) + scale if base is None else base + scaled * np.exp(scale)
    ).tolist()
    error = values.std(ddof=1) / math.sqrt(len(values))
    cov = (
        error / values.mean()
        if base is None
        else error * math.exp(scale) / (abs(estimate) or math.nan)
    )

    deepest = max(batches, key=lambda batch: batch.tally.events)
    index = own_tail_index(deepest, goal)
    warnings = tail_warnings(index)
    squares = (values - values.mean()) ** 2
    if len(values) < 30 or squares.max() > 0.5 * squares.sum():
        warnings.append(
            "A few batches decide the estimate, so its interval is unreliable. Raise method.calls "
            "or method.walks."
        )
    if not deepest.rules.kernel.exact:
        warnings.append(
            f"Few batches go deep, and none has passed a probability of "
            f"1e-{deepest.tally.events / deepest.rules.size / math.log(10):.0f}, so the interval "
            "leaves out any narrow spike. It also leaves out the bias of small batches. The "
            "default estimator guards against both."
        )
    details = {"batches": len(batches), "tail_index": index}
    return Answer(estimate, (low, high), float(cov) if cov == cov else None, warnings, details)


def _log_excess(tail: Tail, law: Truncation, last: int, base: float | None) -> float:
    """The log of eq. 4.15 cut at term `last`, for Y - base, or for exp(Y) if `base` is None."""
    levels = np.append(tail.levels, tail.front)[: last + 1]
    log_weights = -tail.depths[: len(levels)] - law.log_survival(len(levels))
    with np.errstate(divide="ignore", invalid="ignore"):
        if base is None:
            log_rises = levels + np.log(-np.expm1(-np.diff(levels, prepend=-np.inf)))
        else:
            log_rises = np.log(np.diff(levels, prepend=base))
    return float(special.logsumexp(np.where(np.isnan(log_rises), -np.inf, log_rises) + log_weights))


def _skewed_interval(values: Floats, confidence: float) -> tuple[float, float]:
    """Student's interval for a mean, stretched for skewness by Hall's transformation."""
    count, mean, deviation = len(values), values.mean(), values.std(ddof=1)
    student = float(special.stdtrit(count - 1, (1 + confidence) / 2))
    skew = np.mean((values - mean) ** 3) / deviation**3 / math.sqrt(count) if deviation else 0.0
    pivots = np.array([student, -student])
    if abs(skew) > 1e-6:
        hall = 3 / skew * (np.cbrt(1 + skew * (pivots - skew / 6)) - 1)
        pivots = np.array([max(hall[0], student), min(hall[1], -student)])
    low, high = mean - pivots * deviation / math.sqrt(count)
    return float(low), float(high)
