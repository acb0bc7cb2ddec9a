"""A study's config, checked and expanded into cells."""

import dataclasses
import itertools
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ucbms_jax.agents import Agent, StagedAgent
from ucbms_jax.catalogue import make_agent, make_mdp
from ucbms_jax.errors import InputError, check_choice, check_count, check_gamma, check_real, notify
from ucbms_jax.mdp import MDP
from ucbms_jax.mdp.build import checking_states
from ucbms_jax.numerals import listed, numeral
from ucbms_jax.simulation.cell import Cell
from ucbms_jax.simulation.limits import check_memory
from ucbms_jax.simulation.options import Options, checked_seeds
from ucbms_jax.sweeps.keys import keys_of
from ucbms_jax.sweeps.variants import (
    KEYS,
    MAX_CELLS,
    RUN_KEYS,
    Variant,
    values_of,
    variants_of,
    within,
)

DIMS = ("agent", "mdp", "gamma", "epsilon")
_MAX_CONFIG_BYTES = 2**22
_BUILT_FOR_GAMMA = {"hard": "transitions", "bandit": "rewards"}


class StudyCell(NamedTuple):
    """A cell, with its place in a study and in that study's folder."""

    place: tuple[int, ...]  # along `DIMS`
    title: str
    key: str  # names its folder
    cell: Cell
    earlier_keys: tuple[str, ...]  # under which older folders may hold the same runs

    def on_former_engine(self) -> "StudyCell | None":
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
        key, *earlier = keys_of(cell)
        return self._replace(key=key, cell=cell, earlier_keys=tuple(earlier))


@dataclasses.dataclass(frozen=True)
class Study:
    """A checked grid of agents, MDPs, γ and ε. Make one with `load`.

    Attributes:
        config: The config that it was made from.
        grid: The labels along agent, mdp, gamma and epsilon.
        entries: One for each cell, which is one agent on one MDP at one γ and ε.
        seeds: Those of every cell.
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
        """Read and check a config.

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
        return tomllib.loads(text)
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from None
    except UnicodeDecodeError as error:
        raise InputError(f"line {data.count(10, 0, error.start) + 1} is not UTF-8 text") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"not valid TOML: {error}") from None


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
    settings = {key: config[key] for key in RUN_KEYS if key in config}
    options = Options.checked(**settings)
    seeds = config["seeds"]
    if isinstance(seeds, Mapping):
        for key in seeds:
            check_choice("key of seeds", key, ("first", "count"))
        first, count = (
            check_count(f"seeds.{key}", seeds.get(key), 0) for key in ("first", "count")
        )
        seeds = range(first, first + count)
    gammas = [check_gamma(value) for value in values_of("gamma", config["gamma"])]
    epsilons = [check_real("epsilon", e) for e in values_of("epsilon", config.get("epsilon", 0.1))]
    agents, mdps = variants["agents"], variants["mdps"]
    _notice_replaced_epsilons(agents, epsilons)
    axes: list[list[Any]] = [agents, mdps, gammas, epsilons]
    if (count := len(agents) * len(mdps) * len(gammas) * len(epsilons)) > MAX_CELLS:
        raise InputError(f"{numeral(count)} cells are past the limit of {numeral(MAX_CELLS)}")

    made, entries = {}, []
    for place in itertools.product(*(range(len(axis)) for axis in axes)):
        agent, mdp, gamma, epsilon = (axis[i] for axis, i in zip(axes, place, strict=True))
        title = f"{agent.label} on {mdp.label}, gamma {numeral(gamma)}, epsilon {numeral(epsilon)}"
        with within(title):
            parameters = agent.parameters | {"epsilon": epsilon}
            if gamma > check_real("max_gamma", parameters.pop("max_gamma", 1)):
                continue
            if place[1:] not in made:
                with checking_states(options.check_states):
                    made[place[1:]] = _mdp_of(mdp, gamma, epsilon, folder)
            own = options
            if "until" in parameters:
                own = Options.checked(**settings | {"until": parameters.pop("until")})
            cell = Cell(make_agent(agent.source, parameters), made[place[1:]], own)
            check_memory([cell], 1)
            key, *earlier = keys_of(cell)
            entries.append(StudyCell(place, title, key, cell, tuple(earlier)))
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


def _held_by_objects(
    config: dict[str, Any], variants: dict[str, list[Variant]]
) -> dict[str, float]:
    """γ and ε, where the config leaves them to the MDPs and the agents that it holds."""
    held: dict[str, float] = {}
    for key, kind, objects in ("gamma", "mdps", MDP), ("epsilon", "agents", Agent):
        sources = (variant.source for variant in variants.get(kind, ()))
        values = sorted({getattr(source, key) for source in sources if isinstance(source, objects)})
        if len(values) > 1 and key not in config:
            raise InputError(
                f"the {kind} differ in {key} ({', '.join(map(str, values))}), and a study "
                f"runs each at every {key} that it lists; give {key} in the config"
            )
        held |= {key: values[0]} if values else {}
    return held


def _notice_replaced_epsilons(agents: list[Variant], epsilons: list[float]) -> None:
    for label, source, _ in agents:
        if isinstance(source, Agent) and source.epsilon not in (type(source).epsilon, *epsilons):
            notify(
                f"{label} runs at the study's epsilon, and not at its own of "
                f"{numeral(source.epsilon)}"
            )


def _mdp_of(variant: Variant, gamma: float, epsilon: float, folder: Path) -> MDP:
    if not isinstance(mdp := variant.source, MDP):
        return make_mdp(mdp, variant.parameters, gamma, epsilon, folder)
    family = mdp.origin.partition("(")[0]
    if mdp.gamma != gamma and family in _BUILT_FOR_GAMMA:
        notify(
            f"the {_BUILT_FOR_GAMMA[family]} of {variant.label} stay those for gamma = "
            f'{numeral(mdp.gamma)}; list it by the name "{family}" to build it for each gamma'
        )
    mdp = mdp if mdp.gamma == gamma else mdp.with_gamma(gamma)
    return mdp.with_terminal(variant.parameters.get("terminal", "absorb"))
