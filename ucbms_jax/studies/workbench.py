"""Shared code for the studies: running the sweeps of a config, and writing tables and figures."""

import dataclasses
import tomllib
from importlib.resources import files
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from ucbms_jax.agents import Agent
from ucbms_jax.analysis.summaries import write_table
from ucbms_jax.analysis.table_text import printed
from ucbms_jax.catalogue import make_agent
from ucbms_jax.plots.style import write_figure
from ucbms_jax.sweeps import Study, sweep


def config_text(study: str) -> str:
    return files("ucbms_jax.studies").joinpath(f"{study}.toml").read_text("utf-8")


def agent_of(entry: dict[str, Any], epsilon: float) -> Agent[Any]:
    """Build the agent for an entry of a study's config, for use outside a sweep."""
    parameters = {key: value for key, value in entry.items() if key not in ("name", "label")}
    return make_agent(entry["name"], parameters | {"epsilon": epsilon})


@dataclasses.dataclass
class Workbench:
    name: str
    out: Path
    quick: bool
    stated: str = ""  # the last sentence printed about ε

    def config(self, part: str | None = None) -> dict[str, Any]:
        """The config of one sweep: the TOML table `part`, with the top-level keys as defaults."""
        whole = tomllib.loads(config_text(self.name))
        shared = {key: value for key, value in whole.items() if not isinstance(value, dict)}
        return dict(shared | (whole[part] if part else {}))

    def sweep(self, part: str | None, quick: dict[str, Any], **changes: Any) -> xr.Dataset:
        """Run a sweep. In quick mode, the keys in `quick` override its config."""
        config = self.config(part) | changes | (quick if self.quick else {})
        study = Study.load(config)
        if (statement := study.epsilon_statement()) != self.stated:
            self.stated = statement
            print(statement, flush=True)
        return sweep(study, self.out / (part or ""))

    def table(self, name: str, table: pd.DataFrame, show: bool = True) -> None:
        write_table(table, self.out, name)
        if show:
            print(f"\n{name}\n{printed(table, is_brief=True)}", flush=True)

    def leaps(self, name: str, runs: xr.Dataset) -> None:
        """Write each agent's counts of leaps and of inexact ones. Print them if any was inexact."""
        counts = runs[["leaps", "discarded_leaps", "lapsed_skips"]].reset_coords(drop=True)
        totals = counts.sum([dim for dim in counts.dims if dim != "agent"])
        is_inexact = bool(totals["discarded_leaps"].any() or totals["lapsed_skips"].any())
        self.table(name, totals.to_dataframe().reset_index(), show=is_inexact)

    def figure(self, name: str, ax: Axes, opening: str = "") -> None:
        write_figure(ax, self.out, name, opening)
