"""Ablations of the paper's ideas: type-I stages, the reference values and the bonus."""

import pandas as pd
import xarray as xr

from ucbms_jax import analysis, plots
from ucbms_jax.agents._shared.credits import CREDITS
from ucbms_jax.plots.captions import describe
from ucbms_jax.plots.legends import legend
from ucbms_jax.plots.style import axes_or_new, line_style, marker
from ucbms_jax.results.annotations import source_of_constants
from ucbms_jax.results.reading import stored_cells
from ucbms_jax.studies.workbench import Workbench


def ablations(bench: Workbench) -> None:
    tables = {}
    for part in ("repeats_paper", "repeats_small_bonus", "reference", "bonus"):
        agent = "UCBMultiStageAdvantage"
        first = [entry for entry in bench.config(part)["agents"] if entry["name"] == agent]
        quick = {"steps": 1e4, "seeds": 2, "engine": "walk", "agents": first}
        runs = bench.sweep(part, quick).squeeze(["mdp", "gamma", "epsilon"])
        tables[part] = _table(runs)
        bench.table(part, tables[part])
        if part == "repeats_paper":
            _plot_reduction(bench, runs)

    _plot_optimism(bench, tables["bonus"])


def _table(runs: xr.Dataset) -> pd.DataFrame:
    last, cells = runs.isel(step=-1), stored_cells(runs)
    constants = pd.DataFrame([cell["constants"] for cell in cells])
    mistakes = analysis.bootstrap(last["mistakes"])
    reduction = constants["horizon"].values * last["pseudo_regret"].mean("seed")
    return pd.DataFrame(
        {
            "agent": [cell["agent"] for cell in cells],
            "c": constants["bonus_scale"],
            "B": constants["stage_repeats"],
            "N1": constants.get("reference_visits"),
            "seeds": runs.sizes["seed"],
            "mean mistakes": mistakes["estimate"],
            "95% low": mistakes["low"],
            "95% high": mistakes["high"],
            "settled": last["settled"].sum("seed"),
            "type I lowered": last["type_one_lowered"].mean("seed"),
            "type II lowered": last["type_two_lowered"].mean("seed"),
            "optimism fails": (last["optimism"] < -1e-9).mean("seed"),
            "H·pseudo-regret / ε·mistakes": reduction / (runs["epsilon"] * mistakes["estimate"]),
            "lapsed skips": last["lapsed_skips"].sum("seed") if "lapsed_skips" in last else 0,
            "constants": list(map(source_of_constants, cells)),
        }
    )


def _plot_optimism(bench: Workbench, table: pd.DataFrame) -> None:
    ax, handles, labels = axes_or_new(plots.new_axes()), [], []
    for index, (name, rows) in enumerate(table.groupby("agent")):
        size = 3.0 if index == 0 else 1.3  # the two curves overlap at both ends
        look = line_style(index)
        look.update(marker=marker(index), markersize=3 * size, linewidth=size)
        handles += ax.plot(rows["c"], rows["optimism fails"], **look)
        labels.append(CREDITS[name].name)
    ax.set(xscale="log", xlabel="bonus scale", ylabel="fraction of runs with some Q < Q*")
    ax.set_yticks([0, 0.25, 0.5, 0.75, 1])
    legend(ax, handles, labels)
    describe(
        ax,
        "The fraction of runs in which optimism fails on RiverSwim, with γ = 0.9, ε = 0.01 and "
        f"{table['seeds'].max()} seeds at each point. The constants are as published, "
        "except for the bonus scale.",
    )
    bench.figure("optimism", ax)


def _plot_reduction(bench: Workbench, runs: xr.Dataset) -> None:
    """The paper bounds ε·mistakes by H times the clipped pseudo-regret, up to a constant."""
    cells = stored_cells(runs)
    index = [cell["constants"]["stage_repeats"] for cell in cells].index(10)
    runs = runs.isel(step=slice(runs.sizes["step"] // 3, None))  # both begin as straight lines
    means, ax = runs.isel(agent=index).mean("seed"), axes_or_new(plots.new_axes())
    curves = {
        "H · clipped pseudo-regret": cells[index]["constants"]["horizon"] * means["pseudo_regret"],
        "ε · mistakes": means["epsilon"] * means["mistakes"],
    }
    handles = [
        ax.loglog(runs["step"], y, **line_style(i))[0] for i, y in enumerate(curves.values())
    ]
    ax.set(xlabel="steps", ylabel="total so far")
    ax.grid(alpha=0.2)
    legend(ax, handles, list(curves))
    describe(
        ax,
        f"{CREDITS[cells[index]['agent']].name} on RiverSwim, with γ = 0.9 and ε = 0.01. Lines: "
        f"the mean of {runs.sizes['seed']} seeds. Constants: published, no union bound.",
    )
    bench.figure("reduction", ax)
