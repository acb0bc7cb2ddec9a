"""A power law through counts of which some are only lower bounds."""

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

from ucbms_jax._util.hardware import on_host
from ucbms_jax.errors import InputError, check_real

_LEAST_SCATTER = 1e-6  # in ln(count); exact data would otherwise have no maximum
_MOST_ITERATIONS = 500


class PowerLaw(NamedTuple):
    """ln(count) is normal about ln(prefactor) + exponent·ln(x), with deviation `scatter`.

    Attributes:
        exponent: The fitted slope on log-log axes.
        low: The lower end of its interval.
        high: The upper end.
        prefactor: The fitted count at x = 1.
        scatter: The deviation of ln(count) about the line.
        runs: How many runs there were.
        censored: How many of them had not settled.
        zeros: How many had settled with no mistake.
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
        return f"{self.exponent:.2f} [{self.low:.2f}, {self.high:.2f}]"


class _Data(NamedTuple):
    x: Any
    y: Any
    side: Any  # 0: seen; 1: the true value is higher; -1: it is lower
    weight: Any  # 0 for padding


def fit_power_law(
    x: ArrayLike,
    counts: ArrayLike,
    settled: ArrayLike = True,
    confidence: float = 0.95,
    groups: ArrayLike | None = None,
) -> PowerLaw:
    """Fit count ∝ x^exponent by maximum likelihood, with one entry for each run.

    An unsettled count is right-censored. A settled 0 is left-censored at 1. The interval is the
    wider of the model's own and the jackknife's, which allows the scatter to vary with x.

    >>> x = np.repeat([2.0, 4.0, 8.0], 2)
    >>> round(fit_power_law(x, 5 * x**3).exponent, 6)
    3.0

    Args:
        x: Each run's place on the axis, above 0.
        counts: Its final count. Runs with NaN are left out.
        settled: Whether that count is final, for each run or for all.
        confidence: The level of the interval.
        groups: Each run's MDP, if the MDPs are a sample. The interval then allows for their spread,
            which more seeds do not shrink.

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

    # Work about the least-squares line, in units of its error, so that the problem is well scaled.
    useful = final | (totals > 0)
    side = np.where(seen, 0, np.where(final, -1, 1))[useful]
    log_x, log_y = np.log(sizes[useful]), np.log(np.where(totals > 0, totals, 1)[useful])
    centre, spread = log_x.mean(), log_x.std()
    scaled = (log_x - centre) / spread
    slope, level = np.polyfit(scaled[side == 0], log_y[side == 0], 1)
    errors = log_y - level - slope * scaled
    unit = np.sqrt(np.mean(errors[side * errors >= 0] ** 2)) + _LEAST_SCATTER
    padding = max(1 << (len(side) - 1).bit_length(), 1024) - len(side)
    columns = scaled, errors / unit, side, np.ones(len(side))
    with on_host():
        data = _Data(*(np.pad(column, (0, padding)) for column in columns))
        best, scores, bends, information = jax.device_get(_maximise(data, _LEAST_SCATTER / unit))

    if not (np.isfinite(information).all() and abs(scores.sum(axis=0)).max() < 1e-4 * len(side)):
        raise InputError("the fit did not converge: the counts are too far from any power law")
    covariance, free = np.linalg.pinv(information), max(seen.sum() - 2, 1)
    level_of_t = (1 + confidence) / 2
    margins = [special.stdtrit(free, level_of_t) * np.sqrt(covariance[1, 1] * seen.sum() / free)]
    for clusters in _clusterings(scaled, None if groups is None else labels[useful]):
        runs = scaled, scores[: len(side)], bends[: len(side)]
        error, freedom = _jackknife(*runs, covariance[1], clusters)
        margins.append(special.stdtrit(freedom, level_of_t) * error)
    margin = np.max(margins)
    exponent, margin = (slope + unit * best[1]) / spread, unit * margin / spread
    return PowerLaw(
        float(exponent),
        float(exponent - margin),
        float(exponent + margin),
        float(np.exp(level + unit * best[0] - exponent * centre)),
        float(unit * np.exp(best[2]) + _LEAST_SCATTER),
        len(totals),
        int((~final).sum()),
        int((final & ~seen).sum()),
    )


def _clusterings(x: NDArray[Any], groups: NDArray[Any] | None) -> Iterator[NDArray[Any]]:
    """Ways to number the runs so that those which may err together share a number."""
    yield np.arange(len(x))
    if groups is not None:
        by_group, by_x = (np.unique(key, return_inverse=True)[1] for key in (groups, x))
        by_both = np.unique(by_group * len(x) + by_x, return_inverse=True)[1]
        yield by_both
        # One MDP at several values of x may have a slope of its own.
        if 0 < by_group.max() < by_both.max():
            yield by_group


def _jackknife(
    x: NDArray[Any], scores: Any, bends: Any, slope_row: NDArray[Any], clusters: NDArray[Any]
) -> tuple[float, float]:
    """The slope's standard error from leaving out each cluster, and its degrees of freedom.

    Each refit is one Newton step. The error is NaN if some cluster alone decides the slope.
    """

    def by_cluster(*columns: Any) -> NDArray[Any]:
        return np.stack([np.bincount(clusters, column) for column in columns], axis=-1)

    pulls = by_cluster(*scores.T)
    weights = by_cluster(bends, bends * x, bends * x, bends * x**2).reshape(-1, 2, 2)
    whole = weights.sum(axis=0)
    if np.linalg.det(whole - weights).min() <= 1e-9 * np.linalg.det(whole):
        return math.nan, 1
    pulls[:, :2] = np.linalg.solve(whole - weights, pulls[:, :2, None])[..., 0] @ whole
    shifts = (pulls @ slope_row) ** 2

    # Satterthwaite's approximation, twice: from each cluster's leverage, and from the scatter seen
    # at each x, where one value of x may hold nearly all the noise.
    shares = slope_row[:2] @ weights @ slope_row[:2]
    centres = np.round(np.bincount(clusters, x) / np.bincount(clusters), 9)
    place = np.unique(centres, return_inverse=True)[1]
    noise, sizes = np.bincount(place, shifts) + 1e-100, np.bincount(place)
    by_leverage = shares.sum() ** 2 / (shares**2).sum()
    by_scatter = noise.sum() ** 2 / (noise**2 / np.maximum(sizes - 1, 1)).sum()
    return math.sqrt(shifts.sum()), max(min(by_leverage, by_scatter, len(shifts) - 2), 1)


@jax.jit
def _maximise(data: _Data, floor: Array) -> tuple[Array, Array, Array, Array]:
    """The best (level, slope, log scatter), and the derivatives of the loss there.

    Those are each run's score, its second derivative in the level, and the information matrix.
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
