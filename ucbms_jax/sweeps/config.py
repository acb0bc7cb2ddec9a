"""A study's config, validated and expanded into cells."""

import dataclasses
import itertools
import math
import os
import tomllib
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ucbms_jax import families
from ucbms_jax._util import spelling
from ucbms_jax._util.code_digest import edit_warnings, is_library
from ucbms_jax._util.hardware import default_platform
from ucbms_jax._util.numerals import listed, numeral
from ucbms_jax._util.spelling import Call
from ucbms_jax.agents import Agent
from ucbms_jax.catalogue import (
    agent_source,
    make_agent,
    make_mdp,
    mdp_family,
    warn_of_replaced_epsilon,
)
from ucbms_jax.compat.migration import former_engine
from ucbms_jax.errors import (
    InputError,
    check_choice,
    check_count,
    check_gamma,
    check_real,
    notify,
    within,
)
from ucbms_jax.families import is_family
from ucbms_jax.mdp import MDP
from ucbms_jax.mdp.build import checking_states
from ucbms_jax.mdp.formats.from_gymnasium import is_environment_id, list_options
from ucbms_jax.results.naming import agent_label, name_agents, name_mdps
from ucbms_jax.simulation.cell import Cell, cell_with, make_cells
from ucbms_jax.simulation.options import Options, checked_seeds
from ucbms_jax.simulation.preflight import check_memory
from ucbms_jax.sweeps.keys import keys_of

MAX_CELLS = 100_000
RUN_KEYS = ("steps", "engine", "record", "score", "until", "precision", "devices")
KEYS = (*RUN_KEYS, "title", "seeds", "gamma", "epsilon", "agents", "mdps", "checkpoint_seconds")
_AGENT_KEYS = ("until", "max_gamma")
DIMS = ("agent", "mdp", "gamma", "epsilon")
_MAX_CONFIG_BYTES = 2**22
_MOST_DEPTH = 20
_TOO_DEEP = f"its lists or tables are nested past the limit of {_MOST_DEPTH} levels"
_TOO_LONG = "it has a whole number past the limit of 300 digits"
_BUILT_FOR_GAMMA = {"hard": "transitions", "bandit": "rewards", "rare_trap": "transitions"}
Place = tuple[int, ...]
Case = tuple[str, float, float]
"""An MDP's label, γ and ε."""


class Variant(NamedTuple):
    label: str
    source: Any  # a family; an agent or its class; an MDP, a file's name or a Gymnasium id
    parameters: dict[str, Any]


def is_axis(value: Any) -> bool:
    """Whether a setting lists several values: as a list, a range, or any library's array."""
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def values_of(name: str, given: Any) -> list[Any]:
    if is_axis(given) and len(given[: MAX_CELLS + 1]) > MAX_CELLS:
        raise InputError(f"{name} has more values than the limit of {numeral(MAX_CELLS)} cells")
    if getattr(given, "ndim", 0) == 1 and not isinstance(given, np.ndarray):
        # JAX's float32 0.1 stands for the 0.1 that was typed, and not for 0.10000000149.
        array = np.asarray(given)
        given = [float(str(x)) for x in array] if array.dtype.kind == "f" else array.tolist()
    values = list(given) if is_axis(given) else [given]
    # Two different objects can print alike, so their labels tell them apart.
    sources = (value.get("name") if _is_entry(value) else value for value in values)
    pairs = zip(values, sources, strict=True)
    plain = [repr(value) for value, source in pairs if not _is_object(source)]
    if not values or len(set(plain)) != len(plain):
        raise InputError(f"{name} must list at least one value, and none twice")
    return values


def variants_of(kind: str, given: Any, folder: Path) -> list[Variant]:
    """Expand a config's entries into parameter combinations. `kind` is "agents" or "mdps"."""
    tables, variants = entries_of(kind, given), list[Variant]()
    for number, table in enumerate(tables, 1):
        with within(f"{kind}, entry {number}"):
            variants += _combinations(kind, table, folder, MAX_CELLS - len(variants))
    if len({variant.label for variant in variants}) != len(variants):
        raise InputError(f"two {kind} have the same label; give each its own")
    return variants


