"""Labels for agents and MDPs, and their families: sets that differ in only one setting.

A scaling fit must stay within one family. Labels and families are written as calls, such as
"RMax(m=100)", so that they can be coordinates of a result.
"""

import dataclasses
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ucbms_jax import agents
from ucbms_jax._util.spelling import Call, briefly
from ucbms_jax.agents import Agent
from ucbms_jax.errors import InputError
from ucbms_jax.mdp import MDP

_SIZES = ("states", "actions", "copies", "size", "length", "rows", "columns")


def members_of(kind: str, given: Any) -> tuple[list[Any], list[str] | None]:
    """The items given, and their names: `None` for a single item, and empty for a list."""
    if not isinstance(given, Mapping | list | tuple):
        return [given], None
    if not given:
        raise InputError(f"the list of {kind}s is empty")
    if isinstance(given, Mapping):
        return list(given.values()), list(map(str, given))
    return list(given), []


def agent_label(name: str, parameters: Mapping[str, Any]) -> str:
    return str(Call(name, {key: briefly(value) for key, value in parameters.items()}))


def name_agents(agents: Sequence[Agent[Any]]) -> list[str]:
    """Class names, with the parameters that tell agents of one class apart."""
    settings, firsts = [agent.parameters() for agent in agents], dict[type, Any]()
    differing: set[tuple[type, str]] = set()
    for agent, own in zip(agents, settings, strict=True):
        first = firsts.setdefault(type(agent), own)
        for name, value in own.items():
            is_known = value is first[name] or (type(agent), name) in differing
            if not (is_known or np.array_equal(first[name], value)):
                differing.add((type(agent), name))
    return distinct(
        [
            agent_label(kind.__name__, {k: v for k, v in own.items() if (kind, k) in differing})
            for kind, own in zip(map(type, agents), settings, strict=True)
        ]
    )


def name_mdps(mdps: Sequence[MDP]) -> list[str]:
    several = len({float(mdp.gamma) for mdp in mdps}) > 1
    return distinct([str(Call(m.name, {"gamma": m.gamma} if several else {})) for m in mdps])


def distinct(names: Sequence[str]) -> list[str]:
    counts = Counter(names)
    return [name if counts[name] == 1 else f"{name}[{i}]" for i, name in enumerate(names)]


def agent_family(kind: type[agents.Agent[Any]], given: Mapping[str, Any]) -> str:
    """The class, with the parameters other than ε that are not at their defaults."""
    defaults = {field.name: field.default for field in dataclasses.fields(kind)}
    chosen = {k: v for k, v in given.items() if k != "epsilon" and v != defaults.get(k)}
    return agent_label(kind.__name__, chosen)


def mdp_origin(mdp: MDP, undiscounted: str) -> str:
    """Identify an MDP up to γ: its family's call, or else its name and its fingerprint at γ = 0."""
    if mdp.origin:
        return _without_gamma(mdp.origin)
    return f"{mdp.name}#{undiscounted[:8]}"


@lru_cache
def _without_gamma(call: str) -> str:
    return str(Call.parse(call).without("gamma"))


class Origin(NamedTuple):
    """A parsed `mdp_origin`: CALL if built in, CALL@DIGEST from a custom family, or NAME#DIGEST."""

    call: Call
    is_bare: bool  # no family made it, so only its name says what it is

    @classmethod
    def parse(cls, text: str) -> "Origin":
        if found := re.fullmatch(r"(.*)#[0-9a-f]{8}", text, re.DOTALL):
            return cls(Call(found[1], {}), True)
        return cls(Call.parse(re.sub(r"@[0-9a-f]{8}$", "", text)), False)

    @property
    def is_random(self) -> bool:
        return str(self.call.parameters.get("seed")).isdigit()

    def family(self, against: str, sizes: Collection[str] = ()) -> str:
        """The origin without its seed and without the parameters that set that axis."""
        if self.is_bare:
            return re.sub(r"\d+(\.\d+)?", "*", self.call.name)  # chain_10 matches chain_20
        return str(
            self.call.without("seed", *((*_SIZES, *sizes) if against == "pairs" else [against]))
        )


def size_options(origins: Sequence[Origin], pairs: Sequence[Any]) -> set[str]:
    """The options that, with all others equal, change the number of state-action pairs."""
    counts = defaultdict(set)
    for origin, count in zip(origins, pairs, strict=True):
        for key in origin.call.parameters:
            counts[key, str(origin.call.without(key))].add(count)
    return {key for (key, _), found in counts.items() if len(found) > 1}
