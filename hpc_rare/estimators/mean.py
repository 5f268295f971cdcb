"""A mean as the integral of the estimated tail: nested sampling with corrected weights.

Each trial takes a known share of the probability and puts it on its level, so that the mean is
``sum(level_i * (P_(i-1) - P_i))``, where P_i is the tail after trial i (Walter 2016, eq. 4.4 and
4.5). The states beyond the last trial share what is left, which keeps the sum unbiased wherever the
walks stopped. Stopping early costs only variance, though it can be so much variance that a typical
run misses most of the mean.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from hpc_rare.core import Answer, Code, Diagnostic, Floats, Goal
from hpc_rare.estimators.diagnostics import diagnose, tail_warnings
from hpc_rare.estimators.pooling import Pooled, pool
from hpc_rare.estimators.probability import pool_at
from hpc_rare.estimators.tail import Spread, Tail
from hpc_rare.walks.batch import Batch

_FEWEST_TRIALS = 30
"""Walks with fewer trials than this have seen too little of the tail to give its index."""
_LEAST_DEPTH = 3
"""Walks that end short of this depth have also seen too little of the tail."""
_INDEX_FROM = 2 / 3
"""The index describes the far tail, so it is measured from this share of the depth on."""
_LARGEST_INDEX = 100
"""A tail with a larger index is as good as bounded."""


class Excess:
    """One batch's estimate of E[max(Y - base, 0)], or of E[exp(Y)] if `base` is None.

    Parameters
    ----------
    tail : Tail
    base : float or None
    given : float, optional
        With it, the expectation is conditional on Y > given.

    Attributes
    ----------
    log_mean, log_condition : float
        The logs of the expectation and of P[Y > given].
    depths : (trials,)
        The depth after each trial, counted from the condition.
    log_values : (trials + walks,)
        The log of the integrand at each trial, then at each state beyond the last trial.
    shares : (trials + walks,)
        The share of the mean from each trial, then from each state beyond the last trial.
    """

    def __init__(self, tail: Tail, base: float | None, given: float | None = None):
        self._tail, self.base = tail, base
        self._skipped = 0 if given is None else tail.trials(given)
        self.log_condition = -float(tail.depths[self._skipped])
        levels = np.concatenate([tail.levels[self._skipped :], tail.beyond()])
        depths = tail.depths[self._skipped :] + self.log_condition
        self.depths, self._falls = depths[1:], np.diff(depths)
        left_over = np.full(tail.size, -depths[-1] - math.log(tail.size))
        log_masses = np.concatenate([np.log(-np.expm1(-self._falls)) - depths[:-1], left_over])
        with np.errstate(divide="ignore", invalid="ignore"):
            self.log_values = levels if base is None else np.log(np.maximum(levels - base, 0))
            self.log_mean = float(special.logsumexp(log_masses + self.log_values))
            self.shares = np.nan_to_num(np.exp(log_masses + self.log_values - self.log_mean))

    def whole(self) -> "Excess":
        """The excess of the same tail over its lowest level."""
        return self if self.base is None else Excess(self._tail, self._tail.level_at(0))

    def share_beyond(self, depth: float) -> float:
        """The share of the mean that walks stopped at this depth would not have climbed."""
        trial = int(np.searchsorted(self.depths, depth))
        return float(self._unclimbed[trial]) if trial < len(self.depths) else 0.0

    def depth_leaving(self, share: float) -> float:
        """The depth past which at most this share of the mean is left to climb."""
        if not len(self.depths):
            return 0.0
        if self.log_mean == math.inf:
            return float(self.depths[-1])
        more = np.flatnonzero(self._unclimbed > share)
        return float(self.depths[min(more[-1] + 1, len(self.depths) - 1) if len(more) else 0])

    def level_at(self, depth: float) -> float:
        """The first level that lies at least this much deeper than the condition."""
        return self._tail.level_at(depth - self.log_condition)

    @cached_property
    def _unclimbed(self) -> Floats:
        """For each trial, the tail's integral above its level, as a share of the mean.

        That is also the derivative of the log of the mean by the log of the trial's factor.
        """
        trials = len(self._falls)
        after = np.cumsum(self.shares[::-1])[::-1][1 : trials + 1]
        return np.maximum(after - self.shares[:trials] / np.expm1(self._falls), 0)

    def spread(self) -> Spread:
        """The variance of `log_mean`."""
        weights = np.concatenate([np.zeros(self._skipped), self._unclimbed])
        return self._tail.spread_of(weights, self.shares[len(self._falls) :])

    def tail_index(self) -> float | None:
        """The index a in ``P[Y > y] ~ y^-a`` at the far end, or None if it cannot be told."""
        trials = len(self._falls)
        if trials < _FEWEST_TRIALS or self.depths[-1] < _LEAST_DEPTH:
            return None
        first = int(np.searchsorted(self.depths, _INDEX_FROM * self.depths[-1]))
        if self.log_values[first] == -math.inf:
            return None
        if self.log_values[trials - 1] == math.inf:
            return 0.0
        growth = self.log_values[trials - 1] - self.log_values[first]
        deepening = self.depths[-1] - self.depths[first]
        return float(deepening / growth) if growth > deepening / _LARGEST_INDEX else math.inf


def mean(
    batches: Sequence[Batch],
    goal: Goal,
    pivot: float | None = None,
    downward: Sequence[Batch] = (),
    tail_index: float | None = None,
) -> Answer:
    """Estimate the mean that the goal asks for.

    Parameters
    ----------
    batches : sequence of Batch
        Walks in the direction of the goal.
    goal : Goal
    pivot : float, optional
        With it, the mean is this level, plus the excess above it, less the excess below it.
    downward : sequence of Batch
        Walks in the other direction, which give the excess below the pivot.
    tail_index : float, optional
        The index that a deeper pilot run found. By default the first batch gives it.
    """
    given = goal.level if goal.thresholds else None
    if given is not None and not any(batch.front > given for batch in batches):
        return Answer(diagnostics=[_UNMET])
    batches = [batch for batch in batches if given is None or batch.front > given]
    base = next(level for level in (given, pivot, lowest_level(batches)) if level is not None)
    if not goal.log_output and not math.isfinite(base):
        return Answer(diagnostics=[INFINITE])

    up = _pooled(batches, None if goal.log_output else base, given)
    down = _pooled(downward, -base, None)
    if up is None and down is None:
        if goal.log_output:
            return Answer(diagnostics=[_ALL_ZERO])
        return Answer(goal.sign * base, (goal.sign * base,) * 2, 0.0, [CONSTANT])
    if any(side is not None and side.log_mean == math.inf for side in (up, down)):
        return Answer(diagnostics=[INFINITE])

    walked, pooled = (batches, up) if up is not None else (downward, down)
    assert pooled is not None
    level = math.nextafter(min(batch.front for batch in walked), -math.inf)
    details, warnings = diagnose(walked, level, pooled, *pool_at(walked, level)[1:])
    if tail_index is None:
        tail_index = own_tail_index(batches[0], goal)
    details["tail_index"] = None if tail_index == math.inf else tail_index
    warnings += tail_warnings(tail_index)
    if goal.log_output:
        interval = pooled.log_interval(goal.confidence)
        return Answer(pooled.log_mean, interval, pooled.cov, warnings, details)

    # The two sides are independent, so their errors add in squares, each on its own side.
    above, below = (_excess_and_margins(side, goal.confidence) for side in (up, down))
    estimate = base + above.excess - below.excess
    low = estimate - math.hypot(above.lower_margin, below.upper_margin)
    high = estimate + math.hypot(above.upper_margin, below.lower_margin)
    cov = math.hypot(above.error, below.error) / abs(estimate) if estimate else None
    interval = (low, high) if goal.sign > 0 else (-high, -low)
    return Answer(goal.sign * estimate, interval, cov, warnings, details)


def shortfall(
    batches: Sequence[Batch], goal: Goal, start: Answer, tail_index: float | None = None
) -> Answer:
    """The mean beyond the quantile `start`, as ``q + E[max(Y - q, 0)] / p``.

    That is least at the true q, so the quantile's own error drops out to first order.
    """
    assert goal.probability is not None and start.estimate is not None
    level = goal.sign * start.estimate
    pooled = _pooled(batches, level, None) if math.isfinite(level) else None
    if not math.isfinite(level) or (pooled is not None and pooled.log_mean == math.inf):
        return Answer(diagnostics=[INFINITE])
    details = start.details | {"ideal_interval": None, "quantile": start.estimate}
    if pooled is None:  # The output is flat there, as the quantile's own warning says.
        return Answer(start.estimate, start.interval, start.cov, start.diagnostics, details)
    tail_index = own_tail_index(batches[0], goal) if tail_index is None else tail_index
    details["tail_index"] = None if tail_index == math.inf else tail_index
    excess, down, up, error = np.divide(
        _excess_and_margins(pooled, goal.confidence), goal.probability
    ).tolist()
    low, high = sorted(goal.sign * (level + excess + side) for side in (-down, up))
    cov = error / abs(level + excess) if level + excess else None
    warnings = [*start.diagnostics, *tail_warnings(tail_index)]
    return Answer(goal.sign * (level + excess), (low, high), cov, warnings, details)


_UNMET = Diagnostic(
    Code.NOT_REACHED, "No walk met the mean's condition. Check the threshold and its side."
)
_ALL_ZERO = Diagnostic(
    Code.FLAT_OUTPUT, "Every output was -inf, so the mean is not known to be above 0."
)
INFINITE = Diagnostic(
    Code.HEAVY_TAIL,
    "Some outputs are infinite or overflow, so there is no mean to give. If the model can return "
    "a logarithm, set goal.log_output.",
)
CONSTANT = Diagnostic(
    Code.FLAT_OUTPUT,
    "Every output was the same. If the model differs in a region too rare to have been sampled, "
    "the mean misses it.",
)


def lowest_level(batches: Sequence[Batch]) -> float:
    """The lowest level of any first state, and so of any state."""
    return min(float(batch.history["level"][: batch.rules.size].min()) for batch in batches)


def own_tail_index(batch: Batch, goal: Goal) -> float | None:
    """The tail index that one batch shows, for the excess over its median."""
    tail = Tail.of(batch)
    return Excess(tail, None if goal.log_output else tail.level_at(math.log(2))).tail_index()


def _pooled(batches: Sequence[Batch], base: float | None, given: float | None) -> Pooled | None:
    """Pool the batches' excesses, weighted by P[Y > given]. None if no state exceeds the base."""
    logs, conditions, spreads = [], [], []
    for batch in batches:
        excess = Excess(Tail.of(batch), base, given)
        if excess.log_mean == math.inf:
            return Pooled(math.inf, 0, 1, 0, None, 0, 1, 0)
        logs.append(excess.log_mean)
        conditions.append(excess.log_condition)
        if excess.log_mean > -math.inf:
            spreads.append(excess.spread())
    return pool(logs, spreads, conditions) if spreads else None


class _Side(NamedTuple):
    """An excess, how far its interval reaches below and above it, and its standard error."""

    excess: float
    lower_margin: float
    upper_margin: float
    error: float


def _excess_and_margins(side: Pooled | None, confidence: float) -> _Side:
    if side is None:
        return _Side(0.0, 0.0, 0.0, 0.0)
    with np.errstate(over="ignore"):
        excess, low, high = np.exp([side.log_mean, *side.log_interval(confidence)]).tolist()
    return _Side(excess, excess - low, high - excess, excess * side.cov)
