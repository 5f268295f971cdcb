import numpy as np
import pytest
from scipy import special, stats

import hpc_rare
from hpc_rare.methods.walks.bridging import Spanning
from tests.commands import answer


def first(x):
    return x[:, 0]


def estimate(g=first, inputs=1, **keywords):
    return hpc_rare.probability(g, inputs, **{"vectorized": True, "seed": 1, **keywords})


def assert_agrees(result, truth):
    """Within 3.5 of the run's own standard errors."""
    assert abs(np.log(result.estimate / truth)) < 3.5 * result.cov


@pytest.mark.slow
def test_unbiased_and_covering_although_the_chains_mix_poorly():
    truth = special.ndtr(-3.5)
    keys = {"above": 3.5, "walks": 1000, "steps": 1, "kernel": "gaussian"}
    results = [estimate(**keys, seed=seed) for seed in range(150)]
    ratios = np.array([result.estimate for result in results]) / truth
    assert abs(ratios.mean() - 1) < 3.5 * stats.sem(ratios)
    # The claimed error is the real one: 150 runs know a deviation to 6%.
    assert np.mean([result.cov for result in results]) == pytest.approx(ratios.std(), rel=0.2)

    def covered(intervals):
        return sum(low < truth < high for low, high in intervals)

    least = stats.binom.ppf(0.001, 150, 0.95)
    assert covered(result.interval for result in results) >= least
    assert covered(result.details["ideal_interval"] for result in results) < least


@pytest.mark.slow
def test_the_bridge_sharpens_the_count_and_its_interval_stays_honest():
    truth, keys = 2 * special.ndtr(-4), {"above": 4, "walks": 800, "batch_size": 400}
    results = [
        estimate(lambda x: np.abs(x[:, 0]), 3, **keys, modes="trust", seed=seed)
        for seed in range(60)
    ]
    bridged, counted = np.transpose([(r.estimate, r.details["count_estimate"]) for r in results])
    assert abs(bridged.mean() - truth) < 3.5 * stats.sem(bridged)
    assert bridged.std() < counted.std() / 2
    # 60 runs know a deviation to 9%.
    assert np.mean([r.cov for r in results]) == pytest.approx(bridged.std() / truth, rel=0.32)


def test_there_is_no_bridge_where_the_search_has_met_a_small_mode_that_the_walks_lack():
    def g(x):
        return np.maximum(x[:, 0] - 4, 100 * (x[:, 1] - 4.85))

    # The second mode has 2% of the probability: too little to repair, but a bridge's error.
    found = [estimate(g, 2, above=0, seed=seed).details for seed in range(6)]
    assert sum(not details["search"]["share_of_estimate"] for details in found) >= 3
    assert sum("bridge_overlap" in details for details in found) <= 1


def test_a_bridge_that_contradicts_the_count_brings_a_warning_and_is_not_used(monkeypatch):
    tell = Spanning.tell
    # Nine in ten of its draws are made safe.
    monkeypatch.setattr(
        Spanning, "tell", lambda task, y: tell(task, np.where(np.arange(len(y)) % 10, 0, y))
    )
    result = estimate(above=4)
    assert "which their count contradicts" in " ".join(result.warnings)
    assert_agrees(result, special.ndtr(-4))


def test_below_is_above_mirrored():
    mirrored = estimate(lambda x: -x[:, 0], below=-3)
    assert answer(mirrored) == answer(estimate(above=3))
    assert not mirrored.warnings


def test_last_particle_rule():
    assert_agrees(estimate(above=3, walks=300, last_particle=True), special.ndtr(-3))


def test_down_to_1e_minus_300():
    result = estimate(above=-special.ndtri(1e-300), walks=1000)
    assert result.interval[0] < 1e-300 < result.interval[1]
    assert abs(np.log(result.estimate / 1e-300)) < 3.5 * np.sqrt(2 * 690 / 1000)


@pytest.mark.parametrize(
    ("g", "above", "truth"),
    [
        (lambda x: np.floor(x[:, 0]), 3.5, special.ndtr(-4)),
        (lambda x: np.floor(x[:, 0]), 3, special.ndtr(-4)),
        (lambda x: np.maximum(x[:, 0], 2), 4, special.ndtr(-4)),
        (lambda x: x[:, 0] > 3, 0.5, special.ndtr(-3)),
        (lambda x: np.where(x[:, 0] > 1, x[:, 0], -np.inf), 3, special.ndtr(-3)),
        (lambda x: np.where(x[:, 0] > 3, np.inf, x[:, 0]), 9, special.ndtr(-3)),
    ],
    ids=["stairs", "on a stair", "flat then rising", "yes or no", "minus infinity", "infinity"],
)
def test_stepped_and_flat_outputs(g, above, truth):
    result = estimate(g, above=above)
    assert_agrees(result, truth)
    assert result.cov < 0.15


def test_discrete_inputs():
    coins = {"x": {"distribution": "bernoulli", "p": 0.5, "size": 30}}
    assert_agrees(estimate(lambda x: x.sum(axis=1), coins, above=27), stats.binom.sf(27, 30, 0.5))


def test_a_certain_event_is_one_at_once():
    result = estimate(above=-50)
    assert (result.estimate, result.calls, result.warnings) == (1, 4000, [])
    assert result.interval == pytest.approx((0.025 ** (1 / 4000), 1))


@pytest.mark.parametrize(
    "g",
    [lambda x: 0 * x[:, 0], lambda x: np.tanh(x[:, 0]), lambda x: -np.abs(x[:, 0])],
    ids=["constant", "saturating", "peaked"],
)
def test_an_impossible_event_ends_with_a_bound(g):
    result = estimate(g, above=2, walks=200)
    assert (result.status, result.estimate, result.cov) == ("complete", None, None)
    assert result.interval[0] == 0 < result.interval[1] < 1e-3
    assert "upper bound" in result.warnings[0]


def test_the_bound_holds_where_a_flat_output_hides_the_event():
    result = estimate(lambda x: x[:, 0] > 5.5, above=0.5, walks=200, modes="trust")
    assert result.estimate is None
    assert result.interval[1] > special.ndtr(-5.5)


@pytest.mark.parametrize("seed", range(5))
def test_two_walks_warn(seed):
    assert estimate(above=3, walks=2, seed=seed).warnings


def test_chains_that_never_move_warn():
    calls = []

    def only_the_first_points(x):
        calls.extend(x)
        return x[:, 0] if len(calls) <= 1000 else np.full(len(x), -np.inf)

    result = estimate(only_the_first_points, above=1.5, walks=1000, grain="batch")
    assert any("moves were accepted" in warning for warning in result.warnings)


def test_cov_adds_batches_until_it_is_met():
    result = estimate(above=4, cov=0.03, kernel="gaussian")
    assert 0.02 < result.cov <= 0.03
    assert result.details["batches"] > 2
    assert_agrees(result, special.ndtr(-4))


def test_calls_are_counted_exactly():
    sizes = []
    result = estimate(lambda x: sizes.append(len(x)) or x[:, 0], above=3)
    assert result.calls == sum(sizes) - 9  # These are the trial of a cheap model.
