"""The metadata that analysis needs from a result, stored so that it survives slicing."""

import hashlib
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ucbms_jax._util.numerals import numeral
from ucbms_jax._util.spelling import Call
from ucbms_jax.agents._shared.credits import USER_SET, constants_from
from ucbms_jax.errors import OffPolicyNotice, notify
from ucbms_jax.measures import measure_named

MAY_BE_WRONG = "may_be_wrong"
"""The setting of a cell that says why its numbers may be wrong. Before 0.2.1, cells lack it."""
CUSTOM_RECORDS = "custom_records"
"""The setting of a cell that gives the axes of each custom record, if it has any."""
OF_A_RECORD = "of_a_record"
"""The attribute that marks the coordinate of a custom record's own axis."""
VERSION = "ucbms_jax_version"
OWN_TRAITS = ("agent_family", "mdp_origin", "coarse_epsilon", MAY_BE_WRONG)
"""The entries of a stored cell that only `annotated` turns into attributes or coordinates."""
ENDS_AT_STOP = "ends_at_stop"
"""The attribute that marks variables which are NaN once a run has stopped."""
MAY_STICK = "may_stick"
"""The attribute that marks variables of agents without their guarantee, which can get stuck."""
MARKS = ENDS_AT_STOP, MAY_STICK
SETTINGS, PART = "settings", "part"
"""A coordinate that duplicates the attributes which analysis reads, and its dimension.

`xarray.concat` keeps the attributes of only its first input, but the coordinates of all. The
dimension has length 1 and belongs to no variable, so no variable inherits the coordinate.
"""
SETTINGS_DIGEST, GRID_SIZE = "settings_digest", "grid_size"
"""Attributes that identify the result that the other attributes describe, and count its cells."""
COORDINATES = {
    "scored_epsilon": "epsilon",
    **{
        name: name
        for name in ("agent_epsilon", "failure_prob", "reward_scale", "constants_from", "gamma")
    },
    **{name: name for name in ("pairs", "agent_code", *OWN_TRAITS)},
}
"""The attributes that analysis reads, each with the coordinate that it becomes if it varies."""
WITHIN_A_CELL = ("seed", "step", "state", "action", PART)
COORDINATE_NAMES = {"agent", "mdp", SETTINGS, *WITHIN_A_CELL, *COORDINATES.values()}


def annotated(
    runs: xr.Dataset, dims: Sequence[str], cells: Mapping[tuple[int, ...], Mapping[str, Any]]
) -> xr.Dataset:
    """Add each cell's settings: as a coordinate where they vary, and otherwise as an attribute.

    Args:
        cells: The stored record for each index along `dims` that has a cell.
    """
    traits = {place: _traits(cell) for place, cell in cells.items()}
    for name in next(iter(traits.values()), ()):
        values = {place: known[name] for place, known in traits.items()}
        if len(distinct := set(values.values())) > 1:
            runs.coords[name] = as_coordinate(runs, dims, values)
        elif distinct != {None}:
            runs.attrs[name] = next(iter(values.values()))
    if not cells or not all(cell.get("guarantee") for cell in cells.values()):
        for variable in runs.data_vars.values():
            if "step" in variable.dims:
                variable.attrs[MAY_STICK] = 1
    if "stopped_at" in runs and "step" in runs.dims and (runs["stopped_at"] < runs["step"]).any():
        for variable in runs.data_vars.values():
            if "step" in variable.dims and not measure_named(str(variable.name)).outlasts_stop:
                variable.attrs[ENDS_AT_STOP] = 1
    return runs


def as_coordinate(
    runs: xr.Dataset, dims: Sequence[str], values: Mapping[tuple[int, ...], Any], at_least: str = ""
) -> tuple[list[str], Any]:
    """The cells' values of a setting, over the dimension `at_least` and those that it needs."""
    axes = _axes_that_matter(values, [axis for axis, dim in enumerate(dims) if dim != at_least])
    blank = "" if any(isinstance(value, str) for value in values.values()) else math.nan
    table = np.full([runs.sizes[dims[axis]] for axis in axes], blank, object)
    for place, value in values.items():
        table[tuple(place[axis] for axis in axes)] = blank if value is None else value
    return [dims[axis] for axis in axes], table.astype(type(blank))


