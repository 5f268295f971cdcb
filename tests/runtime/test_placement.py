"""Each simulation's cores, devices and environment."""

import os

import pytest

from hpc_rare.models import devices
from hpc_rare.models.placement import Grant, Placement, changed, sharing
from tests.commands import MPIEXEC
from tests.runtime.test_sick_machines import command_job

CUDA, ROCR, HIP = (f"{make}_VISIBLE_DEVICES" for make in ("CUDA", "ROCR", "HIP"))
needs_two_cores = pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="needs two cores")


def seen_by_hip(environment):
    left = environment.get(ROCR, "0,1,2,3,4,5,6,7").split(",")
    inner = environment.get(HIP, environment.get(CUDA))
    return left if inner is None else [left[int(n)] for n in inner.split(",") if int(n) < len(left)]


@pytest.mark.parametrize("has_driver", [False, True])
@pytest.mark.parametrize(
    ("given", "second"),
    [
        ({}, "1"),
        ({ROCR: "4,5"}, "5"),
        ({HIP: "4,5"}, "5"),
        ({ROCR: "4,5", CUDA: "4,5"}, "5"),
        ({ROCR: "4,5,6", HIP: "0,2"}, "6"),
    ],
)
def test_amds_lists_leave_the_workers_own_device(given, second, has_driver, monkeypatch, tmp_path):
    monkeypatch.setattr(devices, "_AMD_DRIVER", tmp_path if has_driver else tmp_path / "absent")
    assert seen_by_hip(changed(given, devices.share(given, 1, 2, 1))) == [second]


def test_devices_that_the_launcher_has_divided_are_kept(monkeypatch):
    monkeypatch.setenv(CUDA, "2")
    grants = [Grant("a", frozenset(), frozenset(), (gpu,)) for gpu in "012"]
    placement = Placement(1, 2, grants=Placement.of_rank(2, grants).grants)
    assert placement.take(None, 1)[CUDA] == "2"


def test_only_what_is_really_shared_is_reported():
    def taken(*shares):
        return [Grant(host, frozenset(cores), frozenset(), gpus) for host, cores, gpus in shares]

    apart = taken(("a", [0], ("0",)), ("a", [1], ("1",)), ("b", [0], ("0",)))
    assert sharing(apart, 1, 1) == []
    cores, gpus = sharing(taken(("a", [0], ("3",)), ("a", [0], ("3",))), 1, 1)
    assert "need 2, and are confined to 1" in cores and "share the GPU 3" in gpus


@pytest.mark.parametrize(("words", "ranks"), [(["--workers=2"], None), ([], 3)])
def test_a_run_warns_if_its_workers_share(project, words, ranks):
    command_job(project, "", f"cores = {os.cpu_count()}\ngpus = 1")
    words = "run", "job.toml", "--set=run.max_calls=2", *words
    log = project.call(*words, status=75, ranks=ranks, env={CUDA: "0,0"}).stderr
    assert "share cores" in log and "share the GPU 0" in log


def test_a_simulator_keeps_the_sites_settings_and_loses_our_job(project):
    kept = ["OPAL_PREFIX", "OMPI_MCA_btl", "PMIX_MCA_gds", "SLURM_ACCOUNT", "MPIR_CVAR_NOLOCAL_X"]
    lost = ["OMPI_MCA_ess_base_vpid", "OMPI_MCA_orte_hnp_uri", "PMIX_NAMESPACE", "SLURM_NODELIST"]
    command_job(project, 'env > "$HPC_RARE_JOB_DIR/seen"', "cores = 1")
    project.run("--set=run.max_calls=1", status=75, env=dict.fromkeys(kept + lost, "x"))
    seen = dict(line.partition("=")[::2] for line in project.lines("seen"))
    assert seen.keys() & {*kept, *lost} == set(kept)
    assert seen["OMPI_MCA_hwloc_base_binding_policy"] == "none"


@needs_two_cores
@pytest.mark.parametrize("system", ["PBS", "LSF"])
def test_a_solvers_own_ranks_stay_on_its_host_and_cores(project, system):
    # The job's first host is this one too, under another name, so no test reaches beyond it.
    project.write("nodes", "localhost\n" * 3)
    lists = {"PBS_NODEFILE": str(project / "nodes")} if system == "PBS" else {}
    lists = lists or {"LSB_MCPU_HOSTS": "localhost 3", "LSB_HOSTS": "localhost " * 3}
    hosts = "$(cat $PBS_NODEFILE /dev/null) $LSB_HOSTS"
    tell = f"echo $HPC_RARE_WORKER $(grep Cpus_allowed_list /proc/self/status) {hosts}"
    command_job(project, f"{MPIEXEC} sh -c '{tell}' >> \"$HPC_RARE_JOB_DIR/seen\"", "cores = 1")
    project.run("--set=run.max_calls=6", "--workers=2", status=75, env=lists)
    host, cores = os.uname().nodename.partition(".")[0], sorted(os.sched_getaffinity(0))
    assert len(seen := project.lines("seen")) == 6
    assert set(seen) == {f"{n} Cpus_allowed_list: {cores[n]} {host}" for n in (0, 1)}
