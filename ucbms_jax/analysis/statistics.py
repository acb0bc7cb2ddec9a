"""Statistics over seeds. With too few seeds, a statistic is NaN and a warning says so."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ucbms_jax._util.numerals import listed, numeral
from ucbms_jax.analysis import intervals
from ucbms_jax.errors import InputError, check_choice, check_count, check_real, notify
from ucbms_jax.measures import measure_named
from ucbms_jax.results.annotations import ENDS_AT_STOP, MAY_STICK
from ucbms_jax.results.joining import restored, with_distinct_seeds
from ucbms_jax.results.reading import (
    agent_epsilon,
    agent_failure_prob,
    constants_from,
    final,
    scored_epsilon,
    stored_cells,
)


def without_survivors(values: xr.DataArray) -> xr.DataArray:
    """Set all seeds to NaN at steps where any run has stopped, to avoid survivorship bias."""
    if not values.attrs.get(ENDS_AT_STOP):
        return values
    return values.where(values.notnull().all("seed")).assign_attrs(values.attrs)


def usable(values: xr.DataArray) -> xr.DataArray:
    """Drop repeated seeds, apply `without_survivors`, and warn if any runs are missing."""
    if "seed" not in values.dims:
        raise InputError("statistics over seeds need a `seed` dimension")
    values = with_distinct_seeds(values)
    present, seeds = values.count("seed"), values.sizes["seed"]
    if ((present > 0) & (present < seeds)).any():
        fewest = int(present.where(present > 0).min())
        if values.attrs.get(ENDS_AT_STOP):
            notify(
                f"runs that stopped early have no later {values.name or 'values'}, so statistics "
                "are NaN from the first stop on; simulate without `until` to get them"
            )
        else:
            notify(
                f"as few as {numeral(fewest)} of {numeral(seeds)} runs have a value, and the "
                "statistics use only those; in an unfinished sweep, the others may be slower"
            )
    return without_survivors(values)


def _over_seeds(
    function: Callable[..., Sequence[float]], names: Sequence[str], *arrays: xr.DataArray
) -> xr.Dataset:
    """Apply `function` to each vector over seeds, where the first array is not NaN."""

    def on_present(*vectors: NDArray[Any]) -> tuple[float, ...]:
        present = ~np.isnan(vectors[0])
        if not present.any():
            return (math.nan,) * len(names)
        return tuple(map(float, function(*(vector[present] for vector in vectors))))

    results = xr.apply_ufunc(
        on_present,
        *(array.astype(float) for array in xr.broadcast(*arrays)),
        input_core_dims=[["seed"]] * len(arrays),
        output_core_dims=[[]] * len(names),
        vectorize=True,
        keep_attrs=False,
    )
    return xr.Dataset(dict(zip(names, results, strict=True)))


def bootstrap(
    values: xr.DataArray,
    statistic: Callable[..., Any] = np.mean,
    *,
    confidence: float = 0.95,
    resamples: int = 2000,
    seed: int = 0,
) -> xr.Dataset:
    """Estimate a statistic over seeds, with a confidence interval.

    The interval is NaN if all seeds give the same value, or if there are too few seeds. A mean or a
    median needs 8, the mean for an agent without its guarantee needs 16, and any other statistic
    needs 30. The interval cannot account for rare outcomes that are missing from the sample.

    Args:
        values: A variable of a result, with a `seed` dimension.
        statistic: A function of an array, such as `np.median`. It is faster if it takes an `axis`.
        confidence: The confidence level.
        resamples: The number of bootstrap resamples.
        seed: The random seed for resampling.

    Returns:
        An `xarray.Dataset` with `estimate`, `low` and `high`, over the other dimensions.
    """
    values, least = usable(values), least_seeds(values, statistic)
    result = quiet_bootstrap(values, statistic, confidence, resamples, seed)
    present = values.count("seed")
    if ((present > 0) & (present < least)).any():
        notify(f"an interval for this statistic needs {least} seeds, so it is NaN")
    if least == intervals.LEAST_FOR_ANOTHER and result["low"].notnull().any():
        notify("on skewed counts this interval can undercover, unlike that of a mean or a median")
    return result


def least_seeds(values: xr.DataArray, statistic: Callable[..., Any] = np.mean) -> int:
    """The minimum number of seeds for a confidence interval."""
    return intervals.least_seeds(statistic, bool(values.attrs.get(MAY_STICK)))


def quiet_bootstrap(
    values: xr.DataArray,
    statistic: Callable[..., Any] = np.mean,
    confidence: float = 0.95,
    resamples: int = 2000,
    seed: int = 0,
) -> xr.Dataset:
    """`bootstrap` without warnings, for callers that report the caveats themselves."""
    options = check_real("confidence", confidence, 0, 1), check_count("resamples", resamples), seed
    least = least_seeds(values, statistic)
    return _over_seeds(
        lambda x: (
            intervals.estimate(statistic, x),
            *intervals.interval(x, statistic, least, *options),
        ),
        ("estimate", "low", "high"),
        values,
    )


def summarize(
    values: xr.DataArray, quantiles: Sequence[float] = (0.1, 0.5, 0.9), **options: Any
) -> xr.Dataset:
    """Summarise a variable over seeds.

    Args:
        values: A variable of a result, with a `seed` dimension.
        quantiles: The quantile levels. One is NaN if less than one seed is expected beyond it.
        **options: Passed to `bootstrap`, such as `confidence`.

    Returns:
        An `xarray.Dataset` with the number of `seeds`, the `mean` with its `low` and `high`, and
        the `quantiles`.
    """
    levels = [check_real("a quantile", level, 0, 1, closed=True) for level in quantiles]
    values = usable(values)
    summary, present = bootstrap(values, **options).rename(estimate="mean"), values.count("seed")
    found = seed_quantiles(values, levels)
    needed = found["quantile"].copy(data=list(map(seeds_for_quantile, levels)))
    unsupported = (present > 0) & (present < needed)
    if unsupported.any():
        most = int(needed.where(unsupported).max())
        notify(f"some of the quantiles need up to {numeral(most)} seeds, so they are NaN")
    return summary.assign(seeds=present, quantiles=found.where(~unsupported))


def seeds_for_quantile(level: float) -> int:
    """The sample size at which one seed is expected beyond a quantile; 1 for levels 0, 0.5, 1."""
    return 1 if level in (0, 0.5, 1) else math.ceil(1 / min(level, 1 - level) - 1e-9)


def seed_quantiles(values: xr.DataArray, levels: Sequence[float]) -> xr.DataArray:
    # NumPy warns about all-NaN slices, which are common in an unfinished sweep.
    present = values.notnull().any("seed")
    return values.where(present, 0).quantile(list(levels), "seed").where(present)


def pac_quantile(
    runs: xr.Dataset, failure_prob: float | None = None, confidence: float = 0.95
) -> xr.Dataset:
    """Estimate the (1-p) quantile of the final mistakes, the quantity that a PAC bound controls.

    Args:
        runs: A result of `simulate` or `sweep`, or a slice of one.
        failure_prob: The failure probability p; by default each agent's own.
        confidence: The confidence level.

    Returns:
        An `xarray.Dataset` with p as a coordinate. Its `estimate` is NaN with fewer than 1/p seeds.
        `low` and `high` are order statistics, so the interval is distribution-free; `high` is inf
        when there are too few seeds to bound the quantile. `lower_bound` is true if an unsettled
        run could still raise the estimate.
    """
    runs = restored(runs)
    probability = agent_failure_prob(runs)
    if failure_prob is not None:
        probability = xr.DataArray(check_real("failure_prob", failure_prob, 0, 1))
    if probability.isnull().any():
        raise InputError("this slice has dropped its agent's failure_prob; give it")
    counts = usable(final(runs))
    result = quiet_pac_quantile(counts, final(runs, "settled"), probability, confidence)
    if (unsupported := result["estimate"].isnull() & counts.notnull().any("seed")).any():
        level = 1 - float(probability.where(unsupported).min())
        notify(
            f"the {numeral(level)} quantile needs {numeral(seeds_for_quantile(level))} seeds, so "
            "it is NaN"
        )
    return result


def quiet_pac_quantile(
    counts: xr.DataArray, settled: xr.DataArray, probability: xr.DataArray, confidence: float = 0.95
) -> xr.Dataset:
    """`pac_quantile` without warnings, for callers that report the caveats themselves."""
    tail = (1 - check_real("confidence", confidence, 0, 1)) / 2

    def of_cell(counts: NDArray[Any], settled: NDArray[Any], p: NDArray[Any]) -> Sequence[float]:
        level = 1 - p[0]
        rank = max(math.ceil(len(counts) * level - 1e-9), 1)
        low, high = intervals.quantile_ranks(len(counts), level, tail)
        seen, at_worst = (
            np.concatenate([[0], np.sort(x), [np.inf]])
            for x in (counts, np.where(settled, counts, np.inf))
        )
        estimate = seen[rank] if len(counts) >= seeds_for_quantile(level) else math.nan
        return estimate, seen[low], at_worst[high], at_worst[rank] > seen[rank]

    names = "estimate", "low", "high", "lower_bound"
    result = _over_seeds(of_cell, names, counts.where(probability.notnull()), settled, probability)
    return result.assign(lower_bound=result["lower_bound"] != 0).assign_coords(
        failure_prob=probability
    )


def compare(
    runs: xr.Dataset, first: str, second: str, name: str = "mistakes", **options: Any
) -> xr.Dataset:
    """Compare two agents' final values, paired by seed.

    Args:
        runs: A result with an `agent` dimension.
        first: The label of one agent along that dimension.
        second: The label of the other.
        name: The variable to compare.
        **options: Passed to `bootstrap`, such as `confidence`.

    Returns:
        An `xarray.Dataset`. `difference` is the mean of first - second, with a confidence interval
        from `low` to `high`. `first_lower` is the fraction of seeds on which the first is lower,
        counting ties as half. Unless `unsettled` is 0, this compares the counts so far and not the
        sample complexities. Coordinates give the `epsilon` used for scoring, and each agent's own
        ε, p and source of constants.

    Raises:
        InputError: If the two agents ran on different MDPs or at different γ, or if their mistakes
            were counted against different values of ε.
    """
    runs = restored(runs)
    known = runs["agent"].values.tolist() if "agent" in runs.dims else []
    if max(known.count(first), known.count(second)) > 1:
        raise InputError("several agents have the same label; rename them with assign_coords")
    sides = {
        side: runs.sel(agent=check_choice("agent", agent, known))
        for side, agent in (("first", first), ("second", second))
    }
    _check_same_problem(runs, first, second)
    scored = [scored_epsilon(side) for side in sides.values()]
    if "epsilon" in measure_named(name).dims and not scored[0].equals(scored[1]):
        raise InputError(
            f"{first} was scored at epsilon = {listed(np.ravel(scored[0]))} and {second} at "
            f"{listed(np.ravel(scored[1]))}, so their {name} cannot be compared; simulate with one "
            "`epsilon`"
        )
    one, other = (final(side, name).reset_coords(drop=True) for side in sides.values())
    difference = usable((one - other).assign_attrs(one.attrs).rename(name))
    paired = difference.notnull()
    result = bootstrap(difference, **options).rename(estimate="difference")
    result["first_lower"] = ((1 - np.sign(difference)) / 2).mean("seed").drop_attrs()
    if "settled" in runs:
        flags = [final(side, "settled").reset_coords(drop=True) for side in sides.values()]
        result["unsettled"] = (paired & ~(flags[0] & flags[1])).sum("seed")
    result["seeds"] = paired.sum("seed")

    shared = {k: v for k, v in runs.coords.items() if set(v.dims) <= set(result.dims)}
    result = result.assign_coords(shared)
    if scored[0].equals(scored[1]):
        result.coords["epsilon"] = scored[0]
    for side, own in sides.items():
        result.coords[f"{side}_epsilon"] = agent_epsilon(own)
        result.coords[f"{side}_failure_prob"] = agent_failure_prob(own)
        if (source := constants_from(own)) is not None:
            result.coords[f"{side}_constants_from"] = source
    return result


def _check_same_problem(runs: xr.Dataset, first: str, second: str) -> None:
    """After `join`, each agent can have its own γ and MDP."""
    tables = defaultdict(set)  # one MDP can go by several names
    for cell in stored_cells(runs):
        tables[cell.get("mdp_origin")].add(cell["mdp_sha256"])
    for name, word in ("gamma", "at gamma ="), ("mdp_origin", "on"):
        if name in runs.coords and "agent" in runs[name].dims:
            sides = (runs[name].sel(agent=agent).fillna(0).values.flat for agent in (first, second))
            for one, other in zip(*sides, strict=True):
                if one and other and one != other and not tables[one] & tables[other]:
                    raise InputError(
                        f"{first} ran {word} {one} and {second} {word} {other}, so they cannot be "
                        "compared; simulate both on one MDP, at one gamma"
                    )
