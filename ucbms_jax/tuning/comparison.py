"""`tune`: a search, a validation round and a test round on fresh seeds. Each is a sweep."""

import dataclasses
import os
import tempfile
import warnings
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from ucbms_jax import analysis
from ucbms_jax._util.numerals import counted, listed, numeral
from ucbms_jax._util.storage import sparing, write_sparing
from ucbms_jax.agents import Agent
from ucbms_jax.analysis import intervals
from ucbms_jax.analysis.statistics import least_seeds
from ucbms_jax.analysis.table_text import HIGH, LOW, as_text, condensed
from ucbms_jax.errors import (
    InputError,
    LittleLearningNotice,
    Notice,
    OffPolicyNotice,
    RangeEdgeNotice,
    SweepError,
    check_choice,
    check_count,
    notify,
)
from ucbms_jax.results.reading import final
from ucbms_jax.simulation.options import RECORDS
from ucbms_jax.sweeps import Study, run_sweep, sweep
from ucbms_jax.sweeps.driver import results_of
from ucbms_jax.tuning.grid import GridSearch, Point, searches_of

_RECORDED = ("gap_regret", "average_regret", "pseudo_regret", "suboptimality")
MEASURES = ("mistakes", "regret", "reward", *_RECORDED)
MOST_BUDGET = 10_000
_Trial = tuple[GridSearch, Point]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tuning:
    """Each agent's selected hyperparameter setting, and its score on held-out seeds.

    The score is exp(mean over MDPs of ln(1 + x)) - 1, where x is the mean over seeds. This shifted
    geometric mean keeps any one MDP from dominating, and equals x on a single MDP.

    Attributes:
        table: A row for each agent, best first: its setting, and its score with a 95% confidence
            interval. The interval is over seeds, and does not generalise to other MDPs.
        agents: The tuned agents, by label.
        runs: Their runs in the test round, as `sweep` returns them.
        tried: Each setting of the search, with its score on the search's seeds.
        measure: The name of the measure that was optimised.
    """

    table: pd.DataFrame
    agents: dict[str, Agent[Any]]
    runs: xr.Dataset
    tried: pd.DataFrame
    measure: str

    def plot(self, ax: Any = None) -> Any:
        """Draw each tuned agent's mean on each MDP.

        Args:
            ax: Where to draw; by default on a new pyplot figure.

        Returns:
            The Axes. `plots.caption` gives its caption.
        """
        from ucbms_jax.plots.rankings import ranking  # matplotlib is slow to import

        runs = self.runs.sel(agent=self.table["agent"].tolist())
        return ranking(runs, self.measure, self.table["setting"].tolist(), ax)

    def __repr__(self) -> str:
        texts, notes = condensed(as_text(self.table))
        cases = self.runs.sizes["mdp"] * self.runs.sizes["gamma"] * self.runs.sizes["epsilon"]
        over = ""
        if cases > 1:
            over = f", then geometric mean over {cases} combinations of MDP, gamma and epsilon"
        heading = (
            f"{self.measure} after {numeral(self.runs.attrs['steps'])} steps at gamma = "
            f"{listed(self.runs['gamma'].values)} and epsilon = "
            f"{listed(self.runs['epsilon'].values)} (mean of "
            f"{counted(self.runs.sizes['seed'], 'fresh seed')}{over}):"
        )
        return "\n".join([heading, texts.replace("", "-").to_string(index=False), *notes])


