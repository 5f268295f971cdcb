import json
import os
import threading
import time
import zlib

import h5py
import numpy as np
import pytest

import hpc_rare
from hpc_rare import JobError, RunError
from hpc_rare.storage import checkpoint, lock
from hpc_rare.storage.journal import Journal, keys_of
from tests.commands import answer

SIZES = []


def counted(x):
    SIZES.append(len(x))
    return x[:, 0]


def run(out, **keywords):
    SIZES.clear()
    keywords = {"above": 3, "walks": 800, "batch_size": 100, "seed": 1, **keywords}
    return hpc_rare.probability(counted, 2, vectorized=True, out=out, **keywords)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_h5py_alone_gives_the_estimate(tmp_path):
    result = run(tmp_path)
    with h5py.File(tmp_path / "checkpoint.h5") as file:
        assert file.attrs["format_version"] == 3
        assert json.loads(file["header"][()])["run"]["job"]["run"]["seed"] == 1
        events = [np.sum(batch["history"]["level"] <= 3) for batch in file["tasks"].values()]
    assert np.mean(0.99 ** np.array(events)) == pytest.approx(result.estimate)


def test_finished_batches_are_written_once(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_SEGMENT_BYTES", 100_000)
    run(tmp_path, modes="trust")
    segments = {path: path.stat().st_mtime_ns for path in tmp_path.glob("segments/*")}
    assert len(segments) > 1
    more = run(tmp_path, walks=1600, modes="trust")
    assert all(path.stat().st_mtime_ns == written for path, written in segments.items())
    assert hpc_rare.load(tmp_path) == more

    further = run(tmp_path, walks=1600, above=3.5, modes="trust")
    assert not any(path.exists() for path in segments)
    assert hpc_rare.load(tmp_path) == further


def flip_a_level(path):
    with h5py.File(path) as file:
        offset = file["tasks/batch-00000003/history"].id.get_offset()
    data = bytearray(path.read_bytes())
    data[offset + 46] ^= 1
    path.write_bytes(data)


def make_newer(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: os.truncate(path, 5000), "damaged"),
        (lambda path: os.truncate(path, 0), "damaged"),
        (flip_a_level, "checksum"),
        (make_newer, "newer hpc-rare"),
    ],
)
def test_a_bad_checkpoint_is_left_alone(tmp_path, spoil, message):
    run(tmp_path)
    spoil(tmp_path / "checkpoint.h5")
    before = contents(tmp_path)
    for attempt in (run, hpc_rare.load):
        with pytest.raises(RunError, match=message):
            attempt(tmp_path)
    assert contents(tmp_path) == before


def test_the_journal_alone_replays_a_run(tmp_path):
    first = run(tmp_path, grain="evaluation", seed=None)
    (tmp_path / "checkpoint.h5").unlink()
    assert answer(run(tmp_path, grain="evaluation", seed=None)) == answer(first)
    assert not SIZES


@pytest.mark.parametrize("cut", [1, 13, 27])
def test_a_torn_or_damaged_record_costs_only_itself(tmp_path, cut):
    points, outputs = np.arange(10.0).reshape(5, 2), np.array([1, np.nan, 3, 4, 5])

    def reopened():
        journal = Journal(tmp_path, 2)
        journal.open({})
        return journal

    reopened().add(points, outputs)
    data = bytearray((tmp_path / "journal.bin").read_bytes())
    data[-3 * 28] ^= 1
    (tmp_path / "journal.bin").write_bytes(data[:-cut])
    assert set(reopened().outputs) == set(keys_of(points[[0, 1, 3]]))
    reopened().add(points, outputs)
    assert (len(reopened().outputs), reopened().failed) == (5, 1)


def test_a_claim_from_another_machine_lives_while_it_is_touched_by_any_clock(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "SILENCE", 1.0)
    claim, ended = tmp_path / "claim-far.json", threading.Event()
    claim.write_text(json.dumps({**lock._identity(), "host": "node17"}))
    os.utime(claim, (0, 0))

    def beat():
        while not ended.wait(0.02):
            os.utime(claim, (slow_clock := time.time() - 86400, slow_clock))

    threading.Thread(target=beat, daemon=True).start()
    with pytest.raises(JobError, match=r"in use .* node17"):
        run(tmp_path)
    ended.set()
    assert run(tmp_path).status == "complete"
    assert not list(tmp_path.glob("claim-*"))


@pytest.mark.parametrize("body", [b"{", b"[]", b'{"outputs": 3}', b"\xff"])
def test_a_line_of_outputs_with_a_sound_checksum_and_no_sense_is_skipped(body, tmp_path):
    def g(x):
        return {"a": x[0]}

    keys = {"formula": "a", "above": 1, "method": "monte-carlo", "calls": 20, "grain": "evaluation"}
    hpc_rare.probability(g, 1, out=tmp_path, seed=1, **keys)
    before = hpc_rare.export(tmp_path)["a"].tolist()
    with (tmp_path / "outputs.log").open("ab") as file:
        file.write(b"%08x %s\n" % (zlib.crc32(body), body))
    assert hpc_rare.export(tmp_path)["a"].tolist() == before


@pytest.mark.parametrize(("inputs", "is_shown"), [(3, True), (40, False)])
def test_the_terminal_leaves_a_long_crashed_point_to_the_log(tmp_path, caplog, inputs, is_shown):
    point = ", ".join(f"x[{i}] = 0.8739134073257446" for i in range(inputs))
    Journal(tmp_path, inputs).note_crash(point, "it diverged", announce=True)
    assert (point in caplog.text, "it diverged" in caplog.text) == (is_shown, True)
    assert (tmp_path / "failures.log").read_text() == f"{point}\nit diverged\n\n"
