"""Diagnostic plots for a single agent."""

import itertools
import textwrap
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.path import Path

from ucbms_jax._util.numerals import counted, numeral
from ucbms_jax.agents import UCBMultiStage
from ucbms_jax.analysis.causes import ranked
from ucbms_jax.arrays.modes import Mode
from ucbms_jax.bellman import solve
from ucbms_jax.errors import InputError, check_count
from ucbms_jax.mdp import MDP
from ucbms_jax.plots.captions import describe, describe_subject
from ucbms_jax.plots.legends import legend, legend_names
from ucbms_jax.plots.style import COLOURS, axes_or_new, line_style, literal
from ucbms_jax.results.joining import restored
from ucbms_jax.results.reading import check_selected, scored_epsilon, variable, was_stopped

_MOST_PAIRS, _MOST_TICKS, _MOST_CAUSES, _MOST_LETTERS = 14, 25, 12, 16
_BAR = 0.27  # half its width, as a fraction of the room between two snapshots
_DECADES = 6  # of a colour scale


def _of_one_cell(runs: xr.Dataset, name: str) -> xr.DataArray:
    if name not in runs:
        raise InputError(f'this plot needs simulate(..., record=["{name}"])')
    values = variable(runs, name)
    check_selected(values, but=(kept := ("seed", "step", "state", "action")))
    return values.squeeze([dim for dim in values.dims if dim not in kept])


def _of_one_run(runs: xr.Dataset, name: str, seed: int | None) -> xr.DataArray:
    values = _of_one_cell(runs, name)
    if "seed" not in values.dims:
        return values
    if seed is not None and seed not in values["seed"].values:
        raise InputError(f"the result has no seed {seed}")
    return values.isel(seed=0) if seed is None else values.sel(seed=seed)


def _mark_stop(ax: Axes, runs: xr.Dataset, seed: int | None) -> None:
    """Draw a line at the step where `until` ended the run."""
    if "stopped_at" not in runs:
        return
    if (stop := float(_of_one_run(runs, "stopped_at", seed))) < runs["step"].values.max():
        ax.plot([stop, stop], ax.get_ylim(), color="0.3", linestyle="--", scaley=False)
        describe(ax, "Vertical dashes: the run was stopped there, once settled.")


def _introduce(ax: Axes, runs: xr.Dataset, subject: str) -> None:
    """Begin the caption, and name the agent in the title."""
    describe_subject(ax, subject, runs)
    [agent], _ = legend_names(ax, runs, [("", runs)])
    if not ax.get_title():
        ax.set_title(textwrap.fill(agent, 50), fontsize="medium", parse_math=False)


