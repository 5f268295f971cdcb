"""Steered importance sampling, on budgets of a few hundred calls."""

import shutil

import numpy as np
import pytest
from scipy import stats

import hpc_rare
from hpc_rare import JobError, ModelError
from hpc_rare.evidence.simulations import Purpose
from hpc_rare.methods.steered import witness
from hpc_rare.methods.steered.known import Known
from hpc_rare.reading.run import Run
from tests.commands import answer

tail = stats.norm.sf


def diagonal(x):
    return x.sum(axis=1) / np.sqrt(x.shape[1])


def estimate(g=diagonal, inputs=10, **keys):
    usual = {"method": "steered", "calls": 500, "vectorized": True, "seed": 1}
    return hpc_rare.probability(g, inputs, **{**usual, "above": 4.5, **keys})


def assert_agrees(result, truth, most_cov):
    assert abs(np.log(result.estimate / truth)) < 3.5 * result.cov < 3.5 * most_cov


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("steered")
    return estimate(out=folder), folder


def test_a_run_answers_its_own_question_and_those_near_it(finished):
    result, folder = finished
    assert_agrees(result, tail(4.5), 0.05)
    assert (result.calls, result.warnings, hpc_rare.load(folder)) == (500, [], result)
    assert_agrees(hpc_rare.load(folder, above=4.7), tail(4.7), 0.1)
    low, high = hpc_rare.load(folder, quantile=tail(4.6)).interval
    assert 4.55 < low < 4.6 + (high - low) and 4.6 - (high - low) < high < 4.65
    assert "ten times" in hpc_rare.load(folder, above=3).warnings[-1]
    with pytest.raises(JobError, match="does not reach so far"):
        hpc_rare.load(folder, above=9)

    curve = hpc_rare.export(folder, "curve")
    exact = tail(curve["threshold"])
    assert np.mean((curve["low"] < exact) & (exact < curve["high"])) > 0.7
    assert exact.max() > 20 * exact.min()
    failures = hpc_rare.export(folder, "failures")["output"]
    assert failures.mean() == pytest.approx(stats.norm.pdf(4.5) / tail(4.5), abs=0.04)
    assert len(hpc_rare.export(folder)["output"]) == 500
    assert hpc_rare.plot(folder).exists()


def test_only_the_order_of_the_outputs_counts(finished):
    steep = estimate(lambda x: -np.exp(9 * diagonal(x)), above=None, below=-np.exp(9 * 4.5))
    assert (steep.estimate, steep.interval) == (finished[0].estimate, finished[0].interval)


def test_existing_simulations_spare_the_learning(finished):
    result = estimate(above=5.5, calls=200, data=finished[1])
    assert_agrees(result, tail(5.5), 0.1)
    assert (result.calls, result.details["existing"]) == (200, 500)


def test_a_gradient_starts_a_run_with_few_calls_for_its_inputs_in_wide_rounds():
    rounds = []

    def curved(x):
        rounds.append(len(x))
        return diagonal(x) - 0.5 * (x[:, 0] - x[:, 1]) ** 2

    result = estimate(curved, 120, grain="batch")
    truth = stats.chi2(1).expect(lambda c: tail(4.5 + c), epsabs=0)
    assert_agrees(result, truth, 0.2)
    assert sum(rounds) == result.calls == 500
    assert result.details["rounds"] <= 5


@pytest.mark.slow
def test_a_hidden_mode_is_found_and_listed():
    result = estimate(
        lambda x: np.maximum(1000 * (x[:, 0] - 4.2), x[:, 1] - 5.2), above=0, calls=1500
    )
    assert_agrees(result, tail(4.2) + tail(5.2), 0.35)
    largest = result.details["failure_modes"][0]
    assert largest["share"] > 0.95
    assert 4.2 < largest["point"]["x[0]"] < 4.8


def test_a_hidden_mode_that_the_budget_cannot_learn_brings_a_warning():
    result = estimate(lambda x: np.where(diagonal(x[:, 1:]) > 3.5, 9, x[:, 0]), 150)
    assert "mode may be missing" in result.warnings[0]


