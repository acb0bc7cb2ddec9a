"""Look up agents and MDPs by the names used on the command line and in study files."""

import importlib
import os
import re
import sys
import tomllib
from collections.abc import Mapping
from dataclasses import MISSING, fields
from functools import lru_cache
from importlib.resources import files
from pathlib import Path
from types import FunctionType
from typing import Any

from ucbms_jax import agents, families, mdps
from ucbms_jax._util.code_digest import is_built_in, is_library
from ucbms_jax._util.numerals import listed, numeral
from ucbms_jax._util.spelling import FILE_OPTIONS, looks_like_a_file
from ucbms_jax.agents import Agent
from ucbms_jax.errors import (
    InputError,
    MissingGammaError,
    check_choice,
    check_gamma,
    check_real,
    notify,
)
from ucbms_jax.families import Family, fault_in, is_family
from ucbms_jax.mdp import MDP
from ucbms_jax.mdp.formats.from_gymnasium import is_environment_id

_WHAT_MAY_BE_NAMED = (
    "an agent is a subclass of ucbms_jax.agents.Agent, a family is a function of gamma, and a "
    "record is a function of state"
)
imported: set[str] = set()
"""The source files of the custom agents and families that have been imported."""


def _find(name: str, known: Mapping[str, Any]) -> str | None:
    """The key that matches `name`, ignoring case and punctuation: "r-max" finds RMax."""
    wanted = _canonical(str(name))
    return next((entry for entry in known if _canonical(entry) == wanted), None)


@lru_cache
def _canonical(text: str) -> str:
    return re.sub(r"[-_ ]", "", text.lower())


def agent_source(name: str, folder: Path = Path()) -> Any:
    """The class of a built-in agent, or a custom class or family named as package.module.name."""
    if found := built_in_agent(name):
        return agents.CATALOGUE[found]
    if "." in name or ":" in name:
        return import_custom(name, folder)
    if family := built_in_mdp(name):
        raise InputError(f"{family} is an MDP, where an agent is needed; ucbms list shows both")
    return agents.CATALOGUE[check_choice("agent", name, [*agents.CATALOGUE, "your module.Class"])]


def defaults_of(kind: type[agents.Agent[Any]]) -> dict[str, Any]:
    """Each parameter's default, or `dataclasses.MISSING`."""
    return {
        field.name: field.default if field.default_factory is MISSING else field.default_factory()
        for field in fields(kind)
    }


def make_agent(
    source: Any, parameters: Mapping[str, Any], gamma: float | None = None
) -> agents.Agent[Any]:
    """Build an agent from a name, a class, a family, or an agent whose other parameters are kept.

    A family's agent gets the `epsilon` among the `parameters`, whether or not the family names it.
    """
    kind: Any = agent_source(source) if isinstance(source, str) else source
    if is_family(kind):
        options = dict(parameters)
        epsilon = options.pop("epsilon", None)
        epsilon = None if epsilon is None else check_real("epsilon", epsilon)
        agent = families.agent_from(kind, options, gamma=gamma, epsilon=epsilon)
        if epsilon in (None, agent.epsilon):
            return agent
        warn_of_replaced_epsilon(families.named(kind).name, agent, [epsilon])
        return agent.replace(epsilon=epsilon)
    if isinstance(kind, agents.Agent):
        parameters = kind.parameters() | dict(parameters)
        kind = type(kind)
    defaults = defaults_of(kind)
    for parameter in parameters:
        check_choice(f"parameter of {kind.__name__}", parameter, defaults)
    if missing := [k for k, v in defaults.items() if v is MISSING and k not in parameters]:
        raise InputError(f"{kind.__name__} needs a value for {', '.join(missing)}")
    return kind(**parameters)


def agent_at(source: Any, gamma: float, epsilon: float | None) -> Any:
    """A family's agent at this γ and ε. An agent stays as it is, but for any `epsilon`."""
    if is_family(source) or (isinstance(source, Agent) and epsilon is not None):
        return make_agent(source, {} if epsilon is None else {"epsilon": epsilon}, gamma)
    return source


def warn_of_replaced_epsilon(label: str, agent: Agent[Any], epsilons: list[float]) -> None:
    if agent.epsilon not in (type(agent).epsilon, *epsilons):
        notify(
            f"{label} runs at epsilon = {listed(epsilons)}, and not at its own of "
            f"{numeral(agent.epsilon)}"
        )


def built_in_agent(name: str) -> str | None:
    return _find(name, agents.CATALOGUE)


def built_in_ranges(kind: type) -> dict[str, list[Any]]:
    """The values that `tune` tries for the nearest built-in class of an agent, if it has one."""
    return _of_built_in_parent(kind, _tuning_data())


def best_known_setting(kind: type) -> dict[str, Any]:
    """The setting from which `tune` starts for that class."""
    return _of_built_in_parent(kind, _tuning_data()["best_known"])


def _tuning_data() -> dict[str, Any]:
    return tomllib.loads(files("ucbms_jax").joinpath("tuning/ranges.toml").read_text("utf-8"))


def _of_built_in_parent(kind: type, known: Mapping[str, Any]) -> dict[str, Any]:
    parents = (known.get(base.__name__) for base in kind.__mro__ if is_built_in(base))
    return dict(next(filter(None, parents), {}))


