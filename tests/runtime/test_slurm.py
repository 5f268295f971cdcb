import contextlib
import json
import os
import shlex
import signal
import subprocess
import sys
import time

import pytest

import hpc_rare
from hpc_rare.runtime import slurm
from hpc_rare.runtime.stop import Stop
from tests.commands import MPIEXEC, answer, strict_json, wait_until
from tests.runtime.test_processes import reference

AWKWARD = 'it\'s a "run" $HOME; 100%j'
AS_ROOT = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}


def run_script(project, status, restarts=0, preempted="None", works=False):
    """Run the batch script with a launcher that exits with `status`."""
    project.write(
        "launch.sh", f"#!/bin/sh\n{f'echo >> {project.folder}/journal.bin' * works}\nexit {status}"
    )
    script = slurm.script(
        name="x",
        arguments=[],
        out=project.folder,
        tasks=2,
        limit=5,
        launcher=[str(project / "launch.sh")],
        options=[],
        requeues=2,
    )
    environment = {**os.environ, "SLURM_JOB_ID": "7", "SLURM_RESTART_COUNT": str(restarts)}
    stub = f'scontrol() {{ [[ $1 == show ]] && echo PreemptTime={preempted} || echo "$@"; }}\n'
    command = ["bash", "-c", stub + script]
    return subprocess.run(command, env=environment, capture_output=True, text=True)


def test_time_limits_read_as_sbatch_reads_them():
    limits = ("90", "5:30", "2:00:00", "1-12", "1-0:30", "4h")
    assert [slurm.minutes(limit) for limit in limits] == [90, 6, 120, 2160, 1470, None]


def test_the_script_keeps_users_text_as_text(project):
    project.python_job()
    options = ("--partition", "long", "-A", "x1", "--comment=a b", "--exclusive")
    words = ("--ntasks=8", "--time=4h", "--out", AWKWARD, "--launcher=srun --mpi=pmix", *options)
    script = project.call("submit", "job.toml", "--dry-run", *words).stdout
    for line in ("--time=4:00:00", "--partition=long", "-A x1", '--comment="a b"', "--exclusive"):
        assert f"\n#SBATCH {line}\n" in script
    (command,) = [line for line in script.splitlines() if line.startswith("srun")]
    assert shlex.split(command)[-3:] == ["--out", str(project / AWKWARD), "&"]
    assert not (project / AWKWARD).exists()
    injected = ("--ntasks=2", "--time=5", "--dry-run", "--comment=a\nrm x")
    assert "line break" in project.refused("submit", "job.toml", *injected)


@pytest.mark.parametrize(
    ("status", "stopped_by", "restarts", "requeued"),
    [
        (75, "allocation", 0, True),
        (75, "SIGUSR1", 1, True),
        (75, "allocation", 2, False),
        (75, "max_calls", 0, False),
        (75, "SIGTERM", 0, False),
        (1, None, 0, False),
        (0, None, 0, False),
    ],
)
def test_when_the_script_requeues(project, status, stopped_by, restarts, requeued):
    result = {"status": "stopped" if status else "complete", "stopped_by": stopped_by}
    project.write("result.json", json.dumps(result))
    done = run_script(project, status, restarts)
    assert (done.returncode, done.stdout) == ((0, "requeue 7\n") if requeued else (status, ""))


def test_a_dead_rank_or_a_preemption_requeues_but_a_hopeless_allocation_does_not(project):
    assert run_script(project, 137, works=True).stdout == "requeue 7\n"
    assert "before any work" in run_script(project, 137).stderr
    project.write("result.json", json.dumps({"stopped_by": "SIGTERM"}))
    assert run_script(project, 75, preempted="2026-01-01T00:00:00").stdout == "requeue 7\n"

    project.python_job("time.sleep(500)")
    (project / "journal.bin").unlink()
    for requeued in ("requeue 7\n", ""):
        environment = {"SLURM_JOB_ID": "7", "SLURM_JOB_END_TIME": "1", "PATH": ""}
        result = project.run("--out=.", status=75, env=environment)
        assert run_script(project, 75).stdout == requeued
    assert "Ask for a longer time limit" in " ".join(result["warnings"])


