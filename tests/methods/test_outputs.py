"""Runs that learn the model's outputs themselves, and answer a whole system from one sample."""

import csv

import numpy as np
import pytest
from scipy import stats

import hpc_rare
from hpc_rare import JobError, ModelError
from hpc_rare.core import Answer
from hpc_rare.methods.study.consistency import reconciled
from hpc_rare.models import model
from hpc_rare.surrogates.composite import system
from hpc_rare.surrogates.composite.ranked import RankedMargin

tail = stats.norm.sf
LIMITS = np.linspace(4, 4.5, 20)
ANY = -np.expm1(np.log1p(-tail(LIMITS)).sum())


def members(x):
    return {"use": np.exp(0.1 * (x - LIMITS)), "first": x[:, 0], "spare": np.ones((len(x), 3))}


def estimate(g=members, inputs=20, **keys):
    usual = {"method": "auto", "calls": 400, "vectorized": True, "seed": 1}
    return hpc_rare.probability(g, inputs, **usual | keys)


def assert_agrees(row, truth, most_cov):
    assert abs(np.log(row["estimate"] / truth)) < 3.5 * row["cov"] < 3.5 * most_cov


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("outputs")
    return estimate(formula="max(use)", above=1, out=folder), folder


def test_twenty_modes_are_learnt_from_a_few_hundred_calls(finished):
    assert_agrees(vars(finished[0]), ANY, 0.04)
    assert finished[0].warnings == []


def test_each_element_and_each_prefix_has_its_probability(finished):
    table = hpc_rare.export(finished[1], "elements")
    assert table["index"].tolist() == list(range(20))
    assert np.mean((table["low"] < tail(LIMITS)) & (tail(LIMITS) < table["high"])) >= 0.9
    assert np.all(table["high"] - table["low"] < 0.25 * ANY)
    exact = np.cumsum(tail(LIMITS))
    assert np.mean((table["cumulative_low"] < exact) & (exact < table["cumulative_high"])) >= 0.8
    assert table["cumulative"][-1] == pytest.approx(finished[0].estimate)
    assert table["rate"].sum() == pytest.approx(finished[0].estimate, rel=1e-3)
    assert "Elements" in hpc_rare.plot(finished[1], finished[1] / "p.svg").read_text()


@pytest.mark.slow
def test_exported_arrays_serve_as_data(finished, tmp_path):
    table = hpc_rare.export(finished[1])
    assert table["use[7]"] == pytest.approx(np.exp(0.1 * (table["x[7]"] - LIMITS[7])))
    with (tmp_path / "runs.csv").open("w") as file:
        csv.writer(file).writerows([table, *zip(*table.values(), strict=True)])
    keys = {"event": "any(use[10:] > 1)", "calls": 210, "seed": 2}
    for data in tmp_path / "runs.csv", finished[1]:
        assert_agrees(vars(estimate(data=data, **keys)), tail(LIMITS[10:]).sum(), 0.06)


def test_a_stopped_run_resumes_to_the_same_answer_though_an_array_is_torn(finished, tmp_path):
    keys = {"formula": "max(use)", "above": 1, "out": tmp_path}
    assert estimate(max_calls=130, **keys).status == "stopped"
    with (tmp_path / "arrays.bin").open("ab") as file:
        file.write(b"torn")
    (tmp_path / "checkpoint.h5").unlink()
    assert estimate(**keys).estimate == finished[0].estimate


def test_of_a_large_array_only_the_deciding_elements_are_learnt(monkeypatch):
    monkeypatch.setattr(system, "_MOST_LEARNT", 60)
    angles = np.linspace(0, np.pi / 2, 500)

    def g(x):
        return {"stress": x[:, :1] * np.cos(angles) + x[:, 1:2] * np.sin(angles)}

    result = estimate(g, 12, event="max(stress) > 4.5")
    assert_agrees(vars(result), np.exp(-(4.5**2) / 2) / 4 + tail(4.5), 0.04)


def test_an_input_that_only_the_formula_has_need_not_be_learnt():
    inputs = {
        "load": stats.norm(5, 1),
        "fy": {"distribution": "normal", "mean": 12, "std": 1, "size": 30},
    }
    result = estimate(
        lambda load, fy: {"s": np.outer(load, np.ones(30))}, inputs, event="any(s > fy)"
    )
    truth = stats.norm.expect(
        lambda z: -np.expm1(30 * stats.norm.logcdf(7 - z)), lb=-5, ub=9, epsabs=0
    )
    assert_agrees(vars(result), truth, 0.04)


