"""Forked processes on this machine as a worker pool.

Because the workers are forked, a model need not be picklable. Each worker leads a process group, so
that whatever its model starts can be ended with it.

Besides its own pipe for work, every worker watches one shared pipe, the lifeline, on which nothing
is ever sent. When the master closes that pipe or dies, all the workers stop.
"""

import contextlib
import ctypes
import multiprocessing
import os
import selectors
import signal
import threading
from collections.abc import Iterator
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Any, cast

import psutil

from hpc_rare.core import JobError, MachineError, RunError
from hpc_rare.models import groups
from hpc_rare.models.model import Model
from hpc_rare.models.placement import Grant, Placement
from hpc_rare.runtime.messages import Work, answer, pack_work, unpack_reply
from hpc_rare.runtime.pool import GRACE, WorkerPool, this_host
from hpc_rare.runtime.stop import SIGNALS, Stop
from hpc_rare.runtime.worker import Reply, Worker

_DIED = "a worker process died: the model crashed, or the system killed it for lack of memory."
_FROZEN = 5.0
"""A worker that has been stopped for this many seconds counts as dead."""
_SMALL_MESSAGE = 2**16
"""A message of more bytes than this would not fit into a stopped worker's pipe, and would stop the
master too."""
_GUARDIAN = "while read -r line; do groups=$line; done; sleep 1; kill -s KILL -- $groups"
"""A script that kills the workers' groups if the master dies. A worker that is stuck in compiled
code could not do that itself.
"""
_UNABLE = psutil.STATUS_STOPPED, psutil.STATUS_ZOMBIE
_LIBC = ctypes.CDLL(None)


@contextlib.contextmanager
def start_pool(model: Model, count: int) -> Iterator[WorkerPool]:
    """Fork `count` workers for `model`, and end them when the `with` block ends."""
    with contextlib.closing(_ProcessPool(model, count)) as workers:
        try:
            workers.start()
        except OSError as error:
            raise JobError(f"workers: cannot start {count:,} ({error.strerror})") from None
        yield workers


