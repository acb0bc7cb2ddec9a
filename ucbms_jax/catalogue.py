"""Agents and MDPs by name, as the command line and study files give them."""

import inspect
import re
from collections.abc import Mapping
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any

from ucbms_jax import agents, mdps
from ucbms_jax.errors import InputError, check_choice
from ucbms_jax.mdp import MDP
from ucbms_jax.mdp.formats.toy_text import is_environment_id
from ucbms_jax.own_agents import import_agent

_FILE_OPTIONS = ("start", "outcome", "encoding", "decimal", "layout", "reward_layout")


def _find(name: str, known: Mapping[str, Any]) -> str | None:
    """The entry that matches but for case and punctuation: "r-max" finds RMax."""

    def plain(text: str) -> str:
        return re.sub(r"[-_ ]", "", str(text).lower())

    return next((entry for entry in known if plain(entry) == plain(name)), None)


def agent_class(name: str, folder: Path = Path()) -> type[agents.Agent[Any]]:
    """A built-in agent, or the user's package.module.Class, which is then imported."""
    if found := built_in_agent(name):
        return agents.CATALOGUE[found]
    if "." in name or ":" in name:
        return import_agent(name, folder)
    if family := built_in_mdp(name):
        raise InputError(f"{family} is an MDP, where an agent is needed; ucbms list shows both")
    return agents.CATALOGUE[check_choice("agent", name, [*agents.CATALOGUE, "your module.Class"])]


def defaults_of(kind: type[agents.Agent[Any]]) -> dict[str, Any]:
    """Each parameter's default, or `dataclasses.MISSING`."""
    return {
        field.name: field.default if field.default_factory is MISSING else field.default_factory()
        for field in fields(kind)
    }


def make_agent(source: Any, parameters: Mapping[str, Any]) -> agents.Agent[Any]:
    """From a name, a class, or an agent whose other parameters stay as they are."""
    if isinstance(source, agents.Agent):
        source, parameters = type(source), source.parameters() | dict(parameters)
    kind = agent_class(source) if isinstance(source, str) else source
    defaults = defaults_of(kind)
    for parameter in parameters:
        check_choice(f"parameter of {kind.__name__}", parameter, defaults)
    if lacking := [k for k, v in defaults.items() if v is MISSING and k not in parameters]:
        raise InputError(f"{kind.__name__} needs a value for {', '.join(lacking)}")
    return kind(**parameters)


def built_in_agent(name: str) -> str | None:
    return _find(name, agents.CATALOGUE)


def parameters_of(name: str) -> list[str]:
    """Those of a built-in agent or MDP; none for any other name."""
    if kind := built_in_agent(name):
        return list(defaults_of(agents.CATALOGUE[kind]))
    family = built_in_mdp(name)
    return list(inspect.signature(mdps.CATALOGUE[family]).parameters) if family else []


def built_in_mdp(name: str) -> str | None:
    return _find(name, mdps.CATALOGUE)


def make_mdp(
    name: str,
    parameters: Mapping[str, Any],
    gamma: float | None,
    epsilon: float | None = None,
    folder: Path = Path(),
    default_gamma: float | None = None,
) -> MDP:
    """A built-in MDP, a file (relative to `folder`) or a Gymnasium environment.

    A family that takes an `epsilon` is given this one, unless `parameters` has its own.
    `default_gamma` serves where neither `gamma` nor a file gives one.
    """
    options = dict(parameters)
    terminal = options.pop("terminal", "absorb")
    stated = options.pop("gamma", gamma)
    gamma = default_gamma if stated is None else stated
    if family := built_in_mdp(name):
        if (folder / name).is_file():
            raise InputError(
                f"{name} is both a built-in MDP and a file; write ./{name} for the file, or move it"
            )
        accepted = parameters_of(family)
        for option in options:
            check_choice(f"parameter of {family}", option, [*accepted, "terminal"])
        shared = {"gamma": gamma, "epsilon": epsilon}
        defaults = {k: v for k, v in shared.items() if k in accepted and v is not None}
        return mdps.CATALOGUE[family](**defaults | options).with_terminal(terminal)
    path = folder / name
    if is_environment_id(name) and not path.exists():
        if gamma is None:
            raise InputError(f"{name} holds no discount; give gamma")
        return MDP.from_gymnasium(name, gamma, terminal=terminal, **options)
    if not (path.exists() or path.suffix or len(Path(name).parts) > 1):
        if kind := built_in_agent(name):
            raise InputError(f"{kind} is an agent, where an MDP is needed; ucbms list shows both")
        check_choice("MDP", name, [*mdps.CATALOGUE, "a file", "a Gymnasium id"])
    for option in options:
        check_choice("option for a file", option, [*_FILE_OPTIONS, "terminal"])
    return MDP.load(path, stated, terminal=terminal, default_gamma=default_gamma, **options)