def tune(
    agents: Any,
    mdps: Any,
    steps: int | float,
    out: str | os.PathLike[str] | None = None,
    *,
    measure: str = "mistakes",
    budget: int = 30,
    finalists: int = 6,
    seeds: Sequence[int] = (8, 48, 64),
    gamma: Any = None,
    epsilon: Any = None,
    record: str | Iterable[str] = (),
    engine: str = "auto",
    progress: bool | None = None,
) -> Tuning:
    """Tune agents with an equal budget, and compare them on fresh seeds.

    Each agent tries `budget` hyperparameter settings: a quarter at random, and then neighbours of
    the best so far. A validation round reruns the best few on other seeds and selects one. A test
    round evaluates that setting on fresh seeds.

    Args:
        agents: As in a sweep: names, classes, agents, or tables such as
            `{"name": Mine, "rate": [0.1, 0.3, 1]}`. A list is a range, and a single value is held
            fixed. With no list, a built-in agent or a subclass of one uses its default ranges. For
            a custom agent, the main hyperparameter (named by `caution`) is searched over three
            decades on either side of its value.
        mdps: As in a sweep. One setting is selected for all the MDPs together.
        steps: The length of each run.
        out: A folder for the runs; repeating the call resumes from it. The table is written there
            as tuning.csv and tuning.tex, the figure as tuning.png and tuning.pdf, and its caption
            as tuning.txt.
        measure: "mistakes", "regret", "gap_regret", "average_regret", "pseudo_regret" or
            "suboptimality" at the last step, to minimise; or "reward", to maximise.
        budget: The number of settings that each agent tries, unless its grid has fewer.
        finalists: How many of them go to the validation round.
        seeds: The numbers of seeds for the search, validation and test rounds. They are disjoint.
        gamma: As in a sweep; by default that of the MDPs, if they are objects.
        epsilon: As in a sweep; by default that of the agents if they are objects, or else 0.1.
        record: Extra variables to record in the test round.
        engine: As for `simulate`.
        progress: Whether to show progress bars; by default in a terminal or a notebook.

    Returns:
        A `Tuning`, with the `table`, the tuned `agents` and their test `runs`.
    """
    check_choice("measure", measure, MEASURES)
    searches = searches_of(agents, check_count("budget", budget, 1, MOST_BUDGET))
    finalists, rounds = check_count("finalists", finalists), _seeds_of_rounds(seeds)
    needed = [measure] if measure in _RECORDED else []
    extras = [record] if isinstance(record, str) else list(record)
    extras = [check_choice("record", name, RECORDS) for name in extras]
    shared = {"mdps": mdps, "steps": steps, "gamma": gamma, "epsilon": epsilon, "engine": engine}
    shared = {key: value for key, value in shared.items() if value is not None}
    sign = -1 if measure == "reward" else 1

    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()) if out is None else out)

        def study(name: str, entries: list[dict[str, Any]], more: Sequence[str] = ()) -> Study:
            own = {"agents": entries, "seeds": rounds[name], "record": [*needed, *more]}
            return Study.load(shared | own)

        def costs_of(name: str, trials: Sequence[_Trial]) -> list[float]:
            """Each trial's cost; infinite if its runs fail, as when a custom agent diverges."""
            entries = [s.entry(point, f"{s.label}: {s.as_text(point)}") for s, point in trials]
            failure, is_first = None, not searches[0].costs
            with warnings.catch_warnings():
                for expected in (LittleLearningNotice, OffPolicyNotice) if is_first else (Notice,):
                    warnings.simplefilter("ignore", expected)
                try:
                    run_sweep(tried := study(name, entries), folder / name, progress=progress)
                except SweepError as error:
                    failure = error
                warnings.simplefilter("ignore", Notice)
                runs = results_of(tried, folder / name)
            if failure and measure not in runs:
                raise failure
            if failure:
                notify(f"settings whose runs fail rank last: {failure}")
            return [np.nan_to_num(sign * s, nan=np.inf) for s in _scores(runs, measure)]

        while trials := [(search, point) for search in searches for point in search.next_points()]:
            for (search, point), cost in zip(trials, costs_of("search", trials), strict=True):
                search.costs[point] = cost
        trials = [(search, point) for search in searches for point in search.ranked()[:finalists]]
        costs = dict(zip(trials, costs_of("play_off", trials), strict=True))
        selected = [
            min((t for t in trials if t[0] is one), key=costs.__getitem__) for one in searches
        ]
        chosen = [search.entry(point, search.label) for search, point in selected]
        fresh = sweep(study("fresh", chosen, extras), folder / "fresh", progress=progress)

    table = _table(selected, [sign * costs[trial] for trial in selected], fresh, measure)
    tried = [
        {"agent": search.label, "setting": search.as_text(point), measure: sign * cost}
        for search in searches
        for point, cost in search.costs.items()
    ]
    own = {"epsilon": fresh["epsilon"].item()} if fresh.sizes["epsilon"] == 1 else {}
    tuned = {search.label: search.agent(point, **own) for search, point in selected}
    table = table.sort_values(measure, ascending=sign > 0, kind="stable", ignore_index=True)
    result = Tuning(table, tuned, fresh, pd.DataFrame(tried), measure)
    if out is not None:
        _write(result, folder)
    for search, point in selected:
        for key, side in search.edges(point).items():
            setting = f"{key}={numeral(search.setting(point)[key])}"
            why = f"no {side} value was tried, so it may be under-tuned"
            remedy = "widen its range, or raise the budget"
            notify(RangeEdgeNotice(f"{search.label} is best at {setting}, and {why}; {remedy}"))
    return result