def entries_of(kind: str, given: Any) -> list[Any]:
    """Each entry as a mapping. Objects get the labels that `simulate` would give them."""
    if isinstance(given, MDP) and given.is_stack:
        given = given.unstack()
    if _is_entry(given) and "name" not in given and given and all(map(_is_object, given.values())):
        return [{"name": source, "label": label} for label, source in given.items()]
    entries = values_of(kind, given)
    objects = [entry for entry in entries if isinstance(entry, Agent if kind == "agents" else MDP)]
    naming: Any = name_agents if kind == "agents" else name_mdps
    labels = dict(zip(map(id, objects), naming(objects), strict=True))
    return [
        entry if _is_entry(entry) else {"name": entry, "label": labels.get(id(entry))}
        for entry in entries
    ]


def _is_object(value: Any) -> bool:
    return isinstance(value, Agent | MDP) or callable(value)


def _is_entry(value: Any) -> bool:
    return isinstance(value, Mapping) and not callable(value)


def source_of(kind: str, name: Any, folder: Path) -> tuple[Any, str]:
    """The `Variant.source` that an entry names, and the stem of its label."""
    if isinstance(name, str) and not os.path.exists(folder / name):
        stem, settings = spelling.meant(name)
        if settings and "/" not in name:
            table = spelling.in_a_config(stem, settings)
            raise InputError(f"parameters go in a table; for {name!r} write {table}")
    source = name
    if isinstance(name, str):
        source = agent_source(name, folder) if kind == "agents" else mdp_family(name, folder)
        if source is None:
            return name, Path(name).stem
    if is_family(source):
        for warning in edit_warnings(filter(None, [_own_module(source)])):
            notify(warning)
        stem = name.rpartition(".")[2] if isinstance(name, str) else families.named(source).name
        return source, stem
    its_class = source if isinstance(source, type) else type(source)
    if kind == "agents" and issubclass(its_class, Agent):
        return source, its_class.__name__
    if kind == "mdps" and isinstance(source, MDP) and not source.is_stack:
        return source, source.name
    wanted = "an agent" if kind == "agents" else "an MDP"
    raise InputError(
        f"must be a name or a table, or in Python {wanted} or a function, got {name!r}"
    )


def _own_module(source: Any) -> str | None:
    """The user's module that defines a family."""
    module = getattr(getattr(source, "func", source), "__module__", None)
    return module if is_family(source) and not is_library(module) else None


def fixed_options(name: Any) -> dict[str, Any]:
    """The options that `functools.partial` has fixed, which a label shows."""
    return dict(families.named(name).parameters) if is_family(name) else {}


def _is_flat(value: Any) -> bool:
    return isinstance(value, list | tuple) and not any(isinstance(v, list | tuple) for v in value)