def test_every_interval_allows_for_a_mode_that_may_be_missing(tmp_path):
    def g(x):
        return np.where(diagonal(x[:, 1:]) > 3.5, 9, x[:, 0])

    result = estimate(g, 150, above=[4.3, 4.5], out=tmp_path)
    assert any("mode may be missing" in warning for warning in result.warnings)
    milder, furthest = result.details["thresholds"]
    assert furthest["interval"] == result.interval
    assert milder["interval"] == hpc_rare.load(tmp_path, above=4.3).interval
    curve = hpc_rare.export(tmp_path, "curve")
    there = hpc_rare.load(tmp_path, above=curve["threshold"][0])
    assert curve["high"][0] == pytest.approx(there.interval[1])


def diverging(x, edge=4.4):
    """It crashes where its output gives no sign of it, and more often than it fails."""
    return np.where(x[:, 0] - x[:, 1] > edge * np.sqrt(2), np.nan, diagonal(x))


@pytest.mark.slow
def test_a_region_of_crashes_is_learnt_as_a_failure_mode():
    result = estimate(diverging, on_failure="event", calls=1500)
    assert_agrees(result, tail(4.5) + tail(4.4), 0.05)
    assert not any("not yet learnt" in warning for warning in result.warnings)


def test_a_region_of_crashes_that_the_budget_cannot_learn_brings_a_warning():
    result = estimate(lambda x: diverging(x, 3.8), on_failure="event", calls=250)
    assert result.failed_calls
    assert any("not yet learnt" in warning for warning in result.warnings)


def crashing_once():
    """A model that crashes at the first wide point that is far from failing, and nowhere else."""
    crashed = []

    def g(x):
        outputs = diagonal(x)
        far = np.flatnonzero((outputs < 0) & (x.std(axis=1) > 2))
        if len(far) and not crashed:
            crashed.append(x[far[0]].copy())
        return np.where([any((row == c).all() for c in crashed) for row in x], np.nan, outputs)

    return g


def test_a_crash_among_the_first_probes_brings_that_warning_though_no_other_follows():
    result = estimate(crashing_once(), on_failure="event")
    assert result.failed_calls == 1
    assert any("not yet learnt" in warning for warning in result.warnings)


@pytest.mark.slow
def test_enough_probes_show_that_a_region_of_crashes_is_too_far_out_to_matter():
    result = estimate(crashing_once(), 20, on_failure="event", calls=20_000, cov=0.1)
    assert result.failed_calls > 0
    assert result.calls < 15_000
    assert not any("not yet learnt" in warning for warning in result.warnings)


def test_crashes_beyond_the_threshold_bring_no_such_warning():
    def g(x):
        return np.where(diagonal(x) > 4.8, np.nan, diagonal(x))

    result = estimate(g, on_failure="event", calls=250)
    assert_agrees(result, tail(4.5), 0.1)
    assert len(result.warnings) == 1


def test_extreme_crashes_count_once_the_job_says_what_a_crash_means(tmp_path):
    def g(x):
        return np.where(x[:, 0] < -4.2, np.nan, diagonal(x))

    assert estimate(g, calls=400, max_calls=330, out=tmp_path).failed_calls
    assert np.isnan(Run.open(tmp_path).findings.known().levels).any()
    estimate(g, calls=400, on_failure="event", out=tmp_path)
    assert not np.isnan(Run.open(tmp_path).findings.known().levels).any()


def test_a_quantile_of_a_lower_tail():
    keys = {"method": "steered", "calls": 700, "vectorized": True, "seed": 1, "tail": "lower"}
    result = hpc_rare.quantile(diagonal, 10, probability=1e-7, **keys)
    assert result.estimate == pytest.approx(stats.norm.ppf(1e-7), rel=3.5 * result.cov)
    assert (result.cov < 0.005, result.warnings) == (True, [])


def test_several_thresholds_are_all_aimed_at():
    result = estimate(above=[2, 5], calls=600)
    for row in result.details["thresholds"]:
        assert abs(np.log(row["estimate"] / tail(row["threshold"]))) < 3.5 * row["cov"] < 0.25


@pytest.mark.slow
def test_a_run_stops_at_its_cov():
    result = estimate(calls=None, cov=0.03)
    assert_agrees(result, tail(4.5), 0.03)
    assert result.calls < 1500


def test_crashes_stop_the_run_only_among_usual_points_and_lose_nothing(tmp_path):
    def fragile(x):
        return np.where(
            (np.abs(x).max(axis=1) > 7) | (np.sin(1e4 * x[:, 0]) > 0.99), np.nan, diagonal(x)
        )

    with pytest.raises(ModelError, match="NaN"):
        estimate(fragile, out=tmp_path)
    result = estimate(fragile, out=tmp_path, on_failure="safe")
    assert_agrees(result, tail(4.5) * (1 - np.arccos(0.99) / np.pi), 0.08)
    assert result.calls == 500 > result.failed_calls > 0


