"""Conditional laws, random fields, and laws that are fitted to measurements."""

import numpy as np
import pytest
from scipy import special, stats

import hpc_rare
from benchmarks.inputs import NORMAL, SEA, bar_case, sea_case
from hpc_rare import JobError
from hpc_rare.inputs.field import Expansion, correlations
from hpc_rare.inputs.fitting import fit
from jobs.first_passage_reference import reference
from tests.commands import ROOT
from tests.inputs.spaces import read_space

DRAWS = {"method": "monte-carlo", "calls": 100, "above": 0, "seed": 1}
FIELD = NORMAL | {"correlation": "exponential", "length": 0.5}


@pytest.mark.parametrize("keys", [{}, {"method": "bmp", "calls": 40, "points": 8}])
def test_a_sea_state_agrees_with_quadrature(keys, tmp_path, small_populations):
    run, truth = sea_case()
    result = run(1, out=tmp_path, **keys)
    assert result.estimate == pytest.approx(truth, rel=3.5 * result.cov)
    assert hpc_rare.export(tmp_path, "drivers")["input"][0] == "hs"


@pytest.mark.parametrize(
    ("law", "fixed"),
    [
        ("normal", {"std": 1, "lower": 1}),
        ("lognormal", {"cov": 0.2}),
        ("weibull", {"cov": 0.2}),
        ("gumbel", {"std": 1}),
        ("gamma", {"std": 1}),
        ("uniform", {"std": 1}),
        ("triangular", {"std": 1}),
        ("beta", {"std": 1, "lower": 0, "upper": 20}),
    ],
)
def test_a_conditional_law_is_the_plain_one_at_each_point(law, fixed):
    child = {"distribution": law, **fixed}
    space = read_space({"y": child | {"mean": "5 + tanh(x)"}, "x": NORMAL})
    normal = np.random.default_rng(1).uniform(-4, 4, (4, 2))
    points = space.to_physical(normal)
    for (score, x), y in zip(normal, points[:, 0], strict=True):
        plain = read_space({"y": child | {"mean": 5 + np.tanh(x)}})
        assert y == pytest.approx(plain.to_physical(np.array([[score]]))[0, 0], rel=1e-7)
    assert space.to_normal(points) == pytest.approx(normal, abs=1e-6)


def test_a_constant_in_a_law_counts_as_used():
    inputs = {"x": NORMAL | {"mean": "2 * shift"}}
    result = hpc_rare.probability(lambda x: x, inputs, constants={"shift": 5}, **DRAWS)
    assert (result.estimate, [w for w in result.warnings if "constants" in w]) == (1, [])


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (
            {"a": NORMAL | {"mean": "b"}, "b": NORMAL | {"mean": "a"}},
            "a, which depends on b, which",
        ),
        ({"a": NORMAL, "b": NORMAL | {"std": "1 + a"}}, r"std must be above 0.*std = -.* at a = -"),
        ({"a": NORMAL | {"mean": "hz"}, **SEA}, "`hz` is not known"),
        ({"a": NORMAL, "b": {"distribution": "poisson", "mu": "exp(a)"}}, "a discrete law cannot"),
        ({"f": FIELD}, "needs one of `size`"),
        ({"f": FIELD | {"size": 3, "positions": [0, 1]}}, "there are 2 positions"),
        ({"f": FIELD | {"size": 3, "length": [1, 2]}}, "one for each of the 1 axes"),
        ({"f": FIELD | {"size": 10**6}}, "20000"),
        ({"a": {"distribution": "weibull", "fit": [1, 2, 3, 4, -5]}}, "but -5 was measured"),
        ({"a": {"distribution": "normal", "fit": [1, 2]}}, "at least 5 measurements"),
        ({"a": NORMAL | {"fit": [1, 2, 3, 4, 5]}}, "would be ignored, since the fit"),
        ({"a": {"distribution": "normal", "fit": "absent.csv"}}, "cannot read"),
    ],
)
def test_mistakes_are_named(inputs, message):
    with pytest.raises(JobError, match=message):
        hpc_rare.probability(np.sum, inputs, **DRAWS)


def test_a_parameter_that_leaves_its_range_far_out_is_named_with_the_point():
    inputs = {"a": NORMAL, "b": NORMAL | {"std": "4.5 - a"}}
    with pytest.raises(hpc_rare.RunError, match=r"inputs.b: std must be above 0.* at a = [45]"):
        hpc_rare.probability(None, inputs, formula="a", above=6, seed=1, walks=200)


@pytest.mark.parametrize("name", ["exponential", "gaussian", "matern32", "matern52"])
@pytest.mark.parametrize("nodes", [2000, 100])
def test_the_terms_give_the_correlations_but_for_the_stated_share(name, nodes, monkeypatch):
    monkeypatch.setattr("hpc_rare.inputs.field._MOST_NODES", nodes)
    places = np.random.default_rng(nodes).uniform(0, 1.5, (300, 2))
    variance = 1.0 if nodes > len(places) else 0.85
    basis = Expansion(tuple(map(tuple, places)), name, variance).basis
    shortfall = correlations(name, places, places) - basis @ basis.T
    assert np.linalg.eigvalsh(shortfall)[0] > -1e-6
    assert np.trace(shortfall) / 300 <= 1 - variance + 1e-7
    assert np.sum(basis[:, :-1] ** 2) / 300 < variance


