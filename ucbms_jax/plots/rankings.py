"""The plots of tuned agents: their ranking, and their selected constants."""

import textwrap
from collections.abc import Sequence
from numbers import Real

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from ucbms_jax._util.numerals import counted, numeral
from ucbms_jax.analysis.scaling import AXES
from ucbms_jax.analysis.statistics import quiet_bootstrap
from ucbms_jax.errors import InputError
from ucbms_jax.plots.captions import describe, describe_subject
from ucbms_jax.plots.legends import MARK, legend, legend_names, series_name
from ucbms_jax.plots.power_laws import Series, draw_series, label_points
from ucbms_jax.plots.style import COLOURS, axes_or_new, literal, marker
from ucbms_jax.results.reading import each_cell, final


def ranking(runs: xr.Dataset, name: str, settings: Sequence[str], ax: Axes | None) -> Axes:
    """Plot a row for each agent, with its final mean on each MDP."""
    ax, measure, rows = axes_or_new(ax), name.replace("_", " "), np.arange(runs.sizes["agent"])
    steps, seeds = numeral(runs.attrs["steps"]), counted(runs.sizes["seed"], "fresh seed")
    describe_subject(ax, f"Tuned agents' {measure} after {steps} steps", runs)
    bars = "its 95% confidence interval where available"
    describe(ax, f"Points and bars: the mean of {seeds}, and {bars}.")
    cases, handles, least = list(each_cell(runs, keep=["agent"])), [], np.inf
    is_many = len(cases) > len(COLOURS)
    for index, (_, case) in enumerate(cases):
        means, colour = quiet_bootstrap(final(case, name)), COLOURS[0 if is_many else index]
        heights = rows + 0.8 * ((index + 0.5) / len(cases) - 0.5)
        is_final = case["settled"].all("seed") | (name != "mistakes")
        ax.hlines(heights, means["low"], means["high"], color=colour, linewidth=1)
        shape, faces = marker(0 if is_many else index), np.where(is_final, colour, "#ffffff")
        ax.scatter(means["estimate"], heights, 14, faces, marker=shape, ec=colour, zorder=3)
        handles.append(Line2D([], [], marker=shape, color=colour, markersize=4))
        least = min(least, float(means["estimate"].min()))
        if not is_final.all():
            describe(ax, "Hollow points include unsettled runs, whose counts may still grow.")
    if is_many:
        count = numeral(len(cases))
        describe(ax, f"Each row has a point for each of {count} combinations of MDP, γ and ε.")

    agents = [(label, runs.sel(agent=label)) for label in runs["agent"].values.tolist()]
    names, _ = legend_names(ax, runs, agents if len(agents) > 1 else [("", runs)])
    ticks = [literal(textwrap.fill(one, 22)) for one in names]
    ax.set_yticks(rows, ticks, size="small")
    ax.set_yticks(np.arange(len(rows) + 1) - 0.5, minor=True)
    ax.tick_params(axis="y", which="both", length=0)
    ax.grid(axis="y", which="minor", alpha=0.3)
    ax.set(xscale="log" if least > 0 else "symlog", xlabel=measure, ylim=(len(rows) - 0.5, -0.5))
    low, high = ax.get_xlim()
    if least > 0 and high < 100 * low:  # matplotlib would label minor ticks, which overlap
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 3)) if high > 10 * low else MaxNLocator(3))
        ax.xaxis.set_major_formatter(lambda value, _: numeral(value))
        ax.xaxis.set_minor_formatter(NullFormatter())
    if not is_many:
        legend(ax, handles, [label for label, _ in cases], upper=True)
    chosen = (f"{n.removesuffix(MARK)}: {one}" for n, one in zip(names, settings, strict=True))
    describe(ax, f"Settings of {'; of '.join(chosen)}.")
    return ax


def selected_constants(
    runs: xr.Dataset, constants: pd.DataFrame, against: str, ax: Axes | None
) -> Axes:
    """Plot each numeric parameter's `value` along an axis. `at` names the other axes' values."""
    is_number = [isinstance(v, Real) and not isinstance(v, bool) for v in constants["value"]]
    numbers = constants.loc[is_number].astype({"value": float, against: float})
    series, names = [], []
    is_shown = (numbers["value"] > 0) & (numbers["value"] < np.inf)
    if not is_shown.any():
        raise InputError("no selected constant is a positive number")
    numbers["value"] = numbers["value"].where(is_shown)
    for (agent, key, at), rows in numbers.sort_values(against, kind="stable").groupby(
        ["agent", "parameter", "at"], sort=False
    ):
        x = 1 / (1 - rows[against]) if against == "gamma" else 1 / rows[against]
        y = rows["value"]
        series.append(Series(x, y, y, y, np.ones(len(x), bool)))
        names.append(f"{series_name(agent, runs.sel(agent=agent))}: {key}{f', {at}' * bool(at)}")
    ax = axes_or_new(ax)
    ax.set(xscale="log", yscale="log", xlabel=AXES[against], ylabel="selected value")
    describe_subject(ax, f"The constants that tuning selected, against {AXES[against]}", runs)
    describe(ax, "Each is a point of a grid, and its neighbours may do almost as well.")
    if not is_shown.all():
        describe(ax, "A value that is not positive and finite is not shown.")
    label_points(ax, series)
    draw_series(ax, series, names)
    return ax
