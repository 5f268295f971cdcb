"""A worker's share of its host: its index there, and the cores and devices that go with it."""

import contextlib
import os
import socket
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from types import MappingProxyType
from typing import NamedTuple, Self

from hpc_rare.models import devices

_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")

Variables = Mapping[str, str | None]
"""Changes to an environment. None removes a variable."""
VARIABLES: ContextVar[Variables] = ContextVar("placement", default=MappingProxyType({}))
"""What the worker that is calling a simulator changes in that simulator's environment."""


def changed(environment: Mapping[str, str], variables: Variables) -> dict[str, str]:
    return {k: v for k, v in {**environment, **variables}.items() if v is not None}


def allowed_cores(process: int = 0) -> frozenset[int]:
    """The cores on which a process may run. There are none if the system does not tell."""
    with contextlib.suppress(AttributeError, OSError):
        return frozenset(os.sched_getaffinity(process))
    return frozenset()


class Grant(NamedTuple):
    """What a process has: its `cores`, those of its `launcher` on the host, and its `gpus`."""

    host: str
    cores: frozenset[int]
    launcher: frozenset[int]
    gpus: tuple[str, ...]

    @classmethod
    def own(cls) -> Self:
        gpus = devices.identities(os.environ)
        return cls(socket.gethostname(), allowed_cores(), allowed_cores(os.getppid()), gpus)


@dataclass(frozen=True)
class Placement:
    """The place of a worker.

    Attributes
    ----------
    index, neighbours : int
        It is this one among so many on its host, itself included.
    own_process : bool
        Whether it has a process to itself, which it may then set up.
    workers : int
        The workers on all hosts.
    grants : tuple of Grant
        What an MPI launcher has given each worker on the host, and last the master if it is there.
    """

    index: int = 0
    neighbours: int = 1
    own_process: bool = False
    workers: int = 1
    grants: tuple[Grant, ...] = ()

    @classmethod
    def of_rank(cls, rank: int, grants: Sequence[Grant]) -> Self:
        """From the grants of all ranks, of which the first is the master."""
        here = [each for each, grant in enumerate(grants) if grant.host == grants[rank].host]
        workers = [each for each in here if each]
        ordered = tuple(grants[each] for each in (*workers, *set(here).difference(workers)))
        return cls(workers.index(rank), len(workers), True, len(grants) - 1, ordered)

    def take(self, cores: int | None, gpus: int | None) -> Variables:
        """Claim what each simulation needs, and return the variables that tell it so."""
        variables: dict[str, str | None] = {"HPC_RARE_WORKER": str(self.index)}
        if cores:
            variables |= dict.fromkeys(("HPC_RARE_CORES", *_THREAD_LIMITS), str(cores))
        if gpus:
            lists = [grant.gpus for grant in self.grants[: self.neighbours]]
            index, among = (0, 1) if _are_apart(lists, gpus) else (self.index, self.neighbours)
            variables |= devices.share(os.environ, index, among, gpus)
        if self.own_process:
            for name in (name for name, value in variables.items() if value is None):
                os.environ.pop(name, None)
            os.environ.update(changed({}, variables))
            if cores and allowed_cores():
                self._pin(cores)
        return variables

    def _pin(self, cores: int) -> None:
        """Take this worker's own cores, or all that there are if they do not go round."""
        masks = [grant.cores for grant in self.grants] or [allowed_cores()]
        if (
            self.grants
            and _are_apart(masks, 1)
            and min(map(len, masks[: self.neighbours])) >= cores
        ):
            return
        pool, needed = frozenset[int]().union(*masks), self.neighbours * cores
        if self.grants and len(pool) < needed:
            # Open MPI binds each rank to one core, out of those that its own process has.
            pool |= self.grants[self.index].launcher
        # Cores outside the pool may be another job's, so they are taken only as a last resort.
        os.sched_setaffinity(0, pool if len(pool) >= cores else range(os.cpu_count() or 1))
        if len(allowed := sorted(allowed_cores())) >= needed:
            os.sched_setaffinity(0, allowed[self.index * cores : (self.index + 1) * cores])


def _are_apart(shares: Sequence[frozenset[int] | tuple[str, ...]], least: int) -> bool:
    """Whether the launcher has already given each worker enough, and no two the same."""
    counts = Counter(each for share in shares for each in share)
    return min(map(len, shares), default=0) >= least and set(counts.values()) == {1}


def sharing(taken: Sequence[Grant], cores: int | None, gpus: int | None) -> list[str]:
    """Words on each way in which workers get in each other's way, given what they have `taken`."""
    hosts, found = defaultdict(list), {}
    for grant in taken:
        hosts[grant.host].append(grant)
    for host, workers in hosts.items():
        have = len(frozenset[int]().union(*(worker.cores for worker in workers)))
        if 0 < have < (needed := len(workers) * (cores or 1)):
            found["cores"] = (
                f"The workers on {host} share cores: they need {needed:,}, and are confined to "
                f"{have:,}. Start fewer there, or have the launcher give each rank its cores."
            )
        counts = Counter(gpu for worker in workers for gpu in worker.gpus)
        for gpu in (gpu for gpu, count in counts.items() if gpus and count > 1):
            found["gpus"] = (
                f"The workers on {host} share the GPU {gpu:.60}. Check the list of devices that "
                "the job was given."
            )
    return list(found.values())