def grid_dims(data: Any) -> list[str]:
    return [dim for dim in data.dims if dim not in (*WITHIN_A_CELL, *record_dims(data))]


def record_dims(data: Any) -> list[str]:
    """The axes that only custom records have."""
    return [dim for dim in data.dims if dim in data.coords and OF_A_RECORD in data[dim].attrs]


def digest_of(settings: Any) -> str:
    return hashlib.sha256(json.dumps(settings).encode()).hexdigest()[:8]


def with_settings(runs: xr.Dataset) -> xr.Dataset:
    """Add the `SETTINGS` coordinate to a result."""
    grid = {dim: runs[dim].values.tolist() for dim in sorted(grid_dims(runs))}
    names = *COORDINATES, "agent", "mdp", "steps", "finality_rule"
    shared = {name: np.asarray(runs.attrs[name]).tolist() for name in names if name in runs.attrs}
    cells = math.prod(map(len, grid.values()))
    record = {
        "shared": shared,
        **{mark: sorted(str(n) for n in runs if runs[n].attrs.get(mark)) for mark in MARKS},
        "cells": cells,
        "grid": digest_of(repr(grid)),  # so that `concat` keeps one record for each different part
    }
    runs = runs.assign_coords({SETTINGS: (PART, [json.dumps(record)])})
    return runs.assign_attrs({SETTINGS_DIGEST: digest_of(shared), GRID_SIZE: cells})


def _traits(cell: Mapping[str, Any]) -> dict[str, Any]:
    constants = cell["constants"]
    return {
        "agent_epsilon": constants["epsilon"],
        "failure_prob": constants.get("failure_prob"),
        "reward_scale": cell["reward_scale"],
        "coarse_epsilon": cell.get("coarse_epsilon"),
        "agent_family": cell["agent_family"],
        "constants_from": source_of_constants(cell),
        "mdp_origin": cell["mdp_origin"],
        MAY_BE_WRONG: cell.get(MAY_BE_WRONG),
    }


def source_of_constants(cell: Mapping[str, Any]) -> str:
    """Where the constants of a stored cell's agent come from."""
    if "agent_code" in cell:  # a user's class, whatever its name
        return USER_SET
    return constants_from(cell["agent"], Call.parse(cell["agent_family"]).parameters)


def _axes_that_matter(values: Mapping[tuple[int, ...], Any], optional: list[int]) -> list[int]:
    """A minimal set of grid axes that determines the value, and lacks only `optional` ones."""
    axes = list(range(len(next(iter(values)))))
    for axis in reversed(optional):
        rest, seen = [other for other in axes if other != axis], dict[tuple[int, ...], Any]()
        places = ((tuple(place[a] for a in rest), value) for place, value in values.items())
        if all(seen.setdefault(place, value) == value for place, value in places):
            axes = rest
    return axes


def off_policy_share(runs: xr.Dataset) -> xr.DataArray:
    """Each cell's fraction of steps on which `act` left the scored policy; NaN without `act`."""
    counts = runs["off_policy_steps"]
    steps = runs["step"].where(counts.notnull())
    within = [dim for dim in ("seed", "step") if dim in counts.dims]
    if "step" in within:  # take each run's last snapshot
        counts, steps, within = counts.max("step"), steps.max("step"), within[:-1]
    return counts.sum(within) / steps.sum(within, min_count=1)


def notice_off_policy(runs: xr.Dataset) -> None:
    if "off_policy_steps" not in runs or "gap_regret" in runs:
        return
    if (most := float(off_policy_share(runs).max())) > 0:
        notify(
            OffPolicyNotice(
                f"an agent left its policy on {numeral(100 * most, 2)}% of its steps "
                "(off_policy_steps); mistakes and regret exclude the cost of those steps, and "
                'record="gap_regret" includes it'
            )
        )
