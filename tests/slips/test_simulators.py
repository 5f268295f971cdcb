"""Templates and outputs as simulators really have them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import hpc_rare
from hpc_rare.inputs.space import Column
from hpc_rare.models.model import Crash, SetupError
from hpc_rare.models.output import read_number
from hpc_rare.models.template import Template

COLUMNS = Column("x", 0), Column("\N{MICRO SIGN}", 1)


@given(st.floats(allow_nan=False, allow_infinity=False, min_value=-1e308, max_value=1e308))
def test_a_number_fits_a_field_of_twenty(value):
    text = Template("{{x}}", COLUMNS, "deck").render(np.array([value, 0]))
    assert len(text) <= 20
    assert float(text) == pytest.approx(value, rel=1e-12, abs=0)


def test_mu_typed_either_way():
    assert Template("{{\N{GREEK SMALL LETTER MU}}}", COLUMNS, "").render(np.arange(2.0)) == "1.0"


@pytest.mark.parametrize("token", ["{{x y}}", "{{2*x}}", "{{x|round}}", "{{x[i]}}", "{{x}", "{x}}"])
def test_a_token_that_is_not_understood_is_named(token):
    assert f"deck, line 2: {token} is" in Template(f"{{{{x}}}}\n{token}", COLUMNS, "deck").stray


@pytest.mark.parametrize("text", ["{{1, 2}, {3, 4}}", "{ {{x}}}", "if (a) {b = {{x}}}}", "${x}"])
def test_the_simulators_own_braces_are_not(text):
    assert not Template(text, COLUMNS, "deck").stray


@pytest.mark.parametrize(
    ("text", "regex", "value"),
    [
        ("\x1b[1;32m-1.5\x1b[0m\x1b(B\n", None, -1.5),
        ("\x1b]0;step 3\av = \x1b[31m-1.5\x1b[m", r"^v = (\S+)", -1.5),
        ("\x1b[31m1.5\x1b[0m", r"\x1b\[31m([\d.]+)", 1.5),
        ("\ufeff-1.5", r"^(\S+)$", -1.5),
        ("v = \u22121.5e\u221203", None, -1.5e-3),
        ("v = \u20131.5", r"([-\d.]+)", -1.5),
        ("v = \u22121.5", "([\u2212\\d.]+)", -1.5),
        ("50%\r100%\rv = 2\r", r"^v = (\d+)$", 2),
        ("F = 1 500.25 N", r"= (.*) N", 1500.25),
        ("s = 1.5 N/mm^2", r"s = (\S+)", 1.5),
        ("s = 1.5 N/mm2", None, 1.5),
        ("s = 1.5 N/mm\u00b2", None, 1.5),
        ("s = 1.5MPa", None, 1.5),
        ("u = 1.5mm", None, 1.5),
        ("u = 1.5m", r"([\d.]+)m", 1.5),
        ("v = 2\nv = 2", r"v = (\S+)", 2),
        ("   12  0.125E+03 -0.250E+01\n", None, -2.5),
        ("The peak is 1.5.", None, 1.5),
    ],
)
def test_outputs_that_are_read_without_a_doubt(text, regex, value):
    reading = read_number(text, regex)
    assert (reading.value, reading.doubts) == (value, {})


@pytest.mark.parametrize(
    ("line", "regex", "cause"),
    [
        ("F = 1 500.25", None, "thousands"),
        ("F = 1'500.25", r"F = ([\d.]+)", "thousands"),
        ("F = 12 345 678", None, "thousands"),
        ("delay = 12.5n", None, "suffix"),
        ("R = 2.2Meg", r"R = ([\d.]+)", "suffix"),
        ("t = 12.5ps", None, "suffix"),
        ("0.123E+01-0.456E+01", None, "next field"),
        ("12.345100.234", None, "next field"),
        ("1.5-100.25", None, "next field"),
        ("v = 1.5", r"v = (\d+)", "more digits"),
        ("s = -1.5 MPa", r"([\d.]+) MPa", "minus sign"),
        ("s = 125.75", r"s.*(\d+\.\d+)", "more digits"),
        ("v = 12.5-", None, "minus sign"),
        ("v = 0.15E 03", None, "power"),
        ("R = 4k7", None, "suffix"),
        ("v = - 1.5", None, "minus sign"),
        ("v = 1.5 m s-1", None, "minus sign"),
        ("rate = 1.5 1/s", None, "unit"),
        ("v = 1.5 at 12:30:01", None, "time"),
        ("v = 1.5 x 10^3", r"v = (\S+)", "power"),
    ],
)
def test_a_doubtful_number_comes_with_its_line(line, regex, cause):
    (doubt,) = read_number(f"started\n{line}\n", regex).doubts.values()
    assert cause in doubt.text
    assert f"`{line}`" in doubt.text


@pytest.mark.parametrize("unit", ["N/mm^2", "kg/m**3", "s^-1", "m^{2}", "x10^3"])
def test_an_exponent_is_never_the_output(unit):
    with pytest.raises(SetupError, match=r"s = 1\.5 .*output\.regex"):
        read_number(f"s = 1.5 {unit}", None)


def test_a_suffix_inside_the_group_is_named():
    with pytest.raises(Crash, match="suffix"):
        read_number("v = 12.5m", r"v = (\S+)")


ROWS = "S 2\nS -7\nS 5\nS 1\n"


@pytest.mark.parametrize(
    ("take", "value"), {"first": 2, "last": 1, "min": -7, "max": 5, "max-abs": 7}.items()
)
def test_many_matches_are_reduced(take, value):
    reading = read_number(ROWS, r"S (\S+)", take)
    assert (reading.value, reading.doubts) == (value, {})


@pytest.mark.parametrize(("value", "take"), [("NaN", None), ("*****", "max"), ("-1.#IND00", None)])
def test_a_row_without_a_number_is_not_passed_over(value, take):
    with pytest.raises(Crash, match="S "):
        read_number(f"{ROWS}S {value}", r"S\s+([-+0-9.eE]+)", take)


def test_nor_is_a_negative_one_without_a_word():
    assert "`S -7`" in read_number(ROWS, r"S ([\d.]+)", "min").doubts["missed"].text
    assert not read_number(ROWS, r"S ([\d.]+)", "last").doubts


def test_a_format_with_too_few_digits(tmp_path):
    (warning,) = simulate("echo {{x:.0f}} {{y:.3f}}", tmp_path).warnings
    assert "{{x:.0f}} has too few digits" in warning


def test_nan_is_not_lost_in_a_maximum():
    assert np.isnan(read_number(ROWS + "S nan", r"S (\S+)", "max").value)


def simulate(script, folder, **keys):
    (folder / "sim.sh").write_text(script)
    keys = {"above": 0, "method": "monte-carlo", "calls": 12, "seed": 1} | keys
    model = {"command": "sh sim.sh", "templates": [folder / "sim.sh"]}
    return hpc_rare.probability(None, {"x": stats.norm(), "y": stats.norm()}, **model, **keys)


def test_the_last_match_is_kept_with_a_warning_on_any_layout(tmp_path):
    script, output = "echo S {{y}}; echo S {{x}}", {"regex": r"S (\S+)"}
    found = simulate(script, tmp_path, output=output, out=tmp_path / "run")
    said = simulate(script, tmp_path, output=output | {"take": "last"})
    assert (found.estimate, said.warnings) == (said.estimate, [])
    assert "2 matches" in found.warnings[0]
    assert simulate(script, tmp_path, output=output, workers=2).warnings == found.warnings
    assert hpc_rare.load(tmp_path / "run").warnings == found.warnings


def test_a_doubt_outlives_a_restart(tmp_path):
    script = f"cd {tmp_path}; test -e seen && echo 1 || echo 1m; touch seen # {{{{x}}}} {{{{y}}}}"
    simulate(script, tmp_path, out=tmp_path / "run", max_calls=3)
    assert "suffix" in simulate(script, tmp_path, out=tmp_path / "run").warnings[0]


def test_an_unused_input_is_named_before_the_first_call_and_in_the_result(tmp_path, caplog):
    (warning,) = simulate("echo {{x}} # {y}", tmp_path).warnings
    assert "the input y" in warning
    assert warning in caplog.messages


def test_a_regex_that_backtracks_is_cut_off_and_the_simulation_kept(tmp_path, monkeypatch):
    monkeypatch.setattr("hpc_rare.models.output._SEARCH_SECONDS", 0.1)
    keys = {"output": {"regex": r"(\w+\s?)+ MPa"}, "on_failure": "safe", "out": tmp_path / "run"}
    with pytest.raises(hpc_rare.ModelError, match="backtracks"):
        simulate("echo {{x}} {{y}} " + "a" * 80, tmp_path, **keys)
    assert list(tmp_path.glob("run/simulations/failed-*/stdout.log"))
