"""ucbms list"""

import inspect
import textwrap
from argparse import Namespace
from collections.abc import Mapping
from dataclasses import MISSING
from typing import Any

from ucbms_jax import agents, bounds, mdps
from ucbms_jax.agents.credits import CREDITS
from ucbms_jax.catalogue import agent_class, built_in_mdp, defaults_of
from ucbms_jax.own_code import is_ours


def execute(options: Namespace) -> None:
    for name in options.names:
        if family := built_in_mdp(name):
            _show_mdp(family)
        else:
            kind = agent_class(name)
            _show_agent(kind.__name__ if is_ours(kind) else name, kind)
    if options.names:
        return
    print("Agents (auto: worked out from the MDP, epsilon and failure_prob)")
    for name, kind in agents.CATALOGUE.items():
        _show_agent(name, kind)
    print("\nMDPs (a CSV, npz or .mat file, or a Gymnasium id, also serves)")
    for name in mdps.CATALOGUE:
        _show_mdp(name)
    print("\nSet parameters as in: ucbms run garnet:states=50,actions=4 --agent RMax:m=20")
    print("Name an agent of your own as package.module.Class.")


def _show_agent(name: str, kind: type[agents.Agent[Any]]) -> None:
    engines = "walk, batch" + ", leap" * issubclass(kind, agents.StagedAgent)
    tune = f"tune: {kind.caution}; " if kind.caution else ""
    bound = bounds.BOUNDS[name].label if name in bounds.BOUNDS else "none"
    defaults = {k: "(needed)" if v is MISSING else v for k, v in defaults_of(kind).items()}
    source = f"constants: {CREDITS[name].constants}; " if name in CREDITS else ""
    _show(name, kind, defaults, f"{source}{tune}engines: {engines}", f"bound: {bound}")


def _show_mdp(name: str) -> None:
    parameters = inspect.signature(mdps.CATALOGUE[name]).parameters
    _show(name, mdps.CATALOGUE[name], {key: one.default for key, one in parameters.items()})


def _show(name: str, source: Any, parameters: Mapping[str, Any], *notes: str) -> None:
    settings = ", ".join(f"{k}={'auto' if v is None else v}" for k, v in parameters.items())
    print(f"\n  {name}")
    for line in (source.__doc__ or "").partition("\n")[0], settings, *notes:
        print(textwrap.fill(line, 100, initial_indent="    ", subsequent_indent="      "))
