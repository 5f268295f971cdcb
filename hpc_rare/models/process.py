"""Running a simulator so that none of its processes outlives the call.

The simulator gets a process group of its own, which is killed when the call ends for any reason. In
case this process is itself killed first, a guardian shell is told which group to kill.
"""

import contextlib
import functools
import os
import signal
import subprocess
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

from hpc_rare.models import groups
from hpc_rare.models.model import Crash

STDOUT, STDERR = "stdout.log", "stderr.log"

# With these set, a simulator that uses MPI itself tries to join our job, and hangs or dies.
_LAUNCHER_PREFIXES = (
    *("PMI_", "PMIX_", "OMPI_", "OPAL_", "PRTE_", "HYDRA_", "HYDI_", "MPIR_", "MPI_LOCAL"),
    *("SLURM_", "I_MPI_HYDRA_"),
)
_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1, signal.SIGKILL, signal.SIGHUP)
_SIGNAL_WAIT = 2
"""Seconds to wait after a stop signal has killed a simulator. SLURM signals every process of a
job, and if this process gets its signal in that time, the death is a stop and not a crash."""
_GUARDIAN = 'while read -r line; do group=$line; done; [ -n "$group" ] && kill -s KILL -- "-$group"'


def run(arguments: list[str], folder: Path, timeout: float | None, extra: dict[str, str]) -> None:
    """Run a command to its end, and raise `Crash` unless it exits with status 0.

    Parameters
    ----------
    arguments : list of str
        The program and its arguments.
    folder : Path
        The working directory, which also receives the logs of stdout and stderr.
    timeout : float or None
        The seconds after which the command is killed.
    extra : dict of str to str
        Variables to add to its environment.
    """
    environment = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER_PREFIXES)}
    guardian, timed_out = _guardian(os.getpid()), threading.Event()

    def expire() -> None:
        timed_out.set()
        _kill_tree(process)

    def end() -> None:
        timer.cancel()
        _kill_tree(process)
        process.wait()
        _tell(guardian, "")

    timer = threading.Timer(timeout or 0, expire)
    with contextlib.ExitStack() as at_exit:
        out, err = (at_exit.enter_context((folder / log).open("wb")) for log in (STDOUT, STDERR))
        with _signals_held():
            process = subprocess.Popen(
                arguments,
                cwd=folder,
                env={**environment, "PWD": str(folder), **extra},
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                start_new_session=True,
            )
            at_exit.callback(end)
            _tell(guardian, str(process.pid))
        if timeout is not None:
            timer.start()
        status = process.wait()

    if status != 0 and timed_out.is_set():
        raise Crash(f"it was still running after the timeout of {timeout:g} s")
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


def _kill_tree(process: subprocess.Popen[bytes]) -> None:
    """Kill a process's group, and the descendants that have left it."""
    descendants = []
    if process.returncode is None:
        with contextlib.suppress(psutil.Error):
            descendants = psutil.Process(process.pid).children(recursive=True)
    groups.kill(process.pid)
    for descendant in descendants:
        with contextlib.suppress(psutil.Error):
            descendant.kill()


@functools.cache
def _guardian(owner: int) -> subprocess.Popen[bytes]:
    """Return a shell that, when this process ends, kills the last group that it was told of.

    `owner` is this process's id. As the key of the cache, it makes a forked copy start its own.
    """
    return groups.guardian(_GUARDIAN)


def _tell(guardian: subprocess.Popen[bytes], group: str) -> None:
    assert guardian.stdin is not None
    with contextlib.suppress(BrokenPipeError):
        guardian.stdin.write(f"{group}\n".encode())
