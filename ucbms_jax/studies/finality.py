"""Error rates of the `settled` flag: settled counts that grow later, and final ones unflagged."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from ucbms_jax._util.storage import sparing
from ucbms_jax.mdp import MDP
from ucbms_jax.studies.workbench import Workbench

_QUICK = {"seeds": 2, "gamma": 0.7, "mdps": ["river_swim"], "agents": [{"name": "RMax"}]}


def misleading_mdps(folder: Path) -> list[str]:
    """Write MDPs on which the mistakes plateau for a long time and then grow. Returns the paths."""
    late, rare = np.zeros((2, 2, 2, 2))
    late[:, :, 1] = 1
    rare[0], rare[1] = [1 - 1e-4, 1e-4], [1, 0]
    tables = {
        "good_arm_first": (np.ones((1, 2, 1)), [[0.5, 0.48]]),
        "good_arm_last": (np.ones((1, 2, 1)), [[0.48, 0.5]]),
        "one_early_mistake": (late, [[0, 1], [0.5, 0]]),
        "rare_state": (rare, [[0, 0.9], [0.5, 0.3]]),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, (P, R) in tables.items():
        with sparing(path := folder / f"{name}.npz"):
            MDP.from_arrays(P, R, 0.9, layout="SAS'", name=name).save(path)
    return [str(folder / f"{name}.npz") for name in tables]


def finality(bench: Workbench) -> None:
    tables = []
    for part in ["default"] if bench.quick else ["default", "tuned", "tuned_stepped"]:
        config = bench.config(part)
        mdps, longest = [*config["mdps"], *misleading_mdps(bench.out)], config["steps"]
        decades = range(4, round(math.log10(longest)), 2 if longest > 1e9 else 1)
        # In this order each sweep resumes from the checkpoints of the one before.
        shorter = [bench.sweep(part, _QUICK, mdps=mdps, steps=10**power) for power in decades]
        truth = bench.sweep(part, _QUICK, mdps=mdps)
        stopped = bench.sweep(part, _QUICK, mdps=mdps, until="settled")
        tables.append(_rates(shorter, stopped, truth).assign(constants=part))
    bench.table("finality", pd.concat(tables))


def _rates(shorter: list[xr.Dataset], stopped: xr.Dataset, truth: xr.Dataset) -> pd.DataFrame:
    def last(runs: xr.Dataset) -> xr.DataArray:
        return runs["mistakes"].isel(step=-1, drop=True)

    def grew(runs: xr.Dataset) -> xr.DataArray:
        return runs["settled"] & (last(truth) > 1.1 * last(runs))

    # The true final count is unknown. Treat the longest run's count as final if it has plateaued.
    flat = last(truth) <= 1.01 * truth["mistakes"].sel(step=truth["step"][-1] // 100, drop=True)
    columns = {
        "runs": truth["done"],
        "settled at a fixed length": sum(runs["settled"].astype(int) for runs in shorter),
        "of those, grew": sum(grew(runs).astype(int) for runs in shorter),
        "stopped early": stopped["stopped_at"] < truth["step"].values[-1],
        "of these, grew": grew(stopped),
        "level at the end": flat,
        "of those, settled": flat & truth["settled"],
    }
    totals = {
        name: flags.sum(["mdp", "gamma", "epsilon", "seed"]).values
        for name, flags in columns.items()
    }
    return pd.DataFrame({"agent": truth["agent"].values} | totals)
