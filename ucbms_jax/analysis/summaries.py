"""Results as tables, and tables as CSV."""

import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ucbms_jax._util.numerals import numeral
from ucbms_jax._util.storage import as_cell, replacing, sparing, write_sparing
from ucbms_jax.analysis import intervals
from ucbms_jax.analysis.latex import to_latex
from ucbms_jax.analysis.scaling import (
    AXES,
    axis_dims,
    axis_values,
    check_fit,
    each_series,
    fit_points,
    points_and_caveats,
    slopes_of_points,
)
from ucbms_jax.analysis.statistics import (
    least_seeds,
    quiet_bootstrap,
    quiet_pac_quantile,
    seed_quantiles,
    seeds_for_quantile,
    without_survivors,
)
from ucbms_jax.analysis.table_text import HIGH, LOW, compact
from ucbms_jax.errors import InputError, check_choice
from ucbms_jax.measures import MEASURES, costs
from ucbms_jax.results import reading
from ucbms_jax.results.annotations import MAY_BE_WRONG, OWN_TRAITS, off_policy_share, record_dims
from ucbms_jax.results.joining import restored
from ucbms_jax.results.reading import final, variable

_SYMBOLS = {"gamma": "γ", "epsilon": "ε", "pairs": "SA"}
_MOST_SLOPES = 32  # of more, a table gives the range


def tidy(runs: xr.Dataset) -> pd.DataFrame:
    """Convert a result to a long-format table.

    Args:
        runs: A result of `simulate` or `sweep`, or a slice of one.

    Returns:
        A table with a row for each run and snapshot, without the variables that have more axes.
        `settled` and `certified` are true only from the step at which their run ended.
    """
    runs = restored(runs)
    scalars = runs.drop_dims(["state", "action", *record_dims(runs)], errors="ignore")
    scalars = scalars.drop_vars(OWN_TRAITS, errors="ignore").assign_coords(
        epsilon=reading.scored_epsilon(runs),
        agent_epsilon=reading.agent_epsilon(runs),
        failure_prob=reading.setting(runs, "failure_prob"),
    )
    if (source := reading.constants_from(runs)) is not None:
        scalars = scalars.assign_coords(constants_from=source)
    flags = {name: reading.flag_by_step(runs, name) for name in reading.FLAGS if name in runs}
    scalars = scalars.assign({name: flag.variable for name, flag in flags.items()})
    order = list(variable(runs, "reward").dims)
    order[-1:-1] = [dim for dim in scalars.dims if dim not in order]
    table = scalars.to_dataframe(dim_order=order).reset_index()
    if "done" in table:
        return table[table["done"] == 1].drop(columns="done")
    return table.dropna(subset="stopped_at") if "stopped_at" in table else table


def summary_table(runs: xr.Dataset) -> pd.DataFrame:
    """Summarise the final mistakes, or the reward of runs that were not scored.

    Args:
        runs: A result of `simulate` or `sweep`, or a slice of one.

    Returns:
        A table with a row for each agent, MDP, γ and ε. It has the mean with its 95% interval, the
        median, the PAC quantile (the 1 - p quantile over seeds), and how many seeds have settled.
        `epsilon` is the ε that was scored. `constants` gives the source of the agent's constants,
        and `note` the caveats that apply to the row.
    """
    return _summary(runs, keep_empty_quantile=True)


def brief_summary(runs: xr.Dataset) -> pd.DataFrame:
    """`summary_table` for a terminal: estimates first, and no column that has nothing to show."""
    table = _summary(runs, keep_empty_quantile=False)
    says_nothing = {
        "epsilon": lambda column: column.nunique() == 1,  # the commands state it in a sentence
        "p": lambda column: column.nunique() == 1,  # and this among the constants
        "PAC high": lambda column: np.isinf(column).all(),
        "certified": lambda column: not column.any(),
    }
    unneeded = [name for name, test in says_nothing.items() if name in table and test(table[name])]
    table = table.drop(columns=[*unneeded, "stopped", "constants"], errors="ignore")
    for name, before in ("p", "PAC quantile"), ("seeds", "settled"):
        if name in table and before in table:
            column = table.pop(name)
            table.insert(table.columns.get_loc(before), name, column)
    return table


