"""Run directories of every format still open, give what they gave, and go on."""

import json
import math
import shutil

import pytest

import hpc_rare
from hpc_rare.methods.active_learning import plan as learning
from hpc_rare.methods.base import plan
from hpc_rare.methods.registry import METHODS
from hpc_rare.models.model import Model
from hpc_rare.storage import checkpoint
from tests.storage.make_samples import FURTHER, SAMPLES, WITH_OWN_JOB, keys_of, readings


def stored_result(sample):
    path = sample / "result.json"
    stored = json.loads(path.read_text()) if path.exists() else {"status": "stopped"}
    uncoded = [{"code": "uncoded", "text": text} for text in stored.get("warnings", ())]
    return {"diagnostics": uncoded} | stored


ALL = sorted(SAMPLES.glob("format-*/*"))
FINISHED = [sample for sample in ALL if stored_result(sample)["status"] == "complete"]
UNFINISHED = [sample for sample in ALL if sample not in FINISHED]


def each(samples):
    return pytest.mark.parametrize("sample", samples, ids=lambda s: f"{s.parent.name}/{s.name}")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def resume(sample, folder, **keys):
    shutil.copytree(sample, folder, dirs_exist_ok=True)
    return hpc_rare.run(SAMPLES / "job.toml", out=folder, **keys_of(sample.name) | keys)


@pytest.fixture(autouse=True)
def small_populations(monkeypatch):
    monkeypatch.setattr(learning, "_POPULATION_DRAWS", 700)


@pytest.fixture
def no_plans(monkeypatch):
    for name, method in METHODS.items():
        changed = method._replace(plan=lambda _: pytest.fail("a plan was started"), revision=-1)
        monkeypatch.setitem(METHODS, name, changed)


@pytest.fixture
def evaluated(monkeypatch):
    points, evaluate = [], Model.evaluate

    def counting(model, batch, *extreme, **keys):
        points.extend(batch[:, 0].tolist())
        return evaluate(model, batch, *extreme, **keys)

    monkeypatch.setattr(Model, "evaluate", counting)
    return points


@pytest.fixture
def other_plans(monkeypatch):
    """Every plan now draws other random numbers, and so asks for other points."""
    start = plan.Plan.__init__

    def start_elsewhere(self, findings):
        seed, findings.seed = findings.seed, findings.seed + 1
        start(self, findings)
        findings.seed = seed

    monkeypatch.setattr(plan.Plan, "__init__", start_elsewhere)
    for name, method in METHODS.items():
        monkeypatch.setitem(METHODS, name, method._replace(revision=method.revision + 1))


@each(ALL)
def test_a_run_is_read_without_its_plan_and_left_as_it_is(sample, no_plans):
    before, found = contents(sample), readings(sample)
    expected = json.loads(sample.parent.with_suffix(".json").read_text())[sample.name]
    assert found == {key: pytest.approx(value) for key, value in expected.items()}
    assert len(hpc_rare.design(sample, 1)["x"]) == 1
    assert contents(sample) == before


@each(FINISHED)
def test_a_finished_run_gives_its_stored_result_whatever_the_plan(sample, no_plans, tmp_path):
    assert hpc_rare.load(sample).to_dict() == stored_result(sample)
    assert resume(sample, tmp_path).to_dict() == stored_result(sample)
    assert list(contents(tmp_path).values()) == [
        (sample / path.name).read_bytes() for path in contents(tmp_path)
    ]


@each(UNFINISHED)
def test_an_unfinished_run_completes_under_another_plan(sample, other_plans, evaluated, tmp_path):
    paid_for = hpc_rare.export(sample)["x"]
    result = resume(sample, tmp_path)
    assert (result.status, hpc_rare.load(tmp_path)) == ("complete", result)
    assert "earlier release" in " ".join(result.warnings)
    low, high = result.interval or (result.estimate, result.estimate)
    assert low / 1.5 <= 0.05 <= high * 1.5
    assert not set(evaluated) & set(paid_for)
    if "data" in METHODS[result.method].keys.model_fields:
        assert len(paid_for) + len(evaluated) == result.calls <= keys_of(sample.name)["calls"]


