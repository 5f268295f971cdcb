"""The mixture's density, draws and fit, against normal laws that are known exactly."""

import numpy as np
import pytest
from scipy import special, stats

from hpc_rare.densities.fitting import nearest_direction, shrunk_covariance, unit_vectors
from hpc_rare.densities.mixture import Component, Mixture, tempered

AXIS = np.array([[0.6], [0.8], [0.0]])
MIXTURE = Mixture(
    [
        Component(0.8, np.array([3.0, 0, 0]), AXIS, np.array([0.3]), 1.5),
        Component(0.2, np.array([0, -2.0, 1]), AXIS[:, :0], np.empty(0), 0.7),
    ]
)
COVARIANCES = [1.5 * np.eye(3) - 1.2 * AXIS @ AXIS.T, 0.7 * np.eye(3)]
PARTS = list(zip(MIXTURE.components, COVARIANCES, strict=True))


def test_a_weight_is_the_ratio_of_the_exact_densities():
    points = 2 * np.random.default_rng(1).standard_normal((50, 3))
    ours = sum(c.weight * stats.multivariate_normal(c.mean, cov).pdf(points) for c, cov in PARTS)
    expected = stats.norm.logpdf(points).sum(axis=1) - np.log(ours)
    assert MIXTURE.log_weights(points) == pytest.approx(expected)
    assert Mixture.from_state(MIXTURE.state()).log_weights(points) == pytest.approx(expected)


@pytest.mark.parametrize("view", [*np.eye(3), AXIS[:, 0]], ids=["x", "y", "z", "axis"])
def test_draws_follow_the_exact_law(view):
    def cdf(x):
        return sum(
            c.weight * stats.norm.cdf(x, c.mean @ view, np.sqrt(view @ cov @ view))
            for c, cov in PARTS
        )

    assert stats.kstest(MIXTURE.draw(np.random.default_rng(1), 20_000) @ view, cdf).pvalue > 1e-3


def test_a_fit_follows_the_weights_and_not_the_points():
    points = np.random.default_rng(1).standard_normal((5000, 2))
    weights, ess = tempered(0.7 * points[:, 0], 0)  # They shift the law by 0.7.
    mixture = Mixture.fit(points, weights, ess)
    (mode,) = mixture.modes
    error = np.sqrt(weights**2 @ (points - [0.7, 0]) ** 2).max()
    assert mode.mean == pytest.approx([0.7, 0], abs=3.5 * error)
    assert sum(component.weight for component in mixture.components) == pytest.approx(1)


def test_tempering_flattens_the_weights_no_more_than_it_must():
    logs = 5 * np.random.default_rng(1).standard_normal(1000)
    assert tempered(logs, 0)[0] == pytest.approx(special.softmax(logs))
    weights, ess = tempered(logs, 100)
    assert ess == pytest.approx(1 / np.sum(weights**2))
    assert 100 <= ess < 300


def test_points_go_to_the_direction_along_which_they_lie_furthest():
    directions = unit_vectors(np.array([[2.0, 0], [-3, 4], [0, 0]]))
    along, labels = nearest_direction(np.array([[5.0, 1], [0, 5], [-1, -5]]), directions)
    assert along == pytest.approx([5, 4, 0])
    assert labels.tolist() == [0, 1, 2]


def test_imaginary_points_have_unit_variance():
    assert shrunk_covariance(np.diag([0.0, 18]), 6, 2) == pytest.approx(np.diag([0.25, 2.5]))
