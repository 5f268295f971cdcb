"""The Python interface as an editor, a type checker and a notebook see it."""

import dataclasses
import inspect
import pydoc
import shutil

import pytest
from mypy import api as mypy

import hpc_rare
from hpc_rare.job.tables import WHOLE_TABLES, table_of_key
from hpc_rare.methods.registry import method_tables
from tests.commands import ROOT


def test_the_typed_keywords_are_the_keys_of_the_job():
    beyond = {"job", "method", "out", "workers", "accept_model_change", *WHOLE_TABLES}
    beyond |= {"executor", "retry_failed", "coarse_cost"}
    keys = table_of_key(method_tables()).keys() - {"name"}
    assert inspect.signature(hpc_rare.run).parameters.keys() == keys | beyond


@pytest.mark.parametrize("name", ["probability", "quantile", "mean", "path_probability", "run"])
def test_help_lists_the_keywords(name):
    assert "batch_size: int | None = None" in pydoc.render_doc(getattr(hpc_rare, name))


@pytest.mark.slow
def test_mypy_checks_the_keywords(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    calls = [
        'hpc_rare.probability(sum, 2, above=[3, 4.5], method="bmp", out="runs/a").interval',
        'hpc_rare.run("job.toml", out=None, seed=None, quantity="mean")',
        "hpc_rare.quantile(sum, 2, probabilty=1e-6)",
        'hpc_rare.mean(sum, 2, walks="many")',
    ]
    (tmp_path / "user.py").write_text("\n".join(["import hpc_rare", *calls]))
    lines = mypy.run([str(tmp_path / "user.py")])[0].splitlines()
    assert [line.split(":")[1] for line in lines if "error:" in line] == ["4", "5"]


def test_a_result_shows_itself():
    result = hpc_rare.probability(lambda x: x[0], 1, above=9, method="monte-carlo", calls=100)
    first, warning = repr(result).splitlines()
    assert first == "<Result P[g > 9] = 0, 95% interval 0 to 0.0362; monte-carlo, 100 calls>"
    assert warning.startswith("Warning: No failure was seen")
    page = dataclasses.replace(result, warnings=["<script>"])._repr_html_()
    assert "<caption>P[g &gt; 9] = 0</caption>" in page
    assert "&lt;script&gt;" in page


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("ccx"), reason="needs CalculiX")
def test_the_girder_agrees_with_its_reference(tmp_path):
    result = hpc_rare.run(ROOT / "jobs/girder.toml", out=tmp_path, seed=1, calls=260)
    assert abs(result.estimate / 3.546e-7 - 1) < 3.5 * result.cov < 0.2
    assert result.warnings == []
    elements = hpc_rare.export(tmp_path, "elements")
    # By the influence lines of the reference, elements 148 and 151 have 3.3e-7 and 3.4e-7.
    assert elements["probability"][[148, 151]] == pytest.approx([3.3e-7, 3.4e-7], rel=0.25)
    assert elements["probability"][:70].max() < 3e-8
