"""Sample complexity at the published constants, against 1/(1-γ), 1/ε and SA."""

import xarray as xr

from experiments.studies.workbench import Workbench
from ucbms_jax import analysis, plots

_QUICK = {"seeds": 2, "agents": ["UCBMultiStage"]}


def _present(bench: Workbench, name: str, runs: xr.Dataset, against: str, title: str) -> None:
    bench.table(f"{name}_summary", analysis.summary_table(runs))
    bench.table(f"{name}_fits", analysis.fit_table(runs))
    bench.figure(name, plots.scaling(runs, against, plots.new_axes((8.5, 5))), title)
    counts = runs[["leaps", "discarded_leaps", "lapsed_skips"]].reset_coords(drop=True)
    bench.table(
        f"{name}_leaps",
        counts.sum(["mdp", "gamma", "epsilon", "seed"]).to_dataframe().reset_index(),
    )


def horizon(bench: Workbench) -> None:
    runs = bench.sweep(None, _QUICK | {"gamma": [0.7, 0.8, 0.85]})
    _present(bench, "horizon", runs, "gamma", "Hard MDP, ε = 0.05, published constants")


def accuracy_and_size(bench: Workbench) -> None:
    runs = bench.sweep("accuracy", _QUICK | {"epsilon": [0.2, 0.1, 0.05]})
    _present(bench, "accuracy", runs, "epsilon", "Hard MDP, γ = 0.9, published constants")
    runs = bench.sweep("size", _QUICK | {"mdps": [{"name": "hard", "copies": [1, 2]}]})
    _present(
        bench, "size", runs, "pairs", "Chained hard MDPs, γ = 0.9, ε = 0.05, published constants"
    )
