"""Trouble with a machine is never a result, nor a failed point."""

import os
import resource
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest

import hpc_rare
from hpc_rare.models.command import MOST_FAILED_FOLDERS
from tests.commands import answer, strict_json, wait_until
from tests.runtime.test_processes import SMALL, reference, small_reference

SUM = 'awk "BEGIN { printf \\"%.17g\\", $1 + $2 }"'
DRAWS = {"method": "monte-carlo", "calls": 60, "above": 0, "seed": 1}


def command_job(project, lines, keys='on_failure = "safe"'):
    project.write("sim.sh", f"#!/bin/sh\n{lines}\n{SUM}\n")
    project.job(f'command = "./sim.sh {{{{a}}}} {{{{b}}}}"\n{keys}')


def on_worker(*numbers):
    return os.environ["HPC_RARE_WORKER"] in map(str, numbers)


def same(result, clean):
    return (answer(result), result.failed_calls) == (answer(clean), clean.failed_calls)


@pytest.mark.parametrize(
    ("words", "ranks", "name"), [(["--workers=4"], None, "worker 2 on "), ([], 5, "rank 3 on ")]
)
@pytest.mark.slow
def test_one_bad_worker_of_four_changes_nothing(project, words, ranks, name):
    command_job(project, '[ "$HPC_RARE_WORKER" = 2 ] && echo "no licence" && exit 1')
    done = project.call("run", "job.toml", "--json", *SMALL, *words, ranks=ranks)
    result = strict_json(done.stdout)
    assert (answer(result), result["failed_calls"]) == (small_reference(), 0)
    assert result["details"]["workers_set_aside"] == [name + os.uname().nodename]
    assert "is set aside" in done.stderr
    assert "no licence" in done.stderr


@pytest.mark.parametrize("grain", ["batch", "evaluation"])
@pytest.mark.parametrize("on_failure", ["stop", "safe", "event"])
@pytest.mark.parametrize("healthy_calls", [0, 5])
def test_two_workers_that_go_bad_do_not_bear_each_other_out(grain, on_failure, healthy_calls):
    def model(x):
        return np.nan if x[1] > 1 and on_failure != "stop" else x[0]

    def sick(x):
        calls.append(x)
        return np.nan if on_worker(0, 1) and len(calls) > healthy_calls else model(x)

    calls, keys = [], {"above": 2, "walks": 80, "batch_size": 20, "seed": 1}
    keys |= {"on_failure": on_failure, "grain": grain}
    clean = hpc_rare.probability(model, 2, **keys)
    assert bool(clean.failed_calls) == (on_failure != "stop")
    assert same(hpc_rare.probability(sick, 2, workers=4, **keys), clean)


@pytest.mark.parametrize("workers", [None, 3])
def test_an_outage_stops_the_run_and_counts_no_failure(tmp_path, workers):
    def model(x):
        with open(tmp_path / "calls", "a") as log:  # noqa: PTH123
            log.write(".")
        if (tmp_path / "calls").stat().st_size > 20 and not (tmp_path / "mended").exists():
            raise ConnectionError("the licence server is down")
        return x[0]

    keys = DRAWS | {"on_failure": "safe", "grain": "evaluation", "out": tmp_path / "run"}
    with pytest.raises(hpc_rare.RunError, match=r"(?s)where it has succeeded.*licence server"):
        hpc_rare.probability(model, 1, workers=workers, **keys)
    (tmp_path / "mended").touch()
    clean = hpc_rare.probability(lambda x: x[0], 1, **DRAWS)
    assert same(hpc_rare.probability(model, 1, **keys), clean)


@pytest.mark.parametrize("workers", [1, 3])
def test_a_simulator_that_never_works_stops_the_run_and_leaves_few_folders(project, workers):
    command_job(project, "exit 3")
    message = project.refused("run", "job.toml", f"--workers={workers}", status=1)
    assert "too many to be due to their inputs" in message
    assert hpc_rare.load(project / "runs/job").failed_calls == 0
    kept = len(list((project / "runs/job/simulations").iterdir()))
    assert 0 < kept < MOST_FAILED_FOLDERS + workers


def test_a_broken_model_stops_several_workers_soon(project):
    command_job(project, 'echo >> "$HPC_RARE_JOB_DIR/calls"; exit 3', keys="")
    assert "status 3" in project.refused("run", "job.toml", "--workers=3", status=1)
    assert len(project.lines("calls")) < 15


