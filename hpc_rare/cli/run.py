"""`hpc-rare run`."""

import signal
from pathlib import Path

from hpc_rare.cli.streams import claim_stdout
from hpc_rare.report.result import Result
from hpc_rare.runtime.launch import StartPool, run_together
from hpc_rare.runtime.stop import SIGNALS, Stop

STOPPED = 75


def run(
    stop: Stop,
    job: Path,
    out: Path | None,
    settings: tuple[str, ...],
    workers: int,
    accept_model_change: bool,
    retry_failed: bool,
    verbose: bool,
    as_json: bool,
) -> int:
    stdout = claim_stdout()

    def lead(start_pool: StartPool) -> Result:
        # Imported here, because only the leading rank needs them.
        from hpc_rare.job.file import default_out
        from hpc_rare.reading.run import read_job
        from hpc_rare.report import text
        from hpc_rare.report.progress import show_progress
        from hpc_rare.runner.execute import Resuming, execute

        def announce(result: Result) -> None:
            shown = text.as_json(result) if as_json else text.as_text(result, verbose)
            print(shown, file=stdout, flush=True)

        read, folder = read_job(job, settings), out or default_out(job)
        resuming = Resuming(accept_model_change, retry_failed)
        return execute(read, folder, start_pool, stop, resuming, show_progress, announce)

    # Even one worker is a process of its own, which can be ended whatever the model is doing.
    try:
        return 0 if run_together(lead, workers, stop).status == "complete" else STOPPED
    finally:
        for number in SIGNALS:  # SLURM repeats its TERM, which must not spoil the exit status.
            signal.signal(number, signal.SIG_IGN)