def is_table(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and all(map(_is_flat, value))
    return getattr(value, "ndim", 0) == 2


def _combinations(
    kind: str, given: Mapping[str, Any], folder: Path, room: int
) -> Iterator[Variant]:
    table = dict(given)
    name, label = table.pop("name", None), table.pop("label", None)
    if name is None:
        raise InputError(f"needs a name, but has only {', '.join(table) or 'nothing'}")
    source, stem = source_of(kind, name, folder)
    own = {"epsilon" if kind == "mdps" else "until"}  # `hard` has an epsilon
    own |= families.defaults(source).keys() - {"gamma", "epsilon"} if is_family(source) else set()
    for key in table.keys() & (set(KEYS) - own):
        raise InputError(f"{key} belongs at the top of the file, above the first table")
    if isinstance(source, MDP) and table.keys() - {"terminal"}:
        raise InputError(f"an MDP object takes only terminal, not {', '.join(table)}")
    if isinstance(source, str) and is_environment_id(source) and any(map(_is_flat, table.values())):
        for key in table.keys() & list_options(source):  # only a list of lists varies these
            table[key] = [table[key]] if _is_flat(table[key]) else table[key]
    if kind == "agents":  # a table [S, A] is one value
        table = {key: [value] if is_table(value) else value for key, value in table.items()}
    axes = {key: values_of(key, value) for key, value in table.items()}
    if math.prod(map(len, axes.values())) > room:
        raise InputError(f"brings more combinations than the limit of {numeral(MAX_CELLS)} cells")
    shown = [k for k in axes if len(axes[k]) > 1 or (label is None and k not in _AGENT_KEYS)]
    for values in itertools.product(*axes.values()):
        parameters = dict(zip(axes, values, strict=True))
        settings = {**({} if label else fixed_options(name)), **{k: parameters[k] for k in shown}}
        call, is_brief = Call(str(label or stem), settings), kind == "agents" or _own_module(source)
        yield Variant(agent_label(*call) if is_brief else str(call), source, parameters)


class StudyCell(NamedTuple):
    """A cell, with its index in a study's grid and its key in the sweep's folder."""

    place: Place  # along `DIMS`
    title: str
    key: str  # the name of its subfolder
    cell: Cell
    earlier_keys: tuple[str, ...]  # other keys under which the same runs may be stored

    def on_former_engine(self) -> "StudyCell | None":
        """This cell on the engine that older sweep folders used for `auto`; `None` if the same."""
        cell, options = self.cell, self.cell.options
        if options.engine != "auto" or options.precision != 64 or (options.devices or 1) > 1:
            return None
        if (engine := former_engine(cell)) in (cell.engine.name, *cell.engine.same_runs):
            return None
        try:
            options = dataclasses.replace(options, engine=engine)
            cell = cell_with(cell.resolved, cell.stack, cell.row, options, default_platform())
        except InputError:
            return None
        key, *earlier = keys_of(cell)
        return self._replace(key=key, cell=cell, earlier_keys=tuple(earlier))


@dataclasses.dataclass(frozen=True)
class Study:
    """A validated grid of agents, MDPs, γ and ε. Create one with `load`.

    Attributes:
        config: The config that it was made from.
        grid: The labels along agent, mdp, gamma and epsilon.
        entries: One for each cell, which is one agent on one MDP at one γ and ε.
        seeds: The seeds, which are the same for every cell.
        options: The settings that the cells share, such as `steps`.
        checkpoint_seconds: The time between two checkpoints of a run.
    """

    config: Mapping[str, Any]
    grid: dict[str, list[Any]]
    entries: list[StudyCell]
    seeds: NDArray[np.int64]
    options: Options
    checkpoint_seconds: float

    @classmethod
    def load(
        cls, source: "Study | Mapping[str, Any] | str | os.PathLike[str]", **changes: Any
    ) -> "Study":
        """Read and validate a config.

        Args:
            source: A TOML file, a mapping of the same shape, or a study, which is returned as it
                is.
            **changes: Top-level keys to replace.

        Returns:
            The study.
        """
        if isinstance(source, Study):
            return source
        if isinstance(source, Mapping):
            return _expand({**source, **changes}, Path())
        with within(str(source)):
            return _expand(_read_toml(Path(source)) | changes, Path(source).parent)

    def _with_agents(
        self,
        agents: Mapping[str, Callable[[Case], Agent[Any]]],
        only: Mapping[str, Any],
        **changes: Any,
    ) -> "Study":
        """A study of other agents, by label and case, on the MDPs that this one has built.

        `only` holds some dimensions at one value, and `changes` replaces keys of the config.
        """
        grid = self.grid | {"agent": list(agents)} | {dim: [one] for dim, one in only.items()}
        mdps = {_labels_at(self.grid, entry.place)[1:]: entry.cell.mdp for entry in self.entries}
        config = {**self.config, **{dim: only[dim] for dim in only.keys() & KEYS}, **changes}
        config["agents"] = list(agents)
        options, requests = _options_of(config), {}
        for place in np.ndindex(*map(len, grid.values())):
            label, case = (labels := _labels_at(grid, place))[0], labels[1:]
            with within(_title(*labels)):
                requests[place] = agents[label](case), mdps[case], options
        return _study(config, grid, requests)

    def epsilon_statement(self) -> str:
        """Say which ε the study uses.

        Returns:
            One sentence.
        """
        epsilons = listed(self.grid["epsilon"])
        why = "" if "epsilon" in self.config else ", as the config sets none"
        if self.options.score:
            return f"Mistakes are counted against epsilon = {epsilons}{why}."
        return f"The agents are given epsilon = {epsilons}{why}."


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        if path.stat().st_size > _MAX_CONFIG_BYTES:
            raise InputError(f"past the limit of {_MAX_CONFIG_BYTES >> 20} MiB for a config")
        data = path.read_bytes()
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        config = tomllib.loads(text)
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from None
    except UnicodeDecodeError as error:
        raise InputError(f"line {data.count(10, 0, error.start) + 1} is not UTF-8 text") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"not valid TOML: {error}") from None
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except ValueError:
        raise InputError(_TOO_LONG) from None
    _check_extremes(config)
    return config


