"""Accessors for the final values and the settings of a result, or of any slice of one."""

import json
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ucbms_jax._util.numerals import listed, numeral
from ucbms_jax.errors import InputError, notify
from ucbms_jax.results.annotations import grid_dims

FLAGS = ("settled", "certified")
DEFAULT_FAILURE_PROB = 0.05


def variable(runs: xr.Dataset, name: str) -> xr.DataArray:
    if name not in runs:
        raise InputError(f"the result has no {name!r}; it has {', '.join(map(str, runs))}")
    return runs[name]


def check_selected(values: xr.DataArray, but: Sequence[Any]) -> None:
    """Raise `InputError` if any dimension not in `but` has several entries."""
    if others := [dim for dim, size in values.sizes.items() if size > 1 and dim not in but]:
        raise InputError(f"select one {others[0]} first, as in runs.isel({others[0]}=0)")


def final(runs: xr.Dataset, name: str = "mistakes") -> xr.DataArray:
    """A variable at the latest step in `runs`. A flag is false there unless its run had ended."""
    values = flag_by_step(runs, name) if name in FLAGS else variable(runs, name)
    if "step" not in values.dims:
        return values.drop_vars("step", errors="ignore")
    return values.isel(step=int(runs["step"].values.argmax()), drop=True)


def flag_by_step(runs: xr.Dataset, name: str) -> xr.DataArray:
    """`settled` or `certified` at each step. A flag is false before the end of its run."""
    flags, end = variable(runs, name), runs.get("stopped_at", runs.attrs.get("steps"))
    flags = flags.fillna(False).astype(bool)  # `where` turns flags into floats
    if end is None:
        return flags
    if "step" in runs.coords:
        return flags & (runs["step"] >= end)
    if flags.any():
        notify("this slice has dropped `step`; its flags are valid only at the last step")
    return flags


def each_cell(data: Any, keep: Sequence[str] = ()) -> Iterator[tuple[str, Any]]:
    """Iterate over the grid's dimensions, except `keep`. Each slice is named by what varies."""
    dims = [dim for dim in grid_dims(data) if dim not in keep]
    for place in np.ndindex(*(data.sizes[dim] for dim in dims)):
        cell = data.isel(dict(zip(dims, place, strict=True)))
        values = {dim: cell[dim].item() for dim in dims if data.sizes[dim] > 1}
        if "epsilon" in data.coords and data["epsilon"].size > 1 and cell["epsilon"].size == 1:
            values["epsilon"] = cell["epsilon"].item()  # it may be each agent's own
        parts = (v if isinstance(v, str) else f"{dim}={v:g}" for dim, v in values.items())
        yield ", ".join(parts), cell


def setting(runs: xr.Dataset, name: str, attribute: str | None = None) -> xr.DataArray:
    """A coordinate, or else the attribute that all cells share; NaN if neither is there."""
    if name in runs.coords:
        return runs[name].reset_coords(drop=True).rename(None)
    shared = runs.attrs.get(attribute or name)
    return xr.DataArray(float(shared) if isinstance(shared, int | float) else math.nan)


def text_setting(runs: xr.Dataset, name: str) -> xr.DataArray:
    """`setting` for one that is text; empty if it is not there."""
    if name in runs.coords:
        return runs[name].reset_coords(drop=True).rename(None).fillna("")
    return xr.DataArray(runs.attrs.get(name, ""))


def scored_epsilon(runs: xr.Dataset) -> xr.DataArray:
    """The ε that mistakes were counted against."""
    return setting(runs, "epsilon", "scored_epsilon")


def agent_epsilon(runs: xr.Dataset) -> xr.DataArray:
    """The ε that the agents were given."""
    own = setting(runs, "agent_epsilon")
    if own.isnull().all() and all(
        cell["scored_epsilon"] == [cell["constants"]["epsilon"]] for cell in stored_cells(runs)
    ):
        return scored_epsilon(runs)
    return own.fillna(runs.attrs.get("epsilon", math.nan))


