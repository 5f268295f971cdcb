"""Formulas, named outputs, systems and sweeps, held to closed forms."""

import shutil

import numpy as np
import pytest
from scipy import special, stats

import hpc_rare
from hpc_rare import JobError, ModelError
from tests.commands import ROOT, answer
from tests.storage.make_samples import SAMPLES

INPUTS = {"u": stats.norm(), "v": stats.norm()}
STATES = {"high": "stress > 100 * exp(0.1 * limit)", "low": "gain * sag > gain * 0.0035"}
P = special.ndtr(-3), special.ndtr(-3.5)


def model(u, v):
    return {"stress": 100 * np.exp(0.1 * u), "sag": 0.001 * v, "mass": u + v}


def study(event="high or low", g=model, inputs=INPUTS, gain=1, limit=3, **keys):
    usual = {"limit_states": STATES, "constants": {"gain": gain, "limit": limit}, "seed": 1}
    return hpc_rare.probability(g, inputs, event=event, **{"vectorized": True} | usual | keys)


def assert_agrees(row, truth):
    row = row if isinstance(row, dict) else vars(row)
    assert row["cov"] < 0.25
    # Four standard errors, since this file makes about fifty such comparisons.
    assert row["estimate"] == pytest.approx(truth, rel=4 * row["cov"])


@pytest.mark.parametrize(
    ("event", "truth", "keys"),
    [
        ("high or low", sum(P), {}),
        ("high and low", P[0] * P[1], {}),
        ("at_least(2, high, low, mass < -50)", P[0] * P[1], {"method": "importance"}),
        ("high or low", sum(P), {"method": "auto", "calls": 900}),
        ("high and low", P[0] * P[1], {"method": "auto", "calls": 80, "cov": 0.1}),
    ],
)
@pytest.mark.slow
def test_systems_and_their_limit_states(event, truth, keys, small_populations):
    found = study(event, **keys)
    assert_agrees(found, truth)
    for row, own in zip(found.details["limit_states"].values(), P, strict=True):
        assert_agrees(row, own)
    assert found.details["beta"] == pytest.approx(-special.ndtri(found.estimate))
    assert (found.question, found.warnings) == (f"P[{event}]", [])
    assert found.calls <= keys.get("calls", np.inf)


def test_the_units_of_a_limit_state_change_nothing():
    assert answer(study(walks=500, gain=2.0**20)) == answer(study(walks=500))


def test_a_band_of_formulas_alone():
    keys = {"derived": {"s": "sum(x) / 2"}, "event": "not -4 < s < 4.2", "seed": 1}
    assert_agrees(hpc_rare.probability(None, 4, **keys), special.ndtr([-4, -4.2]).sum())


def test_a_limit_state_that_cannot_happen_costs_little():
    found = study(limit_states=STATES | {"never": "mass > 1e6"}, walks=200, modes="trust")
    assert found.details["limit_states"]["never"]["interval"][1] < 1e-7
    assert found.calls < 60_000


@pytest.mark.parametrize(
    "g",
    [
        lambda u, v, shift, twice: twice - u + shift,
        lambda points, shift=0: points[:, 0] + shift,
        lambda twice, shift: {"only": twice / 2 + shift},
        lambda **values: values["u"] + values["shift"],
    ],
)
def test_a_python_model_gets_the_values_that_it_names(g):
    keys = {"above": 3, "method": "monte-carlo", "calls": 500, "vectorized": True, "seed": 1}
    found = hpc_rare.probability(
        g, INPUTS, constants={"shift": 2}, derived={"twice": "2 * u"}, **keys
    )
    assert found.estimate == hpc_rare.probability(lambda u, v: u + 2, INPUTS, **keys).estimate


def test_a_formula_for_a_quantile():
    keys = {"formula": "log(stress / 100) / 0.1", "probability": P[0], "vectorized": True}
    assert_agrees(hpc_rare.quantile(model, INPUTS, seed=1, **keys), 3)


@pytest.mark.parametrize(
    "keys", [{"walks": 100, "modes": "trust"}, {"method": "auto", "calls": 650}]
)
@pytest.mark.slow
def test_a_study_resumes_on_any_layout_and_keeps_every_output(keys, tmp_path):
    keys = keys | {"grain": "evaluation", "limit_states": {"high": STATES["high"]}}
    event = "high or sag > 0.0035"
    for cap, workers in ((5, None), (350, 2)):
        stopped = study(event, out=tmp_path, max_calls=cap, workers=workers, **keys)
        assert (stopped.calls, hpc_rare.load(tmp_path)) == (cap, stopped)
    with (tmp_path / "outputs.log").open("r+b") as file:
        file.truncate(file.seek(-10, 2))
    assert answer(study(event, out=tmp_path, **keys)) == answer(study(event, **keys))
    table = hpc_rare.export(tmp_path)
    assert np.count_nonzero(table["mass"] != table["u"] + table["v"]) <= 1  # That is the torn one.
    assert np.array_equal(table["event"], (table["u"] > 3) | (table["v"] > 3.5))
    assert np.mean(hpc_rare.export(tmp_path, "failures")["u"] > 3) > 0.6
    assert hpc_rare.plot(tmp_path).stat().st_size


