"""The regression of a model's outputs, and the design points of its margins."""

import numpy as np
import pytest

from hpc_rare.surrogates.composite.design_points import DesignPoints
from hpc_rare.surrogates.composite.pieces import Pieces, Points
from hpc_rare.surrogates.composite.regression import Regression, Rows
from tests.surrogates.laws import LOGNORMAL, features_of, space_of

INPUTS, KNOWN = {"x": LOGNORMAL | {"cov": 0.3, "size": 8}}, 200
OUTPUTS = {
    "a load over a strength": lambda x: (x[:, 0] + 3 * x[:, 1] + 2 * x[:, 2]) / x[:, 3],
    "the size of a force over one": lambda x: np.abs(x[:, 0] - x[:, 1] + x[:, 2] - 1) / x[:, 3],
    "the worst of three": lambda x: np.max(x[:, :3] - x[:, 3:6], axis=1),
    "the best of four": lambda x: x[:, :4].min(axis=1) - 1,
    "the larger of two powers": lambda x: np.maximum(x[:, 0] ** 3 / x[:, 1], x[:, 2] * x[:, 3]),
}


def predicted(output, new, seed=1):
    """The predictions at `new` points and the truths there, and the error of the left-out ones."""
    rng, space = np.random.default_rng(seed), space_of(**INPUTS)
    normal = rng.standard_normal((KNOWN, 8), np.float32)
    values, truths = (output(space.to_physical(each.astype(float))) for each in (normal, new))
    rows, none = Rows(np.arange(KNOWN), np.ones(KNOWN), np.empty(0, int), 1.0), np.empty(0, int)
    fit = Regression(features_of(**INPUTS), normal, {"y": values[:, None]}, rows, none, rng)
    return fit(new)["y"][:, 0], truths, np.abs(fit.left_out["y"][:, 0] - values).mean()


@pytest.mark.parametrize("name", OUTPUTS)
def test_kinks_and_factors_are_followed_beyond_the_known_points(name):
    new = 1.5 * np.random.default_rng(2).standard_normal((500, 8), np.float32)
    found, truths, _ = predicted(OUTPUTS[name], new)
    assert np.abs(found - truths).mean() < 0.02 * truths.std()


def test_a_margin_that_has_never_passed_zero_is_still_seen_to():
    found, truths, _ = predicted(lambda x: x[:, :4].min(axis=1) - 2, np.full((1, 8), 3.5, "f4"))
    assert truths > 0.5 and found == pytest.approx(truths, rel=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_the_error_of_an_output_that_is_noise_is_not_understated(seed):
    new = np.random.default_rng(9).standard_normal((2000, 8), np.float32)
    found, truths, claimed = predicted(lambda x: 2 + np.sin(1e5 * x.sum(axis=1)), new, seed)
    assert claimed == pytest.approx(np.abs(found - truths).mean(), rel=4 * 0.48 / KNOWN**0.5)


def test_the_derivatives_of_pieces_are_those_of_their_values():
    rng = np.random.default_rng(3)
    points = Points(*rng.standard_normal((2, 30, 4)), np.ones(30), np.ones(30))
    pieces = Pieces(rng.standard_normal((3, 4)), 0.2 * rng.standard_normal(4), -1)
    step = 1e-6 * rng.standard_normal(16)
    up, down = (pieces.moved(side * step).softened(points, 0.4)[0] for side in (1, -1))
    assert pieces.softened(points, 0.4)[1] @ step == pytest.approx((up - down) / 2, rel=1e-5)


def test_a_margin_that_needs_four_inputs_at_once_has_its_design_point():
    found = DesignPoints.of(lambda u: u[:, :4].min(axis=1)[:, None] - np.array([1.5]), 12, True)
    assert found.distances == pytest.approx([3], abs=0.3)
    assert found.directions[0, :4] == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize("constant", [0.1, -7e200, 0.0])
def test_a_constant_output_is_left_as_it_is(constant):
    found, truths, _ = predicted(lambda x: np.full(len(x), constant), np.ones((3, 8), np.float32))
    assert found == pytest.approx(truths)


def test_an_element_that_is_noise_is_not_fitted_as_its_smooth_neighbours_are():
    rng, space = np.random.default_rng(1), space_of(**INPUTS)
    normal = rng.standard_normal((30, 8), np.float32)
    x = space.to_physical(normal.astype(float))
    values = np.column_stack([x, noise := np.sin(1e5 * x.sum(axis=1))])
    rows, none = Rows(np.arange(30), np.ones(30), np.empty(0, int), 1.0), np.empty(0, int)
    fit = Regression(features_of(**INPUTS), normal, {"y": values}, rows, none, rng)
    found = fit(far := 3 * rng.standard_normal((100, 8), np.float32))["y"]
    assert found[:, -1] == pytest.approx(noise.mean())
    assert found[:, :-1] == pytest.approx(space.to_physical(far.astype(float)), rel=0.02)
