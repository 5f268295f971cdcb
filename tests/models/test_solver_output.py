"""Outputs in the layouts of real solvers, and the ways in which those go wrong."""

import io
import json

import numpy as np
import openpyxl
import pytest

import hpc_rare
from hpc_rare.inputs.space import Column
from hpc_rare.models.model import Crash
from hpc_rare.models.output import Source
from hpc_rare.models.template import Template

CALCULIX = """
 stresses (elem, integ.pnt.,sxx,syy,szz,sxy,sxz,syz) for set EALL and time  0.1000000E+01

         1   1  1.250000E+02 -3.100000E+00  0.000000E+00  4.000000E+00  0.000000E+00  0.000000E+00
         2   1 -2.500000E+02  1.000000E+00  0.000000E+00 -4.000000E+00  0.000000E+00  0.000000E+00

 forces (fx,fy,fz) for set FIX and time  0.1000000E+01

         7  9.000000E+03  0.000000E+00  0.000000E+00
"""
NASTRAN = """1    ROOF                                                 MSC NASTRAN   PAGE    12
                         S T R E S S E S   I N   R O D   E L E M E N T S      ( C R O D )
       ELEMENT       AXIAL       SAFETY      TORSIONAL     SAFETY       ELEMENT       AXIAL
         ID.        STRESS       MARGIN        STRESS      MARGIN         ID.        STRESS
            11    1.250000E+02              0.0                             12   -2.500000E+02
1    ROOF                                                 MSC NASTRAN   PAGE    13
"""
ABAQUS = """   THE FOLLOWING TABLE IS PRINTED AT THE INTEGRATION POINTS FOR ELEMENT TYPE T2D2

    ELEMENT  PT FOOT-       S11
                NOTE

           1   1        125.0
           2   1       -250.0

 MAXIMUM                125.0
 ELEMENT                   1
"""
OPENFOAM = "# Probe 0 (0 0 0)\n#  Time  0\n  0.1  (1e-3 125 0)\n  0.2  (2e-3 -250 0)\n"
LAYOUTS = {
    "calculix": (
        CALCULIX,
        {"after": "stresses", "before": "forces", "regex": r"^ *\d+ +\d+ +(\S+)"},
    ),
    "nastran": (
        NASTRAN,
        {"after": "S T R E S S E S I N R O D", "before": "PAGE", "groups": "all"}
        | {"regex": r"(?<!\S)\d+ +(-?\d\.\d+E[-+]\d+)"},
    ),
    "two groups": ("11 125.0 12 -250.0\n", {"regex": r"^\d+ (\S+) \d+ (\S+)", "groups": "all"}),
    "abaqus": (ABAQUS, {"after": "S11", "before": "MAXIMUM", "regex": r"^ +\d+ +\d+ +(\S+)"}),
    "opensees": ("0.01 3 125\n0.02 4 -250\n", {"column": 3}),
    "openfoam": (OPENFOAM, {"column": 3}),
    "spice": (
        "Index time v(out)\n-----\n0\t1e-9\t1.25e+02\t\n1\t2e-9\t-2.5e+02\t\n",
        {"column": 3},
    ),
    "csv": ("Run 7\nTime (s);Drift [mm]\n1;125,0\n2;-250,0\n", {"column": "drift"}),
    "json": ('{"at": [{"s.xx": 125}, {"s.xx": "-2.5D+02"}], "n": 7}', {"key": "at.s.xx"}),
    "each step": ("A\n125\nB\n9\nA\n-250\n", {"after": "A", "before": "B"}),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_real_layout_gives_its_array_and_its_largest(layout, encoding):
    text, keys = LAYOUTS[layout]
    data = text.replace("\n", "\n" if encoding == "utf-8" else "\r\n").encode(encoding)
    whole, largest = (Source(take=take, **keys).read(data) for take in ("all", "max-abs"))
    assert (whole.value.tolist(), largest.value, whole.doubts) == ([[125, -250]], 250, {})


@pytest.mark.parametrize(
    ("text", "keys", "cause"),
    [
        ("1 0.5\n2 -nan\n3 0.7\n", {"regex": r"^\d ([-+\d.e]+)$"}, "`2 -nan`"),
        ("1  0.5000\n2********\n", {"regex": r"^\d +(\d\.\d{4})$"}, r"`2\*+`"),
        ("1 2.0 0.5\n2 NaN 9.9\n", {"regex": r"^\d [\d.]+ (\S+)"}, "`2 NaN 9.9`"),
        ("1 0.5\n2 N/A\n", {"regex": r"^\d ([\d.]+)$"}, "`2 N/A`"),
        ("1 0.5\n2 -nan(ind)\n", {"regex": r"^\d ([\d.]+)$"}, "nan"),
        ("1 0.5\n", {"regex": r"^\d (\S+)", "size": 2}, "1 values, and `size` is 2"),
        ("STRESS\n1 0.5\n", {"after": "STRESS", "before": "END"}, "no heading `END`"),
        ("t,drift\n1,0.5\n2,\n", {"column": "drift"}, "row 3, drift: the cell is empty"),
        ("t,drift\n1,0.5\n", {"column": "drif"}, "did you mean `drift`"),
        ("1 2 3\n1 2\n", {"column": 3}, "line 2: it has only 2 of 3"),
        ("1,5 2,5\n", {"column": 2}, "decimal marks"),
        ("m,use\nA,N/A\nB,0.3\n", {"column": "use"}, "row 2, use"),
        ("m,use\nA,\nB,0.3\n", {"column": "use"}, "row 2, use"),
        ('use\n0.1\n""\n0.2\n', {"column": "use"}, "row 3, use"),
        ("1\t0,5\n2\t0,7\n", {"column": 2}, "decimal marks"),
        ('1,"1,234.5"\n', {"column": 2}, "decimal marks"),
        ("0.1\t5\t100\n0.2\t\t100\n", {"column": 2}, "2 cells, and the lines before have 3"),
        ("0.1 5\n0.2 *****\n", {"column": 2}, "where a number should be"),
        ("1 N/A\n2 0.5\n3 0.2\n", {"regex": r"^\d ([-\d.]+)$"}, "`1 N/A`"),
        ("s 1.5\ns 9,5\ns 2.0\n", {"regex": r"^s ([\d.]+)$"}, "`s 9,5`"),
        ("s = 1.0\nfoo\nbar\ns = error\n", {"regex": r"s = ([-\d.]+)"}, "`s = error`"),
        ("1 1.5E+02\n2 9.5+103\n", {"regex": r"^\d (\d\.\dE[-+]\d+)"}, "9.5"),
        ("CASE 12\n9\n", {"after": "CASE 1"}, "no heading"),
        ('{"sag": [1, null]}', {"key": "sag"}, "null"),
        ('{"sag": [1, 2', {"key": "sag"}, "not whole JSON"),
        ('{"sag": 1, "sag": 2}', {"key": "sag"}, "two different values"),
    ],
)
def test_a_table_that_lacks_a_number_is_a_crash(text, keys, cause):
    with pytest.raises(Crash, match=cause):
        Source(take="max", **keys).read(text.encode())


@pytest.mark.parametrize(
    ("text", "keys", "kinds"),
    [
        ("1 1.25E+02\n2 9.5", {"regex": r"^\d (\S+)"}, ["cut"]),
        ("1 1.25E+02\n2 9.50E+0", {"regex": r"^\d (\S+)"}, ["cut"]),
        ("t,y\n1,1.250\n2,3.750\n3,9.5", {"column": "y"}, ["cut"]),
        ("1 1.25E+02\n2 9.50E+02", {"regex": r"^\d (\S+)"}, []),
        ("11 1.5 12 2.5\n", {"regex": r"^\d+ (\S+) \d+ (\S+)"}, ["groups"]),
        ("11 1.5 12 2.5\n", {"regex": r"^\d+ (\S+) \d+ (\S+)", "groups": "first"}, []),
        ("s = 1.5 MPa\n", {"regex": r"= (\d+(\.\d+)?) (\w+)"}, []),
        ("*" * 60 + "\n1.5\n2.5\n" + "*" * 60 + "\n0 error\n", {"regex": r"^([\d.]+)$"}, []),
    ],
)
def test_what_may_be_misread_is_doubted_and_nothing_else(text, keys, kinds):
    assert list(Source(take="max", **keys).read(text.encode()).doubts) == kinds


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("*** RESULTS ***\n9.0\n*** WARNING: mesh is coarse\n", {"regex": r"(-?\d+\.\d+)"}),
        ("max 9.0 (L-inf norm)\n", {"regex": r"(-?\d+\.\d+)"}),
        ("Peak: 9.0\nWarnings: none\n", {"regex": r": ([\d.]+)"}),
        ("1 9.0\n2 1.0\n----- -----\n", {"regex": r"^\S+ ([\d.]+)$"}),
        ("1.0\n## step 2\n9.0\n", {"regex": r"^([\d.]+)"}),
        ("CASE 1\n9\nEND\nCASE 12\n99\nEND\n", {"after": "CASE 1", "before": "END"}),
        ("0.1 5\n0.2 9\nInfo: 40 threads\n", {"column": 2}),
        ("0.1 5\n***** 9\n0.3 4\n", {"column": 2}),
        ("m,use\n#1,9\n#2,3\n", {"column": "use"}),
        ("use\n1.5-103\n9\n", {"column": "use"}),
    ],
)
def test_only_the_rows_of_the_table_are_read_and_all_of_them(text, keys):
    assert Source(take="max", **keys).read(text.encode()).value == 9


