"""The result of `tune`: its tables, its figures and its files."""

import dataclasses
from collections import UserDict
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from ucbms_jax import analysis
from ucbms_jax._util.numerals import as_typed, counted, listed, numeral
from ucbms_jax._util.storage import sparing
from ucbms_jax.agents import Agent
from ucbms_jax.analysis.summaries import write_table
from ucbms_jax.analysis.table_text import printed
from ucbms_jax.catalogue import make_agent
from ucbms_jax.errors import InputError
from ucbms_jax.families import is_family

_SYMBOLS = {"gamma": "γ = ", "epsilon": "ε = ", "mdp": ""}


class Selected(UserDict[Any, Any]):
    """One agent's selected settings, by the value of `per`, or by a tuple of values for several.

    It is also a family, so that a sweep can run it.
    """

    def __init__(self, per: tuple[str, ...], agents: Mapping[tuple[Any, ...], Any]) -> None:
        super().__init__({key if len(per) > 1 else key[0]: one for key, one in agents.items()})
        self.per = per

    def __call__(self, gamma: float, epsilon: float | None = None) -> Agent[Any]:
        values = [{"gamma": gamma, "epsilon": epsilon}.get(axis) for axis in self.per]
        if (key := tuple(values) if len(values) > 1 else values[0]) not in self:
            known = ", ".join(map(str, self))
            raise InputError(f"it was tuned only for these {' and '.join(self.per)}: {known}")
        own = {"epsilon": epsilon} if is_family(self[key]) and epsilon else {}
        return make_agent(self[key], own, gamma)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tuning:
    """Each agent's selected hyperparameter setting, and its score on held-out seeds.

    The score is exp(mean over MDPs of ln(1 + x)) - 1, where x is the mean over seeds. This shifted
    geometric mean keeps any one MDP from dominating, and equals x on a single MDP.

    Attributes:
        table: A row for each agent and value of `per`, best first: its setting, and its score with
            a 95% confidence interval. That is over seeds, and does not generalise to other MDPs.
            `never learned` counts the test runs that `analysis.never_learned` finds.
        agents: The tuned agents, by label, as a sweep takes them. With `per`, each is a mapping
            from its values, as in `agents["RMax"][0.9]`.
        runs: Their runs in the test round, as `sweep` returns them. Each agent is one series.
        tried: Each setting of the search, with its score on the search's seeds.
        measure: The name of the measure that was optimised.
        per: The axes at whose values the agents were tuned separately.
        constants: The selected `value` of each `agent` and `parameter`, at each value of `per`.
    """

    table: pd.DataFrame
    agents: dict[str, Any]
    runs: xr.Dataset
    tried: pd.DataFrame
    measure: str
    per: tuple[str, ...] = ()
    constants: pd.DataFrame = dataclasses.field(default_factory=pd.DataFrame)

    def plot(self, ax: Any = None) -> Any:
        """Draw the mistakes against γ or ε if tuned per that, or else each mean on each MDP.

        Args:
            ax: Where to draw; by default on a new pyplot figure.

        Returns:
            The Axes. `plots.caption` gives its caption.
        """
        from ucbms_jax.plots import captions, rankings, scaling  # matplotlib is slow to import

        if self._scaling_axis:
            ax = scaling(self.runs, self._scaling_axis, ax)
            where = " and ".join(_SYMBOLS[axis][:1] or "MDP" for axis in self.per)
            captions.describe(ax, f"Each agent was tuned at each {where}, on other seeds.")
            return ax
        texts = self.table["setting"] + [
            f" for {one}" * bool(one) for one in self._places(self.table)
        ]
        settings = texts.groupby(self.table["agent"], sort=False).agg(" and ".join)
        runs = self.runs.sel(agent=settings.index.tolist())
        return rankings.ranking(runs, self.measure, settings.tolist(), ax)

    def plot_constants(self, ax: Any = None) -> Any:
        """Draw the selected constants against 1/(1-γ), or else 1/ε, if tuned per that.

        Args:
            ax: Where to draw; by default on a new pyplot figure.

        Returns:
            The Axes. `plots.caption` gives its caption.
        """
        from ucbms_jax.plots import rankings

        if not self._axis:
            raise InputError('this needs agents that were tuned per "gamma" or "epsilon"')
        others = self._places(self.constants.drop(columns=self._axis))
        return rankings.selected_constants(
            self.runs, self.constants.assign(at=others), self._axis, ax
        )

    @property
    def _axis(self) -> str | None:
        return next((a for a in self.per if a != "mdp" and self.runs.sizes[a] > 1), None)

    @property
    def _scaling_axis(self) -> str | None:
        has_mistakes = (
            self.measure == "mistakes" and (self.runs["mistakes"].median("seed") > 0).any()
        )
        return self._axis if has_mistakes else None

    def _places(self, table: pd.DataFrame) -> list[str]:
        """Each row's values of `per`, as text."""
        axes = [axis for axis in self.per if axis in table]
        return [
            ", ".join(_SYMBOLS[axis] + as_typed(row[axis]) for axis in axes)
            for row in table.to_dict("records")
        ]

    def _constants_table(self) -> pd.DataFrame:
        """`constants`, with a column for each value of `per`."""
        rows: dict[Any, dict[str, str]] = {}
        for one, place in zip(
            self.constants.itertuples(), self._places(self.constants), strict=True
        ):
            row = {"agent": one.agent, "parameter": one.parameter}
            rows.setdefault(tuple(row.values()), row)[place] = as_typed(one.value)
        return pd.DataFrame(list(rows.values()))

    def __repr__(self) -> str:
        pooled = [dim for dim in ("mdp", "gamma", "epsilon") if dim not in self.per]
        cases, over = self.runs["done"].isel(agent=0, seed=0).count(pooled).max().item(), ""
        if cases > 1:
            over = f", then geometric mean over {cases} combinations of MDP, gamma and epsilon"
        steps = (
            f"{'up to ' * bool(self.runs.attrs.get('until'))}{numeral(self.runs.attrs['steps'])}"
        )
        parts = [
            f"{self.measure} after {steps} steps at gamma = {listed(self.runs['gamma'].values)} "
            f"and epsilon = {listed(self.runs['epsilon'].values)} (mean of "
            f"{counted(self.runs.sizes['seed'], 'fresh seed')}{over}):",
            printed(self.table, is_brief=True),
        ]
        if self.per and len(self.constants):
            parts += ["\nSelected constants:", self._constants_table().to_string(index=False)]
        if self._scaling_axis:
            parts += ["", printed(analysis.scaling_table(self.runs, self._scaling_axis), True)]
        return "\n".join(parts)


def write_tuning(result: Tuning, folder: Path) -> None:
    from ucbms_jax import plots

    tables = {"tuning": result.table}
    size = (4.8, 3.6 if result._scaling_axis else 2 + 0.4 * len(result.agents))
    figures = {"tuning": result.plot(plots.new_axes(size))}
    if result.per and len(result.constants):
        tables["constants"] = result._constants_table()
        with suppress(InputError):  # there is no axis to plot against, or no number to plot
            figures["constants"] = result.plot_constants(plots.new_axes())
    if result._scaling_axis:
        tables["scaling"] = analysis.scaling_table(result.runs, result._scaling_axis)
    with sparing(path := folder / "tried.csv"):
        analysis.to_csv(result.tried, path)
    for name, table in tables.items():
        write_table(table, folder, name)
    for name, ax in figures.items():
        plots.style.write_figure(ax, folder, name)
