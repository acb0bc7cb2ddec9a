"""ucbms run"""

import itertools
import json
import tempfile
import time
import warnings
from argparse import Namespace
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from ucbms_jax.agents import Agent
from ucbms_jax.analysis.reading import each_cell
from ucbms_jax.analysis.tables import as_text, summary_table
from ucbms_jax.catalogue import agent_class, defaults_of, make_agent
from ucbms_jax.cli.specs import mdp_from, parse_seeds, parse_spec
from ucbms_jax.errors import InputError, Notice, check_count, check_real
from ucbms_jax.mdp.build import checking_states
from ucbms_jax.simulation import open_results, save_results, simulate
from ucbms_jax.simulation.naming import briefly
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
    path = _writable(options.out) if options.out else None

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
    _print_settings(runs, time.perf_counter() - began)
    if demo:
        print(
            f"This uses bonus scale {DEMO_BONUS_SCALE}, to learn within seconds. For the paper's, "
            "add --bonus-scale 1 --steps 1e15 --seeds 8."
        )
    _print_summary(runs)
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


def _writable(out: str) -> Path:
    """The netCDF file's path. Finding out after the run that it cannot be written would lose it."""
    path = Path(out) if out.lower().endswith(".nc") else Path(out, "runs.nc")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(f"cannot write to {path.parent}: {error.strerror}") from None
    if path.is_dir():
        raise InputError(f"{path} is a folder")
    return path


def _print_settings(runs: xr.Dataset, seconds: float) -> None:
    cells = json.loads(runs.attrs["cells"])
    print("MDP: {mdp}; {states} states, {actions} actions, gamma {gamma}".format(**cells[0]))
    for cell in cells:
        constants = (
            f"{name}={value:.6g}"
            if isinstance(value, float) or (type(value) is int and value > 1e9)
            else f"{name}={briefly(value)}"
            for name, value in cell["constants"].items()
        )
        print(f"{cell['agent']}: {', '.join(constants)}")
    print(
        f"{runs.sizes['seed']:,} seeds of {runs.attrs['steps']:.3g} steps by "
        f"{runs.attrs['engine']}, in {seconds:.1f} s with compiling."
    )


def _print_summary(runs: xr.Dataset) -> None:
    if "mistakes" in runs:
        steps = runs["step"].values
        decades = [step for step in steps[:-1] if f"{step:e}".startswith("1.000000")][::-1]
        shown = [*decades[:: max(len(decades) // 5, 1)][:5][::-1], steps[-1]]
        means = runs["mistakes"].sel(step=shown).mean("seed")
        rows = {label or "mistakes": cell.values for label, cell in each_cell(means)}
        table = pd.DataFrame(rows, [f"{step:.4g}" for step in shown]).rename_axis("step").T
        print(f"\nMean mistakes so far:\n{table.to_string(float_format='{:.5g}'.format)}")
    summary = as_text(summary_table(runs))
    numbers = summary.drop(columns="note").replace("", "-")
    print(f"\nAt the end:\n{numbers.to_string(index=False)}")
    rows_with: dict[str, list[str]] = defaultdict(list)
    for number, notes in enumerate(summary["note"], 1):
        for note in filter(None, notes.split("; ")):
            rows_with[note].append(str(number))
    for note, places in rows_with.items():
        where = "" if len(places) == len(summary) else f" (row {', '.join(places)})"
        print(f"Note{where}: {note}.")
    if runs.attrs.get("until"):
        stopped = runs["stopped_at"]
        print(
            f"Runs ended between steps {stopped.min().item():.3g} and {stopped.max().item():.3g}."
        )
        if not runs["certified"].all():
            print("A count that settled without a certificate could still grow in a longer run.")
    if "leaps" in runs:
        leaps, discarded, lapsed = (
            int(runs[n].sum()) for n in ("leaps", "discarded_leaps", "lapsed_skips")
        )
        print(f"{leaps:,} leaps, {discarded} discarded; {lapsed} lapsed skips.")


def _write(runs: xr.Dataset, path: Path) -> None:
    from ucbms_jax import plots

    if path.exists() and not _holds(path, runs):
        earlier = path.resolve() if path.is_symlink() else path
        spares = (earlier.with_suffix(f".{number}.nc") for number in itertools.count(1))
        spare = next(spare for spare in spares if not spare.exists())
        print(f"The earlier {path} differs, and is kept as {earlier.rename(spare)}.")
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


def _holds(path: Path, runs: xr.Dataset) -> bool:
    with suppress(InputError), warnings.catch_warnings(action="ignore", category=Notice):
        return bool(open_results(path).identical(runs))
    return False
