"""How mistakes grow along one axis of a result, with all else equal."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from ucbms_jax._util.numerals import numeral
from ucbms_jax._util.spelling import Call
from ucbms_jax.agents._shared.stages import paper_horizon
from ucbms_jax.analysis.growth import STEP_AXES, Growth, fit_growth
from ucbms_jax.analysis.power_law import PowerLaw, fit_power_law
from ucbms_jax.errors import InputError, check_choice, notify
from ucbms_jax.results.joining import restored
from ucbms_jax.results.naming import Origin, size_options
from ucbms_jax.results.reading import (
    agent_epsilon,
    check_selected,
    each_cell,
    final,
    scored_epsilon,
    setting,
    stored_cells,
    unfinished_runs,
)

AXES = {"gamma": "1/(1-γ)", "horizon": "H", "epsilon": "1/ε", "pairs": "SA"}


def is_against_steps(against: str, name: str | None) -> bool:
    if check_choice("axis", against, [*AXES, *STEP_AXES]) in AXES and name not in (
        None,
        "mistakes",
    ):
        raise InputError(f'{name} can be fitted only against "step"')
    return against in STEP_AXES


def axis_values(runs: xr.Dataset, against: str) -> xr.DataArray:
    """1/(1-γ) for "gamma", the paper's H for "horizon", 1/ε for "epsilon" and SA for "pairs"."""

    def known(name: str, values: xr.DataArray) -> xr.DataArray:
        if values.isnull().all():
            raise InputError(f"this result does not say which {name} each run had")
        return values

    if check_choice("axis", against, AXES) == "epsilon":
        return 1 / known("epsilon", scored_epsilon(runs))
    if against == "pairs":
        return known("number of pairs", setting(runs, "pairs"))
    gamma = known("gamma", setting(runs, "gamma"))
    if against == "gamma":
        return 1 / (1 - gamma)
    epsilon = known("epsilon", agent_epsilon(runs))
    return xr.DataArray(xr.apply_ufunc(paper_horizon, gamma, epsilon, vectorize=True))


def axis_dims(runs: xr.Dataset, against: str) -> list[str]:
    """The dimensions along which that axis varies."""
    dims = axis_values(runs, "gamma" if against == "horizon" else against).dims
    # If a family's size follows γ or ε, a fit against the size must still hold those fixed.
    return [str(dim) for dim in dims if against != "pairs" or dim not in ("gamma", "epsilon")]


def each_series(runs: xr.Dataset, against: str) -> Iterator[tuple[str, xr.Dataset]]:
    """Split a result into named series, in each of which only that axis varies."""
    along = axis_dims(runs, against)
    for name, cell in each_cell(runs, keep=along):
        kinds = _families(cell, against)
        for kind, places in kinds.items():
            if len(kinds) == 1:
                yield name, cell
            else:
                yield ", ".join(filter(None, (name, kind))), cell.isel({along[0]: places})


def _families(series: xr.Dataset, against: str) -> dict[str, list[int]]:
    """Group the indices along the axis by family: agents or MDPs that differ only in that axis."""
    along = axis_dims(series, against)
    if along == ["agent"]:
        kinds = _along(series, "agent_family", "agent")
    elif along == ["mdp"]:
        origins = list(map(Origin.parse, _along(series, "mdp_origin", "mdp")))
        sizes = size_options(origins, _along(series, "pairs", "mdp")) if against == "pairs" else ()
        kinds = [origin.family(against, sizes) for origin in origins]
        other = "gamma" if against == "pairs" else "pairs"
        if other in series.coords and "mdp" in series[other].dims:
            values = series[other].values.ravel()
            if len(set(values)) > 1:
                kinds = [f"{kind}, {other}={v:g}" for kind, v in zip(kinds, values, strict=True)]
    elif len(along) == 1:  # a sweep's gamma or epsilon dimension varies nothing else
        kinds = [""] * series.sizes[along[0]]
    else:
        return {"": []}
    # In a joined result, the agent or the MDP can also change along any other dimension.
    for name, dim in ("agent_family", "agent"), ("mdp_origin", "mdp"):
        if along != [dim] and name in series.coords and along[0] in series[name].dims:
            others = _along(series, name, along[0])
            if dim == "mdp":
                others = [Origin.parse(one).family(against) for one in others]
            if not _is_one_entry(series, dim, others) and len(set(others) - {""}) > 1:
                kinds = [", ".join(filter(None, pair)) for pair in zip(kinds, others, strict=True)]
    places = defaultdict(list)
    for place, kind in enumerate(kinds):
        places[kind].append(place)
    return places


