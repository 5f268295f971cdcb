import numpy as np
import pytest
from scipy import stats

from hpc_rare.inputs.space import standard_space
from hpc_rare.modes.directions import Modes
from hpc_rare.modes.shrinking import Shrinkage, Shrinking

NONE, FIRST_AXIS = Modes(np.empty((0, 3)), np.empty(0)), Modes(np.eye(3)[:1], np.array([3.0]))


def shrunk(g, known, seed):
    task = Shrinking("a", Shrinkage(standard_space(3), 1, 0.0, known, 200, 600, 2.5, False), seed)
    while not task.done:
        points = task.ask()
        assert len(np.unique(points, axis=0)) == len(points)
        task.tell(g(points))
    return task.particles


@pytest.mark.parametrize(("known", "least_seen"), [(NONE, 0), (FIRST_AXIS, 0.95)])
def test_each_mode_gets_its_probability_and_a_minor_one_is_kept(known, least_seen):
    found = [shrunk(lambda x: np.max(x[:, :2] - [3.5, 4.3], axis=1), known, s) for s in range(150)]
    masses = np.array(
        [np.exp(p.log_probability) * np.bincount(p.z[:, 0] < 3.5, p.weights, 2) for p in found]
    )
    errors = masses.mean(axis=0) - stats.norm.sf([3.5, 4.3])
    assert np.all(np.abs(errors) < 3.5 * stats.sem(masses))
    assert np.mean(masses[:, 1] > 0) >= least_seen
    assert all(p.correction == 0 for p in found)


def test_the_denominators_make_up_for_rays_that_leave_again():
    found = [shrunk(lambda x: 0.9 - np.abs(x[:, 0] - 3.9), NONE, seed) for seed in range(100)]
    ratios = np.exp([p.log_probability for p in found]) / -np.diff(stats.norm.sf([3, 4.8]))
    assert abs(ratios.mean() - 1) < 3.5 * stats.sem(ratios)
    assert np.mean(ratios * np.exp([-p.correction for p in found])) < 1 - 3.5 * stats.sem(ratios)


def half_space_states(rng, axes, count, dimension=60):
    states = rng.standard_normal((count, dimension))
    beyond = stats.truncnorm(4.5, np.inf).rvs(count, random_state=rng)
    states[np.arange(count), rng.choice(axes, count)] = beyond
    return states


def test_only_a_mode_that_both_halves_have_is_known():
    rng = np.random.default_rng(1)
    modes = Modes.fit(half_space_states(rng, [0, 1, 2], 900), half_space_states(rng, [0, 1], 900))
    assert sorted(modes.directions.argmax(axis=1)) == [0, 1]
    assert modes.hold(half_space_states(rng, [0, 1], 2000)).mean() > 0.99
    assert modes.hold(half_space_states(rng, [2], 2000)).mean() < 0.01


def test_related_states_in_many_dimensions_are_not_a_mode():
    rng = np.random.default_rng(1)
    halves = (np.repeat(rng.standard_normal((10, 200)), 50, axis=0) for _ in range(2))
    assert not len(Modes.fit(*halves).cuts)
