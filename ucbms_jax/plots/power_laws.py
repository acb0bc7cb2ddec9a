"""Log-log plots: final mistakes against 1/(1-γ), H, 1/ε or SA, or a measure against steps."""

import textwrap
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.text import Annotation
from matplotlib.ticker import NullFormatter

from ucbms_jax._util.numerals import listed, numeral
from ucbms_jax.agents._shared.credits import CREDITS
from ucbms_jax.analysis.growth import Growth, measure_of
from ucbms_jax.analysis.intervals import about
from ucbms_jax.analysis.scaling import (
    AXES,
    each_series,
    fit_points,
    is_against_steps,
    is_rescored,
    points_and_caveats,
    scaling_points,
    slopes_of_points,
)
from ucbms_jax.bounds import BOUNDS
from ucbms_jax.errors import InputError
from ucbms_jax.plots.captions import describe, describe_subject, shared_setting, traits
from ucbms_jax.plots.legends import (
    MARK,
    agent_classes,
    agent_kinds,
    describe_constants,
    legend,
    legend_names,
    marked,
)
from ucbms_jax.plots.style import (
    COLOURS,
    LINE,
    MARKER,
    MOST_SERIES,
    UNSETTLED,
    axes_or_new,
    depths,
    height_in_points,
    line_style,
    line_width,
    literal,
    marker,
)
from ucbms_jax.results.annotations import grid_dims
from ucbms_jax.results.joining import restored
from ucbms_jax.results.reading import (
    count_never_learned,
    each_cell,
    never_learned,
    stored_cells,
    variable,
    was_stopped,
)

_FAN = 0.62, 0.86  # the extent of the reference slopes, as fractions of the x range
_LABEL_POINTS, _LABEL_MARGIN = 9, 0.01  # the margin is a fraction of the axes
_MOST_EXTENSIONS = 4
_LEADER = {
    "arrowstyle": "-",
    "color": "0.7",
    "linewidth": 0.5,
    "relpos": (0, 0.5),
    "shrinkA": 0,
    "shrinkB": 1,
    "patchA": None,
}
_CLEARANCE = 0.08  # of the y axis
_EXPONENTS = {"gamma": "horizon", "horizon": "horizon", "epsilon": "accuracy", "pairs": "states"}
_PAPERS_AGENTS = "UCBMultiStage", "UCBMultiStageAdvantage", "DelayedQ", "UCBQLearning"
_MOST_TICKS = 8
_POINTS = 18  # the approximate number of points against steps: one per decade up to 10^18
_MOST_BEND = 2  # if local slopes differ by more than this, a single exponent would mislead
_ABOUT_BOUNDS = (
    "Those slopes are the exponents in published worst-case bounds ({}), which leave out the "
    "logarithmic factors that a fitted exponent includes."
)


class Series(NamedTuple):
    x: Any
    y: Any
    low: Any
    high: Any
    settled: Any


def draw_series(
    ax: Axes,
    series: Sequence[Series],
    names: Sequence[str] = (),
    title: str = "",
    slopes: Sequence[float] = (),
) -> None:
    """Draw on log-log Axes, with a legend if there are names."""
    series = [Series(*map(np.asarray, one)) for one in series]
    lines, handles = [], []
    for index, one in enumerate(series):
        style = line_style(index)
        ax.vlines(one.x, one.low, one.high, color=style["color"], linewidth=1)
        lines += ax.plot(one.x, one.y, **style)
        handles.append(Line2D([], [], marker=marker(index), markersize=5, **style))
    _add_keys(ax, series, slopes, handles, names, title)

    curves = [(one.x, one.y) for one in series]
    for line, depth in zip(lines, depths(ax, curves, LINE), strict=True):
        line.set_linewidth(line_width(depth, hidden_fraction=0.6))
    for index, depth in enumerate(depths(ax, curves, MARKER)):
        one, colour = series[index], lines[index].get_color()
        for level, is_settled in sorted(set(zip(depth, one.settled, strict=True))):
            these = (depth == level) & (one.settled == is_settled)
            look: dict[str, Any] = {"marker": marker(index), "markersize": 5}
            look = look if is_settled else UNSETTLED.copy()
            look["markersize"] += 2.5 * level
            ax.plot(one.x[these], one.y[these], color=colour, linestyle="", zorder=3, **look)


