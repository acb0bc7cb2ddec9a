"""Look up agents and MDPs by the names used on the command line and in study files."""

import importlib
import inspect
import os
import re
import sys
import tomllib
import traceback
from collections.abc import Mapping
from dataclasses import MISSING, fields
from functools import lru_cache
from importlib.resources import files
from pathlib import Path
from typing import Any

from ucbms_jax import agents, mdps
from ucbms_jax._util.code_digest import is_built_in
from ucbms_jax.agents import Agent
from ucbms_jax.errors import InputError, MissingGammaError, check_choice
from ucbms_jax.mdp import MDP
from ucbms_jax.mdp.formats.from_gymnasium import is_environment_id

_FILE_OPTIONS = (
    "start",
    "outcome",
    "encoding",
    "decimal",
    "layout",
    "reward_layout",
    "columns",
    "sheet",
)
_signature = lru_cache(inspect.signature)
imported: set[str] = set()
"""The source files of the custom agents that have been imported."""


def _find(name: str, known: Mapping[str, Any]) -> str | None:
    """The key that matches `name`, ignoring case and punctuation: "r-max" finds RMax."""
    wanted = _canonical(str(name))
    return next((entry for entry in known if _canonical(entry) == wanted), None)


@lru_cache
def _canonical(text: str) -> str:
    return re.sub(r"[-_ ]", "", text.lower())


def agent_class(name: str, folder: Path = Path()) -> type[agents.Agent[Any]]:
    """The class of a built-in agent, or of a custom one named as package.module.Class."""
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
    """Build an agent from a name, a class, or an agent whose other parameters are kept."""
    if isinstance(source, agents.Agent):
        source, parameters = type(source), source.parameters() | dict(parameters)
    kind = agent_class(source) if isinstance(source, str) else source
    defaults = defaults_of(kind)
    for parameter in parameters:
        check_choice(f"parameter of {kind.__name__}", parameter, defaults)
    if missing := [k for k, v in defaults.items() if v is MISSING and k not in parameters]:
        raise InputError(f"{kind.__name__} needs a value for {', '.join(missing)}")
    return kind(**parameters)


def built_in_agent(name: str) -> str | None:
    return _find(name, agents.CATALOGUE)


def built_in_ranges(kind: type) -> dict[str, list[Any]]:
    """The values that `tune` tries for the nearest built-in class of an agent, if it has one."""
    known = tomllib.loads(files("ucbms_jax").joinpath("tuning/ranges.toml").read_text("utf-8"))
    parents = (known.get(base.__name__) for base in kind.__mro__ if is_built_in(base))
    return dict(next(filter(None, parents), {}))


def parameters_of(name: str) -> list[str]:
    """The parameter names of a built-in agent or MDP; empty for any other name."""
    if kind := built_in_agent(name):
        return list(defaults_of(agents.CATALOGUE[kind]))
    family = built_in_mdp(name)
    return list(_signature(mdps.CATALOGUE[family]).parameters) if family else []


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
    """Build an MDP from a built-in name, a file (relative to `folder`) or a Gymnasium id.

    A family that takes an `epsilon` receives this one, unless `parameters` overrides it.
    `default_gamma` is used if neither `gamma` nor the file gives a discount.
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
            raise MissingGammaError(f"{name} holds no discount; give gamma")
        return MDP.from_gymnasium(name, gamma, terminal=terminal, **options)
    if not (path.exists() or path.suffix or len(Path(name).parts) > 1):
        if kind := built_in_agent(name):
            raise InputError(f"{kind} is an agent, where an MDP is needed; ucbms list shows both")
        check_choice("MDP", name, [*mdps.CATALOGUE, "a file", "a Gymnasium id"])
    for option in options:
        check_choice("option for a file", option, [*_FILE_OPTIONS, "terminal"])
    return MDP.load(path, stated, terminal=terminal, default_gamma=default_gamma, **options)


def import_agent(name: str, folder: Path = Path()) -> type[Agent[Any]]:
    """Import package.module.Class from `folder`, the working directory or `sys.path`."""
    module_name, _, class_name = name.rpartition(".")
    if not all(part.isidentifier() for part in name.split(".")) or "py" in name.split(".")[1:]:
        raise InputError(
            f"cannot find the agent {name!r}; for the class Mine in mine.py, write mine.Mine"
        )
    places = list(dict.fromkeys([os.path.abspath(folder), os.getcwd()]))
    sys.path[:0] = places
    try:
        importlib.invalidate_caches()
        module = importlib.import_module(module_name)
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{module_name}.".startswith(
            f"{error.name}."
        ):
            looked = " or ".join(places)
            raise InputError(
                f"cannot find the agent {name}: no module {error.name} in {looked}, or installed"
            ) from None
        raise InputError(f"cannot import {module_name}: {fault_in(error, places)}") from None
    finally:
        # Keep the folders for the module's later imports, but last, so they shadow no library.
        for place in places:
            sys.path.remove(place)
        sys.path += [place for place in places if place not in sys.path]

    kind, file = getattr(module, class_name, None), getattr(module, "__file__", None) or module_name
    if not _is_agent(kind):
        defined = [
            key
            for key, value in vars(module).items()
            if _is_agent(value) and value.__module__ == module_name
        ]
        found = (
            f"its agents are {', '.join(defined)}"
            if defined
            else "an agent is a subclass of ucbms_jax.agents.Agent"
        )
        raise InputError(f"{file} has no agent class {class_name}; {found}")
    imported.add(file)
    return kind  # type: ignore[return-value]


def fault_in(error: BaseException, places: Any) -> str:
    """Describe an exception in one line, citing its innermost frame in the folders `places`."""
    cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
    if isinstance(error, SyntaxError):
        return f"{error.filename}, line {error.lineno}: {type(error).__name__}: {error.msg}"
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if frame.filename.startswith(tuple(places))
        and "-packages" not in frame.filename
        and not frame.filename.startswith(os.path.dirname(__file__))
    ]
    return f"{frames[-1].filename}, line {frames[-1].lineno}: {cause}" if frames else cause


def _is_agent(value: Any) -> bool:
    return isinstance(value, type) and issubclass(value, Agent)
