"""ucbms run"""

import textwrap
import time
from argparse import Namespace
from collections.abc import Collection
from pathlib import Path
from typing import Any

import xarray as xr

from ucbms_jax import families
from ucbms_jax._util.numerals import numeral
from ucbms_jax._util.spelling import Call, meant
from ucbms_jax._util.storage import sparing
from ucbms_jax.catalogue import agent_source, built_in_agent, defaults_of, make_agent
from ucbms_jax.cli.output import (
    check_writable,
    print_causes,
    print_result,
    print_settings,
    save_keeping_earlier,
)
from ucbms_jax.cli.specs import mdp_from, parse_seeds, parse_spec, take_mdps, value_of
from ucbms_jax.engines import DEFAULT, ENGINES
from ucbms_jax.errors import InputError, check_count, check_real
from ucbms_jax.families import is_family
from ucbms_jax.mdp.build import checking_states
from ucbms_jax.measures import record_names
from ucbms_jax.results.naming import agent_label, distinct, name_agents
from ucbms_jax.results.reading import each_cell
from ucbms_jax.simulation import simulate
from ucbms_jax.simulation.options import Options

DEFAULT_EPSILON, DEMO_BONUS_SCALE = 0.01, 0.001
_DEMO_STEPS = 10**9  # longer runs can afford the paper's constants
_MAPS = "mistakes_by_cause", "mistakes_by_state"
_DEMO_NOTE = (
    f"this demo uses bonus scale {DEMO_BONUS_SCALE}; for the paper's, add --bonus-scale 1 "
    "--steps 1e18 --seeds 8 --until settled"
)


def execute(options: Namespace) -> None:
    mdp_spec = _taken_mdp(options)
    if len(options.epsilon or []) > 1:
        raise InputError(
            "--epsilon is given twice; give it once, with the value for the agents first"
        )
    given = options.epsilon[0] if options.epsilon else []
    epsilons = [check_real("epsilon", value) for value in given]
    epsilon = epsilons[0] if epsilons else DEFAULT_EPSILON
    scored = epsilons if len(epsilons) > 1 else epsilon

    seeds, built_in = parse_seeds(options.seeds), set(record_names()) & set(options.record)
    limits = Options.checked(1, options.engine, record=built_in, score=options.score)
    with checking_states(limits.check_states):
        mdp = mdp_from(mdp_spec, options, epsilon, fallback_gamma=0.9)
    demo = not options.agent and options.bonus_scale is None
    demo &= ENGINES.get(options.engine, DEFAULT).takes_every_step
    demo &= check_count("steps", options.steps) <= _DEMO_STEPS
    shared = {
        "bonus_scale": DEMO_BONUS_SCALE if demo else options.bonus_scale,
        "failure_prob": options.failure_prob,
    }
    agents = _agents(options.agent or ["UCBMultiStage"], mdp.gamma, epsilon, shared)
    path, has_causes = None, "mistakes_by_cause" in options.record
    if out := options.out:
        path = Path(out) if out.lower().endswith(".nc") else Path(out, "runs.nc")
        check_writable(path, *_pictures(path, options.record))

    began = time.perf_counter()
    runs = simulate(
        agents,
        mdp,
        options.steps,
        seeds,
        engine=options.engine,
        epsilon=scored if epsilons else None,
        record=[*options.record, *["visits"] * has_causes],
        score=options.score,
        until=options.until,
        precision=options.precision,
        devices=options.devices,
    )
    seconds = time.perf_counter() - began
    print_result(runs, [_DEMO_NOTE] if demo else [])
    if has_causes:
        print_causes(runs, mdp)
    print_settings(runs, seconds)
    if path:
        _write(runs, path)


def _taken_mdp(options: Namespace) -> str:
    """The MDP's spec. One that follows a multi-valued option is removed from its values."""
    if options.mdp and built_in_agent(meant(options.mdp)[0]) and not Path(options.mdp).exists():
        raise InputError(f"{options.mdp} is an agent; write --agent {options.mdp}")
    found = [spec for spec in (options.mdp, options.named_mdp) if spec]
    found += take_mdps(options.agent or [], *(options.epsilon or []), records=options.record)
    if len(found) > 1:
        raise InputError(f"two MDPs were given: {found[0]} and {found[1]}; a sweep takes several")
    return found[0] if found else "river_swim"


def _agents(specs: list[str], gamma: float, epsilon: float, shared: dict[str, Any]) -> Any:
    """One agent, or several by label."""
    unused, agents = {name for name, value in shared.items() if value is not None}, []
    given = set(unused)
    listed: list[str] = []
    for spec in specs:
        if listed and spec[:1].isdigit():  # `RMax 100`, for which `parse_spec` has the spelling
            listed[-1] += f" {spec}"
        else:  # commas may also stand between plain names
            listed += [spec] if ":" in spec or "=" in spec else spec.split(",")
    labels = {}
    for place, (name, parameters) in enumerate(map(parse_spec, listed)):
        source = agent_source(name)
        taken = families.defaults(source) if is_family(source) else defaults_of(source)
        defaults = {"epsilon": epsilon} | {
            key: value_of(str(shared[key])) for key in given & taken.keys()
        }
        agent = make_agent(source, defaults | parameters, gamma)
        if is_family(source):
            labels[place] = agent_label(name.rpartition(".")[2], parameters)
            others = given & agent.parameters().keys() - taken.keys()
            agent = agent.replace(**{key: shared[key] for key in others})
        agents.append(agent)
        unused -= {*taken, *agent.parameters()}
    for name in unused:
        raise InputError(f"none of the agents has a {name}; see ucbms list")
    if len(agents) == 1:
        return agents[0]
    names = iter(name_agents([one for place, one in enumerate(agents) if place not in labels]))
    named = distinct([labels.get(place) or next(names) for place in range(len(agents))])
    return dict(zip(named, agents, strict=True))


def _pictures(path: Path, recorded: Collection[Any]) -> dict[Path, str]:
    """The path of each figure, with the variable that it shows."""
    pictures = {path.with_suffix(".png"): "mistakes" if "mistakes" in recorded else "reward"}
    others = (name for name in ("suboptimality", *_MAPS) if name in recorded)
    return pictures | {path.with_suffix(f".{name}.png"): name for name in others}


def _write(runs: xr.Dataset, path: Path) -> None:
    from ucbms_jax import plots
    from ucbms_jax.plots.style import panels

    def titled(ax: Any, text: str) -> Any:
        ax.set_title(textwrap.fill(text, 55), fontsize="medium", parse_math=False)
        return ax

    save_keeping_earlier(runs, path)
    title = f"{Call.parse(runs.attrs['mdp']).name}, γ = {runs.attrs['gamma']}"
    for symbol, setting in ("ε =", "scored_epsilon"), ("bonus scale", "bonus_scale"):
        if isinstance(runs.attrs.get(setting), float):
            title += f", {symbol} {numeral(runs.attrs[setting])}"
    pictures = _pictures(path, runs)
    for picture, name in pictures.items():
        if name in _MAPS:
            cells = list(each_cell(runs.drop_vars(set(_MAPS) - {name}, errors="ignore")))
            for (label, cell), ax in zip(cells, panels(len(cells)), strict=True):
                plots.mistake_map(cell, titled(ax, label or title))
        else:
            ax = titled(plots.learning_curves(runs, name, plots.new_axes()), title)
        figure: Any = ax.figure
        with sparing(picture):
            plots.save(ax, picture)
        print(f"\nCaption of {picture.name}: {plots.caption(figure)}")
    *others, last = path, *pictures
    print(f"Wrote {', '.join(map(str, others))} and {last}.")
