"""Learning curves over many seeds."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from ucbms_jax._util.numerals import counted, numeral
from ucbms_jax.analysis.statistics import seed_quantiles, seeds_for_quantile, without_survivors
from ucbms_jax.errors import InputError, check_real
from ucbms_jax.measures import MEASURES, measure_named
from ucbms_jax.plots.captions import describe, describe_subject
from ucbms_jax.plots.legends import agent_kinds, legend, legend_names
from ucbms_jax.plots.style import (
    COLOURS,
    LINE,
    MOST_SERIES,
    STOPPED,
    UNSETTLED,
    axes_or_new,
    depths,
    line_style,
    line_width,
    literal,
    marker,
)
from ucbms_jax.results.annotations import grid_dims
from ucbms_jax.results.joining import restored
from ucbms_jax.results.reading import each_cell, final, unfinished_runs, variable, was_stopped

_STEADY_FROM = 100  # before this step, rates per step are too noisy
_PLURALS = {"agent": "agents", "mdp": "MDPs", "gamma": "values of γ", "epsilon": "values of ε"}
_MARKER_SPACING = 0.2  # of the Axes' diagonal


class _Curve(NamedTuple):
    steps: NDArray[Any]
    low: NDArray[Any]
    middle: NDArray[Any]
    high: NDArray[Any]


def learning_curves(
    runs: xr.Dataset, name: str = "mistakes", ax: Axes | None = None, band: float = 0.8
) -> Axes:
    """Plot the median over seeds against steps, with a band between two central quantiles.

    With too few seeds for those quantiles, the band is the range. If runs stopped early, a curve of
    mistakes ends at the last stop, and any other curve at the first. The axis limits omit the early
    decades in which every curve is linear, and the late ones in which all have plateaued; use
    `ax.set_xlim` and `ax.set_ylim` to show them. With more than 32 cells, runs are pooled along the
    longest dimensions, and the band shows the pooled distribution. Different agent classes are
    kept separate, if there are at most 8.

    Args:
        runs: A result of `simulate` or `sweep`, or a slice of one.
        name: The variable to draw, such as "regret", "reward" or "suboptimality".
        ax: Where to draw; by default on a new pyplot figure.
        band: The fraction of seeds inside the band.

    Returns:
        The Axes.
    """
    runs = restored(runs)
    values, band = variable(runs, name), check_real("band", band, 0, 1, closed=True)
    if not {"seed", "step"} <= set(values.dims):
        raise InputError(f"a learning curve needs {name} over both `seed` and `step`")
    if inner := [dim for dim in values.dims if dim not in (*grid_dims(values), "seed", "step")]:
        raise InputError(f"select one {inner[0]} first, as in runs.isel({inner[0]}=0)")
    ax, recorded, values = axes_or_new(ax), values.count(), without_survivors(values)
    cut_short = bool(values.count() < recorded)
    if "stopped_at" in runs:  # counts after a stop are forward-filled, not observed
        values = values.where(runs["step"] <= runs["stopped_at"].max("seed"))
    # A curve for each ε only if the variable has one.
    whole = runs.drop_dims([dim for dim in runs.dims if dim not in values.dims]).assign(
        {name: values}
    )
    pooled = _dims_to_pool(whole)
    cells = [(label, cell) for label, cell in _each_series(whole, pooled) if cell[name].count()]
    seeds = [int(cell[name].count("seed").max()) for _, cell in cells]
    if min(seeds, default=0) < seeds_for_quantile(0.5 - band / 2):
        band = 1

    steps, levels = runs["step"].values.astype(float), [0.5 - band / 2, 0.5, 0.5 + band / 2]
    curves = [_Curve(steps, *seed_quantiles(cell[name], levels).values) for _, cell in cells]
    is_total = measure_named(name).is_total and bool(values.max() > 0 and not (values < 0).any())
    if name not in MEASURES:  # a counter is a total, but a custom record need not be
        is_total &= not (values.sortby("step").diff("step") < 0).any()
    unit, spread = "run" if pooled else "seed", "range" if band == 1 else f"middle {band:.0%}"
    of_seeds = counted(seeds[0], unit) if len(set(seeds)) == 1 else f"the {unit}s"
    what = measure_named(name).label or name.replace("_", " ").capitalize()
    describe_subject(ax, f"{what} against steps", runs)
    describe(ax, f"Lines and bands: median and {spread} of {of_seeds}.")
    names, title = legend_names(ax, runs, cells)
    if len(set(seeds)) > 1:
        counts = (f"{one}: {counted(n, unit)}" for one, n in zip(names, seeds, strict=True))
        describe(ax, f"{'; '.join(counts)}.")
    if ((unfinished_runs(runs) > 0) & values.notnull().any(["seed", "step"])).any():
        describe(ax, f"The other {unit}s are unfinished.")
    if cut_short:
        describe(ax, "A curve ends where its first run stopped.")

    lines = _draw(ax, curves, name, is_total)
    _mark_ends(ax, [cell for _, cell in cells], curves, name)
    legend(ax, lines, names, title)
    covered = depths(ax, [(curve.steps, curve.middle) for curve in curves], LINE)
    for line, depth in zip(lines, covered, strict=True):
        width = line_width(depth, hidden_fraction=0.7)
        line.set(linewidth=width, markersize=3.7 + width)
    return ax


def _dims_to_pool(runs: xr.Dataset) -> list[str]:
    """The fewest dimensions to pool for a readable plot. Agents go last, unless there are many."""
    few = len(COLOURS)
    kept = sorted(
        grid_dims(runs), key=lambda d: 0 if d == "agent" and runs.sizes[d] <= few else runs.sizes[d]
    )
    pooled: list[str] = []
    while kept and math.prod(runs.sizes[dim] for dim in kept) > (few if pooled else MOST_SERIES):
        pooled.append(kept.pop())
    return pooled


def _each_series(runs: xr.Dataset, pooled: list[str]) -> Iterator[tuple[str, xr.Dataset]]:
    """`each_cell`, with the runs along the `pooled` dimensions treated as extra seeds."""
    if not pooled:
        yield from each_cell(runs)
        return
    for label, part in each_cell(runs, keep=pooled):
        parts = {"": part}
        if "agent" in pooled and "agent_family" in part.coords:
            families = part["agent_family"].broadcast_like(part["agent"]).transpose("agent", ...)
            kinds = agent_kinds(map(max, families.values.reshape(len(families), -1)))
            parts = {kind: part.isel(agent=places) for kind, places in kinds.items()}
        for kind, some in parts.items():
            counts = [f"{numeral(some.sizes[d])} {_PLURALS.get(d, d)}" for d in pooled]
            flat = some.stack(run=[*pooled, "seed"], create_index=False).drop_vars("seed")
            yield (
                ", ".join(filter(None, (kind, label, " × ".join(counts)))),
                flat.rename(run="seed"),
            )


def _draw(ax: Axes, curves: Sequence[_Curve], name: str, is_total: bool) -> list[Line2D]:
    lines: list[Line2D] = []
    for index, curve in enumerate(curves):
        style = line_style(index)
        ax.fill_between(
            curve.steps, curve.low, curve.high, color=style["color"], alpha=0.2, linewidth=0
        )
        lines += ax.plot(curve.steps, curve.middle, **style)
        if len(curves) > 1:  # staggered, so that overlapping curves all stay visible
            spacing = _MARKER_SPACING * (index + 0.5) / len(curves), _MARKER_SPACING
            lines[-1].set(marker=marker(index), markersize=5, markevery=spacing)
    measure = measure_named(name)
    ax.set(
        xscale="log", xlabel="steps", ylabel=measure.axis_label or literal(name.replace("_", " "))
    )
    ax.grid(alpha=0.2)
    if is_total:
        ax.set_yscale("log", nonpositive="clip")
        _frame(ax, curves)
    elif not measure.is_total:
        ax.update_datalim([(0, 0)], updatex=False)
    elif measure.is_noisy:
        ax.set_yscale("symlog", linthresh=1)
        describe(ax, "The y axis is linear from -1 to 1, and logarithmic outside that range.")
    return lines


def _frame(ax: Axes, curves: Sequence[_Curve]) -> None:
    """Set the limits from a decade before the first bend to three decades after the last growth."""
    steps = curves[0].steps
    drawn = steps[np.isfinite([curve.middle for curve in curves]).any(axis=0)]
    bends = [bend for curve in curves if (bend := _first_bend(curve)) is not None]
    left = max(min(bends, default=0) / 10, drawn.min())
    right = min(max(1000 * max(map(_last_growth, curves)), 1000 * left), drawn.max())
    if not all(np.isfinite(curve.middle[-1]) for curve in curves):
        right = drawn.max()  # keep the stop marks in view
    if right < drawn.max():
        plateau = f"within 1% of its final value, up to step {numeral(drawn.max())}"
        describe(ax, f"Beyond the plotted range, every curve stays {plateau}.")
    if left < right:
        room = (right / left) ** 0.02
        ax.set_xlim(left, right * room)
    in_view = np.array([[curve.low, curve.high] for curve in curves])[..., steps >= left]
    if (positive := in_view[in_view > 0]).size:
        ax.set_ylim(positive.min() / 1.5, positive.max() * 2)


def _first_bend(curve: _Curve) -> float | None:
    """The first step at which a cumulative measure departs from its early linear growth."""
    late = curve.steps >= _STEADY_FROM
    rates = np.array([curve.low, curve.high])[:, late] / curve.steps[late]
    if not late.any():
        return None
    early = (curve.middle / curve.steps)[late][0]
    # Noise makes the band wide at first, so an increase is detected on the median only.
    bent = (rates[0] < 0.7 * rates[0, 0]) | (curve.middle[late] / curve.steps[late] > 1.4 * early)
    return float(curve.steps[late][bent][0]) if bent.any() else None


def _last_growth(curve: _Curve) -> float:
    parts = np.array([curve.low, curve.middle, curve.high])
    moving = (np.abs(parts - parts[:, -1:]) > 0.01 * parts[:, -1:]).any(axis=0)
    return float(curve.steps[moving].max(initial=0))


def _mark_ends(ax: Axes, cells: Sequence[xr.Dataset], curves: Sequence[_Curve], name: str) -> None:
    """Mark stopped and unsettled runs, and draw the upper bound mistakes = steps."""
    right = ax.get_xlim()[1]
    for index, (cell, curve) in enumerate(zip(cells, curves, strict=True)):
        look: dict[str, Any] = {"color": line_style(index)["color"], "linestyle": "", "zorder": 3}
        shown = np.isfinite(curve.middle) & (curve.steps <= right)
        if (stopped := was_stopped(cell)).any():
            stops = np.isin(curve.steps, cell["stopped_at"].where(stopped).astype(float)) & shown
            ax.plot(curve.steps[stops], curve.middle[stops], **look, **STOPPED)
            if stops.any():
                describe(ax, "Vertical ticks: runs were stopped there, once settled.")
        if name != "mistakes" or "settled" not in cell or not shown.any():
            continue
        if (final(cell).notnull() & ~final(cell, "settled")).any():
            ax.plot(curve.steps[shown][-1:], curve.middle[shown][-1:], **look, **UNSETTLED)
            describe(
                ax, "Hollow triangle: some runs are unsettled, so their counts may still grow."
            )
    (left, right), top = ax.get_xlim(), ax.get_ylim()[1]
    if name == "mistakes" and ax.get_yscale() == "log" and left < top:
        ends = [left, min(right, top)]
        ax.add_line(Line2D(ends, ends, color="0.6", linewidth=0.8, zorder=0))
        describe(ax, "Grey diagonal: a mistake at every step.")