def _summary(runs: xr.Dataset, keep_empty_quantile: bool) -> pd.DataFrame:
    runs = restored(runs)
    name = "mistakes" if "mistakes" in runs else "reward"
    values = final(runs, name)
    if "seed" not in values.dims:
        raise InputError("statistics over seeds need a `seed` dimension")
    mean = quiet_bootstrap(values)
    most = float(runs["step"].max()) if "step" in runs.coords else math.inf
    columns = {
        heading: runs[setting]
        for heading, setting in (("MDP", "mdp_origin"), ("gamma", "gamma"))
        if setting in runs.coords and "agent" in runs[setting].dims  # after `join`
    }
    columns |= _accuracy_columns(runs) if name == "mistakes" else {}
    columns |= {
        "seeds": values.count("seed"),
        f"mean {name}": mean["estimate"],
        # A step adds from 0 to 1 to either total.
        "95% low": mean["low"].clip(min=0),
        "95% high": mean["high"].clip(max=max(most, float(values.max()))),
        "median": seed_quantiles(values, [0.5]).squeeze("quantile", drop=True),
    }
    if name == "mistakes":
        flags = {flag: final(runs, flag) & values.notnull() for flag in reading.FLAGS}
        quantile = quiet_pac_quantile(values, flags["settled"], columns["p"])
        columns |= {"PAC quantile": quantile["estimate"], "PAC high": quantile["high"]}
        columns |= {flag: of_runs.sum("seed") for flag, of_runs in flags.items()}
        if (stopped := reading.was_stopped(runs) & values.notnull()).any():
            columns["stopped"] = stopped.sum("seed")
        columns["coarse"] = reading.is_too_coarse(runs)
    for other in costs():
        if other in runs and MEASURES[other].in_summary:
            totals = without_survivors(final(runs, other))
            columns[f"mean {other.replace('_', ' ')}"] = totals.mean("seed")
            if MEASURES[other].is_noisy:
                count = totals.count("seed")
                columns["its standard error"] = (
                    totals.std("seed") / (count.where(count > 1) - 1) ** 0.5
                )
    if "off_policy_steps" in runs:
        columns["off policy"] = off_policy_share(runs)
    if (source := reading.constants_from(runs)) is not None:
        columns["constants"] = source
    columns[MAY_BE_WRONG] = reading.text_setting(runs, MAY_BE_WRONG)
    columns["unfinished"] = reading.unfinished_runs(runs)
    cells = xr.Dataset({key: column.reset_coords(drop=True) for key, column in columns.items()})
    dims = list(mean["estimate"].dims)
    table = (
        cells.to_dataframe(dims).reset_index() if dims else cells.expand_dims("row").to_dataframe()
    )
    table = table[table["seeds"] > 0].reset_index(drop=True)
    if name == "mistakes" and not keep_empty_quantile and table["PAC quantile"].isna().all():
        table = table.drop(columns=["p", "PAC quantile", "PAC high"])  # and so their notes
    notes = ["; ".join(_caveats(row, runs, values)) for row in table.to_dict("records")]
    for_notes = ["coarse", "off policy", "unfinished", MAY_BE_WRONG]
    return table.assign(note=notes).drop(columns=for_notes, errors="ignore")


def _accuracy_columns(runs: xr.Dataset) -> dict[str, xr.DataArray]:
    scored, own = reading.scored_epsilon(runs), reading.agent_epsilon(runs)
    columns = {} if "epsilon" in runs.dims else {"epsilon": scored}
    if (own != scored).any():
        columns["agent's epsilon"] = own
    if ((scale := reading.setting(runs, "reward_scale")).fillna(1) != 1).any():
        columns["epsilon in MDP's units"] = scored * scale
    return columns | {"p": reading.agent_failure_prob(runs)}


def _caveats(row: dict[str, Any], runs: xr.Dataset, values: xr.DataArray) -> Iterator[str]:
    seeds = row["seeds"]
    if seeds < (asked := seeds + row["unfinished"]):
        yield f"only {numeral(seeds)} of {numeral(asked)} runs are done, perhaps the quicker ones"
    yield from _doubts(runs, row.get("coarse", False), row.get("settled", 0) > 0, row[MAY_BE_WRONG])
    if (fraction := row.get("off policy", 0)) > 0:
        yield (
            f"{numeral(100 * fraction, 2)}% of steps left the scored policy, and mistakes do not "
            "count their cost"
        )
    if row.get("settled", seeds) < seeds:
        yield "unsettled counts are lower bounds"
    if row.get("stopped"):
        if row["certified"] < row["settled"]:
            yield "runs were stopped once settled, and uncertified counts could still grow"
        if any(math.isnan(value) for name, value in row.items() if name.startswith("mean ")):
            yield "stopped runs have no final regret or suboptimality"
    if seeds < least_seeds(values):
        yield f"an interval needs {least_seeds(values)} seeds"
    elif math.isnan(row["95% low"]):
        yield "all seeds agree, so there is no interval"
    else:
        unseen = numeral(100 * (1 - 0.05 ** (1 / seeds)), 2)  # all seeds miss it 5% of the time
        yield f"outcomes with probability below {unseen}% may be missing from this sample"
    if math.isnan(row.get("p", 0)):
        yield "this slice has dropped the agent's p"
    elif math.isnan(row.get("PAC quantile", 0)):
        yield f"the PAC quantile needs {numeral(seeds_for_quantile(1 - row['p']))} seeds"


