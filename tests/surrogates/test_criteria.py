"""Where the criteria choose to simulate, in cases where the best place is plain."""

import numpy as np
import pytest
from scipy import stats

from hpc_rare.surrogates.candidates import Predictions
from hpc_rare.surrogates.kriging.criteria import choose
from tests.surrogates.known_process import KnownProcess

LEVEL = 3.0
INTEGRALS = ["j-gamma", "i-gamma", "j-alpha", "i-alpha", "timse"]


def chosen(surrogate, sample, criterion, count=1):
    return choose(surrogate, sample, [LEVEL], criterion, count, np.random.default_rng(1))


def along_a_line(surrogate, low, high, weigh=np.ones_like):
    first = np.linspace(low, high, 150)
    weight = weigh(first)
    return Predictions.of(surrogate, np.c_[first, 0 * first], weight / weight.sum())


def two_modes(surrogate, sizes, masses):
    """Tight clusters just below the level, with a second input of 2 and of -2."""
    normal = np.repeat([[LEVEL - 0.1, 2], [LEVEL - 0.1, -2]], sizes, axis=0)
    normal += 0.01 * np.random.default_rng(2).standard_normal(normal.shape)
    return Predictions.of(surrogate, normal, np.repeat(np.divide(masses, sizes), sizes))


@pytest.mark.parametrize("criterion", ["j-gamma", "j-alpha", "timse", "u"])
def test_the_best_candidate_is_on_the_limit_state(criterion):
    surrogate = KnownProcess(0.3, length=0.5)
    (point,) = chosen(surrogate, along_a_line(surrogate, 2, 4), criterion)
    assert point[0] == pytest.approx(LEVEL, abs=0.1)


@pytest.mark.parametrize("criterion", INTEGRALS)
@pytest.mark.parametrize("sizes", [(5, 60), (60, 5)])
def test_a_mode_counts_by_its_probability_and_not_by_its_candidates(criterion, sizes):
    surrogate = KnownProcess(0.3, length=0.5)
    (point,) = chosen(surrogate, two_modes(surrogate, sizes, [0.7, 0.3]), criterion)
    assert point[1] > 0


@pytest.mark.parametrize("criterion", [*INTEGRALS, "u"])
def test_a_batch_does_not_simulate_the_same_place_twice(criterion):
    surrogate = KnownProcess(0.3, length=0.5)
    points = chosen(surrogate, two_modes(surrogate, (30, 30), [0.7, 0.3]), criterion, 2)
    assert sorted(points[:, 1].round()) == [-2, 2]


@pytest.mark.parametrize("measure", ["gamma", "alpha"])
def test_only_the_integrated_criteria_look_at_the_levels_on_the_way(measure):
    surrogate = KnownProcess(lambda x: np.where(x[:, 0] < 2, 0.2, 0.02), length=0.5)
    sample = along_a_line(surrogate, -3, 4, stats.norm.pdf)
    assert chosen(surrogate, sample, f"i-{measure}")[0, 0] < 2
    assert chosen(surrogate, sample, f"j-{measure}")[0, 0] == pytest.approx(LEVEL, abs=0.2)


@pytest.mark.parametrize("criterion", ["j-gamma", "u", "margin"])
def test_nothing_is_proposed_next_to_a_crash(criterion):
    surrogate = KnownProcess(0.3, length=0.5, crash_at=[LEVEL - 0.1, 2])
    points = chosen(surrogate, two_modes(surrogate, (30, 30), [0.9, 0.1]), criterion, 3)
    assert points[:, 1].round().tolist() == [-2, -2, -2]
