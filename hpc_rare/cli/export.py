"""`hpc-rare export`."""

import sys
from pathlib import Path

import numpy as np

from hpc_rare.driver import Run
from hpc_rare.report.table import write_csv


def export(directory: Path) -> None:
    run = Run.open(directory)
    points, outputs = run.evaluations(directory)
    failed = np.isnan(outputs)
    extra = {
        "output": ["" if value != value else value for value in outputs.tolist()],
        "status": np.where(failed, "failed", "ok").tolist(),
    }
    write_csv(sys.stdout, run.job.space.columns, points, extra)
