"""`tune`: a search, a validation round and a verdict on fresh seeds. Each is a sweep."""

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
from ucbms_jax._util.storage import replacing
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
from ucbms_jax.results.reading import epsilon_statement, final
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
    """Each agent's chosen setting, and how it did on seeds that played no part in the choice.

    A score is the geometric mean over the MDPs of 1 + the mean over seeds, less 1. So no one MDP
    decides it, and on a single MDP it is the plain mean.

    Attributes:
        table: A row for each agent, best first: its setting, and its score with a 95% interval.
            The interval is over seeds, and does not extend to other MDPs.
        agents: The tuned agents, by label.
        runs: Their runs on the fresh seeds, as `sweep` gives them.
        tried: Each setting of the search, with its score on the search's seeds.
        measure: What was scored.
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
        over = f", as a geometric mean over {cases} cases" if cases > 1 else ""
        heading = (
            f"{self.measure} after {numeral(self.runs.attrs['steps'])} steps at gamma = "
            f"{listed(self.runs['gamma'].values)}, on "
            f"{counted(self.runs.sizes['seed'], 'fresh seed')}{over}:"
        )
        lines = texts.replace("", "-").to_string(index=False), *notes
        return "\n".join([heading, *lines, epsilon_statement(self.runs)])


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

    Each tries `budget` settings: a quarter at random, and then neighbours of the best so far. Its
    best few run again on other seeds, and the winner of that validation round on fresh ones.

    Args:
        agents: As in a sweep: names, classes, agents, or tables such as
            `{"name": Mine, "rate": [0.1, 0.3, 1]}`. A list is a range, and a single value is held
            fixed. With no list, a built-in agent or its variant has its own ranges, and a custom
            agent's `caution` is tried over three decades on either side of its value.
        mdps: As in a sweep. An agent gets one setting for them all.
        steps: The length of each run.
        out: A folder, from which the same call resumes. It also gets the table as tuning.csv and
            tuning.tex, the figure as tuning.png and tuning.pdf, and its caption as tuning.txt.
        measure: "mistakes", "regret", "gap_regret", "average_regret", "pseudo_regret" or
            "suboptimality" at the last step, to minimise; or "reward", to maximise.
        budget: The settings that each agent tries, or all of them if it has fewer.
        finalists: How many of them go to the validation round.
        seeds: How many the search, the validation round and the verdict have. None is shared.
        gamma: As in a sweep; by default that of the MDPs, if they are objects.
        epsilon: As in a sweep; by default that of the agents if they are objects, or else 0.1.
        record: More to record in the fresh runs.
        engine: As for `simulate`.
        progress: Whether to show bars; by default in a terminal or a notebook.

    Returns:
        A `Tuning`, with the `table`, the tuned `agents` and their fresh `runs`.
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
            """Infinite for a setting whose runs fail, as a custom agent's may diverge."""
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
        winners = [
            min((t for t in trials if t[0] is one), key=costs.__getitem__) for one in searches
        ]
        chosen = [search.entry(point, search.label) for search, point in winners]
        fresh = sweep(study("fresh", chosen, extras), folder / "fresh", progress=progress)

    table = _table(winners, [sign * costs[winner] for winner in winners], fresh, measure)
    tried = [
        {"agent": search.label, "setting": search.as_text(point), measure: sign * cost}
        for search in searches
        for point, cost in search.costs.items()
    ]
    own = {"epsilon": fresh["epsilon"].item()} if fresh.sizes["epsilon"] == 1 else {}
    tuned = {search.label: search.agent(point, **own) for search, point in winners}
    table = table.sort_values(measure, ascending=sign > 0, kind="stable", ignore_index=True)
    result = Tuning(table, tuned, fresh, pd.DataFrame(tried), measure)
    if out is not None:
        _write(result, folder)
    for search, point in winners:
        for key, side in search.edges(point).items():
            setting = f"{key}={numeral(search.setting(point)[key])}"
            why = f"no {side} value was tried, so it may be under-tuned"
            remedy = "widen its range, or raise the budget"
            notify(RangeEdgeNotice(f"{search.label} is best at {setting}, and {why}; {remedy}"))
    return result


def _seeds_of_rounds(seeds: Any) -> dict[str, dict[str, int]]:
    """A round's first seed stays put as the counts change, so that its runs can be kept."""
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
    """[agents, seeds, cases], at the last step."""
    values = final(runs, name).transpose("agent", "seed", ...).values
    return values.reshape(*values.shape[:2], -1).astype(float)


def _mean_logarithm(totals: NDArray[Any]) -> Any:
    """Over the cases, of the means over seeds. It is odd, as an average regret has a sign."""
    means = totals.mean(axis=0)
    return np.mean(np.sign(means) * np.log1p(abs(means)))


def _exponential(logarithms: Any) -> Any:
    return np.sign(logarithms) * np.expm1(np.abs(logarithms))


def _scores(runs: xr.Dataset, name: str) -> NDArray[Any]:
    """Each agent's; NaN if a run is missing."""
    return np.asarray(_exponential([_mean_logarithm(totals) for totals in _totals(runs, name)]))


def _intervals(runs: xr.Dataset, name: str) -> Iterable[tuple[float, float]]:
    """Of each agent's score."""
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
    winners: Sequence[_Trial], validated: Sequence[float], fresh: xr.Dataset, measure: str
) -> pd.DataFrame:
    table = pd.DataFrame(
        [(s.label, s.as_text(p)) for s, p in winners], columns=["agent", "setting"]
    )
    table[measure] = _scores(fresh, measure)
    table[[LOW, HIGH]] = list(_intervals(fresh, measure))
    table["in validation"] = validated
    for other in _RECORDED:
        if other in fresh and other != measure:
            table[other] = _scores(fresh, other)
    table["tried"] = [len(search.costs) for search, _ in winners]
    notes = []
    for (search, point), low in zip(winners, table[LOW], strict=True):
        own = [f"no {side} {key} was tried" for key, side in search.edges(point).items()]
        if measure == "mistakes" and not fresh["settled"].sel(agent=search.label).all():
            own.append("some counts are unsettled, so this ranks runs of this length only")
        if np.isnan(low):
            own.append(f"an interval needs {least_seeds(fresh[measure])} seeds that differ")
        notes.append("; ".join(own))
    return table.assign(note=notes)


def _write(result: Tuning, folder: Path) -> None:
    from ucbms_jax import plots

    analysis.to_csv(result.table, folder / "tuning.csv")
    analysis.to_csv(result.tried, folder / "tried.csv")
    ax = result.plot(plots.new_axes((4.8, 2 + 0.4 * len(result.table))))
    for kind, text in ("tex", analysis.to_latex(result.table)), ("txt", f"{plots.caption(ax)}\n"):
        with replacing(folder / f"tuning.{kind}") as file:
            file.write(text.encode())
    for kind in "png", "pdf":
        plots.save(ax, folder / f"tuning.{kind}")
