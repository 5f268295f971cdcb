import re
import shutil

import numpy as np
import pytest
from scipy import special, stats

import hpc_rare
from hpc_rare.core import Code
from tests.commands import ROOT

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
EXAMPLES = {
    f"{page.stem}-{index}": code
    for page in PAGES
    for index, code in enumerate(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
}
SLOW = {
    name: pytest.param(name, marks=pytest.mark.slow)
    for name in ("coarse-0", "steered-0", "design-0")
}


@pytest.mark.parametrize("name", [SLOW.get(name, name) for name in EXAMPLES])
def test_examples_run(name, tmp_path, monkeypatch):
    package = "openturns" if "import openturns" in EXAMPLES[name] else "hpc_rare"
    module = pytest.importorskip(package)
    monkeypatch.chdir(tmp_path)
    exec(EXAMPLES[name], names := {})
    assert any(value is module for value in names.values())
    assert not any(
        isinstance(value, hpc_rare.Result) and value.warnings for value in names.values()
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_page_is_in_the_readme_and_the_site():
    pages = {page.name for page in PAGES[1:]}
    assert set(re.findall(r"\(docs/([\w-]+\.md)", (ROOT / "README.md").read_text())) == pages
    assert set(re.findall(r"- ([\w-]+\.md)", (ROOT / "mkdocs.yml").read_text())) == pages


def test_the_api_reference_has_every_public_name():
    page = (DOCS / "api.md").read_text()
    for pattern in (r"^::: hpc_rare\.(\w+)", r"^\| `(\w+)"):
        assert sorted(re.findall(pattern, page, re.MULTILINE)) == sorted(hpc_rare.__all__)


def test_the_citation_is_of_this_version():
    assert f"\nversion: {hpc_rare.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_every_code_of_a_warning_has_its_entry():
    entries = re.findall(r"^\| `([\w-]+)` \|", (DOCS / "warnings.md").read_text(), re.MULTILINE)
    assert sorted(entries) == sorted(Code)


@pytest.mark.skipif(not shutil.which("ccx"), reason="needs CalculiX")
@pytest.mark.slow
def test_the_tutorial_works_as_written(project):
    blocks = re.findall(r"```(\w+)\n(.*?)```", (DOCS / "tutorial.md").read_text(), re.DOTALL)
    for kind, name in {"text": "beam.inp", "toml": "beam.toml"}.items():
        project.write(name, dict(blocks)[kind])
    for line in "".join(text for kind, text in blocks if kind == "sh").splitlines():
        printed = project.call(*line.split()[1:]).stdout
    assert "#SBATCH --partition=long" in printed

    # Timoshenko's beam, as in jobs/bracket/reference.toml, by quadrature over all but the load.
    nodes, weights = special.roots_hermitenorm(20)
    width, depth, young = np.meshgrid(nodes, nodes, nodes)
    weights = np.prod(np.meshgrid(*[weights / weights.sum()] * 3), axis=0)
    spread, scale = np.sqrt(np.log1p(0.04**2)), 500 * np.sqrt(6) / np.pi
    width, depth = 40 + 0.4 * width, 80 + 1.2 * depth
    young = 210_000 * np.exp(spread * young - spread**2 / 2)
    sag_a_newton = (4e9 / depth**2 + 2e3) / (young * width * depth)
    load = stats.gumbel_r(5000 - np.euler_gamma * scale, scale)
    truth = np.sum(weights * load.sf(11 / sag_a_newton))
    result = hpc_rare.load(project / "runs/beam")
    assert (result.calls, result.warnings) == (60, [])
    assert result.estimate == pytest.approx(truth, rel=3.5 * result.cov)
    shown = re.search(r"P\[g > 11\] = (\S+)", "".join(text for _, text in blocks))
    assert float(shown[1]) == pytest.approx(truth, rel=3.5 * result.cov)
