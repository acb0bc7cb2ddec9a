"""Labels for agents and MDPs, and which of them are the same but for one setting.

A fit may run only along such a family. Both are written as calls, such as "RMax(m=100)", so that
they can be coordinates of a result.
"""

import dataclasses
import hashlib
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ucbms_jax import agents
from ucbms_jax.agents import Agent
from ucbms_jax.arrays.counts import NEVER_64_BIT
from ucbms_jax.errors import InputError
from ucbms_jax.mdp import MDP, Task

_MOST_SHOWN = 4
_SIZES = ("states", "actions", "copies", "size", "length", "rows", "columns")


def members_of(kind: str, given: Any) -> tuple[list[Any], list[str] | None]:
    """The things given, and their names: `None` for a single one, and empty for a list."""
    if not isinstance(given, Mapping | list | tuple):
        return [given], None
    if not given:
        raise InputError(f"the list of {kind}s is empty")
    if isinstance(given, Mapping):
        return list(given.values()), list(map(str, given))
    return list(given), []


def briefly(value: Any) -> str:
    """A parameter for a label. A table goes by its digest."""
    if not isinstance(value, list | np.ndarray) or np.size(value) <= _MOST_SHOWN:
        return " ".join(str(value).split())
    return f"table#{hashlib.sha256(str(np.asarray(value).tolist()).encode()).hexdigest()[:8]}"


def name_agents(agents: Sequence[Agent[Any]]) -> list[str]:
    """Class names, with the parameters that tell agents of one class apart."""
    names = []
    for agent in agents:
        kin = [other.parameters() for other in agents if type(other) is type(agent)]
        differing = [
            f"{name}={briefly(value)}"
            for name, value in agent.parameters().items()
            if any(not np.array_equal(other[name], value) for other in kin)
        ]
        kind = type(agent).__name__
        names.append(f"{kind}({', '.join(differing)})" if differing else kind)
    return _distinct(names)


def name_mdps(mdps: Sequence[MDP]) -> list[str]:
    several = len({float(mdp.gamma) for mdp in mdps}) > 1
    return _distinct([f"{mdp.name}(gamma={mdp.gamma})" if several else mdp.name for mdp in mdps])


def _distinct(names: Sequence[str]) -> list[str]:
    counts = Counter(names)
    return [name if counts[name] == 1 else f"{name}[{i}]" for i, name in enumerate(names)]


def agent_family(kind: type[agents.Agent[Any]], given: Mapping[str, Any]) -> str:
    """The class, with the parameters other than ε that are not at their defaults."""
    defaults = {field.name: field.default for field in dataclasses.fields(kind)}
    chosen = {k: v for k, v in given.items() if k != "epsilon" and v != defaults.get(k)}
    return _call(kind.__name__, chosen)


def inferred_agent_family(cell: Mapping[str, Any]) -> str:
    """`agent_family` for a stored cell that holds only its resolved constants."""
    constants, kind = cell["constants"], agents.CATALOGUE.get(cell["agent"])
    if kind is None:
        return _call(cell["agent"], {k: v for k, v in constants.items() if k != "epsilon"})
    if kind is agents.QLearning:
        constants = {"ties": "first"} | constants  # the only rule that there was
    task = Task(cell["gamma"], np.ones((cell["states"], cell["actions"]), bool))
    given = {k: v for k, v in constants.items() if getattr(kind, k, None) is not None}
    # In the order of their declaration, each constant is derived from those before it.
    for name, value in constants.items():
        if name not in given and name in kind().parameters():
            derived = getattr(kind(**given).resolve(task), name)
            if value == NEVER_64_BIT:  # derived counts were once stored as at most that
                derived = min(derived, value)
            if abs(derived - value) > 1e-9 * abs(value):
                given[name] = value
    return agent_family(kind, given)


def changed_parameters(family: str) -> list[str]:
    """The names of those that an agent's family sets."""
    return re.findall(r"(?:\(|, )(\w+)=", family)


def mdp_origin(mdp: MDP) -> str:
    """The built-in call without its γ; or else the name, and a digest of the other numbers."""
    if mdp.origin:
        return without(mdp.origin, "gamma")
    return f"{mdp.name}#{dataclasses.replace(mdp, gamma=0).fingerprint()[:8]}"


def mdp_family(origin: str, any_size: bool) -> str:
    """What is left of an origin without its random draw, and if asked without its size."""
    if not is_built_in(origin):
        return re.sub(r"\d+(\.\d+)?", "*", origin[:-9])  # chain_10 and chain_20 are of one kind
    return without(origin, "seed", *(_SIZES if any_size else ()))


def is_built_in(origin: str) -> bool:
    return not re.search(r"#[0-9a-f]{8}$", origin)


def is_random(origin: str) -> bool:
    return bool(re.search(r"\bseed=\d+[,)]", origin))


def without(call: str, *names: str) -> str:
    def kept(arguments: re.Match[str]) -> str:
        settings = re.split(r", (?=\w+=)", arguments[1])
        rest = [setting for setting in settings if setting.partition("=")[0] not in names]
        return f"({', '.join(rest)})" if rest else ""

    return re.sub(r"\((.*)\)", kept, call)


def _call(name: str, settings: Mapping[str, Any]) -> str:
    listed = ", ".join(f"{key}={briefly(value)}" for key, value in settings.items())
    return f"{name}({listed})" if listed else name
