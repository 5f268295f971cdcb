"""A `concurrent.futures.Executor` as a worker pool.

An executor decides for itself where work runs, and may start and lose processes as it likes. So
every piece of work carries the model with it, and a process keeps the workers that it has built.
The pool's numbers are only slots for work that is under way.
"""

import contextlib
import math
import os
import pickle
import queue
import secrets
import socket
import time
import uuid
from collections.abc import Iterator
from concurrent.futures import Executor, Future
from typing import Any, NamedTuple

import cloudpickle

from hpc_rare.core import JobError, MachineError
from hpc_rare.models.model import Model
from hpc_rare.models.placement import Placement
from hpc_rare.models.reference import LIVE_OBJECTS
from hpc_rare.runtime.messages import Work, answer, pack_work, unpack_reply
from hpc_rare.runtime.pool import WorkerPool
from hpc_rare.runtime.stop import Stop
from hpc_rare.runtime.worker import Reply, Worker

_PAUSE = 0.05
"""A process that is failing refuses second tries. The work is then offered again behind pauses of
this many seconds, which occupy that process."""
_MOST_REFUSALS = 60
"""After this many refusals with every other process free, any process has to take the work."""
_CANNOT_WORK = (
    "executor: it cannot run any work ({}). It must still be open, and its workers must be able to "
    'import hpc_rare. A script that starts processes needs `if __name__ == "__main__":`.'
)

_workers: dict[tuple[str, int], Worker] = {}
"""In an executor's process: the worker of each slot, for the latest run."""


class _Errand(NamedTuple):
    """`ticket` differs each time, because Dask would answer a repeated call from its memory."""

    ticket: str
    run: str
    master: str
    model: bytes
    objects: bytes | str
    placement: Placement
    work: bytes
    shunned: frozenset[str] = frozenset()


@contextlib.contextmanager
def start_pool(model: Model, executor: Any, count: int | None) -> Iterator[WorkerPool]:
    """Keep `count` pieces of work with `executor`, or as many as it seems to have workers."""
    if isinstance(executor, type):
        raise JobError(
            f"executor: give an executor and not its class, as in {executor.__name__}(4)"
        )
    executor = executor.get_executor() if hasattr(executor, "get_executor") else executor
    if not callable(getattr(executor, "submit", None)):
        raise JobError(f"executor: must be a concurrent.futures.Executor, not {executor!r:.80}")
    workers = _ExecutorPool(model, executor, count or _capacity(executor))
    try:
        yield workers
    finally:
        workers.interrupt()
        _workers.clear()


def _capacity(executor: Any) -> int:
    if client := getattr(executor, "_client", None):  # Dask's.
        count = sum(client.nthreads().values())
    else:
        count = getattr(executor, "_max_workers", None) or getattr(executor, "num_workers", None)
    if count == 0:
        raise JobError(
            "executor: it has no workers yet. Wait for them, or say how many in `workers`"
        )
    if not isinstance(count, int) or count < 1:
        raise JobError("workers: say how many simulations this executor can run at once")
    return count