def test_the_end_of_the_allocation_is_read_again(project, monkeypatch):
    project.write("squeue.sh", f"#!/bin/sh\ncat {project / 'end'}")
    (project / "squeue.sh").rename(project / "squeue")
    project.write("end", str(2**33))
    monkeypatch.setenv("PATH", f"{project.folder}:{os.environ['PATH']}")
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setenv("SLURM_JOB_END_TIME", "1")
    monkeypatch.setattr(slurm, "_ASKING", 0.05)
    with slurm.watching_the_end(stop := Stop()):
        time.sleep(0.3)
        assert stop.reason is None
        project.write("end", str(int(time.time())))
        wait_until(lambda: stop.reason == "allocation")


def test_submit_asks_for_cores_and_gives_each_task_of_an_array_its_own_run(project):
    project.python_job(keys="cores = 4\ngpus = 1")
    words = "submit", "job.toml", "--dry-run", "--ntasks=2", "--time=5", "--array=1-3"
    script = project.call(*words).stdout
    assert "#SBATCH --cpus-per-task=4\n#SBATCH --gpus-per-task=1\n" in script
    assert '/runs/job/"$SLURM_ARRAY_TASK_ID"\n' in script
    assert '--out "$out" --set=run.seed=$((1 + SLURM_ARRAY_TASK_ID))' in script
    project.write("model.py", "import nowhere")
    assert "cannot load model.py" in project.refused(*words)


def test_the_shell_of_an_interactive_srun_is_no_launcher(project):
    project.python_job()
    environment = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0", "SLURM_PTY_PORT": "1"}
    assert answer(project.run(env=environment)) == reference()


@pytest.mark.parametrize("earlier_result", [None, '{"status": "stopped"}'])
def test_the_script_fails_if_the_launcher_reports_success_too_soon(project, earlier_result):
    if earlier_result:
        project.write("result.json", earlier_result)
    done = run_script(project, status=0)
    assert (done.returncode, done.stdout) == (1, "")
    assert "ended before the run did" in done.stderr


def queue():
    return subprocess.check_output(["squeue", "--noheader"], text=True).strip()


def launchers():
    library = [sys.executable, "-m", "mpi4py", "--mpi-lib-version"]
    if "Open MPI" in subprocess.check_output(library, text=True):
        return [(), ("--launcher=srun --mpi=pmix",)]
    return [(), ("--launcher=srun --mpi=pmi2",)]


@pytest.fixture(params=[0, 1], ids=["mpiexec", "srun"])
def submit(request, project):
    """Submit a job that cannot end while the file `hold` exists."""
    project.python_job(
        """
        while os.path.exists("hold") and (a + b).max() > 6:
            with open("held", "w") as file:
                file.write(str(os.getpid()))
            time.sleep(0.1)
        return a + b
        """
    )
    project.write("hold", "")

    def submit(limit, *options):
        words = ("--ntasks=3", f"--time={limit}", "--out", AWKWARD, *launchers()[request.param])
        job = project.call("submit", "job.toml", *words, *options, env=AS_ROOT).stdout.split()[-1]
        wait_until((project / "held").exists)
        return job

    return submit


def stored(project):
    path = project / AWKWARD / "result.json"
    return strict_json(path.read_text()) if path.exists() else {}


@pytest.mark.slurm
@pytest.mark.parametrize("cause", ["SIGUSR1", "allocation"])
def test_a_job_requeues_itself_until_done(project, submit, cause):
    job = submit("1:00:00" if cause == "SIGUSR1" else "1")
    if cause == "SIGUSR1":
        subprocess.check_call(["scancel", "--batch", "--signal=USR1", job])
    wait_until(lambda: stored(project).get("stopped_by") in (cause, "SIGUSR1"), 90)
    (project / "hold").unlink()
    wait_until(lambda: not queue(), 200)
    assert answer(stored(project)) == reference()
    assert "resuming" in (project / AWKWARD / f"slurm-{job}.out").read_text()


@pytest.mark.slurm
def test_scancel_cancels(project, submit):
    subprocess.check_call(["scancel", submit("1:00:00")])
    wait_until(lambda: not queue())
    assert strict_json(project.call("report", AWKWARD, "--json").stdout)["status"] == "stopped"