def _doubts(runs: xr.Dataset, coarse: bool, settled: bool, wrong: str) -> Iterator[str]:
    if wrong:
        yield f"these runs may be wrong, as {wrong}"
    if coarse:
        yield "epsilon is too coarse to show a failed run"
    if settled and "cells" in runs.attrs and "finality_rule" not in runs.attrs:
        yield "settled by an earlier and weaker rule"


def varying_axes(runs: xr.Dataset) -> list[str]:
    """The axes along which a result has three or more values."""
    found = []
    for against in ("gamma", "epsilon", "pairs"):
        if against in runs.coords and _most_values(runs, against) >= 3:
            found += [against, "horizon"] if against == "gamma" else [against]
    return found if "mistakes" in runs else []


def _most_values(runs: xr.Dataset, against: str) -> int:
    """The most values that an axis takes within one series."""
    along = axis_dims(runs, against)
    values = axis_values(runs, against).transpose(..., *along)
    rows = values.values.reshape(-1, math.prod(values.sizes[dim] for dim in along))
    return max(len(np.unique(row[~np.isnan(row)])) for row in rows)


def fit_table(runs: xr.Dataset) -> pd.DataFrame:
    """Fit a power law along every axis that has three or more values.

    Args:
        runs: A result of `simulate` or `sweep`, or a slice of one.

    Returns:
        A table with a row for each series and axis. It has the exponent with its 95% interval and
        the local slopes, or a `note` on why there is no fit.
    """
    runs, rows = restored(runs), []
    for against in varying_axes(runs):
        for name, series in each_series(runs, against):
            row: dict[str, object] = {"series": name or "all", "against": AXES[against]}
            if source := _sources(series):
                row["constants"] = source
            fitted, notes = _fitted(series, against)
            rows.append(row | fitted | {"note": "; ".join(notes)})
    columns = ["series", "against", "exponent", "95% low", "95% high", "local slopes"]
    sources = [] if reading.constants_from(runs) is None else ["constants"]
    return pd.DataFrame(rows, columns=[*columns, *sources, "note"])


def _sources(series: xr.Dataset) -> str:
    source = reading.constants_from(series)
    return "" if source is None else " or ".join(filter(None, np.unique(source)))


def _fitted(series: xr.Dataset, against: str) -> tuple[dict[str, Any], list[str]]:
    """A series' exponent and local slopes, if it has them, and the caveats."""
    row: dict[str, Any] = {}
    try:
        check_fit(series, against)
        points, notes = points_and_caveats(series, against)
    except InputError as error:
        return row, [str(error)]
    try:
        fit = fit_points(points)
    except InputError as error:
        notes.insert(0, str(error))
    else:
        local = slopes_of_points(points)["slope"]
        slopes = ", ".join(f"{slope:.2f}" for slope in local).replace("nan", "–")
        if len(local) > _MOST_SLOPES:
            slopes = f"{numeral(len(local))}, from {local.min():.2f} to {local.max():.2f}"
        row = {"exponent": fit.exponent, LOW: fit.low, HIGH: fit.high, "local slopes": slopes}
        if "mdp" in points:
            notes.append(f"the interval is over {points['mdp'].nunique()} MDPs")
    if unsettled := int((~points["settled"]).sum()):
        stuck = reading.count_never_learned(series)
        more = f", of which {stuck} had not learned by their last step" * bool(stuck)
        notes.append(f"{unsettled} of {len(points)} runs unsettled{more}")
    if reading.was_stopped(series).any():
        notes.append("runs were stopped once settled")
    if len(set(reading.text_setting(series, "agent_family").values.flat) - {""}) > 1:
        notes.append("the agent's constants differ from point to point")
    wrong = max(reading.text_setting(series, MAY_BE_WRONG).values.flat)
    return row, [*notes, *_doubts(series, bool(reading.is_too_coarse(series).any()), True, wrong)]