def _add_keys(
    ax: Axes,
    series: Sequence[Series],
    slopes: Sequence[float],
    handles: Sequence[Line2D],
    names: Sequence[str],
    title: str = "",
) -> None:
    """Add the reference slopes, the legend, and the caption's explanation of the marks."""
    tips, (bottom, top) = _draw_fan(ax, series, slopes), ax.get_ylim()
    if np.isclose(bottom, top, atol=0):  # all the points are equal but for rounding
        ax.set_ylim(bottom / 2, top * 2)
    for _ in range(_MOST_EXTENSIONS):  # the legend and the labels can each move the axes' limits
        legend(ax, handles, names, title, upper=bool(tips))
        labels = _label_fan(ax, tips)
        if not _extend_to_hold(ax, labels):
            break
        for label in labels:
            label.remove()
    else:
        _label_fan(ax, tips)
    if not all(np.all(one.settled) for one in series):
        describe(ax, "Hollow triangle: some runs are unsettled, so the point is a lower bound.")
    if tips:
        describe(
            ax, f"Dotted lines: the slopes {listed(slopes)}, for reference; they are not data."
        )


def _label_fan(ax: Axes, tips: dict[float, Any]) -> list[Annotation]:
    figure: Any = ax.figure.figure  # the whole, of a subfigure
    if tips and (layout := figure.get_layout_engine()):
        layout.execute(figure)
    spacing = _LABEL_POINTS * np.ptp(np.log(ax.get_ylim())) / height_in_points(ax)
    if len(tips) * _LABEL_POINTS > height_in_points(ax) / 3:  # the caption lists them all
        tips = {slope: tips[slope] for slope in (min(tips), max(tips))}
    heights, height = {}, np.inf
    for slope, (_, y) in sorted(tips.items(), reverse=True):
        heights[slope] = height = min(y, height / np.exp(spacing))  # clear of the one above
    # A label that had to move could be read as another line's, so it gets a leader line.
    is_crowded = any(heights[slope] < y for slope, (_, y) in tips.items())
    return [
        ax.annotate(
            f" slope {numeral(slope)}",
            tips[slope],
            (_LABEL_POINTS if is_crowded else 0, height),
            textcoords=("offset points", "data"),
            arrowprops=_LEADER if is_crowded else None,
            color="0.35",
            size="x-small",
            va="center",
            in_layout=False,
        )
        for slope, height in heights.items()
    ]


def _extend_to_hold(ax: Axes, labels: Sequence[Annotation]) -> bool:
    """Extend the axes rightwards and downwards if a label sticks out, and say whether it did."""
    boxes = [label.get_window_extent().transformed(ax.transAxes.inverted()) for label in labels]
    right = max((box.x1 + _LABEL_MARGIN - 1 for box in boxes), default=0)
    below = max((_LABEL_MARGIN - box.y0 for box in boxes), default=0)
    # A label keeps its size as the axes grow, so they must grow by more than it sticks out.
    corner = (ax.transAxes + ax.transData.inverted()).transform((1 + 1.5 * right, -1.5 * below))
    if right > 0:
        ax.set_xlim(right=corner[0])
    if below > 0:
        ax.set_ylim(bottom=corner[1])
    return max(right, below) > 0


def _draw_fan(ax: Axes, series: Sequence[Series], slopes: Sequence[float]) -> dict[float, Any]:
    """Draw the reference slopes from one point below the data. Returns where each line ends."""
    logs = [np.log([one.x, np.where(one.low > 0, one.low, one.y)]) for one in series]
    logs = [points[:, np.isfinite(points[1])] for points in logs]
    logs = [points for points in logs if points.size]
    first, last = min(x.min() for x, _ in logs), max(x.max() for x, _ in logs)
    if not len(slopes) or first == last:
        return {}
    ends = first + (last - first) * np.array(_FAN)
    rises = np.multiply(slopes, ends[1] - ends[0])
    bottom = min(y.min() for _, y in logs)
    top = np.nanmax(np.log(np.hstack([one.high for one in series])))
    beneath = np.linspace(ends[0], last, 20)
    ceiling = min(np.interp(beneath, x[np.argsort(x)], y[np.argsort(x)]).min() for x, y in logs)
    ceiling -= _CLEARANCE * max(top - bottom, np.ptp([0, *rises]))
    origin = min(bottom - min(0, *rises), ceiling - max(0, *rises))

    for rise in rises:
        heights = np.exp([origin, origin + rise])
        ax.plot(np.exp(ends), heights, color="0.45", linewidth=0.8, linestyle=":", zorder=0)
    return {s: np.exp([ends[1], origin + rise]) for s, rise in zip(slopes, rises, strict=True)}


