"""Each algorithm's mistakes against 1/(1-γ), on the hardest MDP found for it."""

import json
import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ucbms_jax import analysis, plots
from ucbms_jax._util.numerals import numeral
from ucbms_jax._util.storage import sparing
from ucbms_jax.agents._shared.credits import CREDITS
from ucbms_jax.analysis.scaling import AXES, axis_values
from ucbms_jax.engines.leap import Leap
from ucbms_jax.mdp import MDP
from ucbms_jax.plots.captions import describe
from ucbms_jax.plots.power_laws import Series, draw_series
from ucbms_jax.plots.style import SIZE, axes_or_new
from ucbms_jax.results.annotations import GRID_SIZE
from ucbms_jax.results.reading import final
from ucbms_jax.search import WorstCase, worst_case
from ucbms_jax.search.evolution import Candidates
from ucbms_jax.simulation import open_results, save_results
from ucbms_jax.studies.workbench import Workbench, agent_of

_QUICK = {"seeds": 2, "gamma": [0.8, 0.9, 0.95], "mdps": ["bandit"], "agents": [{"name": "RMax"}]}
_QUICK_SEARCH = {"states": 1, "budgets": {"RMax": [1, 1, 1]}}
_KEPT = ["mistakes", "settled", "certified", "stopped_at", *Leap.counters]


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
    del runs.attrs[GRID_SIZE]  # the searches do have the sweep's settings

    hardest = runs["mistakes"].isel(step=-1, drop=True).mean("seed").argmax("mdp")
    worst = runs.isel(mdp=hardest).rename(mdp="worst_mdp")
    summary = analysis.summary_table(worst)
    summary.insert(2, "worst MDP", worst["worst_mdp"].values.ravel())
    budgets = [config["budgets"][entry["name"]] for entry in config["agents"]]
    summary.insert(3, "search budget", np.ravel(budgets))
    bench.table("headline", summary)
    bench.table("headline_fits", analysis.fit_table(worst))
    bench.table("families", analysis.summary_table(runs), show=False)
    bench.table("families_fits", analysis.fit_table(runs), show=False)
    bench.leaps("leaps", runs)

    _plot_worst(bench, worst)
    _plot_families(bench, runs)
    if not bench.quick:
        bench.table("resolution", analysis.summary_table(bench.sweep("resolution", {})))


def _searches(
    bench: Workbench, entry: dict[str, Any], config: dict[str, Any]
) -> Iterator[WorstCase]:
    """Run one agent's worst-case search at each γ, or load a stored one with the same settings."""
    agent = agent_of(entry, config["epsilon"])
    shared = {key: config[key] for key in ("states", "actions", "seeds", "steps")}
    space = Candidates(config["states"], config["actions"], 0.9, agent.epsilon).dimensions
    found, ladder = None, []
    for gamma, budget in zip(config["gamma"], config["budgets"][entry["name"]], strict=True):
        ladder.append((gamma, budget))
        settings = json.dumps([repr(agent), shared, ladder, space])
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
            about = {"search": settings, "leaders": json.dumps(found.leaders.tolist())}
            with sparing(folder / "mdp.npz", folder / "runs.nc"):
                found.mdp.save(folder / "mdp.npz")
                save_results(found.runs.assign_attrs(about), folder / "runs.nc")
            print(
                f"{entry['name']} at gamma {gamma}: {numeral(found.mistakes, 3)} mistakes",
                flush=True,
            )
        yield found


def _plot_worst(bench: Workbench, worst: xr.Dataset) -> None:
    """Plot the worst cases, with a panel of ratios to separate the curves that nearly coincide."""
    figure = Figure((SIZE[0], 6), layout="constrained")
    whole, near = figure.subplots(2, sharex=True, height_ratios=(5, 2))
    counts, settled = final(worst), final(worst, "settled").all("seed")
    ratios = counts / counts.isel(agent=0, drop=True).median("seed")
    parts = [getattr(ratios, name)("seed") for name in ("median", "min", "max")]
    x, first = axis_values(worst, "gamma"), CREDITS[worst["agent"].values[0]].name
    axes_or_new(near).set(xscale="log", yscale="log", ylim=(0.1, 250), xlabel=AXES["gamma"])
    near.set_ylabel(f"relative to\n{first}")
    draw_series(near, [Series(x, *rows) for rows in zip(*parts, settled, strict=True)])
    plots.scaling(worst, "gamma", whole).set(xlabel="", ylabel="mistakes on the worst MDP found")
    describe(
        whole,
        "Each point uses the hardest MDP found for that algorithm and γ, so it estimates a lower "
        "bound on the worst case.",
    )
    describe(whole, f"The lower panel shows the closest curves, divided by {first}'s median.")
    bench.figure("headline", whole)


def _plot_families(bench: Workbench, runs: xr.Dataset) -> None:
    rows = -(-runs.sizes["agent"] // 2)
    figure = Figure((5.4, 0.5 + 2.2 * rows), layout="constrained")
    for place, agent in enumerate(runs["agent"].values, 1):
        ax = figure.add_subplot(rows, 2, place)
        plots.scaling(runs.sel(agent=agent), "gamma", ax, slopes=())
        legend: Any = ax.get_legend()
        ax.set_title(textwrap.fill(legend.get_title().get_text(), 28), fontsize="medium")
        ax.set(xlabel="", ylabel="")
        ax.tick_params(labelsize="small")
        legend.set_title(None)
        if place > 1:  # it is the same in each
            legend.remove()
            ax.autoscale(axis="y")
    figure.supxlabel(AXES["gamma"], fontsize="medium")
    figure.supylabel("mistakes", fontsize="medium")
    bench.figure("families", ax)
