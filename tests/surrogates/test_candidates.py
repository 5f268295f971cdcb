"""Weighted points from a surrogate: walks, a mixture, the two together, and the picks from them."""

import numpy as np
import pytest
from scipy import stats

from hpc_rare.densities.product_mixture import Layout, ProductMixture
from hpc_rare.evidence.questions import probability
from hpc_rare.surrogates.ranking import allocation
from hpc_rare.surrogates.ranking.boundary import Boundary
from hpc_rare.surrogates.ranking.candidates import Candidates, mixture_for
from hpc_rare.surrogates.ranking.climbing import climb
from hpc_rare.surrogates.ranking.picking import pick
from tests.evidence.samples import sample_of
from tests.surrogates.laws import COIN, NORMAL, features_of

tail = stats.norm.sf
FEATURES = features_of(x=NORMAL | {"size": 3})


def walks(score, top, rng, count=300, features=FEATURES):
    return climb(score, features.states, (count, features.dimension), (top - 1, top), 9, rng)


def mixture_about(points, rng, components=1, features=FEATURES):
    directions = np.eye(features.dimension, 1, dtype=np.float32)
    layout = Layout(features.states, features.shapes, directions)
    return ProductMixture.seeded(layout, points.astype(np.float32), components, 1, rng)


def beyond(level, axis, rng):
    points = rng.standard_normal((500, 3))
    points[:, axis] = stats.truncnorm(level, np.inf).rvs(500, random_state=rng)
    return points


def mass(candidates, level):
    return np.exp(candidates.log_weights) @ (candidates.scores > level)


def assert_unbiased(ratios):
    assert abs(np.mean(ratios) - 1) < 3.5 * np.std(ratios) / np.sqrt(len(ratios))


def test_walks_weigh_their_tail_and_know_their_error():
    rng, ratios, variances = np.random.default_rng(1), [], []
    for _ in range(300):
        found = Candidates.of_walks([walks(lambda u: u[:, 0].astype(float), 3.5, rng, 1000)])
        ratios.append(mass(found, 3.5) / tail(3.5))
        variances.append(found.error_of_walks(found.shares(lambda s: np.where(s > 3.5, 0, -99))))
    assert_unbiased(ratios)
    assert np.sqrt(np.mean(variances)) == pytest.approx(np.std(ratios), rel=4 / np.sqrt(600))


def test_walks_over_states_keep_the_binomial_law():
    features, rng = features_of(x=COIN | {"size": 12}), np.random.default_rng(2)

    def count(normal):
        return features.states.at(normal).sum(axis=1).astype(float)

    found = [Candidates.of_walks([walks(count, 5, rng, 1000, features)]) for _ in range(40)]
    assert_unbiased([mass(each, 5) / stats.binom.sf(5, 12, 0.1) for each in found])


def test_a_mixtures_weights_are_those_of_its_draws():
    features, rng = features_of(x=NORMAL | {"size": 2}, c=COIN), np.random.default_rng(3)
    points = np.vstack([beyond(1, 0, rng), beyond(1.3, 2, rng)]) * [1, 1.3, 1]
    mixture = mixture_about(points, rng, 3, features).with_broad_twins(0.4)
    draws = mixture.draw(200_000, rng)
    weights = np.exp(-mixture.log_ratios(draws))
    for values, mean in (
        (draws[:, 0] > 1, tail(1)),
        ((draws[:, 2] > 1.29) * draws[:, 1] ** 2, COIN["p"]),
    ):
        terms = weights * values
        assert terms.mean() == pytest.approx(mean, abs=4 * terms.std() / np.sqrt(len(terms)))
        assert terms.std() < 5 * mean


def test_the_walks_cover_a_mode_that_the_mixture_lacks():
    rng = np.random.default_rng(4)
    mixture = mixture_about(beyond(4, 0, rng), rng)

    def score(normal):
        return normal[:, :2].max(axis=1).astype(float)

    found = [Candidates.drawn([walks(score, 4, rng)], mixture, 2000, score, rng) for _ in range(60)]
    assert_unbiased(ratios := [mass(each, 4) / (2 * tail(4)) for each in found])
    assert np.std(ratios) < 0.3