def test_the_bar_and_the_first_passage_give_their_references():
    run, truth = bar_case()
    bar = run(1, walks=1000, modes="trust")
    assert bar.estimate == pytest.approx(truth, rel=3.5 * bar.cov)
    passage = hpc_rare.run(ROOT / "jobs/first_passage.toml", out=None, walks=1000)
    assert passage.estimate == pytest.approx(reference(20_000), rel=3.5 * passage.cov)


def test_a_model_gets_the_field_in_its_place_among_the_inputs(project):
    project.write("mesh.csv", "\ufeffNode;X [m];Y [m]\r\n1;0,0;0,5\r\n2;0,1;0,5\r\n3;9,5;0,5\r\n")
    field = FIELD | {"mean": 50, "positions": project / "mesh.csv"}
    inputs, seen = {"a": NORMAL, "f": field, "b": NORMAL | {"mean": -50}}, []
    keys = DRAWS | {"grain": "evaluation", "out": project / "run"}
    hpc_rare.probability(lambda x: seen.append(x) or 0.0, inputs, **keys)
    (project / "mesh.csv").unlink()
    table = hpc_rare.export(project / "run")
    columns = np.column_stack([table[name] for name in ("a", "f[0]", "f[1]", "f[2]", "b")])
    assert np.array_equal(columns, seen)
    assert np.corrcoef(columns.T)[1, 2:4] == pytest.approx([np.exp(-0.2), 0], abs=0.3)
    by_command = hpc_rare.probability(
        None, {"f": FIELD | {"size": 3, "mean": 50}}, command="echo {{f}}", **DRAWS | {"calls": 3}
    )
    assert by_command.estimate == 1


@pytest.mark.parametrize(
    ("name", "law", "keys"),
    [
        ("weibull", stats.weibull_min(20, scale=3e8), {"shape": 20, "scale": 3e8}),
        ("gumbel", stats.gumbel_r(5, 2), {"mean": 5 + 2 * np.euler_gamma, "std": 2.5651}),
        ("lognormal", stats.lognorm(0.2, scale=np.e), {"log_mean": 1, "log_std": 0.2}),
        ("gamma", stats.gamma(4, scale=2), {"shape": 4, "scale": 2}),
    ],
)
def test_a_fit_finds_its_law(name, law, keys):
    assert fit(name, law.rvs(20_000, random_state=1)) == pytest.approx(keys, rel=3.5 / 100)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("fy\nabout 371.5\n1\n2\n3\n4\n5", "row 2, fy: 'about 371.5' is not a number"),
        ("fy\nMPa\n1\n2\ninf\n4\n5", "row 5, fy: inf is not a finite number"),
        ("fy\n31,5\n29,5\n30,1\n34,5\n35,0", "Decimal commas need semicolons"),
        ("fy\n", "no numbers below fy"),
    ],
)
def test_a_doubtful_measurement_is_named_with_its_row(project, text, message):
    project.write("fy.csv", text)
    with pytest.raises(JobError, match=message):
        read_space({"fy": {"distribution": "normal", "fit": project / "fy.csv"}})


def test_the_spread_from_few_measurements_follows_the_normal_theory(project):
    values = np.random.default_rng(1).normal(350, 20, 30).round(1)
    rows = "".join(f"{n};{value}\r\n".replace(".", ",") for n, value in enumerate(values))
    project.write("coupons.csv", f"Tensile tests\r\n\r\nNo;Yield (MPa)\r\n{rows}31;\r\n")
    law = 'fy = { distribution = "normal", fit = "coupons.csv", column = "yield" }'
    project.write("job.toml", f'[inputs]\n{law}\n[goal]\nformula = "fy"\nbelow = 260')
    assert "from 30 measurements" in project.call("check", "job.toml").stdout
    result = hpc_rare.run(project / "job.toml", out=project / "run", seed=1)
    index = (values.mean() - 260) / values.std()
    assert result.estimate == pytest.approx(special.ndtr(-index), rel=3.5 * result.cov)
    half = stats.t.ppf(0.975, 29) * np.sqrt((1 + index**2 / 2) / 30)
    ends = -special.ndtri(result.details["fit_interval"])
    assert ends == pytest.approx([index + half, index - half], abs=0.1)
    assert (result.details["fits"]["fy"]["share_beyond"], result.warnings) == (1, [])
    project.write("coupons.csv", "yield\n" + "\n".join(map(str, [*values, 900])))
    assert hpc_rare.load(project / "run") == result
    with pytest.raises(JobError, match=r"inputs.fy.fit was"):
        hpc_rare.run(project / "job.toml", out=project / "run")
    stray = hpc_rare.run(project / "job.toml", out=None, walks=200, seed=1)
    assert "fits its measurements poorly" in " ".join(stray.warnings)
