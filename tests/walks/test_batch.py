import pickle

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hpc_rare.inputs.marginals import Normal
from hpc_rare.inputs.space import Column, Space
from hpc_rare.walks.batch import Aim, Batch, Rules
from hpc_rare.walks.kernels import Gaussian

KERNEL = Gaussian(Space((Column("x", 0, 2),), (Normal(),)))


def stairs(points):
    return np.round(points.sum(axis=1), 1)


@given(
    st.integers(0, 1000),
    st.integers(2, 40),
    st.sampled_from([1, 2, 3]),
    st.booleans(),
    st.sampled_from(["poisson", "strict", "non-strict"]),
)
def test_a_batch_ends_the_same_when_saved_at_every_step(seed, size, steps, last_particle, ties):
    rules = Rules(KERNEL, 1, size, steps, last_particle, ties)
    plain, saved = Batch("b", rules, seed, Aim(1.5)), Batch("b", rules, seed, Aim(1.5))
    while not plain.done:
        plain.tell(stairs(plain.ask()))
        for _ in ("after tell", "after ask"):
            state = pickle.loads(pickle.dumps(saved)).state()
            saved = Batch("b", rules, seed + 1, Aim(1.5))
            saved.restore(state)
            points = saved.ask()
        saved.tell(stairs(points))
    assert saved.done
    assert np.array_equal(saved.history, plain.history)

    for walk in range(size):
        levels = plain.history["level"][plain.history["walk"] == walk]
        assert np.all(np.diff(levels) >= 0)
        assert np.all(levels[:-1] <= 1.5)
        assert levels[-1] > 1.5 or plain.gave_up
    points, outputs = plain.standing()
    assert np.array_equal(stairs(points), outputs)
