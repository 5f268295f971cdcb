"""Laws, correlations and fields as codes of practice give them."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import hpc_rare
from hpc_rare import JobError
from hpc_rare.job.job import Job
from hpc_rare.methods.registry import method_tables

UNIT = {"distribution": "normal", "mean": 0, "std": 1}
FIELD = UNIT | {"size": 5, "correlation": "exponential", "length": 0.5}
SCORES = np.array([-7.0, -2, 0.3, 3, 7])


def law(name, **keys):
    return {"distribution": name, **keys}


def job(inputs, constants=(), **dependence):
    tables = {"inputs": inputs, "dependence": dependence, "goal": {"event": "pi > 3"}}
    read = Job.read(tables | {"constants": dict(constants)}, Path(), method_tables())
    if not any(hasattr(each, "support") for each in inputs.values()):
        assert (
            Job.read(read.tables(), read.problem.folder, method_tables()).tables() == read.tables()
        )
    return read


def by_moments(name, exact, **keys):
    return law(name, mean=float(exact.mean()), std=float(exact.std()), **keys), exact


@pytest.mark.parametrize(
    ("given", "exact"),
    [
        by_moments("lognormal", stats.lognorm(0.3, 200, 90), shift=200),
        by_moments("gamma", stats.gamma(4, -3, 2), shift=-3),
        (law("exponential", rate=2, shift=1), stats.expon(1, 0.5)),
        by_moments("frechet", stats.invweibull(5, 10, 90), shift=10),
        by_moments("gumbel_min", stats.gumbel_l(30, 4)),
        by_moments("gev", stats.genextreme(-0.15, 20, 3), shape=0.15),
        by_moments("gev", stats.gumbel_r(20, 3), shape=0),
        (law("gev", loc=20, scale=3, shape=-0.2), stats.genextreme(0.2, 20, 3)),
        (
            law("histogram", edges=[0, 2, 3, 4], probabilities=[0.5, 0, 0.5]),
            stats.rv_histogram(([1, 0, 1], [0, 2, 3, 4]), density=False),
        ),
        (law("table", values=[1, 10, 100], exceedance=[1, 1e-2, 1e-4]), stats.pareto(2)),
        (
            law("table", values=[0, 1, 2], exceedance=np.exp([0, -3, -6]).tolist(), upper=1),
            stats.truncexpon(3, scale=1 / 3),
        ),
        (law("table", values=[1, 3], exceedance=[1, 0]), stats.uniform(1, 2)),
        (law("exponential", mean=2, lower=3000), stats.expon(3000, 2)),
        (law("gumbel", loc=0, scale=1, lower=900), stats.expon(900)),
        (stats.exp(stats.Normal()), stats.lognorm(1)),
        (2 * stats.truncate(stats.Normal(), lb=0) + 1, stats.halfnorm(1, 2)),
    ],
)
def test_a_law_has_its_exact_quantiles_in_both_tails(given, exact):
    tails = stats.norm.sf(np.abs(SCORES))
    wanted = np.where(SCORES < 0, exact.ppf(tails), exact.isf(tails))
    assert job({"x": given}).space.laws[0](SCORES) == pytest.approx(wanted, rel=1e-5, abs=1e-9)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (law("lognormal", mean=100, std=30, shift=200), "must be above shift"),
        (UNIT | {"shift": 1}, "shift would be ignored"),
        (law("gev", mean=1, std=1, shape=0.6), "shape is below 0.5"),
        (law("histogram", edges=[0, 1], probabilities=[0.5, 0.5]), "need 3 edges"),
        (law("table", values=[1, 2], exceedance=[0.1, 0.9]), "must fall"),
        (law("table", values=[1, 2], exceedance=[3, 0.1]), "yearly rate"),
        (FIELD | {"size": 20_000, "length": 1e-4}, "so rough"),
    ],
)
def test_a_law_that_cannot_be_meant_is_refused(given, cause):
    with pytest.raises(JobError, match=cause):
        job({"x": given})


def wide_draws(read, count=40_000):
    normal = np.random.default_rng(1).standard_normal((count, read.space.dimension))
    return read.scope.values(read.scope.widen(read.space.to_physical(normal)), {})


SKEWED = law("lognormal", mean=1, cov=0.3)


@pytest.mark.parametrize(
    ("inputs", "pearson", "pairs"),
    [
        (
            {"a": SKEWED, "b": UNIT},
            {"inputs": ["b", "a"], "matrix": [[1], [0.5, 1]]},
            [("a", 0, "b", 0, 0.5)],
        ),
        (
            {"a": UNIT | {"size": 2}},
            {"inputs": "a", "matrix": np.array([[1, -0.4], [-0.4, 1]])},
            [("a", 0, "a", 1, -0.4)],
        ),
        ({"a": SKEWED | {"size": 3}}, [["a", "a", 0.6]], [("a", 0, "a", 2, 0.6)]),
        (
            {"a": UNIT | {"size": 2}, "b": UNIT | {"size": 2}},
            [["a", "b", 0.6]],
            [("a", 1, "b", 1, 0.6), ("a", 0, "b", 1, 0)],
        ),
        (
            {"a": FIELD | {"distribution": "lognormal", "mean": 3}, "b": FIELD},
            [["a", "b", -0.5]],
            [("a", 2, "b", 2, -0.5), ("b", 0, "b", 2, np.exp(-1))],
        ),
    ],
)
def test_correlations_are_met(inputs, pearson, pairs):
    values = wide_draws(job(inputs, pearson=pearson))
    for first, i, second, j, wanted in pairs:  # Four standard errors.
        found = np.corrcoef(values[first][:, i], values[second][:, j])[0, 1]
        assert found == pytest.approx(wanted, abs=0.02)


@pytest.mark.parametrize(
    ("inputs", "pearson", "cause"),
    [
        ({"a": UNIT, "b": UNIT}, {"inputs": ["a", "b"], "matrix": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"a": UNIT, "b": UNIT}, {"inputs": ["a", "b"], "matrix": [[4, 1], [1, 4]]}, "diagonal"),
        ({"a": UNIT | {"size": 4}}, [["a", "a", -0.5]], "cannot all hold.*eigenvalue of -0.5"),
        ({"a": SKEWED | {"cov": 1, "size": 4}}, [["a", "a", -0.3]], r"is valid.*about 35% weaker"),
        ({"a": FIELD, "b": FIELD | {"length": 1}}, [["a", "b", 0.5]], "the same positions"),
        ({"a": FIELD, "b": UNIT}, [["a", "b", 0.5]], "its mean as a formula"),
        ({"a": UNIT}, {"inputs": [], "matrix": []}, "two or more inputs"),
        (
            {"a": FIELD, "b": FIELD | law("lognormal", mean=1, std="0.1 + position")},
            [["a", "b", -0.5]],
            "Give a `spearman`",
        ),
    ],
)
def test_correlations_that_cannot_hold_are_refused(inputs, pearson, cause):
    with pytest.raises(JobError, match=cause):
        job(inputs, pearson=pearson)


def test_a_field_with_a_trend_and_an_uncertain_mean():
    soil = FIELD | {"extent": 8, "length": 4, "mean": "level + slope * position"}
    values = wide_draws(job({"soil": soil, "level": UNIT | {"std": 2}}, {"slope": 0.5}))["soil"]
    assert values.mean(axis=0) == pytest.approx([0, 1, 2, 3, 4], abs=4 * (5 / 40_000) ** 0.5)
    assert np.cov(values.T)[0, [0, 2]] == pytest.approx([5, 4 + np.exp(-1)], abs=0.14)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"length": 2400}, "2,400 times"),
        ({"extent": 12_000, "length": 2.4}, "far below"),
        ({"extent": 12_000, "length": 2400}, ""),
    ],
)
def test_a_correlation_length_in_other_units_is_warned_of(keys, words):
    texts = [each.text for each in job({"t": FIELD | keys}).cautions()]
    assert [words in text for text in texts] == [True] * bool(words)


@pytest.mark.parametrize(
    "g",
    [
        lambda x: np.round(x[:, 0], 1) + x[:, 1],
        lambda x: np.round(x.sum(axis=1), 1) + 1e-9,
        lambda x: np.round(x, 1).sum(axis=1) + 1e-9,
    ],
)
def test_form_clears_rounding(g):
    result = hpc_rare.probability(g, 2, above=6, method="form", vectorized=True, seed=1)
    assert result.details["beta"] == pytest.approx(6 / 2**0.5, abs=0.1)
    assert "rounded" in " ".join(result.warnings)


@pytest.mark.parametrize("name", ["cov", "low", "lambda"])
def test_a_swept_constant_may_have_any_name(name, tmp_path):
    keys = {"event": f"yield > {name}", "sweep": {name: [1, 2]}, "walks": 200, "out": tmp_path}
    rows = hpc_rare.probability(None, {"yield": UNIT}, seed=1, **keys).details["sweep"]
    column, curve = (
        name if name == "lambda" else f"constant {name}",
        hpc_rare.export(tmp_path, "curve"),
    )
    assert [row[column] for row in rows] == curve[column].tolist() == [1, 2]
    assert rows[1]["cov"] < 1 and curve["low"][1] < stats.norm.sf(2) < curve["high"][1]


@pytest.mark.parametrize("bound", [8, 9, -9])
def test_scipys_own_truncation_far_into_a_tail(bound):
    ends = {"lb" if bound > 0 else "ub": bound}
    (marginal,) = job({"x": stats.truncate(stats.Normal(), **ends)}).space.marginals
    scores, side = np.array([-2.0, -0.3, 0.3, 2, 5]), np.sign(bound)
    exact = side * stats.norm.isf(stats.norm.sf(abs(bound)) * stats.norm.sf(scores))
    assert marginal(side * scores) == pytest.approx(exact, abs=1e-6)


def test_formulas_that_would_mislead_are_refused(tmp_path):
    (tmp_path / "mesh.csv").write_text("y,z\n0,1\n1,0\n")
    field = UNIT | {"correlation": "exponential", "length": 1, "mean": "position_y"}
    with pytest.raises(JobError, match="column y as position_x"):
        job({"f": field | {"positions": tmp_path / "mesh.csv", "columns": ["y", "z"]}})
    wear = law("histogram", edges=[0, 1, 2], probabilities=[0.9, 0.1], upper="1.5 + a / 99")
    with pytest.raises(JobError, match="can use only constants"):
        job({"a": UNIT, "wear": wear})
