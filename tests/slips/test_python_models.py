"""Everyday Python models give the right number, or a message that names the cause."""

import dataclasses
import functools
import json
import time
import types

import numpy as np
import pytest
from scipy import interpolate, special, stats

import hpc_rare
from hpc_rare import JobError, ModelError
from hpc_rare.models.values import values_read
from tests.commands import answer

INPUTS = {"a": stats.norm(), "b": stats.norm()}


def estimate(g, inputs=INPUTS, **keys):
    keys = {"above": 1, "method": "monte-carlo", "calls": 1500, "seed": 1} | keys
    return hpc_rare.probability(g, inputs, **keys)


@pytest.mark.parametrize("keys", [{}, {"grain": "batch"}, {"workers": 2}, {"max_calls": 10**6}])
@pytest.mark.parametrize(
    "g",
    [
        lambda a, b: a + np.max(b),
        lambda x: x[:, 0] / np.linalg.norm(x),
        lambda a, b: a * (1.2 if np.any(b > 2.5) else 1),
    ],
)
def test_a_model_that_mixes_its_batch_is_refused_at_every_start(g, keys, tmp_path):
    for _ in range(2):
        with pytest.raises(ModelError, match="vectorized model mixes"):
            estimate(g, vectorized=True, out=tmp_path, calls=20_000, **keys)


def test_mixing_is_seen_in_a_small_variation():
    with pytest.raises(ModelError, match="mixes"):
        estimate(lambda a, b: 1 + 1e-7 * (a + b.max()), vectorized=True)


def test_powers_of_a_count_do_not_overflow():
    inputs = {"n": stats.randint(50, 80), "k": stats.randint(0, 1)}
    assert (
        estimate(lambda n, k: 2**n / 2.0**n + k.item(), inputs, above=0.5, calls=50).estimate == 1
    )


def test_rounding_and_a_shared_tolerance_are_no_mixing():
    def g(x):
        return x.astype(np.float32) @ np.ones(2, np.float32) + 1e-5 * x.mean()

    assert not estimate(g, vectorized=True).warnings


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_noisy_model_warns(vectorized, tmp_path):
    rng = np.random.default_rng(0)
    estimate(lambda a, b: rng.normal(a), vectorized=vectorized, out=tmp_path)
    assert "not deterministic" in hpc_rare.load(tmp_path).warnings[0]


@pytest.mark.parametrize(
    ("seconds", "keys"),
    [(0.003, {}), (0, {"grain": "evaluation"}), (0, {"method": "form", "calls": None})],
)
def test_an_expensive_model_gets_no_extra_call(seconds, keys):
    calls = []

    def g(a, b):
        calls.append(time.sleep(seconds))
        return a

    assert estimate(g, **{"calls": 30} | keys).calls == len(calls)


def test_check_examines_any_python_model(project):
    project.write("model.py", "def g(a, b):\n    return a + b.max()")
    project.job('python = "model.py:g"\nvectorized = true')
    done = project.call("check", "job.toml", "--set", "run.grain=evaluation", status=1)
    assert "mixes its points" in done.stderr


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("value", [2e11, 200_000_000_000, 40_000])
def test_large_discrete_values_do_not_overflow(value, vectorized):
    inputs = {"e": {"distribution": "discrete", "values": [value]}, "a": stats.norm()}
    found = estimate(lambda e, a: a * (5 * e**4) / (5.0 * value**4), inputs, vectorized=vectorized)
    assert found.estimate == pytest.approx(special.ndtr(-1), rel=3.5 * found.cov)


def test_a_large_count_still_counts():
    inputs = {"n": {"distribution": "discrete", "values": [10**5]}, "a": stats.norm()}
    assert estimate(lambda n, a: len(range(n)), inputs, above=99_999).estimate == 1


def in_order_only(function):
    return functools.wraps(function)(lambda *arguments: function(*arguments))


class Margin:
    def __call__(self, b, a):
        return np.maximum(0, a - b)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize(
    "g",
    [
        np.vectorize(lambda b, a: a - b),
        np.vectorize(lambda a, b: max(0, a - b)),
        functools.partial(np.vectorize(lambda a, b, least: max(least, a - b)), least=0),
        functools.partial(lambda gain, b, a: gain * (a - b), 1),
        np.subtract,
        np.frompyfunc(lambda a, b: a - b, 2, 1),
        in_order_only(lambda b, a: a - b),
        lambda b, a, /: a - b,
        Margin(),
    ],
)
def test_callables_of_every_kind(g, vectorized):
    keys = {"vectorized": vectorized, "above": 0.5, "calls": 300}
    assert answer(estimate(g, **keys)) == answer(estimate(lambda a, b: a - b, **keys))


