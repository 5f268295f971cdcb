"""The modes that a result lists, and their design values."""

import numpy as np
import pytest
from scipy import stats

import hpc_rare
from benchmarks.listed_modes import PAIRS, design_value
from hpc_rare.inputs.scores import rough_scores
from hpc_rare.modes.grouping import grouped
from hpc_rare.reading.run import read_job
from tests.commands import ROOT

KEYS = {"vectorized": True, "seed": 1}


@pytest.mark.parametrize("inputs", [4, 150])
@pytest.mark.parametrize("counts", [[900], [450, 450], [450, 270, 135, 45]], ids=len)
def test_exact_failures_are_sorted_into_their_modes(inputs, counts):
    rng, modes = np.random.default_rng(inputs), np.repeat(range(len(counts)), counts)
    states = rng.standard_normal((len(modes), inputs))
    beyond = stats.truncnorm.rvs(4.5, np.inf, size=len(modes), random_state=rng)
    states[range(len(modes)), modes // 2] = beyond * (-1) ** modes
    found = grouped(states @ stats.special_ortho_group.rvs(inputs, random_state=rng))
    assert sorted(np.bincount(found), reverse=True) == pytest.approx(counts, abs=5)


@pytest.mark.parametrize("inputs", [2, 20])
@pytest.mark.parametrize("seed", range(3))
def test_a_ring_of_failures_is_one_mode(inputs, seed):
    states = np.random.default_rng(seed).standard_normal((600, inputs))
    states[:, :2] *= 5 / np.linalg.norm(states[:, :2], axis=1, keepdims=True)
    assert not grouped(states).any()


def test_rough_scores_are_close_to_the_exact_ones():
    space = read_job(ROOT / "jobs/oscillator8.toml").space
    normal = 2 * np.random.default_rng(1).standard_normal((200, space.dimension))
    assert rough_scores(space, space.to_physical(normal)) == pytest.approx(normal, abs=3e-3)


def test_modes_are_named_by_their_limit_states_and_elements():
    def model(x):
        return {"stress": x[:, :3] * [1, 0.5, 1], "sag": x[:, 3]}

    keys = {"limit_states": {"yielding": "any(stress > 4.5)", "sagging": "sag > 4.2"}}
    keys |= {"event": "yielding or sagging", "method": "auto", "calls": 700}
    modes = hpc_rare.probability(model, 4, **keys, **KEYS).details["failure_modes"]
    found = {mode["name"]: mode["drivers"][0]["input"] for mode in modes}
    assert found == {
        "sagging": "x[3]",
        "yielding at element 0": "x[0]",
        "yielding at element 2": "x[2]",
    }
    tails = stats.norm.sf([4.2, 4.5, 4.5])
    assert [mode["share"] for mode in modes] == pytest.approx(tails / tails.sum(), abs=0.07)


@pytest.mark.slow
def test_mirror_modes_each_have_a_typical_point_and_design_values(tmp_path):
    keys = {"above": 4.5, "method": "auto", "calls": 700, "out": tmp_path, **KEYS}
    modes = hpc_rare.probability(lambda x: np.abs(x[:, 0]), 20, **keys).details["failure_modes"]
    assert sorted(mode["point"]["x[0]"] for mode in modes) == pytest.approx([-4.65, 4.65], abs=0.1)
    assert all(abs(value) < 0.6 for mode in modes for value in list(mode["point"].values())[1:])
    table = hpc_rare.export(tmp_path, "design-values")
    assert sorted(table["alpha"][table["input"] == "x[0]"]) == pytest.approx([-1, 1], abs=0.05)


@pytest.mark.parametrize("method", ["walks", "form"])
@pytest.mark.parametrize("name", PAIRS)
def test_design_values_and_partial_factors(name, method, tmp_path):
    (resistance, exact_resistance), (load, exact_load) = PAIRS[name]
    inputs = {"r": resistance | {"characteristic": 0.05}, "s": load | {"characteristic": 0.98}}
    hpc_rare.probability(lambda r, s: s - r, inputs, above=0, method=method, out=tmp_path, **KEYS)
    table, exact = (
        hpc_rare.export(tmp_path, "design-values"),
        design_value(exact_resistance, exact_load),
    )
    assert table["design_value"] == pytest.approx([exact, exact], rel=0.02)
    factors = exact_resistance.ppf(0.05) / exact, exact / exact_load.ppf(0.98)
    assert table["partial_factor"] == pytest.approx(factors, rel=0.02)
    scores = stats.norm.ppf([exact_resistance.cdf(exact), exact_load.cdf(exact)])
    assert table["alpha"] == pytest.approx(-scores / np.linalg.norm(scores), abs=0.03)


def test_failures_all_around_have_no_design_values(tmp_path):
    hpc_rare.probability(lambda x: np.sum(x**2, axis=1), 6, above=37, out=tmp_path, **KEYS)
    with pytest.raises(hpc_rare.JobError, match="no design point"):
        hpc_rare.export(tmp_path, "design-values")


def test_the_characteristic_value_of_a_conditional_input_is_of_its_law_as_a_whole(tmp_path):
    normal = {"distribution": "normal", "mean": 0, "std": 1}
    inputs = {"h": normal, "t": normal | {"mean": "2 * h", "characteristic": 0.98}}
    hpc_rare.probability(lambda h, t: t, inputs, above=9, method="form", out=tmp_path, **KEYS)
    found = hpc_rare.export(tmp_path, "design-values")["characteristic"][1]
    assert found == pytest.approx(5**0.5 * stats.norm.ppf(0.98), rel=0.02)
