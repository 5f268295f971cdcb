import csv

import numpy as np
import pytest
from scipy import special, stats

import hpc_rare
from hpc_rare import JobError

KEYS = {"method": "bmp", "vectorized": True, "seed": 1, "calls": 32, "points": 4}


def product(a, b):
    return a * b


INPUTS = {"a": stats.lognorm(0.3), "b": stats.lognorm(0.4)}


def tail(threshold):
    return special.ndtr(-np.log(threshold) / 0.5)


def assert_covers(result, truth):
    assert result.interval[0] < truth < result.interval[1]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    out = tmp_path_factory.mktemp("bmp")
    return out, hpc_rare.probability(
        product, INPUTS, above=[5, 15], out=out, confidence=0.999, **KEYS
    )


@pytest.mark.slow
def test_a_rare_probability_from_few_calls(stored):
    out, result = stored
    assert (result.calls, result.warnings) == (32, [])
    assert (
        result.cov
        == np.hypot(result.details["surrogate_cov"], result.details["sampling_cov"])
        < 0.05
    )
    for row in result.details["thresholds"]:
        assert row["interval"][0] < tail(row["threshold"]) < row["interval"][1]
    assert hpc_rare.load(out) == result
    assert_covers(hpc_rare.load(out, quantile=tail(10)), 10)
    with pytest.raises(JobError, match="only explored"):
        hpc_rare.load(out, above=30)
    curve = hpc_rare.export(out, "curve")
    assert curve["probability"] == pytest.approx(tail(curve["threshold"]), rel=0.2)


def test_another_runs_simulations_with_no_new_call(stored):
    keys = {**KEYS, "calls": 0, "data": stored[0], "confidence": 0.999}
    del keys["vectorized"]
    result = hpc_rare.probability(None, dict(reversed(INPUTS.items())), above=15, **keys)
    assert result.calls == 0
    assert_covers(result, tail(15))


@pytest.mark.parametrize(
    "keys",
    [
        {"criterion": "i-alpha", "design": "sobol", "covariance": "gauss", "trend": "linear"},
        {"criterion": "j-alpha", "design": "lhs", "fit": "leave-one-out", "workers": 2},
    ],
)
@pytest.mark.slow
def test_a_quantile_with_correlated_and_bounded_inputs(keys):
    inputs = {"a": stats.norm(), "b": stats.norm(), "c": stats.uniform()}
    keys = {
        **KEYS,
        **keys,
        "calls": 40,
        "points": 8,
        "pearson": [["a", "b", 0.5]],
        "confidence": 0.999,
    }
    result = hpc_rare.quantile(
        lambda a, b, c: a + b + c, inputs, probability=1e-6, tail="lower", **keys
    )
    shifts = (np.arange(1000) + 0.5) / 1000
    low, high = (special.ndtr((end - shifts) / np.sqrt(3)).mean() for end in result.interval)
    assert 0.5e-6 < low < 1e-6 < high < 2e-6


@pytest.mark.slow
def test_it_stops_by_itself_and_extends(tmp_path):
    seen = []

    def g(x):
        seen.extend(map(tuple, x))
        return x[:, 0] + x[:, 0] ** 3 / 50

    keys = {**KEYS, "calls": 9, "above": 5.28, "out": tmp_path, "cov": 0.05}
    assert "too few" in " ".join(hpc_rare.probability(g, 1, **keys).warnings)
    result = hpc_rare.probability(g, 1, **{**keys, "calls": 200})
    assert len(set(seen)) == len(seen) == result.calls < 70
    assert result.estimate == pytest.approx(special.ndtr(-4), rel=0.05)


@pytest.mark.parametrize("method", ["bmp", "meta-is"])
@pytest.mark.slow
def test_the_interval_covers_a_failing_region_that_counts_as_the_event(method):
    def g(x):
        return np.where(x[:, 1] > 3, np.nan, x[:, 0])

    keys = {**KEYS, "method": method, "calls": 48, "points": 9}
    result = hpc_rare.probability(g, 2, above=4, on_failure="event", **keys)
    assert_covers(result, special.ndtr([-3, -4]).sum())
    assert result.cov > 1 if method == "meta-is" else result.cov < 0.1


@pytest.mark.parametrize(
    "g",
    [lambda x: x[:, 0].round(2), lambda x: np.minimum(x[:, 0], 4.001)],
    ids=["rounded", "capped"],
)
@pytest.mark.slow
def test_equal_outputs_at_the_threshold_warn(g):
    assert "rounded, stepped" in " ".join(hpc_rare.probability(g, 2, above=4, **KEYS).warnings)


@pytest.mark.slow
def test_simulations_of_another_model_warn(stored):
    def warnings(g):
        keys = {**KEYS, "calls": 1, "data": stored[0]}
        return " ".join(hpc_rare.probability(g, INPUTS, above=15, **keys).warnings)

    assert "another model" in warnings(lambda a, b: 1.1 * a * b)
    assert not warnings(product)


def test_failed_simulations_are_left_out_and_not_repeated():
    seen = []

    def g(x):
        seen.extend(map(tuple, x))
        return np.where(x[:, 1] > 1, np.nan, x[:, 0])

    result = hpc_rare.probability(g, 2, above=4, on_failure="safe", **KEYS)
    assert 0 < result.failed_calls < len(set(seen)) / 3
    assert result.estimate == pytest.approx(special.ndtr(-4), rel=0.05)
    assert result.interval[0] < 0.92 * special.ndtr(-4)


@pytest.mark.parametrize(
    "g",
    [lambda x: 0 * x[:, 0], lambda x: np.tanh(x[:, 0]), lambda x: 3 * np.sin(40 * x.prod(axis=1))],
    ids=["constant", "bounded", "rough"],
)
def test_models_that_it_cannot_learn_warn(g):
    assert hpc_rare.probability(g, 2, above=2.9, **{**KEYS, "points": 12}).warnings


def test_designing_from_a_walks_run(tmp_path):
    hpc_rare.probability(product, INPUTS, above=15, vectorized=True, seed=1, out=tmp_path)
    points = hpc_rare.design(tmp_path, 5)
    assert len(set(points["a"])) == 5
    assert product(**points) == pytest.approx(15, rel=0.1)


@pytest.mark.slow
def test_simulating_by_hand(project):
    project.job("")
    text = (project / "job.toml").read_text().partition("walks = ")[0]
    project.write("job.toml", text + 'name = "bmp"\ncalls = 0\ndata = "runs.csv"\n[run]\nseed = 1')
    project.write("runs.csv", "B;A;Output\n")
    assert project.run()["estimate"] is None
    for count in (12, 18):
        rows = csv.DictReader(
            project.call("design", "runs/job", f"--points={count}").stdout.splitlines()
        )
        with (project / "runs.csv").open("a") as file:
            for row in rows:
                total = float(row["a"]) + float(row["b"])
                file.write(f"{row['b']};{row['a']};{total}\n".replace(".", ","))
        result = hpc_rare.run(project / "job.toml", out=project / "runs/job")
    assert result.details["existing"] == 30
    assert result.estimate == pytest.approx(special.ndtr(-4 / np.sqrt(2)), rel=3.5 * result.cov)