@pytest.mark.parametrize("name", ["\N{MICRO SIGN}", "\N{GREEK SMALL LETTER MU}"])
def test_mu_typed_either_way(name):
    g = eval("lambda \N{MICRO SIGN}, b: \N{MICRO SIGN}")
    assert estimate(g, {name: stats.norm(5, 0.1), "b": stats.norm()}, calls=20).estimate == 1


@dataclasses.dataclass(slots=True)
class Settings:
    shift: float
    workers: int = 1

    @property
    def doubled(self):
        return 2 * self.shift

    def shifted(self, x):
        return x[0] + self.doubled


def through_a_helper(settings):
    def helper(given):
        return given.shift

    return lambda x: x[0] + helper(settings)


@pytest.mark.parametrize(
    "make",
    [
        lambda v: (lambda s: lambda x: x[0] + s.shift)(Settings(v)),
        lambda v: (lambda s: lambda x: x[0] + s.shift)(types.SimpleNamespace(shift=v)),
        lambda v: (lambda d: lambda x: x[0] + d["a"]["b"])({"a": {"b": v}}),
        lambda v: (lambda d: lambda x: x[0] + d.get("a"))({"a": v}),
        lambda v: (lambda by: lambda x: sum(x[0] + by[k] for k in range(1)))([v]),
        lambda v: (lambda law: lambda x: x[0] + law.kwds["loc"])(stats.norm(loc=v)),
        lambda v: lambda x, by={v}: x[0] + min(by),
        lambda v: functools.partial(lambda x, by: x[0] + by[0], by=[v]),
        lambda v: functools.partial(lambda by, x: x[0] + by["a"], {"a": v}),
        lambda v: Settings(v).shifted,
        lambda v: (lambda s: lambda x: x[0] + s(0.5))(interpolate.CubicSpline([0, 1], [v, v])),
        lambda v: through_a_helper(Settings(v)),
        lambda v: eval("lambda x: [x[0] + BY[0] for _ in 'a'][0]", {"BY": [v]}),
    ],
)
def test_a_changed_value_is_a_changed_model(make, tmp_path):
    first = estimate(make(0), calls=20, out=tmp_path)
    assert estimate(make(0), calls=20, out=tmp_path) == first
    with pytest.raises(JobError, match="has changed"):
        estimate(make(1), calls=20, out=tmp_path)


def test_the_changed_value_is_named(tmp_path):
    settings = Settings(0)
    estimate(g := lambda x: x[0] + settings.shift, calls=20, out=tmp_path)
    settings.shift = 1
    with pytest.raises(JobError, match=r"`settings\.shift`, which the model reads, has changed"):
        estimate(g, calls=20, out=tmp_path)


def test_logs_counters_caches_and_unread_fields_may_change(tmp_path):
    settings, log, counts, cache = Settings(0), [], {"calls": 0, "gain": 1}, {}

    def g(x):
        log.append(x)
        counts["calls"] += 1
        cache[len(cache)] = x[0]
        return counts["gain"] * x[0] + settings.shift

    for calls in (20, 20, 40, 60):
        assert estimate(g, calls=calls, out=tmp_path).calls == calls
        settings.workers += 1
        g([0])
    counts["gain"] = 2
    with pytest.raises(JobError, match="gain"):
        estimate(g, calls=60, out=tmp_path)


def test_values_that_refer_to_themselves_or_never_end():
    ring = {}
    ring["next"], tree = ring, []
    for _ in range(40):
        tree = [tree] * 2
    assert values_read(lambda: (ring, tree)).keys() == {"ring", "tree"}


@pytest.mark.parametrize("changed", ["deeper.py", "shift.json"])
def test_files_that_a_model_file_reads(project, changed):
    project.write("deeper.py", "GAIN = 1")
    project.write("helper.py", "from deeper import GAIN")
    project.write("shift.json", json.dumps(0))
    project.write(
        "model.py",
        """
        import json
        import helper
        SHIFT = json.load(open("shift.json"))
        LOG = open("calls.log", "a")
        def g(a, b):
            print(a, file=LOG)
            return helper.GAIN * a + SHIFT + 4
        """,
    )
    project.job('python = "model.py:g"')
    project.call("run", "job.toml", "--set", "run.max_calls=50", status=75)
    project.write(changed, "GAIN = 2" if changed.endswith(".py") else "2")
    assert f"{changed}, which the model reads" in project.call("run", "job.toml", status=2).stderr
