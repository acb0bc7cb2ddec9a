"""The agents and MDPs that a study lists, each once for every combination of its parameters."""

import itertools
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ucbms_jax import mdps, spelling
from ucbms_jax.agents import Agent
from ucbms_jax.catalogue import agent_class
from ucbms_jax.errors import InputError
from ucbms_jax.mdp import MDP
from ucbms_jax.mdp.formats.toy_text import is_environment_id, list_options
from ucbms_jax.numerals import numeral
from ucbms_jax.simulation.naming import briefly, name_agents, name_mdps

MAX_CELLS = 100_000
RUN_KEYS = ("steps", "engine", "record", "score", "until", "precision", "devices")
KEYS = (*RUN_KEYS, "title", "seeds", "gamma", "epsilon", "agents", "mdps", "checkpoint_seconds")
_AGENT_KEYS = ("until", "max_gamma")


class Variant(NamedTuple):
    label: str
    source: Any  # an agent or its class; an MDP or its name
    parameters: dict[str, Any]


@contextmanager
def within(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def values_of(name: str, given: Any) -> list[Any]:
    values = list(given) if isinstance(given, list | tuple | range | np.ndarray) else [given]
    # Two different objects can print alike, so their labels tell them apart.
    sources = (value.get("name") if isinstance(value, Mapping) else value for value in values)
    pairs = zip(values, sources, strict=True)
    plain = [repr(value) for value, source in pairs if not isinstance(source, Agent | MDP)]
    if not values or len(set(plain)) != len(plain):
        raise InputError(f"{name} must list at least one value, and none twice")
    return values


def variants_of(kind: str, given: Any, folder: Path) -> list[Variant]:
    """`kind` is "agents" or "mdps"."""
    tables, variants = _tables(kind, given), list[Variant]()
    for number, table in enumerate(tables, 1):
        with within(f"{kind}, entry {number}"):
            variants += _combinations(kind, table, folder)
    if len({variant.label for variant in variants}) != len(variants):
        raise InputError(f"two {kind} have the same label; give each its own")
    return variants


def _tables(kind: str, given: Any) -> list[Any]:
    """Each entry as a table. Objects get the labels that `simulate` would give them."""
    if isinstance(given, MDP) and given.is_stack:
        given = given.unstack()
    if (
        isinstance(given, Mapping)
        and "name" not in given
        and given
        and all(map(_is_object, given.values()))
    ):
        return [{"name": source, "label": label} for label, source in given.items()]
    entries = values_of(kind, given)
    objects = [entry for entry in entries if isinstance(entry, Agent if kind == "agents" else MDP)]
    naming: Any = name_agents if kind == "agents" else name_mdps
    labels = dict(zip(map(id, objects), naming(objects), strict=True))
    return [
        entry if isinstance(entry, Mapping) else {"name": entry, "label": labels.get(id(entry))}
        for entry in entries
    ]


def _is_object(value: Any) -> bool:
    return isinstance(value, Agent | MDP) or callable(value)


def _source(kind: str, name: Any, folder: Path) -> tuple[Any, str]:
    """What makes an entry, and the stem of its label."""
    if isinstance(name, str) and not os.path.exists(folder / name):
        stem, settings = spelling.meant(name)
        if settings and "/" not in name:
            table = spelling.in_a_config(stem, settings)
            raise InputError(f"parameters go in a table; for {name!r} write {table}")
    if kind == "agents":
        source = agent_class(name, folder) if isinstance(name, str) else name
        its_class = source if isinstance(source, type) else type(source)
        if issubclass(its_class, Agent):
            return source, its_class.__name__
    elif isinstance(name, MDP) and not name.is_stack:
        return name, name.name
    elif isinstance(name, str):
        return name, Path(name).stem
    elif any(name is family for family in mdps.CATALOGUE.values()):
        return name.__name__, name.__name__
    wanted = "an agent" if kind == "agents" else "an MDP"
    raise InputError(f"must be a name or a table, or in Python {wanted}, got {name!r}")


def _is_flat(value: Any) -> bool:
    return isinstance(value, list | tuple) and not any(isinstance(v, list | tuple) for v in value)


def _is_table(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and all(map(_is_flat, value))
    return getattr(value, "ndim", 0) == 2


def _combinations(kind: str, given: Mapping[str, Any], folder: Path) -> Iterator[Variant]:
    table = dict(given)
    name, label = table.pop("name", None), table.pop("label", None)
    if name is None:
        raise InputError(f"needs a name, but has only {', '.join(table) or 'nothing'}")
    own = "epsilon" if kind == "mdps" else "until"  # `hard` has an epsilon
    for key in table.keys() & (set(KEYS) - {own}):
        raise InputError(f"{key} belongs at the top of the file, above the first table")
    source, stem = _source(kind, name, folder)
    if isinstance(source, MDP) and table.keys() - {"terminal"}:
        raise InputError(f"an MDP object takes only terminal, not {', '.join(table)}")
    if isinstance(source, str) and is_environment_id(source) and any(map(_is_flat, table.values())):
        for key in table.keys() & list_options(source):  # only a list of lists varies these
            table[key] = [table[key]] if _is_flat(table[key]) else table[key]
    if kind == "agents":  # a table [S, A] is one value
        table = {key: [value] if _is_table(value) else value for key, value in table.items()}
    axes = {key: values_of(key, value) for key, value in table.items()}
    if np.prod([float(len(values)) for values in axes.values()]) > MAX_CELLS:
        raise InputError(f"has more combinations than the limit of {numeral(MAX_CELLS)} cells")
    shown = [k for k in axes if len(axes[k]) > 1 or (label is None and k not in _AGENT_KEYS)]
    for values in itertools.product(*axes.values()):
        parameters = dict(zip(axes, values, strict=True))
        show = briefly if kind == "agents" else str
        suffix = ", ".join(f"{key}={show(parameters[key])}" for key in shown)
        name = str(label or stem)
        yield Variant(f"{name}({suffix})" if suffix else name, source, parameters)
