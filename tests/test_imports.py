"""Imports point one way, with no cycle."""

import ast
import graphlib
import re

import pytest

from tests.helpers import ROOT, SOURCES, run_python

_TABLE = (ROOT / "docs/architecture.md").read_text("utf-8").split("| Layer |")[1].split("\n\n")[0]
LAYERS = {
    f"ucbms_jax/{path}": level
    for level, row in enumerate(_TABLE.splitlines()[2:])
    for path in re.findall(r"`(.+?)`", row.split("|")[1])
}
MODULES = {
    ".".join(source.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): source
    for source in SOURCES
}


def imports_of(module):
    """Our modules that it imports, at its top or inside a function."""
    found = set()
    for node in ast.walk(ast.parse(MODULES[module].read_text("utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            inner = (f"{node.module}.{a.name}" for a in node.names if a.name != "__version__")
            found |= {name if name in MODULES else node.module for name in inner}
    return found & MODULES.keys()


def layer_of(module):
    path = MODULES[module].relative_to(ROOT).as_posix()
    return max((layer for layer in LAYERS if path.startswith(layer)), key=len)


def test_imports_follow_the_layers_of_the_architecture_page():
    inner = MODULES.keys() - {"ucbms_jax", "ucbms_jax.__main__"}
    assert set(map(layer_of, inner)) == LAYERS.keys()
    for module in inner:
        for layer in set(map(layer_of, imports_of(module))) - {layer_of(module)}:
            assert LAYERS[layer] < LAYERS[layer_of(module)], (module, layer)


def test_no_module_imports_itself_through_others():
    uses = {module: imports_of(module) for module in MODULES}
    assert len(list(graphlib.TopologicalSorter(uses).static_order())) == len(MODULES)
    readers = [name for name in MODULES if name.startswith("ucbms_jax.mdp.formats.")]
    assert readers and not any("ucbms_jax.mdp.model" in uses[name] for name in readers)


@pytest.mark.slow
def test_importing_changes_nothing_in_jax():
    code = """
import sys, ucbms_jax as ucb, ucbms_jax.cli
assert "jax" not in sys.modules
import jax
before = dict(jax.config.values)
[getattr(ucb, name) for name in ucb.__all__]
print(not jax.live_arrays(), {name: jax.config.values[name] for name in before} == before)
"""
    assert run_python("-c", code).stdout.split() == ["True", "True"]


def test_no_module_imports_a_unix_only_one_at_its_top():
    """That would stop pytest, or the package, on Windows."""
    unix_only = re.compile(r"^(?:import|from) (?:fcntl|grp|pty|pwd|resource|termios|tty)\b", re.M)
    for path in *SOURCES, *ROOT.glob("tests/**/*.py"), *ROOT.glob("experiments/**/*.py"):
        assert not unix_only.search(path.read_text("utf-8")), path