def parameters_of(name: str) -> list[str]:
    """The parameter names of a built-in agent or MDP; empty for any other name."""
    if kind := built_in_agent(name):
        return list(defaults_of(agents.CATALOGUE[kind]))
    family = built_in_mdp(name)
    return list(families.defaults(mdps.CATALOGUE[family])) if family else []


def built_in_mdp(name: str) -> str | None:
    return _find(name, mdps.CATALOGUE)


def mdp_family(name: str, folder: Path = Path()) -> Family | None:
    """The built-in family of this name, or a custom one. `None` for a file or a Gymnasium id."""
    if family := built_in_mdp(name):
        if (folder / name).is_file():
            raise InputError(
                f"{name} is both a built-in MDP and a file; write ./{name} for the file, or move it"
            )
        return mdps.CATALOGUE[family]
    if not names_code(name, folder):
        return None
    if not is_family(found := import_custom(name, folder, "MDP family")):
        raise InputError(f"{name} is an agent, where an MDP is needed")
    return found


def names_code(name: str, folder: Path = Path()) -> bool:
    """Whether a name has the form package.module.name, and is no file's."""
    is_dotted = "." in name and all(part.isidentifier() for part in name.split("."))
    return is_dotted and not (looks_like_a_file(name) or os.path.exists(folder / name))


def make_mdp(
    name: Any,
    parameters: Mapping[str, Any],
    gamma: float | None,
    epsilon: float | None = None,
    folder: Path = Path(),
    default_gamma: float | None = None,
) -> MDP:
    """Build an MDP from a family or its name, a file (relative to `folder`) or a Gymnasium id.

    A family that takes an `epsilon` receives this one, unless `parameters` overrides it.
    `default_gamma` is used if neither `gamma` nor the source gives a discount.
    """
    options, family = dict(parameters), name if is_family(name) else mdp_family(name, folder)
    is_own = family is not None and "terminal" in families.defaults(family)
    terminal: Any = "absorb" if is_own else options.pop("terminal", "absorb")
    stated = options.pop("gamma", gamma)
    if family is not None:
        stated = None if stated is None else check_gamma(stated)
        mdp = families.mdp_from(family, options, stated, epsilon, default_gamma)
        return mdp.with_terminal(terminal)
    gamma = default_gamma if stated is None else stated
    path = folder / name
    if is_environment_id(name) and not path.exists():
        if gamma is None:
            raise MissingGammaError(f"{name} holds no discount; give gamma")
        return MDP.from_gymnasium(name, gamma, terminal=terminal, **options)
    if not (path.exists() or path.suffix or len(Path(name).parts) > 1):
        if kind := built_in_agent(name):
            raise InputError(f"{kind} is an agent, where an MDP is needed; ucbms list shows both")
        check_choice(
            "MDP", name, [*mdps.CATALOGUE, "your module.function", "a file", "a Gymnasium id"]
        )
    for option in options:
        check_choice("option for a file", option, FILE_OPTIONS)
    return MDP.load(path, stated, terminal=terminal, default_gamma=default_gamma, **options)


def import_custom(name: str, folder: Path = Path(), wanted: str = "agent") -> Any:
    """Import an agent's class or a function from `folder`, the working directory or `sys.path`."""
    module_name, _, own_name = name.rpartition(".")
    if not all(part.isidentifier() for part in name.split(".")) or "py" in name.split(".")[1:]:
        raise InputError(
            f"cannot find the {wanted} {name!r}; for a class or function Mine in mine.py, write "
            "mine.Mine"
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
            looked, no_file = " or ".join(places), "no such file, and " * ("MDP" in wanted)
            raise InputError(
                f"cannot find the {wanted} {name}: {no_file}no module {error.name} in {looked}, "
                "or installed"
            ) from None
        raise InputError(f"cannot import {module_name}: {fault_in(error, places)}") from None
    finally:
        # Keep the folders for the module's later imports, but last, so they shadow no library.
        for place in places:
            sys.path.remove(place)
        sys.path += [place for place in places if place not in sys.path]

    found, file = getattr(module, own_name, None), getattr(module, "__file__", None) or module_name
    if not _may_be_named(found):
        defined = {
            key: value
            for key, value in vars(module).items()
            if getattr(value, "__module__", None) == module_name and _may_be_named(value)
        }
        kinds = {"agents": type, "functions": FunctionType}
        lists = {k: [n for n, v in defined.items() if isinstance(v, kinds[k])] for k in kinds}
        known = [f"its {kind} are {', '.join(names)}" for kind, names in lists.items() if names]
        missing = "agent class" if wanted == "agent" else wanted
        raise InputError(
            f"{file} has no {missing} {own_name}; {', and '.join(known) or _WHAT_MAY_BE_NAMED}"
        )
    imported.add(file)
    return found


def _may_be_named(value: Any) -> bool:
    """A config must not be able to call any function of a library, such as `os.system`."""
    if not is_family(value):
        return isinstance(value, type) and issubclass(value, Agent)
    home = getattr(getattr(value, "func", value), "__module__", None) or "builtins"
    if home.partition(".")[0] in sys.stdlib_module_names and is_library(home):
        return False
    taken = families.defaults(value).keys()
    return not is_library(home) or bool(taken & {"gamma", "epsilon", "state"})
