import csv
import doctest
import re
import shutil

import pytest

import hpc_rare.api
from hpc_rare.cli.check import _seconds_a_point
from tests.commands import ROOT, strict_json

# Left to itself, the grain follows the clock, and the bytes on disk follow the grain.
BATCH = "--set=run.grain=batch"


def bytes_in(folder):
    return sum(path.stat().st_size for path in folder.rglob("*.*"))


def test_init_check_run_report(project):
    project.call("init")
    assert "exists already" in project.refused("init")
    fewer = "--set=method.calls=700"
    printed = project.call("run", "job.toml", BATCH, fewer).stdout
    assert printed.startswith("A steel rod in tension\nP[g > 1] = ")
    assert "Warning" not in printed
    result = strict_json((project / "runs/job/result.json").read_text())

    guess = f"--probability={result['estimate']}"
    plan = strict_json(project.call("check", "job.toml", "--json", BATCH, fewer, guess).stdout)
    assert plan["calls"] == result["calls"]
    assert plan["disk_bytes"] == pytest.approx(bytes_in(project / "runs/job"), rel=0.3)

    (project / "model.py").unlink()
    assert strict_json(project.call("report", "runs/job", "--json").stdout) == result
    milder = strict_json(project.call("report", "runs/job", "--json", "--above=0.8").stdout)
    assert milder["estimate"] > result["estimate"]


@pytest.mark.parametrize("name", ["pareto", "ishigami", "watermark_quantile"])
@pytest.mark.slow
def test_check_forecasts_a_mean_or_a_quantile_within_a_factor_of_two(project, name):
    job = str(ROOT / f"jobs/{name}.toml")
    calls = strict_json(project.call("run", job, "--json", "--out=out", BATCH).stdout)["calls"]
    plan = strict_json(project.call("check", job, "--json", BATCH).stdout)
    assert 0.5 < plan["calls"] / calls < 2
    assert 0.5 < plan["disk_bytes"] / bytes_in(project / "out") < 2


@pytest.mark.parametrize("grain", ["batch", "evaluation"])
@pytest.mark.slow
def test_check_forecasts_the_disk_of_a_forced_grain_whatever_the_model_costs(project, grain):
    words = (f"--set=run.grain={grain}", "--set=method.walks=2000", "--set=method.batch_size=1000")
    check = ("check", "job.toml", "--json", "--probability=2e-3", *words)
    project.python_job("time.sleep(0.3); return a + b")
    slow = strict_json(project.call(*check).stdout)["disk_bytes"]
    project.python_job()
    assert strict_json(project.call(*check).stdout)["disk_bytes"] == slow
    project.run(*words)
    assert 0.5 < slow / bytes_in(project / "runs/job") < 2


@pytest.mark.parametrize(
    ("first_call", "vectorized", "a_point"),
    [(0.004, True, 2e-5), (0.004, False, 0.004), (30, True, 30)],
)
def test_a_slow_start_does_not_make_a_vectorized_model_expensive(first_call, vectorized, a_point):
    assert _seconds_a_point(first_call, vectorized) == pytest.approx(a_point)


def test_a_plain_run_does_not_wait_for_the_libraries_that_are_slowest_to_import(project):
    project.python_job()
    code = "import sys, hpc_rare; hpc_rare.run('job.toml'); print(*sys.modules)"
    imported = set(project.call(program=("-c", code)).stdout.split())
    assert imported & {"numpy", "scipy.stats", "sklearn", "matplotlib"} == {"numpy"}


def test_check_calls_the_model_once_and_then_tries_it(project):
    project.python_job("open('calls', 'a').write('x'); return a")
    assert "is valid" in project.call("check", "job.toml").stdout
    assert project.lines("calls") == ["x" * (1 + 5)]


@pytest.mark.parametrize(("offset", "warned"), [(0, False), (100, True)])
def test_check_warns_if_its_test_point_is_in_the_event(project, offset, warned):
    project.python_job(f"return a + b + {offset}")
    warnings = strict_json(project.call("check", "job.toml", "--json").stdout)["warnings"]
    assert any("in the event already" in warning for warning in warnings) == warned


def test_check_shows_a_long_test_point_in_whole_values(project):
    project.python_job("return a + b.sum(axis=-1)")
    lines = project.call("check", "job.toml", "--set=inputs.b.size=20").stdout.splitlines()
    (shown,) = (line for line in lines if "test point" in line)
    assert re.search(r"b\[10\] = -?0\.0*\d{1,6}, and 9 more$", shown)


def test_export_has_every_evaluation_and_marks_the_failed(project):
    project.python_job(
        "return np.where(a > 2, np.nan, a + b)", 'vectorized = true\non_failure = "event"'
    )
    result = project.run("--set=run.grain=evaluation", "--set=goal.above=2")
    rows = list(csv.DictReader(project.call("export", "runs/job").stdout.splitlines()))
    failed = [row for row in rows if row["status"] == "failed"]
    assert (len(rows), len(failed)) == (result["calls"], result["failed_calls"])
    for row in rows:
        a, b = float(row["a"]), float(row["b"])
        assert row["output"] == ("" if a > 2 else repr(a + b))


def test_an_edited_template_is_noticed(project):
    project.write("deck", "{{a}}")
    project.job('command = "cat deck"\ntemplates = ["deck"]')
    project.run("--set=run.max_calls=5", status=75)
    project.write("deck", "edited {{a}}")
    assert "deck has changed" in project.refused("run", "job.toml")
    resumed = project.run("--set=run.max_calls=9", "--accept-model-change", status=75)
    assert resumed["calls"] == 9


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("run", "nothing.toml"), "cannot read the job file"),
        (("report", "."), "not a run directory"),
        (("run", "job.toml", "--out=model.py"), "is a file"),
    ],
)
def test_wrong_paths(project, words, message):
    project.python_job()
    assert message in project.refused(*words)


@pytest.mark.parametrize(
    ("name", "truth"),
    [
        ("watermark", 4.70395e-11),
        ("linear100", 2.86652e-7),
        ("four_branch", 5.59652e-9),
        ("oscillator6", 1.5147e-8),
        ("oscillator8", 3.783e-7),
    ],
)
def test_the_example_jobs(name, truth):
    result = hpc_rare.run(ROOT / "jobs" / f"{name}.toml", out=None, confidence=0.999)
    assert result.interval[0] < truth < result.interval[1]
    assert not result.warnings


@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")
def test_ngspice_gives_the_closed_form_delay(project):
    job = ROOT / "jobs/circuit.toml"
    project.call("run", job, "--set=run.max_calls=10", status=75, ranks=3)
    rows = list(csv.DictReader(project.call("export", "runs/circuit").stdout.splitlines()))
    assert len(rows) == 10
    for row in rows:
        delay = float(row["resistance"]) * float(row["capacitance"]) * 0.693147
        assert float(row["output"]) == pytest.approx(delay, rel=2e-4, abs=0)


def test_the_docstrings_examples():
    outcome = doctest.testmod(hpc_rare.api)
    assert outcome.attempted > 0 == outcome.failed