def test_an_event_that_cannot_happen_gets_a_bound():
    result = estimate(lambda x: np.minimum(diagonal(x), 3), calls=300)
    assert (result.estimate, result.details["calls_needed"]) == (None, 900)
    assert result.interval[1] == pytest.approx(tail(3), rel=0.5)


def test_a_constant_output_is_answered_from_plain_draws():
    result = estimate(lambda x: 0 * x[:, 0], calls=400)
    assert result.interval == pytest.approx((0, 1 - 0.025 ** (1 / 60)))


def test_too_few_calls_are_refused():
    with pytest.raises(JobError, match="at least 210"):
        estimate(calls=209)


def test_workers_and_a_stop_change_nothing(finished, tmp_path):
    assert estimate(out=tmp_path, max_calls=333, workers=2).status == "stopped"
    assert answer(estimate(out=tmp_path).to_dict()) == answer(finished[0].to_dict())


def test_failures_that_the_sample_lacks_forbid_a_tight_interval():
    def brittle(x):
        return np.tanh(diagonal(x[:, 1:])) + 2 * (x[:, 0] > 3.5)

    result = estimate(brittle, 40, above=1, calls=300, seed=2)
    assert result.interval[1] > 4 * (result.estimate or 0)
    assert result.warnings and result.details["calls_needed"] > 300


def test_a_raised_budget_keeps_the_estimate_until_there_is_a_better_one(finished, tmp_path):
    result = finished[0]
    shutil.copytree(finished[1], tmp_path, dirs_exist_ok=True)
    assert answer(estimate(out=tmp_path, calls=501)) == answer(result)
    stopped = estimate(out=tmp_path, calls=3000, max_calls=750)
    assert (stopped.status, stopped.estimate) == ("stopped", result.estimate)


def test_two_modes_are_listed_with_their_shares():
    result = estimate(lambda x: np.maximum(diagonal(x[:, :5]), diagonal(x[:, 5:]) - 0.4), calls=700)
    shares = [mode["share"] for mode in result.details["failure_modes"]]
    standard_error = 0.029  # Of a share from so few calls, measured on 16 other seeds.
    exact = tail([4.5, 4.9]) / tail([4.5, 4.9]).sum()
    assert shares == pytest.approx(exact, abs=3.5 * standard_error)


def test_the_quantile_of_a_capped_output_is_the_cap():
    keys = {"method": "steered", "calls": 400, "vectorized": True, "seed": 1}
    result = hpc_rare.quantile(lambda x: np.minimum(diagonal(x), 3), 10, probability=1e-5, **keys)
    assert (result.estimate, "capped" in result.warnings[0]) == (3, True)


COINS = {"distribution": "bernoulli", "p": 0.02}


def test_discrete_inputs_never_pay_twice_for_a_state():
    capacities, seen = np.arange(1, 15), []

    def lost(x):
        seen.extend(map(tuple, x))
        return x @ capacities

    result = estimate(lost, {"down": COINS | {"size": 14}}, above=44.5)
    law = np.ones(1)
    for capacity in capacities:
        law = np.convolve(law, [0.98, *[0] * (capacity - 1), 0.02])
    assert_agrees(result, law[45:].sum(), 0.03)
    assert len(set(seen)) == len(seen) == result.calls < result.details["draws"]


def test_a_run_ends_when_it_has_simulated_all_the_states():
    result = estimate(lambda x: x.sum(axis=1), {"down": COINS | {"size": 4}}, above=2.5, calls=3000)
    assert_agrees(result, stats.binom.sf(2, 4, 0.02), 0.02)
    assert (result.calls, result.warnings) == (16, [])


def test_a_surrogate_that_has_learnt_little_gives_only_a_lower_bound():
    directions = stats.special_ortho_group.rvs(60, random_state=1)
    result = estimate(lambda x: (x @ directions).max(axis=1), 60, above=5, calls=300)
    assert result.interval[0] < 60 * tail(5) and result.interval[1] == 1
    assert result.details["calls_needed"] > 300
    assert "missing-mode" in [each["code"] for each in result.diagnostics]