class _ExecutorPool(WorkerPool):
    chooses_worker = False

    def __init__(self, model: Model, executor: Executor, count: int):
        super().__init__(model, ["the executor"] * count)
        self._timeouts = {}  # Work may wait in its queue, so only a worker can time a simulation.
        self._executor, self._run, self._model = executor, uuid.uuid4().hex, pickle.dumps(model)
        self._done: queue.SimpleQueue[tuple[int, Future[Any]]] = queue.SimpleQueue()
        self._errands: dict[int, tuple[_Errand, Future[Any], int]] = {}
        self._in_a_row: dict[str, float] = {}
        """The failures of each process since its last success, or infinity if it has had none."""
        self._has_worked = False
        self._objects: bytes | str
        try:
            self._objects = cloudpickle.dumps(LIVE_OBJECTS)
        except Exception as error:  # Threads can still use them.
            self._objects = str(error)

    def name(self, number: int) -> str:
        return "a worker of the executor"

    def interrupt(self) -> None:
        """An executor cannot stop a call that has begun."""
        for _, future, _ in self._errands.values():
            future.cancel()

    def _send(self, number: int, work: Work) -> None:
        placement = Placement(number, self.count, workers=self.count)
        given = self._model, self._objects, placement, pack_work(work)
        self._offer(number, _Errand("", self._run, _place(), *given), refusals=0, most_pauses=0)

    def _failing(self) -> frozenset[str]:
        """The processes that have never succeeded, or that do worse than another at present."""
        fewest = min(self._in_a_row.values(), default=0)
        return frozenset(p for p, n in self._in_a_row.items() if n > fewest or n == math.inf)

    def _offer(self, number: int, errand: _Errand, refusals: int, most_pauses: int) -> None:
        may_refuse = self._running[number].placed and refusals < _MOST_REFUSALS
        shunned = self._failing() if may_refuse else frozenset()
        errand = errand._replace(ticket=uuid.uuid4().hex, shunned=shunned)
        try:
            # A fixed number could fall in step with the way in which the executor deals out work.
            for _ in range(secrets.randbelow(min(most_pauses + 1, self.count))):
                self._executor.submit(_pause, uuid.uuid4().hex)
            future = self._executor.submit(_run, errand)
            if not hasattr(future, "add_done_callback"):
                raise TypeError(f"its submit returned {future!r:.80}, and no future")
        except Exception as error:
            (future := Future()).set_exception(error)
        self._errands[number] = errand, future, refusals
        future.add_done_callback(lambda done: self._done.put((number, done)))

    def _receive(self, timeout: float) -> tuple[int, Reply] | None:
        try:
            number, future = self._done.get(timeout=timeout)
        except queue.Empty:
            return None
        # While older work is out, a sound process may be busy with it, and is worth waiting for.
        is_oldest = next(iter(self._errands)) == number
        errand, _, refusals = self._errands.pop(number)
        try:
            place, message = future.result()
        except BaseException as error:
            cause = f"{type(error).__name__}: {error!s:.300}"
            if not self._has_worked:
                return number, Reply(error=JobError(_CANNOT_WORK.format(cause)))
            return number, Reply(error=MachineError(f"the executor failed ({cause})"))
        self._has_worked = True
        if message is None and number in self._running:
            self._offer(number, errand, refusals + is_oldest, most_pauses=refusals + 1)
            return None
        reply = unpack_reply(message) if message else Reply()
        if place != errand.master:  # Threads are all alike.
            self._note(place, reply)
        return number, reply

    def _note(self, place: str, reply: Reply) -> None:
        if reply.calls > len(reply.crashes):
            self._in_a_row[place] = 0
        elif reply.error or reply.crashes:
            self._in_a_row[place] = self._in_a_row.get(place, math.inf) + 1


def _place() -> str:
    return f"{socket.gethostname()} {os.getpid()}"


def _pause(ticket: str) -> None:
    time.sleep(_PAUSE)


def _run(errand: _Errand) -> tuple[str, bytes | None]:
    """In the executor: return where this is, and the reply unless the work is refused."""
    if (place := _place()) in errand.shunned:
        return place, None
    if (key := (errand.run, errand.placement.index)) not in _workers:
        for old in [each for each in list(_workers) if each[0] != errand.run]:
            _workers.pop(old, None)
        if place != errand.master and isinstance(errand.objects, str):
            error = JobError(f"executor: the model cannot be sent to it ({errand.objects})")
            return place, pickle.dumps(Reply(error=error))
        if place != errand.master and isinstance(errand.objects, bytes):
            LIVE_OBJECTS.update(pickle.loads(errand.objects))
        _workers[key] = Worker(pickle.loads(errand.model), Stop(), errand.placement)
    return place, answer(_workers[key], errand.work)
