"""Workbooks wherever a table is read, and tables that were made for another job."""

import numpy as np
import openpyxl
import pytest

import hpc_rare
from hpc_rare import JobError
from hpc_rare.files.sheet import Sheet

UNIT = {"distribution": "normal", "mean": 0, "std": 1}
POINTS = (2.5 * np.random.default_rng(0).normal(size=(30, 2))).tolist()


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_sheet_is_found_by_its_columns_or_its_title(tmp_path):
    tests = [["Coupon tests"], [], [None, "id", "Fy (MPa)"], [None, 1, 1.234], [None, 2, "300.5"]]
    path = workbook(tmp_path / "a.xlsx", Notes=[["nothing"]], Tests=tests)
    assert (sheet := Sheet.read(path, ["fy"])).numbers([sheet.place("fy")]).tolist() == [
        [1.234],
        [300.5],
    ]
    path = workbook(tmp_path / "b.xlsx", Old=[["fy"], [1]], New=[["fy"], [2]])
    with pytest.raises(JobError, match=r'Old, New all have the column fy.*sheet = "Old"'):
        Sheet.read(path, ["fy"])
    assert Sheet.read(path, ["fy"], "new").column(0) == ["2"]
    with pytest.raises(JobError, match="no sheet Neu; did you mean `New`"):
        Sheet.read(path, ["fy"], "Neu")


def test_a_formula_without_a_value_and_a_damaged_file_are_named(tmp_path):
    path = workbook(tmp_path / "a.xlsx", Tests=[["fy"], *([v] for v in (1, 2, 3, 4, 5, "=A2*2"))])
    with pytest.raises(JobError, match=r"row 7, fy: .*never computed"):
        hpc_rare.probability(None, {"fy": {"distribution": "normal", "fit": path}}, event="fy < 0")
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(JobError, match="damaged workbook"):
        Sheet.read(path, ["fy"])


def from_data(path, g=lambda a, b, half: (a + b) / (2 * half), **keys):
    keys = {"constants": {"w": 1.2}, "derived": {"half": "w / 2"}, "data": path, "seed": 1} | keys
    return hpc_rare.probability(g, {"a": UNIT, "b": UNIT}, above=4, method="bmp", calls=0, **keys)


@pytest.mark.parametrize(
    ("column", "value", "words"),
    [
        ("W", 1.25, "W is 1.25 there, but w is 1.2"),
        ("half", 0.7, "half is 0.7 there, but half is 0.6"),
    ],
)
def test_a_column_that_contradicts_the_job_is_named(column, value, words, tmp_path):
    rows = [["a", "b", column, "output"], *([a, b, value, (a + b) / 1.2] for a, b in POINTS)]
    with pytest.raises(JobError, match=f"row 2: {words} in this job"):
        from_data(workbook(tmp_path / "runs.xlsx", Runs=rows))


def test_a_workbook_whose_columns_agree_gives_the_answer(tmp_path):
    rows = [
        ["a", "b", "w", "half", "output"],
        *([a, b, 0.4 * 3, "6e\u22121", (a + b) / 1.2] for a, b in POINTS),
    ]
    result = from_data(workbook(tmp_path / "runs.xlsx", Old=rows[:5], Runs=rows), sheet="Runs")
    assert result.estimate == pytest.approx(3.443e-4, rel=0.1)
    assert "doubtful-data" not in [each["code"] for each in result.diagnostics]
