"""Models that draw their own random numbers."""

import numpy as np
import pytest
from scipy import stats

import hpc_rare
from hpc_rare import JobError
from tests.commands import answer

NOISY = {"stochastic": True, "seed": 1}
SPREAD = np.hypot(1, 0.3)


def load(x, seed):
    return x[0] + 0.3 * np.random.default_rng(seed).standard_normal()


def codes(result):
    return [each["code"] for each in result.diagnostics]


@pytest.mark.slow
def test_the_probability_is_over_the_inputs_and_the_noise_and_any_failure_repeats(tmp_path):
    keys = {"above": 4.5 * SPREAD, "calls": 1200, **NOISY}
    assert hpc_rare.probability(load, 2, out=tmp_path, max_calls=500, **keys).status == "stopped"
    result = hpc_rare.probability(load, 2, out=tmp_path, workers=2, **keys)
    assert answer(result) == answer(hpc_rare.probability(load, 2, **keys))
    assert result.estimate == pytest.approx(stats.norm.sf(4.5), rel=3.5 * result.cov)
    assert (result.cov < 0.25, result.warnings) == (True, [])
    table, failures = hpc_rare.export(tmp_path), hpc_rare.export(tmp_path, "failures")
    assert len(set(table["seed"])) == len(table["seed"]) == result.calls
    again = [load([x], seed) for x, seed in zip(failures["x[0]"], failures["seed"], strict=True)]
    assert again == failures["output"].tolist()


@pytest.mark.slow
def test_a_quantile():
    result = hpc_rare.quantile(load, 2, probability=1e-5, calls=1200, **NOISY)
    assert result.estimate == pytest.approx(SPREAD * stats.norm.isf(1e-5), rel=3.5 * result.cov)
    assert result.cov < 0.02


@pytest.mark.slow
def test_a_study():
    def outputs(x, seed):
        return {"a": load(x, seed), "b": load(x[1:], seed + 1)}

    states = {"first": f"a > {3 * SPREAD}", "second": f"b > {3.3 * SPREAD}"}
    keys = {"limit_states": states, "event": "first or second", "calls": 2400}
    rows = hpc_rare.probability(outputs, 2, **keys, **NOISY).details["limit_states"]
    for row, beta in zip(rows.values(), (3, 3.3), strict=True):
        assert row["estimate"] == pytest.approx(stats.norm.sf(beta), rel=3.5 * row["cov"])


def draw(seed):
    return np.random.default_rng(seed).standard_normal()


def test_a_model_needs_no_inputs():
    result = hpc_rare.probability(draw, None, above=1.5, calls=1000, **NOISY)
    assert result.estimate == pytest.approx(stats.norm.sf(1.5), rel=3.5 * result.cov)


def test_a_rare_noise_gives_a_bound_and_points_to_trajectories():
    def mostly_noise(x, seed):
        return 0.1 * x[0] + draw(seed)

    result = hpc_rare.probability(mostly_noise, 1, above=5, calls=600, **NOISY)
    assert (result.estimate, codes(result)) == (None, ["rare-noise"])
    assert stats.norm.sf(5) < result.interval[1] < 0.3
    assert "model.state" in result.warnings[0]


@pytest.mark.parametrize("method", ["walks", "bmp", "form", "importance", "subset"])
def test_a_method_that_noise_would_mislead_refuses_it(method):
    with pytest.raises(JobError, match="own random numbers would mislead"):
        hpc_rare.probability(load, 2, above=4, method=method, **NOISY)


def test_a_model_that_gets_no_seed_is_refused():
    with pytest.raises(JobError, match="seed does not reach the model"):
        hpc_rare.probability(lambda x: x[0], 2, above=4, calls=500, **NOISY)


def test_a_run_notices_a_model_that_ignores_its_seed():
    result = hpc_rare.probability(lambda x, seed: load(x, 7), 2, above=3, calls=400, **NOISY)
    assert "ignore its seed" in " ".join(result.warnings)


def test_check_notices_a_command_that_ignores_its_seed(project):
    project.job('command = "echo {{seed}} {{a}} {{b}}"\nstochastic = true')
    keys = "--set=method.walks=", "--set=method.batch_size=", "--set=method.calls=500"
    shown = project.call("check", "job.toml", *keys).stdout
    assert "ignore its seed" in shown
