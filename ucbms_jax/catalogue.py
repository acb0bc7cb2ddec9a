"""Agents and MDPs by name, as the command line and study files give them."""

import inspect
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ucbms_jax import agents, mdps
from ucbms_jax.errors import InputError, check_choice
from ucbms_jax.mdp import MDP
from ucbms_jax.mdp.formats.toy_text import is_environment_id

_FILE_OPTIONS = ("start", "outcome", "encoding", "decimal", "layout", "reward_layout")


def _find(name: str, known: Mapping[str, Any]) -> str | None:
    """The entry that matches but for case and punctuation: "r-max" finds RMax."""

    def plain(text: str) -> str:
        return re.sub(r"[-_ ]", "", str(text).lower())

    return next((entry for entry in known if plain(entry) == plain(name)), None)


def agent_class(name: str) -> type[agents.Agent[Any]]:
    return agents.CATALOGUE[
        _find(name, agents.CATALOGUE) or check_choice("agent", name, agents.CATALOGUE)
    ]


def make_agent(name: str, parameters: Mapping[str, Any]) -> agents.Agent[Any]:
    kind = agent_class(name)
    for parameter in parameters:
        check_choice(f"parameter of {kind.__name__}", parameter, kind().parameters())
    return kind(**parameters)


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
    if family := _find(name, mdps.CATALOGUE):
        if (folder / name).is_file():
            raise InputError(
                f"{name} is both a built-in MDP and a file; write ./{name} for the file, or move it"
            )
        accepted = inspect.signature(mdps.CATALOGUE[family]).parameters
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
        check_choice("MDP", name, [*mdps.CATALOGUE, "a file", "a Gymnasium id"])
    for option in options:
        check_choice("option for a file", option, [*_FILE_OPTIONS, "terminal"])
    return MDP.load(path, stated, terminal=terminal, default_gamma=default_gamma, **options)