def test_a_first_row_of_nan_is_no_unit():
    assert np.isnan(Source(take="max", column="use").read(b"m,use\nA,nan\nB,0.3\n").value)


@pytest.mark.parametrize("keys", [{"column": 2}, {"column": "use"}])
def test_a_workbook_takes_headings_and_numbered_columns(keys):
    book = openpyxl.Workbook()
    for row in (["m", "use"], [1, 9], [2, 3], ["END"], [3, 99]):
        book.active.append(row)
    book.save(file := io.BytesIO())
    assert Source(take="max", before="END", **keys).read(file.getvalue()).value == 9


@pytest.mark.parametrize("lost", [np.nan, {"s": np.nan}])
def test_one_nan_in_place_of_an_array_is_a_crash(lost):
    keys = {"event": "max(s) > 9", "on_failure": "event", "method": "monte-carlo", "calls": 50}
    result = hpc_rare.probability(lambda x: lost if x[0] > 0.5 else {"s": x}, 3, seed=1, **keys)
    assert result.estimate == result.failed_calls / 50 > 0


STOPS = "awk 'BEGIN { print 1, {{x}} - 9; if ({{x}} < 1) { print 2, {{x}} - 5; print \"END\" } }'"


def test_a_solver_that_stops_early_is_noticed_and_then_counted():
    keys = {"command": STOPS, "output": {"regex": r"^\d (\S+)", "take": "max"}, "above": 0}
    keys |= {"method": "monte-carlo", "calls": 40, "seed": 1, "on_failure": "event"}
    assert "model.finished" in " ".join(hpc_rare.probability(None, 1, **keys).warnings)
    counted = hpc_rare.probability(None, 1, finished="END", **keys)
    assert counted.estimate == counted.failed_calls / 40 > 0


def test_check_suggests_finished(project):
    project.write(
        "job.toml",
        '[inputs]\nx = { distribution = "normal", mean = 0, std = 2 }\n[goal]\nabove = 0\n[model]\n'
        f"command = {json.dumps(STOPS)}\noutput = {{ regex = '^. (.+)', take = 'max' }}\n",
    )
    assert "model.finished" in project.call("check", "job.toml").stdout


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (2.10345e11, "2.103E11"),
        (-0.000123456, "-1.23E-4"),
        (0.123456789, ".1234568"),
        (1234567.8, "1234568."),
        (2.5, "     2.5"),
    ],
)
def test_a_value_fills_eight_columns_with_all_the_digits_that_fit(value, text):
    assert Template("{{x:8}}", (Column("x", 0),), "").render(np.array([value])) == text
