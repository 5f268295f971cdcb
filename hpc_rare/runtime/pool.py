"""The worker pool: the master's view of its workers, wherever they run.

A piece of work goes out as one message and comes back as one, and the master's own thread handles
both. The executors of `concurrent.futures` and `mpi4py.futures` are not used, because they put
helper threads and a handshake in between. Where workers share cores with the master, that can leave
them idle half of the time.
"""

import logging
import math
import socket
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from hpc_rare.core import MachineError
from hpc_rare.models.model import Model, timed_out
from hpc_rare.models.placement import Grant, sharing
from hpc_rare.runtime.messages import Work
from hpc_rare.runtime.worker import Reply, Worker

GRACE = 3.0
"""Seconds that an interrupted model gets to return, before its worker is killed."""
_CANCEL_WAIT = 0.5
"""The seconds to wait for cancelled work. The wait is short, because the run is over and the
replies are discarded."""
_CANCEL_POLL = 0.05
"""The seconds between checks on cancelled work."""
_LOOK = 0.25
"""The seconds between looks for frozen workers."""
_OVERDUE = 10
"""Work is overdue after this many times the longest of its kind so far. Where run times are
lognormal, that is hardly ever by chance."""
_LEAST_OVERDUE = 15.0
"""No work is overdue before this many seconds have passed."""
_PAST_TIMEOUT = 1.25
"""A worker must answer within this multiple of the model's timeout, plus its grace."""
_LOADINGS = 3
"""It is also given the time to load the model this many times."""

log = logging.getLogger(__name__)


class Unanswered(MachineError):
    """A worker has not answered within the timeout: it is frozen, or stuck in compiled code."""


@dataclass(eq=False, slots=True)
class _Running:
    ticket: Any
    work: Work
    since: float
    deadline: float
    placed: bool
    """Whether it was meant for one worker in particular."""
    copied: bool = False


