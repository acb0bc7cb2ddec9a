"""Each algorithm's mistakes against 1/(1-γ), at the worst MDP that is known for it."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from ucbms_jax import analysis, plots
from ucbms_jax.agents import Agent
from ucbms_jax.catalogue import make_agent
from ucbms_jax.mdp import MDP
from ucbms_jax.plots.labels import series_name
from ucbms_jax.search import WorstCase, worst_case
from ucbms_jax.simulation import open_results, save_results
from ucbms_jax.simulation.runner import LEAP_COUNTS
from ucbms_jax.studies.workbench import Workbench

_QUICK = {"seeds": 2, "gamma": [0.8, 0.9, 0.95], "mdps": ["bandit"], "agents": [{"name": "RMax"}]}
_QUICK_SEARCH = {"states": 1, "budgets": {"RMax": [1, 1, 1]}}
_KEPT = ["mistakes", "settled", "certified", "stopped_at", *LEAP_COUNTS]


def headline(bench: Workbench) -> None:
    config: dict[str, Any] = bench.config("search")
    config |= _QUICK | _QUICK_SEARCH if bench.quick else {}
    families = bench.sweep(None, _QUICK)[_KEPT].isel(epsilon=0, step=[-1])
    families = families.drop_vars(["pairs", "mdp_origin"], errors="ignore")
    searched = families.isel(mdp=[0]).assign_coords(mdp=["search"]).copy(deep=True)
    for row, entry in enumerate(config["agents"]):
        for column, found in enumerate(_searches(bench, entry, config)):
            for name in _KEPT:
                values = found.runs[name].values
                searched[name][row, 0, column] = values[:, -1:] if values.ndim > 1 else values
    runs = xr.concat([families, searched], "mdp", coords="minimal", compat="override")

    hardest = runs["mistakes"].isel(step=-1, drop=True).mean("seed").argmax("mdp")
    worst = runs.isel(mdp=hardest).rename(mdp="worst_mdp")
    summary = analysis.summary_table(worst)
    summary.insert(2, "worst MDP", worst["worst_mdp"].values.ravel())
    bench.table("headline", summary)
    bench.table("headline_fits", _fits(worst))
    bench.table("families", analysis.summary_table(runs), show=False)
    bench.table("families_fits", _fits(runs), show=False)
    counts = runs[list(LEAP_COUNTS)].reset_coords(drop=True).sum(["mdp", "gamma", "seed"])
    bench.table("leaps", counts.to_dataframe().reset_index())

    ax = plots.scaling(worst, "gamma", plots.new_axes((9.5, 5.5)))
    ax.set_ylabel("mistakes on the worst MDP found")
    title = f"A lower bound on the worst case, at ε = {config['epsilon']}"
    bench.figure("headline", ax, title)
    _plot_families(bench, runs)
    if not bench.quick:
        bench.table("resolution", analysis.summary_table(bench.sweep("resolution", {})))


def _searches(
    bench: Workbench, entry: dict[str, Any], config: dict[str, Any]
) -> Iterator[WorstCase]:
    """One agent's search at each γ. One that is stored with the same settings is not made again."""
    parameters = {key: value for key, value in entry.items() if key not in ("name", "label")}
    agent: Agent[Any] = make_agent(entry["name"], parameters | {"epsilon": config["epsilon"]})
    shared = {key: config[key] for key in ("states", "actions", "seeds", "steps")}
    found, ladder = None, []
    for gamma, budget in zip(config["gamma"], config["budgets"][entry["name"]], strict=True):
        ladder.append((gamma, budget))
        settings = json.dumps([repr(agent), shared, ladder])
        folder = bench.out / "search" / entry["name"] / f"gamma-{gamma}"
        stored = open_results(folder / "runs.nc") if (folder / "runs.nc").exists() else None
        if stored is not None and stored.attrs.get("search") == settings:
            leaders = np.array(json.loads(stored.attrs["leaders"]))
            found = WorstCase(MDP.load(folder / "mdp.npz"), stored, np.zeros(0), leaders)
        else:
            found = worst_case(
                agent, gamma, seed=len(ladder), budget=budget, start_from=found, **shared
            )
            folder.mkdir(parents=True, exist_ok=True)
            found.mdp.save(folder / "mdp.npz")
            about = {"search": settings, "leaders": json.dumps(found.leaders.tolist())}
            save_results(found.runs.assign_attrs(about), folder / "runs.nc")
            print(f"{entry['name']} at gamma {gamma}: {found.mistakes:.3g} mistakes", flush=True)
        yield found


def _fits(runs: xr.Dataset) -> pd.DataFrame:
    return analysis.fit_table(runs).query("against != 'H'")


def _plot_families(bench: Workbench, runs: xr.Dataset) -> None:
    rows = -(-runs.sizes["agent"] // 2)
    figure = Figure((12, 2.9 * rows), layout="constrained")
    for place, agent in enumerate(runs["agent"].values, 1):
        own = runs.sel(agent=agent)
        ax = plots.scaling(own, "gamma", figure.add_subplot(rows, 2, place), slopes=())
        ax.set_title(series_name(agent, own), fontsize="medium", loc="left")
    bench.figure("families", ax)
