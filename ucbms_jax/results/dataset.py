"""Assembling run records into an `xarray.Dataset`, and saving it as netCDF."""

import json
import math
import os
import platform
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from ucbms_jax import __version__
from ucbms_jax._util.hardware import require_memory
from ucbms_jax._util.storage import check_format, replacing
from ucbms_jax.compat.corrections import from_legacy, with_suspicions
from ucbms_jax.compat.migration import with_family_and_origin
from ucbms_jax.errors import InputError
from ucbms_jax.mdp.build import Labels
from ucbms_jax.measures import measure_named
from ucbms_jax.measures.base import ids_along
from ucbms_jax.results.annotations import (
    CUSTOM_RECORDS,
    OF_A_RECORD,
    OWN_TRAITS,
    SETTINGS,
    VERSION,
    annotated,
    as_coordinate,
    notice_off_policy,
    with_settings,
)
from ucbms_jax.results.records import Records, as_steps

FORMAT_VERSION = 1
JOINT_AXES = (
    "each run has entries for the states and actions of all the MDPs, so keep MDPs of very "
    "different shapes in separate results"
)
_FINAL_DIMS = {"settled": ("epsilon",), "certified": ("epsilon",), "q_values": ("state", "action")}
RESERVED = *_FINAL_DIMS, "stopped_at", "done", "seed", "step", "state", "action"
"""The names in a result that are not those of measures."""


@cache
def versions() -> dict[str, str]:
    libraries = {f"{name}_version": version(name) for name in ("jax", "jaxlib", "numpy", "xarray")}
    return {VERSION: __version__, "python_version": platform.python_version()} | libraries


def joint_ids(lists: Iterable[Sequence[Any]]) -> list[Any]:
    """The coordinate for several MDPs' state or action ids. If any id is text, all become text."""
    distinct = dict.fromkeys(lists)
    names = list(dict.fromkeys(name for ids in distinct for name in ids))
    if all(isinstance(name, int) for name in names):
        return sorted(names) if len(distinct) > 1 else names
    return list(dict.fromkeys(map(str, names)))


class Assembler:
    """Collects the records of runs into arrays over a grid of cells.

    Unfilled entries are NaN, false, or -1 in a policy. They arise from states that an MDP lacks,
    counters that an agent lacks, and unfinished runs.
    """

    def __init__(
        self,
        grid: Mapping[str, Sequence[Any]],
        labels: Sequence[Labels],
        seeds: Sequence[int] | np.ndarray,
        stops: Sequence[int],
        epsilons: Sequence[float] | None,
        custom: Mapping[str, Sequence[str]],
    ) -> None:
        """`labels` has an entry for each cell of `grid`; `epsilons` adds a dimension.

        `custom` gives the axes of the custom records.
        """
        self.grid, self.labels, self.custom = grid, labels, custom
        self.coords: dict[str, Any] = {**grid, "seed": seeds, "step": as_steps(stops)}
        self.several_epsilons = epsilons is not None
        if epsilons is not None:
            self.coords["epsilon"] = list(epsilons)
        self.places: dict[str, dict[Any, Any]] = {}
        for axis, kind in enumerate(("state", "action")):
            lists = dict.fromkeys(cell[axis] for cell in labels)
            names = joint_ids(lists)
            index = {str(name): place for place, name in enumerate(names)}
            self.coords[kind] = names
            self.places[kind] = {ids: np.array([index[str(n)] for n in ids]) for ids in lists}
        kinds = {ids: kind for kind, ids in enumerate(dict.fromkeys(labels))}
        self.label_kinds = np.array([kinds[ids] for ids in labels])
        self.labels_differ = len(kinds) > 1
        self.variables: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}
        self.filled: dict[str, np.ndarray] = {}  # of custom records, which can hold any value
        self.order: dict[str, tuple[int, int]] = {}  # by cell, not by which block finishes first

    def add(self, cells: Any, runs: Any, records: Records, rows: Any = slice(None)) -> None:
        """Store `records[rows]`. `cells` and `runs` give each row's cell and seed indices."""
        cells, rows = np.broadcast_to(cells, len(runs)), np.arange(records.size)[rows]
        kinds = self.label_kinds[cells]
        for kind in set(kinds.tolist()):
            own = kinds == kind
            self._add_alike(cells[own], runs[own], records, rows[own])

    def _add_alike(self, cells: Any, runs: Any, records: Records, rows: Any) -> None:
        states, actions = self.labels[cells[0]]
        places = {"state": self.places["state"][states], "action": self.places["action"][actions]}
        for place, name in enumerate([*records.history, *records.final]):
            rank = int(cells[0]), place
            self.order[name] = min(self.order.get(name, rank), rank)
        for lead, arrays in ((("seed", "step"), records.history), (("seed",), records.final)):
            for name, array in arrays.items():
                measure, values = measure_named(name), array[rows]
                dims = *lead, *self.custom.get(name, _FINAL_DIMS.get(name, measure.dims))
                if "epsilon" in dims and not self.several_epsilons:
                    dims, values = dims[:-1], values[..., 0]
                if measure.holds_actions:
                    values = np.where(values >= 0, places["action"][values], -1).astype(np.int32)
                if name not in self.variables:
                    self._begin(name, dims, values)
                held = self.variables[name][1]
                held = held.astype(np.promote_types(held.dtype, values.dtype), copy=False)
                index: Any = cells, runs
                if any(map(ids_along, dims)) and self.labels_differ:
                    axes = zip(dims[1:], map(np.arange, values.shape[1:]), strict=True)
                    inner = [places.get(ids_along(dim) or "", every) for dim, every in axes]
                    first, *rest = np.ix_(np.arange(len(runs)), *inner)
                    index = (cells[first], runs[first], *rest)
                held[index], self.variables[name] = values, (dims, held)
                if name in self.custom:
                    is_going = self.coords["step"] <= records.final["stopped_at"][rows, None]
                    self.filled[name][index] = np.expand_dims(is_going, tuple(range(2, len(dims))))

    def _begin(self, name: str, dims: tuple[str, ...], like: np.ndarray) -> None:
        for dim, size in zip(dims, like.shape, strict=True):
            if dim not in self.coords:
                ids = self.coords.get(ids_along(dim) or "", np.arange(size))
                self.coords[dim] = xr.Variable(dim, ids, {OF_A_RECORD: 1})
        shape = len(self.labels), *(len(self.coords[dim]) for dim in dims)
        if self.labels_differ:
            require_memory(math.prod(shape) * like.itemsize, f"the result's {name}", JOINT_AXES)
        blank = {"f": np.nan, "i": -1}.get(like.dtype.kind, 0)
        self.variables[name] = dims, np.full(shape, blank, like.dtype)
        if name in self.custom:
            self.filled[name] = np.zeros(shape, bool)

    def dataset(
        self, cells: Mapping[Any, Any], pairs: Mapping[Any, int], about: Mapping[str, Any]
    ) -> xr.Dataset:
        """The result. `cells` and `pairs` give each place's settings and allowed pairs."""
        axes, shape, data = list(self.grid), tuple(map(len, self.grid.values())), {}
        for name in sorted(self.variables, key=self.order.__getitem__):
            dims, array = self.variables[name]
            array = _blanks_as_nan(name, array, self.filled.get(name))
            data[name] = [*axes, *dims], array.reshape(shape + array.shape[1:])
        attributes = as_attributes(shared_settings(list(cells.values())) | dict(about))
        epsilon = ["epsilon"] if self.several_epsilons else []
        runs = xr.Dataset(data, self.coords, attributes)
        cells = {place: with_family_and_origin(cell) for place, cell in cells.items()}
        runs = annotated(runs.transpose(*axes, "seed", *epsilon, "step", ...), axes, cells)
        if "mdp" in axes:
            over, counts = as_coordinate(runs, axes, pairs, at_least="mdp")  # a family's may vary
            runs.coords["pairs"] = over, counts if np.isnan(counts).any() else counts.astype(int)
        else:
            runs.attrs["pairs"] = max(pairs.values())
        notice_off_policy(runs)
        return with_settings(runs)


