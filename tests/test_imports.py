"""Imports point one way, with no cycle."""

import ast
import graphlib

from tests.helpers import ROOT, SOURCES

LAYERS = [
    ["numerals", "spelling", "_util"],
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


def test_imports_point_one_way():
    level = {name: index for index, names in enumerate(LAYERS) for name in names}
    for module in MODULES:
        own, *used = (f"{name}.__init__".split(".")[1] for name in (module, *imports_of(module)))
        for name in set(used) - {own}:
            assert level[name] < level[own], (module, name)


def test_no_module_imports_itself_through_others():
    uses = {module: imports_of(module) for module in MODULES}
    assert len(list(graphlib.TopologicalSorter(uses).static_order())) == len(MODULES)
    readers = [name for name in MODULES if name.startswith("ucbms_jax.mdp.formats.")]
    assert readers and not any("ucbms_jax.mdp.model" in uses[name] for name in readers)
