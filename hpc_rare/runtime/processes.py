"""Workers on this machine. They are forked, so a model need not be picklable."""

import contextlib
import multiprocessing
import os
import pickle
import threading
import time
from collections.abc import Iterator
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any

from hpc_rare.core import JobError, RunError
from hpc_rare.models.model import Model
from hpc_rare.runtime.stop import Stop
from hpc_rare.runtime.worker import Reply, Worker
from hpc_rare.runtime.workers import GRACE, Work, Workers, answer

_DIED = (
    "a worker process died: the model crashed, or the system killed it for lack of memory. "
    "Repeat the command to resume."
)


@contextlib.contextmanager
def hire(model: Model, count: int) -> Iterator[Workers]:
    with contextlib.closing(_Processes(count)) as workers:
        try:
            for _ in range(count):
                workers.fork(model)
        except OSError as error:
            raise JobError(f"workers: cannot start {count:,} ({error.strerror})") from None
        yield workers


class _Processes(Workers):
    def __init__(self, count: int):
        super().__init__(count)
        self._processes: list[BaseProcess] = []
        self._pipes: list[Connection] = []
        self._heard: list[int] = []
        self._listener, self._lifeline = multiprocessing.Pipe(duplex=False)

    def fork(self, model: Model) -> None:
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
        self.call_off(patience=0.5)
        for pipe in (self._listener, *self._pipes):
            pipe.close()
        deadline = self.now() + GRACE
        for number, process in enumerate(self._processes):
            if number not in self._tickets:
                process.join(max(0, deadline - self.now()))
            process.kill()
            process.join()

    def _send(self, number: int, work: Work) -> None:
        try:
            self._pipes[number].send(work)
        except OSError:
            raise RunError(_DIED) from None

    def _receive(self, timeout: float) -> tuple[int, Reply] | None:
        if not self._heard:
            busy: dict[Any, int] = {self._pipes[number]: number for number in self._tickets}
            self._heard = [busy[pipe] for pipe in wait(busy, timeout)]
        if self._heard:
            number = self._heard.pop()
            try:
                return number, pickle.loads(self._pipes[number].recv_bytes())
            except (EOFError, OSError):
                return number, Reply(error=RunError(_DIED))
        for number in self._tickets:
            # A dead worker's pipe stays open while a process that its model forked lives on.
            if not self._processes[number].is_alive() and not self._pipes[number].poll():
                return number, Reply(error=RunError(_DIED))
        return None


def _serve(model: Model, pipe: Connection, listener: Connection, masters: list[Connection]) -> None:
    """A worker's life, which ends when its pipe does."""
    for end in masters:
        end.close()
    stop = Stop()
    stop.listen()
    worker = Worker(model, stop)
    threading.Thread(target=_watch, args=(listener, stop, os.getppid()), daemon=True).start()
    with contextlib.suppress(EOFError, OSError):
        while True:
            pipe.send_bytes(answer(worker, pipe.recv_bytes()))


def _watch(listener: Connection, stop: Stop, master: int) -> None:
    listener.poll(None)  # Returns when the master closes the lifeline, or dies.
    stop.request("master")
    while os.getppid() == master:
        time.sleep(0.1)
    time.sleep(0.2)
    os._exit(1)
