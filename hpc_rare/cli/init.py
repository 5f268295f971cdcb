"""`hpc-rare init`, which gives a new user a job that runs as it is."""

import shlex
from importlib import resources
from pathlib import Path

from hpc_rare.core import JobError


def init(directory: Path) -> None:
    """Copy the starter job and its model into `directory`, without overwriting anything."""
    names = ("job.toml", "model.py")
    if taken := [directory / name for name in names if (directory / name).exists()]:
        raise JobError(f"{taken[0]} exists already. Choose another directory.")
    try:
        directory.mkdir(parents=True, exist_ok=True)
        for name in names:
            starter = resources.files(__package__) / "starter" / name
            (directory / name).write_bytes(starter.read_bytes())
    except OSError as error:
        raise JobError(f"cannot write in {directory}: {error.strerror}") from None
    job = shlex.quote(str(directory / "job.toml"))
    print(f"Wrote job.toml and model.py. Next:\n  hpc-rare check {job}\n  hpc-rare run {job}")
