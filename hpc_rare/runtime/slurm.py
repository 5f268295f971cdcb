"""Running under SLURM, where a run may need more time than one allocation gives.

A run finds out when its allocation ends, so that it can save and stop in time. The batch script
written here then requeues the job, until the run is complete.
"""

import contextlib
import math
import os
import re
import shlex
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from importlib import resources
from pathlib import Path

from hpc_rare.core import JobError, RunError
from hpc_rare.runtime.stop import Stop

_MOST_WARNING = 120
"""A run is told to stop at most this many seconds before its time limit. SLURM may send the signal
a minute early."""
_WARNING_A_MINUTE = 5
"""The warning is at most this many seconds for each minute of the limit, so that a short job is not
all warning."""
_MOST_MARGIN = 60.0
"""At most this many seconds are kept free for saving."""
_MARGIN_SHARE = 0.25
"""The time kept free for saving is also at most this share of what is left."""
_SQUEUE_TIMEOUT = 10
"""The seconds to wait for an answer from squeue."""
_ASKING = 30
"""The seconds between two questions to squeue, which must not burden the controller."""


def _end() -> float | None:
    """Return when this allocation ends, if that can be found out.

    The controller is asked first. The variable misses a new time limit, and a pre-emption.
    """
    end = ""
    if job := os.environ.get("SLURM_JOB_ID"):
        if task := os.environ.get("SLURM_ARRAY_TASK_ID"):
            job = f"{os.environ.get('SLURM_ARRAY_JOB_ID', job)}_{task}"
        command = ["squeue", "--noheader", "--jobs", job, "--format", "%e"]
        env = {**os.environ, "SLURM_TIME_FORMAT": "%s"}
        with contextlib.suppress(OSError, subprocess.TimeoutExpired):
            done = subprocess.run(command, env=env, capture_output=True, timeout=_SQUEUE_TIMEOUT)
            end = done.stdout.decode().partition("\n")[0].strip()
    end = end or os.environ.get("SLURM_JOB_END_TIME", "").strip()
    return int(end) or None if end.isdigit() else None


@contextlib.contextmanager
def watching_the_end(stop: Stop) -> Iterator[None]:
    """Request a stop shortly before the allocation ends, wherever that end is moved to."""
    over = threading.Event()

    def watch() -> None:
        known, due = None, math.inf
        while True:
            if (end := _end() or known) != known and end is not None:
                known, due = end, end - min(_MOST_MARGIN, _MARGIN_SHARE * (end - time.time()))
            if (left := due - time.time()) <= 0:
                return stop.request("allocation")
            if over.wait(min(left, _ASKING)):
                return None

    if {"SLURM_JOB_ID", "SLURM_JOB_END_TIME"} & os.environ.keys():
        threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        over.set()


def minutes(limit: str) -> int | None:
    """Read a time limit as sbatch does, rounded up to minutes. Other text gives None."""
    if not (match := re.fullmatch(r"(?:(\d+)-)?(\d+)(?::(\d+))?(?::(\d+))?", limit.strip())):
        return None
    days, *clock = match.groups()
    fields = [int(field) for field in clock if field is not None]
    units = (3600, 60, 1) if days is not None or len(fields) == 3 else (60, 1)
    seconds = 86400 * int(days or 0) + sum(f * u for f, u in zip(fields, units, strict=False))
    return -(-seconds // 60)


def default_launcher() -> list[str]:
    """Return the mpiexec of an MPI wheel if one is installed beside this Python, or else srun.

    The wheel's is preferred because, under srun, killed MPICH ranks leave shared memory behind that
    hangs the requeued job.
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
    cores: int | None = None,
    gpus: int | None = None,
    seed: int | None = None,
) -> str:
    """Return a batch script that runs a job, and requeues it until it is complete.

    Parameters
    ----------
    name : str
        The job's name in the queue.
    arguments : sequence of str
        The arguments of ``hpc-rare run``, apart from its directory.
    out : Path
        The run directory, which also receives SLURM's log. Each task of an array has one in there.
    tasks : int
        The number of ranks, the master included.
    limit : int
        The time limit of each allocation, in minutes.
    launcher : sequence of str
        The command that starts the ranks.
    options : sequence of str
        Further options of sbatch, each as ``--name=value``.
    requeues : int
        How often the job may requeue itself.
    cores, gpus : int, optional
        What each simulation needs.
    seed : int, optional
        The job's own. Each task of an array adds its number, or all would make the same run.
    """
    if "\\" in str(out):
        raise JobError(f"SLURM cannot write its log under {out}: the path has a backslash")
    array = any(re.match(r"-a|--ar", option) for option in options)
    directives = [
        f"--job-name={name}",
        f"--ntasks={tasks}",
        f"--time={limit // 60}:{limit % 60:02d}:00",
        f"--output={str(out).replace('%', '%%')}/slurm-{'%A_%a' if array else '%j'}.out",
        *[f"--cpus-per-task={cores}"] * bool(cores),
        *[f"--gpus-per-task={gpus}"] * bool(gpus),
        f"--signal=B:USR1@{min(_MOST_WARNING, _WARNING_A_MINUTE * limit)}",
        *options,
    ]
    command = [*launcher, "-n", str(tasks), sys.executable, "-m", "hpc_rare", "run", *arguments]
    line = (
        f'{shlex.join(command)} --out "$out"'
        if array
        else shlex.join([*command, "--out", str(out)])
    )
    if array and seed is not None:
        line += f" --set=run.seed=$(({seed} + SLURM_ARRAY_TASK_ID))"
    fields = {
        "directives": "\n".join(f"#SBATCH {_directive(text)}" for text in directives),
        "out": shlex.quote(str(out)) + '/"$SLURM_ARRAY_TASK_ID"' * array,
        "launcher": shlex.quote(launcher[0]),
        "requeues": str(requeues),
        "command": line,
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
    """Hand the script at `path` to sbatch, and return what sbatch prints."""
    try:
        done = subprocess.run(["sbatch", str(path)], capture_output=True, text=True)
    except FileNotFoundError:
        raise JobError(
            f"there is no sbatch here. The script is in {path}; submit it from a login node."
        ) from None
    if done.returncode != 0:
        raise RunError(f"sbatch refused {path}: {done.stderr.strip()}")
    return done.stdout.strip()
