"""Requests to stop a run, which reach even into a running model call.

A request comes from a signal, a timer or the master. Normally it is only noted, so that it cannot
break off the writing of a checkpoint. A model call may last for hours, however, so during one the
signal handler raises `Interrupted`.
"""

import contextlib
import os
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

T = TypeVar("T")

SIGNALS = (signal.SIGUSR1, signal.SIGUSR2, signal.SIGTERM, signal.SIGINT, signal.SIGHUP)


class Interrupted(BaseException):
    """Raised inside a model call. It is not an Exception, so that the model does not catch it."""


class Stop:
    """Remembers the first reason to stop. Only calls made through `guard` are cut short.

    Attributes
    ----------
    reason : str or None
        A signal's name, or the reason given to `request`. It is None until a stop is requested.
    """

    def __init__(self) -> None:
        self.reason: str | None = None
        self._listening = self._armed = self._fired = False

    def request(self, reason: str) -> None:
        """Ask the run to stop for this `reason`. Any thread may call this."""
        self.reason = self.reason or reason
        if self._listening and self._armed and (main := threading.main_thread().ident):
            signal.pthread_kill(main, signal.SIGUSR1)

    def guard(self, function: Callable[..., T], *arguments: Any) -> T:
        """Return ``function(*arguments)``, or raise `Interrupted` once a stop is requested."""
        try:
            self._armed = True
            if self.reason is not None:
                raise Interrupted
            return function(*arguments)
        finally:
            self._armed = False
            if self._fired:
                # Whatever a model returned or raised after swallowing the interruption is void.
                raise Interrupted

    def listen(self) -> dict[int, Any]:
        """Take over the signals, where this thread can, and return their old handlers."""
        if threading.current_thread() is not threading.main_thread():
            return {}
        self._listening = True
        under_nohup = signal.getsignal(signal.SIGHUP) is signal.SIG_IGN
        wanted = [number for number in SIGNALS if not (number == signal.SIGHUP and under_nohup)]
        return {number: signal.signal(number, self._handle) for number in wanted}

    @contextlib.contextmanager
    def listening(self) -> Iterator["Stop"]:
        """Take over the signals for the length of a `with` block."""
        previous = self.listen()
        try:
            yield self
        finally:
            self._listening = False
            for number, handler in previous.items():
                signal.signal(number, handler or signal.SIG_DFL)

    @contextlib.contextmanager
    def after(self, seconds: float | None, reason: str) -> Iterator[None]:
        """Request a stop if the `with` block still runs after `seconds`. None sets no limit."""
        timer = threading.Timer(min(seconds or 0, threading.TIMEOUT_MAX), self.request, [reason])
        timer.daemon = True
        if seconds is not None:
            timer.start()
        try:
            yield
        finally:
            timer.cancel()

    def _handle(self, number: int, frame: object) -> None:
        self.reason = self.reason or signal.Signals(number).name
        if self._armed:
            self._armed, self._fired = False, True
            raise Interrupted


# A process that a model forks must die of TERM, as `multiprocessing` expects. The signals are
# blocked across the fork, because Python drops one that reaches a child before it is under way.
_forking = threading.local()


def _before_fork() -> None:
    ours = {n for n in SIGNALS if isinstance(getattr(signal.getsignal(n), "__self__", None), Stop)}
    _forking.ours, _forking.mask = ours, signal.pthread_sigmask(signal.SIG_BLOCK, ours)


def _after_fork() -> None:
    signal.pthread_sigmask(signal.SIG_SETMASK, _forking.mask)


def _in_child() -> None:
    for number in _forking.ours:
        signal.signal(number, signal.SIG_DFL)
    _after_fork()


os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_in_child)
