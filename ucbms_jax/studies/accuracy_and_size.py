"""Mistakes against 1/ε and SA."""

import dataclasses

import xarray as xr

from ucbms_jax import analysis, plots
from ucbms_jax.plots.style import SIZE
from ucbms_jax.studies.workbench import Workbench

_QUICK = {"seeds": 2, "agents": ["RMax"]}


def accuracy_and_size(bench: Workbench) -> None:
    agents = dataclasses.replace(bench, name="headline").config()["agents"]
    runs = bench.sweep("accuracy", _QUICK | {"epsilon": [0.2, 0.1, 0.05]}, agents=agents)
    _present(bench, "accuracy", runs, "epsilon", "hard, γ = 0.9")
    runs = bench.sweep("size", _QUICK | {"mdps": ["hard"]}, agents=agents)
    _present(bench, "size", runs, "pairs", "Chained copies of hard, γ = 0.9, ε = 0.05")


def _present(bench: Workbench, name: str, runs: xr.Dataset, against: str, title: str) -> None:
    bench.table(f"{name}_summary", analysis.summary_table(runs), show=False)
    bench.table(f"{name}_fits", analysis.fit_table(runs))
    ax = plots.new_axes((SIZE[0], 5))
    ax.set_title(title, fontsize="medium")
    bench.figure(name, plots.scaling(runs, against, ax), "One family of MDPs, not the worst case.")
    bench.leaps(f"{name}_leaps", runs)
