"""A run that a release left unfinished ends with an estimate, whichever plan has changed since.

The runs in samples/begun were stopped by the release of their format: `early` in their learning,
and `late` with up to 80% of their budget spent.
"""

import shutil

import numpy as np
import pytest
from scipy import stats

import hpc_rare
from hpc_rare.methods.auto import plan as auto
from hpc_rare.methods.registry import METHODS
from hpc_rare.models.model import Model
from tests.storage.make_samples import SAMPLES

BEGUN = SAMPLES / "begun"
TAIL = stats.norm.sf(4)
JOBS = {"auto": (TAIL, 500), "quantile": (4, 500), "coarse": (TAIL, 200), "study": (2 * TAIL, 1200)}
"""The truth and the budget of each job."""


@pytest.fixture
def evaluated(monkeypatch):
    """The first input of each call of the job's own model."""
    firsts, evaluate = [], Model.evaluate

    def counting(model, batch, *extreme, **keys):
        if model.cost == 1:
            firsts.extend(batch[:, 0].tolist())
        return evaluate(model, batch, *extreme, **keys)

    monkeypatch.setattr(Model, "evaluate", counting)
    return firsts


def raise_revision(monkeypatch, name):
    changed = auto.CHOICES | {name: auto.CHOICES[name]._replace(revision=100)}
    monkeypatch.setitem(METHODS, "auto", METHODS["auto"]._replace(revision=auto.revision(changed)))


def check_that_it_ends(sample, folder, evaluated):
    name = sample.name.partition("-")[0]
    (truth, budget), paid_for = JOBS[name], hpc_rare.export(sample)["x[0]"]
    shutil.copytree(sample, folder, dirs_exist_ok=True)
    result = hpc_rare.run(BEGUN / f"{name}.toml", out=folder)
    assert (result.status, hpc_rare.load(folder)) == ("complete", result)
    assert abs(np.log(result.estimate / truth)) < 4 * result.cov < 1
    assert len(paid_for) + len(evaluated) == result.details.get("fine_calls", result.calls)
    assert result.calls <= budget
    assert not set(evaluated) & set(paid_for)
    assert set(hpc_rare.export(folder)["x[0]"]) == {*paid_for, *evaluated}
    return result


@pytest.mark.parametrize("sample", sorted(BEGUN.glob("format-*/*")), ids=lambda path: path.name)
@pytest.mark.slow
def test_a_begun_run_ends_under_another_plan(sample, evaluated, monkeypatch, tmp_path):
    raise_revision(monkeypatch, "steered")
    result = check_that_it_ends(sample, tmp_path, evaluated)
    assert "earlier release" in " ".join(result.warnings)


@pytest.mark.parametrize("name", [name for name in auto.CHOICES if name != "steered"])
def test_the_revision_of_any_choice_of_auto_may_rise(name, evaluated, monkeypatch, tmp_path):
    raise_revision(monkeypatch, name)
    result = check_that_it_ends(BEGUN / "format-2/auto-late", tmp_path, evaluated)
    assert result.cov < 0.1


@pytest.mark.slow
def test_a_run_survives_two_revisions_in_turn(evaluated, monkeypatch, tmp_path):
    shutil.copytree(BEGUN / "format-2/study-early", between := tmp_path / "study-between")
    hpc_rare.run(BEGUN / "study.toml", out=between, max_calls=700)
    evaluated.clear()
    raise_revision(monkeypatch, "bmp")
    assert check_that_it_ends(between, tmp_path / "end", evaluated).details["limit_states"]
