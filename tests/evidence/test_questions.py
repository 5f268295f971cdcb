"""Each question of a weighted sample, against a law whose answer is known."""

import numpy as np
import pytest
from scipy import stats

from hpc_rare.core import Answer, Code
from hpc_rare.evidence import means, questions
from hpc_rare.evidence.parts import Strata
from hpc_rare.evidence.ratio import ratio
from hpc_rare.evidence.sample import WeightedSample
from tests.evidence.samples import sample_of, shifted_normal

N, RUNS = stats.norm, 300
PASSED = N.sf(4)


def blurred(x, rng):
    """A standard normal output, of which the sampled coordinate is only the larger part."""
    return 0.96 * x + 0.28 * rng.standard_normal(len(x))


QUESTIONS = {
    "probability": (lambda s: questions.probability(s, 4, 0.95), PASSED, 3.8),
    "quantile": (lambda s: questions.quantile(s, PASSED, 0.95), 4, 3.8),
    "tail mean": (lambda s: means.tail_mean(s, 4, 0.95), N.pdf(4) / PASSED, 3.8),
    "shortfall": (lambda s: means.shortfall(s, PASSED, 0.95), N.pdf(4) / PASSED, 3.8),
    "mean": (lambda s: means.plain_mean(s, 0.95), 0, 0),
}


@pytest.mark.parametrize("name", QUESTIONS)
def test_an_interval_covers_and_is_no_wider_than_it_need_be(name):
    (ask, truth, centre), rng = QUESTIONS[name], np.random.default_rng(1)
    answers = [ask(shifted_normal(blurred, centre, 1.2, rng)) for _ in range(RUNS)]
    errors = np.array([answer.estimate for answer in answers]) - truth
    low, high = np.transpose([answer.interval for answer in answers])
    assert abs(errors.mean()) < 3.5 * errors.std() / np.sqrt(RUNS)
    assert np.mean((low < truth) & (truth < high)) > 0.95 - 3.5 * np.sqrt(0.05 * 0.95 / RUNS)
    assert np.median(high - low) < 1.3 * 2 * 1.96 * errors.std()


def test_an_offset_in_the_output_moves_a_mean_and_leaves_its_error():
    usual, moved = (
        means.tail_mean(
            shifted_normal(lambda x, _, c=c: x + c, 4, 1, np.random.default_rng(2)), 4 + c, 0.95
        )
        for c in (0, 1000)
    )
    assert np.array(moved.interval) - 1000 == pytest.approx(usual.interval)


def test_the_shortfall_of_a_count_takes_its_share_of_the_atom():
    sample = shifted_normal(lambda x, _: np.floor(x), 3, 1, np.random.default_rng(3), 4000)
    passed = N.sf(3.5)
    truth = 3 + (N.sf(4) + N.sf(5) + N.sf(6)) / passed
    assert means.shortfall(sample, passed, 0.95).estimate == pytest.approx(truth, abs=1e-3)


@pytest.mark.parametrize(("index", "warned"), [(1.1, True), (6, False)])
def test_a_mean_says_when_much_of_it_lies_beyond_the_sample(index, warned):
    rng = np.random.default_rng(4)
    sample = shifted_normal(lambda x, _: N.sf(x) ** (-1 / index), 0.5, 1, rng)
    answer = means.plain_mean(sample, 0.95)
    assert (Code.HEAVY_TAIL in [each.code for each in answer.diagnostics]) == warned


def even(*failures, **more):
    """Parts of 100 equal weights, of which so many have failed."""
    levels = np.concatenate([np.arange(100) >= 100 - count for count in failures])
    parts = [Strata(np.full(100, 1e-3), np.full(100, 1e-5)) for _ in failures]
    return sample_of(levels, *parts, **more)


def test_one_huge_weight_is_trimmed_and_stays_in_the_upper_end():
    odd = even(50)
    odd.rows.response[3], odd.parts[0].weights[3] = 1.0, 0.5
    answer = questions.probability(odd, 0.5, 0.95)
    assert answer.estimate == pytest.approx(0.06)
    assert answer.interval[1] > 0.55
    assert Code.ROUGH in [each.code for each in answer.diagnostics]


def test_unexpected_failures_count_twice_in_the_upper_end():
    low, high = questions.probability(even(50), 0.5, 0.95).interval
    surprised = even(50, unexpected=np.isin(np.arange(100), range(45, 55)))
    assert questions.probability(surprised, 0.5, 0.95).interval == pytest.approx(
        (low, high + 0.005)
    )


def test_parts_at_odds_widen_the_error():
    assert questions.probability(even(50, 50, 50, 50), 0.5, 0.95).cov < 0.015
    assert questions.probability(even(25, 75, 25, 75), 0.5, 0.95).cov > 0.2


def test_a_sample_gives_the_same_answer_after_it_has_been_stored():
    sample = even(40, 50, aims=(0.05,), diagnostics=(questions.TOO_ROUGH,))
    stored = WeightedSample.from_state(sample.state())
    assert questions.probability(stored, 0.5, 0.95) == questions.probability(sample, 0.5, 0.95)


def test_a_ratio_combines_the_errors_of_both_its_parts():
    joint = Answer(1e-6, tuple(1e-6 * np.exp([-0.3, 0.3])), 0.15)
    found = ratio(joint, Answer(0.1, tuple(0.1 * np.exp([-0.4, 0.4])), 0.2))
    assert (found.estimate, found.cov) == pytest.approx((1e-5, 0.25))
    assert found.interval == pytest.approx(1e-5 * np.exp([-0.5, 0.5]))
    bound = ratio(Answer(None, (0, 1e-6)), Answer(0.1, (0.05, 0.2), 0.3))
    assert (bound.estimate, bound.interval) == (None, pytest.approx((0, 2e-5)))
