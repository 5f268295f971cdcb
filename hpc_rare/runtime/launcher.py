"""What mpiexec or srun has told this process, read without touching MPI.

Importing MPI outside a launcher fails where there is no library, and can abort where there is
a stray one.
"""

import os

# An MPI launcher's own word comes first: inside SLURM it may itself have been started by srun.
_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID")


def _first(names: tuple[str, ...]) -> int | None:
    return next((int(os.environ[n]) for n in names if os.environ.get(n, "").isdigit()), None)


def size() -> int | None:
    """How many processes the launcher started: 1 without one, None if it does not say."""
    if (told := _first(_SIZES)) is not None:
        return told
    return None if "PMIX_RANK" in os.environ else 1


def rank() -> int:
    return 0 if size() == 1 else _first(_RANKS) or 0
