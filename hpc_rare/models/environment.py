"""The environment of an external simulator.

A simulator that uses MPI must not take itself for a rank of our job, or it hangs or dies. So what
identifies that job is taken out, and the site's own settings are kept. The host lists of the batch
systems are cut down to the worker's share, so that the simulator's own ranks start there.
"""

import os
import re
import shlex
import socket
from pathlib import Path

from hpc_rare.models import devices
from hpc_rare.models.placement import VARIABLES, allowed_cores, changed

_OF_OUR_JOB = re.compile(
    r"""
    PMI_ | PMIX_(?!MCA_|INSTALL_PREFIX) | PRTE_(?!MCA_|PREFIX|ALLOW_RUN) | MPI_LOCAL | HYDI_
    | HYDRA_(?:CONTROL_FD|HOST_FILE|LAUNCHER|BOOTSTRAP|RMK|BINDING) | I_MPI_HYDRA_(?!TOPOLIB|IFACE)
    | MPIR_CVAR_CH3_INTERFACE_HOSTNAME | OPAL_USER_PARAMS | OMPI_(?!MCA_|ALLOW_RUN|CC$|CXX$|FC$)
    | (?:OMPI|PRTE)_MCA_(?:
        ess | orte_(?!tmpdir) | pmix$ | plm | ras_ | rmaps_(?!.*oversubscribe)
        | hwloc_.*(?:bind|cpu) | initial_wdir | num_procs | cpu_type | shmem_RUNTIME
        | mpi_(?:oversubscribe|yield_when_idle) | prte_(?:hnp|launch|node|parent|local_daemon)
    )
    | SRUN_CPUS_PER_TASK | SLURM_(?:
        STEP | PROCID | LOCALID | NODEID | GTIDS | TASK | NTASKS | NPROCS | NNODES | JOBID
        | (?:JOB_)?(?:NODELIST|NUM_NODES|CPUS|GPU) | NODE_ALIASES | CPU_BIND | MEM_BIND | TRES
        | GRES | DIST | SRUN_COMM | LAUNCH_NODE | PTY | PMI | HOSTFILE | THREADS | HINT | EXCLUSIVE
        | EXACT | WHOLE | HET | EXPORT_ENV | LABELIO | STD(?:IN|OUT|ERR)MODE
    )
    """,
    re.VERBOSE,
)
"""The names of the variables that describe our own launch, by their beginnings."""
_HOST_FILES = "PBS_NODEFILE", "LSB_DJOB_HOSTFILE", "LSB_DJOB_RANKFILE"
_UNBOUND = {
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
}
"""Without these, Open MPI 4 and 5 bind every simulation's ranks to the host's first cores."""


def of_simulation(folder: Path) -> dict[str, str]:
    """The environment of a simulation in this folder, which receives the files that it names."""
    ours = changed(os.environ, VARIABLES.get())
    environment = {k: v for k, v in ours.items() if not _OF_OUR_JOB.match(k)} | {"PWD": str(folder)}
    host = ours.get("SLURMD_NODENAME") or socket.gethostname().partition(".")[0]
    cores, hosts = int(ours.get("HPC_RARE_CORES", 1)), folder / ".hosts"
    is_rank = bool({"PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK"} & ours.keys())
    # A lone worker that states no `cores` has the whole job, and so has its simulator.
    if is_rank or "HPC_RARE_CORES" in ours:
        environment = changed(environment, _UNBOUND | _host_lists(ours, host, cores, hosts))
    if "SLURM_JOB_ID" in ours:
        environment |= _step(ours, cores, hosts)
    if str(hosts) in environment.values():
        hosts.write_text(f"{host}\n" * cores)
    return environment


def _host_lists(ours: dict[str, str], host: str, cores: int, hosts: Path) -> dict[str, str | None]:
    """What PBS and LSF would have set for a job of this size on this host."""
    lists: dict[str, str | None] = {
        **dict.fromkeys(_HOST_FILES, str(hosts)),
        **dict.fromkeys(("PBS_NP", "PBS_NUM_PPN", "LSB_DJOB_NUMPROC"), str(cores)),
        **dict.fromkeys(("LSB_AFFINITY_HOSTFILE", "PE_HOSTFILE")),
        "PBS_NUM_NODES": "1",
        "LSB_HOSTS": " ".join([host] * cores),
        "LSB_MCPU_HOSTS": f"{host} {cores}",
    }
    return {name: value for name, value in lists.items() if name in ours}


def _step(ours: dict[str, str], cores: int, hosts: Path) -> dict[str, str]:
    """What makes a simulator's own srun start its tasks on the worker's cores and devices.

    The step overlaps all that the job has on the node, and its tasks are bound to a part of that.
    """
    step = {"SLURM_HOSTFILE": str(hosts), "SLURM_NTASKS": str(cores), "SLURM_OVERLAP": "1"}
    if "HPC_RARE_CORES" in ours and (allowed := allowed_cores()):
        mask = sum(1 << core for core in allowed)
        step |= {"SLURM_CPU_BIND": f"quiet,mask_cpu:{mask:#x}", "SLURM_WHOLE": "1"}
    lists = {name: own for name, own in VARIABLES.get().items() if name in devices.LISTS}
    if lists and (on_node := ours.get("SLURM_GPUS_ON_NODE")):
        # SLURM rewrites the lists, and ignores --gpu-bind for one task. A prolog has the last word.
        words = (f"unset {k}" if own is None else f"export {k}={own}" for k, own in lists.items())
        prolog = hosts.with_name(".task-prolog")
        prolog.write_text("".join(["#!/bin/sh\n", *(f"echo {shlex.quote(w)}\n" for w in words)]))
        prolog.chmod(0o755)
        step |= {"SLURM_GPUS": on_node, "SLURM_GPU_BIND": "none", "SLURM_TASK_PROLOG": str(prolog)}
    return step
