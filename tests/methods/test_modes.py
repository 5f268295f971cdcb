"""Failure modes that the output does not lead to, and models that give no margin at all."""

import numpy as np
import pytest
from scipy import special, stats

import hpc_rare
from hpc_rare import JobError, ModelError
from hpc_rare.methods.active_learning import probes
from tests.commands import answer

tail = stats.norm.sf
HIDDEN = tail(4.2) + tail(5.2)


def unlike_scales(x):
    return np.minimum(1000 * (4.2 - x[:, 0]), 5.2 - x[:, 1])


def estimate(g=unlike_scales, inputs=4, **keys):
    return hpc_rare.probability(g, inputs, **{"below": 0, "vectorized": True, "seed": 1, **keys})


def assert_agrees(result, truth, most_cov):
    assert abs(np.log(result.estimate / truth)) < 3.5 * result.cov < 3.5 * most_cov


@pytest.mark.parametrize(
    ("method", "most_cov"), [("walks", 0.2), ("importance", 0.02), ("subset", 0.2), ("ams", 0.2)]
)
@pytest.mark.slow
def test_a_hidden_mode_is_found_and_counted(method, most_cov, tmp_path):
    result = estimate(method=method, out=tmp_path)
    assert_agrees(result, HIDDEN, most_cov)
    assert (result.warnings, hpc_rare.load(tmp_path)) == ([], result)
    largest = result.details["failure_modes"][0]
    assert largest["share"] > 0.97
    assert 4.2 < largest["point"]["x[0]"] < 4.8
    assert np.mean(hpc_rare.export(tmp_path, "failures")["x[0]"] > 4.2) > 0.97
    assert hpc_rare.plot(tmp_path).exists()


def test_the_point_of_a_mode_with_many_inputs_begins_with_the_most_unusual():
    result = estimate(lambda x: 9 + x[:, 7] - 2 * x[:, 11], 12, walks=400)
    (mode,) = result.details["failure_modes"]
    assert list(mode["point"])[:2] == ["x[11]", "x[7]"]


def test_without_the_search_it_is_missed():
    result = estimate(modes="trust")
    assert result.interval[1] < HIDDEN / 10
    assert "search" not in result.details


@pytest.mark.slow
def test_a_repair_is_unbiased_with_an_honest_interval():
    def g(x):  # The hidden mode has 39% of the probability.
        return np.minimum(1000 * (3.9 - x[:, 0]), 3.8 - x[:, 1])

    truth, results = tail(3.9) + tail(3.8), [estimate(g, 3, walks=2000, seed=s) for s in range(40)]
    ratios = np.array([result.estimate for result in results]) / truth
    assert abs(ratios.mean() - 1) < 3.5 * stats.sem(ratios)
    covered = sum(result.interval[0] < truth < result.interval[1] for result in results)
    assert covered >= stats.binom.ppf(0.001, 40, 0.95)
    width = np.median([np.ptp(result.interval) for result in results]) / truth
    assert width == pytest.approx(2 * 1.96 * ratios.std(), rel=0.4)


def test_a_search_that_finds_nothing_changes_only_the_calls():
    trusting, searching = (estimate(lambda x: 5 - x[:, 0], modes=m) for m in ("trust", None))
    assert (searching.estimate, searching.interval) == (trusting.estimate, trusting.interval)
    assert 0 < searching.calls - trusting.calls == searching.details["search"]["calls"]
    assert searching.calls < 1.15 * trusting.calls


def test_a_mode_that_only_the_walks_can_see_is_kept():
    def g(x):  # Wide inputs never enter the small ball, and nothing leads to the plane.
        ball = np.sum((x - [0, 3, 0, 0]) ** 2, axis=1) - 0.3**2
        return np.where(x[:, 0] > 4.2, -1, ball)

    ball = stats.ncx2.cdf(0.3**2, 4, 9)
    result = estimate(g)
    assert_agrees(result, ball + tail(4.2), 0.15)
    assert 0.3 < result.details["search"]["share_of_estimate"] < 0.75


def test_the_modes_are_listed_with_their_shares_in_physical_units():
    inputs = {"load": stats.norm(100, 10), "gap": stats.norm(5, 0.1), "idle": stats.norm()}
    result = estimate(
        lambda load, gap, idle: np.minimum((140 - load) / 10, (gap - 4.58) / 0.1),
        inputs,
        method="importance",
    )
    first, second = result.details["failure_modes"]
    assert first["share"] == pytest.approx(tail(4) / (tail(4) + tail(4.2)), abs=0.05)
    assert (140 < first["point"]["load"] < 146, 4.52 < second["point"]["gap"] < 4.58) == (
        True,
        True,
    )


def test_a_quantile_in_a_hidden_mode(tmp_path):
    keys = {"probability": 1e-6, "tail": "lower", "vectorized": True, "seed": 1, "out": tmp_path}
    result = hpc_rare.quantile(unlike_scales, 4, confidence=0.999, **keys)
    low, high = result.interval
    assert low < 1000 * (4.2 + special.ndtri(1e-6)) < high < low + 300
    assert (result.warnings, hpc_rare.load(tmp_path)) == ([], result)
    assert hpc_rare.export(tmp_path, "failures")["x[0]"].min() > 4.6


def test_other_thresholds_of_a_repaired_run_warn_and_still_cover(tmp_path):
    estimate(out=tmp_path)
    milder, curve = hpc_rare.load(tmp_path, below=0.5), hpc_rare.export(tmp_path, "curve")
    assert milder.interval[0] < tail(4.2) + tail(4.7) < milder.interval[1]
    assert "repaired" in milder.warnings[0]
    assert curve["probability"][-1] == pytest.approx(HIDDEN, rel=0.4)


