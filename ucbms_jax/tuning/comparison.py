"""`tune`: a search, a validation round and a test round on fresh seeds. Each is a sweep."""

import itertools
import os
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from ucbms_jax._util.numerals import as_typed, numeral
from ucbms_jax.agents import Agent
from ucbms_jax.analysis import intervals
from ucbms_jax.analysis.statistics import least_seeds
from ucbms_jax.analysis.table_text import HIGH, LOW
from ucbms_jax.engines.scoring import MAX_SCORED_STATES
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
from ucbms_jax.families import is_family
from ucbms_jax.measures import costs
from ucbms_jax.measures.custom import Record
from ucbms_jax.results.naming import distinct
from ucbms_jax.results.reading import can_tell_learning, count_never_learned, final, never_learned
from ucbms_jax.simulation.options import as_list
from ucbms_jax.sweeps import Study, run_sweep, sweep
from ucbms_jax.sweeps.config import DIMS, Case
from ucbms_jax.sweeps.driver import results_of
from ucbms_jax.sweeps.store import Store, manifest_of
from ucbms_jax.tuning.grid import GridSearch, Point, searches_of
from ucbms_jax.tuning.result import Selected, Tuning, write_tuning

MOST_BUDGET = 10_000
_CASE_DIMS = DIMS[1:]
_MOST_TIES_NAMED = 2


class _Trial(NamedTuple):
    search: GridSearch
    point: Point

    @property
    def text(self) -> str:
        return self.search.as_text(self.point)

    def agent(self, case: Case) -> Agent[Any]:
        return self.search.agent(self.point, case[1], epsilon=case[2])


