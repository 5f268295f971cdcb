"""Writes a few small runs into samples/format-N. Run it when the format changes:

    python -m tests.storage.make_samples

Samples of released formats are never rewritten.
"""

import shutil
from pathlib import Path

import hpc_rare
from hpc_rare.methods.surrogate import plan as learning
from hpc_rare.storage.checkpoint import FORMAT_VERSION

SAMPLES = Path(__file__).with_name("samples")
RUNS = {
    "walks": {"walks": 40, "batch_size": 20},
    "stopped": {"walks": 40, "batch_size": 20, "max_calls": 150, "grain": "evaluation"},
    "subset": {"method": "subset", "samples": 100},
    "monte-carlo": {"method": "monte-carlo", "calls": 500},
    "form": {"method": "form", "starts": 1},
    "lipschitz": {"method": "lipschitz", "constant": 1, "calls": 8},
    "guided": {"walks": 200, "max_calls": 1400, "grain": "batch"},
    "ams": {"method": "ams", "samples": 40},
    "sorm": {"method": "sorm", "starts": 1},
    "importance": {"method": "importance", "calls": 6000, "walks": 100},
    "bmp": {"method": "bmp", "calls": 10},
    "ak-mcs": {"method": "ak-mcs", "calls": 10},
    "bss": {"method": "bss", "calls": 12},
    "meta-is": {"method": "meta-is", "calls": 28},
    "smart": {"method": "smart", "calls": 44, "points": 12},
    "pce": {"method": "pce", "calls": 12},
}

if __name__ == "__main__":
    learning._SURVEY_DRAWS = 700  # The usual number would make each surrogate's sample 5 MB.
    for name, keys in RUNS.items():
        shutil.rmtree(out := SAMPLES / f"format-{FORMAT_VERSION}" / name, ignore_errors=True)
        hpc_rare.run(SAMPLES / "job.toml", out=out, **keys)
