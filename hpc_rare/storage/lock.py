"""Keeping a directory to one run at a time.

The file system's own locks are not used, because a cluster's shared file system may lack them. Each
run leaves a claim, a small file that it touches every few seconds, and then looks for the claims of
others. Of two runs that start together, at least one therefore sees the other.

A claim from this machine is dead if its process is. A claim from another machine is dead if it is
no longer being touched. Its age is never used, since two machines' clocks may differ.
"""

import contextlib
import json
import logging
import os
import random
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil

from hpc_rare.core import JobError, RunError
from hpc_rare.storage import durable

HEARTBEAT = 2.0
"""Seconds between touches of a claim. Several fit into `SILENCE`, so a late one does no harm."""
SILENCE = 20.0
"""Seconds for which another machine's claim is watched before it is taken for dead."""
_RETRIES = 2
"""After seeing a rival, a run tries again this many times, since the rival may be starting too."""
_BACKOFF = (0.02, 0.3)
"""The range of the seconds to wait before trying again. A random wait lets one of two rivals go
ahead."""
_START_TOLERANCE = 2
"""Seconds by which two readings of a process's start may differ, as the boot time is rounded."""

log = logging.getLogger(__name__)


class Lock:
    """Holds the directory `folder`, which it creates, for the length of a `with` block.

    Entering the block raises JobError if another run is using the directory.
    """

    def __init__(self, folder: Path):
        self._folder = folder
        self._claim = folder / f"claim-{uuid.uuid4().hex[:12]}.json"
        self._released = threading.Event()

    def __enter__(self) -> "Lock":
        for attempts_left in range(_RETRIES, -1, -1):
            with durable.writing(self._folder):
                self._folder.mkdir(parents=True, exist_ok=True)
            durable.replace(self._claim, json.dumps(_identity()).encode())
            if (rival := next(self._living_rivals(), None)) is None:
                break
            self._claim.unlink(missing_ok=True)
            if not attempts_left:
                raise JobError(
                    f"{self._folder} is in use by process {rival.get('pid')} on "
                    f"{rival.get('host')}. Wait for that run, stop it, or choose another --out."
                )
            time.sleep(random.uniform(*_BACKOFF))
        threading.Thread(target=self._beat, daemon=True).start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._released.set()
        self._claim.unlink(missing_ok=True)

    def check(self) -> None:
        """Raise if another run took this one for dead, as it may after a long suspension."""
        if not self._claim.exists():
            raise RunError(f"{self._folder} was removed, or taken over by another run")

    def _beat(self) -> None:
        while not self._released.wait(HEARTBEAT):
            with contextlib.suppress(OSError):
                os.utime(self._claim)

    def _living_rivals(self) -> Iterator[dict[str, Any]]:
        """Yield the owners of other living claims, and remove the dead claims on the way."""
        for claim in set(self._folder.glob("claim-*.json")) - {self._claim}:
            with contextlib.suppress(FileNotFoundError, ValueError, KeyError):
                if _is_alive(claim, owner := json.loads(claim.read_text())):
                    yield owner
                    continue
            claim.unlink(missing_ok=True)


def _identity() -> dict[str, Any]:
    namespace = ""
    with contextlib.suppress(OSError):
        namespace = str(Path("/proc/self/ns/pid").readlink())
    return {
        "host": socket.gethostname(),
        "pid_namespace": namespace,
        "pid": os.getpid(),
        "started": _started(psutil.Process()),
        "slurm_job": os.environ.get("SLURM_JOB_ID"),
        "slurm_restart": os.environ.get("SLURM_RESTART_COUNT"),
    }


def _started(process: psutil.Process) -> float:
    """Return the seconds from boot to a process's start. A later one with the same id differs."""
    boot = psutil.boot_time()  # First, so that both figures follow a clock that has been set.
    return process.create_time() - boot


def _is_alive(claim: Path, owner: dict[str, Any]) -> bool:
    """Return whether the `owner` of a claim still runs. This can take `SILENCE` seconds."""
    me = _identity()
    if all(owner[key] == me[key] for key in ("host", "pid_namespace")):
        try:
            process = psutil.Process(owner["pid"])
            same = abs(_started(process) - owner["started"]) < _START_TOLERANCE
            return same and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False
        except psutil.AccessDenied:
            pass
    if owner["slurm_job"] == me["slurm_job"] and owner["slurm_restart"] != me["slurm_restart"]:
        return False  # The claim was left by this same job, before SLURM requeued it.

    first = _touched(claim)
    log.info("checking whether the run on %s is still alive", owner["host"])
    deadline = time.monotonic() + SILENCE
    while time.monotonic() < deadline:
        time.sleep(HEARTBEAT / 10)
        if _touched(claim) != first:
            return True
    return False


def _touched(claim: Path) -> float:
    with claim.open() as file:  # Opening it makes NFS drop its cached attributes.
        return os.fstat(file.fileno()).st_mtime
