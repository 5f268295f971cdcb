"""The result as it is printed."""

from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

import hpc_rare
from hpc_rare.report import text
from hpc_rare.report.numbers import number, span


@pytest.fixture(scope="module")
def result():
    return hpc_rare.probability(lambda x: x[0], 1, above=0, method="monte-carlo", calls=20, seed=1)


@pytest.mark.parametrize(
    ("p", "beta"), [(2.86652e-7, "5.00"), (7.61985e-24, "10.00"), (0.5, "0.00")]
)
def test_a_probability_is_shown_with_its_reliability_index(result, p, beta):
    assert dict(text.rows(replace(result, estimate=p)))["beta"] == beta


@pytest.mark.parametrize(
    "change", [{"estimate": None}, {"estimate": 0.0}, {"estimate": 1.0}, {"quantity": "mean"}]
)
def test_what_has_no_reliability_index_shows_none(result, change):
    assert "beta" not in dict(text.rows(replace(result, **change)))


def test_a_method_may_give_its_own_index(result):
    rows = text.rows(replace(result, details={"beta": 3.25}))
    assert [value for label, value in rows if label == "beta"] == ["3.25"]


@pytest.mark.parametrize(
    ("value", "shown"),
    [
        (7.086e-8, "7.09e-8"),
        (201_234.0, "201,000"),
        (0.01234, "0.0123"),
        (-0.0, "0"),
        (999.9, "1,000"),
    ],
)
def test_numbers_read_as_a_person_writes_them(value, shown):
    assert number(value) == shown


@given(st.floats(-1e300, 1e300), st.floats(1e-9, 10))
def test_the_ends_of_an_interval_are_told_apart_and_read_back(low, width):
    high = low + width * max(abs(low), 1e-200)
    ends = [float(end.replace(",", "")) for end in span((low, high)).split(" to ")]
    assert ends == pytest.approx([low, high], abs=(high - low) / 2, rel=0.01)
    assert ends[0] < ends[1]


def test_the_terminal_is_narrow_and_has_the_methods_figures_only_on_request(result):
    driver = {"input": "a" * 60, "value": 2.0, "usual": 1.0}
    details = {"title": "A\x1b[2J title " * 20, "ancestors": 7, "units": {"a" * 60: "MPa"}}
    details["failure_modes"] = [{"share": 1.0, "name": "buckling", "drivers": [driver] * 4}]
    result = replace(result, details=details, question="P[" + "x + " * 60 + "1 > 0]")
    brief, verbose = text.as_text(result), text.as_text(result, verbose=True)
    assert max(map(len, verbose.splitlines())) <= 100
    assert ("ancestors" in brief, "ancestors" in verbose, "\x1b" in brief) == (False, True, False)
    assert "100%, buckling" in brief