@pytest.mark.slurm
@pytest.mark.parametrize("fault", ["dead rank", "pre-emption"])
def test_a_job_comes_back_after(project, submit, fault):
    job = submit("1:00:00", "--partition=low")
    if fault == "dead rank":
        wait_until(lambda: project.lines("held"))
        os.kill(int(project.lines("held")[0]), signal.SIGKILL)
    else:
        urgent = ["--partition=high", "--exclusive", "--output=/dev/null", "--wrap=true"]
        subprocess.check_call(["sbatch", *urgent])
    state = ["squeue", "--noheader", "--jobs", job, "--format=%T"]
    wait_until(lambda: subprocess.check_output(state, text=True).strip() != "RUNNING", 90)
    (project / "hold").unlink()
    wait_until(lambda: not queue(), 200)
    assert answer(stored(project)) == reference()
    assert "resuming" in (project / AWKWARD / f"slurm-{job}.out").read_text()


TELL = """
#!/bin/sh
cores=$(awk '/Cpus_allowed_list/ { print $2 }' /proc/self/status)
echo "$SLURM_JOB_ID $(hostname) $HPC_RARE_WORKER $cores $CUDA_VISIBLE_DEVICES" >> "$1/seen"
"""


@pytest.mark.slurm
@pytest.mark.parametrize("ours", [0, 1], ids=["mpiexec", "srun"])
@pytest.mark.parametrize("its_own", ["", "srun", f"{MPIEXEC} -n $HPC_RARE_CORES"])
@pytest.mark.parametrize("cores", [1, 2])
def test_each_solver_has_its_own_cores_and_gpus_on_two_nodes(project, ours, its_own, cores):
    project.write("tell.sh", TELL)
    tell = '"$HPC_RARE_JOB_DIR/tell.sh" "$HPC_RARE_JOB_DIR"'
    project.write("sim.sh", f"#!/bin/sh\n{its_own} {tell} && sleep 0.2 && echo $1")
    project.job(f'command = "./sim.sh {{{{a}}}} {{{{b}}}}"\ncores = {cores}\ngpus = 1')
    words = f"--ntasks={4 // cores}", "--time=5", "--set=run.max_calls=9", *launchers()[ours]
    job = project.call("submit", "job.toml", *words, env=AS_ROOT).stdout.split()[-1]
    wait_until(lambda: not queue(), 120)
    log, seen = (project / f"runs/job/slurm-{job}.out").read_text(), project.lines("seen")
    assert len(seen) == 9 * (cores if its_own else 1) and "share" not in log, log
    jobs, hosts, workers, masks, gpus = zip(*map(str.split, sorted(set(seen))), strict=True)
    assert set(jobs) == {job}
    if cores == 1:
        assert list(zip(hosts, workers, strict=True)) == [("n1", "0"), ("n2", "0"), ("n2", "1")]
        assert all(map(str.isdigit, masks)) and masks[1] != masks[2] and gpus[1:] == ("0", "1")
    else:
        assert (hosts, gpus) == (("n2",), ("0",)) and not masks[0].isdigit()


@pytest.mark.slurm
def test_the_tasks_of_an_array_are_independent_runs(project):
    project.python_job()
    project.call("submit", "job.toml", "--ntasks=2", "--time=5", "--array=0-1", env=AS_ROOT)
    wait_until(lambda: not queue())
    runs = [answer(hpc_rare.load(project / f"runs/job/{task}")) for task in (0, 1)]
    assert runs == [reference(seed=1), reference(seed=2)]


@pytest.mark.slurm
def test_an_interactive_srun(project):
    project.python_job()
    ours, theirs = os.openpty()
    os.write(ours, f"{sys.executable} -m hpc_rare run job.toml; exit\n".encode())
    command = ["srun", "-n3", "--mpi=pmi2", "--pty", "sh"]
    streams = {"stdin": theirs, "stdout": theirs, "stderr": theirs}
    with subprocess.Popen(command, cwd=project.folder, **streams) as process:
        os.close(theirs)
        with contextlib.suppress(OSError):
            while os.read(ours, 4096):
                pass
    assert process.returncode == 0
    assert answer(hpc_rare.load(project / "runs/job")) == reference()
