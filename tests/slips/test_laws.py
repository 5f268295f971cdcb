"""No key of a law is dropped, and a likely slip is named with its likely meaning."""

import numpy as np
import pytest
from scipy import special, stats

import hpc_rare
from hpc_rare import JobError
from hpc_rare.job.file import read_tables
from hpc_rare.job.law import read_law


def warnings_of(law):
    keys = {"above": -1e9, "method": "monte-carlo", "calls": 10, "seed": 1}
    return " ".join(hpc_rare.probability(lambda x: 0.0, {"x": law}, **keys).warnings)


@pytest.mark.parametrize(
    ("table", "median"),
    [
        ({"distribution": stats.norm(), "loc": 5}, 5),
        ({"distribution": stats.norm, "loc": 5, "scale": 2}, 5),
        ({"distribution": stats.norm(5), "loc": 5}, 5),
        ({"distribution": stats.Normal(), "lower": 0}, special.ndtri(0.75)),
    ],
)
def test_keys_beside_a_scipy_law_count(table, median):
    assert read_law("x", table)[1](np.zeros(1)) == pytest.approx(median)


@pytest.mark.parametrize(
    ("law", "key"),
    [
        (stats.norm(1, 2), "scale"),
        (stats.norm(), "mean"),
        (stats.Normal(), "mu"),
        (stats.t(3), "df"),
    ],
)
def test_or_are_refused(law, key):
    with pytest.raises(JobError, match=f"inputs.x.{key}"):
        read_law("x", {"distribution": law, key: 7})


@pytest.mark.parametrize(
    ("law", "meaning"),
    [
        ({"distribution": "normal", "mean": 100, "cov": 7}, "write 0.07"),
        ({"distribution": "lognormal", "mean": 30, "cov": 15}, "write 0.15"),
        ({"distribution": "gumbel", "mean": 2.1e11, "std": 0.05}, "write cov = 0.05"),
        ({"distribution": "lognormal", "log_mean": 30, "log_std": 4}, "write mean and std"),
        ({"distribution": "weibull", "shape": 350, "scale": 12}, "swapped"),
        (stats.truncnorm(90, 110, 100, 5), "physical units"),
        (stats.weibull_min(2, 100), "scale = 100 may be meant"),
    ],
)
def test_slips(law, meaning):
    assert meaning in warnings_of(law)


@pytest.mark.parametrize(
    "law",
    [
        {"distribution": "normal", "mean": 100, "std": 700},
        {"distribution": "lognormal", "mean": 1e-6, "cov": 1.5},
        {"distribution": "lognormal", "log_mean": 26, "log_std": 0.1},
        {"distribution": "normal", "mean": 2.1e11, "cov": 1e-13},
        stats.weibull_min(2, 100, 1),
    ],
)
def test_unusual_laws_can_be_written_without_a_warning(law):
    assert not warnings_of(law)


@pytest.mark.parametrize("df", [0.7, 5, 300])
def test_the_tail_of_a_law_that_knows_only_its_density(df):
    class Student(stats.rv_continuous):
        def _logpdf(self, x):
            return stats.t.logpdf(x, df)

        def _ppf(self, q):
            return stats.t.ppf(q, df)

    scores = np.array([4.5, 7, 12, 20])
    values = read_law("x", Student()())[1](scores)
    assert stats.t.logsf(values, df) == pytest.approx(special.log_ndtr(-scores), abs=1e-4)


@pytest.mark.parametrize(
    "text",
    [
        ".".join(["a"] * 15_000) + " = 1",
        "[" + " . ".join(['"a b"'] * 15_000) + "]",
        "x = {" + ".".join(["'a'"] * 15_000) + " = 1}",
    ],
    ids=["bare", "header", "inline"],
)
def test_a_deeply_dotted_key(tmp_path, text):
    (tmp_path / "job.toml").write_text(text)
    with pytest.raises(JobError, match="nested more than"):
        read_tables(tmp_path / "job.toml")


def test_dots_in_text_are_no_keys(tmp_path):
    dots = ".a" * 100
    (tmp_path / "job.toml").write_text(f"# {dots}\na = '{dots}'\nb = '''\n{dots}'''\n")
    assert read_tables(tmp_path / "job.toml") == {"a": dots, "b": dots}
    with pytest.raises(JobError, match="nested more than"):
        read_tables(tmp_path / "job.toml", [f"run{dots}=1"])
