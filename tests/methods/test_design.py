"""Design to a target, and sweeps that share one surrogate, against closed forms."""

import itertools
import shutil

import numpy as np
import pytest
from scipy import stats

import hpc_rare
from hpc_rare import JobError
from hpc_rare.core import Code, Diagnostic
from hpc_rare.core.verdict import verdict
from tests.commands import ROOT, answer

LOADS = {"x": {"distribution": "lognormal", "log_mean": 0, "log_std": 0.1, "size": 2}}
SPREAD = 0.1 * 2**0.5
NEEDED = np.exp(3 * SPREAD)
"""The strength `a * b**2` at which β is 3."""


def usage(x, a, b=1.0):
    return x.prod(axis=1) / (a * b**2)


def design(g=usage, inputs=LOADS, keys=(), **asked):
    usual = {"above": 1, "calls": 70, "seed": 1, "vectorized": True} | dict(keys)
    return hpc_rare.probability(g, inputs, optimize={"beta": 3} | asked, **usual)


def beta_of(result):
    found = {"b": 1} | result.details["optimum"]
    return np.log(found["a"] * found["b"] ** 2) / SPREAD


def test_one_variable_just_meets_its_target_and_the_run_can_be_read(tmp_path):
    result = design(variables={"a": [0.8, 4]}, keys={"out": tmp_path})
    assert 2.99 < beta_of(result) < 3.03
    assert result.estimate == pytest.approx(stats.norm.sf(beta_of(result)), rel=4 * result.cov)
    assert (result.calls, result.warnings, hpc_rare.load(tmp_path)) == (70, [], result)
    assert (result.details["objective"], result.details["verdict"] != "missed") == (None, True)
    table = hpc_rare.export(tmp_path)
    assert table["output"] == pytest.approx(table["x[0]"] * table["x[1]"] / table["a"])
    assert len(table["a"]) == 70


@pytest.mark.slow
def test_an_optimum_on_a_bound_is_the_same_after_stops_and_on_workers(tmp_path):
    asked = {"variables": {"a": [0.5, 3], "b": [0.7, 1.1]}, "minimize": "a * b"}
    whole = design(**asked)
    assert whole.details["optimum"]["b"] == 1.1
    assert whole.details["objective"] == pytest.approx(NEEDED / 1.1, rel=0.005)
    assert whole.details["active"] == ["target of the event", "upper bound of b"]
    for calls in 17, 48:
        assert design(keys={"out": tmp_path, "max_calls": calls}, **asked).status == "stopped"
    assert answer(design(keys={"out": tmp_path, "workers": 2}, **asked)) == answer(whole)
    hpc_rare.plot(tmp_path, tmp_path / "figure.svg")
    assert "The price of safety" in (tmp_path / "figure.svg").read_text()


@pytest.mark.slow
def test_an_infeasible_range_gives_its_safest_design():
    result = design(variables={"a": [0.8, 1.2], "b": [0.7, 1.05]}, minimize="a * b")
    assert (result.details["optimum"], result.details["verdict"]) == (
        {"a": 1.2, "b": 1.05},
        "missed",
    )
    assert [each["code"] for each in result.diagnostics] == ["infeasible"]


@pytest.mark.slow
@pytest.mark.parametrize("b", [[0.5, 0.6, 0.7, 0.8, 0.9], [0.5, 0.9]], ids=["stock", "free"])
def test_stock_sizes_and_constraints_hold_in_every_simulation(b):
    def g(x, a, b):
        assert a in (1, 2, 3, 4, 6) and isinstance(a, int) and a >= 3 * b
        return usage(x, a, b)

    asked = {"minimize": "a + 10 * b", "constraints": "a >= 3 * b"}
    result = design(g, variables={"a": [1, 2, 3, 4, 6], "b": b}, **asked)
    least = 11 if b[2:] else 3 + 10 * (NEEDED / 3) ** 0.5
    assert result.details["objective"] == pytest.approx(least, rel=0.003)
    assert (result.failed_calls, beta_of(result) > 2.99) == (0, True)


