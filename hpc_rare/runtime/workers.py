"""The master's view of its workers, and the two kinds that need no MPI."""

import contextlib
import multiprocessing
import os
import queue
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor, wait
from typing import Any

from hpc_rare.core import RunError
from hpc_rare.models.model import Model
from hpc_rare.runtime import worker
from hpc_rare.runtime.stop import Stop
from hpc_rare.runtime.worker import Reply, Worker

GRACE = 3.0
"""Seconds that an interrupted model gets to return, before its worker is killed."""

_DIED = (
    "a worker process died: the model crashed, or the system killed it for lack of memory. "
    "Repeat the command to resume."
)


class Workers:
    """An executor with a known number of workers, whose replies are collected as they come."""

    def __init__(
        self,
        executor: Executor,
        count: int,
        serve: Callable[..., Reply] = worker.serve,
        interrupt: Callable[[], None] = lambda: None,
    ):
        self._executor, self.count, self._serve = executor, count, serve
        self.interrupt = interrupt
        """Cuts short whatever the workers are doing. They take no more work afterwards."""
        self._tickets: dict[Future[Reply], Any] = {}
        self._finished: queue.SimpleQueue[Future[Reply]] = queue.SimpleQueue()

    @property
    def busy(self) -> int:
        return len(self._tickets)

    def now(self) -> float:
        return time.monotonic()

    def submit(self, ticket: Any, work: Callable[..., None], *arguments: Any) -> None:
        """Start some work. Its reply comes back with `ticket`."""
        try:
            future = self._executor.submit(self._serve, work, *arguments)
        except BrokenExecutor:
            raise RunError(_DIED) from None
        self._tickets[future] = ticket
        future.add_done_callback(self._finished.put)

    def collect(self, timeout: float) -> tuple[Any, Reply] | None:
        try:
            future = self._finished.get(timeout=timeout)
        except queue.Empty:
            return None
        ticket = self._tickets.pop(future)
        if isinstance(future.exception(), BrokenExecutor):
            return ticket, Reply(error=RunError(_DIED))
        return ticket, future.result()

    def stuck(self, patience: float) -> bool:
        return bool(wait(self._tickets, timeout=patience).not_done)


class _InlineExecutor(Executor):
    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future:
        future: Future[Any] = Future()
        future.set_result(function(*arguments, **keywords))
        return future


@contextlib.contextmanager
def inline(model: Model, stop: Stop) -> Iterator[Workers]:
    """The master as its own only worker."""
    yield Workers(_InlineExecutor(), 1, Worker(model, stop).do)


@contextlib.contextmanager
def processes(model: Model, count: int) -> Iterator[Workers]:
    """Workers on this machine. They are forked, so a model need not be picklable."""
    listen, speak = os.pipe()
    with os.fdopen(listen, "rb"), os.fdopen(speak, "wb") as lifeline:
        others = set(multiprocessing.active_children())
        executor = ProcessPoolExecutor(
            count, multiprocessing.get_context("fork"), _begin_process, (model, listen, speak)
        )
        workers = Workers(executor, count, interrupt=lifeline.close)
        try:
            yield workers
        finally:
            workers.interrupt()
            if workers.stuck(patience=0.5):
                for process in set(multiprocessing.active_children()) - others:
                    process.kill()
            executor.shutdown(cancel_futures=True)


def _begin_process(model: Model, listen: int, speak: int) -> None:
    os.close(speak)
    stop = Stop()
    stop.listen()
    worker.settle(Worker(model, stop))
    master = os.getppid()

    def watch() -> None:
        os.read(listen, 1)  # Returns when the master closes the pipe, or dies.
        stop.request("master")
        while os.getppid() == master:
            time.sleep(0.1)
        time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
