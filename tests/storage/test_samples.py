"""Run directories of every format still open, and give what they gave."""

import json
import shutil

import pytest

import hpc_rare
from hpc_rare.methods.registry import METHODS
from tests.storage.make_samples import RUNS, SAMPLES


@pytest.mark.parametrize("sample", sorted(SAMPLES.glob("format-*/*")), ids=lambda path: path.name)
def test_a_stored_run_opens_and_resumes(sample, tmp_path):
    stored, opened = json.loads((sample / "result.json").read_text()), hpc_rare.load(sample)
    for key in ("status", "estimate", "calls"):
        assert getattr(opened, key) == pytest.approx(stored[key])

    shutil.copytree(sample, tmp_path, dirs_exist_ok=True)
    resumed = hpc_rare.run(
        SAMPLES / "job.toml", out=tmp_path, **RUNS[sample.name] | {"max_calls": None}
    )
    assert resumed.status == "complete"
    assert resumed.calls == stored["calls"] or stored["status"] == "stopped"


def test_every_method_has_a_sample():
    assert {sample.name for sample in SAMPLES.glob("format-*/*")} >= set(METHODS)
