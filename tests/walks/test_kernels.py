"""One harness for every kernel: chains that start from a known law must keep it."""

from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

import hpc_rare
from hpc_rare import JobError, RunError
from hpc_rare.job.job import Job
from hpc_rare.methods.registry import method_tables
from hpc_rare.models.reference import Reference
from hpc_rare.walks.chains import Chains
from hpc_rare.walks.kernels import KERNELS, Move
from hpc_rare.walks.population import ranks

COUNT, LEVEL = 10_000, 1.0
MIXED = {"x": stats.gumbel_r(), "k": stats.binom(3, 0.3)}
NORMALS = {"x": stats.norm(), "k": stats.norm()}


def rotation(x, step, rng):
    return np.cos(step) * x + np.sin(step) * rng.standard_normal(x.shape)


def drift(x, step, rng):
    return rotation(x, step, rng) + 0.012


def exact_sum(thresholds, rng):
    total = stats.truncnorm(thresholds / np.sqrt(2), np.inf).rvs(len(thresholds), random_state=rng)
    across = rng.standard_normal(len(total))
    return np.column_stack([total + across, total - across]) / np.sqrt(2)


def kernel_of(inputs, table, key, value):
    tables = {"inputs": inputs, "model": {"python": "a:b"}, "goal": {"above": 1}}
    tables[table] = {key: value if isinstance(value, str) else Reference.to(key, value)}
    job = Job.read(tables, Path(), method_tables())
    return job.method.build_kernel(job.problem)


def departure(kernel, draw_reference):
    """The least p-value that chains kept above LEVEL still follow the reference law there."""
    rng = np.random.default_rng(1)
    states = kernel.draw(rng, COUNT)
    states = states[kernel.to_physical(states).sum(axis=1) > LEVEL]
    rows, before = np.arange(len(states)), kernel.to_physical(states).copy()
    bar = ranks(np.full(len(rows), LEVEL), np.inf)
    chains = Chains(rows, bar, rows, states, before.sum(axis=1), moves=-1)
    for number in range(1 if kernel.exact else 30):
        proposal = kernel.propose(rng, chains.state, Move(0.4, number, bar.real))
        chains.move(rng, proposal, kernel.to_physical(proposal.states).sum(axis=1))
    after = kernel.to_physical(chains.state)
    assert np.corrcoef(before[:, 0], after[:, 0])[0, 1] < 0.5, "the chains hardly moved"

    reference = draw_reference(rng, 20 * COUNT)
    reference = reference[reference.sum(axis=1) > LEVEL]
    views = np.array([[1, 0], [0, 1], [1, 1], [1, -1]])
    return min(stats.ks_2samp(after @ view, reference @ view).pvalue for view in views)


def independent(inputs):
    return lambda rng, n: np.column_stack([law.rvs(n, random_state=rng) for law in inputs.values()])


@pytest.mark.parametrize("name", KERNELS)
def test_built_in_kernels(name):
    assert departure(kernel_of(MIXED, "method", "kernel", name), independent(MIXED)) > 1e-3


@pytest.mark.parametrize(("key", "function"), [("kernel", rotation), ("sampler", exact_sum)])
def test_users_code(key, function):
    assert departure(kernel_of(NORMALS, "method", key, function), independent(NORMALS)) > 1e-3


def test_the_harness_catches_a_wrong_kernel():
    assert departure(kernel_of(NORMALS, "method", "kernel", drift), independent(NORMALS)) < 1e-4


@pytest.mark.slow
def test_a_density_known_up_to_a_constant():
    def log_density(x, k):  # x is gamma(3), and k is normal about x / 2.
        return 7 + 2 * np.log(x) - x - (k - x / 2) ** 2 / 2

    def draw(rng, count):
        x = rng.gamma(3, size=count)
        return np.column_stack([x, rng.normal(x / 2)])

    inputs = {"x": stats.expon(scale=3), "k": stats.norm(1, 2)}
    assert departure(kernel_of(inputs, "dependence", "log_density", log_density), draw) > 1e-3


def test_a_density_with_two_modes_of_unequal_weight():
    def log_density(x):
        return np.logaddexp(-((x + 5) ** 2) / 2, np.log(0.25) - (x - 5) ** 2 / 2)

    inputs, keys = {"x": stats.norm(0, 5)}, {"vectorized": True, "seed": 1, "walks": 2000}
    result = hpc_rare.probability(lambda x: x, inputs, above=9, log_density=log_density, **keys)
    assert result.estimate == pytest.approx(0.2 * special.ndtr(-4), rel=3.5 * result.cov)


@pytest.mark.parametrize("kernel", [*KERNELS, rotation])
def test_each_kernel_gives_the_probability_in_either_grain(kernel):
    def run(grain):
        keys = {"above": 4, "walks": 1000, "kernel": kernel, "seed": 1, "grain": grain}
        return hpc_rare.probability(lambda x: x.sum(axis=1), 2, vectorized=True, **keys)

    result = run("batch")
    assert result.estimate == pytest.approx(special.ndtr(-4 / np.sqrt(2)), rel=3.5 * result.cov)
    assert run("evaluation") == result


@pytest.mark.parametrize(
    ("keys", "error", "message"),
    [
        ({"kernel": "gibs"}, JobError, "did you mean `gibbs`"),
        ({"kernel": 5}, JobError, "not a function"),
        ({"sampler": exact_sum, "steps": 2}, JobError, "would be ignored"),
        ({"kernel": "gibbs", "log_density": np.sum}, JobError, "cannot be chosen"),
        ({"kernel": lambda x, step, rng: x[:, 0]}, RunError, "returned shape"),
        ({"kernel": lambda x, s, rng: x + s * rng.normal(size=x.shape)}, RunError, "drifts"),
        (
            {"log_density": lambda x: np.exp(-(x**2).sum(axis=1))},
            RunError,
            "a logarithm|not settle",
        ),
        ({"kernel": lambda x: x}, RunError, "method.kernel failed"),
        ({"log_density": lambda x: np.nan * x[:, 0]}, RunError, "returned nan"),
    ],
)
def test_bad_code_is_named(keys, error, message):
    with pytest.raises(error, match=message):
        hpc_rare.probability(np.sum, 2, above=3, walks=100, **keys)
