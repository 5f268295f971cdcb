"""The worker pool: the master's view of its workers, wherever they run.

A piece of work goes out as one message and comes back as one, and the master's own thread handles
both. The executors of `concurrent.futures` and `mpi4py.futures` are not used, because they put
helper threads and a handshake in between. Where workers share cores with the master, that can leave
them idle half of the time.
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
_CANCEL_WAIT, _CANCEL_POLL = 0.5, 0.05
"""Seconds to wait for cancelled work, and between checks on it. The wait is short, because the
run is over and the replies are discarded."""

Work = tuple[Callable[..., None], *tuple[Any, ...]]
"""A method of `Worker`, followed by its arguments."""


class WorkerPool(ABC):
    """Workers that each take one piece of work at a time. A subclass says how messages travel.

    Parameters
    ----------
    count : int
        The number of workers. They are numbered from 0.
    """

    def __init__(self, count: int):
        self.count = count
        self._idle = list(reversed(range(count)))
        self._tickets: dict[int, Any] = {}

    @property
    def busy(self) -> int:
        """The number of workers whose reply has not been collected."""
        return len(self._tickets)

    def now(self) -> float:
        """Return the time in seconds. A simulated cluster replaces this clock with its own."""
        return time.monotonic()

    def submit(self, ticket: Any, work: Callable[..., None], *arguments: Any) -> None:
        """Start a piece of work on an idle worker.

        Parameters
        ----------
        ticket : object
            Stays with the master, and is returned by `collect` beside the reply.
        work : callable
            A method of `Worker`.
        *arguments
            That method's arguments after `reply`.
        """
        self._send(self._idle[-1], (work, *arguments))
        self._tickets[self._idle.pop()] = ticket

    def collect(self, timeout: float) -> tuple[Any, Reply] | None:
        """Return the next ticket and its reply, or None after `timeout` seconds without one."""
        if (received := self._receive(timeout)) is None:
            return None
        number, reply = received
        self._idle.append(number)
        return self._tickets.pop(number), reply

    def cancel(self) -> bool:
        """Interrupt all work and discard its replies. Return whether every worker replied."""
        self.interrupt()
        deadline = self.now() + _CANCEL_WAIT
        while self.busy and self.now() < deadline:
            self.collect(_CANCEL_POLL)
        return not self.busy

    @abstractmethod
    def interrupt(self) -> None:
        """Cut short whatever the workers are doing. They take no more work afterwards."""

    @abstractmethod
    def _send(self, number: int, work: Work) -> None:
        """Deliver work to the idle worker with this number."""

    @abstractmethod
    def _receive(self, timeout: float) -> tuple[int, Reply] | None:
        """Return a worker's number and its reply, or None after `timeout` seconds without one."""


class Inline(WorkerPool):
    """A pool whose only worker is the master itself. The work is done when it is submitted."""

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
    """Do pickled work, and return the pickled reply.

    Even an unforeseen error becomes a reply, because otherwise the master would wait for ever.
    """
    try:
        return pickle.dumps(worker.do(*pickle.loads(message)))
    except BaseException:
        return pickle.dumps(Reply(error=RunError(f"a worker failed\n{traceback.format_exc()}")))
