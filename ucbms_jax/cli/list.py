"""ucbms list"""

import inspect
import textwrap
from argparse import Namespace
from collections.abc import Mapping
from typing import Any

from ucbms_jax import agents, bounds, mdps


def execute(options: Namespace) -> None:
    print("Agents (auto: worked out from the MDP, epsilon and failure_prob)")
    for name, kind in agents.CATALOGUE.items():
        engines = "walk, batch" + ", leap" * issubclass(kind, agents.StagedAgent)
        bound = bounds.BOUNDS[name].label if name in bounds.BOUNDS else "none"
        _show(
            name,
            kind,
            kind().parameters(),
            f"tune: {kind.caution}; engines: {engines}",
            f"bound: {bound}",
        )
    print("\nMDPs (a CSV, npz or .mat file, or a Gymnasium id, also serves)")
    for name, family in mdps.CATALOGUE.items():
        parameters = inspect.signature(family).parameters
        _show(name, family, {key: parameter.default for key, parameter in parameters.items()})
    print("\nSet parameters as in: ucbms run garnet:states=50,actions=4 --agent RMax:m=20")


def _show(name: str, source: Any, parameters: Mapping[str, Any], *notes: str) -> None:
    settings = ", ".join(f"{k}={'auto' if v is None else v}" for k, v in parameters.items())
    print(f"\n  {name}")
    for line in (source.__doc__ or "").partition("\n")[0], settings, *notes:
        print(textwrap.fill(line, 100, initial_indent="    ", subsequent_indent="      "))
