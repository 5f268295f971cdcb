"""What mpiexec or srun has told this process, read from the environment alone.

MPI itself cannot be asked. Outside a launcher, importing it fails where there is no MPI library,
and can abort the process where there is a stray one.
"""

import os

# An MPI launcher's variables come first, because srun may have started that launcher.
_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID")


def _first(names: tuple[str, ...]) -> int | None:
    return next((int(os.environ[n]) for n in names if os.environ.get(n, "").isdigit()), None)


def _is_interactive() -> bool:
    """Whether the variables are only those of the shell that `srun --pty` opened.

    Its other tasks are not ours. A launcher started from that shell gives its ranks no terminal.
    """
    if "SLURM_PTY_PORT" not in os.environ or "OMPI_COMM_WORLD_SIZE" in os.environ:
        return False
    if os.environ.get("SLURM_TASK_PID") == str(os.getpid()):
        return False  # srun has started this very process, and so its fellows too.
    return os.isatty(0) or not {"PMI_SIZE", "PMIX_RANK"} & os.environ.keys()


def size() -> int | None:
    """Return how many processes the launcher started: 1 without one, None if it does not say."""
    if _is_interactive():
        return 1
    if (told := _first(_SIZES)) is not None:
        return told
    return None if "PMIX_RANK" in os.environ else 1


def rank() -> int:
    """Return this process's rank, which is 0 if there is no launcher."""
    return 0 if size() == 1 else _first(_RANKS) or 0
