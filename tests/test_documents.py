"""The docs, notebooks, studies and benchmark run, and imports point one way."""

import ast
import doctest
import graphlib
import importlib
import re

import jax
import nbformat
import pandas as pd
import pytest
from nbclient import NotebookClient

import ucbms_jax as ucb
from experiments.benchmarks import baselines, engines, kernels
from experiments.studies.__main__ import main as run_study
from tests.helpers import ROOT
from ucbms_jax.cli import parser
from ucbms_jax.studies import STUDIES

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SOURCES = sorted(ROOT.glob("ucbms_jax/**/*.py"))
LAYERS = [
    ["numerals", "spelling"],
    ["errors"],
    [
        "machine",
        "storage",
        "bounds",
        "compilations",
        "forking",
        "own_code",
    ],
    ["arrays", "devices"],
    ["counts"],
    ["mdp"],
    ["mdps"],
    ["bellman"],
    ["agents"],
    ["scoring", "own_agents"],
    ["catalogue"],
    ["engines"],
    ["simulation"],
    ["sweeps"],
    ["analysis"],
    ["plots", "search"],
    ["report"],
    ["studies"],
    ["cli"],
    ["__main__", "__init__"],
]


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if "```python" in p.read_text("utf-8") and p.stem != "new-agent"],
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
        assert (table["95% low"] < 1.05 * (table["published"] + table["error"])).all()
        assert (table["95% high"] > 0.95 * (table["published"] - table["error"])).all()
    elif name == "headline":  # R-max tries the bandit's worse arm m times
        table = pd.read_csv(folder / "families.csv").query("mdp == 'bandit'")
        assert table["mean mistakes"].tolist() == pytest.approx([4.06e7, 6.5e8, 1.04e10], rel=0.01)
        worst = pd.read_csv(folder / "headline.csv")
        assert (worst["mean mistakes"] >= table["mean mistakes"].values).all()
        assert set(worst["constants"]) == {"derived here"} and tuple(STUDIES) == parser.STUDIES
    elif name == "finality":
        row = pd.read_csv(folder / "finality.csv").iloc[0]
        assert row["settled at a fixed length"] > 0 == row["of those, grew"] + row["of these, grew"]
        assert row["level at the end"] == row["of those, settled"] == row["runs"] == 2
    else:
        assert list(folder.glob("*.png")) and list(folder.glob("*.csv"))


def test_the_benchmarks_baselines_are_the_same_agent():
    P, R = [[[0, 1], [1, 0]], [[1, 0], [0, 1]]], [[0.1, 0.3], [0.8, 0.2]]
    cycle = ucb.MDP.from_arrays(P, R, 0.9, layout="SAS'")
    ours = ucb.simulate(engines.AGENT, cycle, 30_000)["q_values"].values[0]
    plain = baselines.multistage_loop(*baselines.loop_arguments(engines.AGENT, cycle), 30_000, 0)
    assert ours == pytest.approx(plain, rel=1e-9)
    assert ours == pytest.approx(baselines.tuned_loop(engines.AGENT, cycle)(30_000, 0), rel=1e-9)
    garnet = engines.garnet(6)
    values = baselines.tuned_loop(engines.AGENT, garnet)(10**7, 0).max(axis=1)
    ours = ucb.simulate(engines.AGENT, garnet, 10**7)["q_values"].values[0].max(axis=1)
    assert ours == pytest.approx(values, rel=0.01)


def test_the_benchmark_counts_kernels_by_the_turns_of_their_loops():
    text = """
%picked (a: f64[1000], i: s32[2,1]) -> f64[2] {
  %a = f64[1000]{0} parameter(0)
  %i = s32[2,1]{1,0} parameter(1)
  ROOT %g = f64[2]{0} gather(%a, %i), index_vector_dim=1
}

%inner (p: f32[4]) -> f32[4] {
  %p = f32[4]{0} parameter(0)
  ROOT %c = f32[4]{0} copy(%p)
}

%test (q: f32[4]) -> pred[] {
  ROOT %q = pred[] constant(true)
}

%round (r: f32[4]) -> f32[4] {
  %r = f32[4]{0} parameter(0)
  %f = f64[2]{0} fusion(%x, %y), kind=kLoop, calls=%picked
  ROOT %w = f32[4]{0} while(%r), condition=%test, body=%inner, {"known_trip_count":{"n":"3"}}
}

ENTRY %main (m: f32[4]) -> f32[4] {
  %m = f32[4]{0} parameter(0)
  ROOT %v = f32[4]{0} while(%m), condition=%test, body=%round, op_name="counted_loop_0/while"
}
"""
    cost = kernels.Program(text).cost(calls=2, turns={0: 10})
    assert cost == (10 * (1 + 3), 10 + 2, 10 * ((2 * 32 + 8 + 16) + 3 * 32))
