import numpy as np
import pytest
from scipy import stats

import hpc_rare
from benchmarks.noise import gamble_truth
from hpc_rare import JobError, ModelError
from hpc_rare.models.paths import _mix, _normals
from tests.commands import ROOT


def losing_game(x, noise):
    return x + np.where(noise > stats.norm.isf(0.3), 1, -1)


def wealth(x):
    return x[:, 0]


@pytest.mark.parametrize("ties", ["poisson", "strict", "non-strict"])
def test_gamblers_ruin(ties):
    result = hpc_rare.path_probability(
        1, losing_game, wealth, above=14.5, ties=ties, walks=2000, seed=1
    )
    assert result.estimate == pytest.approx((7 / 3 - 1) / ((7 / 3) ** 15 - 1), rel=3.5 * result.cov)


def test_the_double_well_and_its_atom(tmp_path):
    result = hpc_rare.run(ROOT / "jobs/double_well.toml", out=tmp_path, walks=20_000, workers=2)
    assert result.estimate == pytest.approx(0.0591, rel=3.5 * result.cov)
    atom = hpc_rare.load(tmp_path, above=0.05)
    assert atom.estimate == pytest.approx(0.3955, rel=3.5 * atom.cov)
    with pytest.raises(JobError, match=r"goal\.above"):
        hpc_rare.run(ROOT / "jobs/double_well.toml", out=tmp_path, above=2)


def test_the_noise_is_normal_and_independent():
    keys = _mix(np.arange(50_000, dtype=np.uint64))
    noise = np.hstack([_normals(keys, time, 2) for time in range(3)])
    assert stats.kstest(noise.ravel(), "norm").pvalue > 1e-3
    assert np.abs(np.corrcoef(noise.T) - np.eye(6)).max() < 4 / np.sqrt(50_000)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda x, noise: x, "has not ended"),
        (lambda x, noise: x[:, 0], "model.step returned shape"),
        (lambda x: x, "model.step failed"),
    ],
)
def test_bad_steps(step, message):
    with pytest.raises(ModelError, match=message):
        hpc_rare.path_probability([0.5], step, wealth, max_steps=50)


def seeded_game(x, seeds):
    return x + np.where(seeds[:, None] % 10 < 3, 1, -1)


@pytest.mark.parametrize(("step", "seeded"), [(losing_game, False), (seeded_game, True)])
def test_a_horizon(step, seeded):
    keys = {"above": 9, "horizon": 20, "stochastic": seeded, "seed": 1}
    result = hpc_rare.path_probability(0, step, wealth, **keys)
    assert result.estimate == pytest.approx(gamble_truth(0.3, 9, 20), rel=3.5 * result.cov)
    assert result.cov < 0.25


def test_a_step_with_noise_of_its_own_is_refused():
    def step(x, noise):
        return x + np.random.default_rng().standard_normal(x.shape)

    with pytest.raises(JobError, match="random numbers of its own"):
        hpc_rare.path_probability(1, step, wealth, above=9)


def test_a_step_that_ignores_its_seed_is_refused():
    with pytest.raises(JobError, match="ignores its seed"):
        hpc_rare.path_probability(1, lambda x, seed: x + 1, wealth, above=9, stochastic=True)


def test_paths_that_pass_only_by_a_lucky_jump_bring_a_warning():
    keys = {"above": 8.5, "horizon": 20, "seed": 1}
    result = hpc_rare.path_probability(0, lambda x, noise: 0.8 * x + noise, wealth, **keys)
    assert "more often low than high" in " ".join(result.warnings)
