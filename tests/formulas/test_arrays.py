"""Formulas over outputs whose length only a simulation shows."""

import numpy as np
import pytest

from hpc_rare import JobError
from hpc_rare.formulas.event import Event
from hpc_rare.formulas.formula import Formula
from hpc_rare.formulas.margins import margin_of
from hpc_rare.formulas.unfolding import unfolded

RNG = np.random.default_rng(0)
Y, Z, A = RNG.integers(-3, 4, (60, 5)) * 1.0, RNG.normal(size=(60, 5)), RNG.uniform(1, 2, (60, 1))
VALUES = {"y": Y, "z": Z, "a": A, "yield": A, "short": Z[:, :3]}


def event(text):
    return Event(text, "goal.event", {"a": 1, "yield": 1}, True, {})


EVENTS = {
    "max(y / a) > 2": (Y / A).max(1) > 2,
    "max(abs(z)) / yield > 1": np.abs(Z).max(1) > A[:, 0],
    "2 - min(z[1:3]) > 3 or z[-1] > 1": (Z[:, 1:3].min(1) < -1) | (Z[:, -1] > 1),
    "any(y >= 3)": (Y >= 3).any(1),
    "not all(-3 < y < 3)": (np.abs(Y) == 3).any(1),
    "any((y > 1) and (z > 0))": ((Y > 1) & (Z > 0)).any(1),
    "at_least(4, y > 0, z > a)": (Y > 0).sum(1) + (Z > A).sum(1) >= 4,
    "not at_least(3, y >= 0)": (Y >= 0).sum(1) < 3,
    "max(y) - max(z) > 1": Y.max(1) - Z.max(1) > 1,
    "mean(y) + sum(z) > 0 and all(z[::2] < 1)": (Y.mean(1) + Z.sum(1) > 0) & (Z[:, ::2] < 1).all(1),
}


@pytest.mark.parametrize("text", EVENTS)
def test_an_event_its_formula_and_its_unfolded_parts_agree_with_numpy(text):
    whole, truth = event(text), EVENTS[text].tolist()
    assert 0 < sum(truth) < len(truth)
    assert (whole.margin(whole.margins(VALUES, 60)) > 0).tolist() == truth
    assert (Formula(text, "f", {}, True).single(VALUES, 60) == 1).tolist() == truth
    parts, tree = unfolded(whole, VALUES, 60)
    assert (margin_of(tree, [p.margins(VALUES, 60) for p in parts])[:, 0] > 0).tolist() == truth


def test_a_maximum_of_sizes_unfolds_into_smooth_elements():
    parts, _ = unfolded(event("1.1 * max(abs(z)) > a"), VALUES, 60)
    found = np.hstack([part.margins(VALUES, 60) for part in parts])
    assert found == pytest.approx(np.hstack([1.1 * Z - A, -1.1 * Z - A]))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("y > 1", "compares 5 copies. Use max or min"),
        ("max(y + short) > 1", "combines values with 3 and 5 copies"),
        ("any(y > short)", "compares values with 3 and 5 copies"),
        ("y[5] > 1", "only the copies 0 to 4"),
        ("at_least(6, y > 1)", "from 1 to 5"),
        ("interp(a, [2, 1], [0, 1]) > 0", "must rise"),
    ],
)
def test_a_mistake_in_a_length_is_named(text, cause):
    with pytest.raises(JobError, match=cause):
        (whole := event(text)).margin(whole.margins(VALUES, 60))


def test_interp_is_linear_within_its_table_and_constant_beyond():
    formula = Formula("interp(lambda, [0, 1, 3], [10, 20, 0])", "f", {"lambda": 4})
    assert formula({"lambda": np.array([[-1, 0.5, 2.5, 9]])}, 1).tolist() == [[10, 15, 5, 0]]
