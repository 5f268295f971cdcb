"""SLURM: when the allocation ends, and the script that resumes a run until it is done."""

import os
import re
import shlex
import subprocess
import sys
import time
from collections.abc import Sequence
from importlib import resources
from pathlib import Path

from hpc_rare.core import JobError, RunError

_MOST_WARNING = 120
"""Seconds before the time limit at which a run is told to stop. SLURM may be a minute early."""


def seconds_left() -> float | None:
    """How long this allocation may still be used, keeping a margin to save in."""
    end = os.environ.get("SLURM_JOB_END_TIME")
    if end is None and (job := os.environ.get("SLURM_JOB_ID")):
        try:
            end = subprocess.run(
                ["squeue", "--noheader", "--jobs", job, "--format", "%e"],
                env={**os.environ, "SLURM_TIME_FORMAT": "%s"},
                capture_output=True,
                text=True,
                timeout=10,
            ).stdout.partition("\n")[0]
        except (OSError, subprocess.TimeoutExpired):
            return None
    if end is None or not end.strip().isdigit() or int(end) == 0:
        return None
    left = max(0.0, int(end) - time.time())
    return left - min(60.0, left / 4)


def minutes(limit: str) -> int | None:
    """A time limit in one of sbatch's own spellings, rounded up to whole minutes."""
    if not (match := re.fullmatch(r"(?:(\d+)-)?(\d+)(?::(\d+))?(?::(\d+))?", limit.strip())):
        return None
    days, *clock = match.groups()
    fields = [int(field) for field in clock if field is not None]
    units = (3600, 60, 1) if days is not None or len(fields) == 3 else (60, 1)
    seconds = 86400 * int(days or 0) + sum(f * u for f, u in zip(fields, units, strict=False))
    return -(-seconds // 60)


def default_launcher() -> list[str]:
    """The mpiexec of an MPI wheel, if one is installed beside this Python; else srun.

    Under srun, killed MPICH ranks leave shared memory behind that hangs the requeued job.
    """
    mpiexec = Path(sys.executable).with_name("mpiexec")
    wheel = mpiexec.exists() and sys.prefix != sys.base_prefix
    return [str(mpiexec)] if wheel else ["srun"]


def script(
    *,
    name: str,
    arguments: Sequence[str],
    out: Path,
    tasks: int,
    limit: int,
    launcher: Sequence[str],
    options: Sequence[str],
    requeues: int,
) -> str:
    """A batch script that runs `hpc-rare run` with these arguments. `limit` is in minutes."""
    if "\\" in str(out):
        raise JobError(f"SLURM cannot write its log under {out}: the path has a backslash")
    directives = [
        f"--job-name={name}",
        f"--ntasks={tasks}",
        f"--time={limit // 60}:{limit % 60:02d}:00",
        f"--output={str(out).replace('%', '%%')}/slurm-%j.out",
        f"--signal=B:USR1@{min(_MOST_WARNING, 5 * limit)}",
        *options,
    ]
    command = [*launcher, "-n", str(tasks), sys.executable, "-m", "hpc_rare", "run", *arguments]
    fields = {
        "directives": "\n".join(f"#SBATCH {_directive(text)}" for text in directives),
        "out": shlex.quote(str(out)),
        "requeues": str(requeues),
        "command": shlex.join(command),
    }
    template = resources.files(__package__).joinpath("requeue.sbatch").read_text()
    return re.sub(r"@(\w+)@", lambda match: fields[match[1]], template)


def _directive(text: str) -> str:
    """Quote an option as sbatch reads it, which is not as a shell would."""
    if any(character in text for character in "\n\r\0"):
        raise JobError(f"an sbatch option cannot hold a line break: {text!r}")
    if not (match := re.fullmatch(r"(--\w[\w-]*|-\w)=?(.*)", text)):
        raise JobError(f"{text!r} is not an sbatch option; write it as --name=value")
    option, value = match.groups()
    if not re.fullmatch(r"[\w@%+=:,./-]*", value):
        value = '"' + re.sub(r'(["\\])', r"\\\1", value) + '"'
    return f"{option}{'=' if option.startswith('--') else ' '}{value}" if value else option


def submit(path: Path) -> str:
    """Hand a script to sbatch and return what it says."""
    try:
        done = subprocess.run(["sbatch", str(path)], capture_output=True, text=True)
    except FileNotFoundError:
        raise JobError(
            f"there is no sbatch here. The script is in {path}; submit it from a login node."
        ) from None
    if done.returncode != 0:
        raise RunError(f"sbatch refused {path}: {done.stderr.strip()}")
    return done.stdout.strip()
