import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from hpc_rare import JobError
from tests.inputs.spaces import read_space

FAR = np.array([0.3, 2, 5, 9, 15, 30.0])


def space_of(**inputs):
    return read_space(inputs)


def marginal(law):
    return space_of(x=law).marginals[0]


def moments(law):
    scores = np.linspace(-12, 12, 200_001)
    weights = stats.norm.pdf(scores) / stats.norm.pdf(scores).sum()
    values = marginal(law)(scores)
    mean = weights @ values
    return mean, np.sqrt(weights @ (values - mean) ** 2)


@pytest.mark.parametrize(
    "name",
    [
        "normal",
        "lognormal",
        "gumbel",
        "weibull",
        "uniform",
        "gamma",
        "beta",
        "exponential",
        "triangular",
    ],
)
@pytest.mark.parametrize("spread", [{"std": 0.06}, {"cov": 0.2}])
def test_mean_and_spread_define_the_law(name, spread):
    assert moments({"distribution": name, "mean": 0.3, **spread}) == pytest.approx((0.3, 0.06))


@pytest.mark.parametrize(
    "law",
    [
        stats.norm(3, 2),
        stats.lognorm(0.4, scale=7),
        stats.gumbel_r(5, 2),
        stats.weibull_min(2.5, scale=3),
        stats.expon(scale=4),
        stats.gamma(2.5),
        stats.t(4),
        stats.logistic(),
        stats.gumbel_l(),
    ],
    ids=lambda law: law.dist.name,
)
def test_both_tails_hold_to_thirty_deviations(law):
    assert law.logsf(marginal(law)(FAR)) == pytest.approx(special.log_ndtr(-FAR), rel=1e-6)
    assert law.logcdf(marginal(law)(-FAR)) == pytest.approx(special.log_ndtr(-FAR), rel=1e-6)


@pytest.mark.parametrize(
    "law", [stats.uniform(0, 2), stats.triang(0.3), stats.triang(0), stats.beta(2, 5)]
)
def test_bounded_laws_resolve_the_end_at_zero(law):
    assert np.log(law.cdf(marginal(law)(-FAR))) == pytest.approx(special.log_ndtr(-FAR), rel=1e-6)
    assert law.sf(marginal(law)(FAR[:3])) == pytest.approx(special.ndtr(-FAR[:3]), rel=1e-6)


def test_a_tail_that_scipy_loses_is_rebuilt_from_the_density():
    class Exponential(stats.rv_continuous):
        def _logpdf(self, x):
            return -x

        def _pdf(self, x):
            return np.exp(-x)

        def _ppf(self, q):
            return -np.log(1 - q)

    assert marginal(Exponential(a=0)())(FAR) == pytest.approx(-special.log_ndtr(-FAR), rel=1e-5)


def test_new_style_scipy_objects():
    assert marginal(stats.Normal(mu=1, sigma=2))(FAR) == pytest.approx(1 + 2 * FAR)


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="this SciPy has no such discrete laws")
def test_a_new_style_discrete_law_maps_as_the_classic_one_does():
    law = stats.make_distribution(stats.poisson)(mu=3.0)
    assert marginal(law)(FAR).tolist() == marginal(stats.poisson(3))(FAR).tolist()


@pytest.mark.parametrize(("lower", "upper"), [(-1, 2), (0, np.inf), (-np.inf, -9), (20, 21)])
def test_truncation(lower, upper):
    law = {"distribution": "normal", "mean": 0, "std": 1, "lower": lower, "upper": upper}
    scores = np.array([-4, -1, 0.2, 3])
    expected = stats.truncnorm(lower, upper).ppf(special.ndtr(scores))
    assert marginal(law)(scores) == pytest.approx(expected, rel=1e-8)


def test_truncation_keeps_the_open_tail():
    half_normal = marginal({"distribution": "normal", "mean": 0, "std": 1, "lower": 0})
    assert np.log(2) + special.log_ndtr(-half_normal(FAR)) == pytest.approx(special.log_ndtr(-FAR))


