"""Series of points with bars, and guide slopes that keep clear of them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ucbms_jax.numerals import numeral
from ucbms_jax.plots.overlap import LINE, MARKER, depths, height_in_points, line_width
from ucbms_jax.plots.style import UNSETTLED, line_style, marker

_FAN = 0.62, 0.86  # where the guides begin and end, along the x axis
_LABEL_POINTS = 9
_CLEARANCE = 0.08  # of the y axis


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
