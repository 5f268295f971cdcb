"""The methods that share the learning loop of `bmp`."""

import numpy as np
import pytest
from scipy import special, stats

import hpc_rare
from hpc_rare import JobError
from tests.commands import ROOT


def bent(x):
    return x[:, 0] + 0.3 * np.sin(x[:, 1])


def truth(threshold):
    nodes, weights = special.roots_hermitenorm(60)
    return weights @ special.ndtr(0.3 * np.sin(nodes) - threshold) / weights.sum()


def estimate(method, g=bent, inputs=2, **keywords):
    keywords = {"vectorized": True, "seed": 1, "confidence": 0.999, **keywords}
    return hpc_rare.probability(g, inputs, method=method, **keywords)


def assert_covers(result, value):
    assert result.interval[0] < value < result.interval[1]


@pytest.mark.parametrize("above", [2.5, 5], ids=["population", "walks"])
def test_ak_mcs_stops_by_its_own_rule(above):
    result = estimate("ak-mcs", above=above, points=6)
    assert (result.calls < 80, result.warnings) == (True, [])
    assert_covers(result, truth(above))
    assert result.cov < 0.03


def test_bss_climbs_through_levels(tmp_path):
    result = estimate("bss", above=5, calls=40, points=2, out=tmp_path)
    assert_covers(result, truth(5))
    levels = hpc_rare.export(tmp_path)["output"][10:].reshape(-1, 2).mean(axis=1)
    assert levels[0] < 2 < levels[2] < 4 < levels[-1]


@pytest.mark.parametrize(
    "keys",
    [{"criterion": "timse"}, {"criterion": "margin"}, {"criterion": "u", "trend": "pce"}],
    ids=str,
)
def test_any_criterion_serves_any_kriging_method(keys):
    result = estimate("bmp", above=4.5, calls=34, points=8, **keys)
    assert_covers(result, truth(4.5))
    assert result.cov < 0.05


def test_meta_is_corrects_a_surrogate_that_cannot_learn_the_model():
    def rough(x):
        return x[:, 0] + 0.25 * np.sin(500 * x[:, 1])

    exact = special.ndtr(0.25 * np.sin(np.linspace(0, 2 * np.pi, 1000)) - 4).mean()
    result = estimate("meta-is", rough, above=4, calls=240, points=90)
    assert result.details["draws"] == 60
    assert result.cov == np.hypot(result.details["augmented_cov"], result.details["correction_cov"])
    assert result.details["correction_cov"] > 0.05
    assert_covers(result, exact)


def test_meta_is_extends_with_a_new_correction(tmp_path):
    keys = {"above": 4, "points": 30, "out": tmp_path}
    first = estimate("meta-is", calls=60, **keys)
    assert estimate("meta-is", calls=60, **keys) == first == hpc_rare.load(tmp_path)
    second = estimate("meta-is", calls=110, **keys)
    assert second.calls == 110
    assert second.details["augmented"] != first.details["augmented"]
    assert_covers(second, truth(4))
    assert "no correction" in estimate("meta-is", above=4, calls=12).warnings[0]


def test_smart_needs_only_the_side_and_says_what_it_leaves_out():
    result = estimate("smart", lambda x: np.floor(4 * bent(x)), above=13.5, calls=220, points=12)
    assert result.estimate == pytest.approx(truth(3.5), rel=0.1)
    low, high = result.details["margin_bounds"]
    assert low < result.estimate < high
    assert "leaves out the error of the classifier" in " ".join(result.warnings)
    assert estimate("smart", lambda x: np.tanh(x[:, 0]), above=2, calls=60).estimate is None


def test_pce_recovers_a_polynomial_in_inputs_of_any_law():
    inputs = {"a": stats.gamma(3), "b": stats.uniform(-1, 2), "c": stats.binom(2, 0.5)}

    def g(a, b, c):
        return 5 + 2 * a + 3 * (a - 3) * b + b**3 + c**2

    result = hpc_rare.mean(g, inputs, method="pce", calls=60, vectorized=True, seed=1)
    assert result.estimate == pytest.approx(12.5, rel=1e-7)
    assert result.details["leave_one_out_error"] < 1e-15
    alone, joint = np.array([12, 1 / 7, 2.25]), np.array([9, 9, 0])
    for key, parts in (("sobol_first", alone), ("sobol_total", alone + joint)):
        assert list(result.details[key].values()) == pytest.approx(parts / (alone.sum() + 9), 1e-3)


def test_pce_gives_the_sobol_indices_of_ishigami():
    result = hpc_rare.run(ROOT / "jobs/ishigami.toml", out=None)
    assert_covers(result, 3.5)
    first, total = (list(result.details[f"sobol_{kind}"].values()) for kind in ("first", "total"))
    assert first + total == pytest.approx([0.3139, 0.4424, 0, 0.5576, 0.4424, 0.2437], abs=0.01)


def test_pce_gives_the_tail_and_the_mean_with_dependent_inputs(tmp_path):
    inputs, keys = {"a": stats.norm(), "b": stats.norm()}, {"pearson": [["a", "b", 0.5]]}
    result = estimate("pce", lambda a, b: (a + b) ** 2, inputs, above=48, out=tmp_path, **keys)
    assert_covers(result, 2 * special.ndtr(-4))
    assert "leaves out the error of the expansion" in result.warnings[0]
    assert "sobol_first" not in result.details
    assert_covers(hpc_rare.load(tmp_path, mean=True), 3)
    assert_covers(hpc_rare.load(tmp_path, quantile=2 * special.ndtr(-3)), 27)


def test_pce_warns_of_a_model_that_it_cannot_fit():
    result = estimate("pce", lambda x: np.sin(9 * x.prod(axis=1)), above=0.5, calls=60)
    assert "expansion is poor" in " ".join(result.warnings)


@pytest.mark.parametrize(
    ("method", "keys", "message"),
    [
        ("smart", {"criterion": "u"}, "would ignore it"),
        ("pce", {"covariance": "gauss"}, "would ignore it"),
        ("meta-is", {"above": [1, 2]}, "one threshold"),
    ],
)
def test_keys_of_other_methods_are_refused(method, keys, message):
    with pytest.raises(JobError, match=message):
        estimate(method, **{"above": 1, **keys})
