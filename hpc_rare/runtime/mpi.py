"""MPI ranks as a worker pool. Rank 0 is the master.

The master broadcasts the model, and the other ranks serve its messages until it dismisses them. It
then broadcasts the result or the error, so that a script ends in the same way on every rank.

Importing this module initialises MPI, so it is imported only under a launcher.
"""

import contextlib
import functools
import logging
import math
import re
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from hpc_rare.core import JobError, RunError
from hpc_rare.models.model import Model
from hpc_rare.models.placement import Grant, Placement
from hpc_rare.runtime import launcher
from hpc_rare.runtime.messages import Work, answer, pack_work, unpack_reply
from hpc_rare.runtime.pool import WorkerPool
from hpc_rare.runtime.stop import Stop
from hpc_rare.runtime.worker import Reply, Worker

try:
    from mpi4py import MPI
    from mpi4py.util import pkl5
except (ImportError, RuntimeError) as error:
    raise JobError(
        f"started by an MPI launcher, but mpi4py finds no MPI library "
        f"({str(error).splitlines()[0]}). Load your site's MPI module, or `pip install mpich`."
    ) from None

T = TypeVar("T")

_SHORTEST_PAUSE = 1e-4
"""The fewest seconds between polls. Blocking receives spin, so they are not used."""
_LONGEST_PAUSE = 3e-3
"""The pauses grow to this many seconds. Many ranks that poll quickly are little better than
spinning: where they share cores with the master, they starve it."""
_WORKER_BACKOFF = 2.0
"""The factor by which a worker's pause grows after an empty poll."""
_MASTER_BACKOFF = 1.05
"""The master's pause grows slowly, because a worker is idle for as long as its reply goes
unnoticed."""
_WATCH_PAUSE = 0.2
"""Seconds between a worker's checks for an interruption. It is within the master's wait for one."""
_WORK = 1
"""The tag of a message with work or its reply."""
_INTERRUPT = 75
"""The tag of a message that interrupts a worker."""
_PIECE = 2**30
"""A message goes in pieces of this many bytes and then a shorter one, since MPI counts in 32
bits."""
_THREADS_MAY_CALL_MPI = MPI.Query_thread() == MPI.THREAD_MULTIPLE
_serving = threading.Lock()

log = logging.getLogger(__name__)


def world() -> Any:
    """Return the communicator of all ranks, or None if this process is on its own."""
    if _serving.locked():
        return None  # The model itself has called hpc_rare.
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
    """Call `lead` on rank 0 of `ranks` while the others work for it. All return its result."""
    # MPICH has just put its own USR1 handler in front of ours, and it restarts system calls.
    stop.listen()
    control = ranks.Dup()
    control.Barrier()
    _unlink_shared_memory()
    try:
        return _lead(control, lead) if control.rank == 0 else _follow(control, stop)
    finally:
        control.Free()


def _unlink_shared_memory() -> None:
    """Remove the names of this rank's MPICH segments, once every rank has attached to them.

    If the ranks were killed, the names would stay, and hang the requeued job in MPI_Init.
    """
    with contextlib.suppress(OSError):
        maps = Path("/proc/self/maps").read_text()
        for name in set(re.findall(r"/dev/shm/mpich_shm_\w+$", maps, re.MULTILINE)):
            Path(name).unlink(missing_ok=True)


def _lead(control: Any, lead: Callable[[Any], T]) -> T:
    outcome: Any = RunError("the master rank failed; see its traceback")
    try:
        outcome = result = lead(lambda model: _start_pool(control, model))
    except (JobError, RunError) as error:
        outcome = error
        raise
    finally:
        _broadcast(control, outcome)
    return result


def _follow(control: Any, stop: Stop) -> Any:
    """Work on each model that the master broadcasts, until it broadcasts the outcome instead."""
    while isinstance(message := _broadcast(control), Model):
        placement = Placement.of_rank(control.rank, control.allgather(Grant.own()))
        worker, dismissed = Worker(message, stop, placement), threading.Event()
        with contextlib.suppress(JobError):  # It is raised again when the model is loaded.
            worker.take_place()
        control.gather(Grant.own())
        watcher = threading.Thread(target=_watch, args=(control, stop, dismissed), daemon=True)
        if _THREADS_MAY_CALL_MPI:
            watcher.start()
        with _serving:
            _serve(control, worker)
        dismissed.set()
        if watcher.ident is not None:
            watcher.join()
    if isinstance(message, Exception):
        raise message
    return message