@pytest.mark.slow
def test_a_sum_of_skewed_inputs_is_as_easy_as_a_plane():
    inputs = {"x": {"distribution": "gamma", "shape": 0.5, "scale": 1, "size": 20}}
    result = estimate(lambda x: x.sum(axis=1), inputs, above=32, calls=1000)
    assert_agrees(result, stats.gamma.sf(32, 10), 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 7))
def test_a_narrow_group_is_found_or_warned_of_on_a_short_budget(seed):
    def g(x):
        return np.maximum(diagonal(x[:, :6]) - 4, x[:, 6:].min(axis=1) - 1.35)

    result, truth = estimate(g, above=0, seed=seed), tail(4) + tail(1.35) ** 4
    assert result.warnings or result.interval[0] < truth < result.interval[1]


def test_the_first_probes_do_not_speak_against_a_missing_mode():
    short, long = (witness.Testimony(90, 0, 0.8, made).lack for made in (90, 400))
    assert short > 1 > witness.TOLERABLE_LACK > long
    assert witness.Testimony(20, 0, 0.99, 20).lack == 0


@pytest.mark.parametrize(
    ("failing", "made", "is_doubted"),
    [([3, 4], 90, True), ([4], 90, False), ([1, 2, 4], 90, False), ([3, 4], 400, False)],
)
def test_descents_that_fail_late_in_a_short_search_outweigh_the_order(failing, made, is_doubted):
    rounds, zeros = np.arange(5).repeat(2), np.zeros(10)
    levels, purposes = np.isin(rounds, failing) * 1.0, np.full(10, Purpose.DESCENT)
    known = Known(np.zeros((10, 2)), levels, purposes, rounds, zeros, zeros, zeros > 0)
    lack = witness.Testimony(90, 0, 0.99, made).beside_descents(known, 0.5).lack
    assert lack == is_doubted * witness.Testimony(90, 0, 0.8, made).lack


@pytest.mark.slow
def test_a_shared_load_does_not_vouch_for_the_modes_that_it_drives(tmp_path, monkeypatch):
    """It explains the order of the probes, though the sample lacks some of the eight racks.

    A run's points depend on the last bits of the linear algebra, and so on the processor. The test
    therefore reads the same runs with and without the doubt, and rests on no single seed.
    """
    inputs = {
        "load": {"distribution": "lognormal", "mean": 1, "cov": 0.12},
        "unit": {"distribution": "discrete", "values": [0, 1], "probabilities": [0.005, 0.995]},
    }
    inputs["unit"]["size"] = 32

    def g(x):
        return x[:, 0] - x[:, 1:].reshape(-1, 8, 4).sum(axis=2).min(axis=1) * 2.5 / 4

    sound, variance = np.arange(5), np.log1p(0.12**2)
    weakest = -np.diff(stats.binom.sf(sound, 4, 0.995) ** 8, prepend=1)
    truth = weakest @ tail((np.log(0.35 + sound * 2.5 / 4) + variance / 2) / np.sqrt(variance))
    keys, folders = {"above": 0.35, "calls": 700}, [tmp_path / str(seed) for seed in range(10)]
    results = [estimate(g, inputs, **keys, seed=i, out=out) for i, out in enumerate(folders)]
    low, high = np.transpose([result.interval for result in results])
    silent = np.array([not result.warnings for result in results])
    assert np.sum(silent & ((truth < low) | (high < truth))) <= stats.binom.ppf(0.998, 10, 0.05)
    assert np.median(high) < 3 * truth

    monkeypatch.setattr(witness.Testimony, "beside_descents", lambda self, *_: self)
    trusting = [run.findings.answer(run.job.goal) for run in map(Run.open, folders)]
    assert [each.estimate for each in trusting] == [each.estimate for each in results]
    raised = high / [each.interval[1] for each in trusting]
    assert raised.min() >= 1 and raised.max() > 1.1


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_sample_with_few_failures_allows_for_the_cut_sets_that_it_lacks(seed):
    """The network learns about half of twelve corridors, each of which needs four lines down."""
    inputs = {"down": {"distribution": "bernoulli", "p": 0.02, "size": 48}}
    keys = {"above": 3.5, "method": "steered", "calls": 1000, "vectorized": True, "seed": seed}
    result = hpc_rare.probability(lambda x: x.reshape(-1, 12, 4).sum(2).max(1), inputs, **keys)
    assert "missing-mode" in [each["code"] for each in result.diagnostics]
    assert result.interval[1] > 2 * result.estimate
