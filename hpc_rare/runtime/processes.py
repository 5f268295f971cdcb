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
import pickle
import signal
import subprocess
import threading
from collections.abc import Iterator
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any, cast

from hpc_rare.core import JobError, RunError
from hpc_rare.models import groups
from hpc_rare.models.model import Model
from hpc_rare.runtime.pool import GRACE, Work, WorkerPool, answer
from hpc_rare.runtime.stop import SIGNALS, Stop
from hpc_rare.runtime.worker import Reply, Worker

_DIED = (
    "a worker process died: the model crashed, or the system killed it for lack of memory. "
    "Repeat the command to resume."
)
_GUARDIAN = 'read -r _; sleep 1; kill -s KILL -- "$@"'
"""A script that kills the workers' groups if the master dies. A worker that is stuck in compiled
code could not do that itself.
"""
_LIBC = ctypes.CDLL(None)


@contextlib.contextmanager
def start_pool(model: Model, count: int) -> Iterator[WorkerPool]:
    """Fork `count` workers for `model`, and end them when the `with` block ends."""
    with contextlib.closing(_ProcessPool(count)) as workers:
        try:
            workers.start(model)
        except OSError as error:
            raise JobError(f"workers: cannot start {count:,} ({error.strerror})") from None
        yield workers


class _ProcessPool(WorkerPool):
    def __init__(self, count: int):
        super().__init__(count)
        self._processes: list[BaseProcess] = []
        self._pipes: list[Connection] = []
        self._readable: list[int] = []
        self._listener, self._lifeline = multiprocessing.Pipe(duplex=False)
        self._guardian: subprocess.Popen[bytes] | None = None

    def start(self, model: Model) -> None:
        _LIBC.fflush(None)  # Otherwise every worker would print what C has buffered.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)  # Until each worker listens.
        try:
            for _ in range(self.count):
                self._fork(model)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        self._guardian = groups.guardian(_GUARDIAN, *(f"-{each.pid}" for each in self._processes))

    def _fork(self, model: Model) -> None:
        ours, theirs = multiprocessing.Pipe()
        self._pipes.append(ours)
        process = multiprocessing.get_context("fork").Process(
            target=_serve, args=(model, theirs, self._listener, [self._lifeline, *self._pipes])
        )
        with theirs:
            process.start()
        self._processes.append(process)

    def interrupt(self) -> None:
        self._lifeline.close()

    def close(self) -> None:
        """End every worker and its group. Idle workers first get time to exit by themselves."""
        self.cancel()
        for pipe in (self._listener, *self._pipes):
            pipe.close()
        deadline = self.now() + GRACE
        for number, process in enumerate(self._processes):
            if number not in self._tickets:
                process.join(max(0, deadline - self.now()))
            groups.kill(cast(int, process.pid))
            process.kill()
            process.join()
        if self._guardian is not None:
            self._guardian.kill()
            self._guardian.communicate()

    def _send(self, number: int, work: Work) -> None:
        try:
            self._pipes[number].send(work)
        except OSError:
            raise RunError(_DIED) from None

    def _receive(self, timeout: float) -> tuple[int, Reply] | None:
        if not self._readable:
            busy: dict[Any, int] = {self._pipes[number]: number for number in self._tickets}
            self._readable = [busy[pipe] for pipe in wait(busy, timeout)]
        if self._readable:
            number = self._readable.pop()
            try:
                return number, pickle.loads(self._pipes[number].recv_bytes())
            except (EOFError, OSError):
                return number, Reply(error=RunError(_DIED))
        for number in self._tickets:
            # A dead worker's pipe stays open while a process that compiled code forked lives on.
            if not self._processes[number].is_alive() and not self._pipes[number].poll():
                return number, Reply(error=RunError(_DIED))
        return None


def _serve(model: Model, pipe: Connection, listener: Connection, masters: list[Connection]) -> None:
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
    worker = Worker(model, stop)
    threading.Thread(target=_watch, args=(listener, stop), daemon=True).start()
    with contextlib.suppress(EOFError, OSError):
        while True:
            reply = answer(worker, pipe.recv_bytes())
            _LIBC.fflush(None)  # A forked process's exit would drop what C has buffered.
            pipe.send_bytes(reply)


def _watch(listener: Connection, stop: Stop) -> None:
    listener.poll(None)  # Returns when the master closes the lifeline, or dies.
    stop.request("master")