def _serve(control: Any, worker: Worker) -> None:
    """Answer the master's messages until an empty one dismisses this worker."""
    while (received := _receive(control, _WORKER_BACKOFF, math.inf)) and received[1]:
        for request in _post(control, answer(worker, received[1]), 0):
            _poll(request.Test)


class _RankPool(WorkerPool):
    """The master's view of the other ranks. Worker n is rank n + 1."""

    def __init__(self, model: Model, control: Any):
        super().__init__(model, [grant.host for grant in control.allgather(Grant.own())[1:]])
        self.warn_of_sharing(control.gather(None)[1:])
        self._control = control
        self._sending: dict[int, list[Any]] = {}
        self._watching = list(range(1, control.size)) if _THREADS_MAY_CALL_MPI else []

    def name(self, number: int) -> str:
        return f"rank {number + 1} on {self.hosts[number]}"

    def interrupt(self) -> None:
        while self._watching:
            self._control.send(None, self._watching.pop(), tag=_INTERRUPT)

    def _send(self, number: int, work: Work) -> None:
        # It is not waited for, since a frozen rank would never take it.
        self._sending[number] = _post(self._control, pack_work(work), number + 1)

    def _receive(self, timeout: float) -> tuple[int, Reply] | None:
        if (received := _receive(self._control, _MASTER_BACKOFF, timeout)) is None:
            return None
        for request in self._sending.pop(number := received[0] - 1):
            request.Wait()
        return number, unpack_reply(received[1])


@contextlib.contextmanager
def _start_pool(control: Any, model: Model) -> Iterator[WorkerPool]:
    _broadcast(control, model)
    workers = _RankPool(model, control)
    try:
        yield workers
    finally:
        if not workers.cancel():
            # A rank cannot be killed alone, and shutting down would wait for it.
            error = sys.exception()
            log.warning("%s", error or "a rank does not answer: ending all ranks")
            sys.stdout.flush()
            # On any other communicator than the world, MPICH's mpiexec may lose the status.
            MPI.COMM_WORLD.Abort(1 if error else 0 if workers.complete else 75)
        for rank in range(1, control.size):
            control.Send(b"", rank, _WORK)


def _post(control: Any, message: bytes, rank: int) -> list[Any]:
    """Begin to send a message about work, and return the requests."""
    if len(message) < _PIECE:
        return [control.Isend(message, rank, _WORK)]
    view, starts = memoryview(message), range(0, len(message) + 1, _PIECE)
    return [control.Isend(view[start : start + _PIECE], rank, _WORK) for start in starts]


def _receive(control: Any, backoff: float, timeout: float) -> tuple[int, bytearray] | None:
    """Return the sender and the bytes of the next message about work, if one comes in time."""
    probe = functools.partial(control.Iprobe, MPI.ANY_SOURCE, _WORK, status := MPI.Status())
    # A busy master nearly always has a message waiting, and then needs no loop with a clock.
    if not (probe() or probe() or (timeout and _poll(probe, backoff, timeout))):
        return None
    control.Recv(message := bytearray(size := status.count), source := status.source, _WORK)
    while size == _PIECE:
        control.Probe(source, _WORK, status)
        control.Recv(piece := bytearray(size := status.count), source, _WORK)
        message += piece
    return source, message


def _poll(
    ready: Callable[[], bool], backoff: float = _WORKER_BACKOFF, timeout: float = math.inf
) -> bool:
    """Wait with growing pauses until `ready()` is true, and return whether that was in time."""
    pause, deadline = _SHORTEST_PAUSE, time.monotonic() + timeout
    # Twice, because MPICH's first probe fetches a waiting message and only the second reports it.
    while not (ready() or ready()):
        if time.monotonic() > deadline:
            return False
        time.sleep(pause)
        pause = min(pause * backoff, _LONGEST_PAUSE)
    return True


def _broadcast(control: Any, message: Any = None) -> Any:
    """Broadcast from the master, sleeping rather than spinning until it is ready."""
    _poll(control.Ibarrier().Test)
    return pkl5.Intracomm(control).bcast(message, root=0)


def _watch(control: Any, stop: Stop, dismissed: threading.Event) -> None:
    """Turn the master's interruption into a stop. One always comes before a worker's dismissal."""
    probe = functools.partial(control.Iprobe, 0, _INTERRUPT)
    while not (dismissed.wait(_WATCH_PAUSE) or probe() or probe()):
        pass
    control.recv(source=0, tag=_INTERRUPT)
    stop.request("master")