class _Choice(NamedTuple):
    """One agent's selected setting, for one value of each axis in `per`."""

    trial: _Trial
    only: dict[str, Any]  # those values
    cost: float  # in the validation round
    ties: list[_Trial]  # the other settings that did just as well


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
    per: str | Iterable[str] | None = None,
    until: Literal["settled"] | None = None,
    record: Record = (),
    engine: str = "auto",
    score: Literal[True, "mistakes"] = True,
    progress: bool | None = None,
) -> Tuning:
    """Tune agents with an equal budget, and compare them on fresh seeds.

    Each agent tries `budget` hyperparameter settings, from its best known one towards better ones.
    A validation round reruns the best few on other seeds and selects one. A test round evaluates
    that setting on fresh seeds.

    Args:
        agents: As in a sweep: names, classes, agents, functions, or tables such as
            `{"name": Mine, "rate": [0.1, 0.3, 1]}`. A list or an array is a range, and a single
            value is held fixed. With no range, a built-in agent or a subclass of one uses its
            default ranges, and a function is run as it is. For a custom agent, the main
            hyperparameter (named by `caution`) is searched over three decades on either side of
            its value.
        mdps: As in a sweep.
        steps: The length of each run.
        out: A folder for the runs; repeating the call resumes from it. The table is written there
            as tuning.csv and tuning.tex, the figure as tuning.png and tuning.pdf, and its caption
            as tuning.txt. With `per`, so are the selected constants and any scaling table.
        measure: "mistakes", "regret", "gap_regret", "average_regret", "pseudo_regret" or
            "suboptimality" at the last step, to minimise; or "reward", to maximise.
        budget: The number of settings in each search, unless the agent's grid has fewer.
        finalists: How many of them go to the validation round.
        seeds: The numbers of seeds for the search, validation and test rounds. They are disjoint.
        gamma: As in a sweep; by default that of the MDPs, if they are objects.
        epsilon: As in a sweep; by default that of the agents if they are objects, or else 0.1.
        per: "gamma", "epsilon", "mdp", or a list of them: tune separately at each of their values.
            By default one setting is selected for all of them together.
        until: "settled" stops each run once it has settled. The measure must then be "mistakes".
        record: Extra variables to record in the test round, as for `simulate`.
        engine: As for `simulate`.
        score: "mistakes" leaves out regret, and is faster on large MDPs.
        progress: Whether to show progress bars; by default in a terminal or a notebook.

    Returns:
        A `Tuning`, with the `table`, the tuned `agents` and their test `runs`.
    """
    check_choice("measure", measure, ["mistakes", "regret", "reward", *costs()])
    if measure != "mistakes" and until is not None:
        raise InputError(f"a run that `until` has stopped has no final {measure}; leave one out")
    if not score:
        raise InputError(f'score must be true or "mistakes", got {score!r}')
    searches = searches_of(agents, check_count("budget", budget, 1, MOST_BUDGET))
    finalists, rounds = check_count("finalists", finalists), _seeds_of_rounds(seeds)
    needed = [measure] if measure in costs() else []
    extras = as_list(record)
    asked = {check_choice("per", axis, _CASE_DIMS) for axis in as_list(per or ())}
    axes = tuple(axis for axis in _CASE_DIMS if axis in asked)
    config = {"mdps": mdps, "steps": steps, "gamma": gamma, "epsilon": epsilon, "until": until}
    config = {key: value for key, value in config.items() if value is not None}
    config |= {"engine": engine, "seeds": rounds["search"], "record": [*needed, *extras]}
    config |= {} if score is True else {"score": score}
    whole = Study.load(config, agents=[search.entry(search.known) for search in searches])
    if measure == "regret" and any(entry.cell.score is not True for entry in whole.entries):
        raise InputError(
            f'regret is left out with score="mistakes", and above {numeral(MAX_SCORED_STATES)} '
            "states; tune for mistakes or gap_regret"
        )
    for search, its_gamma, its_epsilon in itertools.product(
        searches, whole.grid["gamma"], whole.grid["epsilon"]
    ):
        if is_family(search.source):
            search.check_ranges(its_gamma, epsilon=its_epsilon)
    sign = -1 if measure == "reward" else 1

    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()) if out is None else out)

        def study_of(only: dict[str, Any], name: str, trials: Sequence[_Trial]) -> Study:
            labels = distinct([f"{trial.search.label}: {trial.text}" for trial in trials])
            listed = {label: trial.agent for label, trial in zip(labels, trials, strict=True)}
            return whole._with_agents(listed, only, seeds=rounds[name], record=needed)

        def costs_of(only: dict[str, Any], name: str, trials: Sequence[_Trial]) -> list[float]:
            """Each trial's cost; infinite if its runs fail, as when a custom agent diverges."""
            failure, is_first = None, not trials[0].search.costs
            with warnings.catch_warnings():
                for expected in (LittleLearningNotice, OffPolicyNotice) if is_first else (Notice,):
                    warnings.simplefilter("ignore", expected)
                study = study_of(only, name, trials)
                try:
                    run_sweep(study, folder / name, progress=progress)
                except SweepError as error:
                    failure = error
                warnings.simplefilter("ignore", Notice)
                runs = results_of(study, folder / name)
            if failure:
                notify(f"settings whose runs fail rank last: {failure}")
            scores = _scores(runs, measure) if measure in runs else np.full(len(trials), np.nan)
            return [np.nan_to_num(sign * score, nan=np.inf) for score in scores]

        choices: list[_Choice] = []
        for values in itertools.product(*(whole.grid[axis] for axis in axes)):
            only, latest = dict(zip(axes, values, strict=True)), choices[-len(searches) :]
            onward = [s.from_point(c.trial.point) for s, c in zip(searches, latest, strict=False)]
            choices += _select(onward or searches, only, finalists, partial(costs_of, only))
        if out is not None:  # so that the folder opens as the whole search, and not its last round
            everything = [_Trial(s, point) for s in onward or searches for point in s.costs]
            searched = study_of(only, "search", everything)
            Store(folder / "search").begin(searched, manifest_of(searched))
        by_agent = {s.label: choices[k :: len(searches)] for k, s in enumerate(searches)}
        chosen = {label: partial(_agent_for, some) for label, some in by_agent.items()}
        test = whole._with_agents(chosen, {}, seeds=rounds["fresh"])
        fresh = sweep(test, folder / "fresh", progress=progress)

    rows = [_row(one, fresh, measure, sign) for one in choices]
    # Within each value of `per`, the best agent is first.
    order = np.lexsort(
        ([sign * row[measure] for row in rows], np.arange(len(rows)) // len(searches))
    )
    tried = [
        {"agent": search.label, **only, "setting": search.as_text(point), measure: sign * cost}
        for (search, _), only, *_ in choices
        for point, cost in search.costs.items()
    ]
    constants = [
        {"agent": search.label, "parameter": key, **only, "value": value}
        for some in by_agent.values()
        for (search, point), only, *_ in some
        for key, value in search.setting(point).items()
    ]
    result = Tuning(
        pd.DataFrame([rows[index] for index in order]),
        {label: _reusable(some, whole.grid) for label, some in by_agent.items()},
        fresh,
        pd.DataFrame(tried),
        measure,
        axes,
        pd.DataFrame(constants, columns=["agent", "parameter", *axes, "value"], dtype=object),
    )
    if out is not None:
        write_tuning(result, folder)
    for one in choices:
        for notice in _notices(one, fresh):
            notify(notice)
    return result


def _select(
    searches: Sequence[GridSearch],
    only: dict[str, Any],
    finalists: int,
    costs_of: Callable[[str, Sequence[_Trial]], list[float]],
) -> Iterator[_Choice]:
    """Run the searches and their validation round."""
    while trials := [
        _Trial(search, point) for search in searches for point in search.next_points()
    ]:
        for (search, point), cost in zip(trials, costs_of("search", trials), strict=True):
            search.costs[point] = cost
    trials = [_Trial(search, point) for search in searches for point in search.ranked()[:finalists]]
    costs = dict(zip(trials, costs_of("play_off", trials), strict=True))
    for search in searches:
        best = min((trial for trial in trials if trial.search is search), key=costs.__getitem__)
        others = (_Trial(search, point) for point in search.costs if point != best.point)
        ties = [
            other
            for other in others
            if search.costs[other.point] == search.costs[best.point]
            and costs.get(other, costs[best]) == costs[best]
        ]
        yield _Choice(best, only, costs[best], ties)


def _agent_for(choices: Sequence[_Choice], case: Case) -> Agent[Any]:
    place = dict(zip(_CASE_DIMS, case, strict=True)).items()
    return next(one for one in choices if one.only.items() <= place).trial.agent(case)


def _reusable(choices: Sequence[_Choice], grid: Mapping[str, list[Any]]) -> Any:
    """One entry of `Tuning.agents`."""

    def agent(trial: _Trial, only: dict[str, Any]) -> Any:
        (search, point), places = trial, {**grid, **{dim: [one] for dim, one in only.items()}}
        gammas, epsilons = places["gamma"], places["epsilon"]
        if is_family(search.source) and len(gammas) * len(epsilons) > 1:
            return partial(search.source, **search.parameters | search.setting(point))
        return search.agent(
            point, gammas[0], **{"epsilon": epsilons[0]} if len(epsilons) == 1 else {}
        )

    found = {tuple(one.only.values()): agent(one.trial, one.only) for one in choices}
    return Selected(tuple(choices[0].only), found) if choices[0].only else found[()]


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


def _interval(runs: xr.Dataset, name: str) -> tuple[float, float]:
    """The 95% confidence interval of one agent's score."""
    [totals], least = _totals(runs, name), least_seeds(final(runs, name))
    if np.isnan(totals).any():
        return np.nan, np.nan
    means, logarithm = totals.mean(axis=0), _mean_logarithm(totals)
    if len(means) == 1:  # the mean's own interval
        low, high = intervals.about(_exponential(logarithm), totals[:, 0], least)
    else:
        influences = ((totals - means) / (1 + abs(means))).mean(axis=1)
        low, high = _exponential(intervals.about(logarithm, influences, least))
    if name in ("mistakes", "reward"):  # a step adds at most 1
        high = np.minimum(high, runs.attrs["steps"])
    return low if totals.min() < 0 else np.maximum(low, 0), high


def _runs_of(choice: _Choice, fresh: xr.Dataset) -> xr.Dataset:
    place = {"agent": choice.trial.search.label, **choice.only}
    return fresh.sel({dim: [label] for dim, label in place.items()})


def _row(choice: _Choice, fresh: xr.Dataset, measure: str, sign: int) -> dict[str, Any]:
    (search, point), runs = choice.trial, _runs_of(choice, fresh)
    row = {"agent": search.label, **choice.only, "setting": choice.trial.text}
    row[measure] = _scores(runs, measure).item()
    row[LOW], row[HIGH] = _interval(runs, measure)
    row["in validation"] = sign * choice.cost
    row |= {k: _scores(runs, k).item() for k in costs() if k in runs and k != measure}

    notes = [f"no {side} {key} was tried" for key, side in search.edges(point).items()]
    notes += ["the search may still have been improving"] * search.is_improving
    notes += ["it has no range, so it was not tuned"] * (not search.axes)
    if ties := [trial.text for trial in choice.ties]:
        named = (
            " and ".join(ties) if len(ties) <= _MOST_TIES_NAMED else f"{len(ties)} other settings"
        )
        notes.append(f"it ties with {named}")
    if measure == "mistakes" and not runs["settled"].all():
        notes.append("some counts are unsettled, so the ranking holds only for runs of this length")
    if failed := _hardly_learns_on(runs):
        notes.append(failed)
    if runs.sizes["seed"] < (least := least_seeds(runs[measure])):
        notes.append(f"an interval needs {least} seeds")
    elif np.isnan(row[LOW]):
        notes.append("there is no interval, as all seeds gave the same value")
    row |= {"tried": len(search.costs), "never learned": count_never_learned(runs)}
    return row | {"note": "; ".join(notes)}


def _hardly_learns_on(runs: xr.Dataset) -> str:
    """Name the MDPs on which one agent hardly learns, which a geometric mean over MDPs can hide."""
    kinds = {"on over 90% of their steps": final(runs) > 0.9 * float(runs["step"].max())}
    if can_tell_learning(runs):
        kinds["as often at the end as before"] = never_learned(runs)
    for how, fails in kinds.items():
        most = fails.mean("seed") > 0.5
        if names := [mdp for mdp in runs["mdp"].values.tolist() if most.sel(mdp=mdp).any()]:
            return f"on {' and '.join(names)}, most runs make mistakes {how}"
    return ""


def _notices(choice: _Choice, fresh: xr.Dataset) -> Iterator[Notice]:
    search, point = choice.trial
    where = ", ".join(f"{dim} = {as_typed(value)}" for dim, value in choice.only.items())
    name = f"{search.label} (at {where})" if where else search.label
    if choice.ties and len(choice.ties) + 1 == len(search.costs):
        yield Notice(
            f"all {len(search.costs)} settings of {name} tie, so {choice.trial.text} is an "
            "arbitrary choice; check that the agent uses what is tuned, and that it can learn in "
            "these steps"
        )
    else:
        for key, side in search.edges(point).items():
            yield RangeEdgeNotice(
                f"{name} is best at {key}={numeral(search.setting(point)[key])}, and no {side} "
                "value was tried, so it may be under-tuned; widen its range, or raise the budget"
            )
        if search.is_improving:
            yield RangeEdgeNotice(
                f"the search for {name} may still have been improving, as its budget of "
                f"{search.budget} ended with neighbours of its best setting untried; it may be "
                "under-tuned, so raise the budget"
            )
    if failed := _hardly_learns_on(_runs_of(choice, fresh)):
        yield LittleLearningNotice(
            f"{name} hardly learns at its selected setting: {failed}; run more steps, widen its "
            "ranges, or raise the budget"
        )
