"""Stored runs that an earlier release may have computed wrongly, and how to recognise them."""

import json
import math
import os
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ucbms_jax import agents
from ucbms_jax._util.numerals import counted
from ucbms_jax.bellman import solve_average
from ucbms_jax.compat.migration import with_family_and_origin
from ucbms_jax.errors import InputError, notify
from ucbms_jax.mdp import MDP
from ucbms_jax.measures.average_regret import has_huge_bias
from ucbms_jax.results.annotations import MAY_BE_WRONG, VERSION, annotated
from ucbms_jax.results.reading import stored_cells

OLD_FLAGS = (
    "its `settled` and `certified` flags are from an earlier rule, which often set them too early"
)


class Evidence(NamedTuple):
    """What is stored of some runs of one cell."""

    cell: Mapping[str, Any]
    arrays: Mapping[str, Any]  # by their names in a result, with a row for each run
    mdp: Callable[[], MDP | None]  # a sweep's folder has it, and a netCDF file does not

    def is_by(self, *kinds: Any) -> bool:
        """Whether the agent is of one of these classes, or is a custom one with its parameters."""
        if "agent_code" not in self.cell:
            return self.cell["agent"] in [kind.__name__ for kind in kinds]
        given = {*self.cell["constants"], "ties", "from_source"}  # 0.1.0 may lack those two
        return any(kind().parameters().keys() <= given for kind in kinds)


def _visits_under_wrong_states(runs: Evidence) -> Any:
    state_bits = (runs.cell["states"] - 1).bit_length()
    has_local_stages = (
        agents.UCBMultiStage,
        agents.UCBMultiStageAdvantage,
        agents.BatchedUCBQLearning,
    )
    if state_bits <= 13 or runs.cell["precision"] == 32 or not runs.is_by(*has_local_stages):
        return False
    outcomes = mdp.successors.shape[-1] if (mdp := runs.mdp()) else 64
    return outcomes <= 64 and 2 * state_bits + (outcomes - 1).bit_length() > 32


def _rounded_average_regret(runs: Evidence) -> Any:
    if "average_regret" not in runs.arrays:
        return False
    if runs.cell["precision"] == 32 or runs.cell["reward_scale"] > 1e6:
        return True
    with suppress(InputError):
        if mdp := runs.mdp():
            return has_huge_bias(mdp, solve_average(mdp).bias / runs.cell["reward_scale"], 64)
    return False


def _mixed_batches(runs: Evidence) -> Any:
    return runs.is_by(agents.MoRMax) and runs.arrays.get("lapsed_skips", 0) > 0


def _drifting_sums(runs: Evidence) -> Any:
    rate = runs.cell["constants"].get("learning_rate")
    is_small = not isinstance(rate, int | float) or rate < 1 / 16  # a schedule may become so
    return runs.cell["precision"] == 32 and (
        runs.is_by(agents.PSRL) or (is_small and runs.is_by(agents.QLearning))
    )


def _nan_in_q(runs: Evidence) -> Any:
    is_checked = "agent_code" in runs.cell and "q_values" in runs.arrays
    return is_checked and np.isnan(runs.arrays["q_values"]).any(axis=(-2, -1))


# For each release, a test of each run and its fault. An unknown MDP is assumed to be affected.
_FAULTS: dict[str, dict[Callable[[Evidence], Any], str]] = {
    "0.1.0": {
        _mixed_batches: "mixed skipped samples into MoRmax's model after a lapsed skip",
        _drifting_sums: "lost small updates of PSRL and Q-learning in 32 bits",
        _nan_in_q: "went on with a custom agent whose Q was NaN",
    },
    "0.2.0": {
        _visits_under_wrong_states: "counted visits under the wrong states on some large MDPs",
        _rounded_average_regret: "lost digits of average_regret in 32 bits or with huge values",
    },
}


def suspect_runs(releases: Collection[str], runs: Evidence) -> tuple[Any, str | None]:
    """Which runs may be wrong, if one of the `releases` made them, and why."""
    suspect, reasons = np.False_, []
    for release in _FAULTS.keys() & releases:
        for affects, fault in _FAULTS[release].items():
            if np.any(affected := affects(runs)):
                suspect = suspect | affected
                reasons.append(f"release {release} {fault}")
    return suspect, " and ".join(sorted(reasons)) or None


def releases_in(attributes: Mapping[str, Any]) -> Collection[str]:
    """The releases that a file may be from. Older joins of different ones dropped the version."""
    return str(attributes[VERSION]).split(", ") if VERSION in attributes else _FAULTS.keys()


def notice_suspect_cells(place: Any, cells: Iterable[Mapping[str, Any]], remedy: str) -> None:
    """Warn once of each reason for which an earlier release may have got some cells wrong."""
    names = defaultdict(list)
    for cell in cells:
        if why := cell.get(MAY_BE_WRONG):
            names[why].append(f"{cell['agent']} on {cell['mdp']}")
    for why, (first, *others) in names.items():
        more = f" and of {counted(len(others), 'other cell')}" if others else ""
        notify(f"{place}: the runs of {first}{more} may be wrong, as {why}; {remedy}")


def with_suspicions(runs: xr.Dataset, path: str | os.PathLike[str]) -> xr.Dataset:
    """Warn of cells that an earlier release may have got wrong, and mark them."""
    cells = stored_cells(runs)
    unmarked = [cell for cell in cells if MAY_BE_WRONG not in cell]
    is_trace = "seed" in runs.attrs  # which never took the faulty paths of 0.2.0
    releases = set(releases_in(runs.attrs)) - ({"0.2.0"} if is_trace else set())
    arrays = _evidence_in(runs) if unmarked else {}
    for cell in unmarked:
        cell[MAY_BE_WRONG] = suspect_runs(releases, Evidence(cell, arrays, lambda: None))[1]
    notice_suspect_cells(path, cells, "simulate them again")
    if reasons := sorted({cell[MAY_BE_WRONG] for cell in unmarked} - {None}):
        runs = runs.assign_attrs(cells=json.dumps(cells))
        # On all of it, as a slice does not record which cells it holds.
        runs = runs.assign_coords({MAY_BE_WRONG: " and ".join(reasons)})
    return runs


def _evidence_in(runs: xr.Dataset) -> dict[str, Any]:
    arrays = {
        name: runs[name].values for name in ("average_regret", "lapsed_skips") if name in runs
    }
    shapes = {(cell["states"], cell["actions"]) for cell in stored_cells(runs)}
    is_padded = shapes != {(runs.sizes.get("state"), runs.sizes.get("action"))}
    if {"q_values", "stopped_at"} <= set(runs) and not is_padded:  # so any NaN is the agent's
        q = runs["q_values"].where(runs["stopped_at"] > 0, 0)
        arrays["q_values"] = q.transpose(..., "state", "action").values
    return arrays


def from_legacy(runs: xr.Dataset, path: str | os.PathLike[str]) -> xr.Dataset:
    if "settled" in runs and runs["settled"].any():
        notify(f"{path}: {OLD_FLAGS}; simulate again to recompute them")
    if "agent_family" in runs.attrs or "agent_family" in runs.coords:
        return runs
    cells = list(map(with_family_and_origin, stored_cells(runs)))
    dims = [dim for dim in ("agent", "mdp") if dim in runs.dims]
    dims += ["gamma", "epsilon"] if "done" in runs else []
    shape = [runs.sizes.get(dim, 0) for dim in dims]
    whole = math.prod(shape) == len(cells)  # a slice does not record which cells it holds
    return annotated(runs, dims, dict(zip(np.ndindex(*shape), cells, strict=True)) if whole else {})