def _is_one_entry(series: xr.Dataset, dim: str, kinds: list[str]) -> bool:
    """Whether one label names the agent or MDP all along the axis, whatever its constants."""
    if dim not in series.coords or len(labels := set(series[dim].values.flat)) > 1:
        return False
    # `simulate` labels an MDP by its name, which does not make two of that name one family.
    return dim == "agent" or labels.isdisjoint(Call.parse(kind).name for kind in kinds)


def _along(series: xr.Dataset, name: str, dim: str) -> list[str]:
    """The value of a coordinate or attribute at each index along a dimension."""
    if name in series.coords:
        return list(map(str, xr.broadcast(series[name], series[dim])[0].values.ravel()))
    if name in series.attrs or not stored_cells(series):
        return [series.attrs.get(name, "")] * series.sizes[dim]
    return list(map(str, series[dim].values))  # unknown, so treat them all as different


def is_rescored(runs: xr.Dataset, against: str) -> bool:
    """Whether the axis is a scoring threshold that differs from the agent's own ε."""
    return against == "epsilon" and bool((agent_epsilon(runs) != scored_epsilon(runs)).any())


def check_fit(runs: xr.Dataset, against: str) -> None:
    if is_rescored(runs, against):
        raise InputError(
            "these runs were rescored at thresholds that are not the agent's own epsilon; "
            "simulate one agent for each epsilon"
        )


def points_and_caveats(runs: xr.Dataset, against: str) -> tuple[pd.DataFrame, list[str]]:
    """The table of `scaling_points`, and its warnings as a list."""
    counts, along = final(runs), axis_dims(runs, against)
    check_selected(counts, but=(*along, "seed"))
    if len(kinds := _families(runs, against)) > 1:
        raise InputError(
            f"a fit needs one family with all else equal, and this has {' and '.join(kinds)}; "
            "select one, use fit_table, or give them one label before joining them"
        )
    families = np.unique(runs.coords.get("agent_family", runs.attrs.get("agent_family", "")))
    if against == "horizon" and any("horizon" in Call.parse(one).parameters for one in families):
        raise InputError("the agent was given its own horizon, so it does not use the paper's H")

    caveats, columns = [], {"x": axis_values(runs, against), "mistakes": counts}
    columns["settled"] = final(runs, "settled")
    if along == ["mdp"]:
        origins = _along(runs, "mdp_origin", "mdp")
        several = len(np.unique(columns["x"])) < len(origins)
        varied, parsed = len(set(origins)) > 1, list(map(Origin.parse, origins))
        if several or (varied and any(origin.is_random for origin in parsed)):
            columns["mdp"] = xr.DataArray(origins if varied else runs["mdp"].values, dims="mdp")
        if varied and any(origin.is_bare for origin in parsed):
            caveats.append("the MDPs are assumed to be one family because their names are alike")
    present = counts.count("seed") if "seed" in counts.dims else xr.DataArray(0)
    if missing := int((unfinished_runs(runs) + 0 * present).where(present > 0, 0).sum()):
        caveats.append(f"{numeral(missing)} runs are missing, and may be the slower ones")

    spread = xr.broadcast(*columns.values())
    table = {
        name: column.transpose(*spread[0].dims).values.ravel()
        for name, column in zip(columns, spread, strict=True)
    }
    return pd.DataFrame(table).dropna(), caveats


