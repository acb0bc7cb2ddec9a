"""Final mistakes against 1/(1-γ), H, 1/ε or SA."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.ticker import NullFormatter

from ucbms_jax._util.numerals import numeral
from ucbms_jax.analysis.scaling import (
    AXES,
    each_series,
    fit_points,
    is_rescored,
    scaling_points,
    slopes_of_points,
)
from ucbms_jax.errors import InputError
from ucbms_jax.plots.legends import agent_kinds, legend_names, shared_setting, trait
from ucbms_jax.plots.style import (
    COLOURS,
    LINE,
    MARKER,
    MOST_SERIES,
    UNSETTLED,
    axes_or_new,
    depths,
    height_in_points,
    legend,
    line_style,
    line_width,
    marker,
)
from ucbms_jax.results.joining import restored
from ucbms_jax.results.reading import was_stopped

_FAN = 0.62, 0.86  # where the guides begin and end, along the x axis
_LABEL_POINTS = 9
_CLEARANCE = 0.08  # of the y axis
# Those of the published bounds.
_SLOPES = {"gamma": (3, 5.5, 7, 8), "horizon": (3, 5.5, 7, 8), "epsilon": (2, 4), "pairs": (1, 2)}
_MOST_TICKS = 12
_MOST_BEND = 2  # of the local slopes, past which one exponent alone would mislead


class Series(NamedTuple):
    x: Any
    y: Any
    low: Any
    high: Any
    settled: Any


def draw_series(ax: Axes, series: Sequence[Series], slopes: Sequence[float] = ()) -> list[Line2D]:
    """Draw on log-log Axes, and return a handle for each series and then one for the guides."""
    series = [Series(*map(np.asarray, one)) for one in series]
    lines = []
    for index, one in enumerate(series):
        style = line_style(index)
        ax.vlines(one.x, one.low, one.high, color=style["color"], linewidth=1)
        lines += ax.plot(one.x, one.y, **style)
    guides = _draw_fan(ax, series, slopes)

    handles, curves = [], [(one.x, one.y) for one in series]
    for line, depth in zip(lines, depths(ax, curves, LINE), strict=True):
        line.set_linewidth(line_width(depth, hidden_share=0.6))
    for index, depth in enumerate(depths(ax, curves, MARKER)):
        one, colour = series[index], lines[index].get_color()
        for level, is_settled in sorted(set(zip(depth, one.settled, strict=True))):
            these = (depth == level) & (one.settled == is_settled)
            look: dict[str, Any] = {"marker": marker(index), "markersize": 5}
            look = look if is_settled else UNSETTLED.copy()
            look["markersize"] += 2.5 * level
            ax.plot(one.x[these], one.y[these], color=colour, linestyle="", zorder=3, **look)
        handles.append(Line2D([], [], marker=marker(index), markersize=5, **line_style(index)))
    return handles + guides[:1]


def key_to_marks(series: Sequence[Series], unsettled: str) -> dict[str, Line2D]:
    """A legend's entry for the hollow triangle, if one is drawn."""
    if all(np.all(one.settled) for one in series):
        return {}
    return {unsettled: Line2D([], [], color="0.3", linestyle="", **UNSETTLED)}


def _draw_fan(ax: Axes, series: Sequence[Series], slopes: Sequence[float]) -> list[Line2D]:
    """Short lines from one point, in the corner beneath the data."""
    logs = [np.log([one.x, np.where(one.low > 0, one.low, one.y)]) for one in series]
    first, last = min(x.min() for x, _ in logs), max(x.max() for x, _ in logs)
    if not len(slopes) or first == last:
        return []
    ends = first + (last - first) * np.array(_FAN)
    rises = np.multiply(slopes, ends[1] - ends[0])
    bottom, top = min(y.min() for _, y in logs), max(np.log(one.high).max() for one in series)
    beneath = np.linspace(ends[0], last, 20)
    ceiling = min(np.interp(beneath, x[np.argsort(x)], y[np.argsort(x)]).min() for x, y in logs)
    ceiling -= _CLEARANCE * max(top - bottom, np.ptp([0, *rises]))
    origin = min(bottom - min(0, *rises), ceiling - max(0, *rises))

    guides = []
    for rise in rises:
        heights = np.exp([origin, origin + rise])
        guides += ax.plot(
            np.exp(ends), heights, color="0.45", linewidth=0.8, linestyle=":", zorder=0
        )

    span = max(top, ceiling) - origin - min(0, *rises)
    label_height, label_at = _LABEL_POINTS * span / height_in_points(ax), np.inf
    for slope, rise in sorted(zip(slopes, rises, strict=True), reverse=True):
        label_at = min(origin + rise, label_at - label_height)  # clear of the one above
        x, y = np.exp([ends[1], label_at])
        ax.text(x, y, f" slope {numeral(slope)}", color="0.35", size="x-small", va="center")
    return guides


