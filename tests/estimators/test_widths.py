"""Intervals must be neither too narrow nor too wide. The walks here are sampled exactly."""

import numpy as np
import pytest
from scipy import stats

from hpc_rare.core import Goal
from hpc_rare.estimators.mean import mean
from hpc_rare.estimators.pooling import pool
from hpc_rare.estimators.probability import probability
from hpc_rare.estimators.quantile import quantile
from hpc_rare.estimators.tail import Spread
from hpc_rare.estimators.truncation import _skewed_interval
from hpc_rare.inputs.space import standard_space
from hpc_rare.walks.batch import Aim, Batch, Rules
from hpc_rare.walks.kernels import UsersSampler

SIZE, DEPTH, CONFIDENCE = 1000, 3.0, 0.8
NORMAL = stats.norm.ppf((1 + CONFIDENCE) / 2)


class Exponential(UsersSampler):
    def draw(self, rng, count):
        return rng.exponential(size=(count, 1))


@pytest.fixture(scope="module")
def runs():
    """Independent runs, each of one batch, on an output that is exponential."""
    kernel = Exponential(standard_space(1), lambda y, rng: y + rng.exponential(size=len(y)), 1)
    batches = [Batch("b", Rules(kernel, 1, SIZE), seed, Aim(DEPTH + 1)) for seed in range(150)]
    for batch in batches:
        while not batch.done:
            batch.tell(batch.ask()[:, 0])
    return [[batch] for batch in batches]


def assert_covers(intervals, truth):
    covered = sum(low < truth < high for low, high in intervals)
    assert stats.binomtest(int(covered), len(intervals), CONFIDENCE).pvalue > 1e-3


def assert_calibrated(intervals, truth, error):
    """The intervals cover as often as they claim, and are as wide as the exact error asks."""
    assert_covers(intervals, truth)
    halves = np.diff(intervals)[:, 0] / 2 / error
    slack = 3.5 * stats.sem(halves)
    # By design the error is never below the ideal one, which adds about 1%, and it is credited
    # with no more than 20 degrees of freedom.
    student = stats.t.ppf((1 + CONFIDENCE) / 2, 20)
    assert NORMAL - slack < halves.mean() < 1.05 * student + slack


def test_a_probability(runs):
    answers = [probability(run, DEPTH, CONFIDENCE) for run in runs]
    for intervals in (
        [a.interval for a in answers],
        [a.details["ideal_interval"] for a in answers],
    ):
        assert_calibrated(np.log(intervals), -DEPTH, np.sqrt(DEPTH / SIZE))


def test_a_quantile(runs):
    answers = [quantile(run, np.exp(-DEPTH), CONFIDENCE) for run in runs]
    for intervals in (
        [a.interval for a in answers],
        [a.details["ideal_interval"] for a in answers],
    ):
        assert_calibrated(intervals, DEPTH, np.sqrt(DEPTH / SIZE))


def test_a_mean(runs):
    goal = Goal("mean", 1, confidence=CONFIDENCE)
    # The variance is the integral of exp(-x - y) min(x, y) / N over x, y > 0, which is 1 / (2 N).
    assert_calibrated([mean(run, goal).interval for run in runs], 1, np.sqrt(1 / (2 * SIZE)))


def test_the_mean_of_skewed_values():
    samples = np.random.default_rng(1).exponential(size=(1000, 200))
    assert_covers([_skewed_interval(values, CONFIDENCE) for values in samples], 1)


def test_pooled_lognormal_batches():
    variance, batches = 0.05, 30
    spreads = [Spread(variance, 50, variance)] * batches
    samples = np.random.default_rng(1).normal(-variance / 2, np.sqrt(variance), (400, batches))
    intervals = [pool(logs, spreads).log_interval(CONFIDENCE) for logs in samples]
    assert_calibrated(intervals, 0, np.sqrt(np.expm1(variance) / batches))


def test_batches_count_by_their_weights():
    pooled = pool(np.log([1, 5]), [Spread(1, 50, 1)] * 2, np.log([3, 1]))
    assert np.exp(pooled.log_mean) == pytest.approx(2)


def test_equal_families_give_the_usual_variance_of_a_mean():
    values = np.random.default_rng(1).standard_normal(8)
    spread = Spread.of_families((values - values.mean()) / 8, np.full(8, 3.0), 0.1)
    assert spread.variance == pytest.approx(stats.sem(values) ** 2)
    assert (spread.freedom, spread.ideal) == pytest.approx((7, 0.1))
    assert Spread.of_families(np.zeros(8), np.zeros(8), 0.0) == Spread(0.0, 8, 0.0)


def test_the_variances_of_eras_add():
    values = np.random.default_rng(1).standard_normal((2, 4))
    residual = (values - values.mean(axis=1, keepdims=True)).ravel() / 4
    spread = Spread.of_families(residual, np.ones(8), 0.1, era=np.repeat([0, 1], 4))
    assert spread.variance == pytest.approx(np.sum(stats.sem(values, axis=1) ** 2))
