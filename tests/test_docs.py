import re

import numpy as np
import pytest
from scipy import special, stats

import hpc_rare
from tests.commands import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = {
    f"{page.stem}-{index}": code
    for page in PAGES
    for index, code in enumerate(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(EXAMPLES[name], names := {})
    assert "hpc_rare" in names
    assert not any(getattr(value, "warnings", 0) for value in names.values())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_tutorial_works_as_written(project):
    page = (ROOT / "docs/tutorial.md").read_text()
    blocks = re.findall(r"```\w+\n(.*?)```", page, re.DOTALL)
    for name, text in zip(("solver.sh", "beam.inp", "beam.toml"), blocks, strict=False):
        project.write(name, text)
    for line in "".join(blocks[3:]).splitlines():
        printed = project.call(*line.split()[1:]).stdout
    assert "#SBATCH --partition=long" in printed

    depth, young = np.meshgrid(*[special.roots_hermitenorm(40)[0]] * 2)
    weights = np.outer(*[special.roots_hermitenorm(40)[1]] * 2) / (2 * np.pi)
    spread, scale = np.sqrt(np.log1p(0.04**2)), 400 * np.sqrt(6) / np.pi
    stiffness = 2.1e11 * np.exp(spread * young - spread**2 / 2) * (0.1 + 0.002 * depth) ** 3
    load = stats.gumbel_r(4000 - np.euler_gamma * scale, scale)
    truth = np.sum(weights * load.sf(28 * 0.05 * stiffness / 32e3))
    result = hpc_rare.load(project / "runs/beam")
    assert (result.calls, result.warnings) == (60, [])
    assert result.estimate == pytest.approx(truth, rel=3.5 * result.cov)