def scaling(
    runs: xr.Dataset,
    against: str = "gamma",
    ax: Axes | None = None,
    slopes: Sequence[float] | None = None,
) -> Axes:
    """Final mistakes on log-log axes, with each series' fitted exponent.

    A point is the median over runs, and its bar their range. A hollow triangle marks a point with
    unsettled runs, which is only a lower bound. Each family of agents or MDPs is a series of its
    own. Where its local slopes differ by more than 2, the legend gives their range too. Over 32
    series are drawn as thin lines, and the legend gives the distribution of their exponents.

    Args:
        runs: A result of `simulate` or `sweep`, or a slice of one.
        against: The axis: "gamma" for 1/(1-γ), "horizon" for the paper's H, "epsilon" for 1/ε, or
            "pairs" for SA.
        ax: Where to draw; by default on a new pyplot figure.
        slopes: Those of a grey fan in the corner; by default those of the published bounds.

    Returns:
        The Axes.
    """
    runs = restored(runs)
    families, has_zeros = [], False
    for label, part in each_series(runs, against):
        points = scaling_points(part, against)
        groups = points.groupby("x")
        counts = groups["mistakes"].agg(["median", "min", "max"]).query("median > 0")
        has_zeros |= len(counts) < groups.ngroups
        if not counts.empty:
            median, least, most = counts.to_numpy(float).T
            settled = groups["settled"].all()[counts.index]
            series = Series(*map(np.asarray, (counts.index, median, least, most, settled)))
            families.append(_Family(label, part, series, _fit_of(part, points, against)))
    if not (drawn := [family.series for family in families]):
        raise InputError("there are no positive counts to plot; if no run erred, lower epsilon")

    ax = axes_or_new(ax)
    ax.set(xscale="log", yscale="log", xlabel=AXES[against], ylabel="mistakes")
    if not ax.get_title():
        ax.set_title(shared_setting(runs), fontsize="medium", parse_math=False)
    if slopes is None:
        slopes = () if is_rescored(runs, against) else _SLOPES[against]
    draw = _draw_many if len(families) > MOST_SERIES else _draw_few
    handles, labels, heading = draw(ax, runs, families, slopes)
    ticks = np.unique(np.concatenate([series.x for series in drawn]))
    if len(ticks) <= _MOST_TICKS:
        ax.set_xticks(
            ticks, [numeral(round(tick), 5) if tick > 999 else numeral(tick, 3) for tick in ticks]
        )
        ax.xaxis.set_minor_formatter(NullFormatter())
        ax.tick_params(axis="x", which="minor", bottom=False)

    labels += ["slopes for reference; not data"] * (len(handles) - len(labels))
    marks = key_to_marks(drawn, "unsettled: a lower bound")
    if has_zeros:
        marks["points with a median of 0 are not shown"] = Line2D([], [], linestyle="")
    legend(ax, [*handles, *marks.values()], [*labels, *marks], "\n".join(heading))
    return ax


class _Fit(NamedTuple):
    text: str  # what follows a series' name
    exponent: float | None = None


class _Family(NamedTuple):
    """One series, with the runs that it shows."""

    label: str
    runs: xr.Dataset
    series: Series
    fit: _Fit


def _fit_of(series: xr.Dataset, points: pd.DataFrame, against: str) -> _Fit:
    if is_rescored(series, against):
        return _Fit(": the same runs, scored at each ε; no fit")
    with suppress(InputError):
        exponent, slopes = fit_points(points).exponent, slopes_of_points(points)["slope"]
        text = f": {exponent:.2f}"
        if slopes.max() - slopes.min() > _MOST_BEND:
            text += f" (locally {slopes.min():.1f} to {slopes.max():.1f})"
        return _Fit(text, exponent)
    return _Fit("")


def _draw_few(
    ax: Axes, runs: xr.Dataset, families: Sequence[_Family], slopes: Sequence[float]
) -> tuple[list[Line2D], list[str], list[str]]:
    """Returns the legend's handles, labels and heading."""
    names, heading = legend_names(runs, [(one.label, one.runs) for one in families])
    heading.append("points and bars: median and range of the runs")
    if any(one.fit.exponent is not None for one in families):
        heading.append("numbers: fitted exponent")
    stopped = [bool(was_stopped(one.runs).any()) for one in families]
    if any(stopped):
        heading.append(f"{'' if all(stopped) else '†: '}runs were stopped once settled")
        names = [
            f"{n} †" if s and not all(stopped) else n for n, s in zip(names, stopped, strict=True)
        ]
    labels = [name + one.fit.text for name, one in zip(names, families, strict=True)]
    return draw_series(ax, [one.series for one in families], slopes), labels, heading


def _draw_many(
    ax: Axes, runs: xr.Dataset, families: Sequence[_Family], slopes: Sequence[float]
) -> tuple[list[Line2D], list[str], list[str]]:
    """The same, with one colour and one entry for each class of agents."""
    handles, labels, drawn = [], [], [one.series for one in families]
    kinds = agent_kinds(trait(one.runs, "agent_family") for one in families)
    for colour, (kind, places) in zip(COLOURS, kinds.items(), strict=False):
        lines = [np.column_stack([drawn[place].x, drawn[place].y]) for place in places]
        look: Any = {"color": colour, "alpha": min(max(10 / len(lines), 0.05), 0.6)}
        ax.add_collection(LineCollection(lines, linewidth=0.8, rasterized=True, **look))
        points, settled = np.concatenate(lines), np.concatenate([drawn[i].settled for i in places])
        ax.plot(*points[settled].T, ".", markersize=3, **look)
        ax.plot(*points[~settled].T, linestyle="", **look, **UNSETTLED)
        handles.append(Line2D([], [], color=colour))
        labels.append(f"{kind}, {numeral(len(places))} series".removeprefix(", "))
        if exponents := [e for place in places if (e := families[place].fit.exponent) is not None]:
            low, middle, high = np.quantile(exponents, [0.1, 0.5, 0.9])
            labels[-1] += (
                f": {middle:.2f} ({low:.2f} to {high:.2f}; {numeral(len(exponents))} fitted)"
            )
    heading = ["lines: each series' median over its runs"]
    if any(one.fit.exponent is not None for one in families):
        heading.append("numbers: median and middle 80% of the exponents")
    if was_stopped(runs).any():
        heading.append("runs were stopped once settled")
    return handles + _draw_fan(ax, drawn, slopes)[:1], labels, heading
