import numpy as np
import pytest
from scipy import stats

from hpc_rare import JobError
from tests.inputs.spaces import read_space
from tests.tables import read_csv

SPACE = read_space({"load": stats.lognorm(1), "n": stats.binom(3, 0.5)})
CLEAN = "load,n,output\n1500.25,1,-0.5\n0.002,3,7\n"
FRENCH = CLEAN.replace(",", ";").replace(".", ",")


def read(folder, data, output=None):
    (folder / "runs.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
    return np.column_stack(read_csv(folder / "runs.csv", SPACE, output)[:2]).tolist()


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        ("Essais d'été;;\n\n" + FRENCH + ";;\n").encode("cp1252"),
        "sep=;\n" + FRENCH.replace("1500", "1.500"),
        FRENCH.replace("1500", "1\u00a0500").replace("-", "\u2212"),
        'load,n,output\n"1,500.25",1,-5D-1\n\n2E-3,3.0,7\n',
        'load,n,output\n"1500,25",1,"-0,5"\n"0,002",3,7\n',
        'Output,note,N,Load (kN)\n-0.5,"a, b",1,1500.25\n7,,3,0.002',
        "  load   n  g\n 1500.25  1 -0.5\n 0.002  3  7\n",
        CLEAN.replace("output", "strain"),
    ],
    ids=range(10),
)
def test_files_as_spreadsheets_save_them(tmp_path, saved):
    assert read(tmp_path, saved) == [[1500.25, 1, -0.5], [0.002, 3, 7]]


def test_failed_rows(tmp_path):
    rows = read(tmp_path, "load,n,y,y2,status\n1,1,,,failed\n1,2,NaN,1,ok\n", "y")
    assert np.isnan(rows).tolist() == [[False, False, True]] * 2


@pytest.mark.parametrize(
    ("saved", "message"),
    [
        (CLEAN.replace(",3,", ",,"), "row 3, n: the cell is empty"),
        (CLEAN.replace(",7", ""), "row 3, output: the cell is empty"),
        (CLEAN.replace("load", "laod"), "no column load; did you mean `laod`"),
        (CLEAN.replace("0.002", "-1"), "row 3, load: -1 is outside"),
        (CLEAN.replace(",3,", ",2.5,"), "row 3, n: 2.5 is outside"),
        (CLEAN.replace("7", "7 mm"), "row 3, output: '7 mm' is not a number"),
        (CLEAN.replace(".", ","), "row 2: it has more cells"),
        ("load;n;output\n1,500;1;2\n", "row 2: 1,500 may have"),
        ("load;n;output\n1,5;1;2\n2.5;1;2\n", "one decimal mark"),
        ("load,n,u,v\n1,1,1,1\n", "method.data_output"),
        ("load,n,run\n1,1,1\n", "method.data_output"),
        ("load,n,load,output\n1,1,1,1\n", "more than one column"),
        (b"PK\3\4", "workbook"),
        ("", "is empty"),
    ],
)
def test_what_is_wrong_or_unclear_is_named(tmp_path, saved, message):
    with pytest.raises(JobError, match=message):
        read(tmp_path, saved)


def test_one_column_does_not_serve_two_inputs(tmp_path):
    (tmp_path / "runs.csv").write_text("R,radius,output\n1,2,3\n")
    space = read_space({"R": stats.norm(), "r": stats.norm()})
    with pytest.raises(JobError, match="for both R and r"):
        read_csv(tmp_path / "runs.csv", space, None)


def test_a_rerun_replaces_a_row_that_lacks_any_of_its_outputs(tmp_path):
    (tmp_path / "runs.csv").write_text("load,n,u,v\n1,1,2,failed\n1,1,2,5\n")
    assert read_csv(tmp_path / "runs.csv", SPACE, None, ["u", "v"])[1].tolist() == [[2, 5]]
