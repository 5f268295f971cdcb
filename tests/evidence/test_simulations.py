"""The table of simulations."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hpc_rare.evidence.simulations import Purpose, Simulations, Status

CALLS = st.lists(st.tuples(*[st.integers(0, 1)] * 4), max_size=12)


def table(calls):
    """A row for each input, setting, seed and model. One output is a history of three values."""
    columns = np.reshape(np.array(calls, dtype=float), (-1, 4))
    response = columns @ [1, 2, 4, 8]
    return Simulations.of(
        columns[:, :1],
        response,
        settings=columns[:, 1:2],
        seed=columns[:, 2],
        coarse=columns[:, 3],
        purpose=Purpose.PROBE,
        named={"history": np.outer(response, [1, 2, 3])},
    )


@given(CALLS)
def test_a_table_comes_back_from_its_state(calls):
    stored = Simulations.from_state(table(calls).state())
    np.testing.assert_equal(vars(stored), vars(table(calls)))


@given(CALLS, CALLS)
def test_a_call_is_the_same_only_with_the_same_settings_seed_and_model(first, second):
    both = table(first).joined(table(second)).distinct()
    np.testing.assert_equal(vars(both), vars(table(list(dict.fromkeys(first + second)))))
    expected = [second.index(call) if call in second else -1 for call in first]
    assert table(first).rows_in(table(second)).tolist() == expected


def test_an_output_that_only_some_rows_have_is_nan_in_the_others():
    bare = Simulations.of(np.ones((1, 1)), np.ones(1), settings=np.zeros((1, 1)))
    history = bare.joined(table([(0, 1, 0, 0)])).named["history"]
    np.testing.assert_equal(history, [[np.nan] * 3, [2, 4, 6]])
    assert bare.with_named(table([(1, 0, 0, 0)])).named["history"].tolist() == [[1, 2, 3]]


def test_a_crash_stays_a_crash_when_it_is_counted():
    rows = Simulations.of(np.zeros((3, 1)), np.array([1, np.nan, -np.inf]))
    counted = rows.counting_crashes_as(np.inf)
    assert counted.response.tolist() == [1, np.inf, -np.inf]
    assert counted.status.tolist() == [Status.OK, Status.COUNTED, Status.COUNTED]
    np.testing.assert_equal(counted.outputs, [1, np.nan, np.nan])
