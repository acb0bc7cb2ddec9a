"""The docs, notebooks, studies and benchmark run, and imports point one way."""

import ast
import doctest
import graphlib
import importlib
import re

import nbformat
import pandas as pd
import pytest
from nbclient import NotebookClient

from experiments.benchmarks import baselines, engines
from experiments.studies.__main__ import STUDIES
from experiments.studies.__main__ import main as run_study
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SOURCES = sorted(ROOT.glob("ucbms_jax/**/*.py"))
LAYERS = [
    ["errors"],
    ["machine", "storage", "vectorising", "bounds", "compilations"],
    ["arrays", "devices"],
    ["exact_sums", "inverses"],
    ["mdp"],
    ["mdps"],
    ["bellman"],
    ["agents"],
    ["scoring", "catalogue"],
    ["engines"],
    ["simulation"],
    ["sweeps"],
    ["analysis"],
    ["plots"],
    ["report"],
    ["cli"],
    ["__main__", "__init__"],
]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text("utf-8")], ids=lambda p: p.name
)
def test_the_code_on_each_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    names = {"__name__": __name__}
    exec(compile("\n".join(blocks), page.name, "exec"), names)
    assert "ucb" in names


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)
    for source in SOURCES:
        for target in re.findall(r"docs/[\w-]+\.md", source.read_text("utf-8")):
            assert (ROOT / target).exists(), (source.name, target)


def test_docstring_examples():
    for source in SOURCES:
        if ">>>" in source.read_text("utf-8"):
            module = importlib.import_module(
                ".".join(source.relative_to(ROOT).with_suffix("").parts)
            )
            failed, tried = doctest.testmod(module)
            assert tried and not failed, source.name


def test_imports_point_one_way():
    level = {name: index for index, names in enumerate(LAYERS) for name in names}
    for source in SOURCES:
        own = source.relative_to(ROOT).with_suffix("").parts[1]
        for node in ast.walk(ast.parse(source.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("ucbms_jax"):
                used = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                for name in set(used) - {own, "__version__"}:
                    assert level[name] < level[own], (source, name)


def test_no_module_imports_itself_through_others():
    names = {".".join(s.relative_to(ROOT).with_suffix("").parts): s for s in SOURCES}
    names = {name.removesuffix(".__init__"): source for name, source in names.items()}
    del names["ucbms_jax"]  # it loads the rest lazily
    uses = {name: set() for name in names}
    for name, source in names.items():
        for node in ast.walk(ast.parse(source.read_text("utf-8"))):
            for alias in node.names if isinstance(node, ast.ImportFrom) else ():
                inner = f"{node.module}.{alias.name}"
                uses[name] |= {inner if inner in names else node.module} & names.keys()
    assert len(list(graphlib.TopologicalSorter(uses).static_order())) == len(names)
    readers = [name for name in names if name.startswith("ucbms_jax.mdp.formats.")]
    assert readers and not any("ucbms_jax.mdp.model" in uses[name] for name in readers)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.stem)
def test_notebook(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, timeout=240, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("name", STUDIES)
def test_study_at_its_quick_size(name, tmp_path):
    run_study([name, "--quick", "--out", str(tmp_path)])
    folder = tmp_path / f"{name}-quick"
    if name == "published":
        table = pd.read_csv(folder / "published.csv")
        assert (table["low"] < 1.05 * (table["published"] + table["error"])).all()
        assert (table["high"] > 0.95 * (table["published"] - table["error"])).all()
    elif name == "finality":
        row = pd.read_csv(folder / "finality.csv").iloc[0]
        assert row["settled at a fixed length"] > 0 == row["of those, grew"] + row["of these, grew"]
        assert row["level at the end"] == row["of those, settled"] == row["runs"] == 2
    else:
        assert list(folder.glob("*.png")) and list(folder.glob("*.csv"))


def test_the_benchmarks_baseline_is_the_same_agent():
    import ucbms_jax as ucb

    cycle = ucb.MDP.from_arrays([[[0, 1], [1, 0]], [[1, 0], [0, 1]]], [[0.1, 0.3], [0.8, 0.2]], 0.9)
    theirs = baselines.multistage_loop(*baselines.loop_arguments(engines.AGENT, cycle), 30_000, 0)
    assert ucb.simulate(engines.AGENT, cycle, 30_000)["q_values"].values[0] == pytest.approx(
        theirs, rel=1e-9
    )