def scaling_table(runs: xr.Dataset, against: str = "gamma") -> pd.DataFrame:
    """Tabulate each series' final mistakes along one axis, with its fitted exponent.

    Args:
        runs: A result of `simulate` or `sweep`, or a slice of one.
        against: The axis: "gamma" for 1/(1-γ), "epsilon" for 1/ε, or "pairs" for SA.

    Returns:
        A table with a row for each series, for `to_latex`. Under each value of the axis is the text
        "mean [low, high]", with a 95% interval, to three digits; "≥" marks unsettled runs. Then
        come the `exponent` and its interval, as in `fit_table`, and a `note`.
    """
    runs, symbol = restored(runs), _SYMBOLS[check_choice("axis", against, _SYMBOLS)]
    least, x, rows = least_seeds(variable(runs, "mistakes")), axis_values(runs, against), []
    settings = (
        reading.scored_epsilon(runs) if against == "epsilon" else reading.setting(runs, against)
    )
    headings = {
        place: f"{symbol} = {numeral(value, 12)}"
        for place, value in sorted(zip(x.values.flat, settings.values.flat, strict=True))
        if not math.isnan(place)
    }
    most = float(runs["step"].max()) if "step" in runs.coords else math.inf
    for name, series in each_series(runs, against):
        if (points := points_and_caveats(series, against)[0]).empty:
            continue
        row, notes = _fitted(series, against)
        for place, some in points.groupby("x"):
            # Seeds on one of several MDPs are not independent samples of the family.
            is_sample = "mdp" in some and some["mdp"].nunique() > 1
            counts = some.groupby(some["mdp"] if is_sample else some.index)["mistakes"].mean()
            low, high = intervals.interval(counts.to_numpy(float), np.mean, least, 0.95, 2000, 0)
            high = np.minimum(high, max(most, counts.max()))
            text = compact(counts.mean(), np.maximum(low, 0), high)
            row[headings[place]] = text if some["settled"].all() else f"≥{text}"
            if len(counts) < least:
                notes.append(f"a mean's interval needs {least} {'MDPs' if is_sample else 'seeds'}")
            elif math.isnan(low):
                notes.append("a mean has no interval if all its runs agree")
        if points["x"].nunique() < len(headings):
            notes.append("an empty cell has no runs")
        label = name or _shared(series, "agent") or _shared(series, "agent_family") or "all"
        sources = [f"constants: {source}"] if (source := _sources(series)) else []
        notes = [_subject(runs, against), *sources, *dict.fromkeys(notes)]
        rows.append(row | {"series": label, "note": "; ".join(notes)})
    table = pd.DataFrame(
        rows, columns=["series", *headings.values(), "exponent", LOW, HIGH, "note"]
    )
    return table.fillna(dict.fromkeys(headings.values(), "")).astype({"exponent": float})


def _shared(runs: xr.Dataset, name: str) -> str:
    """A label that is the same throughout `runs`; otherwise empty."""
    labels = set(map(str, reading.text_setting(runs, name).values.flat))
    return labels.pop() if len(labels) == 1 else ""


def _subject(runs: xr.Dataset, against: str) -> str:
    """What a scaling table holds, with whichever of the MDP, γ and ε are the same throughout."""
    parts = [f"on {mdp}"] if (mdp := _shared(runs, "mdp")) else []
    parts += (f"at {text}" for text in reading.shared_gamma_and_epsilon(runs))
    return (
        f"mean mistakes{''.join(f' {part}' for part in parts)}, and the exponent of "
        f"{AXES[against]}, with 95% intervals in brackets"
    )


def to_csv(data: xr.Dataset | pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a CSV file at full precision. Text like a spreadsheet formula gets an apostrophe.

    Args:
        data: A table, or a result, which is written as `tidy` gives it.
        path: The file.
    """
    table = (tidy(data) if isinstance(data, xr.Dataset) else data).copy()
    for name in table.select_dtypes(exclude=["number", "bool"]):
        table[name] = table[name].map(as_cell)
    with replacing(path) as file:
        table.to_csv(file.name, index=False)  # by name, as a suffix such as .gz compresses it


def write_table(table: pd.DataFrame, folder: Path, name: str) -> None:
    """Write NAME.csv and NAME.tex, and keep any file of the user's that has such a name."""
    with sparing(path := folder / f"{name}.csv"):
        to_csv(table, path)
    write_sparing(folder / f"{name}.tex", to_latex(table))
