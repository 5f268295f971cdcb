"""What `auto` chooses, that it keeps to its budget, and what can be foreseen of any budget."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import hpc_rare
from hpc_rare.job.job import Job
from hpc_rare.methods.registry import method_tables
from tests.commands import answer
from tests.methods.test_steered import assert_agrees, diagonal, estimate, tail


@pytest.mark.parametrize(
    ("inputs", "calls", "goal", "chosen"),
    [
        (8, 100, {"above": 4}, "bmp"),
        (8, 3000, {"above": 4}, "steered"),
        (15, 100, {"above": 4}, "bmp"),
        (15, 300, {"above": 4}, "steered"),
        (200, 500, {"above": 4}, "steered"),
        (3, None, {"above": 4}, "steered"),
        (3, 10**6, {"above": 4}, "importance"),
        (3, 10**6, {"above": [3, 4]}, "steered"),
        (3, 300, {"quantity": "quantile", "probability": 1e-60}, "steered"),
        (3, None, {"quantity": "mean"}, "walks"),
        (2000, 5000, {"above": 4}, "steered"),
        (2000, None, {"above": 4}, "walks"),
    ],
)
def test_the_first_choice(inputs, calls, goal, chosen):
    law = {"distribution": "normal", "mean": 0, "std": 1, "size": inputs}
    tables = {"inputs": {"x": law}, "model": {"python": "a:b"}, "goal": goal}
    job = Job.read(tables | {"method": {"name": "auto", "calls": calls}}, Path(), method_tables())
    keys = job.method.first_choice(job.problem).keys
    assert keys.name == chosen
    assert calls is None or keys.calls <= calls


@pytest.mark.slow
def test_kriging_gives_its_own_answer_and_hands_on_its_simulations(tmp_path, small_populations):
    small = estimate(inputs=2, method="auto", calls=12, out=tmp_path)
    assert small.estimate == estimate(inputs=2, method="bmp", calls=12).estimate
    assert (small.method, small.details["method"]) == ("auto", "bmp")
    large = estimate(inputs=2, method="auto", calls=700, out=tmp_path)
    assert_agrees(large, tail(4.5), 0.03)
    assert (large.calls, large.details["method"], large.details["existing"]) == (700, "steered", 12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ask", "calls", "advice"),
    [
        (hpc_rare.probability, 20, "Start another run, with this one as its method.data."),
        (hpc_rare.mean, None, "Start another run."),
    ],
    ids=["bmp", "walks"],
)
def test_a_question_beyond_its_reach_gets_advice_that_works(
    ask, calls, advice, tmp_path, small_populations
):
    keys = {"method": "auto", "calls": calls, "modes": "trust", "vectorized": True, "seed": 1}
    ask(diagonal, 2, above=2, out=tmp_path, **keys)
    with pytest.raises(hpc_rare.JobError, match=f"keeps to its threshold. {advice}$"):
        hpc_rare.load(tmp_path, above=30)
    with pytest.raises(hpc_rare.JobError, match="above was 2") as refusal:
        ask(diagonal, 2, above=3, out=tmp_path, **keys)
    assert ("method.data" in str(refusal.value)) == ("method.data" in advice)


@pytest.mark.slow
def test_first_outputs_of_yes_or_no_turn_it_from_kriging():
    result = estimate(lambda x: 9.0 * (diagonal(x) > 4), 3, method="auto")
    assert_agrees(result, tail(4), 0.15)
    assert "few values" in result.details["chosen_because"]
    assert result.calls == 500


def test_too_small_a_budget_gives_a_bound_and_the_calls_that_do_give_an_estimate(tmp_path, caplog):
    bound = estimate(inputs=60, method="auto", calls=40, out=tmp_path)
    assert "no more than a bound" in caplog.text
    assert (bound.estimate, bound.calls) == (None, 40)
    assert bound.interval == pytest.approx((0, 1 - 0.025 ** (1 / 40)))
    assert answer(estimate(inputs=60, method="auto", calls=260, out=tmp_path)) == answer(bound)
    result = estimate(inputs=60, method="auto", calls=bound.details["calls_needed"], out=tmp_path)
    assert_agrees(result, tail(4.5), 0.15)
    assert result.calls == 300


def test_a_half_done_stage_is_finished_when_the_choice_changes(tmp_path):
    made = []

    def counted(x):
        made.append(len(x))
        return diagonal(x)

    keys = {"inputs": 30, "method": "auto", "out": tmp_path, "accept_model_change": True}
    assert estimate(counted, calls=50, max_calls=30, **keys).calls == 30
    result = estimate(counted, calls=280, **keys)
    assert (result.calls, sum(made), result.details["existing"]) == (280, 280, 50)


def test_plain_draws_answer_for_every_threshold():
    rows = estimate(inputs=60, method="auto", calls=200, above=[0, 4]).details["thresholds"]
    assert rows[0]["estimate"] == pytest.approx(0.5, rel=3.5 * rows[0]["cov"])
    assert rows[1]["estimate"] is None


def test_data_does_not_turn_it_from_importance_once_that_has_begun(tmp_path):
    (tmp_path / "runs.csv").write_text("x[0],x[1],output\n0,0,0\n")
    keys = {"inputs": 2, "method": "auto", "calls": 10**6, "cov": 0.02, "out": tmp_path / "run"}
    first = estimate(**keys)
    assert_agrees(first, tail(4.5), 0.02)
    assert answer(estimate(**keys, data=tmp_path / "runs.csv")) == answer(first)


@pytest.mark.slow
def test_walks_serve_a_mean_unless_there_is_a_budget():
    keys = {"vectorized": True, "seed": 1, "method": "auto", "above": 3}
    result = hpc_rare.mean(diagonal, 2, **keys)
    assert result.estimate == pytest.approx(stats.norm.pdf(3) / tail(3), rel=3.5 * result.cov)
    assert result.details["method"] == "walks"
    budgeted = hpc_rare.mean(diagonal, 2, calls=300, **keys)
    assert (budgeted.details["method"], budgeted.calls) == ("steered", 300)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"method": "importance", "calls": 5000}, "pilot"),
        ({"method": "monte-carlo", "calls": 1000}, "rarer than about 0.001"),
        ({"method": "bmp", "calls": 100, "max_calls": 1}, "more than 20 inputs"),
        ({"method": "walks", "calls": None, "max_calls": 3000}, "will stop it at 3,000"),
    ],
)
def test_a_run_that_is_unlikely_to_give_an_estimate_says_so_at_its_start(keys, cause, caplog):
    assert not estimate(inputs=30, **keys).estimate
    assert cause in caplog.text
    assert '"auto"' in caplog.text


def test_check_says_what_auto_chose_and_what_will_not_work(project):
    project.call("init")
    assert "by steered, since 3,000 calls" in project.call("check", "job.toml").stdout
    printed = project.call("check", "job.toml", "--json", "--set", "method.name=importance").stdout
    assert "from 203 or more" in json.loads(printed)["warnings"][0]


def test_physical_points_go_back_to_their_normal_ones():
    inputs = {
        "a": {"distribution": "gumbel", "mean": 4, "std": 1},
        "b": {"distribution": "lognormal", "mean": 4, "cov": 0.3},
        "coin": {"distribution": "bernoulli", "p": 0.2},
    }
    tables = {"inputs": inputs, "model": {"python": "a:b"}, "goal": {"above": 1}}
    tables["dependence"] = {"spearman": [["a", "b", 0.6]]}
    space = Job.read(tables, Path(), method_tables()).space
    normal = 2 * np.random.default_rng(1).standard_normal((50, 3))
    back = space.to_normal(space.to_physical(normal))
    assert back[:, :2] == pytest.approx(normal[:, :2], abs=1e-9)
    assert np.unique(back[:, 2]) == pytest.approx(stats.norm.ppf([0.4, 0.9]))
