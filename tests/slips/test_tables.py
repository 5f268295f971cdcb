"""Tables of simulations as scripts and solvers write them."""

import numpy as np
import pytest
from scipy import stats

import hpc_rare
from hpc_rare import JobError
from tests.inputs.spaces import read_space
from tests.tables import read_csv

INPUTS = {"a": stats.norm(), "\N{MICRO SIGN}": stats.norm()}
SPACE = read_space(INPUTS)
POINTS = np.random.default_rng(0).normal(size=(12, 2)) * 2.5
OUTPUTS, BAD = POINTS.sum(axis=1), np.arange(12) % 5 == 2


def read(folder, header, row="{a},{b},{y}", bad=None):
    """`bad` is the form of the rows that `BAD` marks."""
    lines = [header.replace("MU", "\N{GREEK SMALL LETTER MU}")]
    for i, (a, b) in enumerate(POINTS):
        lines.append((bad if bad and BAD[i] else row).format(i=i, a=a, b=b, y=a + b, z=a * b))
    (folder / "runs.csv").write_text("\n".join(lines))
    points, outputs, doubts = read_csv(folder / "runs.csv", SPACE, None)
    assert np.array_equal(points, POINTS)
    return outputs, " ".join(doubts)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("# a MU output other", "{a} {b} {y} {z}"),
        ("# a MU output", "{a},{b},{y}"),
        ("# a,MU,output", "{a} {b} {y}"),
        ("#a\tMU\toutput", "{a}\t{b}\t{y}"),
        ("%eval_id interface a MU response_fn_1", "{i} NO_ID {a} {b} {y}"),
        ("# a MU output", "{i} {a} {b} {y}"),
        ("#\ta\tMU\toutput", "{i}\t{a}\t{b}\t{y}"),
        ("#,a,MU,output", "{i},{a},{b},{y}"),
        ("# Runs of a MU and more\n" * 50 + "MU a output", "{b} {a} {y}"),
        ("# Runs of a MU and more\n# MU a output", "{b} {a} {y}"),
        ('a,MU,output\n#the 6" pipe, "again\n! note', "{a},{b},{y}"),
        ("a,MU,output\nmm,-,MPa", "{a},{b},{y}"),
        ("a;MU;output\nload;friction;stress\n[1/s];1;[N/mm2]", "{a};{b};{y}"),
        ("a,MU,output\n,,MPa", "{a},{b},{y}"),
        ("a (mm) MU [-] output (MPa)\n---- ---- ----", "{a} {b} {y}"),
        ("Sample No.,a,MU,stress,status", "{i},{a},{b},{y},OK"),
        ("k,a,MU,stress,host", "{i},{a},{b},{y},node"),
        ("a,MU,y,runtime", "{a},{b},{y},{z}"),
        ("a,MU,output,note", '{a},{b},{y},"two\nlines, really"'),
    ],
)
def test_tables_that_are_read_without_a_doubt(tmp_path, header, row):
    outputs, doubts = read(tmp_path, header, row)
    assert (outputs.tolist(), doubts) == (OUTPUTS.tolist(), "")


@pytest.mark.parametrize(
    ("column", "good", "bad"),
    [
        ("status", "ok", "Diverged"),
        ("Solver status", "COMPLETED", "FAILED"),
        ("remark", "", "not converged"),
        ("converged", "TRUE", "FALSE"),
        ("is_converged", "yes", "no"),
        ("diverged", "0", "1"),
        ("exit_code", "0", "137"),
    ],
)
def test_a_status_column_marks_crashes(tmp_path, column, good, bad):
    header = f"a,MU,stress,{column}"
    outputs, doubts = read(tmp_path, header, "{a},{b},{y}," + good, "{a},{b},0," + bad)
    assert (np.isnan(outputs).tolist(), doubts) == (BAD.tolist(), "")


@pytest.mark.parametrize("value", ["1e12", "-999", "9999.0", "1.0E+30", "1.7976931348623157e308"])
def test_a_stand_in_is_a_crash_and_is_named(tmp_path, value):
    outputs, doubts = read(tmp_path, "a,MU,output", bad="{a},{b}," + value)
    assert np.isnan(outputs).tolist() == BAD.tolist()
    assert f"{float(value):g}" in doubts


@pytest.mark.parametrize(
    ("header", "row", "bad", "doubt"),
    [
        ("a,MU,output", "{a},{b},{y}", "{a},{b},3.7{i}e15", "2 outputs in runs.csv are outliers"),
        ("a,MU,output,status", "{a},{b},{y},0", "{a},{b},{y},1", "status values 0, 1"),
        ("a,MU,g,stress", "{a},{b},{y},{z}", None, "data_output"),
        ("a,MU,output,exitflag", "{a},{b},{y},1", "{a},{b},{y},-2", "status values"),
        ("a,MU,runtime_s", "{a},{b},{y}", None, "data_output"),
    ],
)
def test_doubts(tmp_path, header, row, bad, doubt):
    outputs, doubts = read(tmp_path, header, row, bad)
    assert np.array_equal(outputs[~BAD], OUTPUTS[~BAD])
    assert doubt in doubts


@pytest.mark.parametrize(
    ("header", "row", "bad", "message"),
    [
        ("sample,a,MU", "{i},{a},{b}", None, "no column looks like the output"),
        ("k,a,MU", "10{i},{a},{b}", None, "no column looks like the output"),
        ("a,MU,x,y,stress", "{a},{b},{z},{z},{y}", None, "any of x, y, stress"),
        ("a,MU,result,stress", "{a},{b},{i},{y}", None, "data_output"),
        ("run no a MU output other", "{i} {a} {b} {y} {z}", None, "header has 6 names"),
        ("a,MU,output,note", "{a},{b},{y},", '{a},{b},{y},"thin', "row 4: a quote"),
        ("a,MU,output", "{a},{b},{y}", "#N/A,{b},{y}", "row 4, a: '#N/A' is not"),
    ],
)
def test_refusals(tmp_path, header, row, bad, message):
    with pytest.raises(JobError, match=message):
        read(tmp_path, header, row, bad)


@pytest.mark.parametrize(
    ("text", "found"),
    [
        ('"a" "MU" "output"\n"1" 1 2 3\n"2" 2 2 4\n', [3, 4]),
        ("id,a,MU,output\n1,1,2,3\n2,2,2,4\nmean,1.5,2,3.5\n", [3, 4]),
        ("a,MU,output,t\n1,2,3.25,9\n2,2,4.25,9\n3,2,5.", "row 4: it is cut off"),
        (
            "a,MU,output\n" + "".join(f"{i},0,{i // 2 and 10 + i / 9}\n" for i in range(9)),
            "exactly 0",
        ),
    ],
)
def test_rows_that_are_no_simulations(tmp_path, text, found):
    (tmp_path / "runs.csv").write_text(text.replace("MU", "\N{MICRO SIGN}"))
    try:
        _, outputs, doubts = read_csv(tmp_path / "runs.csv", SPACE, None)[:3]
    except JobError as error:
        doubts = [str(error)]
    assert found in doubts[0] if doubts else outputs.tolist() == found


def test_a_doubt_reaches_the_stored_result(tmp_path, small_populations):
    read(tmp_path, "a,MU,g,stress", "{a},{b},{y},{z}")
    keys = {"method": "pce", "calls": 0, "data": tmp_path / "runs.csv", "out": tmp_path / "run"}
    hpc_rare.mean(None, INPUTS, seed=1, **keys)
    assert "data_output" in hpc_rare.load(tmp_path / "run").warnings[0]
