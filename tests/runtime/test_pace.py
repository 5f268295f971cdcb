"""`pending = "auto"`, and what a run says of its pace as it starts."""

import time

import pytest

import hpc_rare
from tests.commands import answer

SMALL = {"method": "auto", "calls": 300, "seed": 1, "vectorized": True}


def total(x):
    return x.sum(axis=1) / 12**0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    "goal", [{"above": 4}, {"limit_states": {"high": "output > 4"}, "event": "high"}]
)
def test_pending_is_chosen_once_and_repeats_the_run(tmp_path, goal):
    def ask(**keys):
        return hpc_rare.probability(total, 12, **SMALL | goal | keys)

    chosen = ask(pending="Auto", workers=8, max_calls=100, out=tmp_path).details["pending"]
    resumed = ask(pending="auto", out=tmp_path)
    assert resumed.details["pending"] == chosen > 8
    assert answer(resumed) == answer(ask(pending=chosen))


def test_a_lone_worker_has_nothing_pending_and_other_words_are_refused():
    keys = SMALL | {"above": 4, "max_calls": 1}
    assert hpc_rare.probability(total, 12, pending="auto", **keys).details["pending"] == 0
    with pytest.raises(hpc_rare.JobError, match='pending: must be "auto", or a whole number'):
        hpc_rare.probability(total, 12, pending="many", **keys)


@pytest.mark.parametrize(
    ("keys", "advice"),
    [
        ({"method": "auto", "calls": 3000, "workers": 48}, 'set method.pending = "auto"'),
        ({"method": "auto", "calls": 3000, "workers": 48, "pending": "auto"}, ""),
        ({"method": "walks"}, 'Set method.name = "auto"'),
    ],
)
def test_a_wasteful_run_says_so_as_it_starts(caplog, keys, advice):
    def slow(x):
        time.sleep(0.02)
        return x.sum()

    hpc_rare.probability(slow, 3, above=7, max_calls=60, **keys)
    assert advice in caplog.text if advice else "idle" not in caplog.text
