"""Every agent with the same tuning budget, judged on fresh seeds."""

import itertools
import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ucbms_jax import analysis
from ucbms_jax._util.numerals import as_typed, numeral
from ucbms_jax.agents._shared.credits import CREDITS, USER_SET
from ucbms_jax.analysis.statistics import quiet_bootstrap
from ucbms_jax.plots.captions import describe
from ucbms_jax.plots.legends import legend
from ucbms_jax.plots.style import axes_or_new, line_style, marker
from ucbms_jax.results.reading import final
from ucbms_jax.studies.workbench import Workbench

_QUICK = {"steps": 1e4, "mdps": ["river_swim"], "seeds": 2}
_QUICK_GRIDS = {"budget": 4, "finalists": 2, "agents": {"RMax": {"m": [1, 3, 10, 30, 10000]}}}
_RANDOM_SHARE = 4  # one setting in so many is a random start
Point = tuple[int, ...]


class GridSearch:
    """Random starts, then the untried neighbours of the best settings, until the budget ends."""

    def __init__(self, name: str, constants: dict[str, Any], budget: int) -> None:
        self.name, self.constants, self.budget = name, constants, budget
        self.axes = {key: values for key, values in constants.items() if isinstance(values, list)}
        self.points = list(itertools.product(*(range(len(v)) for v in self.axes.values())))
        self.costs: dict[Point, float] = {}

    def next_points(self) -> list[Point]:
        if not self.costs:
            order = np.random.default_rng(0).permutation(len(self.points))
            return [self.points[index] for index in order[: -(-self.budget // _RANDOM_SHARE)]]
        for point in self.ranked():
            if untried := [near for near in self._neighbours(point) if near not in self.costs]:
                return untried[: self.budget - len(self.costs)]
        return []

    def ranked(self) -> list[Point]:
        return sorted(self.costs, key=self.costs.__getitem__)

    def setting(self, point: Point) -> dict[str, Any]:
        return {key: values[i] for (key, values), i in zip(self.axes.items(), point, strict=True)}

    def entry(self, point: Point) -> dict[str, Any]:
        return {"name": self.name} | self.constants | self.setting(point)

    def edges(self, point: Point) -> list[str]:
        """The constants for which no smaller value was tried, or no larger."""
        ranges = zip(
            np.min(list(self.costs), axis=0), np.max(list(self.costs), axis=0), strict=True
        )
        return [key for key, at, ends in zip(self.axes, point, ranges, strict=True) if at in ends]

    def _neighbours(self, point: Point) -> Iterator[Point]:
        for axis, step in itertools.product(range(len(point)), (-1, 1)):
            if (near := (*point[:axis], point[axis] + step, *point[axis + 1 :])) in self.points:
                yield near


def tuning(bench: Workbench) -> None:
    grids: dict[str, Any] = _QUICK_GRIDS if bench.quick else bench.config("grids")
    searches = [GridSearch(name, grid, grids["budget"]) for name, grid in grids["agents"].items()]
    while trials := [(search, point) for search in searches for point in search.next_points()]:
        runs = bench.sweep("search", _QUICK, agents=[search.entry(p) for search, p in trials])
        for (search, point), cost in zip(trials, _over_mdps(runs, "mistakes"), strict=True):
            search.costs[point] = cost
    tried = [
        {"agent": search.name, "setting": _as_text(search.setting(point)), "mistakes": cost}
        for search in searches
        for point, cost in search.costs.items()
    ]
    bench.table("tried", pd.DataFrame(tried), show=False)

    finalists = [search.ranked()[: grids["finalists"]] for search in searches]
    entries = [s.entry(point) for s, own in zip(searches, finalists, strict=True) for point in own]
    costs = _over_mdps(bench.sweep("play_off", _QUICK, agents=entries), "mistakes")
    costs = costs.reshape(len(searches), -1)
    places = costs.argmin(axis=1)
    winners = [(s, own[at]) for s, own, at in zip(searches, finalists, places, strict=True)]

    chosen = [search.entry(point) | {"label": search.name} for search, point in winners]
    fresh = bench.sweep("fresh", _QUICK | {"seeds": [1000, 1001]}, agents=chosen)
    fresh = fresh.squeeze(["gamma", "epsilon"])
    columns = {
        "agent": [search.name for search in searches],
        "setting": [_as_text(search.setting(point)) for search, point in winners],
        "tried": [len(search.costs) for search in searches],
        "at an edge": [", ".join(search.edges(point)) for search, point in winners],
        "in the play-off": costs.min(axis=1),
        "mistakes": _over_mdps(fresh, "mistakes"),
        "gap regret": _over_mdps(fresh, "gap_regret"),
        "constants": USER_SET,
        "share settled": fresh["settled"].mean(["mdp", "seed"]).values,
    }
    table = pd.DataFrame(columns).sort_values("mistakes")
    bench.table("settings", table)
    bench.table("tuning_summary", analysis.summary_table(fresh), show=False)
    _plot(bench, fresh.sel(agent=table["agent"].tolist()), table["setting"].tolist())


def _over_mdps(runs: xr.Dataset, name: str) -> Any:
    """Each agent's geometric mean over MDPs, so that no one MDP decides."""
    logs = xr.apply_ufunc(np.log1p, final(runs, name).mean("seed"))
    return np.expm1(logs.mean("mdp").values.ravel())


def _as_text(setting: dict[str, Any]) -> str:
    return ", ".join(f"{key}={as_typed(value)}" for key, value in setting.items())


def _plot(bench: Workbench, runs: xr.Dataset, settings: list[str]) -> None:
    figure = Figure((5.4, 2 + 0.45 * len(settings)), layout="constrained")
    left, right = map(axes_or_new, figure.subplots(1, 2, sharey=True))
    _draw_means(left, runs, "mistakes", filled=runs["settled"].all("seed"))
    handles = _draw_means(right, runs, "gap_regret", filled=runs["done"].all("seed"))
    names = [CREDITS[agent].name for agent in runs["agent"].values]
    left.set_yticks(range(len(names)), [textwrap.fill(f"{name}*", 16) for name in names], size=9)
    left.set_ylim(len(names) - 0.5, -0.5)
    legend(right, handles, list(runs["mdp"].values), upper=True)
    tuned = "; ".join(f"{name}: {one}" for name, one in zip(names, settings, strict=True))
    describe(
        left,
        f"Agents tuned for mistakes, after {numeral(runs.attrs['steps'])} steps. Points and bars: "
        f"the mean of {runs.sizes['seed']} fresh seeds, and its 95% interval. Hollow points "
        "include unsettled runs, and are lower bounds. * marks constants that are not published. "
        f"{tuned}.",
    )
    bench.figure("tuning", left)


def _draw_means(ax: Axes, runs: xr.Dataset, name: str, filled: xr.DataArray) -> list[Line2D]:
    means, rows, handles = quiet_bootstrap(final(runs, name)), np.arange(runs.sizes["agent"]), []
    for index in range(runs.sizes["mdp"]):
        heights = rows + 0.17 * (index - (runs.sizes["mdp"] - 1) / 2)
        own, colour = means.isel(mdp=index), line_style(index)["color"]
        ax.hlines(heights, own["low"], own["high"], color=colour, linewidth=1)
        faces = np.where(filled.isel(mdp=index), colour, "#ffffff")
        ax.scatter(own["estimate"], heights, 18, faces, marker=marker(index), ec=colour, zorder=3)
        handles.append(Line2D([], [], marker=marker(index), color=colour, markersize=4))
    ax.set_yticks(np.arange(len(rows) + 1) - 0.5, minor=True)
    ax.grid(axis="y", which="minor", alpha=0.3)
    ax.set(xscale="log", xlabel=name.replace("_", " "))
    return handles