def scaling_points(runs: xr.Dataset, against: str = "gamma") -> pd.DataFrame:
    """List the points that a fit along one axis would use.

    Args:
        runs: A result in which only that axis and the seed vary.
        against: The axis: "gamma" for 1/(1-γ), "horizon" for the paper's H, "epsilon" for 1/ε, or
            "pairs" for SA.

    Returns:
        A table with `x`, `mistakes` and `settled` for each run. Where the MDPs are a sample, such
        as several at one x, a column `mdp` identifies them.
    """
    points, caveats = points_and_caveats(restored(runs), against)
    for caveat in caveats:
        notify(caveat)
    return points


def fit_scaling(
    runs: xr.Dataset, against: str = "gamma", confidence: float = 0.95, name: str | None = None
) -> PowerLaw:
    """Fit a power law to final mistakes along one axis, or to a cumulative measure against steps.

    Against steps it fits the mean over seeds at every snapshot of `runs`, so select the range of
    steps first. The interval then treats whole runs as the independent units, since the snapshots
    of one run are dependent.

    Args:
        runs: A result in which only that axis and the seed vary.
        against: The axis: "gamma" for 1/(1-γ), "horizon" for the paper's H, "epsilon" for 1/ε,
            "pairs" for SA, or "step".
        confidence: The confidence level.
        name: The measure to fit against steps; by default "average_regret" if it was recorded, and
            otherwise "regret".

    Returns:
        A `PowerLaw`. Except against steps, it comes from `fit_power_law`.

    Raises:
        InputError: If anything else varies along the axis, or too few counts have settled.
    """
    runs = restored(runs)
    if is_against_steps(against, name):
        return fit_growth(runs, name, confidence)
    check_fit(runs, against)
    return fit_points(scaling_points(runs, against), confidence)


def fit_points(points: pd.DataFrame, confidence: float = 0.95) -> PowerLaw:
    columns = points["x"], points["mistakes"], points["settled"]
    return fit_power_law(*columns, confidence, points.get("mdp"))


def local_slopes(runs: xr.Dataset, against: str = "gamma", name: str | None = None) -> pd.DataFrame:
    """Find the log-log slope of the geometric mean between neighbouring values of x.

    A slope is NaN next to an x with an unsettled or zero count, where that mean is unknown. If the
    MDPs are a sample, the standard error is over MDPs. Against steps, the slope is that of the
    arithmetic mean, it is NaN where the mean is not significantly above 0, and its standard error
    is over whole runs.

    Args:
        runs: A result in which only that axis and the seed vary.
        against: The axis: "gamma" for 1/(1-γ), "horizon" for the paper's H, "epsilon" for 1/ε,
            "pairs" for SA, or "step".
        name: The measure to use against steps; by default "average_regret" if it was recorded, and
            otherwise "regret".

    Returns:
        A table with `from`, `to`, `slope` and `standard_error` for each adjacent pair. Against
        steps it also has a 95% confidence interval, `low` and `high`.
    """
    runs = restored(runs)
    if is_against_steps(against, name):
        return Growth.of(runs, name).local_slopes()
    check_fit(runs, against)
    return slopes_of_points(scaling_points(runs, against))


def slopes_of_points(points: pd.DataFrame) -> pd.DataFrame:
    usable = points["settled"] & (points["mistakes"] > 0)
    logs = np.log(points["mistakes"].where(usable).astype(float))
    units = logs.groupby([points["x"], points.get("mdp", points.index)]).mean().groupby(level=0)
    means, errors = units.mean().where(usable.groupby(points["x"]).all()), units.sem().to_numpy()
    x = means.index.to_numpy()
    widths = np.diff(np.log(x))
    slopes = np.diff(means.to_numpy()) / widths
    error = np.where(np.isnan(slopes), np.nan, np.hypot(errors[1:], errors[:-1]) / widths)
    return pd.DataFrame({"from": x[:-1], "to": x[1:], "slope": slopes, "standard_error": error})
