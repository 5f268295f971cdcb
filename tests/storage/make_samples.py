"""Writes the small runs that samples/ lacks. Run it for a new format, a new method or a new job:

    python -m tests.storage.make_samples

A sample that exists is never rewritten. Beside a format's folder, a JSON file has what the release
that wrote each sample answered to other questions. The jobs in samples/jobs store what neither the
methods' defaults nor the keys in `FURTHER` do.
"""

import contextlib
import json
from pathlib import Path

import numpy as np

import hpc_rare

SAMPLES = Path(__file__).with_name("samples")
SMALL = {
    "walks": {"walks": 40, "batch_size": 20},
    "stopped": {"method": "walks", "walks": 40, "batch_size": 20, "grain": "evaluation"},
    "guided": {"method": "walks", "walks": 200, "grain": "batch"},
    "subset": {"samples": 100},
    "monte-carlo": {"calls": 500},
    "form": {"starts": 1},
    "lipschitz": {"constant": 1, "calls": 8},
    "ams": {"samples": 40},
    "sorm": {"starts": 1},
    "importance": {"calls": 6000, "walks": 100},
    "auto": {"calls": 10},
    "steered": {"calls": 210},
    "bmp": {"calls": 10},
    "ak-mcs": {"calls": 10},
    "bss": {"calls": 12},
    "meta-is": {"calls": 28},
    "smart": {"calls": 44, "points": 12},
    "pce": {"calls": 12},
}
"""Keys that keep a sample small. A method that is not here runs at its defaults."""
WITH_OWN_JOB = {"trajectories"}
"""These methods cannot run job.toml. Each has its samples in samples/jobs."""
FURTHER = {
    "coarse": {"coarse": "coarse.py:g", "coarse_cost": 0.1, "calls": 165},
    "proposal": {
        "method": "importance",
        "proposal": {"x": {"distribution": "beta", "a": 9, "b": 1}},
        "calls": 1500,
    },
    "levels": {"method": "subset", "samples": 100, "levels": [0.5, 0.8]},
    "given": {"walks": 40, "batch_size": 20, "given": 0.5, "until": 0.99},
    "bridge": {"walks": 400, "batch_size": 200, "above": 0.99},
}
"""The keys of the runs in samples/further, which store what no method does by default."""


def keys_of(sample):
    name = sample.removesuffix("-unfinished").removesuffix("-killed")
    return {"method": name, **SMALL.get(name, {})}


def readings(folder):
    """A few figures from each thing that can be asked of a run directory."""
    found = {"estimate": hpc_rare.load(folder).estimate}
    for name, question in {"milder": {"above": 0.8}, "quantile": {"quantile": 0.3}}.items():
        with contextlib.suppress(hpc_rare.JobError):
            result = hpc_rare.load(folder, **question)
            found[name] = [result.estimate, *(result.interval or ())]
    for table, column in {"evaluations": "x", "failures": "x", "curve": "high"}.items():
        with contextlib.suppress(hpc_rare.JobError):
            columns = hpc_rare.export(folder, table)
            values = columns.get(column, next(iter(columns.values())))  # A path has no input x.
            found[table] = [len(values), float(np.nansum(values))]
    return found


def write(job, out, **keys):
    """A finished run and an unfinished one, unless they are there."""
    if not out.exists():
        calls = hpc_rare.run(job, out=out, **keys).calls
        hpc_rare.run(job, out=f"{out}-unfinished", max_calls=2 * calls // 3, **keys)


def note_readings(folder):
    path = folder.with_suffix(".json")
    noted = json.loads(path.read_text()) if path.exists() else {}
    noted |= {s.name: readings(s) for s in sorted(folder.iterdir()) if s.name not in noted}
    path.write_text(json.dumps(noted, indent=0) + "\n")


if __name__ == "__main__":
    from hpc_rare.methods.active_learning import plan
    from hpc_rare.methods.registry import METHODS
    from hpc_rare.storage import checkpoint

    plan._POPULATION_DRAWS = 700  # The usual number would make each surrogate's sample 5 MB.
    today = f"format-{checkpoint.FORMAT_VERSION}"
    for name in METHODS.keys() - WITH_OWN_JOB:
        write(SAMPLES / "job.toml", SAMPLES / today / name, **keys_of(name))
    note_readings(SAMPLES / today)
    for name, keys in FURTHER.items():
        write(SAMPLES / "job.toml", SAMPLES / "further" / today / name, **keys)
    if not (study := SAMPLES / "studies" / today).exists():
        hpc_rare.run(SAMPLES / "studies/job.toml", out=study / "finished")
        hpc_rare.run(SAMPLES / "studies/job.toml", out=study / "unfinished", max_calls=300)
    checkpoint._SEGMENT_BYTES = 20_000  # Even these small runs then have segments.
    for job in sorted(SAMPLES.glob("jobs/*.toml")):
        write(job, job.parent / today / job.stem)
    note_readings(SAMPLES / "jobs" / today)
