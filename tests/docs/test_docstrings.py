"""Every public function documents its arguments and what it returns, and its examples run."""

import ast
import dataclasses
import doctest
import importlib
import inspect

import docstring_parser
import pytest

from tests.helpers import ROOT, SOURCES

PACKAGES = "", ".agents", ".analysis", ".bellman", ".bounds", ".mdps", ".plots", ".sweeps"
CALLED_BY_JAX = {"tree_flatten", "tree_flatten_with_keys", "tree_unflatten"}


def public_callables():
    found = {}
    for package in PACKAGES:
        module = importlib.import_module(f"ucbms_jax{package}")
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isfunction(value) or inspect.isclass(value):
                found[name] = value
            for method in vars(value) if inspect.isclass(value) else ():
                is_public = method == "__call__" or not method.startswith("_")
                member = getattr(value, method, None)
                is_built_in = inspect.isroutine(member) and member.__module__.startswith(
                    "ucbms_jax"
                )
                if is_public and is_built_in and method not in CALLED_BY_JAX:
                    found[f"{name}.{method}"] = member
    return found


def test_arguments_and_results_are_documented():
    faults, callables = [], public_callables()
    assert {"simulate", "MDP.load", "Agent.init", "RMax", "hard", "scaling"} <= callables.keys()
    for name, value in callables.items():
        text = inspect.getdoc(value) or ""
        doc = docstring_parser.parse(text, docstring_parser.Style.GOOGLE)
        described = {part.arg_name.lstrip("*") for part in doc.params if part.description}
        if not inspect.isclass(value):
            signature = inspect.signature(value)
            wanted = signature.parameters.keys() - {"self"}
            if signature.return_annotation is not None and not doc.returns:
                faults.append(f"{name} does not say what it returns")
        elif dataclasses.is_dataclass(value):
            wanted = {field.name for field in dataclasses.fields(value)}
        else:
            wanted = set(getattr(value, "_fields", ()))
            wanted |= {key for key in described if isinstance(getattr(value, key, None), property)}
        if not doc.short_description or described != wanted:
            faults.append(f"{name} lacks a summary, or differs in {sorted(described ^ wanted)}")
        if "docs/" in text:
            faults.append(f"{name} points to a file that pip does not install")
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize(
    "source", [s for s in SOURCES if "    >>> " in s.read_text("utf-8")], ids=lambda s: s.stem
)
def test_docstring_examples(source):
    module = importlib.import_module(".".join(source.relative_to(ROOT).with_suffix("").parts))
    failed, tried = doctest.testmod(module)
    assert tried and not failed


def test_no_message_points_to_a_file_that_pip_does_not_install():
    for source in SOURCES:
        nodes = list(ast.walk(ast.parse(source.read_text("utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        for node in nodes:
            if isinstance(node, ast.Constant) and node not in docstrings:
                for place in "docs/", ".md", "README", "experiments", "notebooks/", "tests/":
                    assert place not in str(node.value), (source.name, node.lineno)
