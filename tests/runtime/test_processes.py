"""Real processes, real ranks and real signals."""

import random
import resource
import signal
import subprocess
import sys
import time
from collections import Counter

import pytest

import hpc_rare
from hpc_rare.models.process import run as run_simulator
from hpc_rare.runtime.stop import Interrupted, Stop
from tests.commands import answer, is_running, kill_tree, strict_json, wait_until

SMALL = ("--set=method.walks=40", "--set=method.batch_size=20", "--set=goal.above=2")
LAYOUTS = {"one process": {}, "mpi": {"ranks": 3}}
layouts = pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)


def reference(**keywords):
    keywords = {"above": 4, "walks": 600, "batch_size": 200, "seed": 1, **keywords}
    return answer(hpc_rare.probability(lambda x: x.sum(axis=1), 2, vectorized=True, **keywords))


def small_reference():
    return reference(walks=40, batch_size=20, above=2)


@pytest.mark.parametrize(
    ("words", "ranks"),
    [
        ((), None),
        (("--workers=3",), None),
        ((), 1),
        ((), 2),
        ((), 4),
        (("--set=run.grain=evaluation",), 4),
    ],
)
def test_the_answer_does_not_depend_on_the_layout(project, words, ranks):
    project.python_job("a[0] > 3 and os.write(1, b'noise on stdout'); return a + b")
    result = project.run(*words, "--set=goal.cov=0.1", ranks=ranks)
    assert answer(result) == reference(cov=0.1)
    assert strict_json((project / "runs/job/result.json").read_text()) == result


def test_the_api_returns_and_raises_on_every_rank(project):
    project.write(
        "script.py",
        """
        import os, hpc_rare
        keys = dict(above=4, walks=600, batch_size=200, seed=1, vectorized=True)
        try:
            hpc_rare.probability(lambda x: 1 / 0, 2, **keys)
        except hpc_rare.ModelError:
            result = hpc_rare.probability(lambda x: x.sum(axis=1), 2, **keys)
            os.write(1, f"{result.estimate!r}\\n".encode())
        """,
    )
    printed = project.call(program=["script.py"], ranks=3).stdout.split()
    assert printed == [repr(reference()["estimate"])] * 3


@pytest.mark.slow
def test_kills_at_random_moments_on_changing_rank_counts(project):
    project.python_job("time.sleep(0.01); return a + b")
    rng, checkpoint = random.Random(1), project / "runs/job/checkpoint.h5"
    words = ("--set=run.checkpoint_interval=0.02", "--set=run.grain=batch")
    for ranks in (None, 3):
        began = time.time()
        process = project.start("run", "job.toml", *words, ranks=ranks)
        wait_until(lambda: checkpoint.exists() and checkpoint.stat().st_mtime > began)  # noqa: B023
        wait_until(lambda: hpc_rare.load(checkpoint.parent).calls > 0)
        time.sleep(rng.uniform(0.1, 0.3))
        kill_tree(process)
    assert answer(project.run(*words, ranks=4)) == reference()


def test_a_kill_repeats_only_the_running_evaluations(project):
    project.python_job(
        """
        time.sleep(0.005)
        with open("calls", "a") as log:
            log.write(f"{a} {b}\\n")
        return a + b
        """,
        keys="",
    )
    for calls, ranks in ((30, 3), (130, None)):
        process = project.start("run", "job.toml", *SMALL, "--workers=2", ranks=ranks)
        wait_until(lambda: len(project.lines("calls")) > calls)  # noqa: B023
        kill_tree(process)
    result = project.run(*SMALL)
    assert answer(result) == small_reference()
    repeats = Counter(project.lines("calls"))
    assert len(repeats) == result["calls"]
    assert repeats.total() - len(repeats) <= 2 * 2


@layouts
@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGTERM, signal.SIGINT, None])
@pytest.mark.slow
def test_a_stop_cuts_a_long_simulation_short(project, layout, number):
    project.write(
        "sim.sh",
        """
        #!/bin/sh
        if [ -e "$HPC_RARE_JOB_DIR/slow" ]; then
            sleep 500 & echo $! >> "$HPC_RARE_JOB_DIR/pids"; wait
        fi
        awk "BEGIN { printf \\"%.17g\\", $1 + $2 }"
        """,
    )
    project.job('command = "./sim.sh {{a}} {{b}}"\non_failure = "safe"')
    project.write("slow", "")
    limit = () if number else ("--set=run.max_time=2s",)
    process = project.start("run", "job.toml", "--json", *SMALL, *limit, **layout)
    if number:
        wait_until(lambda: project.lines("pids"))
        process.send_signal(number)
    project.finish(process, 75, seconds=60)
    stopped = strict_json((project / "runs/job/result.json").read_text())
    assert (stopped["status"], stopped["failed_calls"]) == ("stopped", 0)
    assert stopped["stopped_by"] == (number.name if number else "max_time")
    wait_until(lambda: not any(is_running(int(pid)) for pid in project.lines("pids")))
    if number == signal.SIGUSR1:
        (project / "slow").unlink()
        assert answer(project.run(*SMALL, **layout)) == small_reference()


