"""The further algorithms of Walter (2016), each against an exact law or the thesis's own figure."""

import numpy as np
import pytest
from scipy import optimize, special, stats
from scipy.spatial.distance import cdist

import hpc_rare
from hpc_rare import JobError
from hpc_rare.estimators.truncation import Truncation
from hpc_rare.surrogates import designs
from tests.methods.test_means import pareto
from tests.methods.test_steered import assert_agrees, tail

QUICK = {"vectorized": True, "seed": 1}


def first(x):
    return x[:, 0]


def probability(g=first, inputs=1, **keys):
    return hpc_rare.probability(g, inputs, **QUICK | keys)


def assert_law(results, mean, variance):
    """The estimates have this mean and variance, and their own errors say so."""
    estimates, count = [result.estimate for result in results], len(results)
    assert np.mean(estimates) == pytest.approx(mean, abs=3.5 * np.sqrt(variance / count))
    assert np.var(estimates) == pytest.approx(variance, rel=3.5 * np.sqrt(2 / count))
    claimed = np.mean([(result.cov * result.estimate) ** 2 for result in results])
    assert claimed == pytest.approx(variance, rel=0.25)


def test_a_shifted_proposal_has_the_variance_of_section_1_2():
    keys = {"method": "importance", "above": 4, "calls": 500, "proposal": {"x": stats.norm(4)}}
    results = [probability(seed=seed, modes="trust", **keys) for seed in range(60)]
    assert_law(results, tail(4), (np.exp(16) * tail(8) - tail(4) ** 2) / 500)
    assert not results[0].warnings
    assert "Nothing has checked" in probability(**keys).warnings[0]


def test_a_proposal_of_another_family_leaves_the_other_inputs_alone(tmp_path):
    def g(load, noise):
        assert load.min() > 0
        return np.where(noise > 0, load, 0)

    inputs, proposal = {"load": stats.expon(), "noise": stats.norm()}, {"load": stats.norm(14, 8)}
    keys = {"method": "importance", "above": 15, "cov": 0.05, "out": tmp_path}
    result = probability(g, inputs, proposal=proposal, **keys)
    assert_agrees(result, np.exp(-15) / 2, 0.05)
    assert hpc_rare.load(tmp_path) == result
    assert np.mean(hpc_rare.export(tmp_path, "failures")["load"]) == pytest.approx(16, abs=0.3)


def test_a_discrete_proposal_weighs_each_value_by_its_two_probabilities():
    inputs = {"down": {"distribution": "bernoulli", "p": 0.01, "size": 10}}
    keys = {"method": "importance", "above": 4.5, "calls": 4000, "modes": "trust"}
    result = probability(
        lambda x: x.sum(axis=1), inputs, proposal={"down": stats.bernoulli(0.5)}, **keys
    )
    assert_agrees(result, stats.binom.sf(4, 10, 0.01), 0.03)
    skipping = {"x": {"distribution": "discrete", "values": [0, 5, 6, 9]}}
    result = probability(lambda x: x, {"x": stats.binom(6, 0.1)}, proposal=skipping, **keys)
    assert result.estimate == pytest.approx(stats.binom.sf(4, 6, 0.1), rel=4 * result.cov)
    assert "never draws part" in result.warnings[0]


@pytest.mark.parametrize(
    ("law", "warning"),
    [
        (stats.uniform(4, 0.2), "never draws"),
        (stats.norm(1.5), "uneven"),
        (stats.norm(), "No draw"),
    ],
)
def test_a_poor_proposal_brings_a_warning(law, warning):
    keys = {"method": "importance", "above": 4, "calls": 1000, "modes": "trust"}
    assert warning in " ".join(probability(proposal={"x": law}, **keys).warnings)