class _ProcessPool(WorkerPool):
    """A worker that dies, or that is given up on, is replaced by a new process."""

    def __init__(self, model: Model, count: int):
        super().__init__(model, this_host(count))
        self._model = model
        self._processes: dict[int, BaseProcess] = {}
        self._pipes: dict[int, Connection] = {}
        self._busy_pipes = selectors.PollSelector()
        self._readable: list[int] = []
        self._stopped: dict[int, float] = {}
        self._listener, self._lifeline = multiprocessing.Pipe(duplex=False)
        self._guardian = groups.guardian(_GUARDIAN)

    def start(self) -> None:
        for number in range(self.count):
            self._fork(number)
        self._tell_guardian()
        if self._model.cores or self._model.gpus:
            self.warn_of_sharing([self._foreseen(number) for number in range(self.count)])

    def _foreseen(self, number: int) -> Grant:
        """A forked worker has the master's cores to choose from, and a share of its devices."""
        own, gpus = Grant.own(), self._model.gpus or 0
        return own._replace(gpus=own.gpus[number * gpus : (number + 1) * gpus])

    def _tell_guardian(self) -> None:
        groups.tell(self._guardian, " ".join(f"-{each.pid}" for each in self._processes.values()))

    def _fork(self, number: int) -> None:
        _LIBC.fflush(None)  # Otherwise every worker would print what C has buffered.
        self._pipes[number], theirs = multiprocessing.Pipe()
        ours = [self._lifeline, self._guardian.stdin, *self._pipes.values()]
        placement = Placement(number, self.count, own_process=True, workers=self.count)
        arguments = self._model, placement, theirs, self._listener, ours
        process = multiprocessing.get_context("fork").Process(target=_serve, args=arguments)
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)  # Until the worker listens.
        try:
            with theirs:
                process.start()
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        self._processes[number] = process

    def _kill(self, number: int) -> None:
        groups.kill(cast(int, (process := self._processes[number]).pid))
        process.kill()
        process.join()

    def _replace(self, number: int) -> None:
        self._kill(number)
        with contextlib.suppress(KeyError):
            self._busy_pipes.unregister(self._pipes[number])
        self._pipes[number].close()
        self._stopped.pop(number, None)
        self._readable = [each for each in self._readable if each != number]
        if self._lifeline.closed:
            return
        try:
            self._fork(number)
        except OSError as error:
            raise RunError(f"cannot replace {self.name(number)}: {error.strerror}") from None
        self._tell_guardian()

    def _abandon(self, number: int) -> None:
        del self._running[number]
        self._replace(number)
        self.idle.append(number)

    def interrupt(self) -> None:
        self._lifeline.close()

    def close(self) -> None:
        """End every worker and its group. Idle workers first get time to exit by themselves."""
        self.cancel()
        for pipe in (self._listener, *self._pipes.values()):
            pipe.close()
        deadline = self.now() + GRACE
        for number, process in self._processes.items():
            if number not in self._running:
                process.join(max(0, deadline - self.now()))
            self._kill(number)
        self._guardian.kill()
        self._guardian.communicate()

    def _send(self, number: int, work: Work) -> None:
        message = pack_work(work)
        if len(message) > _SMALL_MESSAGE and self._status(number) in _UNABLE:
            self._replace(number)
        self._busy_pipes.register(self._pipes[number], selectors.EVENT_READ, number)
        with contextlib.suppress(OSError):  # Its death shows when its reply is waited for.
            self._pipes[number].send_bytes(message)

    def _receive(self, timeout: float) -> tuple[int, Reply] | None:
        if not self._readable:
            self._readable = [key.data for key, _ in self._busy_pipes.select(timeout)]
        if self._readable:
            self._busy_pipes.unregister(self._pipes[number := self._readable.pop()])
            try:
                return number, unpack_reply(self._pipes[number].recv_bytes())
            except (EOFError, OSError):
                return self._died(number)
        for number in self._running if timeout else ():
            # A dead worker's pipe stays open while a process that compiled code forked lives on.
            if self._is_lost(number) and not self._pipes[number].poll():
                return self._died(number)
        return None

    def _status(self, number: int) -> str:
        with contextlib.suppress(psutil.NoSuchProcess):
            return psutil.Process(self._processes[number].pid).status()
        return psutil.STATUS_ZOMBIE

    def _is_lost(self, number: int) -> bool:
        if (status := self._status(number)) != psutil.STATUS_STOPPED:
            self._stopped.pop(number, None)
            return status == psutil.STATUS_ZOMBIE
        return self.now() - self._stopped.setdefault(number, self.now()) > _FROZEN

    def _died(self, number: int) -> tuple[int, Reply]:
        self._replace(number)
        return number, Reply(error=MachineError(_DIED))


def _serve(
    model: Model, placement: Placement, pipe: Connection, listener: Connection, masters: list[Any]
) -> None:
    """Run a worker until its pipe closes. `masters` are the master's ends of the pipes."""
    os.setpgid(0, 0)
    for number in (signal.SIGTTIN, signal.SIGTTOU):
        signal.signal(number, signal.SIG_IGN)  # A terminal suspends other groups that use it.
    for end in masters:
        end.close()
    os.register_at_fork(after_in_child=pipe.close)
    stop = Stop()
    stop.listen()
    signal.pthread_sigmask(signal.SIG_UNBLOCK, SIGNALS)
    worker = Worker(model, stop, placement)
    threading.Thread(target=_watch, args=(listener, stop), daemon=True).start()
    with contextlib.suppress(EOFError, OSError):
        while True:
            reply = answer(worker, pipe.recv_bytes())
            _LIBC.fflush(None)  # A forked process's exit would drop what C has buffered.
            pipe.send_bytes(reply)


def _watch(listener: Connection, stop: Stop) -> None:
    listener.poll(None)  # Returns when the master closes the lifeline, or dies.
    stop.request("master")
