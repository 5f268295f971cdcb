"""The ranking network, its subspace, and the weighted points that it picks."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from hpc_rare.evidence.questions import probability
from hpc_rare.surrogates.ranking import proposal
from hpc_rare.surrogates.ranking.boundary import Boundary
from hpc_rare.surrogates.ranking.network import STEEPNESS, Network, radius_input
from hpc_rare.surrogates.ranking.subspace import Subspace
from tests.evidence.samples import sample_of


def random_network(rng, dimension=7, width=3):
    network = Network.fresh(dimension, width, None, rng)
    return replace(network, weights=network.weights + 0.3 * rng.standard_normal(1, np.float32))


def test_the_gradient_is_that_of_the_loss():
    rng = np.random.default_rng(1)
    network = random_network(rng)
    network = replace(network, weights=network.weights.astype(float))
    normal, ranks = rng.standard_normal((20, 7)), rng.integers(6, size=20).astype(float)
    radii, sides = radius_input(np.sum(normal**2, axis=1), 7), 1.0 * (ranks > 3)

    def loss(weights):
        layers = (other := replace(network, weights=weights)).layers
        f = other.scores(
            normal @ layers.directions @ layers.linear + np.outer(radii, layers.radial)
        )
        pairs = (ranks[:, None] > ranks) * (1 + 2 * np.abs(sides[:, None] - sides))
        return 2 * np.mean(pairs * np.logaddexp(0, f - f[:, None]))

    gradient, step = np.zeros_like(network.weights), 1e-6 * rng.normal(size=len(network.weights))
    network._fill_gradient(network._split(gradient), normal, radii, ranks, sides)
    change = (loss(network.weights + step) - loss(network.weights - step)) / 2
    assert gradient @ step == pytest.approx(change, rel=1e-5)


def test_training_finds_the_two_directions_that_matter_from_ranks():
    rng = np.random.default_rng(2)
    plane = np.linalg.qr(rng.standard_normal((30, 2)))[0]
    normal = 2 * rng.standard_normal((600, 30), np.float32)
    levels = np.exp(5 * (normal @ plane).max(axis=1))
    network = Network.fresh(30, 30, None, rng).trained(normal, levels, levels > 1e6, 600, rng)
    basis = Subspace(network, normal).basis[:, :2]
    assert np.linalg.svd(basis.T @ plane, compute_uv=False).min() > 0.99


@pytest.mark.parametrize("dimension", [3, 4, 12])
def test_reduced_points_keep_their_law_and_their_score_when_lifted(dimension):
    rng = np.random.default_rng(dimension)
    normal = rng.standard_normal((50, dimension), np.float32)
    subspace = Subspace(random_network(rng, dimension), normal)
    reduced = rng.standard_normal((4000, subspace.dimension))
    lifted = subspace.lifted(reduced, rng)
    assert stats.kstest(np.sum(lifted**2, axis=1), stats.chi2(dimension).cdf).pvalue > 1e-3
    assert np.cov(lifted.T) == pytest.approx(np.eye(dimension), abs=4.5 * np.sqrt(2 / 4000))
    scores, gradients = subspace.scores_and_gradients(reduced)
    assert subspace.scores_of_normal(lifted) == pytest.approx(scores, abs=0.01)
    step = 0.01 * rng.standard_normal(subspace.dimension)
    change = (subspace.scores(reduced + step) - subspace.scores(reduced - step)) / 2
    assert gradients @ step == pytest.approx(change, abs=0.1 * np.abs(change).max())


def test_the_noise_and_the_cut_are_recovered_from_held_out_points():
    rng = np.random.default_rng(3)
    scores = 10 * rng.standard_normal(1500)
    levels = np.exp(scores + 3 * rng.standard_normal(1500))
    boundary = Boundary.calibrated(scores, levels, np.exp(4), np.ones(1500, dtype=bool))
    assert (boundary.cut, boundary.noise) == (pytest.approx(4, abs=0.7), pytest.approx(3, rel=0.3))


@pytest.mark.parametrize(("angle", "cut"), [(0, 4.0), (0.06, 3.8), (0.03, 4.2)])
def test_picks_are_unbiased_and_their_error_is_true_whatever_the_network(angle, cut, monkeypatch):
    monkeypatch.setattr(proposal, "_FEWEST_CANDIDATES", 1)
    monkeypatch.setattr(proposal, "_CANDIDATES_A_CALL", 15)
    rng, runs, truth = np.random.default_rng(4), 200, stats.norm.sf(4)
    direction = np.array([np.cos(angle), np.sin(angle), 0, 0, 0])
    subspace = Subspace(Network.along(direction), rng.standard_normal((9, 5), np.float32))
    boundary = Boundary(subspace.scores_of_normal(cut * direction[None])[0], 0.15 * STEEPNESS, 0)
    found = boundary.design_points(subspace, rng.standard_normal((20, 2)))
    assert np.linalg.norm(found[0], axis=1) == pytest.approx([cut], abs=0.1)
    mixture, _ = proposal.fitted_mixture(
        *found, lambda reduced: boundary.log_chances(subspace.scores(reduced)), rng
    )

    def pool():
        picks = proposal.pick(subspace, [(boundary, mixture)], 300, 0.02, rng)
        levels = subspace.lifted(picks.reduced, rng)[:, 0]
        return sample_of(levels, picks.strata)

    samples = [pool() for _ in range(runs)]
    results = [probability(sample, 4, 0.95) for sample in samples]
    ratios = np.array([sample.weights @ (sample.levels > 4) for sample in samples]) / truth
    assert abs(ratios.mean() - 1) < 3.5 * ratios.std() / np.sqrt(runs)
    claimed = np.sqrt(np.mean([result.cov**2 for result in results]))
    assert claimed == pytest.approx(ratios.std(), rel=4 / np.sqrt(2 * runs))
    low, high = np.transpose([result.interval for result in results])
    assert np.mean((low < truth) & (truth < high)) > 0.95 - 3.5 * np.sqrt(0.05 * 0.95 / runs)
    assert np.median(high - low) / truth < 1.4 * 2 * 1.96 * ratios.std()