def test_a_rare_limit_state_comes_from_the_systems_own_sample():
    def g(x):
        return {"a": 1e6 * x[:, 0], "b": np.exp(0.6 * x[:, 0] + 0.8 * x[:, 1]) / 1e6}

    states = {"mild": "a > 3.5e6", "rare": f"b > {np.exp(5.5) / 1e6}", "never": "a * 0 > 1"}
    result = estimate(g, 12, limit_states=states, event="mild or rare or never", calls=500)
    rows = result.details["limit_states"]
    assert_agrees(rows["mild"], tail(3.5), 0.05)
    assert_agrees(rows["rare"], tail(5.5), 0.12)
    assert rows["mild"]["estimate"] <= result.estimate
    assert rows["never"]["estimate"] is None
    assert [w.partition(":")[0] for w in result.warnings] == ["For never"]


def test_a_sweep_that_is_not_nested_is_one_run():
    keys = {"event": "abs(y - centre) < 0.3", "sweep": {"centre": [-4, 4, 4.5]}, "calls": 600}
    result = estimate(lambda x: {"y": x.sum(axis=1) / 12**0.5}, 12, **keys)
    for row in result.details["sweep"]:
        assert_agrees(row, tail(abs(row["centre"]) - 0.3) - tail(abs(row["centre"]) + 0.3), 0.15)


def test_a_group_in_parallel_is_found_before_it_has_failed():
    def g(x):
        return {"y": np.column_stack([x[:, 0] - 4, x[:, 1:4].min(axis=1) - 1.9])}

    result = estimate(g, 12, event="any(y > 0)", calls=300)
    assert_agrees(vars(result), tail(4) + tail(1.9) ** 3, 0.12)


@pytest.mark.slow
def test_a_margin_with_a_cliff_gets_a_network():
    def g(x):
        snapped = x[:, 1] + x[:, 2] > 4 * 2**0.5
        return {"y": np.column_stack([x[:, 0] - 4, np.where(snapped, 1, x[:, 3] / 20 - 1)])}

    assert_agrees(vars(estimate(g, 12, event="any(y > 0)", calls=1000)), 2 * tail(4), 0.2)


def test_a_lone_margin_that_is_rough_is_left_to_the_network_of_the_whole(monkeypatch):
    def bend(x):
        return {"load": x[:, 0] + np.sin(3 * x[:, 1]) / 2}

    monkeypatch.setattr(RankedMargin, "learnt", None)
    truth = stats.norm.expect(lambda x: tail(4.5 - np.sin(3 * x) / 2), lb=-8, ub=8)
    assert_agrees(vars(estimate(bend, 4, event="load > 4.5", method="steered")), truth, 0.3)


@pytest.mark.parametrize(
    ("event", "parts", "moved"),
    [("a or b", (12, 3), (10, 3)), ("a or b", (2, 3), (4, 6)), ("a and b", (5, 30), (10, 30))],
)
def test_parts_are_made_to_agree_with_their_system(event, parts, moved):
    answers = {name: Answer(p, (p - 1, p + 1)) for name, p in zip("ab", parts, strict=True)}
    found = reconciled(event, Answer(10), answers).values()
    assert [each.estimate for each in found] == pytest.approx(moved)
    assert all(each.interval[0] <= each.estimate <= each.interval[1] for each in found)


@pytest.mark.parametrize("keys", [{"method": "auto", "calls": 300}, {"grain": "batch"}])
def test_an_array_that_changes_its_length_is_refused(keys):
    with pytest.raises(ModelError, match=r"`y` has \d values in one simulation and \d in another"):
        hpc_rare.probability(lambda x: {"y": x[: 2 + (x[0] > 0)]}, 3, event="max(y) > 4", **keys)


def test_too_many_values_are_refused_at_the_first_simulation(monkeypatch):
    monkeypatch.setattr(model, "_MOST_KEPT", 4000)
    with pytest.raises(
        ModelError, match="gives 24 values, and the limit is 10 for a budget of 400"
    ):
        estimate(formula="max(use)", above=1)


def test_an_array_needs_a_formula_that_reduces_it():
    with pytest.raises(ModelError, match="gives 20 values for a point"):
        estimate(formula="use", above=1)
    with pytest.raises(JobError, match="`output` is an array; reduce it"):
        hpc_rare.probability(None, 1, command="echo {{x}}", output={"take": "all"}, above=1)
