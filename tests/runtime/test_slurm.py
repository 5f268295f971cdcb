import json
import os
import shlex
import subprocess
import sys

import pytest

from hpc_rare.runtime import slurm
from tests.commands import answer, strict_json, wait_until
from tests.runtime.test_processes import reference

AWKWARD = 'it\'s a "run" $HOME; 100%j'


def run_script(project, status, restarts=0):
    """Run the batch script with a launcher that exits with `status`."""
    project.write("launch.sh", f"#!/bin/sh\nexit {status}")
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
    stub = 'scontrol() { echo "$@"; }\n'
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
            open("held", "w").close()
            time.sleep(0.1)
        return a + b
        """
    )
    project.write("hold", "")

    def submit(limit):
        words = ("--ntasks=3", f"--time={limit}", "--out", AWKWARD, *launchers()[request.param])
        allowed = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
        allowed["PRTE_MCA_hwloc_default_binding_policy"] = "none"  # The node's CPUs are made up.
        job = project.call("submit", "job.toml", *words, env=allowed).stdout.split()[-1]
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
