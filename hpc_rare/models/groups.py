"""Ending process groups, even if this process is killed before it can do so itself."""

import contextlib
import os
import signal
import subprocess


def kill(leader: int, number: int = signal.SIGKILL) -> bool:
    """Signal what is left of the group that a process leads, and return whether anything is."""
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(leader, number)
        return True
    return False


def tell(guardian: subprocess.Popen[bytes], line: str) -> None:
    assert guardian.stdin is not None
    with contextlib.suppress(BrokenPipeError):
        guardian.stdin.write(f"{line}\n".encode())


def guardian(script: str, *arguments: str) -> subprocess.Popen[bytes]:
    """Start a shell that runs `script` with these `arguments`, and outlives this process.

    The shell's input closes when this process ends, even by SIGKILL. That is the script's cue.
    """
    return subprocess.Popen(
        ["/bin/sh", "-c", script, "sh", *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        bufsize=0,
        start_new_session=True,
    )
