import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import hpc_rare
from hpc_rare import JobError, RunError
from hpc_rare.methods.lipschitz.chains import masses_from, variance_of
from hpc_rare.methods.lipschitz.tree import INSIDE
from hpc_rare.reading.run import Run
from tests.commands import ROOT

PAPER = ROOT / "jobs/lipschitz.toml"
UNIT = {"distribution": "uniform", "lower": 0, "upper": 1}


def bound(g, inputs, **keys):
    return hpc_rare.probability(
        g, inputs, **{"method": "lipschitz", "vectorized": True, "seed": 1, **keys}
    )


def test_the_papers_example():
    for calls, bounds in ((8, (1.26684e-3, 3.50416e-3)), (26, (2.06938e-3, 2.08592e-3))):
        assert hpc_rare.run(PAPER, out=None, order="level", calls=calls).bounds == pytest.approx(
            bounds, rel=1e-5
        )
    level, heaviest = (
        hpc_rare.run(PAPER, out=None, order=order) for order in ("level", "heaviest")
    )
    assert (
        level.bounds[0] <= heaviest.bounds[0] < 2.08093e-3 < heaviest.bounds[1] <= level.bounds[1]
    )
    assert (heaviest.calls, heaviest.details["bounds_are"]) == (35, "certain")


@given(
    st.integers(1, 3), st.integers(0, 10**6), st.sampled_from(["heaviest", "level"]), st.booleans()
)
def test_the_truth_is_always_within_bounds_that_only_tighten(dimension, seed, order, below):
    """A random zigzag of the inputs' weighted sum, whose law is known exactly (Irwin and Hall)."""
    rng = np.random.default_rng(seed)
    widths, lows = rng.uniform(0.1, 5, dimension), rng.normal(size=dimension)
    knots, heights, level = np.linspace(0, dimension, 7), rng.normal(size=7), rng.normal()
    slopes = np.diff(heights) / np.diff(knots)
    crossings = np.clip(knots[:-1] + (level - heights[:-1]) / slopes, knots[:-1], knots[1:])
    cdf = stats.irwinhall(dimension).cdf
    above = np.where(
        slopes > 0, cdf(knots[1:]) - cdf(crossings), cdf(crossings) - cdf(knots[:-1])
    ).sum()

    each = np.abs(slopes).max() / widths
    result = bound(
        lambda v: np.interp(((v - lows) / widths).sum(axis=1), knots, heights),
        {f"x{i}": stats.uniform(lows[i], widths[i]) for i in range(dimension)},
        constant=each if seed % 2 else each.sum(),
        calls=int(rng.integers(8, 400)),
        order=order,
        **{"below" if below else "above": level},
    )
    truth = 1 - above if below else above
    assert result.bounds[0] - 1e-14 <= truth <= result.bounds[1] + 1e-14
    _, low, high = np.array(result.details["history"]).T
    assert np.all(np.diff(low) >= 0)
    assert np.all(np.diff(high) <= 0)


def test_far_in_the_tail_and_down_to_floating_point():
    inputs = {"x": {"distribution": "normal", "mean": 0, "std": 1, "lower": -35, "upper": 35}}
    result = bound(lambda x: x, inputs, above=30.1, constant=1, calls=10_000)
    assert result.calls < 200
    assert result.bounds[0] < special.ndtr(-30.1) < result.bounds[1] < result.bounds[0] * (1 + 1e-8)


def test_more_calls_continue_the_same_tree(tmp_path):
    keys = {
        "g": lambda x: x.sum(axis=1),
        "inputs": {"x": {**UNIT, "size": 2}},
        "above": 1.7,
        "constant": 2,
    }
    bound(**keys, calls=37, out=tmp_path)
    assert bound(**keys, calls=300, out=tmp_path) == bound(**keys, calls=300)


def test_a_constant_that_is_too_small_stops_the_run(tmp_path):
    keys = {"g": lambda x: 3 * x, "inputs": {"x": UNIT}, "above": 1, "calls": 20, "out": tmp_path}
    with pytest.raises(RunError, match=r"between \[0.25\] and \[0.75\].* at least 3\b"):
        bound(**keys, constant=2)
    assert bound(**keys, constant=3).estimate == pytest.approx(2 / 3, abs=1e-3)


@pytest.mark.parametrize(
    ("inputs", "keys", "message"),
    [
        (1, {}, "Truncate it"),
        ({"x": stats.gumbel_r()}, {}, "Truncate it"),
        ({"x": stats.gamma(2)}, {}, "Truncate it"),
        ({"x": {**UNIT, "size": 11}}, {}, "first split alone"),
        ({"x": UNIT}, {"constant": [1, 2]}, "one for each input"),
        ({"x": UNIT}, {"constant": None}, "method.constant: is missing"),
        ({"x": UNIT}, {"chains": 500}, "would ignore"),
    ],
)
def test_refusals(inputs, keys, message):
    with pytest.raises(JobError, match=message):
        bound(np.sum, inputs, **{"above": 1, "constant": 1, **keys})


def test_a_density_and_the_variance_of_theorem_4_4(tmp_path):
    keys = {"above": 1.8, "constant": 2, "calls": 60, "out": tmp_path}
    result = bound(
        lambda a, b: a + b,
        {"a": UNIT, "b": UNIT},
        log_density=lambda a, b: np.log(a + b + 1e-300),
        **keys,
    )
    assert result.interval[0] < result.bounds[0] < 0.02 * (2 - 0.4 / 3) < result.bounds[1]
    assert hpc_rare.load(tmp_path) == result

    tree = Run.open(tmp_path).findings.tree
    shares = np.random.default_rng(1).dirichlet(np.ones(4), len(tree.parents))
    masses, leaves = masses_from(tree, shares), np.flatnonzero(tree.label == INSIDE)

    def branch(cube):
        return {cube} | branch(tree.parents[(cube - 1) // 4]) if cube else set()

    as_printed = sum(
        masses[u]
        * masses[v]
        * (sum(1 / shares.flat[w - 1] - 1 for w in branch(u) & branch(v)) - (u != v))
        for u in leaves
        for v in leaves
    )
    assert variance_of(tree, shares, tree.label == INSIDE) == pytest.approx(as_printed)


def test_a_copula():
    inputs = {
        name: {"distribution": "normal", "mean": 0, "std": 1, "lower": -7, "upper": 7}
        for name in "ab"
    }
    keys = {
        "above": 6,
        "constant": 2,
        "calls": 300,
        "pearson": [["a", "b", 0.6]],
        "confidence": 0.999,
    }
    result = bound(lambda a, b: a + b, inputs, **keys)
    assert result.interval[0] < special.ndtr(-6 / np.sqrt(3.2)) < result.interval[1] < 1e-2
    assert result.details["bounds_are"] == "estimated"
