"""Running a simulator so that none of its processes outlives the call.

The simulator gets a process group of its own, which is ended when the call ends for any reason:
first by TERM, so that it can return a licence, and then by KILL. In case this process is itself
killed first, a guardian shell is told which group to end.
"""

import contextlib
import functools
import math
import os
import signal
import subprocess
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

from hpc_rare.core import MachineError
from hpc_rare.models import groups
from hpc_rare.models.disk import LOOK, DiskWatch
from hpc_rare.models.environment import of_simulation
from hpc_rare.models.model import Crash, timed_out

LOGS = STDOUT, STDERR = "stdout.log", "stderr.log"

_STOP_SIGNALS = (
    *(signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGKILL),
    *(signal.SIGUSR1, signal.SIGUSR2),
)
_SIGNAL_WAIT = 2
"""Seconds to wait after a stop signal has killed a simulator. SLURM signals every process of a
job, and if this process gets its signal in that time, the death is a stop and not a crash."""
_GUARDIAN = """
while read -r line; do set -- $line; done
[ -n "$1" ] && kill -s TERM -- "-$1" || exit
for _ in $(seq "$2"); do kill -s 0 -- "-$1" || exit; sleep 1; done
kill -s KILL -- "-$1"
"""
_FIRST_LOOK = 0.02
"""The seconds before the first look at the disk. The later pauses grow from this."""
_ENDING_POLL = 0.02
"""The seconds between looks at processes that are to end."""


def run(
    arguments: list[str],
    folder: Path,
    timeout: float | None,
    extra: dict[str, str],
    grace: float = 0.0,
) -> None:
    """Run a command to its end, and raise `Crash` unless it exits with status 0.

    If its disk has filled up, the error is a MachineError, whatever the status.

    Parameters
    ----------
    arguments : list of str
        The program and its arguments.
    folder : Path
        The working directory, which also receives the logs of stdout and stderr.
    timeout : float or None
        The seconds after which the command is ended.
    extra : dict of str to str
        Variables to add to its environment.
    grace : float
        The seconds between TERM and KILL.
    """
    guardian, disk = _guardian(os.getpid(), threading.get_ident()), DiskWatch(folder)
    ended, expired = threading.Event(), threading.Event()

    def watch() -> None:
        deadline, pause = time.monotonic() + (timeout or math.inf), _FIRST_LOOK
        while not ended.wait(min(pause, deadline - time.monotonic())):
            disk.look()
            pause = min(LOOK, 1.2 * pause)
            if time.monotonic() >= deadline:
                expired.set()
                _end_tree(process, grace)
                return

    def end() -> None:
        ended.set()
        with _signals_held():
            if expired.is_set():
                watcher.join()
            _end_tree(process, grace)
            process.wait()
            groups.tell(guardian, "")

    watcher = threading.Thread(target=watch, daemon=True)
    with contextlib.ExitStack() as at_exit:
        try:
            environment = of_simulation(folder) | extra
            out, err = (at_exit.enter_context((folder / log).open("wb")) for log in LOGS)
        except OSError as error:
            raise MachineError(f"cannot write in {folder}: {error.strerror}") from None
        with _signals_held():
            process = subprocess.Popen(
                arguments,
                cwd=folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                start_new_session=True,
            )
            at_exit.callback(end)
            groups.tell(guardian, f"{process.pid} {math.ceil(grace)}")
        watcher.start()
        status = process.wait()

    disk.check([folder / log for log in LOGS])
    if timeout is not None and expired.is_set():
        raise Crash(timed_out(timeout))
    if -status in _STOP_SIGNALS or status - 128 in _STOP_SIGNALS:
        time.sleep(_SIGNAL_WAIT)
    if status < 0:
        raise Crash(f"it was killed by signal {-status} ({signal.strsignal(-status)})")
    if status > 0:
        raise Crash(f"it exited with status {status}")


@contextlib.contextmanager
def _signals_held() -> Iterator[None]:
    """Put off the handlers of stop signals. One that raised in Popen would orphan its child."""
    numbers = _STOP_SIGNALS if threading.current_thread() is threading.main_thread() else ()
    handlers = {n: handler for n in numbers if callable(handler := signal.getsignal(n))}
    arrived: list[int] = []
    try:
        for number in handlers:
            signal.signal(number, lambda caught, _: arrived.append(caught))
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for caught in arrived:
            signal.raise_signal(caught)


def _end_tree(process: subprocess.Popen[bytes], grace: float) -> None:
    """End a process's group, and the descendants that have left it."""
    family = []
    if process.returncode is None:
        with contextlib.suppress(psutil.Error):
            family = psutil.Process(process.pid).children(recursive=True)
    for number in (signal.SIGTERM, signal.SIGKILL):
        if not (groups.kill(process.pid, number) or family):
            return
        for member in family:
            with contextlib.suppress(psutil.Error, OSError):
                if os.getpgid(member.pid) != process.pid:
                    member.send_signal(number)
        deadline = time.monotonic() + grace * (number == signal.SIGTERM)
        while time.monotonic() < deadline and _any_running(process.pid, family):
            time.sleep(_ENDING_POLL)


def _any_running(group: int, family: list[psutil.Process]) -> bool:
    """Whether any of these processes still runs. Signal 0 cannot tell, as it reaches zombies."""
    pids = {member.pid for member in family}
    for pid in psutil.pids():
        with contextlib.suppress(psutil.Error, OSError):
            ours = pid in pids or os.getpgid(pid) == group
            if ours and psutil.Process(pid).status() != psutil.STATUS_ZOMBIE:
                return True
    return False


@functools.cache
def _guardian(process: int, thread: int) -> subprocess.Popen[bytes]:
    """Return a shell that, when this process ends, ends the last group that it was told of.

    As keys of the cache, the two ids make a forked copy or another thread start its own.
    """
    return groups.guardian(_GUARDIAN)
