import numpy as np
import pytest
from scipy import special, stats

import hpc_rare
from hpc_rare import JobError
from hpc_rare.estimators.mean import Excess
from hpc_rare.estimators.tail import Tail
from hpc_rare.estimators.truncation import Truncation
from hpc_rare.walks.batch import HISTORY
from jobs.problems import spike


def mean(g, inputs=1, **keys):
    return hpc_rare.mean(g, inputs, **{"vectorized": True, "seed": 1, "confidence": 0.999, **keys})


def pareto(index, **keys):
    def exact(thresholds, rng):
        return np.maximum(thresholds, 1) * (1 + rng.pareto(index, len(thresholds)))

    return mean(lambda x: x, {"x": stats.pareto(index)}, sampler=exact, **keys)


@pytest.mark.parametrize(
    ("g", "keys", "truth", "width"),
    [
        (lambda x: x[:, 0] - 7, {}, -7, 0.15),
        (lambda x: x[:, 0], {"above": 4}, 4.2256, 0.04),
        (lambda x: x[:, 0], {"below": -4}, -4.2256, 0.04),
        (lambda x: np.floor(x[:, 0]), {}, -0.5, 0.15),
        (lambda x: np.floor(x[:, 0]), {"ties": "strict"}, -0.5, 0.15),
        (lambda x: np.exp(5 * x[:, 0]), {}, np.exp(12.5), 2e5),
        (lambda x: 1 - np.exp(-5 * x[:, 0]), {}, 1 - np.exp(12.5), 2e5),
        (lambda x: 2000 + 6 * x[:, 0], {"log_output": True}, 2018, 1),
        (lambda x: np.where(x[:, 0] > 0, -3000, -np.inf), {"log_output": True}, -3000.693, 0.2),
    ],
    ids=["negative", "above", "below", "stairs", "strict", "deep", "deep below", "log", "log 0"],
)
def test_known_means(g, keys, truth, width):
    low, high = mean(g, **keys).interval
    assert low < truth < high < low + width


def test_the_spike_is_not_missed():
    inputs = {"x": {"distribution": "uniform", "lower": -0.5, "upper": 0.5, "size": 20}}
    result = mean(spike, inputs, walks=2000)
    assert 10 < result.interval[0] < 101 < result.interval[1]
    assert not result.warnings


@pytest.mark.slow
def test_the_variance_of_proposition_4_10():
    results = [pareto(3, walks=200, depth=5, seed=seed) for seed in range(100)]
    estimates, variance = [result.estimate for result in results], 1.5 * 0.5**2 / (400 - 1.5)
    assert np.mean(estimates) == pytest.approx(1.5, abs=3.5 * np.sqrt(variance / 100))
    assert np.var(estimates) == pytest.approx(variance, rel=3.5 * np.sqrt(2 / 100))
    assert np.mean([(r.cov * r.estimate) ** 2 for r in results]) == pytest.approx(variance, rel=0.2)


def test_the_variance_of_proposition_4_13():
    result, gamma = pareto(3, walks=4000, batch_size=10, truncation="geometric"), (10 + 1) / 2
    variance = 400 * (result.cov * result.estimate) ** 2
    assert variance == pytest.approx(1.5 * 0.5**2 / (2 * gamma - 1.5), rel=0.4)
    assert result.interval[0] < 1.5 < result.interval[1]


def test_the_optimal_cut_beats_the_geometric_one():
    index, size, scouts = 3, 10, 2000
    history = np.zeros(30 * scouts, HISTORY)
    history["level"] = np.exp(np.arange(len(history)) / scouts / index)
    history["walk"] = np.arange(len(history)) % scouts
    scout = Excess(Tail(history, scouts, history["level"][-scouts]), 1.0)

    def cost_times_variance(law):  # By Proposition 4.11.
        survival, ratio = (
            np.exp(law.log_survival(1500)),
            index * (size - 1) ** 2 / (size * (index * size - 2)),
        )
        q = 2 / ((index - 1) * (index * size - 2)) * ratio ** np.arange(1500)
        return (size - 1 + survival.sum()) * (np.sum(q / survival) - 1 / (index - 1) ** 2)

    optimal = cost_times_variance(Truncation.optimal(size, scout))
    assert optimal < 0.5 * cost_times_variance(Truncation.geometric(size))
    result = pareto(index, walks=1000, batch_size=size, truncation="optimal", depth=10)
    assert result.interval[0] < 1.5 < result.interval[1]


@pytest.mark.parametrize("log_output", [False, True])
def test_a_fixed_budget(log_output):
    result = mean(lambda x: x[:, 0], calls=60_000, batch_size=10, log_output=log_output)
    assert 30_000 < result.calls <= 60_000
    assert result.interval[0] < 0.5 * log_output < result.interval[1]


@pytest.mark.parametrize(
    ("index", "warning"), [(3, None), (1.5, "likely infinite"), (0.8, "mean is infinite")]
)
def test_the_tail_index(index, warning):
    result = pareto(index, walks=500)
    if index > 1:
        assert result.details["tail_index"] == pytest.approx(index, rel=3.5 / np.sqrt(3300))
    assert warning in result.warnings[-1] if warning else not result.warnings


def test_outputs_that_say_nothing():
    constant = mean(lambda x: 3 + 0 * x[:, 0], walks=200)
    assert (constant.estimate, len(constant.warnings)) == (3, 1)
    assert mean(lambda x: special.ndtr(x[:, 0]), above=2, walks=200).estimate is None
    assert mean(lambda x: np.where(x[:, 0] > 2, np.inf, x[:, 0]), walks=200).estimate is None


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"on_failure": "safe"}, "needs an output"),
        ({"calls": 100}, "does not pay"),
        ({"calls": 10**5, "walks": 100}, "method.walks: does not go"),
        ({"truncation": "optimal", "above": 1}, "goal.above: does not go"),
        ({"tail": "upper"}, "goal.tail: would be ignored"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(JobError, match=message):
        mean(np.sum, **keys)


def test_a_relative_error_on_a_mean_of_zero_gives_up():
    result = mean(lambda x: x[:, 0], cov=0.05, depth=10)
    assert result.interval[0] < 0 < result.interval[1]
    assert "near 0" in result.warnings[0]
