"""Joining results so that each part keeps its own settings."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from ucbms_jax._util.hardware import require_memory
from ucbms_jax._util.numerals import numeral
from ucbms_jax.errors import InputError, notify
from ucbms_jax.measures import MEASURES
from ucbms_jax.results.annotations import (
    COORDINATES,
    GRID_SIZE,
    MARKS,
    PART,
    SETTINGS,
    SETTINGS_DIGEST,
    digest_of,
    grid_dims,
    with_settings,
)
from ucbms_jax.results.dataset import JOINT_AXES, joint_ids
from ucbms_jax.results.reading import stored_cells, text_setting

Data = TypeVar("Data", xr.Dataset, xr.DataArray)
_LABELS = {"agent": "agent_family", "mdp": "mdp", "gamma": "gamma", "epsilon": "scored_epsilon"}
_IDENTITIES = {"agent": "agent_family", "mdp": "mdp_origin"}


def join(
    results: Sequence[xr.Dataset] | Mapping[Any, xr.Dataset], dim: str = "agent"
) -> xr.Dataset:
    """Join results along a dimension, so that each keeps its own ε, p and other settings.

    Args:
        results: Results of `simulate` or `sweep` with the same snapshots, or slices of them. In a
            mapping, the keys label those that lack `dim`.
        dim: "seed" for more runs of the same cells; "agent", "mdp", "gamma" or "epsilon"; or a new
            name, with a mapping.

    Returns:
        One result, in which the settings that differ are coordinates. Seeds, states and other
        entries that a part lacks are NaN, or false in a flag, or -1 in `policy`.
    """
    labelled = list(
        results.items() if isinstance(results, Mapping) else [(None, r) for r in results]
    )
    if not labelled or not all(isinstance(part, xr.Dataset) for _, part in labelled):
        raise InputError("join takes a list or a mapping of one or more results")
    parts = [_along(dim, label, restored(part)) for label, part in labelled]
    if len({tuple(np.ravel(part.get("step", ()))) for part in parts}) > 1:
        raise InputError(
            "the results have different snapshots; select the same from each, as in "
            "runs.sel(step=[10**5])"
        )
    whole = _concatenated(_with_joint_ids(_on_one_grid(parts)), dim)
    if dim != "seed" and (repeated := whole.indexes[dim].duplicated()).any():
        raise InputError(
            f"two results have the {dim} {whole[dim].values[repeated].tolist()[0]!r}; give a "
            "mapping from labels to results, or use assign_coords"
        )
    cells = dict.fromkeys(json.dumps(cell) for part in parts for cell in stored_cells(part))
    agreed, whole = whole.attrs, restored(whole, check_size=False)
    whole.attrs |= agreed | {"cells": f"[{', '.join(cells)}]"}
    for name in set(agreed) - set.intersection(*(set(part.attrs) for part in parts)):
        del whole.attrs[name]
    return with_settings(whole)


def _on_one_grid(parts: list[xr.Dataset]) -> list[xr.Dataset]:
    """Give each part the others' dimensions, as a result of `simulate` needs beside a sweep."""
    for dim in _LABELS:
        if having := [part for part in parts if dim in part.dims]:
            parts = [_along(dim, _label_among(having, dim, part), part) for part in parts]
    if any("done" in part for part in parts):
        finished = (xr.ones_like(part.get("stopped_at", part["seed"]), bool) for part in parts)
        parts = [
            p if "done" in p else p.assign(done=f) for p, f in zip(parts, finished, strict=True)
        ]
    return parts


def _label_among(others: Sequence[xr.Dataset], dim: str, part: xr.Dataset) -> Any:
    """The label that other results give to this one's single agent or MDP, if they have it."""
    if dim not in _IDENTITIES or dim in part.coords:
        return None
    own = text_setting(part, _IDENTITIES[dim])
    for other in others:
        is_same, labels = xr.broadcast(text_setting(other, _IDENTITIES[dim]) == own, other[dim])
        for label in labels.values[is_same.values][:1]:
            return label
    return None


