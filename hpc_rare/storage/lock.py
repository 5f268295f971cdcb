"""One run at a time in a directory, without the file system's locks.

Each run leaves a claim, a small file that it touches every few seconds, and then looks for the
claims of others. Of two runs that start together, at least one sees the other. A claim from
this machine is dead if its process is; one from elsewhere, if it is no longer being touched.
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
SILENCE = 20.0
"""Seconds for which another machine's claim is watched before it is taken for dead."""
_LONG_AGO = 600.0

log = logging.getLogger(__name__)


class Lock:
    """Holds a directory for the length of a `with` block."""

    def __init__(self, folder: Path):
        self._folder = folder
        self._claim = folder / f"claim-{uuid.uuid4().hex[:12]}.json"
        self._released = threading.Event()

    def __enter__(self) -> "Lock":
        for attempts_left in (2, 1, 0):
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
            time.sleep(random.uniform(0.02, 0.3))  # It may be starting too, and backing off.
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
        for claim in set(self._folder.glob("claim-*.json")) - {self._claim}:
            try:
                owner = json.loads(claim.read_text())
                if _is_alive(claim, owner):
                    yield owner
                    continue
            except (FileNotFoundError, ValueError, KeyError):
                pass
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
    """Seconds from boot to a process's start, which tells it from a later one of the same id."""
    return process.create_time() - psutil.boot_time()


def _is_alive(claim: Path, owner: dict[str, Any]) -> bool:
    me = _identity()
    if all(owner[key] == me[key] for key in ("host", "pid_namespace")):
        try:
            process = psutil.Process(owner["pid"])
            same = abs(_started(process) - owner["started"]) < 2
            return same and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False
        except psutil.AccessDenied:
            pass
    if owner["slurm_job"] == me["slurm_job"] and owner["slurm_restart"] != me["slurm_restart"]:
        return False

    first = _touched(claim)
    if time.time() - first > _LONG_AGO:
        return False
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
