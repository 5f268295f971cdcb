"""The title, the units and the target of a job, and the page that shows them."""

import shutil
from datetime import UTC, datetime

import numpy as np
import pytest
from scipy import stats

import hpc_rare
from hpc_rare import JobError
from tests.commands import answer
from tests.report.test_review import Page
from tests.storage.make_samples import SAMPLES, keys_of

NORMAL = {"distribution": "normal", "mean": 0, "std": 1}
KEYS = {"above": 4, "walks": 400, "vectorized": True, "seed": 1}


def estimate(x=NORMAL, **keys):
    return hpc_rare.probability(lambda x: x, {"x": x}, **KEYS | keys)


@pytest.mark.parametrize(
    ("report", "verdict"),
    [
        ({"target_beta": 3.5}, "met"),
        ({"target_probability": 1e-6}, "missed"),
        ({"target_beta": 4}, "too close to tell"),
    ],
)
def test_the_verdict(report, verdict):
    assert estimate(report=report).details["verdict"] == verdict


def test_no_target_is_met_by_an_answer_without_a_sound_interval():
    result = estimate(report={"target_beta": 3}, method="form", walks=None)
    assert result.details["verdict"] == "not known"


def test_every_value_of_a_sweep_must_meet_the_target():
    keys = {"above": None, "event": "output > c", "sweep": {"c": [3, 4]}}
    details = estimate(report={"target_beta": 3.5}, **keys).details
    assert [row["verdict"] for row in (*details["sweep"], details)] == ["missed", "met", "missed"]


def test_labels_may_change_before_and_after_a_run_has_ended(tmp_path):
    assert estimate(out=tmp_path, max_calls=2000).status == "stopped"
    first = estimate(NORMAL | {"unit": "kN"}, out=tmp_path, report={"target_beta": 3})
    assert answer(first) == answer(estimate())
    labelled = NORMAL | {"Unit": "MN", "description": "a load", "characteristic": 0.98}
    second = estimate(labelled, out=tmp_path, report={"title": "Pier", "target_beta": 5})
    assert (answer(second), hpc_rare.load(tmp_path)) == (answer(first), second)
    assert [second.details[key] for key in ("title", "verdict")] == ["Pier", "missed"]
    assert second.details["units"] == {"x": "MN"}
    assert not estimate(out=tmp_path).details.keys() & {"title", "verdict", "units"}


@pytest.mark.parametrize("version", [1, 2])
def test_a_finished_run_of_an_earlier_format_takes_labels(version, tmp_path):
    shutil.copytree(sample := SAMPLES / f"format-{version}/walks", tmp_path, dirs_exist_ok=True)
    hpc_rare.run(SAMPLES / "job.toml", out=tmp_path, report={"title": "Old"}, **keys_of("walks"))
    result = hpc_rare.load(tmp_path)
    assert (answer(result), result.details["title"]) == (answer(hpc_rare.load(sample)), "Old")
    assert hpc_rare.load(tmp_path, above=0.8).estimate == hpc_rare.load(sample, above=0.8).estimate


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"report": {"target_beta": 4, "target_probability": 1e-4}}, "not both"),
        ({"report": {"units": {"outptu": "mm"}}}, "no such name.*output"),
        ({"report": {"titel": "A"}}, "report.titel: unknown key"),
        ({"x": NORMAL | {"characteristic": 95}}, "inputs.x.characteristic"),
        ({"x": NORMAL | {"unit": "m"}, "report": {"units": {"x": "mm"}}}, "not the `unit`"),
    ],
)
def test_a_wrong_label_is_refused(keys, message):
    with pytest.raises(JobError, match=message):
        estimate(**keys)


