"""Importance sampling and the classical estimators."""

import numpy as np
import pytest
from scipy import special, stats

import hpc_rare
from hpc_rare import JobError
from hpc_rare.densities.mixture import Mixture
from tests.commands import ROOT


def first(x):
    return x[:, 0]


def estimate(method, g=first, inputs=2, **keys):
    return hpc_rare.probability(g, inputs, method=method, **{"vectorized": True, "seed": 1, **keys})


def assert_agrees(result, truth):
    assert abs(np.log(result.estimate / truth)) < 3.5 * result.cov


def test_the_mixtures_weights_are_those_of_its_draws():
    rng = np.random.default_rng(1)
    points = rng.normal(size=(2000, 3)) * [0.3, 1, 1.1] + rng.choice([-1.5, 1.5], (2000, 1)) * [
        1,
        0,
        0,
    ]
    mixture = Mixture.fit(points, np.ones(2000), 2000)
    weights = np.exp(mixture.log_weights(mixture.draw(rng, 200_000)))
    assert len(mixture.modes) == 2
    assert weights.mean() == pytest.approx(1, abs=3.5 * stats.sem(weights))


@pytest.mark.parametrize(
    ("g", "inputs", "above", "truth"),
    [
        (first, 1, 6, special.ndtr(-6)),
        (lambda x: x.sum(axis=1) / 10, 100, 4, special.ndtr(-4)),
        (lambda x: np.maximum(x[:, 0], 0.9 * x[:, 1]), 3, 4.5, special.ndtr([-4.5, -5]).sum()),
        (lambda x: np.floor(x[:, 0]), 2, 3.5, special.ndtr(-4)),
        (first, 2, 0, 0.5),
    ],
    ids=["one input", "100 inputs", "two modes", "stairs", "common"],
)
def test_importance(g, inputs, above, truth):
    result = estimate("importance", g, inputs, above=above)
    assert_agrees(result, truth)
    assert (result.calls, result.warnings) == (100_000, [])
    assert result.cov < 0.015


def test_importance_leaves_thirty_modes_to_the_walks():
    result = estimate("importance", lambda x: x.max(axis=1), 30, above=5.5)
    assert_agrees(result, 30 * special.ndtr(-5.5))
    assert result.details["answered_by"] == "walks"
    assert "given up" in result.warnings[0]
    assert 70_000 < result.calls <= 100_000


def test_importance_at_its_limits():
    assert estimate("importance", above=-50).estimate == pytest.approx(1, abs=0.02)
    assert "ran out" in estimate("importance", above=9, calls=3000).warnings[0]
    assert estimate("importance", lambda x: 0 * x[:, 0], above=1).estimate is None


def test_importance_from_an_existing_run_until_a_cov(tmp_path):
    estimate("walks", above=4, walks=2000, out=tmp_path / "pilot")
    result = estimate(
        "importance", above=4, pilot=tmp_path / "pilot", cov=0.02, out=tmp_path / "run"
    )
    assert_agrees(result, special.ndtr(-4))
    assert result.cov <= 0.02
    assert result.calls < 60_000
    assert hpc_rare.load(tmp_path / "run") == result
    with pytest.raises(JobError, match="another model"):
        estimate("importance", lambda x: x[:, 1], above=4, pilot=tmp_path / "pilot")


def test_monte_carlo_has_the_exact_binomial_interval(tmp_path):
    estimate("monte-carlo", above=2, calls=1500, out=tmp_path)
    result = estimate("monte-carlo", above=2, calls=40_000, out=tmp_path)
    exact = stats.binomtest(result.details["failures"], 40_000).proportion_ci()
    assert (result.calls, result.interval) == (40_000, pytest.approx(exact))
    assert_agrees(result, special.ndtr(-2))
    nothing = estimate("monte-carlo", above=9, calls=1000)
    assert nothing.interval == pytest.approx((0, 1 - 0.025 ** (1 / 1000)))


@pytest.mark.parametrize("method", ["subset", "ams"])
@pytest.mark.slow
def test_splitting_is_unbiased_under_ties_with_an_honest_error(method):
    keys = {"g": lambda x: np.floor(2 * x[:, 0]), "above": 6.5, "samples": 2000}
    results = [estimate(method, **keys, seed=seed) for seed in range(50)]
    ratios = np.array([result.estimate for result in results]) / special.ndtr(-3.5)
    assert abs(ratios.mean() - 1) < 3.5 * stats.sem(ratios)
    assert np.mean([result.cov for result in results]) == pytest.approx(ratios.std(), rel=0.35)
    assert estimate(method, lambda x: 0 * x[:, 0], above=1, samples=100).estimate is None


@pytest.mark.parametrize(("name", "beta"), [("oscillator6", 5.5344), ("oscillator8", 4.4712)])
def test_form_on_the_oscillators(name, beta):
    result = hpc_rare.run(ROOT / f"jobs/{name}.toml", out=None, method="form")
    assert result.details["design_point_beta"] == pytest.approx(beta, abs=1e-4)
    assert (result.interval, result.cov) == (None, None)
    assert "approximation" in result.warnings[0]


@pytest.mark.parametrize("index", [3, -2])
def test_sorm_on_a_paraboloid(index):
    def g(x):
        return x[:, 0] - 0.1 * (x[:, 1] + x[:, 2]) ** 2 / 2 + 0.03 * (x[:, 1] - x[:, 2]) ** 2 / 2

    result = estimate("sorm", g, 3, above=index)
    far_side = special.ndtr(-abs(index)) / np.sqrt((1 + 0.2 * index) * (1 - 0.06 * index))
    assert result.estimate == pytest.approx(far_side if index > 0 else 1 - far_side, rel=1e-3)
    assert result.details["importance_factors"]["x[0]"] == pytest.approx(1, abs=1e-4)


def test_form_tells_of_other_design_points_and_of_none():
    assert (
        len(estimate("form", lambda x: np.abs(x[:, 0] + 0.1), above=3).details["other_betas"]) == 1
    )
    assert estimate("form", lambda x: np.floor(x[:, 0]), above=3).estimate is None


@pytest.mark.parametrize("method", ["walks", "subset", "importance"])
def test_drivers(method, tmp_path):
    inputs = {"idle": stats.bernoulli(0.5), "either": stats.norm(10, 2), "push": stats.gumbel_r()}
    estimate(
        method,
        lambda either, push, idle: np.abs(either - 10) + push / 5,
        inputs,
        above=8,
        out=tmp_path,
    )
    table = hpc_rare.export(tmp_path, "drivers")
    assert table["input"].tolist() == ["either", "push", "idle"]
    assert table["failure_5%"][0] < 3 < table["usual_median"][0] < 17 < table["failure_95%"][0]