def test_crashes_count_in_every_question():
    def g(u, v):
        return {name: np.where(u < -3.2, np.nan, y) for name, y in model(u, v).items()}

    found = study(g=g, on_failure="event")
    assert_agrees(found, sum(P) + special.ndtr(-3.2))
    assert_agrees(found.details["limit_states"]["low"], P[1] + special.ndtr(-3.2))


@pytest.mark.slow
def test_other_questions_from_the_same_simulations(tmp_path, small_populations):
    keys = {"method": "auto", "calls": 200, "cov": 0.1, "limit_states": {}}
    event = " or ".join(STATES.values())
    first = study(event, out=tmp_path, **keys)
    assert_agrees(hpc_rare.load(tmp_path, event="mass > 4.5"), special.ndtr(-4.5 / 2**0.5))
    with pytest.raises(JobError, match=r"constants\.limit was 3.*method\.data"):
        study(event, out=tmp_path, limit=3.1, **keys)
    law = INPUTS | {"v": {"distribution": stats.norm(), "upper": 3.6}}
    second = study(event, inputs=law, limit=3.1, data=tmp_path, **keys)
    assert_agrees(second, special.ndtr(-3.1) + P[1] - special.ndtr(-3.6))
    assert (second.calls < first.calls / 2, second.warnings) == (True, [])


def test_a_weighted_sample_answers_only_for_events_like_its_own(tmp_path):
    def g(x):
        return {"along": x.sum(axis=1) / 5, "across": x[:, 0] - x[:, 1]}

    keys = {"vectorized": True, "seed": 1, "method": "auto", "calls": 600, "out": tmp_path}
    hpc_rare.probability(g, 25, formula="along", above=4, **keys)
    assert_agrees(hpc_rare.load(tmp_path, event="along > 4.1"), special.ndtr(-4.1))
    for event in ("across > 6", "along > 4 or across > 5"):
        with pytest.raises(JobError, match=r"cannot support.*method\.data"):
            hpc_rare.load(tmp_path, event=event)


def test_named_outputs_from_a_table(tmp_path, small_populations):
    u, v = np.random.default_rng(0).normal(size=(2, 40)) * 2.5
    table = np.column_stack([u, v, *model(u, v).values()])
    np.savetxt(tmp_path / "runs.csv", table, header="u v Stress(MPa) sag mass")
    keys = {"method": "bmp", "calls": 0, "data": tmp_path / "runs.csv", "vectorized": None}
    assert_agrees(study(g=None, **keys), sum(P))


LIMITS = [3.0, 4.5, 3.5, 4.0]


@pytest.mark.parametrize(
    ("keys", "cost"),
    [
        ({"event": "stress > 100 * exp(0.1 * limit)"}, 1.3),
        ({"formula": "limit - 10 * log(stress / 100)", "below": 0}, 1.3),
        ({"event": "stress > 100 * exp(0.1 * limit)", "method": "subset"}, 4),
    ],
)
def test_a_sweep_in_the_formulas(keys, cost, tmp_path):
    keys = keys | {"vectorized": True, "seed": 1}
    found = hpc_rare.probability(model, INPUTS, sweep={"limit": LIMITS}, out=tmp_path, **keys)
    for row, limit in zip(found.details["sweep"], LIMITS, strict=True):
        assert row["limit"] == limit
        assert_agrees(row, special.ndtr(-limit))
    one = hpc_rare.probability(model, INPUTS, constants={"limit": 4.5}, **keys)
    assert (found.calls < cost * one.calls, found.warnings) == (True, [])
    assert hpc_rare.export(tmp_path, "curve")["probability"][1] == found.estimate


@pytest.mark.parametrize("seed", [1, 2])
def test_events_that_are_not_nested_are_not_taken_for_such(seed, tmp_path):
    centres, inputs = [-1, 0, 1], INPUTS | {"w": stats.norm()}
    keys = {"event": "abs(u - c) > 4", "sweep": {"c": centres}, "out": tmp_path, "walks": 1000}
    found = hpc_rare.probability(None, inputs, seed=seed, **keys)
    assert hpc_rare.export(tmp_path, "curve")["probability"][1] == found.estimate
    for row, c in zip(found.details["sweep"], centres, strict=True):
        assert_agrees(row, special.ndtr([-4 - c, -4 + c]).sum())