@pytest.mark.slow
def test_the_page_of_a_field_with_crashes_has_no_internal_name(tmp_path):
    def plate(t, load):
        return {"stress": np.where(load[:, None] > 4.2, np.nan, load[:, None] + 10 - t)}

    field = {"mean": 10, "std": 0.5, "size": 12, "correlation": "exponential", "length": 0.5}
    inputs = {"t": NORMAL | field | {"unit": "<i>$\\\\m$"}, "load": NORMAL}
    report = {"title": "<b>Deck", "description": "<script>", "target_beta": 3.5}
    keys = {"event": "any(stress > 5)", "on_failure": "event", "method": "auto", "calls": 400}
    hpc_rare.probability(
        plate, inputs, vectorized=True, out=tmp_path, seed=1, report=report, **keys
    )
    page = Page(hpc_rare.review(tmp_path, tmp_path / "page.html"))
    assert (page.tags & {"b", "i", "script", "details"}, "_term" in page.text) == (
        {"details"},
        False,
    )
    before = page.text.partition("Appendix")[0]
    wanted = "<b>Deck", "How likely is it", "stress > 5 at element", "where they happen", "target"
    assert [words for words in wanted if words not in before] == []
    figure = hpc_rare.plot(tmp_path, tmp_path / "plot.svg").read_text()
    assert all(f"<!-- {title} -->" in figure for title in ("Field", "Convergence", "Elements"))


def test_the_derivatives_by_a_fields_mean_and_spread(tmp_path):
    """The mean of a normal field is normal, so both are known. The field is drawn as a map."""
    field = {"mean": 1, "std": 2, "grid": [3, 3], "correlation": "exponential", "length": 1}
    places = np.array([(i / 2, j / 2) for i in range(3) for j in range(3)])
    unit = np.exp(-np.linalg.norm(places[:, None] - places, axis=2)).mean() ** 0.5
    keys = KEYS | {"above": 1 + 2 * 4 * unit, "walks": 2000}
    hpc_rare.probability(lambda t: t.mean(axis=1), {"t": NORMAL | field}, out=tmp_path, **keys)
    table, hazard = hpc_rare.export(tmp_path, "sensitivity"), stats.norm.pdf(4) / stats.norm.sf(4)
    exact = np.array([hazard / (2 * unit), hazard * 4 / 2])
    assert table["parameter"].tolist() == ["mean", "std"]
    assert np.all(np.abs(table["derivative"] - exact) < table["high"] - table["low"])
    assert np.all(table["high"] - table["low"] < 0.2 * exact)
    assert "Field in the event" in hpc_rare.plot(tmp_path, tmp_path / "plot.svg").read_text()


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"above": None, "event": "output > c", "sweep": {"c": [3, 4]}}, "That is so at c = 3."),
        ({"method": "monte-carlo", "walks": None, "calls": 100}, "It is below 0.036"),
    ],
)
def test_the_opening_of_the_page_agrees_with_its_verdict(keys, words, tmp_path):
    estimate(out=tmp_path, report={"target_beta": 3.5}, **keys)
    assert words in Page(hpc_rare.review(tmp_path, tmp_path / "page.html")).text


@pytest.mark.slow
def test_the_page_has_what_a_partial_factor_rests_on(tmp_path):
    """Of ten inputs the page shows eight, and the weakest too, since it has a partial factor."""
    weights = dict(zip("abcdefghij", np.linspace(2, 1, 10), strict=True))
    inputs = dict.fromkeys(weights, NORMAL | {"mean": 1})
    inputs["j"] = inputs["j"] | {"characteristic": 0.98}
    slope = np.array([*weights.values()]) / np.linalg.norm([*weights.values()])
    keys = KEYS | {"walks": 2000, "report": {"units": {"output": "kNm"}}}
    days = [datetime.now(UTC).date()]
    hpc_rare.probability(lambda x: (x - 1) @ slope, inputs, out=tmp_path, **keys)
    days.append(datetime.now(UTC).date())
    text = Page(hpc_rare.review(tmp_path, tmp_path / "page.html")).text
    table = hpc_rare.export(tmp_path, "design-values")
    cells = zip(table["beta"], table["input"], table["alpha"], strict=True)
    shown = [name for beta, name, alpha in cells if f"{beta:.2f}{name}{alpha:+.2f}" in text]
    assert (shown[-1], len(shown)) == ("j", 9)
    assert [words for words in ("98% fractile", "outputkNm") if words not in text] == []
    assert any(f"the last on {day}" in text for day in days)
