"""Derivatives, shares of the event, and the page for a reviewer."""

from html.parser import HTMLParser

import numpy as np
import pytest
from scipy import special, stats

import hpc_rare
from benchmarks.inputs import LAWS, NORMAL, derivatives, exact_derivatives
from hpc_rare.report.numbers import number


def assert_near(found, exact):
    estimate, low, high = np.transpose(found)
    assert np.all(np.abs(estimate - exact) < 3.5 * (high - low) / 3.92 + 1e-3 * np.abs(exact))


def sensitivity(out, inputs, **keys):
    hpc_rare.probability(None, inputs, out=out, seed=1, **keys)
    table = hpc_rare.export(out, "sensitivity")
    assert list(table) == ["input", "parameter", "derivative", "low", "high"]
    return {(name, key): row for name, key, *row in zip(*table.values(), strict=True)}


@pytest.mark.parametrize("law", LAWS)
def test_derivatives_agree_with_quadrature(law):
    found, exact = derivatives(law, 1), exact_derivatives(law)
    assert_near(found, exact)
    assert found[:, 0] == pytest.approx(exact, rel=0.1)


@pytest.mark.parametrize(
    "keys",
    [
        {"method": "importance", "calls": 30_000},
        {"method": "steered", "calls": 500},
        {"method": "subset"},
        {"method": "bmp", "calls": 20, "points": 6},
    ],
    ids=lambda keys: keys["method"],
)
def test_every_method_with_a_sample_gives_them(keys, small_populations):
    assert_near(derivatives("normal", 1, **keys), exact_derivatives("normal"))


def test_the_derivatives_of_a_result_with_warnings_allow_for_what_it_may_lack(tmp_path):
    def g(x):
        return np.where(x[:, 1] > 4, np.nan, x[:, 0])

    inputs = {"a": NORMAL, "b": NORMAL}
    keys = {"method": "steered", "calls": 250, "on_failure": "event", "vectorized": True}
    result = hpc_rare.probability(g, inputs, above=4, out=tmp_path, seed=1, **keys)
    table, kept = hpc_rare.export(tmp_path, "sensitivity"), result.estimate / result.interval[1]
    assert kept < 0.5
    assert table["low"][0] < kept * table["derivative"][0]


def test_dependence_and_copies_are_allowed_for(tmp_path):
    inputs = {"d": NORMAL | {"mean": "a"}, "a": NORMAL, "b": NORMAL, "c": NORMAL | {"size": 2}}
    keys = {"formula": "b + sum(c) + d", "above": 11, "pearson": [["a", "b", 0.5]]}
    found, spread = sensitivity(tmp_path, inputs, **keys), np.sqrt(6)
    slope = stats.norm.pdf(11 / spread) / special.ndtr(-11 / spread) / spread
    rows = [("a", "mean"), ("c", "mean"), ("a", "std"), ("d", "std")]
    assert_near([found[row] for row in rows], slope * np.array([1, 2, 1.5 * 11 / 6, 11 / 6]))
    assert ("d", "mean") not in found


def test_a_copula_is_allowed_for(tmp_path):
    copulas = [{"family": "clayton", "inputs": ["a", "b"], "theta": 2}]
    keys = {"formula": "max(a, b)", "below": -4.5, "copulas": copulas}
    found = sensitivity(tmp_path, {"a": NORMAL, "b": NORMAL}, **keys)
    assert_near([found["a", "mean"]], -stats.norm.pdf(4.5) / special.ndtr(-4.5) / 2)


def test_a_linear_correlation_is_held_as_it_is_written(tmp_path):
    def log_probability(s):
        rho = np.log1p(0.5 * np.sqrt(np.expm1(s**2) * np.expm1(1))) / s
        return special.log_ndtr(-3.5 / np.sqrt(s**2 + 1 - 2 * rho * s))

    law = {"distribution": "lognormal", "log_mean": 0, "log_std": 1}
    keys = {"formula": "log(a / b)", "above": 3.5, "pearson": [["a", "b", 0.5]]}
    found = sensitivity(tmp_path, {"a": law, "b": law}, **keys)
    assert_near([found["a", "log_std"]], (log_probability(1.001) - log_probability(0.999)) / 0.002)


def test_a_bound_with_an_infinite_density_has_no_row(tmp_path):
    law = {"distribution": "beta", "a": 2, "b": 0.6, "lower": 0, "upper": 2}
    found = sensitivity(tmp_path, {"x": law, "y": NORMAL}, formula="x + y", above=5.5, walks=400)
    assert [key for name, key in found if name == "x"] == ["a", "b", "lower"]


def test_a_method_without_a_sample_says_so(tmp_path):
    with pytest.raises(hpc_rare.JobError, match="no sample of the event"):
        sensitivity(tmp_path, {"a": NORMAL}, formula="a", above=4, method="form")


def test_shares_see_an_input_that_matters_on_both_sides(tmp_path):
    inputs = {"a": NORMAL, "b": NORMAL, "idle": NORMAL | {"size": 30}}
    keys = {"formula": "0.8 * abs(a) + 0.6 * b", "above": 4.5, "seed": 1, "out": tmp_path}
    hpc_rare.probability(None, inputs, **keys)
    table = hpc_rare.export(tmp_path, "drivers")
    shares = dict(zip(table["input"], table["share"], strict=True))
    assert [shares["a"], shares["b"]] == pytest.approx([0.64, 0.36], abs=0.05)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_page_stands_alone_and_keeps_users_text_as_text(project):
    def model(a, b):
        return {"stress": np.where(b > 2, np.nan, a + b)}

    out, inputs = project / "<b>run&amp;", {"a": NORMAL, "b": NORMAL}
    keys = {"limit_states": {"high": "3<stress"}, "event": "high", "on_failure": "safe"}
    result = hpc_rare.probability(
        model, inputs, vectorized=True, walks=400, out=out, seed=7, **keys
    )
    project.call("report", out, "--html", "page.html")
    page = Page(project / "page.html")
    assert not page.tags & {"b", "script", "link", "stress"}
    assert [source[:15] for source in page.sources] == ["data:image/png;"] * 2
    wanted = ["<b>run&amp;", "3<stress", number(result.estimate), "seed = 7", *result.warnings]
    wanted += [f"{-special.ndtri(result.estimate):.3f}", "derivative", "numpy = ", "gave no output"]
    assert [text for text in wanted if text not in page.text] == []
    with pytest.raises(hpc_rare.JobError, match=r"must end in \.html"):
        hpc_rare.review(out, out / "checkpoint.h5")


@pytest.mark.parametrize(
    "method",
    [{"walks": 400}, pytest.param({"method": "bmp", "calls": 40}, marks=pytest.mark.slow)],
    ids=["walks", "bmp"],
)
def test_the_sample_of_failures_and_the_page_say_which_are_crashes(method, tmp_path):
    def g(x):
        return np.where(x[:, 1] > 2, np.nan, x[:, 0])

    keys = {"on_failure": "event", "vectorized": True, "seed": 1, **method}
    hpc_rare.probability(g, 2, above=2, out=tmp_path, **keys)
    table = hpc_rare.export(tmp_path, "failures")
    crashed = table["status"] == "failed"
    assert 0.35 < crashed.mean() < 0.65
    assert np.mean(crashed == (table["x[1]"] > 2)) > 0.95
    hpc_rare.review(tmp_path, tmp_path / "page.html")
    assert f"Crashes are {crashed.mean():.1%}" in Page(tmp_path / "page.html").text
