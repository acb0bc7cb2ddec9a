"""Confidence intervals from one sample. docs/analysis.md gives their measured coverage."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ucbms_jax.errors import InputError

# Minimum sample sizes. With fewer seeds, coverage on skewed counts is far below the nominal level.
LEAST_FOR_A_MEAN, LEAST_FOR_ANOTHER = 8, 30
# One stuck run can dominate the mean. With 16 seeds, an outcome of probability 1/6 appears at least
# once 95% of the time.
LEAST_IF_RUNS_STICK = 16
_SKEW_CAUTION = 150  # calibrated on log-normal counts with σ = 1.5
_WIDEST = 4  # cap on the half-width, in units of range/√n; Hoeffding's 95% bound would give 1.4
_ROWS_TRIED = 16
_MEANS, _MEDIANS = (np.mean, np.nanmean), (np.median, np.nanmedian)
Interval = tuple[float, float]
_NONE = math.nan, math.nan


def least_seeds(statistic: Callable[..., Any], may_stick: bool) -> int:
    if statistic in _MEANS:
        return LEAST_IF_RUNS_STICK if may_stick else LEAST_FOR_A_MEAN
    return LEAST_FOR_A_MEAN if statistic in _MEDIANS else LEAST_FOR_ANOTHER


def estimate(statistic: Any, values: NDArray[Any]) -> float:
    """Evaluate the statistic on one sample."""
    try:
        value = statistic(values, axis=0)
    except TypeError:  # it takes no axis
        value = statistic(values)
    if np.size(value) != 1:
        raise InputError(f"a statistic must give one number, and this gives {np.size(value)}")
    return float(np.asarray(value).item())


def _row_statistics(statistic: Any, batch: NDArray[Any]) -> NDArray[Any]:
    """The statistic of each row. It may accept `axis` and ignore it, so some rows are checked."""
    with suppress(TypeError, ValueError):
        together = np.asarray(statistic(batch, axis=1))
        alone = [estimate(statistic, row) for row in batch[:_ROWS_TRIED]]
        if together.shape == batch.shape[:1] and np.allclose(
            together[:_ROWS_TRIED], alone, 1e-9, 0
        ):
            return together
    return np.array([estimate(statistic, row) for row in batch])


def interval(
    values: NDArray[Any], statistic: Any, least: int, confidence: float, resamples: int, seed: int
) -> Interval:
    """A confidence interval; NaN if there are fewer than `least` values, or all are equal."""
    if len(values) < least or np.ptp(values) == 0:
        return _NONE
    tail, batches = (1 - confidence) / 2, _resampled(values, resamples, seed)
    if statistic in _MEANS:
        low, high = _bootstrap_t(values, tail, batches)
    elif statistic in _MEDIANS:
        ranked = np.concatenate([[-np.inf], np.sort(values), [np.inf]])
        low, high = ranked[list(quantile_ranks(len(values), 0.5, tail))]
    else:
        low, high = _percentile_bootstrap(values, statistic, tail, batches)
    return (float(low), float(high)) if math.isfinite(high - low) else _NONE


def about(
    estimate: float, influences: NDArray[Any], least: int, confidence: float = 0.95
) -> Interval:
    """The delta-method interval for a smooth function of means, given each run's influence."""
    low, high = interval(influences - influences.mean(), np.mean, least, confidence, 2000, 0)
    return estimate + low, estimate + high


def quantile_ranks(size: int, level: float, tail: float) -> tuple[int, int]:
    """The 1-based ranks of the order statistics that bracket a quantile; 0 or size + 1 if none."""
    below = special.bdtr(np.arange(size + 1), size, level)
    low, high = np.searchsorted(below, [tail, 1 - tail])
    return int(low), int(high) + 1


def _resampled(values: NDArray[Any], resamples: int, seed: int) -> Iterator[NDArray[Any]]:
    size, generator = len(values), np.random.default_rng(seed)
    batch = max(2**22 // size, 1)
    for done in range(0, resamples, batch):
        yield values[generator.integers(size, size=(min(batch, resamples - done), size))]


def _bootstrap_t(values: NDArray[Any], tail: float, batches: Iterator[NDArray[Any]]) -> Interval:
    """The bootstrap-t interval, which adapts to skew, widened to contain Student's t interval."""
    mean, std = values.mean(), values.std(ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        pivots = np.concatenate(
            [
                np.where(np.ptp(b, axis=1) > 0, 1 / b.std(axis=1, ddof=1), np.inf)
                * (b.mean(axis=1) - mean)
                for b in batches
            ]
        )
    # A small sample underestimates a heavy tail, so the interval is widened on the skewed side.
    skew = np.mean(((values - mean) / std) ** 3) / math.sqrt(len(values))  # of the mean
    tails = tail / (1 + _SKEW_CAUTION * np.maximum([skew, -skew], 0) ** 2)
    least, most = np.nanquantile(pivots, [tails[0], 1 - tails[1]], method="inverted_cdf")
    student = special.stdtrit(len(values) - 1, 1 - tail) / math.sqrt(len(values))
    # The t statistics blow up when the counts take only two values, so cap the width.
    widest = _WIDEST * np.ptp(values) / std / math.sqrt(len(values))
    below, above = np.maximum(np.minimum([most, -least], widest), student)
    return mean - std * below, mean + std * above


def _percentile_bootstrap(
    values: NDArray[Any], statistic: Any, tail: float, batches: Iterator[NDArray[Any]]
) -> Interval:
    """Hesterberg's expanded percentile interval, made symmetric to guard against bias."""
    size, centre = len(values), estimate(statistic, values)
    estimates = np.concatenate([_row_statistics(statistic, batch) for batch in batches])
    width = special.stdtrit(size - 1, 1 - tail) * math.sqrt(size / (size - 1))
    low, high = np.quantile(estimates, special.ndtr([-width, width]))
    if low == values.min() or high == values.max():  # the true limit may lie outside the sample
        return _NONE
    reach = max(centre - low, high - centre)
    return centre - reach, centre + reach
