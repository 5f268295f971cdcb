import numpy as np
import pytest
from scipy import optimize, stats
from scipy.spatial.distance import pdist
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from hpc_rare.surrogates import designs
from hpc_rare.surrogates.kriging.covariance import TRENDS
from hpc_rare.surrogates.kriging.criteria import Misclassification, expected_alpha, expected_gamma
from hpc_rare.surrogates.kriging.fitting import Family
from hpc_rare.surrogates.kriging.process import Kriging, Prior, observe

KERNELS = ["matern52", "matern32", "gauss", "exponential", "power-exponential"]
RNG = np.random.default_rng(1)
POINTS, NEW, LENGTHS = RNG.normal(size=(30, 2)), RNG.normal(size=(6, 2)), np.array([0.7, 1.5])


def smooth(x):
    return np.sin(x[:, 0]) + x[:, 1] ** 2 / 4


def process(kernel="matern52", trend="constant", points=POINTS):
    return Kriging(Prior(kernel, trend, LENGTHS, 1e-6), points, smooth(points))


@pytest.mark.parametrize(
    ("kernel", "nu"),
    [("matern52", 2.5), ("matern32", 1.5), ("exponential", 0.5), ("gauss", np.inf)],
)
@pytest.mark.parametrize("trend", ["none", "constant", "linear"])
def test_against_scikit_learn(kernel, nu, trend):
    # A trend is the limit of a very wide prior on its coefficients.
    wide = {"none": 1e-30, "constant": 1e5, "linear": 1e5 * kernels.DotProduct(1)}[trend]
    theirs = GaussianProcessRegressor(
        kernels.Matern(LENGTHS, nu=nu) + wide, alpha=1e-6, optimizer=None
    )
    offset, ours = smooth(POINTS).mean(), process(kernel, trend)
    mean, covariance = theirs.fit(POINTS, smooth(POINTS) - offset).predict(NEW, return_cov=True)
    assert ours.predict(NEW)[0] == pytest.approx(mean + offset, abs=1e-4)
    assert ours.covariance(NEW) / ours.variance == pytest.approx(covariance, abs=2e-5)
    assert ours.predict(NEW)[1] ** 2 == pytest.approx(np.diag(ours.covariance(NEW)))


@pytest.mark.parametrize("trend", TRENDS[1:])
def test_leave_one_out_and_the_update_match_refitting(trend):
    whole, rest = process(trend=trend), process(trend=trend, points=POINTS[1:])
    error, deviation = (column[0] for column in whole.leave_one_out())
    mean, spread = rest.predict(POINTS[:1])
    assert error == pytest.approx(smooth(POINTS)[0] - mean[0], rel=1e-6)
    assert deviation**2 / whole.variance == pytest.approx(spread[0] ** 2 / rest.variance, rel=1e-6)
    updated = observe(rest.covariance(np.vstack([POINTS[:1], NEW])), 0)[1:, 1:] / rest.variance
    assert updated == pytest.approx(whole.covariance(NEW) / whole.variance, abs=1e-9)


@pytest.mark.parametrize("criterion", ["likelihood", "leave-one-out"])
@pytest.mark.parametrize("kernel", KERNELS)
def test_the_gradient_of_the_fit(kernel, criterion):
    family, at = Family(kernel, "linear", criterion), np.array([0, 0.3, 1, -2, -6, 1.5, 0.2, 0.1])
    numeric = optimize.approx_fprime(at, lambda x: family.loss(x, POINTS, smooth(POINTS))[0], 1e-6)
    free = slice(None if criterion == "likelihood" else -2)
    gradient = family.loss(at, POINTS, smooth(POINTS))[1]
    assert gradient[free] == pytest.approx(numeric[free], rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("criterion", ["likelihood", "leave-one-out"])
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-150, 0), (1e150, 0), (1, 1e9)])
def test_any_scale_with_duplicates_and_a_flat_region(scale, offset, criterion):
    points = np.vstack([POINTS, POINTS[:3], POINTS[:3] + 1e-12])
    family, outputs = Family(criterion=criterion), offset + scale * np.maximum(smooth(points), -0.5)
    fitted, warp = family.build(
        family.fit(points, outputs, None, np.random.default_rng(2)), points, outputs
    )
    predicted = (warp.inverse(fitted.predict(NEW / 2)[0]) - offset) / scale
    assert predicted == pytest.approx(np.maximum(smooth(NEW / 2), -0.5), abs=0.1)


def test_the_criteria_are_the_expectations_that_they_claim_to_be():
    covariance, count = process(points=POINTS[:5]).covariance(NEW), len(NEW)
    deviation, rng = np.sqrt(np.diag(covariance)), np.random.default_rng(3)
    pairs = Misclassification(
        rng.normal(size=count) * deviation, rng.random(count), np.zeros(count), deviation**2
    )
    outcomes = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)[:, None]
    for index in range(count):
        gap = pairs.gap + outcomes * covariance[index] / deviation[index]
        chance = stats.norm.cdf(gap / np.sqrt(np.abs(np.diag(observe(covariance, index))) + 1e-30))
        gamma, alpha = (chance * (1 - chance)) @ pairs.weight, chance @ pairs.weight
        assert expected_gamma(pairs, covariance)[index] == pytest.approx(gamma.mean(), rel=1e-3)
        # Eleven nodes place the step of the candidate's own indicator only roughly.
        assert expected_alpha(pairs, covariance)[index] == pytest.approx(-alpha.var(), rel=0.35)


@pytest.mark.parametrize("name", ["ball", "lhs", "sobol", "strauss"])
def test_designs_fill_the_ball(name):
    points = designs.first_design(name, 40, 3, np.random.default_rng(1))
    assert 0.9 < np.linalg.norm(points, axis=1).max() <= 1
    assert np.abs(points.mean(axis=0)).max() < 0.25
    assert pdist(points).min() > 0.05


def test_the_latin_hypercube_is_latin_and_spread_out():
    rng = np.random.default_rng(1)
    points = designs.maximin_lhs(20, 3, rng)
    assert np.all(np.sort(points * 20, axis=0).T.astype(int) == np.arange(20))
    assert pdist(points).min() > max(pdist(rng.permuted(points, axis=0)).min() for _ in range(100))


def test_observing_a_point_without_variance_does_not_blow_rounding_up():
    covariance = np.array([[-1e-20, 1e-18], [1e-18, 1e-16]])
    assert np.abs(observe(covariance, 0)).max() <= 1e-16