@pytest.mark.parametrize("keys", [{"walks": 1000}, {"method": "bmp", "calls": 80, "points": 6}])
@pytest.mark.slow
def test_a_sweep_that_reaches_the_model(keys, small_populations):
    def g(u, v, limit):
        return (u + v) / 2**0.5 / limit

    found = hpc_rare.probability(
        g, INPUTS, above=1, sweep={"limit": LIMITS}, vectorized=True, seed=1, **keys
    )
    for row in found.details["sweep"]:
        assert_agrees(row, special.ndtr(-row["limit"]))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"event": "stress - 5"}, "neither a comparison"),
        ({"event": "high or lo"}, "`lo` is neither"),
        ({"event": "high + 1 > 0"}, "is a limit state"),
        ({"event": "at_least(3, u > 1, v > 1)"}, "from 1 to 2"),
        ({"event": None, "above": 1}, 'write "high or low"'),
        ({"above": 1}, "would be ignored"),
        ({"derived": {"u": "v"}}, "already has this name"),
        ({"derived": {"w": "stress"}}, "`stress` is not known"),
        ({"limit_states": {"else": "u > 1"}}, "is not `and`"),
        ({"limit": "2 * 3"}, r"goes in \[derived\]"),
        ({"sweep": {"other": [1, 2]}}, "neither the model nor a formula"),
        ({"sweep": {"limit": range(10**12)}}, "from 1 to 100"),
        ({"g": None, "vectorized": None}, "`stress` is not known"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(JobError, match=message):
        study(**keys)


def test_names_that_would_mislead(tmp_path):
    with pytest.raises(ModelError, match="`u` is an output, and also an input"):
        study("u > 3", lambda u, v: model(u, v) | {"u": u + 1, "message": "converged"})
    (warning,) = study(constants={"gain": 1, "limit": 3, "Limit": 4}, walks=1000).warnings
    assert "constants.Limit" in warning

    keys = {"g": lambda u, v, gain: model(u, v), "grain": "evaluation"}
    study(method="monte-carlo", calls=20, out=tmp_path, **keys)
    with pytest.raises(JobError, match="`gain` was different"):
        study(gain=2, method="bmp", data=tmp_path, **keys)


def test_an_output_that_the_model_does_not_give():
    with pytest.raises(ModelError, match="did you mean `stress`"):
        study("stres > 1", on_failure="safe")


def test_a_formula_in_a_stored_run_is_checked_like_any_other(tmp_path):
    from hpc_rare.storage.checkpoint import Checkpoint

    study(walks=100, out=tmp_path)
    header = (checkpoint := Checkpoint(tmp_path)).load().run
    header["job"]["derived"] = {"w": f"open('{tmp_path}/ran', 'w')"}
    checkpoint.save(header, {})
    with pytest.raises(JobError, match="`open` is not a function"):
        hpc_rare.load(tmp_path)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("name", ["finished", "unfinished"])
def test_stored_studies_of_format_2(name, tmp_path):
    shutil.copytree(SAMPLES / "studies/format-2" / name, tmp_path, dirs_exist_ok=True)
    table = hpc_rare.export(tmp_path)
    assert np.array_equal(table["event"], table["output"] > 0.95)
    stored = hpc_rare.load(SAMPLES / "studies/format-2/finished")
    assert answer(hpc_rare.run(SAMPLES / "studies/job.toml", out=tmp_path)) == answer(stored)


@pytest.mark.skipif(not shutil.which("ccx"), reason="needs CalculiX")
@pytest.mark.slow
def test_the_calculix_study_agrees_with_beam_theory(project, small_populations):
    shown = project.call("check", ROOT / "jobs/bracket.toml").stdout
    assert "from: 5 " in shown
    shutil.rmtree(shown.split("deck")[1].split()[0])
    keys = {"out": None, "seed": 1}
    found = hpc_rare.run(ROOT / "jobs/bracket.toml", points=20, pending=0, method="bmp", **keys)
    theory = hpc_rare.run(ROOT / "jobs/bracket/reference.toml", calls=300_000, **keys)
    assert found.estimate == pytest.approx(
        theory.estimate, rel=3.5 * np.hypot(found.cov, theory.cov)
    )
    assert (found.cov < 0.1, found.warnings) == (True, [])