def scaling(
    runs: xr.Dataset,
    against: str = "gamma",
    ax: Axes | None = None,
    slopes: Sequence[float] | None = None,
    name: str | None = None,
) -> Axes:
    """Plot final mistakes on log-log axes. `caption` gives each series' fitted exponent.

    A point is the median over runs, and its bar their range. A hollow triangle marks a point with
    unsettled runs, which is only a lower bound. Each family of agents or MDPs is a separate series.
    If its local slopes differ by more than 2, the caption also gives their range. More than 32
    series are drawn as thin lines, and the caption gives the distribution of their exponents.

    Args:
        runs: A result of `simulate` or `sweep`, or a slice of one.
        against: The axis: "gamma" for 1/(1-γ), "horizon" for the paper's H, "epsilon" for 1/ε,
            "pairs" for SA, or "step".
        ax: Where to draw; by default on a new pyplot figure.
        slopes: The reference slopes, drawn in grey; by default the exponents in the published
            bounds of the agents drawn.
        name: The measure to plot against steps; by default "average_regret" if it was recorded, and
            otherwise "regret". A point is then the mean, and its bar a 95% confidence interval.

    Returns:
        The Axes.
    """
    runs = restored(runs)
    if is_against_steps(against, name):
        return _against_steps(
            runs, measure_of(runs, name), ax, (0.5, 1) if slopes is None else slopes
        )
    families, has_zeros = [], False
    for label, part in each_series(runs, against):
        points = scaling_points(part, against)
        groups = points.groupby("x")
        counts = groups["mistakes"].agg(["median", "min", "max"]).query("median > 0")
        has_zeros |= len(counts) < groups.ngroups
        if not counts.empty:
            median, least, most = counts.to_numpy(float).T
            if count_never_learned(part):  # a bar up to the run length would flatten the figure
                others = part.assign(mistakes=part["mistakes"].where(~never_learned(part)))
                learned = points_and_caveats(others, against)[0].groupby("x")["mistakes"].max()
                most = np.where((top := learned.reindex(counts.index)) >= median, top, most)
            settled = groups["settled"].all()[counts.index]
            series = Series(*map(np.asarray, (counts.index, median, least, most, settled)))
            families.append(_Family(label, part, series, _fit_of(part, points, against)))
    if not (drawn := [family.series for family in families]):
        raise InputError(
            "there are no positive counts to plot; if no run made a mistake, lower epsilon"
        )

    ax = axes_or_new(ax)
    ax.set(xscale="log", yscale="log", xlabel=AXES[against], ylabel="mistakes")
    if not ax.get_title():
        setting = textwrap.fill(shared_setting(runs), 50)
        ax.set_title(setting, fontsize="medium", parse_math=False)
    describe_subject(ax, f"Mistakes against {AXES[against]}", runs)
    bounds = {} if slopes is not None or is_rescored(runs, against) else _bounds(families, against)
    slopes = sorted(set(bounds.values())) if slopes is None else slopes
    label_points(ax, drawn)
    if len(families) > MOST_SERIES:
        _draw_many(ax, families, slopes)
    else:
        _draw_few(ax, runs, families, slopes, against)
    if bounds and ax.texts:
        describe(
            ax, _ABOUT_BOUNDS.format(", ".join(f"{k}: {numeral(v)}" for k, v in bounds.items()))
        )
    if has_zeros:
        describe(ax, "Points with a median of 0 are not shown.")
    return ax


def label_points(ax: Axes, drawn: Sequence[Series]) -> None:
    """Put the ticks of the x axis at the points, if they are few."""
    ticks = np.unique(np.concatenate([series.x for series in drawn]))
    if len(ticks) <= _MOST_TICKS:
        ax.set_xticks(
            ticks, [numeral(round(tick), 5) if tick > 999 else numeral(tick, 3) for tick in ticks]
        )
        ax.xaxis.set_minor_formatter(NullFormatter())
        ax.tick_params(axis="x", which="minor", bottom=False)


