"""The ranking network, what it sees, and where it puts a threshold."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from hpc_rare.surrogates.ranking import learning
from hpc_rare.surrogates.ranking.boundary import Boundary, Index
from hpc_rare.surrogates.ranking.learning import Batch, fill_gradient, trained
from hpc_rare.surrogates.ranking.network import Line, Network
from tests.surrogates.laws import COIN, LOGNORMAL, NORMAL, features_of, space_of


def test_the_gradient_is_that_of_the_loss():
    rng = np.random.default_rng(1)
    features = features_of(a=LOGNORMAL | {"size": 7}, b=NORMAL, c=COIN)
    network = Network.fresh(features, Line(np.full(9, 1 / 3, np.float32)), rng)
    network = replace(
        network, weights=network.weights + 0.1 * rng.normal(size=network.weights.size)
    )
    normal, ranks = rng.standard_normal((20, 9), np.float32), rng.integers(6, size=20)
    batch = Batch.of(network, normal, ranks, failing := ranks > 3)
    batch = Batch(*(each.astype(float) for each in batch[:3]), failing)
    straddles = failing[:, None] != failing

    def loss(weights):
        other = replace(network, weights=weights)
        shown = batch.features.copy()
        shown[:, :9] += np.sum(batch.differences * other.layers.mix[:, features.shapes], axis=1)
        done = other.forward((shown @ other.first_layer()[1]).T)
        plain, veiled = done.scores, done.scores + np.log(other.veiled(done, failing).sum(axis=0))
        gaps = np.where(straddles, plain - plain[:, None], veiled - veiled[:, None])
        wanted = (1 + np.sign(ranks[:, None] - ranks)) / 2
        pairs = np.where(wanted == 0.5, learning._TIES, 1) * wanted * (1 + 2 * straddles)
        return 2 * np.mean(pairs * np.logaddexp(0, gaps))

    gradient, step = np.zeros_like(network.weights), 1e-6 * rng.normal(size=len(network.weights))
    fill_gradient(network.split(gradient), network, batch._replace(features=batch.features.copy()))
    change = (loss(network.weights + step) - loss(network.weights - step)) / 2
    assert gradient @ step == pytest.approx(change, rel=1e-5)


SLOPES = np.random.default_rng(0).uniform(-1, 1, 12)
MODELS = {
    "a sum of skewed values": (LOGNORMAL | {"cov": 1.5}, lambda x: x @ SLOPES),
    "a product of them": (LOGNORMAL | {"cov": 1.5}, lambda x: np.log(x) @ SLOPES),
    "lost capacity": (COIN, lambda x: x @ np.abs(SLOPES)),
    "the weakest link": (LOGNORMAL, lambda x: -x.min(axis=1)),
    "an angle": (NORMAL, lambda x: x @ SLOPES / np.linalg.norm(x, axis=1)),
    "a steep maximum": (NORMAL, lambda x: np.exp(9 * np.abs(x @ SLOPES))),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_model_that_is_simple_in_its_own_variables_is_learnt_from_few_points(name):
    (law, g), rng = MODELS[name], np.random.default_rng(2)
    normal = 1.5 * rng.standard_normal((1300, 12), np.float32)
    levels = g(space_of(x=law | {"size": 12}).to_physical(normal.astype(float)))
    start = Network.fresh(features_of(x=law | {"size": 12}), None, rng)
    points = Batch.of(start, normal[:300], levels[:300], levels[:300] > np.quantile(levels, 0.9))
    scores = trained(start, points, 500, 0.5, rng).scores(normal[300:])
    assert stats.spearmanr(scores, levels[300:]).statistic > 0.985


def test_a_mode_that_gives_no_sign_is_learnt_as_a_slope():
    rng = np.random.default_rng(2)
    normal = 2 * rng.standard_normal((2400, 12), np.float32)
    levels = np.where(normal[:, 1] > 2.5, 99, normal[:, 0])
    start = Network.fresh(features_of(x=NORMAL | {"size": 12}), None, rng)
    points = Batch.of(start, normal[:400], levels[:400], levels[:400] > 4)
    network, new = trained(start, points, 500, 1, rng), normal[400:]
    near = (new[:, 0] < -1) & (np.abs(new[:, 1] - 2) < 0.5)
    assert stats.spearmanr(network.scores(new[near]), new[near, 1]).statistic > 0.6
    safe = levels[400:] < 4
    shown = network.veiled_scores(new[safe], np.zeros(safe.sum(), bool))
    assert stats.spearmanr(shown, new[safe, 0]).statistic > 0.99


def test_a_state_is_seen_exactly_and_names_its_simulation():
    features, edge = features_of(x=COIN | {"size": 2}), stats.norm.isf(COIN["p"])
    normal = np.array([[edge - 1e-4, 0], [-3, 1], [edge + 1e-4, 0], [30, -30]], np.float32)
    physical, names = features.forms(normal)[0], features.names(normal)
    assert (physical[0] == physical[1]).all() and (physical[2] == physical[3]).all()
    assert names[0] == names[1] != names[2] == names[3]


@pytest.mark.parametrize(
    "law", [stats.pareto(0.5), stats.cauchy(), stats.uniform(), stats.poisson(0.01)]
)
def test_every_form_of_an_awkward_law_is_finite_and_rises(law):
    normal = np.linspace(-37, 37, 999, dtype=np.float32)[:, None]
    for form in features_of(x=law).forms(normal):
        assert np.abs(form).max() < 1e4
        assert np.diff(form[:, 0]).min() > -1e-3 and np.ptp(form) > 1


def test_the_index_of_any_rising_score_is_the_normal_value_behind_it():
    values = np.linspace(-5, 7, 20_000)
    index = Index.of(np.exp(values), stats.norm.logpdf(values) + np.log(values[1] - values[0]))
    assert index(np.exp([0, 2, 5.5])) == pytest.approx([0, 2, 5.5], abs=0.02)
    assert index(np.array([index.score_at(9)])) == pytest.approx([9])


def test_scores_keep_their_order_however_safe_they_are():
    values = np.linspace(-5, 7, 20_000)
    index = Index.of(values, stats.norm.logpdf(values) + np.log(values[1] - values[0]))
    assert (np.diff(index(np.array([-40.0, -10.0, -4.0, 0.0]))) > 3).all()


def test_the_noise_and_the_cut_are_recovered_from_held_out_points():
    rng = np.random.default_rng(3)
    indices = 4 + rng.standard_normal(1500)
    levels = np.exp(indices + 0.3 * rng.standard_normal(1500))
    boundary = Boundary.calibrated(indices, indices, levels, np.exp(4.4), np.ones(1500, dtype=bool))
    assert boundary.cut == pytest.approx(4.4, abs=0.07)
    assert boundary.noise == pytest.approx(0.3, rel=0.3)
