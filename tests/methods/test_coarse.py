"""`auto` with a coarse model."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from scipy import special

import hpc_rare
from hpc_rare import JobError
from hpc_rare.methods.multifidelity import picking
from hpc_rare.storage.journal import Journal
from tests.commands import ROOT, answer, kill_tree, wait_until
from tests.evidence.samples import sample_of
from tests.methods.test_steered import assert_agrees, diagonal, tail


def stiffer(x):
    """In other units, and with a probability about seven times too low."""
    return 0.9 * diagonal(x) + 0.05 * x[:, 0]


def estimate(g=diagonal, inputs=12, **keys):
    usual = {"coarse": stiffer, "coarse_cost": 0.02, "calls": 220, "above": 4.5}
    return hpc_rare.probability(g, inputs, **{**usual, "vectorized": True, "seed": 1, **keys})


@pytest.fixture(autouse=True)
def short_training(monkeypatch):
    monkeypatch.setattr("hpc_rare.methods.multifidelity.plan._STEPS", 150)


@pytest.mark.slow
def test_the_answer_is_the_fine_models_and_both_are_journalled(tmp_path):
    result = estimate(out=tmp_path)
    assert_agrees(result, tail(4.5), 0.05)
    fine, coarse = result.details["fine_calls"], result.details["coarse_calls"]
    assert (result.method, result.warnings, hpc_rare.load(tmp_path)) == ("auto", [], result)
    assert 210 < fine + 0.02 * coarse <= result.calls <= 220
    for folder, g, count in ((tmp_path, diagonal, fine), (tmp_path / "coarse", stiffer, coarse)):
        points, outputs = Journal(folder, 12).read()
        assert len(points) == count
        assert outputs == pytest.approx(g(points))
    assert len(hpc_rare.export(tmp_path)["output"]) == fine

    assert_agrees(hpc_rare.load(tmp_path, above=4.6), tail(4.6), 0.3)
    assert min(hpc_rare.export(tmp_path, "curve")["threshold"]) >= 4.5
    for question in ({"above": 4.4}, {"quantile": 1e-4}):
        with pytest.raises(JobError, match="serve only"):
            hpc_rare.load(tmp_path, **question)

    more = estimate(out=tmp_path, calls=260)
    assert_agrees(more, tail(4.5), 0.05)
    assert 250 < more.calls <= 260


@pytest.mark.parametrize("error", [0.1, 0.3], ids=["good", "poor"])
@pytest.mark.parametrize("bias", [0, 0.1])
def test_the_picks_are_unbiased_and_know_their_error(error, bias):
    rng, ratios, errors = np.random.default_rng(1), [], []
    levels = np.sort(4 + rng.standard_normal(1500))
    weights = np.exp(8 - 4 * levels) / len(levels)
    predicted = levels + bias + error * rng.standard_normal(len(levels))
    margins, order = (predicted[None] - 4) / np.hypot(error, bias), np.argsort(predicted)
    for _ in range(150):
        picks = picking.pick(weights, 0 * weights, margins, order, 120, rng)
        sample = sample_of(levels[picks.rows], replace(picks.strata, inherited=0.0))
        found = sample.expect(sample.levels > 4)
        ratios.append(found.mean / (weights @ (levels > 4)))
        errors.append(found.cov)
    assert abs(np.mean(ratios) - 1) < 3.5 * np.std(ratios) / np.sqrt(len(ratios))
    assert 0.7 < np.sqrt(np.mean(np.square(errors))) / np.std(ratios) < 1.6


def test_the_budget_follows_the_agreement():
    rng = np.random.default_rng(1)
    levels = np.sort(4 + rng.standard_normal(1500))
    weights, shares = np.exp(8 - 4 * levels) / len(levels), []
    for error in (0.003, 0.3):
        margins = (levels[None] - 4) / error
        picks = picking.pick(weights, weights, margins, np.arange(len(levels)), 50, rng)
        shares.append(picking.coarse_share(picks.variances, 0.01))
    assert shares[0] > 0.6 > 0.2 > shares[1]


@pytest.mark.parametrize(
    ("coarse", "cause"),
    [
        (lambda x: x[:, 0] - x[:, 1], "rank correlation"),
        (lambda x: -diagonal(x), "correlation of -1.00"),
        (lambda x: 1 / 0, "no output at most points"),
        (lambda x: np.ones(len(x)), "too few different outputs"),
    ],
)
@pytest.mark.slow
def test_a_useless_coarse_model_is_given_up_at_once(coarse, cause, monkeypatch):
    monkeypatch.setattr("hpc_rare.methods.steered.plan._FEWEST_STEPS", 100)
    result = estimate(coarse=coarse, calls=300)
    assert_agrees(result, tail(4.5), 0.1)
    assert (result.details["method"], result.failed_calls) == ("steered", 0)
    assert 280 < result.details["fine_calls"] < result.calls <= 300
    assert "did not help" in result.warnings[0]
    assert cause in result.warnings[0]


@pytest.mark.slow
def test_a_mode_that_only_the_fine_model_has_is_not_passed_over():
    def g(x):
        return np.where(x[:, 1] > 4, 9, x[:, 0])

    result = estimate(g, 4, coarse=lambda x: 0.95 * x[:, 0], calls=700)
    assert "gives no sign" in result.warnings[0]
    # The coarse model's own mode has a tenth of the probability.
    assert 3 * tail(4.5) < result.interval[0]
    assert_agrees(result, tail(4) + tail(4.5), 0.5)


@pytest.mark.slow
def test_kriging_goes_on_from_the_fine_calls_of_a_run_that_gave_its_coarse_model_up(tmp_path):
    result = estimate(inputs=2, coarse=lambda x: -diagonal(x), cov=0.05, out=tmp_path)
    assert result.details["method"] == "bmp"
    assert result.details["existing"] > 0
    assert_agrees(result, tail(4.5), 0.06)
    assert hpc_rare.load(tmp_path) == result


@pytest.mark.slow
def test_such_a_mode_brings_a_warning_where_the_budget_is_too_small_to_go_on_alone():
    result = estimate(lambda x: np.where(x[:, 0] - x[:, 1] > 4, 9, diagonal(x)), calls=160)
    assert "may be far above the interval" in result.warnings[0]


@pytest.mark.slow
def test_crashes_of_the_coarse_model_cost_nothing_but_calls():
    def coarse(x):
        return np.where(np.sin(1000 * x[:, 0]) > 0.9, np.nan, stiffer(x))

    result = estimate(coarse=coarse, on_failure="event")
    assert_agrees(result, tail(4.5), 0.12)
    assert (result.failed_calls, result.details["method"]) == (0, "multifidelity")


@pytest.mark.slow
def test_a_quantile_and_an_event_on_named_outputs():
    keys = {"coarse": stiffer, "coarse_cost": 0.02, "calls": 220, "vectorized": True, "seed": 1}
    low, high = hpc_rare.quantile(diagonal, 12, probability=1e-6, **keys).interval
    assert low - 0.01 < -special.ndtri(1e-6) < high + 0.01 < low + 0.08
    keys["coarse"] = lambda x: {"sag": stiffer(x)}
    result = hpc_rare.probability(lambda x: {"sag": diagonal(x)}, 12, event="sag > 4.5", **keys)
    assert_agrees(result, tail(4.5), 0.05)
    assert (result.details["method"], result.calls <= 220) == ("multifidelity", True)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"coarse_cost": None}, "model.coarse.cost: is missing"),
        ({"coarse_cost": 100}, "model.coarse.cost: must be less than 1"),
        ({"coarse": None}, "is the same as the model"),
        ({"method": "walks", "calls": None}, 'would ignore it; set method.name = "auto"'),
        ({"coarse": {"python": stiffer, "retries": 2}}, "model.coarse.retries: would be ignored"),
        ({"coarse": {"comand": "ls"}}, "model.coarse.comand: unknown key; did you mean"),
        ({"coarse": "absent.py:g"}, "model.coarse.python: there is no file"),
        ({"coarse": lambda a, b: a}, "model.coarse.python: its parameter `a`"),
    ],
)
def test_slips_are_refused(keys, message):
    with pytest.raises(JobError, match=message):
        estimate(**keys)


def test_a_changed_coarse_model_does_not_resume(tmp_path):
    assert estimate(out=tmp_path, max_calls=3).details["coarse_calls"] == 150
    with pytest.raises(JobError, match=r"for the coarse model, .* has changed"):
        estimate(out=tmp_path, coarse=lambda x: x[:, 0])
    with pytest.raises(JobError, match=r"model\.coarse\.cost was 0\.02 .* is now not set"):
        estimate(out=tmp_path, coarse=None, coarse_cost=None, method="auto")


@pytest.mark.slow
def test_a_command_under_mpi_is_killed_and_ends_as_if_it_never_was(project):
    log = 'echo "$@" >> "$HPC_RARE_JOB_DIR/calls"'
    project.write("sum.sh", f'{log}; exec awk "BEGIN {{print $1 * ($2) + ($3)}}"')
    command = 'command = "sh sum.sh %s {{a}} {{b}}"'
    project.job(f"{command % 1}\n[model.coarse]\nCost = 0.1\n{command % 0.9}")
    words = "--set=method.walks=", "--set=method.batch_size=", "--set=method.calls=165"
    process = project.start("run", "job.toml", *words, ranks=3)
    wait_until(lambda: len(project.lines("calls")) > 200)
    kill_tree(process)
    resumed, calls = project.run(*words, "--workers=2"), project.lines("calls")
    assert len(calls) - len(set(calls)) <= 2
    assert answer(resumed) == answer(project.run(*words, "--out=alone"))
    assert abs(np.log(resumed["estimate"] / tail(4 / np.sqrt(2)))) < 3.5 * resumed["cov"] < 0.5


@pytest.mark.skipif(not shutil.which("ccx"), reason="needs CalculiX")
def test_the_coarse_mesh_of_the_lug_is_stiffer(project):
    found = json.loads(project.call("check", ROOT / "jobs/lug.toml", "--json").stdout)
    assert 0.9 < found["coarse"]["outputs"]["output"] / found["output"] < 0.97
