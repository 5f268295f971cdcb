import numpy as np
import pytest
from scipy import special, stats

import hpc_rare
from hpc_rare import JobError, ModelError
from tests.commands import answer

INPUTS = {"a": stats.norm(), "b": {"distribution": "normal", "mean": 0, "std": 1, "size": 2}}


def estimate(g, **keywords):
    return hpc_rare.probability(g, INPUTS, **{"above": 2, "walks": 200, "seed": 1, **keywords})


def overwrites(x):
    value, x[:] = x[:, 0] - x[:, 2], 0
    return value


@pytest.mark.parametrize(
    ("g", "vectorized"),
    [
        (lambda b, a: a - b[1], False),
        (lambda a, b, gain=1: gain * (a - b[:, 1]), True),
        (lambda **inputs: inputs["a"] - inputs["b"][1], False),
        (lambda v: [v[0] - v[2]], False),
        (lambda x: x[:, :1] - x[:, 2:], True),
        (overwrites, True),
    ],
)
def test_ways_of_taking_the_inputs(g, vectorized):
    assert answer(estimate(g, vectorized=vectorized)) == answer(estimate(lambda x: x[0] - x[2]))


def test_a_misspelt_parameter():
    with pytest.raises(JobError, match="`bb` is not an input; did you mean `b`"):
        estimate(lambda a, bb: a)


def diverges(a, b):
    if np.any(a > 1.5):
        raise ArithmeticError("diverged")
    return a


@pytest.mark.parametrize("vectorized", [False, True])
def test_the_offending_input_and_its_traceback(vectorized):
    with pytest.raises(ModelError, match=r"(?s)in diverges.*diverged") as caught:
        estimate(diverges, vectorized=vectorized, grain="batch")
    assert float(str(caught.value).split("a = ")[1].split(",")[0]) > 1.5
    assert "hpc_rare" not in str(caught.value)


@pytest.mark.parametrize(
    ("g", "message"),
    [
        (lambda x: x, "returned shape"),
        (lambda x: x.sum(), "returned shape"),
        (lambda x: None, "real numbers"),
        (lambda x: x[:, 0] + 0j, "real numbers"),
    ],
)
def test_a_wrong_return_is_never_counted_as_a_crash(g, message):
    with pytest.raises(ModelError, match=message):
        estimate(g, vectorized=True, on_failure="safe")


@pytest.mark.parametrize(
    "g", [lambda a, b: np.where(a > 1, np.nan, a), lambda a, b: np.ma.masked_greater(a, 1)]
)
def test_nan(g):
    with pytest.raises(ModelError, match="NaN"):
        estimate(g, vectorized=True)


@pytest.mark.parametrize("grain", ["batch", "evaluation"])
@pytest.mark.parametrize(("sign", "goal"), [(1, {"above": 1}), (-1, {"above": None, "below": -1})])
def test_crashes_count_on_the_chosen_side(grain, sign, goal):
    crashed = []

    def g(a, b):
        crashed.extend(a[a > 1.5])
        return np.where(a > 1.5, np.nan, sign * a)

    for side, truth in (("event", special.ndtr(-1)), ("safe", special.ndtr(1.5) - special.ndtr(1))):
        crashed.clear()
        result = estimate(g, vectorized=True, on_failure=side, walks=2000, grain=grain, **goal)
        assert result.estimate == pytest.approx(truth, rel=3.5 * result.cov)
        assert result.failed_calls == len(crashed) > 0
        assert side in result.warnings[0]


def test_retries():
    seen = set()

    def flaky(a, b):
        if a > 1 and a not in seen:
            seen.add(a)
            raise OSError("no licence")
        return a

    assert answer(estimate(flaky, retries=1)) == answer(estimate(lambda a, b: a))


def test_closures_run_on_worker_processes():
    gain = 1.0
    assert answer(estimate(lambda a, b: gain * a, workers=2)) == answer(estimate(lambda a, b: a))


def test_one_input_or_all_of_them_is_not_guessed():
    with pytest.raises(JobError, match="unclear whether `b`"):
        estimate(lambda b: b.sum())


def test_discrete_inputs_are_integers_and_rare_ones_warn():
    inputs = {"k": stats.poisson(3), "broken": stats.bernoulli(1e-6), "u": stats.uniform()}
    result = hpc_rare.probability(
        lambda k, broken, u: len(range(k)) + u, inputs, above=5, walks=500, seed=1
    )
    assert [text.split()[0] for text in result.warnings] == ["inputs.broken"]