def test_the_mixture_keeps_a_cliff_that_the_walks_never_find():
    rng = np.random.default_rng(5)
    mixture = mixture_about(np.vstack([beyond(5.5, 0, rng), beyond(4.5, 1, rng)]), rng, 4)

    def score(normal):
        return np.where(normal[:, 1] > 4.5, 5.6, normal[:, 0]).astype(float)

    found = [
        Candidates.drawn([walks(score, 5.5, rng)], mixture, 4000, score, rng) for _ in range(20)
    ]
    assert_unbiased(ratios := [mass(each, 5.5) / (tail(4.5) + tail(5.5)) for each in found])
    assert np.std(ratios) < 0.05


@pytest.mark.parametrize(("angle", "cut"), [(0, 4.0), (0.06, 3.8), (0.03, 4.2)])
def test_picks_are_unbiased_and_their_error_is_true_whatever_the_surrogate(angle, cut):
    rng, runs, truth = np.random.default_rng(6), 200, tail(4)
    mixture = mixture_about(rng.standard_normal((500, 3)) + np.array([3.9, 0, 0]), rng)
    factor = allocation.for_a_sample(Boundary(cut, 0.15))

    def sample():
        normal = mixture.draw(5000, rng)
        scores = normal @ np.array([np.cos(angle), np.sin(angle), 0])
        logs = -mixture.log_ratios(normal) - np.log(5000)
        candidates = Candidates(normal, scores, logs, np.full(5000, -1))
        picks = pick(candidates, candidates.shares(factor), scores, np.empty(0), 300, rng)
        return sample_of(normal[picks.rows, 0], picks.strata)

    samples = [sample() for _ in range(runs)]
    answers = [probability(each, 4, 0.95) for each in samples]
    assert_unbiased(ratios := [each.weights @ (each.levels > 4) / truth for each in samples])
    claimed = np.sqrt(np.mean([answer.cov**2 for answer in answers]))
    # Neighbouring strata also differ by the trend, which adds up to 15% to the claimed error.
    assert -4 < (claimed / np.std(ratios) - 1) * np.sqrt(2 * runs) < 4 + 0.15 * np.sqrt(2 * runs)
    low, high = np.transpose([answer.interval for answer in answers])
    assert np.mean((low < truth) & (truth < high)) > 0.95 - 3.5 * np.sqrt(0.05 * 0.95 / runs)
    assert np.median(high - low) / truth < 1.4 * 2 * 1.96 * np.std(ratios)


def test_a_point_that_is_paid_for_counts_with_its_whole_mass_and_is_not_picked():
    rng = np.random.default_rng(7)
    names = rng.poisson(5, 4000).astype(float)
    candidates = Candidates(names[:, None], names, np.full(4000, -np.log(4000)), np.full(4000, -1))
    picks = pick(candidates, np.full(4000, 1 / 4000), names, np.array([4.0, 5, 99]), 6, rng)
    assert len(set(names[picks.rows]) - {4, 5}) == len(picks.rows) == 6
    assert names[picks.repeats].tolist() == [4, 5]
    assert picks.strata.weights[6:] == pytest.approx([np.mean(names == 4), np.mean(names == 5)])


@pytest.mark.parametrize("seed", range(4))
def test_a_mixture_covers_a_mode_that_few_points_mark(seed):
    rng, features = np.random.default_rng(seed), features_of(x=NORMAL | {"size": 100})
    centres = np.repeat([[5.5, 0], [-5.5, 0], [0, 6], [0, -4.3]], [450, 450, 170, 30], axis=0)
    halves = (np.pad(centres, [(0, 0), (0, 98)]) + rng.standard_normal((2, 1100, 100))).astype("f4")
    layout = Layout(features.states, features.shapes, np.eye(100, 2, dtype=np.float32))
    mixture = mixture_for(layout, *halves, rng)
    assert mixture.shares[mixture.means[:, 1] < -3].sum() > 0.02