def epsilon_statement(runs: xr.Dataset) -> str:
    """A sentence that gives the ε used for scoring, and the agents' own ε if it differs."""
    scored, own = (
        [value for value in epsilons.values.ravel().tolist() if not math.isnan(value)]
        for epsilons in (scored_epsilon(runs), agent_epsilon(runs))
    )
    given = f"The agents were given epsilon = {listed(own)}." if own else ""
    if "mistakes" not in runs or not scored:
        return given
    counted = f"Mistakes are counted against epsilon = {listed(scored)}."
    return f"{counted} {given}" if own and set(own) != set(scored) else counted


def shared_gamma_and_epsilon(runs: xr.Dataset) -> Iterator[str]:
    """Text such as "γ = 0.9" for each of γ and the scored ε that is the same throughout `runs`."""
    for symbol, values in ("γ", setting(runs, "gamma")), ("ε", scored_epsilon(runs)):
        if len(found := np.unique(values)) == 1 and np.isfinite(found[0]):
            yield f"{symbol} = {numeral(found[0], 12)}"


def agent_failure_prob(runs: xr.Dataset) -> xr.DataArray:
    """Each agent's p, or 0.05 if it has none. NaN if a slice has lost which agent has which."""
    own = setting(runs, "failure_prob")
    if "failure_prob" not in runs.coords and own.isnull():
        cells = stored_cells(runs)
        found = {cell["constants"].get("failure_prob", DEFAULT_FAILURE_PROB) for cell in cells}
        if len(found) > 1:
            return own
    return own.fillna(DEFAULT_FAILURE_PROB)


def constants_from(runs: xr.Dataset) -> xr.DataArray | None:
    """The source of each agent's constants, or `None` if the result does not record it."""
    is_known = "constants_from" in runs.coords or "constants_from" in runs.attrs
    return text_setting(runs, "constants_from") if is_known else None


def unfinished_runs(runs: xr.Dataset) -> xr.DataArray:
    """Each cell's runs that a sweep has yet to finish. The seeds that `join` pads are not those."""
    if "done" in runs:
        missing = runs["done"] == 0
    elif "config" in runs.attrs and "mistakes" in runs:
        missing = final(runs).isnull()  # some variables of one sweep
    else:
        return xr.DataArray(0)
    return missing.sum([dim for dim in missing.dims if dim == "seed"]).reset_coords(drop=True)


def was_stopped(runs: xr.Dataset) -> xr.DataArray:
    """The runs that `until` ended before the latest step in `runs`."""
    if "stopped_at" not in runs or "step" not in runs.coords:
        return xr.DataArray(False)
    return (runs["stopped_at"] > 0) & (runs["stopped_at"] < runs["step"].values.max())


def never_learned(runs: xr.Dataset) -> xr.DataArray:
    """Find the unsettled runs whose mistakes had not slowed down by their last step.

    In the last half of such a run (or as little more as the snapshots allow), the rate of mistakes
    is over 3/4 of that in the whole run. A longer run might still learn.

    Args:
        runs: A result of `simulate` or `sweep`, or a slice of one with several snapshots.

    Returns:
        A flag for each run.
    """
    if not can_tell_learning(runs):
        raise InputError("this needs a snapshot in the first half of the runs, and the last one")
    steps, total = runs["step"].values, final(runs)
    then, last = steps[steps <= steps.max() / 2].max(), float(steps.max())
    late = total - runs["mistakes"].sel(step=then, drop=True)
    return (late / (last - then) > 0.75 * total / last) & ~final(runs, "settled")


def can_tell_learning(runs: xr.Dataset) -> bool:
    return "step" in runs.dims and bool(runs["step"].min() <= runs["step"].max() / 2)


def count_never_learned(runs: xr.Dataset) -> int:
    """How many runs are known to be `never_learned`."""
    return int(never_learned(runs).sum()) if can_tell_learning(runs) else 0


def is_too_coarse(runs: xr.Dataset) -> xr.DataArray:
    """Whether the scored ε is so large that a poor policy can make no mistakes."""
    return scored_epsilon(runs) >= setting(runs, "coarse_epsilon")


def stored_cells(runs: xr.Dataset) -> list[dict[str, Any]]:
    """The settings of every cell of the whole result, which slicing does not change."""
    return list(json.loads(runs.attrs.get("cells", "[]")))