def _seeds_of_rounds(seeds: Any) -> dict[str, dict[str, int]]:
    """Each round's seeds. First seeds are fixed where possible, so stored runs can be reused."""
    if np.shape(seeds) != (3,):
        raise InputError(f"seeds must be three counts, such as (8, 48, 64), got {seeds!r}")
    rounds, first = {}, 0
    for name, usual, count in zip(
        ("search", "play_off", "fresh"), (0, 100, 1000), seeds, strict=True
    ):
        rounds[name] = {"first": (first := max(first, usual)), "count": check_count("seeds", count)}
        first += rounds[name]["count"]
    return rounds


def _totals(runs: xr.Dataset, name: str) -> NDArray[Any]:
    """Final values as [agents, seeds, cases]. A case is a combination of MDP, γ and ε."""
    values = final(runs, name).transpose("agent", "seed", ...).values
    return values.reshape(*values.shape[:2], -1).astype(float)


def _mean_logarithm(totals: NDArray[Any]) -> Any:
    """The mean over cases of sign(x)·ln(1 + |x|), where x is the mean over seeds.

    The sign is kept because average regret can be negative.
    """
    means = totals.mean(axis=0)
    return np.mean(np.sign(means) * np.log1p(abs(means)))


def _exponential(logarithms: Any) -> Any:
    return np.sign(logarithms) * np.expm1(np.abs(logarithms))


def _scores(runs: xr.Dataset, name: str) -> NDArray[Any]:
    """Each agent's score; NaN if a run is missing."""
    return np.asarray(_exponential([_mean_logarithm(totals) for totals in _totals(runs, name)]))


def _intervals(runs: xr.Dataset, name: str) -> Iterable[tuple[float, float]]:
    """The 95% confidence interval of each agent's score."""
    least = least_seeds(final(runs, name))
    for totals in _totals(runs, name):
        if np.isnan(totals).any():
            yield np.nan, np.nan
            continue
        means, logarithm = totals.mean(axis=0), _mean_logarithm(totals)
        if len(means) == 1:  # the mean's own interval
            low, high = intervals.about(_exponential(logarithm), totals[:, 0], least)
        else:
            influences = ((totals - means) / (1 + abs(means))).mean(axis=1)
            low, high = _exponential(intervals.about(logarithm, influences, least))
        if name in ("mistakes", "reward"):  # a step adds at most 1
            high = np.minimum(high, runs.attrs["steps"])
        yield low if totals.min() < 0 else np.maximum(low, 0), high


def _table(
    selected: Sequence[_Trial], validated: Sequence[float], fresh: xr.Dataset, measure: str
) -> pd.DataFrame:
    table = pd.DataFrame(
        [(s.label, s.as_text(p)) for s, p in selected], columns=["agent", "setting"]
    )
    table[measure] = _scores(fresh, measure)
    table[[LOW, HIGH]] = list(_intervals(fresh, measure))
    table["in validation"] = validated
    for other in _RECORDED:
        if other in fresh and other != measure:
            table[other] = _scores(fresh, other)
    table["tried"] = [len(search.costs) for search, _ in selected]
    notes, least = [], least_seeds(fresh[measure])
    for (search, point), low in zip(selected, table[LOW], strict=True):
        own = [f"no {side} {key} was tried" for key, side in search.edges(point).items()]
        if measure == "mistakes" and not fresh["settled"].sel(agent=search.label).all():
            own.append(
                "some counts are unsettled, so the ranking holds only for runs of this length"
            )
        if failed := _failures(fresh.sel(agent=search.label)):
            own.append(f"on {failed}, most runs make mistakes on over 90% of their steps")
        if fresh.sizes["seed"] < least:
            own.append(f"an interval needs {least} seeds")
        elif np.isnan(low):
            own.append("there is no interval, as all seeds gave the same value")
        notes.append("; ".join(own))
    return table.assign(note=notes)


def _failures(runs: xr.Dataset) -> str:
    """The MDPs on which one agent hardly learns, which a geometric mean over MDPs can hide."""
    fails = final(runs, "mistakes").median("seed") > 0.9 * float(runs["step"].max())
    return " and ".join(mdp for mdp in runs["mdp"].values.tolist() if fails.sel(mdp=mdp).any())


def _write(result: Tuning, folder: Path) -> None:
    from ucbms_jax import plots

    for name, table in ("tuning", result.table), ("tried", result.tried):
        with sparing(path := folder / f"{name}.csv"):
            analysis.to_csv(table, path)
    ax = result.plot(plots.new_axes((4.8, 2 + 0.4 * len(result.table))))
    write_sparing(folder / "tuning.tex", analysis.to_latex(result.table))
    write_sparing(folder / "tuning.txt", f"{plots.caption(ax)}\n")
    for kind in "png", "pdf":
        with sparing(path := folder / f"tuning.{kind}"):
            plots.save(ax, path)
