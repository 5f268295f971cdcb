"""A coarse model on machines that fail, and with simulations pending."""

import os

import numpy as np
import pytest

import hpc_rare
from hpc_rare.core import MachineError
from hpc_rare.models.python import PythonFunction
from tests.commands import answer
from tests.methods.test_coarse import estimate, short_training, stiffer  # noqa: F401
from tests.methods.test_steered import assert_agrees, diagonal, tail

pytestmark = pytest.mark.slow


def test_one_bad_worker_of_three_gives_the_clean_estimate(caplog):
    def sick(x):
        return stiffer(x) * (np.nan if os.environ["HPC_RARE_WORKER"] == "1" else 1)

    result = estimate(coarse=sick, workers=3)
    assert answer(result) == answer(estimate())
    # Whether it fails often enough to be set aside depends on timing.
    assert "failed at a point that then succeeded" in caplog.text or "set aside" in caplog.text


def test_a_full_disk_stops_the_run_and_leaves_no_crash(tmp_path, monkeypatch):
    def on_a_small_disk(self, points):
        calls.extend(points)
        if len(calls) > 250:
            raise MachineError("no space left on device")
        return usual(self, points)

    usual, calls = PythonFunction.__call__, []
    with monkeypatch.context() as patch, pytest.raises(hpc_rare.RunError, match="no space"):
        patch.setattr(PythonFunction, "__call__", on_a_small_disk)
        estimate(out=tmp_path, workers=2)
    assert answer(estimate(out=tmp_path)) == answer(estimate())


def test_retrying_says_that_it_passes_the_budget_and_counts_every_call(tmp_path, caplog):
    def g(x):
        with (tmp_path / "calls").open("a") as log:
            log.write("." * len(x))
        return np.where((x[:, 3] > 1.5) & (not (tmp_path / "mended").exists()), np.nan, diagonal(x))

    keys = {"out": tmp_path / "run", "on_failure": "safe"}
    first, before = estimate(g, **keys), (tmp_path / "calls").stat().st_size
    (tmp_path / "mended").touch()
    again = estimate(g, retry_failed=True, **keys)
    further = (tmp_path / "calls").stat().st_size - before
    assert again.calls - first.calls == further == again.details["retried_calls"] > 0
    assert "beyond method.calls" in caplog.text


def test_samples_overlap_and_a_stop_changes_nothing(tmp_path):
    keys = {"calls": 400, "pending": 130}
    whole = estimate(**keys)
    assert_agrees(whole, tail(4.5), 0.05)
    assert whole.estimate != estimate(calls=400).estimate
    for cap in (200, 270, 330):
        assert estimate(out=tmp_path, max_calls=cap, **keys).status == "stopped"
    assert answer(estimate(out=tmp_path, **keys)) == answer(whole)
