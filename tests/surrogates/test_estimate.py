"""The weights, the estimate and its interval. An interval can be too wide as well as too narrow."""

import numpy as np
import pytest
from scipy import stats

from hpc_rare.core import Goal
from hpc_rare.densities.unit_mixture import draw_around
from hpc_rare.surrogates.candidates import Candidates, Predictions, systematic_sample
from hpc_rare.surrogates.estimate import SurrogateEstimate
from tests.surrogates.known_process import KnownProcess

LEVEL = 3.0
TRUTH = stats.norm.sf(LEVEL)


def answer(surrogate, draws, seed=1, confidence=0.95, drift=0.0, goal=None):
    drawn = draw_around(np.array([[LEVEL, 0]]), draws, np.random.default_rng(seed))
    population = Candidates(
        Predictions.of(surrogate, *drawn), LEVEL + 1e-9, True, np.log(TRUTH), 1.0
    )
    goal = goal or Goal("probability", 1, (np.sinh(LEVEL),), confidence=confidence)
    return SurrogateEstimate(surrogate, [population], drift).answer(goal)


def half_widths(found):
    return np.abs(np.log(np.divide(found.interval, found.estimate)))


def test_the_mixture_weighs_by_the_ratio_of_densities():
    centres = np.array([[3.0, 0], [0, -2], [0, 0]])
    points, weights = draw_around(centres, 1000, np.random.default_rng(1))
    mixture = np.mean([stats.norm.pdf(points - centre).prod(axis=1) for centre in centres], axis=0)
    assert weights == pytest.approx(stats.norm.pdf(points).prod(axis=1) / mixture / 1002)
    assert points.mean(axis=0) == pytest.approx(centres.mean(axis=0), abs=0.1)


@pytest.mark.parametrize("unit", [1.0, 1e-300, 5e-324])
def test_a_systematic_sample_is_the_same_however_small_its_importances(unit):
    importance = unit * np.array([0, 1, 0, 3.0])
    rows, factors = systematic_sample(importance, 100, np.random.default_rng(1))
    assert (rows.tolist(), factors.tolist()) == ([1, 3], pytest.approx([1, 1]))


def test_a_systematic_sample_keeps_sums_unbiased():
    rng = np.random.default_rng(1)
    importance, values = np.linspace(0.1, 2, 50), np.linspace(3, 0, 50)
    samples = (systematic_sample(importance, 20, rng) for _ in range(1000))
    sums = [factors @ values[rows] for rows, factors in samples]
    assert np.mean(sums) == pytest.approx(values.sum(), rel=0.02)


@pytest.mark.parametrize("deviation", [0.05, 0.15])
def test_the_interval_is_as_wide_as_the_surrogates_error(deviation):
    # An error common to all points moves the level, so the probability's quantiles are known.
    spread = np.log(TRUTH / stats.norm.sf(LEVEL + 1.645 * deviation)) / 1.645
    found = answer(KnownProcess(deviation), 20_000)
    assert found.estimate == pytest.approx(TRUTH, rel=0.05)
    assert found.details["surrogate_cov"] == pytest.approx(spread, rel=0.15)
    assert half_widths(found) == pytest.approx(stats.t.ppf(0.975, 6) * spread, rel=0.15)


@pytest.mark.parametrize(("gap", "warns"), [(1, True), (0, False), (-1, False)])
def test_only_walks_that_find_more_than_the_sample_cast_doubt_on_it(gap, warns):
    surrogate, rng = KnownProcess(0.01), np.random.default_rng(1)
    sample = Predictions.of(surrogate, *draw_around(np.array([[LEVEL, 0]]), 20_000, rng))
    population = Candidates(sample, LEVEL + 1e-9, True, np.log(TRUTH) + gap, 0.01)
    goal = Goal("probability", 1, (np.sinh(LEVEL),))
    found = SurrogateEstimate(surrogate, [population], 0.0).answer(goal)
    assert (bool(found.diagnostics), found.cov > 0.5) == (warns, warns)


def test_a_quantiles_interval_is_as_wide_as_the_surrogates_error():
    found = answer(KnownProcess(0.05), 20_000, goal=Goal("quantile", 1, probability=TRUTH))
    low, high = np.arcsinh(found.interval)
    assert np.arcsinh(found.estimate) == pytest.approx(LEVEL, abs=0.02)
    assert [LEVEL - low, high - LEVEL] == pytest.approx([stats.t.ppf(0.975, 6) * 0.05] * 2, rel=0.2)


def test_the_interval_of_an_exact_surrogate_covers_as_often_as_it_claims():
    exact = KnownProcess(0.0)
    intervals = [answer(exact, 1000, seed, confidence=0.8).interval for seed in range(400)]
    # The bounds are three standard errors from 0.8.
    assert 0.74 < np.mean([low < TRUTH < high for low, high in intervals]) < 0.86


def test_drifting_estimates_widen_the_interval():
    found = answer(KnownProcess(0.0), 20_000, drift=0.2)
    assert half_widths(found) == pytest.approx(stats.t.ppf(0.975, 6) * 0.2, rel=0.02)
