"""The manual's Python and the notebooks run, and what the manual names exists."""

import re

import jax
import nbformat
import pytest

import ucbms_jax as ucb
from experiments.benchmarks.__main__ import SECTIONS
from notebooks.refresh import refreshed
from tests.helpers import PAGES, ROOT, SOURCES
from ucbms_jax import sweeps
from ucbms_jax.studies import STUDIES
from ucbms_jax.studies.workbench import config_text

NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
FOLLOWED_IN_A_SHELL = "new-agent", "tutorial", "variants"


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if "```python" in p.read_text("utf-8") and p.stem not in FOLLOWED_IN_A_SHELL],
    ids=lambda p: p.name,
)
def test_the_code_on_each_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    names = {"__name__": __name__}
    try:
        exec(compile("\n".join(blocks), page.name, "exec"), names)
    finally:
        jax.config.update("jax_enable_x64", False)
    assert "ucb" in names


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)
    for source in SOURCES:
        for target in re.findall(r"docs/[\w-]+\.md", source.read_text("utf-8")):
            assert (ROOT / target).exists(), (source.name, target)


@pytest.mark.parametrize("page", ["docs/architecture.md", "CONTRIBUTING.md"])
def test_a_page_for_developers_names_what_exists(page):
    text = (ROOT / page).read_text("utf-8")
    for path in re.findall(r"`([\w/]+(?:\.py|/))`", text):
        assert any((ROOT / top / path).exists() for top in ("", "ucbms_jax", "ucbms_jax/engines"))
    code = "".join(source.read_text("utf-8") for source in SOURCES)
    for name in re.findall(r"`([A-Z]\w+)`", text):
        assert re.search(rf"^(class )?{name}\b", code, re.MULTILINE), name


def test_each_mdp_of_a_study_has_a_picture():
    configs = "".join(map(config_text, STUDIES))
    used = [name for name in ucb.mdps.CATALOGUE if f'"{name}"' in configs]
    concepts = (ROOT / "docs/concepts.md").read_text("utf-8")
    assert len(used) >= 10 and all(f"(figures/mdps/{name}.png)" in concepts for name in used)


def test_the_map_of_the_experiments_leaves_out_nothing():
    text = (ROOT / "experiments/README.md").read_text("utf-8")
    assert all(f"`{name}`" in text for name in (*STUDIES, *SECTIONS))


def test_the_reference_leaves_out_no_public_name():
    text = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/reference/*.rst"))
    for module in ucb, ucb.agents, sweeps:
        for name in set(module.__all__) - {"Info"}:
            assert re.search(rf"[ .]{name}\b", text), name


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.stem)
def test_a_notebook_runs_and_is_stored_with_its_outputs(path, monkeypatch):
    def kinds(notebook):
        outputs = (output for cell in notebook.cells for output in cell.get("outputs", []))
        return [sorted(output.get("data", ["stream"])) for output in outputs]

    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    stored = kinds(nbformat.read(path, 4))
    assert stored == kinds(refreshed(path)) and ["image/png", "text/plain"] in stored
    assert path.stat().st_size < 200_000
