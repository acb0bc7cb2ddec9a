"""The paper's Theorem 1: the fluid limit down to ε = 1e-60, and `leap` where it can run."""

import itertools
import json
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ucbms_jax._util.numerals import numeral
from ucbms_jax._util.storage import write_sparing
from ucbms_jax.agents._shared.credits import CREDITS
from ucbms_jax.fluid.limit import LABEL, fluid_limit
from ucbms_jax.plots.captions import describe
from ucbms_jax.plots.legends import legend
from ucbms_jax.plots.style import COLOURS, SIZE, axes_or_new
from ucbms_jax.results.reading import final
from ucbms_jax.studies.workbench import Workbench, agent_of

_QUICK = {"seeds": 2, "gamma": [0.7, 0.8], "epsilon": [1e-2], "decades": [2, 20, 60]}
_KEY = ["agent", "gamma", "epsilon"]
_DASHES = {"UCBMultiStageAdvantage": "-", "UCBMultiStage": "--"}


def main_theorem(bench: Workbench) -> None:
    config = bench.config("fluid") | (_QUICK if bench.quick else {})
    runs = bench.sweep(None, {key: _QUICK[key] for key in ("seeds", "gamma", "epsilon")})
    limits = _limits(bench, config)
    bench.table("fluid_limit", limits, show=False)

    counts = final(runs).squeeze("mdp", drop=True).reset_coords(drop=True)
    leap = counts.to_series().groupby(_KEY).agg(["mean", "min", "max"])
    leap["settled"] = runs["settled"].all(["mdp", "seed"]).to_series().reorder_levels(_KEY)
    leap = leap.reset_index().merge(limits[[*_KEY, "fluid limit", "scaled"]])
    ratios = leap[["mean", "min", "max"]].div(leap["fluid limit"], axis=0)
    agreement = leap[[*_KEY, "fluid limit", "settled"]].join(ratios.add_suffix(" leap/limit"))
    bench.table("against_leap", agreement)
    bench.leaps("leaps", runs)

    figure = Figure((SIZE[0], 5.6), layout="constrained")
    above, below = map(axes_or_new, figure.subplots(2, sharex=True, height_ratios=(5, 3)))
    _plot(above, below, limits, leap.assign(scaled=leap["scaled"] * ratios["mean"]))
    describe(above, f"Circles: the mean of {runs.sizes['seed']} runs simulated with leap.")
    if not leap["settled"].all():
        describe(above, "Some of those runs are unsettled, so their counts are lower bounds.")
    bench.figure("main_theorem", above)


def _limits(bench: Workbench, config: dict[str, Any]) -> pd.DataFrame:
    """A row for each agent, γ and ε. Each row is cached on disk as soon as it is computed."""
    path, [family], rows = bench.out / "fluid_limit.json", config["mdps"], []
    stored = json.loads(path.read_text("utf-8")) if path.exists() else {}
    grid = itertools.product(config["agents"], config["gamma"], config["decades"])
    for entry, gamma, decade in grid:
        agent = agent_of(entry, float(f"1e-{decade}"))
        if (key := f"{agent!r}, {family}, {gamma}") not in stored:
            found = fluid_limit(agent, family, gamma)
            stored[key] = {
                "fluid limit": found.mistakes,
                "error": found.error,
                "decided by": found.decided_by,
                "ι": found.agent.log_term,
                "scaled": found.scaled,
            }
            write_sparing(path, json.dumps(stored, indent=1))
        rows.append(
            dict(zip(_KEY, (entry["name"], gamma, agent.epsilon), strict=True)) | stored[key]
        )

    table = pd.DataFrame(rows)
    along = [table["agent"], table["epsilon"]]
    rise = np.log(table["fluid limit"] / table["ι"]).groupby(along).diff()
    table["exponent"] = rise / np.log(1 / (1 - table["gamma"])).groupby(along).diff()
    return table.assign(note=LABEL)


def _plot(above: Axes, below: Axes, limits: pd.DataFrame, leap: pd.DataFrame) -> None:
    colours = dict(zip(limits["gamma"].unique(), COLOURS, strict=False))
    for (agent, gamma), rows in limits.groupby(["agent", "gamma"]):
        look: Any = {"color": colours[gamma], "linestyle": _DASHES[agent]}
        look["linewidth"] = 1.6 if look["linestyle"] == "-" else 0.9
        above.plot(rows["epsilon"], rows["scaled"], **look)
        below.plot(rows["epsilon"], rows["exponent"], **look)
    points: Any = {"marker": "o", "markersize": 3.5, "markerfacecolor": "none", "linestyle": ""}
    for gamma, rows in leap.groupby("gamma"):
        above.plot(rows["epsilon"], rows["scaled"], color=colours[gamma], **points)
    below.axhline(3, color="0.45", linestyle=":", linewidth=0.8, zorder=0)

    above.set(xscale="log", yscale="log", ylabel="ε²(1-γ)³ · mistakes / ι")
    above.set_title("Fluid limit on hard: a calculation without noise", fontsize="medium")
    below.set(xlabel="ε", ylabel="exponent of 1/(1-γ)", xlim=(1, limits["epsilon"].min()))
    below.set_xticks([10.0**-decade for decade in range(0, 61, 10)])
    below.set_yticks(range(3, int(below.get_ylim()[1]) + 1, 2))
    keys = {CREDITS[name].name: Line2D([], [], color="k", ls=ls) for name, ls in _DASHES.items()}
    keys["leap"] = Line2D([], [], color="k", **points)
    legend(above, list(keys.values()), list(keys))
    handles = [Line2D([], [], color=colour) for colour in colours.values()]
    legend(below, handles, [f"γ = {numeral(gamma)}" for gamma in colours], upper=True)

    describe(
        above,
        "Mistakes on the hard MDP of the lower bound, at the published constants with union "
        f"bounds. Lines are the fluid limit: {LABEL}. Top: a horizontal line corresponds to the "
        "rate in the paper's Theorem 1, and UCB-MultiStage-Advantage tends to (3-γ)/128. Bottom: "
        "the slope of ln(mistakes/ι) against ln(1/(1-γ)), between each γ and the next smaller one; "
        "the dotted line is at 3. The ε at which the curves drop depends on the unspecified "
        "constant in N1, which is set to 1.",
    )