def _with_joint_ids(parts: list[xr.Dataset]) -> list[xr.Dataset]:
    """Put the parts on the same states and actions. `policy` holds indices, which then change."""
    for dim in "state", "action":
        lists = [tuple(part[dim].values.tolist()) for part in parts if dim in part.dims]
        if len(set(lists)) > 1:
            joint = joint_ids(lists)
            entries = sum(part.nbytes / part.sizes[dim] for part in parts if dim in part.dims)
            require_memory(2.0 * entries * len(joint), "the joined result", JOINT_AXES)
            parts = [_with_ids(part, dim, joint) if dim in part.dims else part for part in parts]
    return parts


def _with_ids(part: xr.Dataset, dim: str, joint: list[Any]) -> xr.Dataset:
    part = part.assign_coords({dim: list(map(type(joint[0]), part[dim].values.tolist()))})
    places = np.append(pd.Index(joint).get_indexer(part.indexes[dim]), -1).astype(np.int32)
    for name in (name for name in part if dim == "action" and _blanks().get(name) == -1):
        part[name] = part[name].copy(data=places[part[name].fillna(-1).astype(int)])
    return part.reindex({dim: joint}, fill_value=_blanks())


def _blanks() -> dict[Any, Any]:
    """The padding of the variables for which it is not NaN."""
    actions = {name: -1 for name, measure in MEASURES.items() if measure.holds_actions}
    return actions | {"settled": False, "certified": False}


def _concatenated(parts: list[xr.Dataset], dim: str) -> xr.Dataset:
    names = {name for part in parts for name in part.coords if name not in part.dims}
    for name in names:
        parts = [_with_coordinate(name, part) for part in parts]
    options: Any = {"data_vars": "all", "coords": "different", "compat": "equals", "join": "outer"}
    options |= {"fill_value": _blanks(), "combine_attrs": "drop_conflicts"}
    try:
        whole = xr.concat(map(with_settings, parts), dim, **options)
    except (ValueError, TypeError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"these results cannot be joined along {dim}: {cause}") from None
    # Padding can make a setting seem to differ between the parts.
    added = [
        name
        for name in names
        if all(dim not in part[name].dims and part[name].notnull().all() for part in parts)
    ]
    whole = whole.assign_coords({name: _if_shared(whole[name], dim) for name in added})
    texts = (name for name in names if any(part[name].dtype.kind == "U" for part in parts))
    return whole.assign_coords({n: whole[n].fillna("").astype(str).variable for n in texts})


def _if_shared(values: xr.DataArray, dim: str) -> xr.Variable:
    """A setting without `dim`, if it is the same along it wherever it is not missing."""
    if dim in (values := values.reset_coords(drop=True)).dims:
        first = values.isel({dim: values.notnull().argmax(dim)}, drop=True)
        if ((values == first) | values.isnull()).all():
            return first.variable
    return values.variable


def _along(dim: str, label: Any, part: xr.Dataset) -> xr.Dataset:
    if dim in part.dims:
        return part
    if label is None:
        label = part[dim].values[()] if dim in part.coords else part.attrs.get(_LABELS.get(dim))
    if label is None or np.ndim(label):
        raise InputError(f"a result has no single {dim}; give a mapping from labels to results")
    return part.drop_vars(dim, errors="ignore").expand_dims({dim: [label]})


def _with_coordinate(name: Any, part: xr.Dataset) -> xr.Dataset:
    """Add a coordinate that a part lacks, as `xarray.concat` needs it in every part."""
    if name in part.coords:
        return part
    attribute = next((key for key, value in COORDINATES.items() if value == name), name)
    return part.assign_coords({name: part.attrs.get(attribute, math.nan)})