@pytest.mark.parametrize("method", ["subset", "ams"])
def test_given_levels_have_the_variance_of_ideal_splitting(method):
    """Section 1.3.1. So many steps make the states all but independent."""
    levels, keys = -special.ndtri([0.4, 0.1]), {"steps": 25, "samples": 300, "modes": "trust"}
    keys |= {"method": method, "below": special.ndtri(0.02), "levels": [9, *-levels]}
    results = [probability(seed=seed, **keys) for seed in range(70)]
    shares = np.array([0.4, 0.25, 0.2])
    assert_law(results, 0.02, 0.02**2 * (np.prod(1 + (1 / shares - 1) / 300) - 1))


def test_levels_too_far_apart_end_with_a_warning():
    result = probability(method="subset", above=9, levels=[1, 8], samples=100, modes="trust")
    assert (result.estimate, "closer together" in result.warnings[0]) == (None, True)


def test_a_minimax_design_of_seven_points_covers_the_disc_almost_as_well_as_can_be():
    """Seven discs of radius 1/2 cover the unit disc, and no smaller ones do."""
    rng = np.random.default_rng(1)
    disc = designs.uniform_in_ball(50_000, 2, rng)
    reach = [
        cdist(disc, designs.first_design(k, 7, 2, rng)).min(1).max() for k in ("minimax", "ball")
    ]
    assert 0.49 < reach[0] < 0.55 < reach[1]


@pytest.mark.slow
def test_meta_is_with_the_square_root_draws_more_safe_points(small_populations):
    def rough(x):
        return x[:, 0] + 0.25 * np.sin(500 * x[:, 1])

    exact = special.ndtr(0.25 * np.sin(np.linspace(0, 2 * np.pi, 1000)) - 4).mean()
    keys = {"method": "meta-is", "above": 4, "calls": 160, "points": 60, "design": "minimax"}
    plain, root = (probability(rough, 2, sampling_density=d, **keys) for d in (None, "square-root"))
    assert root.details["augmented"] > 2 * plain.details["augmented"]
    assert_agrees(root, exact, 0.7)


def test_proposition_4_9_gives_the_least_work_for_a_pareto_mean():
    def work(log_rate, size, mean=1.3 / 0.3):
        """Proposition 4.13, times the expected draws."""
        uncut = size / (1 + np.expm1(rate := np.exp(log_rate)) * (size - 1) ** 2)
        return (size + 1 / np.expm1(rate)) / (2 * uncut - mean) if 2 * uncut > mean else 1e9

    best = optimize.minimize(lambda x: work(*x), [-4, 6], method="Nelder-Mead", tol=1e-9).x
    assert Truncation.optimal_geometric(best[1]).rate == pytest.approx(np.exp(best[0]), rel=1e-4)
    result = pareto(1.3, truncation="optimal-geometric", walks=600)
    assert 600 / result.details["batches"] == pytest.approx(best[1], abs=1.5)
    assert result.interval[0] < 1.3 / 0.3 < result.interval[1]


def test_the_mean_from_kriging(tmp_path, small_populations):
    def g(x):
        return np.exp(x[:, 0] / 2) + np.cos(x[:, 1])

    truth, keys = np.exp(1 / 8) + np.exp(-1 / 2), {"method": "bmp", "calls": 42, "points": 8}
    result = hpc_rare.mean(g, 2, **keys, **QUICK)
    assert result.estimate == pytest.approx(truth, rel=3.5 * result.cov)
    assert result.cov < 0.005
    probability(g, 2, above=8, out=tmp_path, **keys)
    other = hpc_rare.load(tmp_path, mean=True)
    assert other.estimate == pytest.approx(truth, rel=3.5 * other.cov)
    assert other.cov > result.cov


def exact(thresholds, rng):
    return np.maximum(thresholds, 0) + rng.standard_exponential(len(thresholds))


def exponential(**keys):
    return probability(lambda x: x, {"x": stats.expon()}, sampler=exact, **keys)


