import numpy as np
import pytest
from scipy import stats

import hpc_rare
from hpc_rare.estimators.pooling import pool
from hpc_rare.estimators.tail import Spread, Tail
from hpc_rare.walks.batch import HISTORY


def perfect_walks(rng, size, depth):
    """The last-particle algorithm on an exponential output, sampled exactly."""
    levels, rows = rng.exponential(size=size), np.arange(size)
    history = [(level, 0, walk, -1) for walk, level in enumerate(levels)]
    while levels[walk := levels.argmin()] <= depth:
        parent = rows[(walk + rng.integers(1, size)) % size]
        levels[walk] += rng.exponential()
        rows[walk] = len(history)
        history.append((levels[walk], 0, walk, parent))
    return Tail(np.array(history, HISTORY), size, levels.min())


@pytest.mark.parametrize(("size", "depth"), [(300, 5), (50, 40)], ids=["one era", "many eras"])
def test_families_recover_the_poisson_variance_of_a_perfect_sampler(size, depth):
    rng = np.random.default_rng(1)
    variances = [perfect_walks(rng, size, depth).spread(depth).variance for _ in range(60)]
    assert np.mean(variances) == pytest.approx(depth / size, abs=3.5 * stats.sem(variances))


@pytest.mark.parametrize("level", [0, 1, 4])
def test_ancestors_are_the_first_states_that_the_standing_ones_descend_from(level):
    tail = perfect_walks(np.random.default_rng(3), 60, 4)
    founders, standing = [], {}
    for row, (height, _, walk, parent) in enumerate(tail._history.tolist()):
        founders.append(row if parent < 0 else founders[parent])
        if height > level:
            standing.setdefault(walk, founders[row])
    assert tail.ancestors(level) == len(set(standing.values()))


def test_a_run_too_large_to_study_every_batch_has_the_poisson_error():
    def sampler(thresholds, rng):
        return np.maximum(thresholds, 0) + rng.exponential(size=len(thresholds))

    keys = {"above": 1, "walks": 400_000, "sampler": sampler, "vectorized": True, "seed": 1}
    result = hpc_rare.probability(lambda x: x, {"x": stats.expon()}, **keys)
    # The spread between batches, which may raise the claim, has dozens of degrees of freedom.
    assert 0.99 < result.cov * 400_000**0.5 < 1.3
    assert result.estimate == pytest.approx(np.exp(-1), rel=3.5 / 400_000**0.5)


@pytest.mark.parametrize(("variance", "batches"), [(0.05, 4), (0.5, 1), (0.5, 30), (2, 8)])
def test_pooled_interval_covers_lognormal_batches(variance, batches):
    rng = np.random.default_rng(2)
    spreads = [Spread(variance, 50, variance)] * batches
    covered = 0
    for _ in range(1000):
        logs = rng.normal(-variance / 2, np.sqrt(variance), batches)
        low, high = pool(logs, spreads).log_interval(0.95)
        covered += low < 0 < high
    assert covered >= stats.binom.ppf(0.001, 1000, 0.95)


def test_batches_that_disagree_overrule_their_own_errors():
    pooled = pool([0, 0.1, 2, 2.1], [Spread(0.01, 50, 0.01)] * 4)
    assert pooled.disagreement < 1e-6
    assert pooled.error > 0.5
