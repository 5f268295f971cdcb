import re

import numpy as np
import pytest

import hpc_rare
from hpc_rare.reading.run import Run
from tests.storage.make_samples import SAMPLES

PANELS = {
    "walks": {"Tail", "Convergence", "Counts", "Failure states"},
    "stopped": {"Tail", "Counts"},
    "importance": {"Tail", "Convergence", "Counts", "Failure states"},
    "monte-carlo": {"Convergence"},
    "sorm": {"Sensitivity"},
    "lipschitz": {"Bounds", "Cubes"},
    "bmp": {"Tail", "Learning", "Simulations", "Failure states"},
    "smart": {"Learning", "Simulations", "Failure states"},
    "pce": {"Tail", "Simulations", "Sensitivity", "Failure states"},
}


def texts(path):
    """Matplotlib's SVG names each piece of text in a comment."""
    return set(re.findall(r"<!-- (.*?) -->", path.read_text()))


@pytest.mark.parametrize("name", PANELS)
def test_each_run_gets_the_panels_that_fit_it(name, tmp_path):
    found = texts(hpc_rare.plot(SAMPLES / "format-1" / name, tmp_path / "run.svg"))
    assert found & set().union(*PANELS.values()) >= PANELS[name]
    assert "Workers" in found


@pytest.mark.parametrize(
    "g", [lambda x: 0 * x[:, 0], lambda x: x[:, 0] + 99], ids=["impossible", "certain"]
)
def test_a_run_with_nothing_to_show(g, tmp_path):
    hpc_rare.probability(g, 1, above=1, walks=100, vectorized=True, out=tmp_path, seed=1)
    assert hpc_rare.plot(tmp_path).read_bytes().startswith(b"\x89PNG")


def test_the_command(project):
    run = SAMPLES / "format-1" / "form"
    assert project.call("plot", run, "--out", "My Figure.PDF").stdout == "My Figure.PDF\n"
    assert (project / "My Figure.PDF").read_bytes().startswith(b"%PDF")
    assert "must end in .png" in project.refused("plot", run, "--out", "figure.jpg")
    assert "no folder" in project.refused("plot", run, "--out", "none/figure.png")
    assert "not a run directory" in project.refused("plot", ".")


@pytest.mark.parametrize("beyond", [{}, {"above": 2}, {"probability": 1e-3}], ids=str)
def test_the_convergence_of_a_mean_is_drawn_from_its_first_batches(beyond, tmp_path, monkeypatch):
    drawn = []

    def convergence(page, calls, answer_from):
        drawn.extend(answer_from(count) for count in (1, len(calls)))

    monkeypatch.setattr("hpc_rare.methods.walks.panels.convergence", convergence)
    keys = {"walks": 600, "batch_size": 200, "vectorized": True, "seed": 1, "out": tmp_path}
    result = hpc_rare.mean(lambda x: x[:, 0] + 1, 1, **keys, **beyond)
    hpc_rare.plot(tmp_path)
    first, last = drawn
    assert last.estimate == pytest.approx(result.estimate, rel=result.cov)
    assert first.estimate == pytest.approx(result.estimate, rel=4 * first.cov)
    assert first.cov > last.cov


def test_form_shows_how_its_search_settled(tmp_path):
    keys = {"above": 0.6, "method": "form", "vectorized": True, "out": tmp_path, "seed": 1}
    hpc_rare.probability(lambda x: np.tanh(x[:, 0] / 5), 2, starts=1, **keys)
    indices = Run.open(tmp_path).findings.design_points[0]["iterations"]
    # The first tangent plane, at the origin, is where x / 5 reaches the threshold.
    assert indices[0] == pytest.approx(3, abs=0.01)
    assert indices[-1] == pytest.approx(5 * np.arctanh(0.6), abs=1e-3)
    assert "Convergence" in texts(hpc_rare.plot(tmp_path, tmp_path / "run.svg"))


@pytest.mark.slow
def test_limit_states_of_like_probability_are_drawn_between_whole_decades(tmp_path):
    keys = {"limit_states": {"low": "output < -2.2", "high": "output > 2.6"}, "walks": 200}
    keys |= {"event": "low or high", "vectorized": True, "modes": "trust", "seed": 1}
    hpc_rare.probability(lambda x: x[:, 0], 1, out=tmp_path, **keys)
    figure = hpc_rare.plot(tmp_path, tmp_path / "plot.svg").read_text()
    panel = figure.partition("<!-- Limit states -->")[0].rpartition('<g id="axes_')[2]
    assert re.findall(r"mathdefault\{(.*?)\}\$", panel) == ["10^{-3}", "10^{-2}", "10^{-1}"]