def _against_steps(runs: xr.Dataset, name: str, ax: Axes | None, slopes: Sequence[float]) -> Axes:
    whole = runs.drop_dims([d for d in grid_dims(runs) if d not in variable(runs, name).dims])
    if len(cells := list(each_cell(whole.assign({name: runs[name]})))) > MOST_SERIES:
        raise InputError(
            f"this draws up to {MOST_SERIES} series; select some, or use learning_curves"
        )
    growths = [Growth.of(cell, name) for _, cell in cells]
    if not (drawn := [k for k, one in enumerate(growths) if not np.isnan(one.means).all()]):
        raise InputError(f"the mean {name} is not significantly above 0 at any step")
    ax, measure = axes_or_new(ax), name.replace("_", " ")
    ax.set(xscale="log", yscale="log", xlabel="steps", ylabel=literal(measure))
    describe_subject(ax, f"{measure.capitalize()} against steps", runs)
    counts = " or ".join(map(numeral, sorted({len(growths[k].totals) for k in drawn})))
    bars = "its 95% confidence interval where available"
    describe(ax, f"Points and bars: the mean of {counts} seeds, and {bars}.")
    if any(np.isnan(one.means).any() for one in growths):
        describe(ax, "A mean that is not significantly above 0 is not shown.")
    if was_stopped(runs).any():
        describe(ax, "A curve ends where its first run stopped.")
    names, title = legend_names(ax, runs, [cells[k] for k in drawn])
    series, fits, any_interval = [], [], False
    for label, one in zip(names, (growths[k] for k in drawn), strict=True):
        spacing = max(min(len(one.steps) // _POINTS, int(np.isfinite(one.means).sum()) // 2), 1)
        places = np.arange(len(one.steps))[::-spacing][::-1]
        means = one.means[places]
        ends = [
            about(m, one.totals[:, k], one.least_seeds) for m, k in zip(means, places, strict=True)
        ]
        low, high = np.where(np.isnan(ends), means[:, None], ends).T
        series.append(Series(one.steps[places], means, low, high, np.ones(len(means), bool)))
        with suppress(InputError):
            fit, first = one.fit(), numeral(one.steps[one.first_fitted])
            local = (np.diff(np.log(one.means)) / np.diff(np.log(one.steps)))[one.first_fitted :]
            has_interval = not np.isnan(fit.low)
            any_interval |= has_interval
            text = str(fit) if has_interval else f"{fit.exponent:.2f}"
            fits.append(
                f"{label.removesuffix(MARK)}, from step {first}: {text}, local slopes "
                f"{local.min():z.1f} to {local.max():z.1f}"
            )
    if fits:
        describe(ax, f"Fitted exponent of {'; of '.join(fits)}.")
    if any_interval:
        describe(ax, "In brackets: the exponent's 95% confidence interval.")
    draw_series(ax, series, names, title, slopes)
    return ax


class _Fit(NamedTuple):
    text: str
    exponent: float | None = None


class _Family(NamedTuple):
    """One series, with the runs that it shows."""

    label: str
    runs: xr.Dataset
    series: Series
    fit: _Fit


def _bounds(families: Sequence[_Family], against: str) -> dict[str, float]:
    """The exponent in the published bound of each algorithm drawn; the paper's four if unknown."""
    kinds = [kind for one in families for kind in agent_classes(one.runs)] or _PAPERS_AGENTS
    cells = stored_cells(families[0].runs)
    custom = {c["agent"] for c in cells} - {c["agent"] for c in cells if "agent_code" not in c}
    return {
        CREDITS[kind].name: getattr(BOUNDS[kind], _EXPONENTS[against])
        for kind in kinds
        if kind in BOUNDS and kind not in custom  # a user's class may have a built-in name
    }


def _fit_of(series: xr.Dataset, points: pd.DataFrame, against: str) -> _Fit:
    if is_rescored(series, against):
        return _Fit("no fit, as the same runs are scored at each ε")
    with suppress(InputError):
        exponent, slopes = fit_points(points).exponent, slopes_of_points(points)["slope"]
        text = f"{exponent:.2f}"
        if slopes.max() - slopes.min() > _MOST_BEND:
            text += f" (local slopes {slopes.min():.1f} to {slopes.max():.1f})"
        return _Fit(text, exponent)
    return _Fit("no fit")


def _against_horizon(series: xr.Dataset) -> str:
    with suppress(InputError):
        return f" [{fit_points(points_and_caveats(series, 'horizon')[0]).exponent:.2f}]"
    return ""


def _draw_few(
    ax: Axes, runs: xr.Dataset, families: Sequence[_Family], slopes: Sequence[float], against: str
) -> None:
    describe(ax, "Points and bars: median and range of the runs.")
    names, title = legend_names(ax, runs, [(one.label, one.runs) for one in families])
    plain = [name.removesuffix(MARK) for name in names]
    others = [_against_horizon(one.runs) if against == "gamma" else "" for one in families]
    if any(one.fit.text != "no fit" for one in families):
        fits = zip(plain, families, others, strict=True)
        texts = (f"{name}: {one.fit.text}{other}".removeprefix(": ") for name, one, other in fits)
        describe(ax, f"Fitted exponent of {'; of '.join(texts)}.")
    if any(others):
        describe(ax, "In brackets: the exponent against H, which is 1/(1-γ) times a logarithm.")
    stuck = [count_never_learned(one.runs) for one in families]
    if counts := [
        f"{name}, {numeral(n)}".removeprefix(", ")
        for name, n in zip(plain, stuck, strict=True)
        if n
    ]:
        describe(ax, f"Runs that had not learned by their last step: {'; '.join(counts)}.")
        describe(ax, "Where they are a minority, the bars leave them out.")
    stopped = [n for n, one in zip(plain, families, strict=True) if was_stopped(one.runs).any()]
    if stopped:
        which = f" of {' and of '.join(stopped)}" if len(stopped) < len(families) else ""
        describe(ax, f"Runs{which} were stopped once settled.")
    draw_series(ax, [one.series for one in families], names, title, slopes)


def _draw_many(ax: Axes, families: Sequence[_Family], slopes: Sequence[float]) -> None:
    """Draw many series as thin lines, with one colour and legend entry per agent class."""
    handles, texts, drawn = [], [], [one.series for one in families]
    kinds = agent_kinds(" or ".join(agent_classes(one.runs)) for one in families)
    for colour, (kind, places) in zip(COLOURS, kinds.items(), strict=False):
        lines = [np.column_stack([drawn[place].x, drawn[place].y]) for place in places]
        look: Any = {"color": colour, "alpha": min(max(10 / len(lines), 0.05), 0.6)}
        ax.add_collection(LineCollection(lines, linewidth=0.8, rasterized=True, **look))
        points, settled = np.concatenate(lines), np.concatenate([drawn[i].settled for i in places])
        ax.plot(*points[settled].T, ".", markersize=3, **look)
        ax.plot(*points[~settled].T, linestyle="", **look, **UNSETTLED)
        handles.append(Line2D([], [], color=colour))
        texts.append(f"{kind}, {numeral(len(places))} series".removeprefix(", "))
        if exponents := [e for place in places if (e := families[place].fit.exponent) is not None]:
            low, middle, high = np.quantile(exponents, [0.1, 0.5, 0.9])
            texts[-1] += (
                f": {middle:.2f} ({low:.2f} to {high:.2f}; {numeral(len(exponents))} fitted)"
            )
    describe(ax, "Lines: each series' median over its runs.")
    sources = [
        sorted(
            {
                source
                for place in places
                for source in traits(families[place].runs, "constants_from")
            }
        )
        for places in kinds.values()
    ]
    describe_constants(ax, zip(kinds, sources, strict=True))
    is_fitted = any(one.fit.exponent is not None for one in families)
    describe(ax, f"{'Median and middle 80% of the exponents of ' * is_fitted}{'; '.join(texts)}.")
    if any(was_stopped(one.runs).any() for one in families):
        describe(ax, "Runs were stopped once settled.")
    names = marked(ax, [kind or "all agents" for kind in kinds], sources)
    _add_keys(ax, drawn, slopes, handles, names)