def has_todays_plan(sample):
    stored = checkpoint.Checkpoint(sample).load()
    revision = METHODS[stored.run["job"]["method"]["name"]].revision
    return stored.version > 1 and stored.run["revision"] == revision


@each(list(filter(has_todays_plan, UNFINISHED)))
def test_an_unfinished_run_of_todays_plan_ends_as_if_never_stopped(sample, tmp_path):
    finished = stored_result(sample.with_name(sample.name.removesuffix("-unfinished")))
    result = resume(sample, tmp_path)
    assert (result.calls, result.warnings) == (finished["calls"], finished["warnings"])
    # Another kind of processor may round differently, and then choose other points.
    allowed = max(0.02, 3 * (finished["cov"] or 0))
    assert (result.estimate or 0) == pytest.approx(finished["estimate"] or 0, rel=allowed)


@pytest.mark.parametrize("name", ["bmp", "bss", "lipschitz", "monte-carlo"])
def test_a_finished_run_of_format_1_is_extended(name, evaluated, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_SEGMENT_BYTES", 20_000)
    calls = keys_of(name)["calls"] + 4
    result = resume(SAMPLES / "format-1" / name, tmp_path, calls=calls)
    assert (result.calls, len(evaluated)) == (calls, 4)
    assert "earlier release" in " ".join(result.warnings)
    assert hpc_rare.load(tmp_path) == result
    assert checkpoint.Checkpoint(tmp_path).load().version == checkpoint.FORMAT_VERSION


def test_a_run_of_format_1_without_its_result_is_completed_from_its_tasks(evaluated, tmp_path):
    shutil.copytree(sample := SAMPLES / "format-1" / "lipschitz", tmp_path / "run")
    (tmp_path / "run" / "result.json").unlink()
    assert hpc_rare.load(tmp_path / "run").status == "stopped"
    result = hpc_rare.run(SAMPLES / "job.toml", out=tmp_path / "run", **keys_of(sample.name))
    assert (result.estimate, evaluated) == (stored_result(sample)["estimate"], [])


@each(sorted(SAMPLES.glob("further/*/*-unfinished")))
def test_a_run_with_further_keys_opens_and_goes_on(sample, tmp_path):
    finished = sample.with_name(name := sample.name.removesuffix("-unfinished"))
    assert hpc_rare.load(finished).to_dict() == stored_result(finished)
    assert readings(finished)["failures"][0] > 0
    shutil.copytree(sample, tmp_path, dirs_exist_ok=True)
    result = hpc_rare.run(SAMPLES / "job.toml", out=tmp_path, **FURTHER[name])
    assert result.estimate == pytest.approx(stored_result(finished)["estimate"], rel=result.cov)


@each(sorted(SAMPLES.glob("jobs/format-*/*-unfinished")))
@pytest.mark.slow
def test_a_run_of_another_kind_of_job_opens_and_goes_on(sample, tmp_path):
    finished = sample.with_name(sample.name.removesuffix("-unfinished"))
    noted = json.loads(sample.parent.with_suffix(".json").read_text())
    # Format 2 gave all the plain draws as failures. None of them is above the threshold.
    noted["plain"]["failures"] = [0, 0]
    for run in (sample, finished):
        assert readings(run) == {key: pytest.approx(x) for key, x in noted[run.name].items()}
    stored = hpc_rare.load(finished)
    assert stored.to_dict() == stored_result(finished)
    shutil.copytree(sample, tmp_path, dirs_exist_ok=True)
    result = hpc_rare.run(SAMPLES / f"jobs/{finished.name}.toml", out=tmp_path)
    assert result.status == "complete"
    # Both estimates are random. They may differ by four standard errors of their difference.
    lower, upper = sorted((stored, result), key=lambda run: run.estimate or 0)
    low, high = lower.estimate or 0, upper.estimate or 0
    assert high - low <= 2 * math.hypot(lower.interval[1] - low, high - upper.interval[0])


def test_every_method_has_samples_in_todays_format():
    names = {sample.name for sample in SAMPLES.glob(f"format-{checkpoint.FORMAT_VERSION}/*")}
    assert names == {
        name + end for name in METHODS.keys() - WITH_OWN_JOB for end in ("", "-unfinished")
    }
