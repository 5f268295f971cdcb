"""MPI ranks as workers. Rank 0 is the master."""

import contextlib
import functools
import logging
import math
import pickle
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from hpc_rare.core import JobError, RunError
from hpc_rare.models.model import Model
from hpc_rare.runtime import launcher
from hpc_rare.runtime.pool import Work, WorkerPool, answer
from hpc_rare.runtime.stop import Stop
from hpc_rare.runtime.worker import Reply, Worker

T = TypeVar("T")

_SHORTEST_PAUSE, _LONGEST_PAUSE = 1e-4, 3e-3
"""Seconds between polls. Blocking receives spin, and many ranks that poll quickly are little
better: where they share cores with the master, they starve it."""
_WORKERS_GROWTH, _MASTERS_GROWTH = 2.0, 1.05
_WATCH_PAUSE = 0.2
_WORK, _INTERRUPT = 1, 75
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
        outcome = result = lead(lambda model: _start_pool(control, model))
    except (JobError, RunError) as error:
        outcome = error
        raise
    finally:
        _share(control, outcome)
    return result


def _follow(control: Any, stop: Stop) -> Any:
    while isinstance(message := _share(control), Model):
        dismissed = threading.Event()
        watcher = threading.Thread(target=_watch, args=(control, stop, dismissed), daemon=True)
        if _threads_may_call_mpi():
            watcher.start()
        with _serving:
            _serve(control, Worker(message, stop))
        dismissed.set()
        if watcher.ident is not None:
            watcher.join()
    if isinstance(message, Exception):
        raise message
    return message


def _serve(control: Any, worker: Worker) -> None:
    """Answer the master's messages, up to an empty one."""
    while (received := _receive(control)) and received[1]:
        _poll(control.Isend(answer(worker, received[1]), 0, _WORK).Test)


class _Ranks(WorkerPool):
    """Worker n is rank n + 1."""

    def __init__(self, control: Any):
        super().__init__(control.size - 1)
        self._control = control
        self._watching = list(range(1, control.size)) if _threads_may_call_mpi() else []

    def interrupt(self) -> None:
        while self._watching:
            self._control.send(None, self._watching.pop(), tag=_INTERRUPT)

    def _send(self, number: int, work: Work) -> None:
        self._control.Send(pickle.dumps(work), number + 1, _WORK)

    def _receive(self, timeout: float) -> tuple[int, Reply] | None:
        received = _receive(self._control, _MASTERS_GROWTH, timeout)
        return received and (received[0] - 1, pickle.loads(received[1]))


@contextlib.contextmanager
def _start_pool(control: Any, model: Model) -> Iterator[WorkerPool]:
    _share(control, model)
    workers = _Ranks(control)
    try:
        yield workers
    finally:
        if not workers.call_off(patience=0.5):
            # A rank cannot be killed alone, and shutting down would wait for it.
            error = sys.exception()
            log.warning("%s", error or "a model call cannot be interrupted: ending all ranks")
            sys.stdout.flush()
            _abort(1 if error else 75)
        for rank in range(1, control.size):
            control.Send(b"", rank, _WORK)


def _abort(status: int) -> None:
    """On any other communicator than the world, MPICH's mpiexec may lose the status."""
    from mpi4py import MPI

    MPI.COMM_WORLD.Abort(status)


def _receive(
    control: Any, growth: float = _WORKERS_GROWTH, timeout: float = math.inf
) -> tuple[int, bytearray] | None:
    """The rank that sent the next message about work, and that message."""
    from mpi4py import MPI

    status = MPI.Status()
    if not _poll(lambda: control.Iprobe(MPI.ANY_SOURCE, _WORK, status), growth, timeout):
        return None
    message = bytearray(status.count)
    control.Recv(message, status.source, _WORK)
    return status.source, message


def _poll(
    ready: Callable[[], bool], growth: float = _WORKERS_GROWTH, timeout: float = math.inf
) -> bool:
    """Wait for something with growing pauses, and return whether it came in time."""
    pause, deadline = _SHORTEST_PAUSE, time.monotonic() + timeout
    # Twice, because MPICH's first probe fetches a waiting message and only the second reports it.
    while not (ready() or ready()):
        if time.monotonic() > deadline:
            return False
        time.sleep(pause)
        pause = min(pause * growth, _LONGEST_PAUSE)
    return True


def _share(control: Any, message: Any = None) -> Any:
    """Broadcast from the master, sleeping rather than spinning until it is ready."""
    _poll(control.Ibarrier().Test)
    return control.bcast(message, root=0)


def _watch(control: Any, stop: Stop, dismissed: threading.Event) -> None:
    """Pass on the master's interruption, which comes before a worker's dismissal at the latest."""
    probe = functools.partial(control.Iprobe, 0, _INTERRUPT)
    while not (dismissed.wait(_WATCH_PAUSE) or probe() or probe()):
        pass
    control.recv(source=0, tag=_INTERRUPT)
    stop.request("master")


def _threads_may_call_mpi() -> bool:
    from mpi4py import MPI

    return MPI.Query_thread() == MPI.THREAD_MULTIPLE
