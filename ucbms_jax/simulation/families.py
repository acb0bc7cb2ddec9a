"""Which agents and MDPs are the same but for one setting. A fit may run only along those.

Both are written as calls, such as "RMax(m=100)", so that they can be coordinates of a result.
"""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ucbms_jax import agents
from ucbms_jax.counts import NEVER_64_BIT
from ucbms_jax.mdp import MDP, Task
from ucbms_jax.simulation.naming import briefly

_SIZES = ("states", "actions", "copies", "size", "length", "rows", "columns")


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