@pytest.mark.parametrize(
    "keys",
    [
        DRAWS,
        {"above": 2, "walks": 40, "batch_size": 20, "seed": 1, "grain": "evaluation"},
        {"above": 3, "method": "steered", "calls": 300, "seed": 1},
        {
            "event": "output > 3 or output < -9",
            "method": "bmp",
            "calls": 16,
            "seed": 1,
            "modes": "trust",
        },
    ],
    ids=["monte-carlo", "walks", "steered", "study"],
)
def test_failed_points_can_be_simulated_again(tmp_path, keys, small_populations):
    def model(x):
        calls.append(x.tobytes())
        return np.nan if not (tmp_path / "mended").exists() and len(calls) % 5 == 2 else x[0]

    calls, keys = [], keys | {"on_failure": "safe", "out": tmp_path / "run"}
    first = hpc_rare.probability(model, 1, **keys)
    (tmp_path / "mended").touch()
    before = len(calls)
    again = hpc_rare.probability(model, 1, retry_failed=True, **keys)
    assert first.failed_calls > 0 == again.failed_calls
    assert hpc_rare.load(tmp_path / "run").failed_calls == 0
    assert "failed" not in hpc_rare.export(tmp_path / "run")["status"]
    if "method" in keys:
        assert len(calls) - before == first.failed_calls
    if keys.get("method") in (None, "monte-carlo"):
        assert same(again, hpc_rare.probability(model, 1, **keys | {"out": None}))


def test_a_search_takes_its_proper_course_after_a_retry(tmp_path):
    def model(x):
        calls.append(x)
        return np.nan if len(calls) == 6 else x[0] + x[1] + 0.1 * x[0] ** 2

    calls, keys = [], {"above": 6, "method": "form", "starts": 1, "seed": 1, "on_failure": "event"}
    assert hpc_rare.probability(model, 2, out=tmp_path, **keys).failed_calls == 1
    again = hpc_rare.probability(model, 2, out=tmp_path, retry_failed=True, **keys)
    assert same(again, hpc_rare.probability(model, 2, **keys))


@pytest.mark.slow
def test_an_output_that_a_full_disk_cut_short_is_not_read(project):
    disk = project / "disk"
    disk.mkdir()
    mount = [
        "unshare",
        "-rm",
        "sh",
        "-c",
        f'mount -t tmpfs -o size=64k x "{disk}" && exec "$@"',
        "",
    ]
    if not shutil.which("unshare") or subprocess.call([*mount, "true"]):
        pytest.skip("this machine cannot mount a small disk")
    keys = 'on_failure = "safe"\nscratch = "disk"'
    project.write("sim.sh", '#!/bin/sh\nseq 100000 2>/dev/null; echo "$1"; exit 0')
    project.job(f'command = "./sim.sh {{{{a}}}} {{{{b}}}}"\n{keys}')
    command = [*mount, sys.executable, "-m", "hpc_rare", "run", "job.toml", "--workers=2"]
    done = subprocess.run(command, cwd=project.folder, capture_output=True, text=True)
    assert (done.returncode, "was full" in done.stderr) == (1, True), done.stderr
    stored = hpc_rare.load(project / "runs/job")
    assert (stored.calls, stored.failed_calls) == (0, 0)


@pytest.mark.slow
def test_an_output_that_a_limit_on_files_cut_short_is_not_read(project):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (10**6, 10**6))

    command_job(project, "seq 1000000; exit 0")
    assert "ulimit -f" in project.refused("run", "job.toml", status=1, preexec_fn=limit_files)


@pytest.mark.parametrize("grain", ["batch", "evaluation"])
@pytest.mark.parametrize("workers", [1, 2])
def test_a_killed_worker_is_replaced(tmp_path, grain, workers):
    def model(x):
        if x.sum(axis=1).max() > 4 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return x.sum(axis=1)

    keys = {"above": 4, "walks": 600, "batch_size": 200, "seed": 1, "vectorized": True}
    result = hpc_rare.probability(model, 2, workers=workers, grain=grain, **keys)
    assert (tmp_path / "killed").exists()
    assert answer(result) == reference()


