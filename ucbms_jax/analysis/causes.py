"""The actions that cause an agent's mistakes."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from ucbms_jax.analysis.statistics import usable
from ucbms_jax.bellman import solve
from ucbms_jax.errors import InputError, check_count
from ucbms_jax.mdp import MDP
from ucbms_jax.results.joining import restored
from ucbms_jax.results.reading import check_selected, each_cell, final, stored_cells, variable

_ROUNDING = 1e-12  # of the total


def ranked(totals: NDArray[Any]) -> NDArray[np.intp]:
    """The indices of a vector's entries that are more than rounding errors, largest first."""
    totals = np.nan_to_num(totals)
    return np.argsort(-totals, kind="stable")[: np.sum(totals > _ROUNDING * totals.sum())]


def cause_table(runs: xr.Dataset, mdp: MDP, most: int = 5) -> pd.DataFrame:
    """List the state-action pairs that cause the most mistakes.

    Args:
        runs: A result on one MDP, made with `record="mistakes_by_cause"`, or a slice of one.
        mdp: That MDP.
        most: How many pairs to list for each agent and ε.

    Returns:
        A table with a row for each pair, by the MDP's ids. It has the mean mistakes that the pair
        has caused by the last step, their fraction of all mistakes, and its action gap, on the
        scale of ε. If `visits` was recorded, it has the pair's mean visits in the whole runs.
    """
    runs, most = restored(runs), check_count("most", most)
    check_selected(
        variable(runs, "mistakes_by_cause"), but=[d for d in runs.dims if d not in ("mdp", "gamma")]
    )
    _check_is_of(runs, mdp)
    optimal, (states, actions) = solve(mdp.normalised()), mdp.labels
    names = ["mistakes_by_cause"]
    if "visits" in runs and (runs["stopped_at"].fillna(0) <= runs["step"].max()).all():
        names.append("visits")
    rows = []
    for label, cell in each_cell(runs[names]):
        own = cell.assign_coords({dim: cell[dim].astype(str) for dim in ("state", "action")})
        own = own.sel(state=list(map(str, states)), action=list(map(str, actions)))
        counts, *visits = (_mean(final(own, name)) for name in names)
        for s, a in (divmod(pair, len(actions)) for pair in ranked(counts.ravel())[:most]):
            row = {"cell": label} if label else {}
            row |= {"state": states[s], "action": actions[a], "mean mistakes": counts[s, a]}
            row["fraction"] = counts[s, a] / counts.sum()
            row["action gap"] = optimal.values[s] - optimal.q_values[s, a]
            rows.append(row | ({"mean visits": visits[0][s, a]} if visits else {}))
    return pd.DataFrame(rows)


def _mean(values: xr.DataArray) -> NDArray[Any]:
    means = usable(values).mean("seed") if "seed" in values.dims else values
    return np.asarray(means.transpose("state", "action"))


def _check_is_of(runs: xr.Dataset, mdp: MDP) -> None:
    """The gaps of another MDP would look just as plausible."""
    cells = stored_cells(runs)
    for name in {"gamma", "mdp_origin"} & set(map(str, runs.coords)):
        cells = [cell for cell in cells if cell.get(name) in runs[name].values]
    if not isinstance(mdp, MDP) or (
        cells and mdp.fingerprint() not in {cell["mdp_sha256"] for cell in cells}
    ):
        raise InputError(f"these runs were not made on {mdp!r}; give their MDP, at their gamma")
