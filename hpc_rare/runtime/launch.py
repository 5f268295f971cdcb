"""Choosing the workers of a run: MPI ranks, forked processes, an executor, or the master itself.

The rest of the package sees only a function that starts a worker pool, so it runs in the same way
on a laptop and on a cluster.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

from hpc_rare.models.model import Doubts, Model
from hpc_rare.runtime import launcher, processes
from hpc_rare.runtime.pool import Inline, WorkerPool
from hpc_rare.runtime.stop import Stop
from hpc_rare.runtime.worker import Worker

T = TypeVar("T")
StartPool = Callable[[Model], AbstractContextManager[WorkerPool]]
"""A function that starts a worker pool for a model, for the length of a `with` block."""
_LOADING_POLL = 0.1
"""The longest wait, in seconds, before a stop is noticed while the model is being loaded."""


def load_model(workers: WorkerPool, stop: Stop) -> Doubts:
    """Have one worker load the model, so that a bad one is refused before anything is written.

    A stop leaves that worker busy, and `Master.run` winds it down like any other. Return any
    doubts about the model.
    """
    workers.submit(None, Worker.prepare)
    while stop.reason is None:
        if (collected := workers.collect(_LOADING_POLL)) is not None:
            if collected[1].error is not None:
                raise collected[1].error
            return collected[1].doubts
    return {}


def run_together(
    lead: Callable[[StartPool], T], count: int | None, stop: Stop, executor: Any = None
) -> T:
    """Call `lead` on one process, and return its result or raise its error on all of them.

    Parameters
    ----------
    lead : callable
        The master's part of the run. It is given the function that starts the worker pool.
    count : int or None
        How many worker processes to fork. With None the master evaluates the model itself.
        Under an MPI launcher this is ignored, and the other ranks are the workers.
    stop : Stop
        This process's requests to stop.
    executor : concurrent.futures.Executor, optional
        Runs the work in place of any of those, `count` pieces at a time.
    """
    if executor is not None:
        from hpc_rare.runtime.executor import start_pool

        return lead(lambda model: start_pool(model, executor, count))
    if launcher.size() != 1:
        from hpc_rare.runtime import mpi

        if (world := mpi.world()) is not None:
            return mpi.run_together(world, lead, stop)
    if count is None:
        return lead(lambda model: nullcontext(Inline(model, Worker(model, stop))))
    return lead(lambda model: processes.start_pool(model, count))