def test_truncating_a_discrete_law_keeps_both_ends():
    law = marginal({"distribution": "poisson", "mu": 3, "lower": 2, "upper": 4})
    values = law(special.ndtri((np.arange(100_000) + 0.5) / 100_000))
    masses = stats.poisson(3).pmf([2, 3, 4])
    assert np.bincount(values.astype(int))[2:] / 100_000 == pytest.approx(
        masses / masses.sum(), abs=2e-5
    )


@pytest.mark.parametrize("law", [stats.poisson(4), stats.binom(2000, 0.1), stats.geom(0.3)])
def test_discrete_tails(law):
    values = marginal(law)(FAR)
    assert np.all(law.logsf(values) <= special.log_ndtr(-FAR))
    assert np.all(law.logsf(values - 1) > special.log_ndtr(-FAR))


def test_normal_and_lognormal_inputs_map_together_as_they_do_alone():
    space = space_of(
        a=stats.lognorm(0.4, 1, 3),
        b={"distribution": "normal", "mean": 5, "std": 2, "size": 2},
        c={"distribution": "lognormal", "mean": 7, "cov": 0.2, "size": 3},
        d=stats.norm(),
    )
    scores = np.random.default_rng(1).normal(0, 9, (50, 7))
    alone = [law(scores[:, c.span]) for c, law in zip(space.columns, space.marginals, strict=True)]
    assert np.array_equal(space.to_physical(scores), np.hstack(alone))


def test_each_coordinate_has_its_inputs_law():
    space = space_of(a={"distribution": "normal", "mean": 5, "std": 2, "size": 2}, b=stats.expon())
    a, b = space.marginals
    assert space.laws == [a, a, b]


def test_parameters_that_differ_only_by_case():
    assert marginal(stats.hypergeom(20, 7, 12))(np.array([0.0, 30])).tolist() == [4, 7]


@given(
    st.sampled_from(["normal", "lognormal", "gumbel", "weibull", "uniform", "gamma", "triangular"]),
    st.floats(1e-9, 1e12),
    st.floats(0.01, 1.5),
)
def test_maps_are_finite_and_never_decrease(name, mean, cov):
    values = marginal({"distribution": name, "mean": mean, "cov": cov})(np.linspace(-36, 36, 145))
    assert np.isfinite(values).all()
    assert np.all(np.diff(values) >= 0)


def correlated(**dependence):
    inputs = {"a": stats.lognorm(0.5), "b": stats.gumbel_r(), "c": stats.bernoulli(0.3)}
    space = read_space(inputs, **dependence)
    return space.to_physical(np.random.default_rng(1).standard_normal((400_000, 3))).T


def test_correlations_are_met():
    # Four standard errors; using the correlation unconverted would be off by 0.02 or more.
    for pair, (i, j) in {("a", "b"): (0, 1), ("b", "c"): (1, 2)}.items():
        x = correlated(pearson=[[*pair, -0.5]])
        assert stats.pearsonr(x[i], x[j]).statistic == pytest.approx(-0.5, abs=0.005)
        x = correlated(spearman=[[*pair, 0.55]])
        assert stats.spearmanr(x[i], x[j]).statistic == pytest.approx(0.55, abs=0.005)


@pytest.mark.parametrize(
    ("dependence", "message"),
    [
        ({"pearson": [["a", "b", -0.99]]}, "only allow a correlation from"),
        ({"spearman": [["a", "b", 0.9], ["a", "c", 0.7]]}, "not positive definite"),
        ({"spearman": [["a", "bb", 0.1]]}, "did you mean `b`"),
        ({"spearman": [["a", "b", 0.1], ["b", "a", 0.2]]}, "once"),
        ({"spearman": [["a", "b", 1]]}, "strictly between"),
    ],
)
def test_impossible_correlations(dependence, message):
    with pytest.raises(JobError, match=message):
        correlated(**dependence)