def _check_extremes(value: Any, depth: int = 0) -> None:
    if depth > _MOST_DEPTH:
        raise InputError(_TOO_DEEP)
    if isinstance(value, int) and abs(value) > 10**300:
        raise InputError(_TOO_LONG)
    if isinstance(value, list | dict):
        for part in value.values() if isinstance(value, dict) else value:
            _check_extremes(part, depth + 1)


def _expand(config: dict[str, Any], folder: Path) -> Study:
    if "terminal" in config:
        raise InputError(
            'terminal belongs to one MDP: write { name = "...", terminal = "restart" }'
        )
    for key in config:
        check_choice("key", key, KEYS)
    kinds: list[str] = [kind for kind in ("agents", "mdps") if kind in config]
    variants = {kind: variants_of(kind, config[kind], folder) for kind in kinds}
    config = _held_by_objects(config, variants) | config
    if missing := [k for k in ("steps", "seeds", "gamma", "agents", "mdps") if k not in config]:
        raise InputError(f"the config needs {', '.join(missing)}")
    options = _options_of(config, folder)
    gammas = [check_gamma(value) for value in values_of("gamma", config["gamma"])]
    epsilons = [check_real("epsilon", e) for e in values_of("epsilon", config.get("epsilon", 0.1))]
    agents, mdps = variants["agents"], variants["mdps"]
    _warn_of_replaced_settings(agents, mdps, epsilons, folder)
    if (count := len(agents) * len(mdps) * len(gammas) * len(epsilons)) > MAX_CELLS:
        raise InputError(f"{numeral(count)} cells are past the limit of {numeral(MAX_CELLS)}")

    labels: list[Any] = [[v.label for v in agents], [v.label for v in mdps], gammas, epsilons]
    grid, requests, made = dict(zip(DIMS, labels, strict=True)), {}, dict[Any, Any]()
    unchecked = {id(mdp.source) for mdp in mdps if _own_module(mdp.source)}
    for place in np.ndindex(*map(len, labels)):
        agent, mdp = agents[place[0]], mdps[place[1]]
        gamma, epsilon = gammas[place[2]], epsilons[place[3]]
        with within(_title(agent.label, mdp.label, gamma, epsilon)):
            parameters = agent.parameters | {"epsilon": epsilon}
            if gamma > check_real("max_gamma", parameters.pop("max_gamma", 1)):
                continue
            if place[1:] not in made:
                with checking_states(options.check_states):
                    made[place[1:]] = _mdp_of(mdp, gamma, epsilon, folder)
                if id(mdp.source) in unchecked:
                    unchecked.remove(id(mdp.source))
                    _warn_if_unseeded(made[place[1:]], _mdp_of(mdp, gamma, epsilon, folder))
            if (its := (agent.label, gamma * is_family(agent.source), epsilon)) not in made:
                own = options
                if "until" in parameters:
                    own = _options_of(config | {"until": parameters.pop("until")})
                made[its] = make_agent(agent.source, parameters, gamma), own
        requests[place] = made[its][0], made[place[1:]], made[its][1]
    if not requests:
        raise InputError("max_gamma leaves no cell to run")
    return _study(config, grid, requests)


def _study(
    config: Mapping[str, Any],
    grid: dict[str, list[Any]],
    requests: Mapping[Place, tuple[Agent[Any], MDP, Options]],
) -> Study:
    titles, entries, checked = [_title(*_labels_at(grid, place)) for place in requests], [], set()
    cells = make_cells(list(requests.values()), titles)
    for place, title, cell in zip(requests, titles, cells, strict=True):
        with within(title):
            if cell.shape not in checked:
                check_memory([cell], 1)
                checked.add(cell.shape)
            key, *earlier = keys_of(cell)
        entries.append(StudyCell(place, title, key, cell, tuple(earlier)))
    seconds = check_real("checkpoint_seconds", config.get("checkpoint_seconds", 60), closed=True)
    return Study(config, grid, entries, _seeds_of(config), _options_of(config), seconds)