@pytest.mark.parametrize(
    ("g", "keys"),
    [
        (lambda x: x[:, 0] + x[:, 1] > 5 * 2**0.5, {}),
        (lambda x: x[:, 0] > 5, {"method": "importance"}),
        (lambda x: np.where(x[:, 0] > 5, 1, np.minimum(x[:, 0], 2) - 3), {}),
        (lambda x: np.where(x[:, 0] > 5, np.nan, 0.0), {"on_failure": "event"}),
    ],
    ids=["yes or no", "by importance", "plateau", "no convergence"],
)
def test_a_model_without_a_margin(g, keys):
    result = estimate(g, below=None, above=0.5, **keys)
    assert_agrees(result, tail(5), 0.2)
    assert result.calls < 250_000


def test_a_repair_goes_on_until_the_cov_is_met():
    result = estimate(lambda x: x[:, 0] < 4, below=0.5, cov=0.04)
    assert_agrees(result, tail(4), 0.04)


def test_a_yes_or_no_band_is_corrected_and_warns():
    result = estimate(lambda x: np.abs(x[:, 0] - 5) < 0.5, below=None, above=0.5)
    assert result.interval[0] < tail(4.5) - tail(5.5) < result.interval[1]
    assert "do not always fail" in " ".join(result.warnings)


def fragile(x):
    if np.abs(x).max() > 8:
        raise ArithmeticError("the mesh is inverted")
    return min(1000 * (4.2 - x[0]), 5.2 - x[1])


@pytest.mark.parametrize("grain", ["batch", "evaluation"])
@pytest.mark.slow
def test_crashes_at_extreme_inputs_stop_nothing_and_are_told_of(grain, tmp_path):
    keys = {"vectorized": False, "walks": 600, "grain": grain, "out": tmp_path}
    assert estimate(fragile, 3, max_calls=21_000, **keys).status == "stopped"
    result = estimate(fragile, 3, **keys)
    assert_agrees(result, HIDDEN, 0.5)
    assert result.failed_calls == result.details["search"]["crashes"] > 0
    assert "left out" in result.details["search_note"]
    assert answer(result) == answer(estimate(fragile, 3, **keys | {"out": None, "grain": "batch"}))


def test_a_crash_at_ordinary_inputs_still_stops_the_run():
    with pytest.raises(ModelError, match="returned NaN"):
        estimate(lambda x: np.where(x[:, 1] > 2, np.nan, 4 - x[:, 0]))


def test_crashes_about_as_likely_as_the_event_warn():
    result = estimate(
        lambda x: np.where(np.abs(x[:, 1:]).max(axis=1) > 5.3, np.nan, 5 - x[:, 0]), 9
    )
    assert "no rarer" in result.warnings[0]


@pytest.mark.slow
def test_a_value_too_wide_for_its_field_is_only_a_crash_in_the_search(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    keys = {"method": "bmp", "calls": 80, "points": 10, "seed": 1}
    keys["command"] = "echo {{y:6.3f}} {{z:6.3f}} {{x:6.3f}}"
    inputs = {name: stats.norm(0, 1.4) for name in "xyz"}
    result = hpc_rare.probability(None, inputs, above=8.5, **keys)
    assert result.details["search"]["crashes"] > 0
    assert result.status == "complete"


def test_a_search_that_cannot_be_made_is_refused():
    with pytest.raises(JobError, match="no search for failure modes with a plain mean"):
        hpc_rare.mean(np.sum, 2, modes="search")


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 4, 6])
def test_a_surrogate_is_not_left_sure_of_the_wrong_mode(small_populations, seed):
    result = estimate(method="bmp", calls=140, points=10, inputs=10, seed=seed)
    assert "expected none" in result.warnings[0]
    assert (result.interval[1] > HIDDEN, result.calls) == (True, 140)


def test_a_surprise_sets_no_limit_until_a_later_round_of_probes_has_none():
    surprising = {"levels": np.arange(6.0), "level": 4.5, "sure": np.ones(6, bool)}
    quiet = surprising | {"level": 6}
    assert probes.lack([quiet, surprising]) == np.inf
    assert probes.lack([surprising, quiet]) == pytest.approx(0.5)


@pytest.mark.parametrize(("failing", "lack"), [(0, 0), (2, 0), (5, 1.5)])
def test_many_probes_that_fail_count_although_kriging_was_sure_of_none(failing, lack):
    note = {"levels": np.arange(20.0), "level": 19.5 - failing, "sure": np.zeros(20, bool)}
    assert probes.lack([note]) == pytest.approx(lack)


@pytest.mark.parametrize(("slope", "modes"), [(1, 2), (0, 1)], ids=["with a margin", "flat"])
@pytest.mark.slow
def test_a_surrogate_where_not_converging_is_the_event(slope, modes, small_populations):
    def g(x):
        return np.where(x[:, 0] > 3.8, np.nan, 3.8 - slope * x[:, 1])

    keys = {"method": "bmp", "calls": 170, "points": 6, "on_failure": "event"}
    results = [estimate(g, 2, seed=seed, **keys) for seed in range(1, 1 + modes)]
    sure = [result for result in results if "roughly known" not in result.warnings[-1]]
    assert sure
    for result in sure:
        assert_agrees(result, modes * tail(3.8), 0.1)
        assert len(result.details["failure_modes"]) == modes


@pytest.mark.parametrize("modes", ["search", "trust"])
def test_a_flat_output_does_not_take_importance_past_its_budget(modes):
    result = estimate(lambda x: 1 + 0 * x[:, 0], method="importance", calls=20_000, modes=modes)
    assert (result.estimate, result.calls <= 20_000) == (None, True)
