"""`hpc-rare submit`."""

import difflib
import math
import shlex
from pathlib import Path

from hpc_rare.cli.streams import claim_stdout
from hpc_rare.core import JobError
from hpc_rare.job.fields import seconds
from hpc_rare.job.file import default_out
from hpc_rare.reading.run import read_job
from hpc_rare.runner.existing import existing_work
from hpc_rare.runtime import slurm
from hpc_rare.storage import durable

_OURS = ("--set", "--launcher", "--max-requeues", "--accept-model-change", "--dry-run")


def submit(
    job: Path,
    ntasks: int,
    limit: str,
    out: Path | None,
    settings: tuple[str, ...],
    launch: str | None,
    max_requeues: int,
    accept_model_change: bool,
    dry_run: bool,
    sbatch_options: tuple[str, ...],
) -> None:
    out, stdout = (out or default_out(job)).resolve(), claim_stdout()
    # A mistake found now does not cost a wait in the queue.
    read = read_job(job, settings)
    (model := read.build_model(out)[0]).simulator.prepare()
    model.check_seed()
    existing_work(read)

    arguments = [str(job.resolve()), *(f"--set={s}" for s in settings)]
    try:
        launcher = shlex.split(launch) if launch else slurm.default_launcher()
    except ValueError as error:
        raise JobError(f"--launcher: {str(error).lower()}") from None
    script = slurm.script(
        name=job.stem,
        arguments=arguments + ["--accept-model-change"] * accept_model_change,
        out=out,
        tasks=ntasks,
        limit=_minutes(limit),
        launcher=launcher,
        options=_joined(sbatch_options),
        requeues=max_requeues,
        cores=read.model.cores,
        gpus=read.model.gpus,
        seed=read.run.seed,
    )
    if dry_run:
        print(script, end="", file=stdout, flush=True)
        return
    with durable.writing(out):
        out.mkdir(parents=True, exist_ok=True)
    durable.replace(out / "job.sbatch", script.encode(errors="surrogateescape"))
    print(slurm.submit(out / "job.sbatch"), file=stdout, flush=True)


def _minutes(limit: str) -> int:
    try:
        if (minutes := slurm.minutes(limit)) is None:
            minutes = math.ceil(seconds(limit) / 60)
        if minutes < 1:
            raise ValueError("must be above 0")
    except ValueError as error:
        raise JobError(f"--time: {error}") from None
    return minutes


def _joined(words: tuple[str, ...]) -> list[str]:
    """One option a word: ``--partition long`` becomes ``--partition=long``."""
    options: list[str] = []
    for word in words:
        if word.startswith("-") or not options or "=" in options[-1]:
            options.append(word)
        else:
            options[-1] += f"={word}"
    for option in options:
        name = option.partition("=")[0]
        if name in ("--workers", "--json", "--retry-failed") or difflib.get_close_matches(
            name, _OURS, cutoff=0.88
        ):
            raise JobError(f"{name} is not an option of submit or of sbatch; see submit --help")
    return options
