import itertools
import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hpc_rare import JobError
from hpc_rare.formulas.event import Event
from hpc_rare.formulas.formula import Formula

SIZES = {"a": 1, "b": 1, "x": 3, "y": 2}
VALUES = {"a": np.array([[2.0]]), "b": np.array([[-0.5]]), "x": np.array([[1.0, 4, 9]])}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-a**2 + 7 // a % 2 - 1 / 4", -3.25),
        ("a \N{MINUS SIGN}\n b", 2.5),
        ("atan2(a, b) + erf(b)", math.atan2(2, -0.5) + math.erf(-0.5)),
        ("max(x) + min(a, b, 0) + sum(sqrt(x)) + mean(x[1:]) + x[-1]", 30),
        ("sum(max(x, 5))", 19),
        ("(b < 0 < a) + (not a) + (a == 2 and b > 0 or a >= 2)", 2),
        ("at_least(3, x > a, b < 0)", 1),
        ("sum(at_least(2, x > a))", 1),
        ("at_least(4, x > a, x[1:] > a)", 1),
        ("at_least(1, sqrt(5 - x) > 9)", math.nan),
        ("sqrt(b) if b > 0 else 3", 3),
        ("sqrt(b) > 1", math.nan),
        ("9**9**9**9", math.inf),
    ],
)
def test_values(text, value):
    formula = pickle.loads(pickle.dumps(Formula(text, "f", SIZES)))
    assert formula.size == 1
    assert formula(VALUES, 1)[0, 0] == pytest.approx(value, nan_ok=True)


def test_an_event_may_count_the_copies_of_inputs_of_different_sizes():
    event = Event("at_least(2, x > 3) and at_least(1, y > 3)", "e", SIZES, False, {})
    values = {"x": np.array([[1.0, 4, 9]]), "y": np.array([[0.0, 5], [0, 2]])}
    assert event.margin(event.margins(values, 2)).tolist() == [1, -1]


@pytest.mark.parametrize(
    ("text", "cause", "at"),
    [
        ("a + bb", "did you mean `b`", "bb"),
        ("a * (1 + b^2)", r"power with \*\*", "^2"),
        ("a + ln(b)", "did you mean `log`", "ln"),
        ("a + np.sqrt(b)", "no dot", "np"),
        ("a + x[3]", "copies 0 to 2", "3"),
        ("a * (x + y)", "2 and 3 copies", "x + y"),
        ("1 + hypot(a)", "takes 2 arguments", "hypot"),
        ("a + * b", "invalid syntax", "* b"),
    ],
)
def test_a_mistake_is_pointed_at(text, cause, at):
    with pytest.raises(JobError, match=cause) as caught:
        Formula(text, "f", SIZES)
    *_, shown, caret = str(caught.value).splitlines()
    assert shown[caret.index("^") :].startswith(at)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').system('touch ran')",
        "open('ran', 'w')",
        "a.__class__",
        "(lambda: 1)()",
        "[a for a in x]",
        "(a := 1)",
        "f'{a}'",
        "'a' * 10**9",
        "max(*x)",
        "max(x, key=a)",
        "x[a]",
        "a in x",
        "1 << 10**9",
        "1j",
        "1" + "0" * 5000,
        "a; b",
        "a\0",
        "\ud800",
        "",
        "(" * 5000 + "a" + ")" * 4000,
        "-" * 9000 + "a",
        "+".join("a" * 4000),
        "a" * 10**6,
    ],
    ids=lambda text: ascii(text[:20]),
)
def test_anything_else_is_refused_with_nothing_run(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(JobError, match=r"^f: "):
        Formula(text, "f", SIZES)
    assert not list(tmp_path.iterdir())


COMPARISONS = st.builds(
    "{} {} {}".format,
    st.sampled_from(["a", "b", "-1 < a", "a + b"]),
    st.sampled_from(["<", "<=", ">", ">=", "==", "!="]),
    st.sampled_from(["0", "1", "b"]),
)
EVENTS = st.recursive(
    COMPARISONS,
    lambda part: st.one_of(
        st.builds("not ({})".format, part),
        st.builds("({}) {} ({})".format, part, st.sampled_from(["and", "or"]), part),
        st.builds("at_least({}, {}, {}, {})".format, st.integers(1, 3), part, part, part),
    ),
    max_leaves=8,
)


@given(EVENTS, st.integers(0, 100))
def test_the_margin_is_positive_just_in_the_event_whatever_the_units(text, seed):
    grid = np.array(list(itertools.product([-1.0, 0, 1, 2], repeat=2)))
    event = Event("whole", "e", SIZES, False, {"whole": Event(text, "e", SIZES, False, {})})
    units = 10 ** np.random.default_rng(seed).uniform(-9, 9, event.size)
    margins = event.margins({"a": grid[:, :1], "b": grid[:, 1:]}, len(grid), units)
    names = {"at_least": lambda count, *parts: sum(parts) >= count}
    truth = [bool(eval(text, names | {"a": a, "b": b})) for a, b in grid]
    assert (event.margin(margins) > 0).tolist() == truth


def test_limit_states_cannot_multiply_into_a_vast_tree():
    states = {"s0": Event("a > 0", "e", SIZES, False, {})}
    with pytest.raises(JobError, match="at most 1,000 comparisons"):
        for index in range(30):
            states[f"s{index + 1}"] = Event(f"s{index} or s{index}", "e", SIZES, False, states)
