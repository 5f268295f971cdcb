"""The `hpc-rare` command: its subcommands, their options, and the exit status.

Each subcommand imports what it needs when it runs, so that `--help` and the worker ranks of a large
job start quickly.
"""

import logging
import os
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import click

import hpc_rare
from hpc_rare.report import EXPORTS
from hpc_rare.runtime import launcher

PATH = click.Path(path_type=Path)
job_argument = click.argument("job", type=PATH)
run_argument = click.argument("directory", type=PATH)
flag = partial(click.option, is_flag=True)
thresholds = partial(click.option, type=float, metavar="Q", multiple=True)
json_option = flag("--json", "as_json", help="Print one JSON object.")
verbose_option = flag("--verbose", "-v", help="Also print the method's own figures.")
out_option = click.option(
    "--out", type=PATH, help="The run directory.  [default: runs/ and the job file's name]"
)
set_option = click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="TABLE.KEY=VALUE",
    help="Override a key of the job file. An empty value removes it.",
)
accept_option = flag(
    "--accept-model-change",
    help="Resume although the model's files have changed. Its outputs must be the same.",
)


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(hpc_rare.__version__, prog_name="hpc-rare")
def cli() -> None:
    """Rare-event probabilities of simulators, on workstations and clusters.

    Exit status: 0 complete; 1 the model or the run failed; 2 bad job or usage; 75 stopped
    early, and the same command resumes.
    """


@cli.command()
@click.argument("directory", type=PATH, default=".")
def init(**options: Any) -> None:
    """Write a job.toml and model.py to start from."""
    from hpc_rare.cli.init import init

    init(**options)


@cli.command()
@job_argument
@set_option
@click.option(
    "--probability",
    type=click.FloatRange(1e-300, 1),
    default=1e-6,
    show_default=True,
    help="A rough guess of the answer. For a mean: how rare the inputs that carry it are.",
)
@click.option(
    "--workers",
    type=click.IntRange(1, 10**5),
    help="Forecast how busy so many workers will be.  [default: 8]",
    default=8,
)
@json_option
def check(**options: Any) -> None:
    """Validate a job, try its model, and forecast the cost."""
    from hpc_rare.cli.check import check

    check(**options)


@cli.command()
@job_argument
@out_option
@set_option
@click.option(
    "--workers",
    type=click.IntRange(1, 4096),
    default=1,
    help="Worker processes on this machine. Under mpiexec or srun the ranks are used instead.",
)
@accept_option
@flag("--retry-failed", help="Simulate the points that have failed again.")
@verbose_option
@json_option
def run(**options: Any) -> int:
    """Run a job. The same command resumes it."""
    from hpc_rare.runtime.stop import Stop

    stop = Stop()
    stop.listen()  # Before the slow imports, so that an early signal stops the run cleanly.
    from hpc_rare.cli.run import run

    return run(stop, **options)


@cli.command()
@run_argument
@thresholds("--above", help="The probability above another threshold.")
@thresholds("--below", help="The probability below another threshold.")
@click.option("--quantile", type=float, metavar="P", help="The output passed with probability P.")
@flag("--mean", help="The mean; with --above, --below or --quantile, that beyond it.")
@click.option("--event", metavar="FORMULA", help="The probability of another event.")
@click.option("--html", type=PATH, metavar="FILE", help="Also write a page for a reviewer.")
@verbose_option
@json_option
def report(
    directory: Path, verbose: bool, as_json: bool, html: Path | None, **question: Any
) -> None:
    """Answer from a run directory alone. Safe during the run."""
    from hpc_rare.report import text

    asked = {key: value for key, value in question.items() if value != ()}
    if html is not None and any(value not in (None, False) for value in asked.values()):
        raise hpc_rare.JobError("--html: the page is about the job's own question, and no other")
    if html is not None:
        hpc_rare.review(directory, html)
    result = hpc_rare.load(directory, **asked)
    click.echo(text.as_json(result) if as_json else text.as_text(result, verbose))


@cli.command()
@run_argument
@click.option(
    "--what",
    type=click.Choice(list(EXPORTS), case_sensitive=False),
    metavar="TABLE",
    default="evaluations",
    show_default=True,
    help="; ".join(f"{name}: {words}" for name, words in EXPORTS.items()) + ".",
)
def export(directory: Path, what: str) -> None:
    """Print a run's stored inputs and outputs as CSV."""
    from hpc_rare.report.table import write_csv

    write_csv(sys.stdout, hpc_rare.export(directory, what))


@cli.command()
@run_argument
@click.option("--points", type=int, default=1, show_default=True, help="How many to propose.")
def design(directory: Path, points: int) -> None:
    """Print the points that kriging would simulate next, as CSV."""
    from hpc_rare.report.table import write_csv

    write_csv(sys.stdout, hpc_rare.design(directory, points))


@cli.command()
@run_argument
@click.option("--out", type=PATH, help="A .png, .svg or .pdf file.  [default: DIRECTORY/plot.png]")
def plot(directory: Path, out: Path | None) -> None:
    """Draw the figures that fit a run, and print the file's name."""
    click.echo(hpc_rare.plot(directory, out))


@cli.command(context_settings={"ignore_unknown_options": True})
@job_argument
@click.option("--ntasks", type=click.IntRange(1), required=True, help="Ranks, the master included.")
@click.option("--time", "limit", required=True, help='Each allocation\'s limit: "4h" or "4:00:00".')
@out_option
@set_option
@click.option("--launcher", "launch", help='What starts the ranks, such as "srun --mpi=pmix".')
@click.option(
    "--max-requeues",
    type=click.IntRange(0),
    default=20,
    show_default=True,
    help="How often the job may requeue itself.",
)
@accept_option
@flag("--dry-run", help="Print the script, and submit nothing.")
@click.argument("sbatch_options", nargs=-1, type=click.UNPROCESSED)
def submit(**options: Any) -> None:
    """Submit a job to SLURM. It requeues itself until it is done.

    Other options after JOB, such as --partition=long, go to sbatch.
    """
    from hpc_rare.cli.submit import submit

    submit(**options)


def main() -> None:
    """Run the command line, print any error once, and exit with the status that fits it."""
    # OpenBLAS reads this when NumPy loads. It saves starting threads that a run would not use.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    log = logging.getLogger("hpc_rare")
    log.addHandler(logging.StreamHandler())
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        status, message = cli(prog_name="hpc-rare", standalone_mode=False) or 0, None
    except click.ClickException as error:
        status, message = 2, None
        if launcher.rank() == 0:
            error.show()
    except click.Abort:
        status, message = 130, None
    except MemoryError:
        status, message = 1, "out of memory. Lower method.walks or method.batch_size."
    except (hpc_rare.JobError, hpc_rare.RunError) as error:
        status, message = 2 if isinstance(error, hpc_rare.JobError) else 1, str(error)
    if launcher.rank() > 0:
        # Rank 0 speaks for all, and some launchers would kill it at another rank's first failure.
        time.sleep(1 if status == 2 else 0)
        sys.exit(2 if status == 2 else 0)
    if message is not None:
        click.echo(f"Error: {message}", err=True)
    sys.exit(status)
