"""Importance sampling of P[X > 3] from a unit normal about 3, whose moments are known exactly."""

import numpy as np
import pytest
from scipy import special, stats

from hpc_rare.estimators.weights import Weighted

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


@pytest.mark.parametrize("witnesses", [0, COUNT])
def test_the_estimate_and_its_error_are_the_exact_ones(witnesses):
    given_failure = stats.truncnorm(LEVEL, np.inf).rvs(witnesses, random_state=2)
    witness = log_weights(given_failure) if witnesses else np.array([-np.inf])
    found, cov = Weighted(failures(), COUNT, witness), np.sqrt((moment(2) - 1) / COUNT)
    assert np.exp(found.log_estimate) == pytest.approx(TRUTH, rel=3.5 * cov)
    error = np.sqrt((moment(4) - moment(2) ** 2) / COUNT)
    assert COUNT * found.cov**2 + 1 == pytest.approx(moment(2), abs=3.5 * error)
    assert not found.dominated()


def test_a_witness_in_a_region_that_the_draws_missed_raises_the_error():
    estimate = Weighted(failures(), COUNT, np.array([-np.inf])).log_estimate
    found = Weighted(failures(), COUNT, estimate + np.log([2, 200]))
    assert found.cov == pytest.approx(np.sqrt(100 / COUNT))


def test_one_large_weight_dominates():
    logs = np.append(failures(), np.log(0.3 * COUNT * TRUTH))
    assert Weighted(logs, COUNT, np.array([-np.inf])).dominated()
