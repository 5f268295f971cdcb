"""The unbiased mean from walks that are cut at a random event (Walter 2016, section 4.3).

The sum of eq. 4.4 is cut after T terms, and term i is divided by P[T >= i] (eq. 4.15). No stopping
rule has to be trusted, at the price of about twice the variance. But few batches go deep, and they
carry large weights, so a short run usually misses a spike far out in the tail.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from hpc_rare.core import Answer, Code, Diagnostic, Floats, Goal
from hpc_rare.densities.fitting import TINY
from hpc_rare.estimators.diagnostics import tail_warnings
from hpc_rare.estimators.intervals import critical_value
from hpc_rare.estimators.mean import CONSTANT, INFINITE, Excess, lowest_level, own_tail_index
from hpc_rare.estimators.tail import Tail
from hpc_rare.walks.batch import Batch

_STEEPEST_FALL = 4
"""log q may fall by at most this much in N terms, in case the pilot run ended where the output only
seemed bounded."""
_TRUSTED_DEPTH = 0.8
"""Only this share of the pilot's depth is used, as its integrals are cut short."""
_DEPTH_POINTS = 600
"""The size of the grid of depths on which q is computed, which bounds its cost."""
_TERM_POINTS = 2000
"""The size of the grid of terms on which q is computed, which also bounds its cost."""
_FEWEST_BATCHES = 30
"""The interval needs at least this many batches."""
_DOMINANT_SHARE = 0.5
"""The interval is not trusted if one batch has more than this share of the sum of squares."""
_LEAST_SKEW = 1e-6
"""Hall's transformation divides by the skewness, so one smaller than this is left out."""
_SIZES = np.arange(2, 101)
"""The batch sizes among which the best is sought. It is below 10 unless the tail index is near
1."""
_LOG_ZERO = -1e300
"""A finite stand-in for log 0, which can be interpolated."""
_LOG_OVERFLOW = 709
"""The logarithm of the largest float."""


@dataclass(frozen=True)
class Truncation:
    """The law of the number T of terms that a batch keeps.

    Attributes
    ----------
    head : (m,)
        log P[T >= i] for i below m.
    rate : float
        How much that logarithm falls with each later term.
    """

    head: Floats
    rate: float

    @classmethod
    def geometric(cls, size: int) -> "Truncation":
        """The law of eq. 4.18, for N = `size`. It has the variance of (N + 1) / 2 uncut walks."""
        return cls(np.zeros(1), math.log1p(1 / (size**2 - 1)))

    @classmethod
    def optimal_geometric(cls, size: int) -> "Truncation":
        """The geometric law of Proposition 4.9, which is the best one if N = `size` is the best."""
        root = math.sqrt(size**2 + 6 * size + 1)
        return cls(np.zeros(1), math.log1p(2 / (size**2 - 1 + (size - 1) * root)))

    @classmethod
    def optimal(cls, size: int, pilot: Excess) -> "Truncation":
        """The law of Proposition 4.8 for `size` walks, for the tail that a pilot run found."""
        log_q, log_variance = _log_term_moments(size, pilot.whole())
        if not np.isfinite(log_q[1:]).any():
            return cls.geometric(size)
        # The proposition needs q to fall, and it must not fall too steeply.
        index = np.arange(len(log_q))
        log_q, fall = np.maximum.accumulate(log_q[::-1])[::-1], _STEEPEST_FALL * index / size
        log_q = np.maximum.accumulate(log_q + fall) - fall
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
        """Draw T by inverting its law."""
        log_uniform = -rng.standard_exponential()
        if log_uniform > self.head[-1]:
            return int(np.count_nonzero(self.head >= log_uniform)) - 1
        return len(self.head) - 1 + int((self.head[-1] - log_uniform) / self.rate)


def best_size(pilot: Excess) -> int:
    """The number of walks that solves problem 4.25, for the tail that a pilot run found.

    By Proposition 4.6, cutting N walks at the rate β gives the variance of fewer uncut ones.
    """
    if len((excess := pilot.whole()).depths) < 3:
        return int(_SIZES[0])
    depths, log_outer = _variance_terms(excess)
    growth = np.expm1([Truncation.optimal_geometric(size).rate for size in _SIZES.tolist()])
    uncut = _SIZES / (1 + growth * (_SIZES - 1) ** 2)
    variances = [_log_variance(depths, log_outer, walks) for walks in uncut]
    return int(_SIZES[np.argmin(np.log(_SIZES + 1 / growth) + variances)])


def _log_variance(depths: Floats, log_outer: Floats, walks: float) -> float:
    """The log variance of the uncut sum of this many walks (Proposition 4.2)."""
    with np.errstate(divide="ignore"):
        log_growth = depths / walks + np.log(-np.expm1(-depths / walks))
    return float(special.logsumexp(log_outer - depths + log_growth))


