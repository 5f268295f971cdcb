"""The processes of a run: one leads, and the others, if there are any, work for it."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import TypeVar

from hpc_rare.models.model import Model
from hpc_rare.runtime import launcher, processes
from hpc_rare.runtime.pool import Inline, WorkerPool
from hpc_rare.runtime.stop import Stop
from hpc_rare.runtime.worker import Worker

T = TypeVar("T")
StartPool = Callable[[Model], AbstractContextManager[WorkerPool]]
"""Starts workers for a model, for the length of a `with` block."""


def run_together(lead: Callable[[StartPool], T], count: int | None, stop: Stop) -> T:
    """Call `lead` on one process, and return or raise its outcome on all.

    Under a launcher the other ranks are the workers. Otherwise `count` processes are started,
    or none if that is None.
    """
    if launcher.size() != 1:
        from hpc_rare.runtime import mpi

        if (world := mpi.world()) is not None:
            return mpi.run_together(world, lead, stop)
    if count is None:
        return lead(lambda model: nullcontext(Inline(Worker(model, stop))))
    return lead(lambda model: processes.start_pool(model, count))
