"""Ordinary uses of each method, held to exact laws."""

import numpy as np
import pytest
from scipy import special, stats

import hpc_rare

KEYS = {"vectorized": True, "seed": 1}


@pytest.mark.parametrize("method", ["form", "sorm"])
@pytest.mark.parametrize(
    ("g", "above", "truth"),
    [
        (lambda x: np.abs(x[:, 0]), 5, 2 * special.ndtr(-5)),
        (lambda x: x.max(axis=1), 1, 1 - special.ndtr(1) ** 2),
        (lambda x: -np.abs(x[:, 0]), -2, 1 - 2 * special.ndtr(-2)),
        (
            lambda x: np.maximum(x[:, 0], x @ [0.9, 0.19**0.5]),
            2,
            1 - stats.multivariate_normal(cov=[[1, 0.9], [0.9, 1]]).cdf([2, 2]),
        ),
    ],
)
def test_planes_are_combined_exactly(method, g, above, truth):
    found = hpc_rare.probability(g, 2, above=above, method=method, starts=9, **KEYS)
    assert found.estimate == pytest.approx(truth, rel=1e-3)


def test_each_design_point_has_its_own_curvature(tmp_path):
    def g(x):
        return np.maximum(x[:, 0] - 0.2 * x[:, 1] ** 2, -x[:, 0] + 0.05 * x[:, 1] ** 2)

    found = hpc_rare.probability(g, 2, above=4, method="sorm", out=tmp_path, **KEYS)
    assert found.estimate == pytest.approx(special.ndtr(-4) * (2.6**-0.5 + 0.6**-0.5), rel=1e-2)


@pytest.mark.parametrize("keys", [{}, {"grain": "evaluation"}, {"workers": 2}])
def test_a_stopped_monte_carlo_gives_its_draws_so_far(keys, tmp_path):
    keys = {"above": 1, "method": "monte-carlo", "calls": 5000} | KEYS | keys
    for cap in (900, 1700):
        found = hpc_rare.probability(lambda x: x[:, 0], 1, max_calls=cap, out=tmp_path, **keys)
        assert found == hpc_rare.load(tmp_path)
        assert found.details["failures"] / found.estimate == pytest.approx(cap)
        assert found.estimate == pytest.approx(special.ndtr(-1), rel=3.5 * found.cov)
    whole = hpc_rare.probability(lambda x: x[:, 0], 1, **keys)
    resumed = hpc_rare.probability(lambda x: x[:, 0], 1, out=tmp_path, **keys)
    assert resumed.estimate == whole.estimate


@pytest.mark.parametrize(
    ("function", "sign", "keys"),
    [
        (hpc_rare.mean, 1, {"above": 3}),
        (hpc_rare.mean, -1, {"below": -3}),
        (hpc_rare.quantile, 1, {"probability": special.ndtr(-3)}),
        (
            hpc_rare.quantile,
            -1,
            {"probability": special.ndtr(-3), "tail": "lower", "modes": "trust"},
        ),
    ],
)
def test_failures_follow_the_law_given_the_event(function, sign, keys, tmp_path):
    found = function(lambda x: x, {"x": stats.norm()}, out=tmp_path, **KEYS, **keys)
    edge = 3 if function is hpc_rare.mean else sign * found.estimate
    shares = special.ndtr(-sign * hpc_rare.export(tmp_path, "failures")["x"]) / special.ndtr(-edge)
    # The shares are uniform. States are relatives, and about three count as one.
    assert len(shares) > 1000
    assert shares.mean() == pytest.approx(0.5, abs=3.5 * (3 / 12 / len(shares)) ** 0.5)


def test_drivers_are_set_beside_the_density_and_not_the_rough_laws(tmp_path):
    hpc_rare.probability(
        lambda a, b: a,
        {"a": stats.norm(0, 3), "b": stats.norm(0, 3)},
        log_density=lambda a, b: -(a**2 + (b - 2) ** 2) / 2,
        above=3,
        walks=2000,
        out=tmp_path,
        **KEYS,
    )
    drivers = hpc_rare.export(tmp_path, "drivers")
    assert drivers["usual_median"] == pytest.approx([0, 2], abs=0.1)
    assert drivers["shift"] == pytest.approx([3.28, 0], abs=0.25)


@pytest.mark.parametrize(
    ("pilot", "calls"),
    [({}, 8000), ({"walks": 500}, 8000), ({"above": 2}, 40_000)],
    ids=["large", "one batch", "short of the event"],
)
def test_a_given_pilot_does_not_spoil_importance(pilot, calls, tmp_path):
    def g(x):
        return x.sum(axis=1) / 2

    hpc_rare.probability(g, 4, out=tmp_path, **{"above": 4.5} | pilot, **KEYS)
    keys = {"above": 4.5, "method": "importance", "calls": calls, "pilot": tmp_path}
    found = hpc_rare.probability(g, 4, **keys, **KEYS)
    assert (found.warnings, found.calls) == ([], calls)
    assert found.cov < 0.025
    assert found.estimate == pytest.approx(special.ndtr(-4.5), rel=3.5 * found.cov)


@pytest.mark.parametrize(
    ("given", "law"),
    [
        ({"distribution": "beta", "mean": 0.5, "std": 0.01}, stats.beta(1249.5, 1249.5)),
        ({"distribution": "gamma", "shape": 900, "scale": 1, "upper": 2000}, stats.gamma(900)),
        (stats.Uniform(a=2, b=3), stats.uniform(2, 1)),
        (stats.truncnorm(-50, 50), stats.norm()),
    ],
)
def test_lipschitz_takes_any_bounded_law(given, law, tmp_path):
    keys = {"method": "lipschitz", "constant": 1, "calls": 40, "out": tmp_path}
    found = hpc_rare.probability(lambda x: x, {"x": given}, above=law.isf(1e-4), **keys, **KEYS)
    assert found.bounds[0] <= 1e-4 <= found.bounds[1] < 1.1 * found.bounds[0]
    assert hpc_rare.load(tmp_path) == found


@pytest.mark.parametrize(("digits", "warns"), [(6, False), (1, True)])
def test_equal_outputs_warn_only_where_they_show_a_step(digits, warns, tmp_path, small_populations):
    points = np.random.default_rng(0).normal(size=(40, 2)) * 2.5
    points = np.vstack([points, points + 1e-8])
    table = np.column_stack([points, points.sum(axis=1).round(digits)])
    np.savetxt(tmp_path / "runs.csv", table, header="x[0] x[1] output")
    keys = {"above": 4, "method": "bmp", "calls": 0, "data": tmp_path / "runs.csv", "seed": 1}
    assert ("same output" in " ".join(hpc_rare.probability(None, 2, **keys).warnings)) == warns