@pytest.mark.slow
def test_a_variable_in_a_law_with_data_and_a_target_for_each_limit_state(tmp_path):
    inputs = {"r": {"distribution": "normal", "mean": "m", "std": 1}, "s": stats.norm(0, 1)}
    rows = np.random.default_rng(1).normal([4, 0], 2, (15, 2))
    table = np.column_stack([rows, rows @ [-1, 1]])
    np.savetxt(tmp_path / "old.csv", table, delimiter=",", header="r,s,gap", comments="")
    keys = {"above": None, "limit_states": {"weak": "gap > 0", "low": "r < 0"}, "calls": 80}
    keys |= {"data": tmp_path / "old.csv", "out": tmp_path / "run"}
    asked = {"variables": {"m": [0, 9]}, "minimize": "m", "beta": {"weak": 3, "low": 4}}
    result = design(lambda r, s: {"gap": s - r}, inputs, keys, **asked)
    assert (m := result.details["optimum"]["m"]) == pytest.approx(3 * 2**0.5, abs=0.04)
    assert result.details["active"] == ["target of weak"]
    assert result.details["targets"]["low"]["verdict"] == "met"
    assert hpc_rare.export(tmp_path / "run", "drivers")["usual_median"].max() == pytest.approx(m)


@pytest.mark.slow
def test_a_coarse_model_leads_the_search_and_the_fine_one_decides():
    keys = {"coarse": lambda x, a: 0.9 * usage(x, a), "coarse_cost": 0.01, "calls": 240}
    result = design(variables={"a": [0.8, 4]}, keys=keys)
    assert 2.98 < beta_of(result) < 3.04
    assert result.details["coarse_calls"] > 0 and result.calls <= 240


@pytest.mark.parametrize(
    ("asked", "keys", "cause"),
    [
        ({"variables": {"a": [2, 1]}}, {}, "lower bound comes first"),
        ({"variables": {"a": [1, 2], "b": [1, 2]}}, {}, "minimize: is missing"),
        ({"variables": {"x": [1, 2]}}, {}, "already has this name"),
        ({"variables": {"a": [1, 2], "c": [1, 2]}, "minimize": "a"}, {}, "c: neither the model"),
        ({"minimize": "a * x[0]"}, {}, "`x` is random"),
        ({"probability": 1e-3}, {}, "not both"),
        ({"beta": 1e-3}, {}, "must lie from 0.5"),
        ({"beta": {"yielding": 3}}, {}, "is not a limit state"),
        ({"constraints": ["a > 5"]}, {}, "no design within the bounds"),
        ({}, {"method": "walks", "calls": None}, "`walks` would ignore it"),
        ({}, {"calls": 20}, "needs at least 54"),
    ],
)
def test_mistakes_are_named(asked, keys, cause):
    with pytest.raises(JobError, match=cause):
        design(keys=keys, **{"variables": {"a": [1, 2]}} | asked)


def test_a_target_is_met_only_by_a_whole_and_undoubted_interval():
    doubt = [Diagnostic(Code.ROUGH, "")]
    cases = ((1, 2), []), ((2, 4), []), ((4, 5), doubt), ((1, 2), doubt), ((0, 1e-9), doubt)
    found = [verdict(interval, 3, doubts) for interval, doubts in cases]
    assert found == ["met", "too close to tell", "missed", "not known", "met"]


def test_a_constant_in_a_law_is_swept_and_the_extremes_are_named():
    inputs = {"x": {"distribution": "normal", "mean": "m", "std": 1}}
    keys = {"above": 3, "sweep": {"m": [0.5, -0.5, 0]}, "walks": 1000, "seed": 1}
    result = hpc_rare.probability(lambda x: x, inputs, vectorized=True, **keys)
    for row in result.details["sweep"]:
        assert row["estimate"] == pytest.approx(stats.norm.sf(3 - row["m"]), rel=4 * row["cov"])
    assert [row["m"] for row in result.details["over_the_sweep"].values()] == [-0.5, 0.5]