def _blanks_as_nan(name: str, array: np.ndarray, filled: np.ndarray | None) -> np.ndarray:
    """Replace a fill value, such as -1 in counts, so that it cannot enter a mean unnoticed."""
    if filled is None and array.dtype.kind == "i" and not measure_named(name).holds_actions:
        filled = array >= 0
    return array if filled is None or filled.all() else np.where(filled, array, np.nan)


def as_attributes(values: Mapping[str, Any]) -> dict[str, Any]:
    """The format version, the library versions and `values`, in types that netCDF can hold."""

    def storable(value: Any) -> Any:
        if isinstance(value, int):
            return int(value) if value < 2**63 else float(value)
        return value if isinstance(value, float | str) else json.dumps(value)

    stored = {name: storable(value) for name, value in values.items() if value is not None}
    return stored | {"format_version": FORMAT_VERSION} | versions()


def shared_settings(descriptions: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """A flat dict of the settings that all cells share, with each cell's own under `cells`."""
    flat = []
    for description in descriptions:
        settings = dict(description["constants"]) | dict(description)
        for name in "constants", CUSTOM_RECORDS, *OWN_TRAITS:
            settings.pop(name, None)
        if len(settings["scored_epsilon"]) == 1:
            settings["scored_epsilon"] = settings["scored_epsilon"][0]
        flat.append(settings)
    shared = {k: v for k, v in flat[0].items() if all(other.get(k) == v for other in flat)}
    used = (engine for settings in flat for engine in settings["engine"].split(", "))
    engines = ", ".join(dict.fromkeys(used))
    return shared | {"engine": engines, "cells": list(descriptions)}


def save_results(runs: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write a netCDF file. The write is atomic, so a failure leaves any existing file intact.

    Args:
        runs: A result of `simulate`, `trace` or `sweep`.
        path: The file, usually ending in .nc.
    """
    # HDF5 handles a full disk badly, so it writes to memory and Python writes the file.
    content = runs.to_netcdf(engine="h5netcdf")
    with replacing(path) as file:
        file.write(content)


def open_results(path: str | os.PathLike[str]) -> xr.Dataset:
    """Read a file from `save_results` or `ucbms run --out`.

    Args:
        path: The netCDF file.

    Returns:
        The result as it was saved. If the release that made it is known to have got such runs
        wrong, there is a warning, and the coordinate `may_be_wrong` gives the reason.
    """
    try:
        with open(os.path.expanduser(path), "rb") as file:  # given a path, HDF5 would lock it
            runs = xr.load_dataset(file, engine="h5netcdf")
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        cause = "no such file" if not os.path.exists(path) else " ".join(str(error).split())
        raise InputError(f"cannot read {path} as netCDF results: {cause}") from None
    if "format_version" not in runs.attrs:
        raise InputError(f"{path} is not a result of ucbms-jax")
    check_format(path, np.asarray(runs.attrs["format_version"]).item(), FORMAT_VERSION)
    if SETTINGS not in runs.coords and "stopped_at" in runs:  # a trace has no cells or flags
        runs = with_settings(runs if "finality_rule" in runs.attrs else from_legacy(runs, path))
    return with_suspicions(runs, path)
