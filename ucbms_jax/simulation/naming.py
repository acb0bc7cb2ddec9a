"""Labels for the agents and MDPs in a list."""

import hashlib
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ucbms_jax.agents import Agent
from ucbms_jax.errors import InputError
from ucbms_jax.mdp import MDP

_MOST_SHOWN = 4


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