def _variance_terms(excess: Excess) -> tuple[Floats, Floats]:
    """A grid of depths, and the log of twice the rise there times the tail's integral beyond."""
    grid = np.unique(np.linspace(0, len(excess.depths) - 1, _DEPTH_POINTS).astype(int))
    log_values, depths = excess.log_values[grid], excess.depths[grid]
    with np.errstate(divide="ignore", invalid="ignore"):
        log_rise = log_values[1:] + np.log(-np.expm1(-np.diff(log_values)))
        log_rise = np.nan_to_num(log_rise, nan=-np.inf, neginf=-np.inf)
        depths = (depths[1:] + depths[:-1]) / 2
        log_areas = log_rise - depths
        log_after = np.logaddexp.accumulate(log_areas[::-1])[::-1]
        log_midpoint = np.log1p(-np.exp(log_areas - log_after) / 2)
        log_outer = math.log(2) + log_rise + log_after + log_midpoint
    return depths, np.where(np.isfinite(log_outer), log_outer, -np.inf)


def _log_term_moments(size: int, excess: Excess) -> tuple[Floats, float]:
    """log q_i of eq. 4.16 and the log variance of the uncut sum, up to a common constant."""
    if len(excess.depths) < 3:
        return np.full(2, -np.inf), 0.0
    depths, log_outer = _variance_terms(excess)
    with np.errstate(divide="ignore", invalid="ignore"):
        last = _TRUSTED_DEPTH * size * depths[-1] + 2
        terms = np.unique(np.linspace(0, last, _TERM_POINTS).astype(int))[:, None]
        log_poisson = terms * np.log(size * depths) - size * depths - special.gammaln(terms + 1)
        log_q = special.logsumexp(log_outer + depths + log_poisson, axis=1)
        log_q = np.maximum(log_q + 2 * terms[:, 0] * math.log1p(-1 / size), _LOG_ZERO)
    if not math.isfinite(log_variance := _log_variance(depths, log_outer, size)):
        return np.full(2, -np.inf), 0.0
    return np.interp(np.arange(terms[-1, 0] + 1), terms[:, 0], log_q), float(log_variance)


def randomised_mean(batches: list[Batch], cuts: list[int], law: Truncation, goal: Goal) -> Answer:
    """Average the estimates of eq. 4.15 over batches.

    Parameters
    ----------
    batches : list of Batch
    cuts : list of int
        The last term of each batch. They are independent draws from `law`.
    law : Truncation
    goal : Goal
    """
    base = None if goal.log_output else lowest_level(batches)
    pairs = zip(batches, cuts, strict=True)
    logs = np.array([_log_excess(Tail.of(batch), law, cut, base) for batch, cut in pairs])
    scale, most = logs.max(), math.inf if base is None else _LOG_OVERFLOW
    if base == -math.inf or not scale < most:
        return Answer(diagnostics=[INFINITE])
    if scale == -math.inf:
        return Answer(base, None if base is None else (base, base), None, [CONSTANT])

    values = np.exp(logs - scale)
    scaled = np.array([values.mean(), *np.maximum(_skewed_interval(values, goal.confidence), TINY)])
    error = values.std(ddof=1) / math.sqrt(len(values))
    if base is None:
        estimate, low, high = (np.log(scaled) + scale).tolist()
        cov = float(error / values.mean())
    else:
        estimate, low, high = (base + scaled * np.exp(scale)).tolist()
        cov = float(error * math.exp(scale) / abs(estimate)) if estimate else math.nan

    deepest = max(batches, key=lambda batch: batch.tally.events)
    index = own_tail_index(deepest, goal)
    warnings = tail_warnings(index)
    squares = (values - values.mean()) ** 2
    if len(values) < _FEWEST_BATCHES or squares.max() > _DOMINANT_SHARE * squares.sum():
        warnings.append(
            Diagnostic(
                Code.ROUGH,
                "A few batches decide the estimate, so its interval is unreliable. Raise "
                "method.calls or method.walks.",
            )
        )
    if not deepest.rules.kernel.exact:
        warnings.append(
            Diagnostic(
                Code.APPROXIMATION,
                "Few batches go deep, and none has passed a probability of "
                f"1e-{deepest.tally.events / deepest.rules.size / math.log(10):.0f}, so the "
                "interval leaves out any narrow spike. It also leaves out the bias of small "
                "batches. The default estimator guards against both.",
            )
        )
    details = {"batches": len(batches), "tail_index": index}
    return Answer(estimate, (low, high), None if math.isnan(cov) else cov, warnings, details)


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
    student = critical_value(confidence, count - 1)
    skew = np.mean((values - mean) ** 3) / deviation**3 / math.sqrt(count) if deviation else 0.0
    pivots = np.array([student, -student])
    if abs(skew) > _LEAST_SKEW:
        hall = 3 / skew * (np.cbrt(1 + skew * (pivots - skew / 6)) - 1)
        pivots = np.array([max(hall[0], student), min(hall[1], -student)])
    low, high = mean - pivots * deviation / math.sqrt(count)
    return float(low), float(high)
