"""The methods that share the learning loop of `bmp`."""

import numpy as np
import pytest
from scipy import special, stats

import hpc_rare
from hpc_rare import JobError
from hpc_rare.surrogates.kriging.particles import KrigedParticles
from hpc_rare.surrogates.svm.stages import stage_counts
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
    assert (result.calls < 100, result.warnings) == (True, [])
    assert_covers(result, truth(above))
    assert result.cov < 0.03


def test_bss_climbs_through_levels_and_answers_by_its_particles(tmp_path, small_populations):
    result = estimate("bss", above=5, calls=40, points=2, samples=1000, out=tmp_path)
    assert_covers(result, truth(5))
    assert result.details["kriging_estimate"] == pytest.approx(truth(5), rel=0.1)
    assert 0.2 < result.cov < 0.4
    levels = hpc_rare.export(tmp_path)["output"][10:].reshape(-1, 2).mean(axis=1)
    assert levels[0] < 2 < levels[2] < 4 < levels[-1]


def test_bss_adds_populations_for_a_cov(small_populations):
    result = estimate("bss", above=3, calls=22, points=4, samples=500, cov=0.08)
    assert_covers(result, truth(3))
    assert result.cov < 0.08 < 2 * result.cov


def test_the_particles_of_bss_are_unbiased_and_know_their_error():
    class Blurred:
        def predict(self, normal):
            return normal[:, 0], np.full(len(normal), 0.3)

    rng, exact = np.random.default_rng(1), special.ndtr(-4 / np.sqrt(1.09))
    found = [KrigedParticles.drawn(500, 2, rng).at_last(Blurred(), 4, rng) for _ in range(225)]
    ratios = np.exp([-each.depth for each in found]) / exact
    assert ratios.mean() == pytest.approx(1, abs=3.5 * ratios.std() / 15)
    claimed = np.mean([each.spread().variance for each in found])
    assert claimed == pytest.approx(np.log(ratios).var(), rel=3.5 * np.sqrt(2 / 225))


def test_the_stages_of_smart_turn_from_the_margin_to_the_points_that_switch():
    counts = [stage_counts(progress, 10) for progress in (0.05, 0.14, 0.33, 0.4, 2)]
    assert counts == [(10, 0, 0), (8, 2, 0), (4, 5, 1), (0, 9, 1), (0, 9, 1)]


@pytest.mark.parametrize(
    "keys",
    [{"criterion": "timse"}, {"criterion": "margin"}, {"criterion": "u", "trend": "pce"}],
    ids=str,
)
def test_any_criterion_serves_any_kriging_method(keys):
    result = estimate("bmp", above=4.5, calls=34, points=8, **keys)
    assert_covers(result, truth(4.5))
    assert result.cov < 0.05


def test_meta_is_corrects_a_surrogate_that_cannot_learn_the_model(small_populations):
    def rough(x):
        return x[:, 0] + 0.25 * np.sin(500 * x[:, 1])

    exact = special.ndtr(0.25 * np.sin(np.linspace(0, 2 * np.pi, 1000)) - 4).mean()
    result = estimate("meta-is", rough, above=4, calls=240, points=90)
    assert result.details["draws"] == 60
    assert result.cov == np.hypot(result.details["augmented_cov"], result.details["correction_cov"])
    assert result.details["correction_cov"] > 0.05
    assert_covers(result, exact)


def test_meta_is_extends_with_a_new_correction(tmp_path, small_populations):
    keys = {"above": 4, "points": 30, "out": tmp_path}
    first = estimate("meta-is", calls=60, **keys)
    assert estimate("meta-is", calls=60, **keys) == first == hpc_rare.load(tmp_path)
    second = estimate("meta-is", calls=110, **keys)
    assert second.calls == 110
    assert second.details["augmented"] != first.details["augmented"]
    assert_covers(second, truth(4))
    short = estimate("meta-is", above=4, calls=29, points=20)
    assert (short.calls, "no correction" in short.warnings[0]) == (29, True)


def test_smart_needs_only_the_side_and_says_what_it_leaves_out():
    result = estimate("smart", lambda x: np.floor(4 * bent(x)), above=13.5, calls=220, points=12)
    assert result.estimate == pytest.approx(truth(3.5), rel=0.1)
    assert_covers(result, truth(3.5))
    assert "rough allowance for the error of the classifier" in " ".join(result.warnings)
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
    assert "rough allowance for the error of the expansion" in result.warnings[0]
    assert "sobol_first" not in result.details
    assert hpc_rare.load(tmp_path, mean=True).estimate == pytest.approx(3, rel=0.01)
    assert_covers(hpc_rare.load(tmp_path, quantile=2 * special.ndtr(-3)), 27)