def _name_ticks(axis: Any, names: xr.DataArray) -> None:
    places = range(0, len(names), 1 + len(names) // _MOST_TICKS)
    axis.set_ticks(places, [literal(names.values[place]) for place in places])


def q_convergence(
    runs: xr.Dataset, mdp: MDP, ax: Axes | None = None, seed: int | None = None
) -> Axes:
    """Plot one run's Q against steps, with Q* dotted, for at most 14 state-action pairs.

    Args:
        runs: A result of one agent on one MDP, made with `record="q_history"`.
        mdp: That MDP.
        ax: Where to draw; by default on a new pyplot figure.
        seed: Which run; by default the first.

    Returns:
        The Axes.
    """
    runs = restored(runs)
    history, ax = _of_one_run(runs, "q_history", seed), axes_or_new(ax)
    best, (states, actions) = solve(mdp.normalised()).q_values, mdp.labels
    if history.shape[1:] != best.shape:
        raise InputError(f"the result is of an MDP of size {history.shape[1:]}, not {best.shape}")
    handles, labels = [], []
    for index, (s, a) in enumerate(np.argwhere(mdp.allowed)[:_MOST_PAIRS]):
        style = line_style(index // 2 + len(COLOURS) * (index % 2))
        handles += ax.plot(history["step"], history[:, s, a], linewidth=1.2, **style)
        ax.axhline(best[s, a], color=style["color"], linestyle=":", linewidth=0.8)
        labels.append(f"{states[s]}, {actions[a]}")
    ax.set(xscale="log", xlabel="steps", ylabel="Q", xlim=(history["step"][0], None))
    _introduce(ax, runs, "One run's Q against steps")
    describe(ax, "Dotted lines: Q*.")
    if (pairs := int(mdp.allowed.sum())) > _MOST_PAIRS:
        describe(ax, f"Only the first {_MOST_PAIRS} of {numeral(pairs)} pairs are shown.")
    _mark_stop(ax, runs, seed)
    legend(ax, handles, labels, "state, action")
    return ax


def policy_map(runs: xr.Dataset, ax: Axes | None = None, seed: int | None = None) -> Axes:
    """Plot one run's greedy action in each state, as a bar at each snapshot.

    The policy can change many times between two snapshots. So for a scored run, a row above the
    states shows when its mistakes were made; `mistake_map` shows why.

    Args:
        runs: A result of one agent on one MDP, made with `record="policy"`.
        ax: Where to draw; by default on a new pyplot figure.
        seed: Which run; by default the first.

    Returns:
        The Axes.
    """
    runs = restored(runs)
    policy, ax = _over_steps(_of_one_run(runs, "policy", seed)), axes_or_new(ax)
    count, states = runs.sizes["action"], policy.sizes["state"]
    colours: Any = (
        COLOURS[:count] if count <= len(COLOURS) else colormaps["viridis"](np.linspace(0, 1, count))
    )
    steps = policy["step"].values.astype(float)
    places = np.log(steps)
    apart, span = np.diff(places, prepend=-np.inf, append=np.inf), max(np.ptp(places), 1)
    # Gaps that are narrower than a pixel would show as broad false bands, so they are closed.
    reach = np.where(apart < span / 300, apart / 2, np.minimum(_BAR * apart, span / 150))
    left, right = np.exp(places - reach[:-1]), np.exp(places + reach[1:])
    mesh = ax.pcolormesh(
        np.append(left, right[-1]),
        np.arange(states + 1) - 0.5,
        policy.where(policy >= 0).T,
        cmap=ListedColormap(colours),
        vmin=-0.5,
        vmax=count - 0.5,
    )
    corners = np.broadcast_arrays(np.column_stack([left, right, right, left]), [0, 0, 1, 1])
    bars = Path.make_compound_path_from_polys(np.stack(corners, axis=-1))
    mesh.set_clip_path(bars, ax.get_xaxis_transform())
    ax.set(xscale="log", xlabel="steps", ylabel="state")
    _name_ticks(ax.yaxis, policy["state"])
    taken = np.unique(policy.values[policy.values >= 0]).astype(int)
    _introduce(ax, runs, "One run's greedy action in each state")
    describe(ax, "Each bar is one snapshot; the policy may change between them, unseen.")
    _mark_stop(ax, runs, seed)
    if "mistakes" in runs and len(steps) > 1:
        _add_mistakes_row(ax, runs, seed, policy)
    names = list(map(str, runs["action"].values[taken]))
    legend(ax, [Patch(color=colours[a]) for a in taken], names, "action")
    return ax


def _add_mistakes_row(ax: Axes, runs: xr.Dataset, seed: int | None, policy: xr.DataArray) -> None:
    """Draw the mistakes between snapshots above a policy map."""
    if runs["mistakes"].sizes.get("epsilon", 1) > 1:
        runs = runs.isel(epsilon=int(runs["epsilon"].values.argmin()))
    totals, states = _over_steps(_of_one_run(runs, "mistakes", seed)).values, policy.sizes["state"]
    if not (made := np.diff(totals).astype(float)).max() > 0:
        return
    floor, height = 1.02 * states - 0.5, 0.14 * states
    edges = policy["step"].values.astype(float)
    tops = floor + height * np.append(made[0], made) / made.max()
    ax.fill_between(edges, floor, tops, step="pre", color="0.25", linewidth=0)
    names = [label.get_text() for label in ax.get_yticklabels()]
    ax.set_yticks([*ax.get_yticks(), floor + height / 2], [*names, "mistakes"])
    ax.set_ylim(-0.5, floor + height)
    against = f" at ε = {numeral(scored_epsilon(runs).item())}"
    describe(ax, f"Top row: the mistakes{against} between each two snapshots, on a linear scale.")
    seen = policy.values[(policy.values >= 0).any(axis=1)]
    last_change = np.flatnonzero(np.append(True, (seen[1:] != seen[:-1]).any(axis=1)))[-1]
    if late := 1 - totals[last_change] / totals[-1]:
        describe(
            ax,
            f"The bars are all alike from step {numeral(edges[last_change], 2)} on, and "
            f"{_percent(late)} of the mistakes come later.",
        )


def mistake_map(runs: xr.Dataset, ax: Axes | None = None, seed: int | None = None) -> Axes:
    """Plot when each state-action pair caused mistakes, as a heat map.

    There is a row for each of the 12 chief causes, and one for all the others. A result that has
    only `mistakes_by_state` gets a row for each state in which mistakes happen.

    Args:
        runs: A result of one agent on one MDP, made with `record="mistakes_by_cause"`.
        ax: Where to draw; by default on a new pyplot figure.
        seed: Which run; by default the mean of all.

    Returns:
        The Axes.
    """
    runs = restored(runs)
    by_state = "mistakes_by_cause" not in runs and "mistakes_by_state" in runs
    name, noun = ("mistakes_by_state", "state") if by_state else ("mistakes_by_cause", "pair")
    values = _over_steps(
        _of_one_cell(runs, name) if seed is None else _of_one_run(runs, name, seed)
    )
    seeds = 1
    if "seed" in values.dims:
        values = values.dropna("seed", how="all")  # an unfinished sweep
        values, seeds = values.mean("seed"), values.sizes["seed"]
    if not seeds or not values.notnull().any():
        raise InputError("none of these runs has finished")
    ids = list(itertools.product(*(values[dim].values for dim in values.dims[1:])))
    totals, ax = np.nan_to_num(values.values.reshape(len(values), -1)), axes_or_new(ax)

    order = ranked(totals[-1])
    chief, others = np.split(order, [_MOST_CAUSES + (len(order) == _MOST_CAUSES + 1)])
    names = [", ".join(map(_short, ids[place])) for place in chief]
    if len(set(names)) < len(names):  # long ids that differ only in the middle
        names = [", ".join(map(literal, ids[place])) for place in chief]
    rows = [totals[:, place] for place in chief]
    if len(others):
        rows.append(totals[:, others].sum(axis=1))
        names.append(counted(len(others), f"other {noun}"))
    what = "the state in which they happen" if by_state else "the action that causes them"
    _introduce(ax, runs, f"Mistakes by {what}")
    edges = np.append(1 / 1.25, values["step"].values.astype(float))
    ax.set(xscale="log", xlabel="steps", xlim=edges[[0, -1]], yticks=[])
    ax.set_ylabel("state" if by_state else "state, action")
    if not rows:
        ax.text(0.5, 0.5, "no mistakes", ha="center", transform=ax.transAxes)
        describe(ax, "There were none.")
        return ax

    made = np.diff(rows, prepend=0)
    made = np.ma.masked_less_equal(made, 1e-13 * np.array(rows))  # the rounding of a total
    scale = LogNorm(min(max(made.min(), made.max() / 10**_DECADES), made.max() / 10), made.max())
    shades = ListedColormap(colormaps["YlGnBu"](np.linspace(0.12, 1, 256)))  # none is near white
    mesh = ax.pcolormesh(edges, np.arange(len(rows) + 1) - 0.5, made, norm=scale, cmap=shades)
    ax.hlines(np.arange(1, len(rows)) - 0.5, *edges[[0, -1]], color="w", linewidth=1)
    extend: Any = "min" if made.min() < scale.vmin else "neither"
    ax.figure.colorbar(mesh, ax=ax, label="mistakes between snapshots", extend=extend)
    fractions = (_percent(row[-1] / totals[-1].sum()) for row in rows)
    ax.set_yticks(range(len(rows)), map("{} ({})".format, names, fractions), fontsize="small")
    ax.set_ylim(len(rows) - 0.5, -0.5)
    of_runs = "one run" if seeds == 1 else f"the mean of {counted(seeds, 'seed')}"
    describe(ax, f"Colours: the mistakes since the snapshot before, in {of_runs}; white: none.")
    describe(ax, f"Percentages: each row's fraction of all {numeral(totals[-1].sum(), 3)}.")
    if seeds == 1:
        _mark_stop(ax, runs, values["seed"].item() if "seed" in values.coords else seed)
    elif was_stopped(runs).any():
        describe(ax, "A run adds none after it was stopped, once settled.")
    return ax


def _over_steps(values: xr.DataArray) -> xr.DataArray:
    """In the order of its steps, with the ids last."""
    if "step" not in values.dims:
        raise InputError("this plot needs the dimension `step`; select snapshots with a list")
    ids = [dim for dim in ("state", "action") if dim in values.dims]
    return values.sortby("step").transpose(..., "step", *ids)


def _short(name: Any) -> str:
    text, half = " ".join(str(name).split()), _MOST_LETTERS // 2
    return literal(text if len(text) <= _MOST_LETTERS + 1 else f"{text[:half]}…{text[-half:]}")


def _percent(fraction: float) -> str:
    """Never 0% or 100% for a fraction that is neither."""
    return ">99%" if 0.995 <= fraction < 1 - 1e-9 else f"{numeral(100 * fraction, 2)}%"


def visit_map(
    runs: xr.Dataset, ax: Axes | None = None, grid: tuple[int, int] | None = None
) -> Axes:
    """Plot the mean number of visits to each state-action pair, as a heat map.

    Args:
        runs: A result of one agent on one MDP, made with `record="visits"`.
        ax: Where to draw; by default on a new pyplot figure.
        grid: Rows and columns, to show the visits to each state of a grid instead.

    Returns:
        The Axes.
    """
    runs = restored(runs)
    visits, ax = _of_one_cell(runs, "visits"), axes_or_new(ax)
    visits = visits.mean("seed") if "seed" in visits.dims else visits
    if grid is not None and grid[0] * grid[1] != visits.sizes["state"]:
        raise InputError(f"a grid of {grid} does not hold {visits.sizes['state']} states")
    table = visits.values.T if grid is None else visits.sum("action").values.reshape(grid)
    image = ax.imshow(np.ma.masked_equal(table, 0), norm=LogNorm(), cmap="viridis", aspect="auto")
    ax.figure.colorbar(image, ax=ax, label="visits")
    until = " until each run was stopped" if was_stopped(runs).any() else ""
    _introduce(ax, runs, f"Mean visits to each {'state' if grid else 'state-action pair'}{until}")
    describe(ax, "White: never visited.")
    ax.set(xlabel="column" if grid else "state", ylabel="row" if grid else "action")
    _name_ticks(ax.xaxis, xr.DataArray(range(grid[1])) if grid else visits["state"])
    _name_ticks(ax.yaxis, xr.DataArray(range(grid[0])) if grid else visits["action"])
    return ax


def stage_schedules(
    agent: UCBMultiStage, mdp: MDP, ax: Axes | None = None, visits: float = 1e7
) -> Axes:
    """Plot the lengths of a state-action pair's type-I and type-II stages.

    Args:
        agent: One of the two UCB-MultiStage agents.
        mdp: The MDP whose γ determines H and B, unless the agent sets them.
        ax: Where to draw; by default on a new pyplot figure.
        visits: How many visits to the pair to show.

    Returns:
        The Axes.
    """
    if not isinstance(agent, UCBMultiStage):
        raise InputError(f"only the UCB-MultiStage agents have stages, not {type(agent).__name__}")
    ax, last = axes_or_new(ax), check_count("visits", visits, 1, 10**18)
    with Mode().on_host():
        schedule = agent.init(mdp.task).constants.schedule
        horizon, repeats = int(schedule.horizon), int(schedule.repeats)
        count = min(
            2 * horizon * (last // horizon**2 + 1).bit_length() + 2, last // horizon + 1, 10**6
        )
        grown = schedule.lengths(count)
    handles: list[Line2D] = []
    lengths, labels = np.asarray(grown, float), []
    for name, each in ("type I", repeats), ("type II", 1):
        if each:
            starts = 1 + np.cumsum(each * lengths) - each * lengths
            shown = starts <= last
            x, y = np.append(starts[shown], last), np.append(lengths[shown], lengths[shown][-1])
            handles += ax.step(x, y, where="post", **line_style(len(handles)))
            labels.append(name)
    ax.set(xscale="log", yscale="log", xlabel="visits to the pair", ylabel="stage length")
    ax.grid(alpha=0.2)
    constants = f"H = {numeral(horizon)} and B = {numeral(repeats)}"
    describe(ax, f"The stage lengths of one state-action pair, with {constants}.")
    legend(ax, handles, labels)
    return ax
