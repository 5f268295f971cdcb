"""Methods that choose new points while earlier ones are still being simulated."""

import random
import time
from collections import Counter

import numpy as np
import pytest
from scipy import special

import hpc_rare
from benchmarks.occupancy import Case, virtual
from benchmarks.problems import Problem
from hpc_rare.runtime.occupancy import busy_share
from tests.commands import answer, kill_tree, strict_json, wait_until

PLANE = Problem(lambda u: 4 - u.sum(axis=1) / np.sqrt(2), 2, special.ndtr(-4))
KEYS = {
    "bmp": {"method": "bmp", "calls": 60, "points": 4, "walks": 100},
    "auto": {"method": "auto", "calls": 700, "pending": 200},
    "study": {"method": "steered", "calls": 700, "pending": 200, "sweep": {"c": [0, 0.5]}},
}
pytestmark = pytest.mark.usefixtures("small_populations")


def on_workers(count, keys):
    case = Case(lambda x: PLANE.g(x[None])[0], PLANE.truth, count, {})
    return virtual(case, {"inputs": 2, "below": 0, "seed": 1, "grain": "evaluation"} | keys)


@pytest.mark.parametrize("name", ["bmp", "auto"])
@pytest.mark.slow
def test_workers_are_busy_and_the_answer_depends_on_the_seed_alone(name, tmp_path):
    workers = 4 if name == "bmp" else 16
    result, busy = on_workers(workers, KEYS[name])
    assert busy > 0.7
    assert result.estimate == pytest.approx(PLANE.truth, rel=3.5 * result.cov)
    keys = KEYS[name] | {"below": 0, "seed": 1, "out": tmp_path}
    for most in (KEYS[name]["calls"] // 2, None):
        resumed = hpc_rare.probability(lambda x: PLANE.g(x[None])[0], 2, max_calls=most, **keys)
    assert answer(resumed) == answer(result)


@pytest.mark.parametrize("name", ["bmp", "auto"])
@pytest.mark.slow
def test_arrival_leaves_hardly_a_worker_idle(name):
    result, busy = on_workers(4, KEYS[name] | {"schedule": "arrival"})
    assert (busy > 0.9, result.calls) == (True, KEYS[name]["calls"])
    assert result.estimate == pytest.approx(PLANE.truth, rel=3.5 * result.cov)


@pytest.mark.slow
def test_a_study_passes_the_schedule_on():
    def model(x):
        time.sleep(0.002 * random.lognormvariate(0, 1))
        return x.sum()

    keys = KEYS["study"] | {"event": "output > 5 + c", "seed": 1, "schedule": "arrival"}
    result = hpc_rare.probability(model, 2, workers=3, **keys)
    assert result.estimate == pytest.approx(special.ndtr(-5.5 / np.sqrt(2)), rel=3.5 * result.cov)


@pytest.mark.slow
def test_arrival_resumes_without_loss(project):
    project.python_job(
        """
        time.sleep(0.03 * np.random.default_rng().lognormal())
        with open("calls", "a") as log:
            log.write(f"{a} {b}\\n")
        return a + b
        """,
        keys="",
    )
    job = (project / "job.toml").read_text().replace("batch_size = 200", 'name = "bmp"\ncalls = 40')
    project.write("job.toml", job.replace("walks = 600", "walks = 100") + 'schedule = "arrival"')
    process = project.start("run", "job.toml", "--workers=3")
    wait_until(lambda: len(project.lines("calls")) > 24)
    kill_tree(process)
    assert project.run("--workers=3")["calls"] == 40
    repeats = Counter(project.lines("calls"))
    assert len(repeats) == 40
    assert repeats.total() <= 40 + 3


def test_the_forecast_of_a_barrier_is_the_mean_over_the_expected_longest():
    times = np.random.default_rng(1).lognormal(0, 1, (100_000, 8))
    exact = times.mean() / times.max(axis=1).mean()
    assert busy_share(8, 1, 8, in_order=True) == pytest.approx(exact, rel=0.1)
    assert busy_share(8, 8, 5, in_order=True) > 0.7


def test_check_says_which_key_keeps_more_workers_busy(project):
    project.python_job("time.sleep(0.1); return a + b", keys="")
    words = "check", "job.toml", "--set=method.name=auto", "--set=method.calls=10000"
    words += "--set=method.walks=", "--set=method.batch_size=", "--workers=128"
    assert 'set method.pending = "auto"' in project.call(*words).stdout
    raised = project.call(*words, "--set=method.pending=auto", "--json").stdout
    assert strict_json(raised)["busy"] > 0.8
