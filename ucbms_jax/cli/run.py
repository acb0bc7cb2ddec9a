"""ucbms run"""

import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import xarray as xr

from ucbms_jax.agents import Agent
from ucbms_jax.catalogue import agent_class, defaults_of, make_agent
from ucbms_jax.cli.outputs import check_writable, keep_earlier
from ucbms_jax.cli.printing import print_settings, print_summary
from ucbms_jax.cli.specs import mdp_from, parse_seeds, parse_spec
from ucbms_jax.errors import InputError, check_count, check_real
from ucbms_jax.mdp.build import checking_states
from ucbms_jax.simulation import save_results, simulate
from ucbms_jax.simulation.options import Options

DEMO_BONUS_SCALE = 0.001
_DEMO_STEPS = 10**9  # longer runs can afford the paper's constants


def execute(options: Namespace) -> None:
    if options.mdp and options.named_mdp:
        raise InputError(f"two MDPs were given: {options.mdp} and {options.named_mdp}")
    if len(options.epsilon or []) > 1:
        raise InputError("--epsilon is given twice; give it once, with the agents' own value first")
    epsilons = [check_real("epsilon", value) for value in (options.epsilon or [[0.01]])[0]]
    seeds, limits = parse_seeds(options.seeds), Options.checked(1, score=not options.no_score)
    with checking_states(limits.check_states):
        mdp = mdp_from(options.mdp or options.named_mdp or "river_swim", options, epsilons[0], 0.9)
    demo = not options.agent and options.bonus_scale is None and options.engine != "leap"
    demo &= check_count("steps", options.steps) <= _DEMO_STEPS
    shared = {
        "bonus_scale": DEMO_BONUS_SCALE if demo else options.bonus_scale,
        "failure_prob": options.failure_prob,
    }
    agents = _agents(options.agent or ["UCBMultiStage"], epsilons[0], shared)
    path = None
    if out := options.out:
        path = check_writable(Path(out) if out.lower().endswith(".nc") else Path(out, "runs.nc"))

    began = time.perf_counter()
    runs = simulate(
        agents if len(agents) > 1 else agents[0],
        mdp,
        options.steps,
        seeds,
        engine=options.engine,
        epsilon=(epsilons if len(epsilons) > 1 else epsilons[0]) if options.epsilon else None,
        record=options.record,
        score=not options.no_score,
        until=options.until,
        precision=options.precision,
        devices=options.devices,
    )
    print_settings(runs, time.perf_counter() - began)
    if demo:
        print(
            f"This uses bonus scale {DEMO_BONUS_SCALE}, to learn within seconds. For the paper's, "
            "add --bonus-scale 1 --steps 1e15 --seeds 8."
        )
    print_summary(runs)
    if path:
        _write(runs, path)


def _agents(specs: list[str], epsilon: float, shared: dict[str, Any]) -> list[Agent[Any]]:
    unused, agents = {name for name, value in shared.items() if value is not None}, []
    given = set(unused)
    listed = [part for spec in specs for part in ([spec] if ":" in spec else spec.split(","))]
    for name, parameters in map(parse_spec, listed):
        accepted = given & defaults_of(agent_class(name)).keys()
        defaults = {"epsilon": epsilon} | {key: shared[key] for key in accepted}
        agents.append(make_agent(name, defaults | parameters))
        unused -= accepted
    for name in unused:
        raise InputError(f"none of the agents has a {name}; see ucbms list")
    return agents


def _write(runs: xr.Dataset, path: Path) -> None:
    from ucbms_jax import plots

    keep_earlier(path, runs)
    save_results(runs, path)
    name = "mistakes" if "mistakes" in runs else "reward"
    ax = plots.learning_curves(runs, name, plots.new_axes())
    title = f"{runs.attrs['mdp'].split('(')[0]}, γ = {runs.attrs['gamma']}"
    for symbol, setting in ("ε =", "scored_epsilon"), ("bonus scale", "bonus_scale"):
        if isinstance(runs.attrs.get(setting), float):
            title += f", {symbol} {runs.attrs[setting]:g}"
    ax.set_title(title, parse_math=False)
    plots.save(ax, path.with_suffix(".png"))
    print(f"Wrote {path} and {path.with_suffix('.png')}.")
