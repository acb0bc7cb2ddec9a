"""Power-law fits to censored counts (Tobit regression on log-log axes)."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr
from numpy.typing import ArrayLike, NDArray
from scipy import special

from ucbms_jax._util.numerals import numeral
from ucbms_jax.arrays.modes import Mode
from ucbms_jax.errors import InputError, check_real

_LEAST_SCATTER = 1e-6  # in ln(count); the likelihood of noise-free data is otherwise unbounded
_MOST_ITERATIONS = 500


class PowerLaw(NamedTuple):
    """A fitted power law: ln(count) ~ Normal(ln(prefactor) + exponent·ln(x), scatter²).

    Attributes:
        exponent: The fitted slope on log-log axes.
        low: The lower end of its confidence interval; NaN if there is no interval.
        high: The upper end.
        prefactor: The fitted count at x = 1.
        scatter: The residual standard deviation of ln(count).
        runs: The number of runs.
        censored: The number that had not settled, and so are right-censored.
        zeros: The number that settled with no mistake, and so are left-censored.
    """

    exponent: float
    low: float
    high: float
    prefactor: float
    scatter: float
    runs: int
    censored: int
    zeros: int

    def __str__(self) -> str:
        interval = "(no interval)" if math.isnan(self.low) else f"[{self.low:.2f}, {self.high:.2f}]"
        text = f"{self.exponent:.2f} {interval}"
        for count, reason in (self.censored, "unsettled"), (self.zeros, "no mistakes"):
            if count:
                text += f"; {numeral(count)} of {numeral(self.runs)} runs censored ({reason})"
        return text


class _Data(NamedTuple):
    x: Any
    y: Any
    side: Any  # 0: observed; 1: right-censored; -1: left-censored
    weight: Any  # 0 for padding


def fit_power_law(
    x: ArrayLike,
    counts: ArrayLike,
    settled: ArrayLike = True,
    confidence: float = 0.95,
    groups: ArrayLike | None = None,
) -> PowerLaw:
    """Fit count ∝ x^exponent by maximum likelihood, with one entry for each run.

    An unsettled count is right-censored. A settled 0 is left-censored at 1. The confidence
    interval is the wider of the model-based (Wald) interval and a jackknife interval, which allows
    the residual variance to depend on x.

    >>> x = np.repeat([2.0, 4.0, 8.0], 2)
    >>> round(fit_power_law(x, 5 * x**3).exponent, 6)
    3.0

    Args:
        x: Each run's value of the independent variable, which must be positive.
        counts: Each run's final count. Runs with NaN are left out.
        settled: Whether that count is final, for each run or for all.
        confidence: The confidence level.
        groups: Each run's MDP, if the MDPs are a sample. The interval then includes the variance
            between MDPs, which more seeds do not reduce.

    Returns:
        A `PowerLaw`.

    Raises:
        InputError: If fewer than three values of x have a settled, positive count.
    """
    confidence = check_real("confidence", confidence, 0, 1)
    try:
        arrays = np.broadcast_arrays(
            np.asarray(x, float),
            np.asarray(counts, float),
            np.asarray(settled, bool),
            np.asarray(0 if groups is None else groups),
        )
    except ValueError:
        raise InputError("x, counts, settled and groups must be numbers of one shape") from None
    sizes, totals, final, labels = (array[~np.isnan(arrays[1])] for array in arrays)
    if not (np.isfinite(sizes + totals).all() and (sizes > 0).all() and (totals >= 0).all()):
        raise InputError("a power law needs finite, positive x and counts of at least 0")
    seen = final & (totals > 0)
    if (places := len(np.unique(sizes[seen]))) < 3:
        remedy = "run longer, or widen the grid"
        if (final & ~seen).any():
            remedy = "some runs settled with no mistake, so lower epsilon, or widen the grid"
        raise InputError(
            f"a slope needs settled, positive counts at three or more values of x, and {places} "
            f"of {len(np.unique(sizes))} have them; {remedy}"
        )

    # Fit the standardised residuals of the least-squares line, so that the problem is well scaled.
    useful = final | (totals > 0)
    side = np.where(seen, 0, np.where(final, -1, 1))[useful]
    log_x, log_y = np.log(sizes[useful]), np.log(np.where(totals > 0, totals, 1)[useful])
    centre, spread = log_x.mean(), log_x.std()
    scaled = (log_x - centre) / spread
    slope, intercept = np.polyfit(scaled[side == 0], log_y[side == 0], 1)
    errors = log_y - intercept - slope * scaled
    unit = np.sqrt(np.mean(errors[side * errors >= 0] ** 2)) + _LEAST_SCATTER
    padding = max(1 << (len(side) - 1).bit_length(), 1024) - len(side)
    columns = scaled, errors / unit, side, np.ones(len(side))
    with Mode().on_host():
        data = _Data(*(np.pad(column, (0, padding)) for column in columns))
        best, scores, curvatures, information = jax.device_get(
            _maximise(data, _LEAST_SCATTER / unit)
        )

    if not (np.isfinite(information).all() and abs(scores.sum(axis=0)).max() < 1e-4 * len(side)):
        raise InputError("the fit did not converge: the counts are too far from any power law")
    covariance, free = np.linalg.pinv(information), max(seen.sum() - 2, 1)
    level_of_t = (1 + confidence) / 2
    margins = [special.stdtrit(free, level_of_t) * np.sqrt(covariance[1, 1] * seen.sum() / free)]
    for clusters in _clusterings(scaled, None if groups is None else labels[useful]):
        runs = scaled, scores[: len(side)], curvatures[: len(side)]
        error, freedom = _jackknife(*runs, covariance[1], clusters)
        margins.append(special.stdtrit(freedom, level_of_t) * error)
    margin = np.max(margins)
    exponent, margin = (slope + unit * best[1]) / spread, unit * margin / spread
    return PowerLaw(
        float(exponent),
        float(exponent - margin),
        float(exponent + margin),
        float(np.exp(intercept + unit * best[0] - exponent * centre)),
        float(unit * np.exp(best[2]) + _LEAST_SCATTER),
        len(totals),
        int((~final).sum()),
        int((final & ~seen).sum()),
    )


def _clusterings(x: NDArray[Any], groups: NDArray[Any] | None) -> Iterator[NDArray[Any]]:
    """Candidate cluster labels for the runs. Errors within a cluster may be correlated."""
    yield np.arange(len(x))
    if groups is not None:
        by_group, by_x = (np.unique(key, return_inverse=True)[1] for key in (groups, x))
        by_both = np.unique(by_group * len(x) + by_x, return_inverse=True)[1]
        yield by_both
        # One MDP at several values of x may have its own slope.
        if 0 < by_group.max() < by_both.max():
            yield by_group


def _jackknife(
    x: NDArray[Any], scores: Any, curvatures: Any, slope_row: NDArray[Any], clusters: NDArray[Any]
) -> tuple[float, float]:
    """The slope's leave-one-cluster-out standard error, and its degrees of freedom.

    Each refit is one Newton step. The error is NaN if the slope is not identified without some
    cluster.
    """

    def by_cluster(*columns: Any) -> NDArray[Any]:
        return np.stack([np.bincount(clusters, column) for column in columns], axis=-1)

    cluster_scores = by_cluster(*scores.T)
    weights = by_cluster(curvatures, curvatures * x, curvatures * x, curvatures * x**2).reshape(
        -1, 2, 2
    )
    whole = weights.sum(axis=0)
    if np.linalg.det(whole - weights).min() <= 1e-9 * np.linalg.det(whole):
        return math.nan, 1
    cluster_scores[:, :2] = (
        np.linalg.solve(whole - weights, cluster_scores[:, :2, None])[..., 0] @ whole
    )
    shifts = (cluster_scores @ slope_row) ** 2

    # Two Satterthwaite approximations: from the clusters' leverages, and from the observed variance
    # at each x, since one value of x may contribute nearly all the noise.
    leverages = slope_row[:2] @ weights @ slope_row[:2]
    centres = np.round(np.bincount(clusters, x) / np.bincount(clusters), 9)
    place = np.unique(centres, return_inverse=True)[1]
    noise, sizes = np.bincount(place, shifts) + 1e-100, np.bincount(place)
    by_leverage = leverages.sum() ** 2 / (leverages**2).sum()
    by_scatter = noise.sum() ** 2 / (noise**2 / np.maximum(sizes - 1, 1)).sum()
    return math.sqrt(shifts.sum()), max(min(by_leverage, by_scatter, len(shifts) - 2), 1)


@jax.jit
def _maximise(data: _Data, floor: Array) -> tuple[Array, Array, Array, Array]:
    """The maximum-likelihood (intercept, slope, log scatter), and derivatives at that point.

    The derivatives are of the negative log-likelihood: each run's gradient, each run's second
    derivative in the intercept, and the observed information matrix.
    """

    def losses(parameters: Array) -> Array:
        scatter = jnp.exp(parameters[2]) + floor
        z = (data.y - parameters[0] - parameters[1] * data.x) / scatter
        seen = z**2 / 2 + jnp.log(scatter)
        return data.weight * jnp.where(data.side == 0, seen, -log_ndtr(-data.side * z))

    def loss(parameters: Array) -> Array:
        return losses(parameters).sum() / data.weight.sum()

    import optax  # slow to import, and most commands never fit

    solver = optax.lbfgs()

    def step(carry: tuple[Array, Any, Array, Array]) -> tuple[Array, Any, Array, Array]:
        parameters, state, _, count = carry
        value, slope = jax.value_and_grad(loss)(parameters)
        change, state = solver.update(
            slope, state, parameters, value=value, grad=slope, value_fn=loss
        )
        return parameters + change, state, jnp.abs(slope).max(), count + 1

    start = jnp.zeros(3), solver.init(jnp.zeros(3)), jnp.array(jnp.inf), jnp.array(0)
    best = jax.lax.while_loop(lambda c: (c[2] > 1e-8) & (c[3] < _MOST_ITERATIONS), step, start)[0]
    curvatures = jax.jacfwd(jax.jacfwd(losses))(best)
    return best, jax.jacfwd(losses)(best), curvatures[:, 0, 0], curvatures.sum(axis=0)
