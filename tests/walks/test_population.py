"""Chains must start from the law of the inputs above their bar."""

import numpy as np
from scipy import stats

from hpc_rare.walks.chains import tie_breakers
from hpc_rare.walks.population import Population, ranks


def test_seeds_follow_the_law_above_the_bar_although_some_states_were_born_higher():
    rng, rows = np.random.default_rng(1), np.arange(20_000)
    births = rng.choice([0.0, 1.0, 2.0], len(rows))
    levels = births + rng.exponential(size=len(rows))
    population = Population(levels[:, None], ranks(levels, 1.0), ranks(births, 1.0), rows, rows)
    bars = ranks(np.ones(500), 1.0)
    seeds = population.seeds(rng, bars, np.searchsorted(population.rank, bars))
    assert set(population.birth[seeds].real) == {0, 1}
    assert stats.kstest(population.coordinates(seeds)[:, 0], stats.expon(1).cdf).pvalue > 1e-3


def test_only_a_state_on_the_level_of_its_bar_has_to_beat_the_tie_breaker():
    levels = np.repeat([1.0, 2.0], 2000)
    ties = tie_breakers(np.random.default_rng(1), levels, ranks(np.ones(4000), 0.5))
    assert stats.kstest(ties[:2000], stats.expon(0.5).cdf).pvalue > 1e-3
    assert stats.kstest(ties[2000:], stats.expon().cdf).pvalue > 1e-3