def _labels_at(grid: Mapping[str, list[Any]], place: Place) -> Any:
    return tuple(labels[index] for labels, index in zip(grid.values(), place, strict=True))


def _title(agent: str, mdp: str, gamma: float, epsilon: float) -> str:
    return f"{agent} on {mdp}, {_setting_text(gamma, epsilon)}"


@lru_cache
def _setting_text(gamma: float, epsilon: float) -> str:
    return f"gamma {numeral(gamma)}, epsilon {numeral(epsilon)}"


def _options_of(config: Mapping[str, Any], folder: Path = Path()) -> Options:
    return Options.checked(**{key: config[key] for key in RUN_KEYS if key in config}, folder=folder)


def _seeds_of(config: Mapping[str, Any]) -> NDArray[np.int64]:
    if not isinstance(seeds := config["seeds"], Mapping):
        return checked_seeds(seeds)
    for key in seeds:
        check_choice("key of seeds", key, ("first", "count"))
    first, count = (check_count(f"seeds.{key}", seeds.get(key), 0) for key in ("first", "count"))
    return checked_seeds(range(first, first + count))


def _held_by_objects(
    config: dict[str, Any], variants: dict[str, list[Variant]]
) -> dict[str, float]:
    """Defaults for γ and ε, taken from the MDP and agent objects in the config."""
    held: dict[str, float] = {}
    for key, kind, objects in ("gamma", "mdps", MDP), ("epsilon", "agents", Agent):
        sources = (variant.source for variant in variants.get(kind, ()))
        values = sorted({getattr(source, key) for source in sources if isinstance(source, objects)})
        if len(values) > 1 and key not in config:
            raise InputError(_differing(kind, key, values))
        held |= {key: values[0]} if values else {}
    return held


def _differing(kind: str, key: str, values: list[float]) -> str:
    return (
        f"the {kind} differ in {key} ({', '.join(map(str, values))}), but a study runs each one "
        f"at every {key} that its config lists, and not at its own; if each was built for its "
        f"{key}, list in their place one function of {key} that builds them"
    )


def _warn_of_replaced_settings(
    agents: list[Variant], mdps: list[Variant], epsilons: list[float], folder: Path
) -> None:
    objects = {label: source for label, source, _ in agents if isinstance(source, Agent)}
    for label, agent in objects.items():
        warn_of_replaced_epsilon(label, agent, epsilons)
    chosen = {agent.epsilon for agent in objects.values() if agent.epsilon in epsilons}
    if len(chosen) > 1:
        notify(_differing("agents", "epsilon", sorted(chosen)))
    if len(mdps) > 1 and len(own := set(filter(None, (_own_gamma(v, folder) for v in mdps)))) > 1:
        notify(_differing("mdps", "gamma", sorted(own)))


def _own_gamma(variant: Variant, folder: Path) -> float | None:
    """The discount that an MDP object or file holds."""
    if isinstance(source := variant.source, MDP):
        return float(source.gamma)
    if isinstance(source, str) and source.lower().endswith((".npz", ".mat")):
        with suppress(InputError), warnings.catch_warnings(action="ignore"):  # it is read again
            return make_mdp(source, variant.parameters, None, None, folder).gamma
    return None


def _warn_if_unseeded(mdp: MDP, again: MDP) -> None:
    if mdp.fingerprint() != again.fingerprint():
        notify(
            f"{mdp.source or mdp.name} gives a different MDP each time, so this study cannot be "
            "resumed or split into shards; draw from np.random.default_rng(seed), with seed as an "
            "option"
        )


def _mdp_of(variant: Variant, gamma: float, epsilon: float, folder: Path) -> MDP:
    if not isinstance(mdp := variant.source, MDP):
        return make_mdp(mdp, variant.parameters, gamma, epsilon, folder)
    family = Call.parse(mdp.origin).name
    if mdp.gamma != gamma and family in _BUILT_FOR_GAMMA:
        notify(
            f"the {_BUILT_FOR_GAMMA[family]} of {variant.label} stay those for gamma = "
            f'{numeral(mdp.gamma)}; list it by the name "{family}" to build it for each gamma'
        )
    mdp = mdp if mdp.gamma == gamma else mdp.with_gamma(gamma)
    return mdp.with_terminal(variant.parameters.get("terminal", "absorb"))