@pytest.mark.slow
def test_the_values_of_a_sweep_share_a_budget_too_small_for_each_by_itself():
    seen = []

    def g(x, a):
        seen.extend([float(np.ravel(a)[0])] * len(x))
        return {"y": np.exp(x.sum(axis=1) / 50) / a}

    keys = {"event": "y > 1", "sweep": {"a": [1.3, 1.4, 1.5, 1.6]}, "calls": 700, "seed": 1}
    result = hpc_rare.probability(g, 25, method="auto", vectorized=True, **keys)
    for row in result.details["sweep"]:
        truth = stats.norm.sf(10 * np.log(row["a"]))
        assert row["estimate"] == pytest.approx(truth, rel=4 * row["cov"]) and row["cov"] < 0.1
    assert result.calls <= 700
    values, counts = np.transpose([(a, len(list(own))) for a, own in itertools.groupby(seen)][-4:])
    assert list(values) == keys["sweep"]["a"] and counts[-1] > 1.1 * counts[1]


def swept(g, inputs, values, **keys):
    keys = {"method": "steered", "vectorized": True, "seed": 1, "sweep": {"a": values}} | keys
    return hpc_rare.probability(g, inputs, **keys)


@pytest.mark.slow
def test_a_guessed_output_never_stands_for_a_state_of_discrete_inputs():
    def g(x, a):
        return (x * (1 + 0.5 * np.sin(2 * np.reshape(a, (-1, 1)) * np.arange(1, 7)))).sum(axis=1)

    inputs = {"x": {"distribution": "bernoulli", "p": 0.05, "size": 6}}
    states = np.array(list(itertools.product([0, 1], repeat=6)))
    chances = np.where(states, 0.05, 0.95).prod(axis=1)
    for row in swept(g, inputs, [1, 2, 3], above=3, calls=600).details["sweep"]:
        truth = chances @ (g(states, row["a"]) > 3)
        assert row["estimate"] == pytest.approx(truth, rel=4 * row["cov"] + 1e-9)


@pytest.mark.slow
def test_a_value_of_a_sweep_allows_for_crashes_that_only_the_others_have_met():
    def g(x, a):
        return {"y": np.where(x[:, 0] > 3.5, np.nan, x[:, 1:].sum(axis=1) / 11**0.5 - np.ravel(a))}

    result = swept(g, 12, [3.8, 4.1, 4.4], event="y > 0", calls=900, on_failure="event")
    doubted = " ".join(d["text"] for d in result.diagnostics if d["code"] == "unlearnt-crashes")
    for row in result.details["sweep"]:
        low, high = row["interval"]
        assert str(row["a"]) in doubted or low < stats.norm.sf([row["a"], 3.5]).sum() < high


@pytest.mark.slow
@pytest.mark.parametrize(("elements", "calls"), [(1, 400), (700, 900)])
def test_a_sweep_leaves_each_value_the_calls_that_it_needs(elements, calls):
    def g(x, a):
        return {"y": (x[:, 0] - a)[:, None] - np.linspace(0, 3, elements), "z": x[:, 1] - a}

    result = swept(g, 2, [1, 3, 4], event="max(y) > 0 or z > 0", calls=calls)
    for row in result.details["sweep"]:
        truth = 1 - stats.norm.cdf(row["a"]) ** 2
        assert row["estimate"] == pytest.approx(truth, rel=4 * row["cov"])


@pytest.mark.skipif(not shutil.which("ccx"), reason="needs CalculiX")
@pytest.mark.slow
def test_the_calculix_design_has_its_reliability_by_beam_theory():
    found = hpc_rare.run(ROOT / "jobs/bracket_design.toml", out=None, seed=1)
    (plate, height), nodes = found.details["optimum"].values(), np.linspace(-7, 7, 41)
    grids, weights = np.meshgrid(nodes, nodes, nodes), stats.norm.pdf(nodes) * 0.35
    width, depth = plate * (1 + 0.01 * grids[0]), height * (1 + 0.015 * grids[1])
    spread, scale = np.log1p(0.07**2) ** 0.5, 500 * 6**0.5 / np.pi
    bearable = 320 * np.exp(spread * grids[2] - spread**2 / 2) * width * depth**2 / 6000
    chances = stats.gumbel_r.sf(bearable, 5000 - np.euler_gamma * scale, scale)
    assert stats.norm.isf(chances @ weights @ weights @ weights) == pytest.approx(4.21, abs=0.03)
    assert (plate, found.warnings) == (30, [])
