"""Mistakes against 1/ε and SA, and whether Advantage pulls away from UCB-MultiStage."""

import dataclasses

import numpy as np
import pandas as pd
import xarray as xr

from ucbms_jax import analysis, plots
from ucbms_jax.plots.power_laws import Series, draw_series, key_to_marks
from ucbms_jax.plots.style import axes_or_new, legend
from ucbms_jax.results.reading import constants_from, final
from ucbms_jax.studies.workbench import Workbench

_QUICK = {"seeds": 2, "agents": ["RMax"]}
_QUICK_PAIR = {
    "steps": 1e3,
    "engine": "walk",
    "epsilon": [0.1, 0.01],
    "mdps": ["river_swim"],
    "agents": [{"name": "RMax", "m": [3, 30]}],
}


def accuracy_and_size(bench: Workbench) -> None:
    agents = dataclasses.replace(bench, name="headline").config()["agents"]
    runs = bench.sweep("accuracy", _QUICK | {"epsilon": [0.2, 0.1, 0.05]}, agents=agents)
    _present(bench, "accuracy", runs, "epsilon", "The hard MDP only, γ = 0.9")
    runs = bench.sweep("size", _QUICK | {"mdps": ["hard"]}, agents=agents)
    _present(bench, "size", runs, "pairs", "Chained hard MDPs only, γ = 0.9, ε = 0.05")

    parts = ["long"] if bench.quick else ["long", "short", "noisy"]
    sweeps = (bench.sweep(f"small_epsilon_{p}", _QUICK_PAIR, agents=agents[:2]) for p in parts)
    table = pd.concat(map(_ratios, sweeps), ignore_index=True)
    bench.table("small_epsilon", table)
    _plot_ratios(bench, table)


def _present(bench: Workbench, name: str, runs: xr.Dataset, against: str, title: str) -> None:
    bench.table(f"{name}_summary", analysis.summary_table(runs), show=False)
    bench.table(f"{name}_fits", analysis.fit_table(runs))
    bench.figure(name, plots.scaling(runs, against, plots.new_axes((9.5, 5.5))), title)
    bench.leaps(f"{name}_leaps", runs)


def _ratios(runs: xr.Dataset) -> pd.DataFrame:
    """The second agent's mistakes over the first's, seed by seed."""
    plain, advantage = (final(runs).isel(agent=index, drop=True) for index in (0, 1))
    columns = {
        "UCB-MultiStage": plain.mean("seed"),
        "Advantage": advantage.mean("seed"),
        "least ratio": (advantage / plain).min("seed"),
        "ratio": (advantage / plain).median("seed"),
        "greatest ratio": (advantage / plain).max("seed"),
        "settled": runs["settled"].all(["agent", "seed"]),
    }
    if "lapsed_skips" in runs:
        lowered = runs["type_one_lowered"].isel(agent=1, drop=True).max("step")
        columns["type I lowered"] = lowered.mean("seed")
        columns["lapsed skips"] = runs["lapsed_skips"].sum(["agent", "seed"])
    table = xr.Dataset({name: values.reset_coords(drop=True) for name, values in columns.items()})
    sources = " or ".join(np.unique(np.asarray(constants_from(runs))))
    return table.to_dataframe().reset_index().assign(constants=sources)


def _plot_ratios(bench: Workbench, table: pd.DataFrame) -> None:
    ax, groups = axes_or_new(plots.new_axes()), table.groupby(["mdp", "gamma"])
    ax.set(xscale="log", yscale="log", xlabel="1/ε", ylabel="mistakes, Advantage / UCB-MultiStage")
    columns = ["ratio", "least ratio", "greatest ratio", "settled"]
    series = [Series(1 / rows["epsilon"], *(rows[c] for c in columns)) for _, rows in groups]
    handles, labels = draw_series(ax, series), [f"{mdp}, γ = {gamma}" for (mdp, gamma), _ in groups]
    ax.grid(alpha=0.2)
    marks = key_to_marks(series, unsettled="unsettled")
    title = "median and range over seeds;\nruns stopped once settled"
    legend(ax, [*handles, *marks.values()], [*labels, *marks], title)
    bench.figure("small_epsilon", ax, "Published constants, with their union bounds")
