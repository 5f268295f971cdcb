"""Means and conditional probabilities from whole runs, and new questions to a stored one."""

import numpy as np
import pytest
from scipy import integrate, stats

import hpc_rare

N = stats.norm
UNIT = {"distribution": "normal", "mean": 0, "std": 1}
TWO = {"a": UNIT, "b": UNIT}
METHODS = {"auto": {"method": "auto", "calls": 900}, "walks": {"walks": 500}}
by_each_method = pytest.mark.parametrize("keys", METHODS.values(), ids=list(METHODS))


def plane(x):
    return x.sum(axis=1) / np.sqrt(x.shape[1])


def probability(g, inputs, **keys):
    return hpc_rare.probability(g, inputs, seed=1, **({"vectorized": True} if g else {}), **keys)


def codes(result):
    return {each["code"] for each in result.to_dict()["diagnostics"]}


def check(result, truth, most_cov):
    assert result.estimate == pytest.approx(truth, rel=4 * result.cov)
    assert result.cov < most_cov
    assert not result.warnings


@by_each_method
@pytest.mark.parametrize("goal", [{"probability": N.sf(4)}, {"above": np.exp(2)}], ids=str)
@pytest.mark.slow
def test_a_shortfall_and_a_mean_beyond_a_threshold(goal, keys):
    result = hpc_rare.mean(
        lambda x: np.exp(plane(x) / 2), 12, vectorized=True, seed=1, **goal, **keys
    )
    check(result, np.exp(1 / 8) * N.sf(3.5) / N.sf(4), 0.03)


@pytest.mark.slow
def test_a_plain_mean_with_a_heavy_tail_on_a_budget():
    result = hpc_rare.mean(
        lambda x: np.exp(3 * plane(x)), 12, vectorized=True, seed=1, **METHODS["auto"]
    )
    assert result.estimate == pytest.approx(np.exp(4.5), rel=4 * result.cov)
    assert result.cov < 0.05


@pytest.mark.slow
def test_a_stored_probability_gives_a_shortfall(tmp_path):
    probability(plane, 12, above=4, out=tmp_path, **METHODS["auto"])
    check(hpc_rare.load(tmp_path, mean=True, quantile=2e-5), N.pdf(N.isf(2e-5)) / 2e-5, 0.01)


@by_each_method
@pytest.mark.slow
def test_a_proof_load_lowers_the_probability(keys):
    def g(load, weakness):
        return {"strength": 5 - weakness}

    inputs = {"load": UNIT, "weakness": UNIT}
    result = probability(g, inputs, event="load > strength", given="strength > 4", **keys)
    truth = integrate.quad(lambda w: N.pdf(w) * N.sf(5 - w), -9, 1, epsabs=0)[0] / N.cdf(1)
    check(result, truth, 0.25)


@by_each_method
def test_a_measurement_gives_the_normal_posterior(keys):
    observed = [{"formula": "sag", "value": 1.0, "std": 0.5}]

    def g(a, b):
        return {"sag": a, "stress": a + b}

    result = probability(g, TWO, formula="stress", above=5, observed=observed, **keys)
    check(result, N.sf((5 - 0.8) / np.sqrt(1.2)), 0.25)


@pytest.mark.slow
def test_evidence_that_cannot_be_gives_no_number():
    result = probability(lambda a, b: a + b, TWO, above=3, given="abs(a) < 0", **METHODS["auto"])
    assert result.estimate is None
    assert result.warnings


def test_a_stored_run_keeps_its_warnings_when_it_is_asked_for_an_event(tmp_path):
    def g(x):
        return {"y": np.where(plane(x[:, 1:]) > 3.5, 9, x[:, 0])}

    first = probability(g, 150, formula="y", above=4.5, method="steered", calls=500, out=tmp_path)
    assert codes(hpc_rare.load(tmp_path, event="y > 4.5")) >= codes(first) != set()


@pytest.mark.slow
def test_a_new_event_that_adds_a_region_is_answered_from_more_than_the_sample(tmp_path):
    def g(x):
        return {"u": plane(x[:, :8]), "v": x[:, 8]}

    probability(g, 12, event="u > 4", method="auto", calls=1000, out=tmp_path)
    check(hpc_rare.load(tmp_path, event="u > 4.1"), N.sf(4.1), 0.1)
    wider = hpc_rare.load(tmp_path, event="u > 4 or 3.5 < v < 3.55")
    assert wider.estimate == pytest.approx(N.sf(4) + N.sf(3.5) - N.sf(3.55), rel=4 * wider.cov)


def test_a_stopped_study_has_the_estimate_of_its_calls_so_far():
    keys = {"method": "monte-carlo", "calls": 1000, "max_calls": 300, "grain": "evaluation"}
    result = probability(lambda a, b: {"y": a}, TWO, event="y > 1", **keys)
    assert result.estimate == pytest.approx(N.sf(1), abs=4 * np.sqrt(N.sf(1) / 300))


def test_a_formula_without_a_value_in_a_sweep_follows_on_failure():
    keys = {"sweep": {"k": [3, 4]}, "on_failure": "safe", "method": "steered", "calls": 1000}
    text = "output > k + 0 * sqrt(1 + (3 - k) * (b - 2))"
    row = probability(lambda a, b: a, TWO, event=text, **keys).details["sweep"][1]
    assert row["estimate"] == pytest.approx(N.sf(4) * N.cdf(3), rel=4 * row["cov"])


@pytest.mark.slow
def test_an_impossible_value_of_a_sweep_leaves_the_others_their_answers():
    inputs = {"r": stats.uniform(0.5, 1), "c": stats.uniform(1, 1)}
    keys = {"sweep": {"peak": [0.5, 0.7, 1.0]}, "method": "auto", "calls": 40}
    rows = probability(None, inputs, event="peak * r > c", **keys).details["sweep"]
    assert rows[2]["estimate"] == pytest.approx(0.125, rel=0.2)


def test_an_output_that_is_named_like_a_column_is_exported_beside_it(tmp_path):
    keys = {"method": "monte-carlo", "calls": 50, "grain": "evaluation", "out": tmp_path}
    probability(lambda a, b: {"u": a, "status": a + 100}, TWO, event="u > 1", **keys)
    columns = hpc_rare.export(tmp_path)
    assert columns["model status"] == pytest.approx(columns["a"] + 100)
    assert set(columns["status"]) == {"ok"}


def test_the_index_of_sorm_is_that_of_its_estimate():
    inputs = {"x": UNIT, "y": UNIT | {"size": 8}}
    result = probability(None, inputs, formula="x + 0.06 * sum(y**2)", above=4.3, method="sorm")
    assert result.details["beta"] == pytest.approx(N.isf(result.estimate))
    assert result.details["design_point_beta"] == pytest.approx(4.3, abs=1e-3)