def restored(runs: xr.Dataset, check_size: bool = True) -> xr.Dataset:
    """Prepare a result for analysis, restoring each part's settings if it was concatenated.

    `xarray.concat` keeps the attributes of only the first part, but every part's `settings`
    coordinate.
    """
    if not isinstance(runs, xr.Dataset):
        raise InputError(f"expected a result of simulate or sweep, got {type(runs).__name__}")
    if SETTINGS in runs.coords:
        records = runs[SETTINGS].reset_coords(drop=True)
        records = records.isel({PART: 0}) if PART in records.dims else records
        runs = _with_settings_of_parts(runs.drop_vars(SETTINGS), records, check_size)
    elif check_size and GRID_SIZE in runs.attrs:
        _check_size(runs, runs.attrs[GRID_SIZE])
    runs = runs.copy()
    runs.attrs.pop(GRID_SIZE, None)  # it is checked once
    for name in set(COORDINATES.values()) & set(runs.coords):
        if "seed" in runs[name].dims:
            raise InputError(
                f"these seeds were run with different values of {name}, so they cannot be pooled; "
                'join such results along "agent" or "mdp"'
            )
    unlabelled = (dim for dim in grid_dims(runs) if dim not in runs.coords)
    runs = runs.assign_coords({dim: np.arange(runs.sizes[dim]) for dim in unlabelled})
    return with_distinct_seeds(runs)


def _with_settings_of_parts(
    runs: xr.Dataset, records: xr.DataArray, check_size: bool
) -> xr.Dataset:
    places, texts = pd.factorize(records.values.ravel())
    parts = [json.loads(text) for text in texts]
    if check_size:
        _check_size(runs, max(part["cells"] for part in parts), records.dims)
    runs = runs.copy()
    for mark in MARKS:
        for name in {name for part in parts for name in part[mark]} & set(runs):
            runs[name].attrs[mark] = 1
    if all(digest_of(part["shared"]) == runs.attrs.get(SETTINGS_DIGEST) for part in parts):
        return runs

    runs.attrs = {name: value for name, value in runs.attrs.items() if name.endswith("_version")}
    for name in {name for part in parts for name in part["shared"]}:
        values = [part["shared"].get(name) for part in parts]
        coordinate = COORDINATES.get(name)
        if all(value == values[0] for value in values):
            runs.attrs[name] = values[0]
        elif coordinate and coordinate not in runs.coords:
            blank = "" if any(isinstance(value, str) for value in values) else math.nan
            table = np.array([blank if value is None else value for value in values] + [blank])
            runs.coords[coordinate] = _without_constant_dims(
                records.copy(data=table[places].reshape(records.shape))
            )
    return runs


def _check_size(runs: xr.Dataset, most: int, apart: Sequence[Any] = ()) -> None:
    """Warn if one part's settings are being applied to more cells than that part had."""
    if math.prod(runs.sizes[dim] for dim in grid_dims(runs) if dim not in apart) > most:
        notify(
            "this has more cells than the result whose settings it carries, so all are assumed to "
            "share its epsilon, p and agent; join results with ucbms_jax.analysis.join"
        )


def _without_constant_dims(values: xr.DataArray) -> xr.DataArray:
    for dim in values.dims:
        first = values.isel({dim: 0}, drop=True)
        values = (
            first if first.broadcast_equals(values.drop_vars([dim], errors="ignore")) else values
        )
    return values


def with_distinct_seeds(data: Data) -> Data:
    """Drop repeated seeds. A seed determines its run, so a repeat is not an independent sample."""
    if "seed" not in data.indexes or data.indexes["seed"].is_unique:
        return data
    distinct = data.drop_duplicates("seed")
    if not distinct.sel(seed=data["seed"].values).equals(data):
        repeated = data["seed"].values[data.indexes["seed"].duplicated()]
        raise InputError(
            f"seeds such as {repeated[0]} occur more than once, with different runs; give each "
            "result distinct seeds, as in seeds=range(100, 200)"
        )
    notify(
        f"seeds occur more than once, so these {numeral(data.sizes['seed'])} runs count as "
        f"{numeral(distinct.sizes['seed'])}; give each result distinct seeds, as in "
        "seeds=range(100, 200)"
    )
    return distinct