def test_pce_warns_of_a_model_that_it_cannot_fit():
    result = estimate("pce", lambda x: np.sin(9 * x.prod(axis=1)), above=0.5, calls=60)
    assert "expansion is poor" in " ".join(result.warnings)


@pytest.mark.parametrize(
    ("method", "keys", "message"),
    [
        ("smart", {"criterion": "u"}, "would ignore it"),
        ("pce", {"covariance": "gauss"}, "would ignore it"),
        ("pce", {"points": 4}, "would ignore it"),
        ("meta-is", {"above": [1, 2]}, "one threshold"),
    ],
)
def test_keys_of_other_methods_are_refused(method, keys, message):
    with pytest.raises(JobError, match=message):
        estimate(method, **{"above": 1, **keys})


def from_rows(tmp_path, ask, points, outputs, **keywords):
    header = "x[0],x[1],output"
    np.savetxt(tmp_path / "runs.csv", np.c_[points, outputs], delimiter=",", header=header)
    return ask(None, 2, data=tmp_path / "runs.csv", calls=0, seed=1, **keywords)


@pytest.mark.parametrize("flaw", ["off centre", "failures"])
def test_a_mean_from_points_that_miss_part_of_the_law_has_no_interval(flaw, tmp_path):
    points = np.random.default_rng(1).standard_normal((100, 2))
    assert from_rows(tmp_path, hpc_rare.mean, points, np.abs(points[:, 0]), method="pce").interval
    points[:, 0] += 4 * (flaw == "off centre")
    outputs = np.where(points[:, 0] < -1.5, np.nan, np.abs(points[:, 0]))
    result = from_rows(tmp_path, hpc_rare.mean, points, outputs, method="pce")
    assert (result.interval, "not a sample" in result.warnings[0]) == (None, True)


@pytest.mark.parametrize("method", ["pce", "bmp"])
@pytest.mark.slow
def test_repeated_rows_change_nothing(method, tmp_path):
    points = 2 * np.random.default_rng(1).standard_normal((16, 2))
    once, twice = (
        from_rows(tmp_path, hpc_rare.probability, p, np.abs(p[:, 0]), method=method, above=3)
        for p in (points, np.tile(points, (2, 1)))
    )
    assert once.warnings == twice.warnings != []
    assert twice.details["simulations"] == 16


def test_rows_without_output_are_told_of(tmp_path):
    points = 2 * np.random.default_rng(1).standard_normal((40, 2))
    outputs = np.append(points[:-2, 0], [np.nan] * 2)
    result = from_rows(tmp_path, hpc_rare.probability, points, outputs, method="bmp", above=3)
    assert "2 simulations in method.data have no output" in " ".join(result.warnings)


COINS = {"b": {"distribution": "bernoulli", "p": 0.3, "size": 3}}


def test_a_quantile_past_the_top_and_an_event_out_of_reach(tmp_path, small_populations):
    keys = {"method": "pce", "calls": 60, "vectorized": True, "seed": 1}
    result = hpc_rare.quantile(lambda b: b @ [1, 2, 4], COINS, probability=1e-3, **keys)
    assert (result.estimate, "extreme" in result.warnings[0]) == (None, True)
    hpc_rare.probability(lambda b: b @ [1, 2, 4], COINS, above=9, out=tmp_path, **keys)
    assert not len(hpc_rare.export(tmp_path, "failures")["output"])


def test_smart_goes_on_when_a_margin_holds_no_new_point():
    result = estimate("smart", lambda b: b @ [1, 2, 4], COINS, above=6.5, calls=200)
    assert result.estimate == pytest.approx(0.3**3, rel=0.1)


def test_more_walks_survey_a_finished_run_again(tmp_path, small_populations):
    first, second = (estimate("bmp", above=3, calls=10, walks=n, out=tmp_path) for n in (200, 400))
    assert first.calls == second.calls
    assert first.estimate != second.estimate


@pytest.mark.parametrize("scale", [1e-200, 1e200])
@pytest.mark.parametrize("method", ["pce", "bmp", "sorm"])
def test_outputs_of_any_scale(method, scale):
    keys = {"pce": {"calls": 30}, "bmp": {"calls": 20, "points": 10}, "sorm": {}}[method]
    result = estimate(method, lambda x: scale * x[:, 0], above=4 * scale, **keys)
    assert result.estimate == pytest.approx(special.ndtr(-4), rel=0.03)


def test_rows_that_contradict_each_other_are_refused_and_a_rerun_is_taken(tmp_path):
    points = np.random.default_rng(1).standard_normal((30, 2))[[*range(30), 0]]
    outputs = np.append(np.nan, points[1:, 0])
    assert from_rows(tmp_path, hpc_rare.mean, points, outputs, method="pce").interval
    with pytest.raises(JobError, match="rows 2 and 32 have the same inputs"):
        from_rows(tmp_path, hpc_rare.mean, points, np.arange(31), method="pce")
