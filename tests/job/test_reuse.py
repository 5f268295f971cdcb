"""Simulations that a job takes from another run, after the job has changed."""

import sys

import pytest

import hpc_rare
from hpc_rare import JobError

NORMAL = {"distribution": "normal", "mean": 0, "std": 1}
FIELD = NORMAL | {"correlation": "exponential", "length": 1, "size": 2}
SAMPLING = {"method": "monte-carlo", "calls": 12, "grain": "evaluation", "above": 1, "seed": 1}
KRIGING = {"method": "bmp", "calls": 0, "above": 1, "seed": 1}


def average(k):
    return k.mean()


@pytest.mark.parametrize("model", [average, None])
@pytest.mark.parametrize("change", [{"mean": 1}, {"length": 0.1}])
def test_the_terms_of_another_field_are_refused(tmp_path, model, change):
    hpc_rare.probability(average, {"k": FIELD}, out=tmp_path, **SAMPLING)
    with pytest.raises(JobError, match="`k` was different"):
        hpc_rare.probability(model, {"k": FIELD | change}, data=tmp_path, **KRIGING)


def test_a_field_that_only_a_formula_uses_may_change(tmp_path):
    def estimate(field, **keywords):
        inputs, margin = {"a": NORMAL, "b": NORMAL, "k": field}, "output - min(k)"
        return hpc_rare.probability(lambda a, b: a + b, inputs, formula=margin, **keywords)

    estimate(FIELD, out=tmp_path, **SAMPLING)
    assert estimate(FIELD | {"mean": 1}, data=tmp_path, **KRIGING).estimate > 0


def has_other_model(model, **keywords):
    result = hpc_rare.probability(model, {"a": NORMAL}, data="first", **KRIGING, **keywords)
    return "another model" in " ".join(result.warnings)


def test_another_function_of_the_same_file_warns(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("model.py", "twin.py"):
        (tmp_path / name).write_text("def f(a): return a\ndef half(a): return a / 2\n")
    monkeypatch.setattr(sys, "path", list(sys.path))
    hpc_rare.probability("model.py:f", {"a": NORMAL}, out="first", **SAMPLING)
    assert not has_other_model("twin.py:f")
    assert has_other_model("model.py:half")


@pytest.mark.slow
def test_other_arguments_or_another_regex_warn(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("solve.sh", "twin.sh"):
        (tmp_path / name).write_text('echo "stress = $2, sag = $1"\n')
    command = "sh solve.sh {{a}} 3"
    sag, stress = {"regex": r"sag = (\S+)"}, {"regex": r"stress = (\d+)"}
    hpc_rare.probability(None, {"a": NORMAL}, command=command, output=sag, out="first", **SAMPLING)
    assert not has_other_model(None, command=command.replace("solve", "twin"), output=sag)
    assert has_other_model(None, command=command.replace("3", "4"), output=sag)
    assert has_other_model(None, command=command, output=stress)


def test_a_changed_constant_warns_in_a_job_without_a_model(tmp_path):
    def warnings(c):
        result = hpc_rare.probability(None, inputs, constants={"c": c}, data=tmp_path, **KRIGING)
        return " ".join(result.warnings)

    inputs = {"a": NORMAL}
    hpc_rare.probability(lambda a, c: c * a, inputs, constants={"c": 1}, out=tmp_path, **SAMPLING)
    assert "`c` was different" in warnings(2)
    assert "was different" not in warnings(1)


def test_a_pilot_of_another_function_of_the_same_file_is_not_used(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text("def f(a): return a\ndef half(a): return a / 2\n")
    monkeypatch.setattr(sys, "path", list(sys.path))
    keys = {"above": 2, "seed": 1, "vectorized": True, "modes": "trust"}
    hpc_rare.probability("model.py:f", {"a": NORMAL}, out="first", walks=400, **keys)
    keys |= {"method": "importance", "calls": 20_000, "pilot": "first"}
    result = hpc_rare.probability("model.py:half", {"a": NORMAL}, **keys)
    assert result.estimate == pytest.approx(3.16712e-5, rel=4 * result.cov)
    assert "calls the model in another way" in str(result.to_dict())
