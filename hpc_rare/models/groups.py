"""Ending process groups, whether or not this process lives to do it."""

import contextlib
import os
import signal
import subprocess


def kill(leader: int) -> None:
    """Kill what is left of the group that a process leads."""
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(leader, signal.SIGKILL)


def guardian(script: str, *arguments: str) -> subprocess.Popen[bytes]:
    """Start a shell that outlives this process. Its input closes when we end, even by SIGKILL."""
    return subprocess.Popen(
        ["/bin/sh", "-c", script, "sh", *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        bufsize=0,
        start_new_session=True,
    )
