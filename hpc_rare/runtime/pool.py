"""The master's view of its workers, wherever they are.

Work goes out as one message and comes back as one, and the master's own thread handles both.
The executors of `concurrent.futures` and `mpi4py.futures` put helper threads and a handshake in
between. Where workers share cores with the master, that can leave them idle half of the time.
"""

import pickle
import time
import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from hpc_rare.core import RunError
from hpc_rare.runtime.worker import Reply, Worker

GRACE = 3.0
"""Seconds that an interrupted model gets to return, before its worker is killed."""

Work = tuple[Callable[..., None], *tuple[Any, ...]]
"""A method of `Worker`, then its arguments."""


class WorkerPool(ABC):
    """Workers, numbered from 0, that each take one piece of work at a time."""

    def __init__(self, count: int):
        self.count = count
        self._idle = list(reversed(range(count)))
        self._tickets: dict[int, Any] = {}

    @property
    def busy(self) -> int:
        return len(self._tickets)

    def now(self) -> float:
        return time.monotonic()

    def submit(self, ticket: Any, work: Callable[..., None], *arguments: Any) -> None:
        """Start some work on an idle worker. Its reply comes back with `ticket`."""
        self._send(self._idle[-1], (work, *arguments))
        self._tickets[self._idle.pop()] = ticket

    def collect(self, timeout: float) -> tuple[Any, Reply] | None:
        if (received := self._receive(timeout)) is None:
            return None
        number, reply = received
        self._idle.append(number)
        return self._tickets.pop(number), reply

    def call_off(self, patience: float) -> bool:
        """Interrupt all work and discard its replies. Return whether every worker gave one."""
        self.interrupt()
        deadline = self.now() + patience
        while self.busy and self.now() < deadline:
            self.collect(patience / 10)
        return not self.busy

    @abstractmethod
    def interrupt(self) -> None:
        """Cut short whatever the workers are doing. They take no more work afterwards."""

    @abstractmethod
    def _send(self, number: int, work: Work) -> None: ...

    @abstractmethod
    def _receive(self, timeout: float) -> tuple[int, Reply] | None: ...


class Inline(WorkerPool):
    """The master as its own only worker."""

    def __init__(self, worker: Worker):
        super().__init__(1)
        self._worker = worker
        self._replies: list[Reply] = []

    def interrupt(self) -> None:
        """The work is over before this can be called."""

    def _send(self, number: int, work: Work) -> None:
        self._replies.append(self._worker.do(*work))

    def _receive(self, timeout: float) -> tuple[int, Reply] | None:
        return (0, self._replies.pop()) if self._replies else None


def answer(worker: Worker, message: bytes | bytearray) -> bytes:
    """The pickled reply to pickled work. There always is one, or the master would wait for ever."""
    try:
        return pickle.dumps(worker.do(*pickle.loads(message)))
    except BaseException:
        return pickle.dumps(Reply(error=RunError(f"a worker failed\n{traceback.format_exc()}")))