def test_a_stop_while_a_simulator_starts_leaves_no_orphan(tmp_path, monkeypatch):
    start, started = subprocess.Popen, []

    def start_and_signal(arguments, **keywords):
        child = start(arguments, **keywords)
        if arguments[0] == "sleep":
            started.append(child)
            signal.raise_signal(signal.SIGTERM)
        return child

    monkeypatch.setattr(subprocess, "Popen", start_and_signal)
    with Stop().listening() as stop, pytest.raises(Interrupted):
        stop.guard(run_simulator, ["sleep", "30"], tmp_path, None, {})
    assert (stop.reason, started[0].poll()) == ("SIGTERM", -signal.SIGTERM)


@layouts
@pytest.mark.slow
def test_a_model_that_ignores_signals_is_stopped_too(project, layout):
    project.python_job("return sum(range(10**14))", keys="")
    assert project.run("--set=run.max_time=1s", status=75, **layout)["stopped_by"] == "max_time"


def test_a_model_that_swallows_the_interruption_is_not_believed():
    def stubborn(x):
        try:
            time.sleep(500)
        except BaseException:
            return 0

    result = hpc_rare.probability(stubborn, 1, above=1, max_time=0.3)
    assert (result.stopped_by, result.calls) == ("max_time", 0)


def test_the_end_of_the_allocation(project):
    project.python_job("time.sleep(500)")
    environment = {"SLURM_JOB_END_TIME": str(int(time.time()) + 4)}
    assert project.run(status=75, env=environment)["stopped_by"] == "allocation"


def test_killing_only_the_master_leaves_no_orphan(project):
    project.write("sim.sh", '#!/bin/sh\necho $$ $PPID > "$HPC_RARE_JOB_DIR/pids"; exec sleep 500')
    project.job('command = "./sim.sh {{a}}"')
    process = project.start("run", "job.toml")
    wait_until(lambda: project.lines("pids"))
    assert "in use by process" in project.refused("run", "job.toml")
    assert "is not finished" in project.call("report", "runs/job").stdout
    process.kill()
    wait_until(lambda: not any(is_running(int(pid)) for pid in project.lines("pids")[0].split()))


def test_a_killed_worker_takes_its_simulator_along(project):
    project.write(
        "sim.sh",
        '#!/bin/sh\necho $$ > "$HPC_RARE_JOB_DIR/pids"; sleep 1; kill -9 $PPID; exec sleep 500',
    )
    project.job('command = "./sim.sh {{a}}"')
    assert "worker process died" in project.refused("run", "job.toml", status=1)
    wait_until(lambda: not is_running(int(project.lines("pids")[0])))


@layouts
def test_a_crashing_model_ends_every_rank_and_keeps_the_work(project, layout):
    project.python_job(
        """
        if np.any(a + b > 5) and os.path.exists("broken"):
            raise KeyError("diverged")
        return a + b
        """
    )
    project.write("broken", "")
    message = project.refused("run", "job.toml", status=1, **layout)
    assert message.count("the model failed at a = ") == 1
    assert 'raise KeyError("diverged")' in message
    assert hpc_rare.load(project / "runs/job").calls > 600
    (project / "broken").unlink()
    assert answer(project.run()) == reference()


@pytest.mark.parametrize(
    "mistake", ["--set=method.wlaks=5", "--set=model.python=model.py:h", "--oops"]
)
@pytest.mark.slow
def test_a_mistake_is_told_once(project, mistake):
    project.python_job()
    assert project.refused("run", "job.toml", mistake, ranks=3).count("Error") == 1
    assert not (project / "runs").exists()


def test_a_mismatched_launcher(project):
    project.python_job()
    message = project.refused("run", "job.toml", env={"SLURM_STEP_NUM_TASKS": "4"})
    assert "--mpi=pmi2" in message


def test_a_serial_run_does_not_touch_mpi(project):
    project.python_job()
    assert project.run(env={"MPI4PY_LIBMPI": "/nowhere", "SLURM_NTASKS": "4"})["estimate"] > 0


def test_a_simulator_that_uses_mpi_itself(project):
    project.write("sim.py", "from mpi4py import MPI\nprint(MPI.COMM_WORLD.size)")
    project.job(f'command = ["{sys.executable}", "sim.py", "{{{{a}}}}"]')
    words = ("--set=method.walks=2", "--set=goal.above=0.5")
    project.run(*words, ranks=2)
    rows = project.call("export", "runs/job").stdout.splitlines()
    assert [row.split(",")[2] for row in rows] == ["output", "1.0", "1.0"]


def test_a_full_disk_destroys_nothing(project):
    project.python_job()
    project.run("--set=run.max_calls=700", status=75)
    before = (project / "runs/job/checkpoint.h5").read_bytes()

    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2, len(before) // 2))

    message = project.refused("run", "job.toml", status=1, preexec_fn=limit_files)
    assert "Free some disk space" in message
    assert (project / "runs/job/checkpoint.h5").read_bytes() == before
    assert answer(project.run()) == reference()
