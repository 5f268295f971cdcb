"""A worker's share of its host: its index there, and the cores and devices that go with it."""

import os
from collections.abc import Mapping
from contextvars import ContextVar
from dataclasses import dataclass
from types import MappingProxyType

from hpc_rare.core import JobError

_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_DEVICE_LISTS = ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES")

VARIABLES: ContextVar[Mapping[str, str]] = ContextVar("placement", default=MappingProxyType({}))
"""What the worker that is calling a simulator adds to that simulator's environment."""


@dataclass(frozen=True)
class Placement:
    """The place of a worker among the `neighbours` on its host, itself included.

    `own_process` says whether the worker has a process to itself, which it may then set up.
    """

    index: int = 0
    neighbours: int = 1
    own_process: bool = False

    def take(self, cores: int | None, gpus: int | None) -> dict[str, str]:
        """Claim what each simulation needs, and return the variables that tell it so."""
        variables = {"HPC_RARE_WORKER": str(self.index)}
        if cores:
            variables |= dict.fromkeys(("HPC_RARE_CORES", *_THREAD_LIMITS), str(cores))
        if gpus:
            names = [name for name in _DEVICE_LISTS if name in os.environ] or _DEVICE_LISTS
            variables |= {name: self._devices(name, gpus) for name in names}
        if self.own_process:
            os.environ.update(variables)
            if cores and hasattr(os, "sched_setaffinity"):
                self._pin(cores)
        return variables

    def _devices(self, name: str, gpus: int) -> str:
        every = ",".join(map(str, range(self.neighbours * gpus)))
        visible = [device for device in os.environ.get(name, every).split(",") if device]
        if len(visible) == gpus and "SLURM_STEP_GPUS" in os.environ:
            return ",".join(visible)  # srun has given each task its own.
        if len(visible) < self.neighbours * gpus:
            raise JobError(
                f"model.gpus: {self.neighbours} workers on this host need {gpus} each, but {name} "
                f"lists {len(visible)}. Start fewer workers on each host."
            )
        return ",".join(visible[self.index * gpus : (self.index + 1) * gpus])

    def _pin(self, cores: int) -> None:
        """Take this worker's own cores, or all of them if there are too few to go round."""
        if len(os.sched_getaffinity(0)) < cores:
            # The launcher has bound this rank to fewer. The kernel keeps us to the job's cpuset.
            os.sched_setaffinity(0, range(os.cpu_count() or 1))
        allowed = sorted(os.sched_getaffinity(0))
        if len(allowed) >= self.neighbours * cores:
            os.sched_setaffinity(0, allowed[self.index * cores : (self.index + 1) * cores])
