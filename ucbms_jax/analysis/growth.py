"""The growth of a cumulative measure, such as mean regret, with the number of steps.

Snapshots of one run are dependent, so confidence intervals treat whole runs as the independent
units. A slope is a weighted sum of log means, so its interval comes from the delta method.
"""

import dataclasses
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy import special

from ucbms_jax._util.numerals import numeral
from ucbms_jax.analysis import intervals
from ucbms_jax.analysis.power_law import PowerLaw
from ucbms_jax.analysis.statistics import least_seeds, usable
from ucbms_jax.errors import InputError, check_real, notify
from ucbms_jax.measures import measure_named
from ucbms_jax.results.reading import check_selected, variable, was_stopped

STEP_AXES = ("step", "steps")
_LEAST_Z_SCORE = 3  # standard errors by which the mean of a signed measure must exceed 0


def measure_of(runs: xr.Dataset, name: str | None) -> str:
    return name or ("average_regret" if "average_regret" in runs else "regret")


@dataclasses.dataclass(frozen=True)
class Growth:
    name: str
    steps: NDArray[Any]
    totals: NDArray[Any]  # [seeds, steps]
    least_seeds: int  # needed for a confidence interval

    @classmethod
    def of(cls, runs: xr.Dataset, name: str | None) -> "Growth":
        """Collect one cell's runs, up to the last snapshot that all of them reached."""
        values = variable(runs, name := measure_of(runs, name))
        if "step" not in values.dims:
            raise InputError(f"a slope against steps needs {name} at several steps")
        check_selected(values, but=("seed", "step"))
        least = least_seeds(values)
        if (stopped := was_stopped(runs)).any():  # mistakes are forward-filled after a stop
            values = values.where(runs["step"] <= runs["stopped_at"].where(stopped).min())
        values = usable(values if "seed" in values.dims else values.expand_dims("seed"))
        values = values.sortby("step").transpose(..., "seed", "step")
        totals = values.values.reshape(values.shape[-2:]).astype(float)
        totals = totals[~np.isnan(totals).all(axis=1)]
        reached = ~np.isnan(totals).any(axis=0) & bool(len(totals))
        return cls(name, values["step"].values.astype(float)[reached], totals[:, reached], least)

    @cached_property
    def means(self) -> NDArray[Any]:
        """The mean at each snapshot, or NaN where it is not significantly above 0."""
        seeds = max(len(self.totals), 1)
        means = self.totals.sum(axis=0) / seeds
        if not measure_named(self.name).is_noisy and not (self.totals < 0).any():
            return np.where(means > 0, means, np.nan)
        freedom = max(seeds - 1, 1)
        error = np.sqrt(((self.totals - means) ** 2).sum(axis=0) / (seeds * freedom))
        is_positive = means > max(_LEAST_Z_SCORE, special.stdtrit(freedom, 0.995)) * error
        if not is_positive.all():  # noise can pass the test briefly, so require a decade
            stretches = pd.Series(np.log10(self.steps)).groupby(
                np.cumsum(np.diff(is_positive, prepend=0) != 0)
            )
            is_positive &= stretches.transform(np.ptp).to_numpy() >= 1
        return np.where(is_positive, means, np.nan)

    def slope(self, places: Any, confidence: float) -> tuple[float, float, float, float]:
        """The least-squares slope of ln(mean) on ln(steps), its standard error and interval."""
        x, means = np.log(self.steps[places]), self.means[places]
        if np.isnan(means).any():
            return np.nan, np.nan, np.nan, np.nan
        weights = (x - x.mean()) / ((x - x.mean()) ** 2).sum()
        slope, relative = weights @ np.log(means / means[0]), self.totals[:, places] / means
        influences = (relative - relative[:, :1]) @ weights
        error = pd.Series(influences).sem()
        return slope, error, *intervals.about(slope, influences, self.least_seeds, confidence)

    @property
    def first_fitted(self) -> int:
        """The index of the first snapshot in a fit: the one after the last NaN in `means`."""
        return int(np.flatnonzero(np.isnan(self.means)).max(initial=-1)) + 1

    def fit(self, confidence: float = 0.95) -> PowerLaw:
        confidence, first = check_real("confidence", confidence, 0, 1), self.first_fitted
        if len(self.steps) - first < 3:
            cause = f"it has {len(self.steps)}"
            if first:
                cause = (
                    f"at step {numeral(self.steps[first - 1])} its mean is not significantly "
                    "above 0; select other steps, as in runs.sel(step=slice(1e3, 1e6)), "
                    "or add seeds"
                )
            raise InputError(
                f"a slope needs {self.name} to be positive at the last three snapshots: {cause}"
            )
        exponent, _, low, high = self.slope(slice(first, None), confidence)
        rest = np.log(self.means[first:]) - exponent * np.log(self.steps[first:])
        numbers = exponent, low, high, np.exp(rest.mean()), rest.std()
        return PowerLaw._make((*map(float, numbers), len(self.totals), 0, 0))

    def local_slopes(self) -> pd.DataFrame:
        rows = [self.slope(slice(k, k + 2), 0.95) for k in range(len(self.steps) - 1)]
        slopes = pd.DataFrame(rows, columns=["slope", "standard_error", "low", "high"])
        return pd.DataFrame({"from": self.steps[:-1], "to": self.steps[1:]}).join(slopes)


def fit_growth(runs: xr.Dataset, name: str | None, confidence: float) -> PowerLaw:
    growth = Growth.of(runs, name)
    fit = growth.fit(confidence)
    if first := growth.first_fitted:
        notify(
            f"the fit begins at step {numeral(growth.steps[first])}, as the mean {growth.name} "
            "just before it is not significantly above 0"
        )
    if fit.runs < growth.least_seeds:
        notify(f"an interval for this slope needs {growth.least_seeds} seeds, so it is NaN")
    return fit
