import pytest

import hpc_rare
from jobs.sat.count import count, read_dimacs
from tests.commands import ROOT

CLEAN = "c note\np cnf 3 2\n1 -2 0\n2 3 -1 0\n"


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        (CLEAN + "%\n0\n\n").encode(),
        "c café\nP  CNF 3\t2\n 1\n-2 0 2\nc between\n3 -1".encode("cp1252"),
    ],
)
def test_dimacs_as_found(tmp_path, saved):
    (tmp_path / "f.cnf").write_bytes(saved)
    assert read_dimacs(tmp_path / "f.cnf") == (3, [[1, -2], [2, 3, -1]])


@pytest.mark.parametrize(
    "text", [CLEAN[:-9], CLEAN.replace("-2", "-4"), CLEAN.replace("-2", "x"), ""]
)
def test_broken_dimacs(tmp_path, text):
    (tmp_path / "f.cnf").write_text(text)
    with pytest.raises(ValueError, match=r"f\.cnf"):
        read_dimacs(tmp_path / "f.cnf")


def test_counts(tmp_path):
    (tmp_path / "f.cnf").write_text(CLEAN)
    result, assignments = count(tmp_path / "f.cnf", seed=1)
    assert assignments * result.estimate == pytest.approx(5, rel=3.5 * result.cov)
    result = hpc_rare.run(ROOT / "jobs/sat.toml", out=None)
    assert 2**22 * result.estimate == pytest.approx(12, rel=3.5 * result.cov)
