"""ucbms list"""

import textwrap
from argparse import Namespace
from collections.abc import Mapping
from dataclasses import MISSING
from typing import Any

import docstring_parser

from ucbms_jax import agents, bounds, families, mdps
from ucbms_jax._util.code_digest import is_built_in
from ucbms_jax._util.numerals import as_typed
from ucbms_jax.agents._shared.credits import CREDITS
from ucbms_jax.agents.base import argument_docs
from ucbms_jax.catalogue import (
    agent_source,
    built_in_agent,
    built_in_mdp,
    built_in_ranges,
    defaults_of,
)
from ucbms_jax.cli.specs import parse_spec
from ucbms_jax.engines import DEFAULT, ENGINES
from ucbms_jax.errors import check_choice
from ucbms_jax.measures import record_names

_WIDTH = 100
_UNDESCRIBED = "Not described under Args in the docstring."
_DEFAULT_EPSILONS = (
    "The epsilon shown is the default in Python. That of ucbms run and tune is 0.01, of\n"
    "worst-case 0.05, and of solve and sweep 0.1."
)


def execute(options: Namespace) -> None:
    for name, _ in map(parse_spec, options.names):
        if family := built_in_mdp(name):
            _show_family(family, mdps.CATALOGUE[family], explain=True)
            continue
        if not (built_in_agent(name) or "." in name or ":" in name):
            check_choice("agent or MDP", name, [*agents.CATALOGUE, *mdps.CATALOGUE])
        if families.is_family(source := agent_source(name)):
            _show_family(name, source, explain=True)
        else:
            _show_agent(source.__name__ if is_built_in(source) else name, source, explain=True)
    if not options.names:
        print("Agents (auto: derived from the MDP, epsilon and failure_prob)")
        for name, kind in agents.CATALOGUE.items():
            _show_agent(name, kind, explain=False)
        print("\nMDPs (or give a CSV, xlsx, npz or .mat file, or a Gymnasium id)")
        for name, function in mdps.CATALOGUE.items():
            _show_family(name, function, explain=False)
        print("\nRecords, for --record")
        _print(", ".join(record_names()), hanging=0)
        print("\nucbms list NAME explains each parameter.")
        print(
            "Name a custom agent as package.module.Class, and a family as package.module.function."
        )
    print("\nSet parameters as in: ucbms run garnet:states=50,actions=4 --agent RMax:m=20")
    print(_DEFAULT_EPSILONS)


def _show_agent(name: str, kind: type[agents.Agent[Any]], explain: bool) -> None:
    defaults = {key: _default(value, "auto") for key, value in defaults_of(kind).items()}
    facts = []
    if name in CREDITS:
        facts.append(f"constants: {CREDITS[name].constants}")
    if kind.caution:
        facts.append(f"main hyperparameter: {kind.caution}")
    able = (name for name, engine in ENGINES.items() if issubclass(kind, engine.agents))
    facts.append(f"engines: {', '.join(dict.fromkeys([DEFAULT.name, *able]))}")
    bound = bounds.BOUNDS[name].label if name in bounds.BOUNDS else "none"
    _show(name, kind, defaults, explain, notes=("; ".join(facts), f"bound: {bound}"))
    if explain and (ranges := built_in_ranges(kind)):
        print("\n    The default ranges of ucbms tune:")
        for key, values in ranges.items():
            _print(f"  {key}={'/'.join(map(as_typed, values))}", hanging=4)


def _show_family(name: str, family: families.Family, explain: bool) -> None:
    defaults = {key: _default(value, "(unset)") for key, value in families.defaults(family).items()}
    _show(name, family, defaults, explain)


def _default(value: Any, unset: str) -> str:
    if value is MISSING or value is families.REQUIRED:
        return "(required)"
    return unset if value is None else as_typed(value)


def _show(
    name: str, source: Any, defaults: Mapping[str, str], explain: bool, notes: tuple[str, ...] = ()
) -> None:
    doc = docstring_parser.parse(source.__doc__ or "")
    settings = [f"{key}={value}" for key, value in defaults.items()]
    print(f"\n  {name}")
    if not explain:
        for line in doc.short_description or "", ", ".join(settings), *notes:
            _print(line)
        return

    for line in doc.short_description or "", *notes:
        _print(line)
    if rule := (doc.long_description or "").partition(">>>")[0].strip():
        print("\n" + textwrap.indent(rule.replace("::\n", ":\n"), "    "))
    print()
    meanings, width = argument_docs(source), max(map(len, settings), default=0) + 2
    for key, setting in zip(defaults, settings, strict=True):
        meaning = " ".join(meanings[key].description.split()) if key in meanings else _UNDESCRIBED
        _print(f"{setting:<{width}}{meaning}", hanging=width)


def _print(text: str, hanging: int = 2) -> None:
    print(textwrap.fill(text, _WIDTH, initial_indent="    ", subsequent_indent=" " * (4 + hanging)))
