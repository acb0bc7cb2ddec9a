"""A study's config, checked and expanded into cells."""

import dataclasses
import hashlib
import itertools
import json
import os
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ucbms_jax.agents import StagedAgent
from ucbms_jax.catalogue import agent_class, make_agent, make_mdp
from ucbms_jax.counts import NEVER_64_BIT
from ucbms_jax.errors import InputError, check_choice, check_count, check_gamma, check_real
from ucbms_jax.mdp.build import checking_states
from ucbms_jax.mdp.formats.toy_text import is_environment_id, list_options
from ucbms_jax.simulation.cell import Cell
from ucbms_jax.simulation.limits import check_memory
from ucbms_jax.simulation.options import Options, checked_seeds

DIMS = ("agent", "mdp", "gamma", "epsilon")
MAX_CELLS = 100_000
_MAX_CONFIG_BYTES = 2**22
_RUN_KEYS = ("steps", "engine", "record", "score", "until", "precision", "devices")
_AGENT_KEYS = ("max_gamma", "until")  # in an agent's table, but not its parameters
_KEYS = (*_RUN_KEYS, "title", "seeds", "gamma", "epsilon", "agents", "mdps", "checkpoint_seconds")


class Entry(NamedTuple):
    """One cell of a study."""

    place: tuple[int, ...]  # along `DIMS`
    title: str
    key: str  # a digest of all that decides a seed's records, but for their length
    cell: Cell
    earlier_keys: tuple[str, ...]  # under which older folders may hold the same runs

    def on_former_engine(self) -> "Entry | None":
        """As `auto` ran it when it went by the states alone, if that was another way."""
        cell, states = self.cell, self.cell.given_mdp.num_states
        options, is_staged = cell.options, isinstance(cell.given_agent, StagedAgent)
        if options.engine != "auto" or options.precision != 64 or (options.devices or 1) > 1:
            return None
        leapt = is_staged and states <= 200 and options.steps > max(10**8, 1000 * states**3)
        if leapt == (cell.engine == "leap"):
            return None
        try:
            engine = "leap" if leapt else "walk"
            cell = dataclasses.replace(cell, options=dataclasses.replace(options, engine=engine))
        except InputError:
            return None
        key, *earlier = _keys(cell)
        return self._replace(key=key, cell=cell, earlier_keys=tuple(earlier))


class _Variant(NamedTuple):
    label: str
    name: str
    parameters: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Study:
    """A checked grid of agents, MDPs, γ and ε. docs/sweeps.md describes the config."""

    config: Mapping[str, Any]
    grid: dict[str, list[Any]]
    entries: list[Entry]
    seeds: NDArray[np.int64]
    options: Options
    checkpoint_seconds: float

    @classmethod
    def load(
        cls, source: "Study | Mapping[str, Any] | str | os.PathLike[str]", **changes: Any
    ) -> "Study":
        """From a TOML file or a mapping of the same shape. `changes` replace top-level keys."""
        if isinstance(source, Study):
            return source
        if isinstance(source, Mapping):
            return _expand({**source, **changes}, Path())
        with _within(str(source)):
            return _expand(_read_toml(Path(source)) | changes, Path(source).parent)


@contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        if path.stat().st_size > _MAX_CONFIG_BYTES:
            raise InputError(f"past the limit of {_MAX_CONFIG_BYTES >> 20} MiB for a config")
        data = path.read_bytes()
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        return tomllib.loads(text)
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from None
    except UnicodeDecodeError as error:
        raise InputError(f"line {data.count(10, 0, error.start) + 1} is not UTF-8 text") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"not valid TOML: {error}") from None


def _values(name: str, given: Any) -> list[Any]:
    values = list(given) if isinstance(given, list | tuple | range | np.ndarray) else [given]
    if not values or len(set(map(repr, values))) != len(values):
        raise InputError(f"{name} must list at least one value, and none twice")
    return values


def _is_flat(value: Any) -> bool:
    return isinstance(value, list | tuple) and not any(isinstance(v, list | tuple) for v in value)


def _variants(kind: str, tables: Any) -> list[_Variant]:
    """Each table, once for every combination of the values that it lists."""
    variants = []
    for number, given in enumerate(_values(kind, tables), 1):
        with _within(f"{kind}, entry {number}"):
            if not isinstance(given, str | Mapping):
                raise InputError(f"must be a name or a table, got {given!r}")
            table = {"name": given} if isinstance(given, str) else dict(given)
            name, label = table.pop("name", None), table.pop("label", None)
            if not isinstance(name, str):
                raise InputError(f"needs a name, but has only {', '.join(table) or 'nothing'}")
            own = "epsilon" if kind == "mdps" else "until"  # `hard` has an epsilon
            for key in table.keys() & (set(_KEYS) - {own}):
                raise InputError(f"{key} belongs at the top of the file, above the first table")
            stem = agent_class(name).__name__ if kind == "agents" else Path(name).stem
            if kind == "mdps" and is_environment_id(name) and any(map(_is_flat, table.values())):
                for key in table.keys() & list_options(name):  # only a list of lists varies these
                    table[key] = [table[key]] if _is_flat(table[key]) else table[key]
            axes = {key: _values(key, value) for key, value in table.items()}
            if np.prod([float(len(values)) for values in axes.values()]) > MAX_CELLS:
                raise InputError(f"has more combinations than the limit of {MAX_CELLS:,} cells")
            shown = [
                k for k in axes if len(axes[k]) > 1 or (label is None and k not in _AGENT_KEYS)
            ]
            for values in itertools.product(*axes.values()):
                parameters = dict(zip(axes, values, strict=True))
                suffix = ", ".join(f"{key}={parameters[key]}" for key in shown)
                full = f"{label or stem}" + f"({suffix})" * bool(suffix)
                variants.append(_Variant(full, name, parameters))
    if len({variant.label for variant in variants}) != len(variants):
        raise InputError(f"two {kind} have the same label; give each its own")
    return variants


