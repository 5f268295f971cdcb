"""Importance sampling of P[X > 3] from a unit normal about 3, whose moments are known exactly."""

import numpy as np
import pytest
from scipy import special

from hpc_rare.evidence.sample import WeightedSample

COUNT, LEVEL = 20_000, 3.0
TRUTH = special.ndtr(-LEVEL)


def moment(power):
    """Of a weight over the probability, with 0 for a safe draw."""
    tilt = np.exp(power * (power - 1) * LEVEL**2 / 2)
    return tilt * special.ndtr(-power * LEVEL) / TRUTH**power


def log_weights(points):
    return LEVEL**2 / 2 - LEVEL * points


def failures():
    draws = np.random.default_rng(1).normal(LEVEL, size=COUNT)
    return log_weights(draws[draws > LEVEL])


def test_the_estimate_and_its_error_are_the_exact_ones():
    sample = WeightedSample.independent(failures(), COUNT)
    found, cov = sample.expect(), np.sqrt((moment(2) - 1) / COUNT)
    assert found.mean == pytest.approx(TRUTH, rel=3.5 * cov)
    error = np.sqrt((moment(4) - moment(2) ** 2) / COUNT)
    assert COUNT * found.cov**2 + 1 == pytest.approx(moment(2), abs=3.5 * error)
    assert not sample.is_dominated


def test_a_second_opinion_raises_the_error_and_never_lowers_it():
    covs = [
        WeightedSample.independent(failures(), COUNT, least_spread=spread).expect().cov
        for spread in (0, 1, 100)
    ]
    assert covs == pytest.approx([covs[0], covs[0], np.sqrt(100 / COUNT)])


def test_one_large_weight_dominates():
    logs = np.append(failures(), np.log(0.3 * COUNT * TRUTH))
    assert WeightedSample.independent(logs, COUNT).is_dominated


def test_weights_whose_squares_underflow_keep_their_error():
    usual, tiny = (WeightedSample.independent(failures() - s, COUNT).expect() for s in (0, 600))
    assert (tiny.mean * np.exp(600), tiny.cov) == pytest.approx((usual.mean, usual.cov))
