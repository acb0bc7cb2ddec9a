"""Where each agent's regret stops being linear: the last t with regret/t above half its peak."""

import pandas as pd
from matplotlib.figure import Figure

from ucbms_jax import analysis, plots
from ucbms_jax._util.numerals import counted
from ucbms_jax.analysis.table_text import HIGH, LOW
from ucbms_jax.plots.style import SIZE
from ucbms_jax.results.reading import each_cell
from ucbms_jax.studies.workbench import Workbench

_QUICK = {"seeds": 2, "steps": 1e12, "agents": ["UCRL2"]}
_MEASURES = "gap_regret", "average_regret"


def regret(bench: Workbench) -> None:
    runs, rows = bench.sweep(None, _QUICK).squeeze(["mdp", "gamma", "epsilon"]), []
    for _, own in each_cell(runs):
        row, steps = {"agent": own["agent"].item()}, own["step"].values.astype(float)
        for name in _MEASURES:
            rates = own[name].mean("seed").values / steps
            row[f"{name} is linear until"] = steps[rates > rates[steps >= 100].max() / 2].max()
        late = analysis.fit_scaling(
            own.sel(step=slice(steps[-1] / 1e3, None)), "step", name="gap_regret"
        )
        row["last gap_regret"] = own["gap_regret"].isel(step=-1).mean().item()
        rows.append(row | {"late exponent": late.exponent, LOW: late.low, HIGH: late.high})
    bench.table("regret", pd.DataFrame(rows))
    bench.leaps("leaps", runs)
    if unfinished := int(runs["unfinished_plans"].isel(step=-1).sum()):
        print(f"\nUCRL2's planning stopped before convergence {counted(unfinished, 'time')}.")

    figure = Figure((SIZE[0], 6.4), layout="constrained")
    for ax, name in zip(figure.subplots(2, sharex=True), _MEASURES, strict=True):
        plots.scaling(runs, "step", ax, name=name).set_title("")
    figure.axes[0].set_xlabel("")
    bench.figure("regret", ax)
