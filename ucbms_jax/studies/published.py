"""A replication of Strehl and Littman's cumulative rewards on RiverSwim and SixArms."""

import pandas as pd

from ucbms_jax import analysis
from ucbms_jax.studies.workbench import Workbench

_COLUMNS = {"estimate": "ours", "low": "95% low", "high": "95% high"}
LARGEST_REWARD = {"river_swim": 10_000, "six_arms": 6_000}
# In millions, with the error bar; read off Figures 2 and 3 of their paper, so approximate.
PUBLISHED = {
    "river_swim": {"RMax": (3.01, 0.04), "MBIEEB": (3.09, 0.02)},
    "six_arms": {"RMax": (2.8, 0.25), "MBIEEB": (9.5, 0.6)},
}


def published(bench: Workbench) -> None:
    rows = []
    for name, figures in PUBLISHED.items():
        runs = bench.sweep(name, {"seeds": 60}).squeeze(["mdp", "gamma", "epsilon"])
        ours = analysis.bootstrap(runs["reward"].isel(step=-1) * (LARGEST_REWARD[name] / 1e6))
        for agent, (value, error) in figures.items():
            own = ours.sel(agent=agent)
            rows.append(
                {"mdp": name, "agent": agent, "published": value, "error": error}
                | {column: own[key].item() for key, column in _COLUMNS.items()}
            )
    bench.table("published", pd.DataFrame(rows))