class WorkerPool(ABC):
    """Workers that each take one piece of work at a time. A subclass says how messages travel.

    Work that is long overdue is also given to an idle worker, and the first reply counts.

    Parameters
    ----------
    model : Model
    hosts : list of str
        The host of each worker. Workers are numbered from 0.

    Attributes
    ----------
    idle : list of int
        The workers that can be given work. A caller may take one out, and put it back.
    grace : float
        The seconds that interrupted work gets to end.
    complete : bool
        Whether the run has ended well. It decides the exit status, if the pool has to choose one.
    """

    chooses_worker = True
    """Whether work goes to the worker that is asked for."""

    def __init__(self, model: Model, hosts: list[str]):
        self.count, self.hosts, self._needs = len(hosts), hosts, (model.cores, model.gpus)
        coarse = model.coarse.timeout if model.coarse else None
        self._timeouts: dict[Callable[..., None], float | None]
        self._timeouts = {Worker.evaluate: model.timeout, Worker.evaluate_coarse: coarse}
        self.idle = list(reversed(range(self.count)))
        self.grace, self.complete = GRACE + model.grace, False
        self._running: dict[int, _Running] = {}
        self._abandoned: set[int] = set()
        self._longest: dict[Callable[..., None], float] = {}
        self._looked = self._loading = 0.0

    @property
    def busy(self) -> int:
        """The number of workers whose reply is waited for."""
        return len(self._running)

    def name(self, number: int) -> str:
        return f"worker {number} on {self.hosts[number]}"

    def warn_of_sharing(self, taken: list[Grant]) -> None:
        for words in sharing(taken, *self._needs):
            log.warning("%s", words)

    def now(self) -> float:
        """Return the time in seconds. A simulated cluster replaces this clock with its own."""
        return time.monotonic()

    def submit(
        self, ticket: Any, work: Callable[..., None], *arguments: Any, on: int | None = None
    ) -> None:
        """Start a piece of work.

        Parameters
        ----------
        ticket : object
            Stays with the master, and is returned by `collect` beside the reply.
        work : callable
            A method of `Worker`.
        *arguments
            That method's arguments after `reply`.
        on : int, optional
            A worker that has no work. By default it is the last of `idle`.
        """
        if on is not None and on in self.idle:
            self.idle.remove(on)
        number, now = self.idle.pop() if on is None else on, self.now()
        allowed = math.inf
        if timeout := self._timeouts.get(work):
            allowed = _PAST_TIMEOUT * timeout * len(arguments[0])
            allowed += _LOADINGS * self._loading + self.grace
        running = _Running(ticket, (work, *arguments), now, now + allowed, on is not None)
        self._running[number] = running
        self._send(number, running.work)

    def collect(self, timeout: float) -> tuple[Any, Reply] | None:
        """Return the next ticket and its reply, or None if there was none in `timeout` seconds."""
        if (received := self._receive(timeout)) is None:
            return self._look_for_frozen()
        number, reply = received
        self.idle.append(number)
        if number in self._abandoned:
            self._abandoned.remove(number)
            return None
        reply.worker, running = number, self._running.pop(number)
        if reply.busy_seconds > self._longest.get(kind := running.work[0], 0):
            self._longest[kind] = reply.busy_seconds
        if kind is Worker.prepare:
            self._loading = reply.busy_seconds
        return self._settle(running), reply

    def _settle(self, running: _Running) -> Any:
        """Stop waiting for any copy of this work, and return its ticket."""
        if running.copied:
            for number in [number for number, each in self._running.items() if each is running]:
                self._abandon(number)
        return running.ticket

    def _look_for_frozen(self) -> tuple[Any, Reply] | None:
        if (now := self.now()) - self._looked < _LOOK:
            return None
        self._looked = now
        for number, running in list(self._running.items()):
            if now > running.deadline and (timeout := self._timeouts[running.work[0]]):
                self._abandon(number)
                error = Unanswered(timed_out(timeout))
                return self._settle(running), Reply(number, error=error)
            longest = max(self._loading, self._longest.get(running.work[0], math.inf))
            overdue = now - running.since > max(_LEAST_OVERDUE, _OVERDUE * longest)
            if overdue and self.idle and not running.copied:
                log.info("%s is overdue, so another gets its work too", self.name(number))
                running.copied, running.deadline = True, running.deadline + now - running.since
                self._running[other := self.idle.pop()] = running
                self._send(other, running.work)
        return None

    def _abandon(self, number: int) -> None:
        """Stop waiting for a worker. If it answers after all, it is idle again."""
        del self._running[number]
        self._abandoned.add(number)

    def cancel(self) -> bool:
        """Interrupt all work and discard its replies. Return whether every worker replied."""
        self.interrupt()
        deadline = self.now() + (self.grace if self._abandoned else _CANCEL_WAIT)
        while (self.busy or self._abandoned) and self.now() < deadline:
            self.collect(_CANCEL_POLL)
        return not (self.busy or self._abandoned)

    @abstractmethod
    def interrupt(self) -> None:
        """Cut short whatever the workers are doing. They take no more work afterwards."""

    @abstractmethod
    def _send(self, number: int, work: Work) -> None:
        """Deliver work to the worker with this number."""

    @abstractmethod
    def _receive(self, timeout: float) -> tuple[int, Reply] | None:
        """Return a worker's number and its reply, or None after `timeout` seconds without one."""


def this_host(count: int) -> list[str]:
    return [socket.gethostname()] * count


class Inline(WorkerPool):
    """A pool whose only worker is the master itself. The work is done when it is submitted."""

    def __init__(self, model: Model, worker: Worker):
        super().__init__(model, this_host(1))
        self._worker = worker
        self._replies: list[Reply] = []

    def interrupt(self) -> None:
        """The work is over before this can be called."""

    def _send(self, number: int, work: Work) -> None:
        self._replies.append(self._worker.do(*work))

    def _receive(self, timeout: float) -> tuple[int, Reply] | None:
        return (0, self._replies.pop()) if self._replies else None