@pytest.mark.parametrize("workers", [1, 3])
def test_a_frozen_worker_does_not_stall_the_run(tmp_path, monkeypatch, workers):
    def model(x):
        if x[0] > 1.5 and not (tmp_path / "frozen").exists():
            (tmp_path / "frozen").touch()
            # One that is asleep looks alive, so only an idle neighbour can help.
            os.kill(os.getpid(), signal.SIGSTOP) if workers == 1 else signal.pause()
        return x[0]

    monkeypatch.setattr("hpc_rare.runtime.pool._LEAST_OVERDUE", 0.3)
    monkeypatch.setattr("hpc_rare.runtime.processes._FROZEN", 0.3)
    result = hpc_rare.probability(model, 1, workers=workers, grain="evaluation", **DRAWS)
    assert (tmp_path / "frozen").exists()
    assert same(result, hpc_rare.probability(lambda x: x[0], 1, **DRAWS))


@pytest.mark.slow
def test_a_frozen_rank_does_not_stall_the_run(project):
    project.python_job(
        """
        if a + b > 2 and not os.system("mkdir frozen 2>/dev/null"):
            os.kill(os.getpid(), 19)
        return a + b
        """,
        keys='timeout = "0.5s"',
    )
    process = project.start("run", "job.toml", *SMALL, "--set=run.grain=evaluation", ranks=3)
    assert "rank" in project.finish(process).stderr
    result = strict_json((project / "runs/job/result.json").read_text())
    assert (answer(result), result["failed_calls"]) == (small_reference(), 0)


@pytest.mark.slow
def test_a_point_that_leaves_two_ranks_stuck_is_a_crash(project):
    project.python_job(
        """
        if not os.system("mkdir first 2>/dev/null") or os.path.exists(f"first/{a}"):
            open(f"first/{a}", "w").close()
            os.kill(os.getpid(), 19)
        return a + b
        """,
        keys='timeout = "0.2s"\non_failure = "safe"',
    )
    words = *SMALL, "--set=run.grain=evaluation", "--set=method.modes=trust"
    project.finish(project.start("run", "job.toml", *words, ranks=4), seconds=40)
    result = strict_json((project / "runs/job/result.json").read_text())
    assert (result["status"], result["failed_calls"]) == ("complete", 1)


@pytest.mark.parametrize(("workers", "in_python"), [(None, True), (2, True), (1, False)])
def test_a_python_model_times_out(monkeypatch, workers, in_python):
    def model(x):
        if x[0] == highest:
            signal.pause() if in_python else sum(range(10**14))
        return x[0]

    seen, keys = [], DRAWS | {"on_failure": "safe", "grain": "evaluation"}
    clean = hpc_rare.probability(lambda x: seen.append(x[0]) or x[0], 1, **keys)
    highest = max(seen)
    monkeypatch.setattr("hpc_rare.runtime.pool.GRACE", 0.3)
    result = hpc_rare.probability(model, 1, timeout=0.3, workers=workers, **keys)
    assert result.failed_calls == 1
    assert result.estimate == pytest.approx(clean.estimate - 1 / 60)


@pytest.mark.slow
def test_a_simulator_gets_time_to_return_its_licence(project):
    lines = """
        trap 'sleep 0.5; echo returned >> "$HPC_RARE_JOB_DIR/licence"; exit 1' TERM
        echo taken >> "$HPC_RARE_JOB_DIR/licence"; sleep 500 & wait
        """
    command_job(project, lines)
    for starts, number in enumerate((signal.SIGUSR2, signal.SIGKILL)):
        process = project.start("run", "job.toml")
        wait_until(lambda: len(project.lines("licence")) > 2 * starts)  # noqa: B023
        process.send_signal(number)
        project.finish(process, 75 if number == signal.SIGUSR2 else -9)
        wait_until(lambda: project.lines("licence")[-1] == "returned")
    assert project.lines("licence") == ["taken", "returned"] * 2


def test_a_simulator_that_ignores_term_is_killed_after_its_grace():
    keys = {"command": "trap '' TERM; sleep 500; echo {{x}}", "shell": True}
    with pytest.raises(hpc_rare.ModelError, match="timeout"):
        hpc_rare.probability(None, 1, timeout=0.2, grace=0.2, **keys, **DRAWS)