@pytest.mark.slow
def test_batches_of_an_exact_sampler_are_merged_into_the_estimator_of_proposition_3_1():
    results = [exponential(above=3, walks=40, batch_size=4, seed=seed) for seed in range(100)]
    events = np.log([result.estimate for result in results]) / np.log(1 - 1 / 40)
    assert events == pytest.approx(np.round(events))
    assert_law(results, np.exp(-3), np.exp(-6) * np.expm1(3 / 40))
    assert results[0].details["batches"] == 10


def test_exact_walks_that_start_at_a_level_spend_nothing_below_it():
    results = [exponential(above=52, given=50, walks=50, seed=seed) for seed in range(100)]
    assert_law(results, np.exp(-2), np.exp(-4) * np.expm1(2 / 50))
    assert (results[0].question, results[0].calls < 200) == ("P[g > 52 | g > 50]", True)


def test_chains_give_a_conditional_probability_too(tmp_path):
    keys = {"below": -3.5, "given": -3, "walks": 300, "modes": "trust"}
    results = [probability(seed=seed, **keys) for seed in range(60)]
    assert_law(results, tail(3.5) / tail(3), np.var([result.estimate for result in results]))
    probability(out=tmp_path, **keys)
    assert_agrees(hpc_rare.load(tmp_path, below=-3.2), tail(3.2) / tail(3), 0.1)


def test_a_conditional_probability_allows_for_a_hidden_mode():
    result = probability(
        lambda x: np.where(x[:, 1] > 3.5, 9, x[:, 0]), 2, above=4, given=2, walks=1000
    )
    assert result.interval[0] < (tail(3.5) + tail(4)) / (tail(3.5) + tail(2)) < result.interval[1]
    assert "rough ratio" in result.warnings[0]


def test_walks_stop_at_a_chosen_level(tmp_path):
    assert_agrees(probability(above=2, until=5, out=tmp_path), tail(2), 0.05)
    assert_agrees(hpc_rare.load(tmp_path, above=5), tail(5), 0.1)
    assert np.median(hpc_rare.export(tmp_path, "failures")["x[0]"]) < 2.4
    result = hpc_rare.mean(
        lambda x: x, {"x": stats.expon()}, sampler=exact, until=2, walks=400, **QUICK
    )
    assert result.calls == pytest.approx(400 * 3, abs=3.5 * np.sqrt(400 * 2))
    assert result.estimate == pytest.approx(1, rel=3.5 * result.cov)
    assert "would miss a narrow spike" in result.warnings[0]


@pytest.mark.parametrize("modes", [None, "trust"])
def test_answers_between_the_threshold_and_until_warn_that_no_search_covers_them(modes, tmp_path):
    keys = {"above": 1, "until": 5, "walks": 400, "modes": modes, "out": tmp_path}
    assert not probability(**keys).warnings
    beyond = [{"above": 5}, {"quantile": 1e-5}]
    for question in [*beyond, {"above": 0.5}, {"quantile": 0.3}]:
        warnings = " ".join(hpc_rare.load(tmp_path, **question).warnings)
        assert ("No search for failure modes" in warnings) == (question in beyond and not modes)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"given": 5}, "must be milder"),
        ({"given": 1, "method": "subset"}, "it is for walks"),
        ({"until": 3}, "stop short"),
        ({"method": "ams", "levels": [2, 5]}, "5 is beyond the threshold"),
        ({"method": "ams", "levels": 2, "kept": 0.5}, "would be ignored"),
        ({"method": "importance", "proposal": {"y": stats.norm()}}, "proposal.y: is no input"),
        (
            {"method": "importance", "proposal": {"x": stats.poisson(3)}},
            "both continuous or both discrete",
        ),
        ({"method": "importance", "proposal": {"x": {"distribution": "normal"}}}, "proposal.x"),
        ({"method": "importance", "proposal": {"x": stats.norm()}, "walks": 100}, "no pilot"),
    ],
)
def test_slips_are_refused(keys, message):
    with pytest.raises(JobError, match=message):
        probability(above=4, **keys)
