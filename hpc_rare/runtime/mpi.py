"""MPI ranks as workers. Rank 0 is the master."""

import contextlib
import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from hpc_rare.core import JobError, RunError
from hpc_rare.models.model import Model
from hpc_rare.runtime import launcher, worker
from hpc_rare.runtime.stop import Stop
from hpc_rare.runtime.worker import Worker
from hpc_rare.runtime.workers import Workers

T = TypeVar("T")

_PAUSE_A_RANK, _LONGEST_PAUSE = 5e-5, 3e-3
"""Seconds between an idle rank's polls, at most. Blocking receives spin, and many ranks that poll
quickly are little better: where they share cores with the master, they starve it."""
_INTERRUPT = 75
_serving = threading.Lock()

log = logging.getLogger(__name__)


def world() -> Any:
    """The ranks to run on, or None if this process is on its own."""
    if _serving.locked():
        return None  # The model itself has called hpc_rare.
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise JobError(
            f"started by an MPI launcher, but mpi4py finds no MPI library "
            f"({str(error).splitlines()[0]}). Load your site's MPI module, or `pip install mpich`."
        ) from None
    if MPI.COMM_WORLD.size > 1:
        return MPI.COMM_WORLD
    if (started := launcher.size()) is not None:
        raise JobError(
            f"the launcher started {started} processes, but each is alone in its own MPI world: "
            f"it does not match mpi4py's library ({MPI.get_vendor()[0]}). Use that library's own "
            "mpiexec, or `srun --mpi=pmi2` for MPICH and `srun --mpi=pmix` for Open MPI."
        )
    return None


def run_together(ranks: Any, lead: Callable[[Any], T], stop: Stop) -> T:
    # MPICH has just put its own USR1 handler in front of ours, and it restarts system calls.
    stop.listen()
    control = ranks.Dup()
    try:
        return _lead(control, lead) if control.rank == 0 else _follow(control, stop)
    finally:
        control.Free()


def _lead(control: Any, lead: Callable[[Any], T]) -> T:
    outcome: Any = RunError("the master rank failed; see its traceback")
    try:
        outcome = result = lead(lambda model: _hire(control, model))
    except (JobError, RunError) as error:
        outcome = error
        raise
    finally:
        _share(control, outcome)
    return result


def _follow(control: Any, stop: Stop) -> Any:
    while isinstance(message := _share(control), Model):
        worker.settle(Worker(message, stop))
        watcher = threading.Thread(target=_await_interruption, args=(control, stop), daemon=True)
        if _threads_may_call_mpi():
            watcher.start()
        with _serving, _executor(control):
            pass
        if watcher.ident is not None:
            watcher.join()
    if isinstance(message, Exception):
        raise message
    return message


@contextlib.contextmanager
def _hire(control: Any, model: Model) -> Iterator[Workers]:
    waiting = list(range(1, control.size)) if _threads_may_call_mpi() else []

    def interrupt() -> None:
        while waiting:
            control.send(None, waiting.pop(), tag=_INTERRUPT)

    _share(control, model)
    with _executor(control) as executor:
        workers = Workers(executor, control.size - 1, interrupt=interrupt)
        try:
            yield workers
        finally:
            interrupt()
            if workers.stuck(patience=0.5):
                # A rank cannot be killed alone, and shutting down would wait for it.
                error = sys.exception()
                log.warning("%s", error or "a model call cannot be interrupted: ending all ranks")
                sys.stdout.flush()
                _abort(1 if error else 75)


def _abort(status: int) -> None:
    """On any other communicator than the world, MPICH's mpiexec may lose the status."""
    from mpi4py import MPI

    MPI.COMM_WORLD.Abort(status)


def _executor(control: Any) -> Any:
    from mpi4py.futures import MPICommExecutor

    pause = min(_LONGEST_PAUSE, _PAUSE_A_RANK * control.size)
    return MPICommExecutor(control, root=0, backoff=pause)


def _share(control: Any, message: Any = None) -> Any:
    """Broadcast from the master, sleeping rather than spinning until it is ready."""
    arrival = control.Ibarrier()
    while not arrival.Test():
        time.sleep(0.005)
    return control.bcast(message, root=0)


def _await_interruption(control: Any, stop: Stop) -> None:
    while not control.iprobe(source=0, tag=_INTERRUPT):
        time.sleep(0.05)
    control.recv(source=0, tag=_INTERRUPT)
    stop.request("master")


def _threads_may_call_mpi() -> bool:
    from mpi4py import MPI

    return MPI.Query_thread() == MPI.THREAD_MULTIPLE
