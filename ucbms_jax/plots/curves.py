"""Plots over many seeds."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import NullFormatter

from ucbms_jax.analysis.reading import each_cell, variable
from ucbms_jax.analysis.scaling import AXES, each_series, fit_points, is_rescored, scaling_points
from ucbms_jax.analysis.statistics import seed_quantiles, seeds_for_quantile, without_survivors
from ucbms_jax.errors import InputError, check_real
from ucbms_jax.plots.style import axes_or_new, legend, line_style, literal

THEORY = {3.0: "lower bound", 5.5: "UCB-MultiStage", 7.0: "UCB Q-learning", 8.0: "Delayed Q"}
_MARKERS = "osDvPX"


def learning_curves(
    runs: xr.Dataset, name: str = "mistakes", ax: Axes | None = None, band: float = 0.8
) -> Axes:
    """The median over seeds against steps, with a band that holds the middle share of seeds.

    With too few seeds for that share, the band is their range. Where runs stopped early, a curve
    of mistakes ends at the last stop, and any other at the first.
    """
    values, band = variable(runs, name), check_real("band", band, 0, 1, closed=True)
    if not {"seed", "step"} <= set(values.dims):
        raise InputError(f"a learning curve needs {name} over both `seed` and `step`")
    ax, recorded, values = axes_or_new(ax), values.count(), without_survivors(values)
    cut_short = bool(values.count() < recorded)
    if "stopped_at" in runs:  # a stopped run's count is carried on, but was not seen to stay level
        values = values.where(runs["step"] <= runs["stopped_at"].max("seed"))
    cells = [(label, cell, int(cell.count("seed").max())) for label, cell in each_cell(values)]
    cells = [(label, cell, seeds) for label, cell, seeds in cells if seeds]
    counts = {seeds for _, _, seeds in cells}
    if min(counts, default=0) < seeds_for_quantile(0.5 - band / 2):
        band = 1
    handles: list[Line2D] = []
    labels = []
    for label, cell, seeds in cells:
        low, middle, high = seed_quantiles(cell, [0.5 - band / 2, 0.5, 0.5 + band / 2]).values
        style = line_style(len(handles))
        ax.fill_between(cell["step"], low, high, color=style["color"], alpha=0.2, linewidth=0)
        handles += ax.plot(cell["step"], middle, **style)
        label = label or str(runs.attrs.get("agent", name))
        labels.append(label if len(counts) == 1 else f"{label} ({_seeds(seeds)})")
    ax.set_xscale("log")
    if values.max() > 0 and not (values < 0).any():
        ax.set_yscale("log", nonpositive="clip")
        ax.set_ylim(bottom=float(values.where(values > 0).min()) / 1.5)
    if name == "mistakes":
        handles.append(ax.axline((1, 1), (10, 10), color="0.6", linewidth=0.8, zorder=0))
        labels.append("every step a mistake")
    ax.set(xlabel="steps", ylabel=literal(name.replace("_", " ")))
    ax.grid(alpha=0.2)
    spread = "range" if band == 1 else f"middle {band:.0%}"
    title = f"median and {spread} of {_seeds(*counts) if len(counts) == 1 else 'the seeds'}"
    if min(counts, default=0) < runs.sizes["seed"]:
        title += "\n(the others are unfinished)"
    if cut_short:
        title += ",\nuntil the first run stopped"
    legend(ax, handles, labels, title)
    return ax


def _seeds(count: int) -> str:
    return "1 seed" if count == 1 else f"{count:,} seeds"


def scaling(
    runs: xr.Dataset,
    against: str = "gamma",
    ax: Axes | None = None,
    slopes: Sequence[float] | None = None,
) -> Axes:
    """Final mistakes on log-log axes, with each series' fitted exponent.

    A point is the median over runs, and its bar their range. A hollow triangle marks a point with
    unsettled runs, which is only a lower bound. Each family of agents or MDPs is a series of its
    own. Grey lines show `slopes`; by default those of the theory for that axis.
    """
    handles: list[Line2D] = []
    ax, labels, lowest, unsettled, zeros = axes_or_new(ax), [], (np.inf, np.inf), False, False
    for label, series in each_series(runs, against):
        points = scaling_points(series, against)
        groups = points.groupby("x")
        counts = groups["mistakes"].agg(["min", "median", "max"]).query("median > 0")
        zeros |= len(counts) < groups.ngroups
        if counts.empty:
            continue
        style, marker = line_style(len(handles)), _MARKERS[len(handles) % len(_MARKERS)]
        x, y, level = counts.index, counts["median"], groups["settled"].all()[counts.index]
        ax.vlines(x, counts["min"], counts["max"], color=style["color"], linewidth=1)
        ax.plot(x, y, **style, linewidth=1.2)
        ax.plot(x[level], y[level], marker, color=style["color"], markersize=5)
        ax.plot(x[~level], y[~level], "^", color=style["color"], markerfacecolor="w", markersize=8)
        handles.append(Line2D([], [], marker=marker, markersize=5, **style))
        label = label or str(runs.attrs.get("agent", "mistakes"))
        if is_rescored(series, against):
            label += ": the same runs, scored at each ε; no fit"
        else:
            with suppress(InputError):
                label += f": {fit_points(points).exponent:.2f}"
        labels.append(label)
        lowest, unsettled = min(lowest, (x[0], y.iloc[0])), unsettled or not level.all()
    if not handles:
        raise InputError("there are no positive counts to plot")
    ax.set(xscale="log", yscale="log", xlabel=AXES[against], ylabel="mistakes")

    ticks = np.unique(np.concatenate([np.asarray(line.get_xdata(), float) for line in ax.lines]))
    if len(ticks) <= 12:
        ax.set_xticks(ticks, [f"{tick:.3g}" for tick in ticks])
        ax.xaxis.set_minor_formatter(NullFormatter())
        ax.tick_params(axis="x", which="minor", bottom=False)
    of_theory = slopes is None and against in ("gamma", "horizon")
    if slopes is None and is_rescored(runs, against):
        slopes = ()
    if slopes is None:
        slopes = {"epsilon": (2, 4), "pairs": (1, 2)}.get(against, tuple(THEORY))
    ends = np.array([lowest[0], ticks[-1]])
    for slope in slopes:
        heights = lowest[1] / 3 * (ends / ends[0]) ** slope
        guide = ax.plot(ends, heights, color="0.65", linewidth=0.8, linestyle=":", zorder=0)
        ax.annotate(
            f" {slope:g}", (ends[1], heights[1]), color="0.35", fontsize="small", va="center"
        )
    if len(slopes):
        handles += guide
        known = "; ".join(f"{slope:g} {owner}" for slope, owner in THEORY.items())
        labels.append(f"slopes in theory, at arbitrary height{f': {known}' if of_theory else ''}")
    if unsettled:
        handles.append(Line2D([], [], marker="^", color="0.3", markerfacecolor="w", linestyle=""))
        labels.append("unsettled: a lower bound")
    if zeros:
        handles.append(Line2D([], [], linestyle=""))
        labels.append("points with a median of 0 are not shown")
    legend(ax, handles, labels, "fitted exponent")
    return ax
