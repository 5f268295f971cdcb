import pickle

import numpy as np
import pytest

from hpc_rare.inputs.space import standard_space
from hpc_rare.walks.kernels import Gaussian
from hpc_rare.walks.splitting import Splitting
from hpc_rare.walks.task import Rules


@pytest.mark.parametrize("subset", [True, False])
def test_splitting_ends_the_same_when_saved_at_every_step(subset):
    settings = "s", Rules(Gaussian(standard_space(2)), -1, 50), 12, subset
    plain, saved = Splitting(*settings, 1, 3.0), Splitting(*settings, 1, 3.0)
    while not plain.done:
        plain.tell(plain.ask()[:, 0])
        for _ in ("after tell", "after ask"):
            state = pickle.loads(pickle.dumps(saved.state()))
            saved = Splitting(*settings, 2, 3.0)
            saved.restore(state)
            points = saved.ask()
        saved.tell(points[:, 0])
    np.testing.assert_equal(saved.state(), plain.state())
    assert set(plain.state()) == {"ledger", "generation", "stream"}