def _expand(config: dict[str, Any], folder: Path) -> Study:
    for key in config:
        check_choice("key", key, _KEYS)
    if missing := [
        key for key in ("steps", "seeds", "gamma", "agents", "mdps") if key not in config
    ]:
        for kind in config.keys() & {"agents", "mdps"}:
            _variants(kind, config[kind])  # the key may have slipped under a table
        raise InputError(f"the config needs {', '.join(missing)}")
    settings = {key: config[key] for key in _RUN_KEYS if key in config}
    options = Options.checked(**settings)
    seeds = config["seeds"]
    if isinstance(seeds, Mapping):
        for key in seeds:
            check_choice("key of seeds", key, ("first", "count"))
        first, count = (
            check_count(f"seeds.{key}", seeds.get(key), 0) for key in ("first", "count")
        )
        seeds = range(first, first + count)
    gammas = [check_gamma(value) for value in _values("gamma", config["gamma"])]
    epsilons = [check_real("epsilon", e) for e in _values("epsilon", config.get("epsilon", 0.1))]
    agents, mdps = _variants("agents", config["agents"]), _variants("mdps", config["mdps"])
    axes: list[list[Any]] = [agents, mdps, gammas, epsilons]
    if (count := len(agents) * len(mdps) * len(gammas) * len(epsilons)) > MAX_CELLS:
        raise InputError(f"{count:,} cells are past the limit of {MAX_CELLS:,}")

    made, entries = {}, []
    for place in itertools.product(*(range(len(axis)) for axis in axes)):
        agent, mdp, gamma, epsilon = (axis[i] for axis, i in zip(axes, place, strict=True))
        title = f"{agent.label} on {mdp.label}, gamma {gamma:g}, epsilon {epsilon:g}"
        with _within(title):
            parameters = agent.parameters | {"epsilon": epsilon}
            if gamma > check_real("max_gamma", parameters.pop("max_gamma", 1)):
                continue
            if place[1:] not in made:
                with checking_states(options.check_states):
                    made[place[1:]] = make_mdp(mdp.name, mdp.parameters, gamma, epsilon, folder)
            own = options
            if "until" in parameters:
                own = Options.checked(**settings | {"until": parameters.pop("until")})
            cell = Cell(make_agent(agent.name, parameters), made[place[1:]], own)
            check_memory([cell], 1)
            key, *earlier = _keys(cell)
            entries.append(Entry(place, title, key, cell, tuple(earlier)))
    if not entries:
        raise InputError("max_gamma leaves no cell to run")
    labels: list[Any] = [[v.label for v in agents], [v.label for v in mdps], gammas, epsilons]
    return Study(
        config,
        dict(zip(DIMS, labels, strict=True)),
        entries,
        checked_seeds(seeds),
        options,
        check_real("checkpoint_seconds", config.get("checkpoint_seconds", 60), closed=True),
    )


def _keys(cell: Cell) -> list[str]:
    """`walk` and `batch` make the same runs, so both are stored as the first."""
    engines = ["leap"] if cell.engine == "leap" else ["walk", "batch"]
    return [_key(cell, engine) for engine in engines]


def _key(cell: Cell, engine: str) -> str:
    settings, options = cell.describe(), cell.options
    if any(isinstance(c, dict) and "sampled" in c for c in settings["constants"].values()):
        raise InputError('a sweep cannot store a function; give {"schedule": name, ...} instead')
    del settings["mdp"]  # its digest stays; a new name is no new MDP
    settings["engine"] = engine
    settings |= {"record": options.record, "score": options.score, "until": options.until}
    if options.is_wide:
        settings["counts"] = "wide"
    else:  # where no run can reach a derived count, its size makes no difference
        for name, value in settings["constants"].items():
            if isinstance(value, int) and getattr(cell.given_agent, name) is None:
                settings["constants"][name] = min(value, NEVER_64_BIT)
    # Derived constants may differ in the last bit from one machine's libm to another's.
    settings["constants"] = {
        name: f"{value:.12g}"
        if isinstance(value, float) or (isinstance(value, int) and value > 10**12)
        else value
        for name, value in settings["constants"].items()
    }
    return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:24]
