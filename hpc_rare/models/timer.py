"""Cutting off code that runs in this process for too long."""

import contextlib
import signal
import threading
from collections.abc import Iterator


class Expired(BaseException):
    """It is not an Exception, so that the code which is cut off does not catch it."""


@contextlib.contextmanager
def time_limit(seconds: float, processor: bool = False) -> Iterator[None]:
    """Raise `Expired` in the `with` block after so much real time, or `processor` time.

    Only a main thread can have such a timer, and compiled code finishes its call first.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def expire(number: int, frame: object) -> None:
        raise Expired

    timer = signal.ITIMER_VIRTUAL if processor else signal.ITIMER_REAL
    number = signal.SIGVTALRM if processor else signal.SIGALRM
    previous = signal.signal(number, expire)
    try:
        signal.setitimer(timer, min(seconds, 2**30))
        yield
    finally:
        signal.setitimer(timer, 0)
        signal.signal(number, previous or signal.SIG_DFL)
