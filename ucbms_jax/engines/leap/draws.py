"""Exact geometric, binomial and negative-binomial samplers for counts of any size.

float64 cannot represent every integer above 9e15, so a large variate is sampled as an offset from
its mean, and densities are written in terms of that offset. `jax.random.poisson` is unsuitable: its
variance is 65% too high at a rate of 1e9.

Do not `vmap` these: a branch that is not taken may loop for ever on its NaNs.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ucbms_jax.arrays.control_flow import select
from ucbms_jax.arrays.counts import as_count, count_type, never
from ucbms_jax.arrays.indexing import get
from ucbms_jax.engines import streams

_SMALL_MEAN = 10.0
_POISSON_P = 1e-40  # with this p, a binomial is Poisson to far below rounding error
_STIRLING_ERRORS = [
    math.lgamma(z) - (z - 0.5) * math.log(z) + z - math.log(math.tau) / 2 for z in range(1, 17)
]


class Source(NamedTuple):
    """A key and a counter into its random stream. Each sampler also returns the advanced source."""

    key: Array
    counter: Array

    def uniform(self) -> tuple[Array, "Source"]:
        value = streams.uniform(streams.word(self.key, self.counter))
        return value, self._replace(counter=self.counter + 1)


def geometric(source: Source, success: Array) -> tuple[Array, Source]:
    """Sample the failures before the first success; `never()` if the success probability is 0."""
    uniform, source = source.uniform()
    failures = jnp.floor(jnp.log(uniform) / jnp.log1p(-jnp.minimum(success, 1)))
    return jnp.where(success > 0, as_count(failures), never()), source


def binomial(source: Source, trials: Array, yes: Array, no: Array) -> tuple[Array, Array, Source]:
    """Sample the numbers of successes and failures, at odds `yes` to `no`.

    The rarer of the two is sampled, so that a tiny probability is not lost to rounding.
    """
    p = jnp.minimum(yes, no) / (yes + no)
    rarer, source = _count(source, trials * p, p)
    rarer = jnp.minimum(rarer, trials)
    successes, failures = select(yes <= no, (rarer, trials - rarer), (trials - rarer, rarer))
    return successes, failures, source


def negative_binomial(
    source: Source, successes: Array, yes: Array, no: Array
) -> tuple[Array, Source]:
    """Sample the failures before `successes` ≥ 1 successes, at odds `yes` to `no`."""
    rate, source = _gamma(source, successes.astype(float))
    mean = jnp.minimum(rate * no / yes, never() / 2)
    return _count(source, mean, jnp.asarray(_POISSON_P))


def _count(source: Source, mean: Array, p: Array) -> tuple[Array, Source]:
    """Sample a binomial with this mean and success probability p ≤ 1/2."""
    return lax.cond(mean < _SMALL_MEAN, _by_inversion, _by_rejection, source, mean, p)


def _by_inversion(source: Source, mean: Array, p: Array) -> tuple[Array, Source]:
    uniform, source = source.uniform()
    first = jnp.where(mean > 0, jnp.exp(mean * (jnp.log1p(-p) / p)), 1.0)

    def pass_one(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, mass, rest = carry
        return count + 1, mass * (mean - count * p) / ((count + 1) * (1 - p)), rest - mass

    start = jnp.zeros((), int), first, uniform
    count, _, _ = lax.while_loop(lambda c: (c[2] > c[1]) & (c[1] > 1e-20), pass_one, start)
    return count.astype(count_type()), source


def _by_rejection(source: Source, mean: Array, p: Array) -> tuple[Array, Source]:
    """Transformed rejection with two squeezes: algorithms BTRS and BTRD of Hörmann (1993)."""
    variance = mean * (1 - p)
    std = jnp.sqrt(variance)
    b = 1.15 + 2.53 * std
    a = -0.0873 + 0.0248 * b + 0.01 * p
    base = jnp.floor(mean)
    fraction = mean - base

    def is_under_density(offset: Array, height: Array) -> Array:
        mode, failures = jnp.floor(fraction + p), variance / p

        def log_mass(offset: Array) -> Array:
            excess = offset - fraction
            return _log_poisson(mean, excess) + _log_poisson(failures, -excess)

        def exactly() -> Array:
            possible = (base + offset >= 0) & (offset - fraction < failures + 0.5)
            return possible & (log_height <= log_mass(offset) - log_mass(mode))

        # The log mass is within `error_bound` of a normal's (Kachitvichyanukul and Schmeiser).
        log_height, distance = jnp.log(height), jnp.abs(offset - mode)
        ratio = distance / variance
        error_bound = ratio * (((distance / 3 + 0.625) * distance + 1 / 6) / variance + 0.5)
        above = log_height + distance * ratio / 2
        is_clear = (jnp.abs(above) > error_bound) & (distance < variance / 2 - 1)
        return lax.cond(is_clear, lambda: above < 0, exactly)

    def attempt(carry: tuple[Array, Source, Array]) -> tuple[Array, Source, Array]:
        u, source = carry[1].uniform()
        v, source = source.uniform()
        edge = 0.5 - jnp.abs(u - 0.5)
        offset = jnp.floor((2 * a / edge + b) * (u - 0.5) + fraction + 0.5)

        def look_closer() -> Array:
            return is_under_density(offset, v * (2.83 + 5.1 / b) * std / (a / edge**2 + b))

        squeezed = (edge >= 0.07) & (v * b <= 0.92 * b - 4.2)
        return offset, source, lax.cond(squeezed, lambda: squeezed, look_closer)

    offset, source, _ = lax.while_loop(lambda c: ~c[2], attempt, (base, source, jnp.array(False)))
    return base.astype(count_type()) + offset.astype(count_type()), source


def _log_poisson(mean: Array, excess: Array) -> Array:
    """The log of the Poisson mass at mean + excess, up to a term that depends only on the mean."""
    z = mean + excess + 1
    w = 1 / z**2
    series = (1 / 12 - w * (1 / 360 - w * (1 / 1260 - w / 1680))) / z
    listed = get(jnp.asarray(np.array(_STIRLING_ERRORS)), jnp.clip(z - 0.5, 0, 15).astype(int))
    stirling_error = jnp.where(z < len(_STIRLING_ERRORS), listed, series)
    return excess - (z - 0.5) * _log1p((excess + 1) / mean) - stirling_error


def _log1p(x: Array) -> Array:
    # The error here is multiplied by the mean, so small arguments need full precision.
    return jnp.where(jnp.abs(x) < 1e-4, x - x * x * (1 / 2 - x * (1 / 3 - x / 4)), jnp.log1p(x))


def _gamma(source: Source, shape: Array) -> tuple[Array, Source]:
    """Marsaglia and Tsang's gamma sampler (2000), with its test expanded to avoid cancellation."""
    centre = shape - 1 / 3

    def attempt(carry: tuple[Array, Source, Array]) -> tuple[Array, Source, Array]:
        u, source = carry[1].uniform()
        v, source = source.uniform()
        normal = math.sqrt(2) * lax.erf_inv(2 * v - 1)
        w = normal / jnp.sqrt(9 * centre)
        growth = w * (3 + w * (3 + w))
        series = -(w**4) * (1 / 4 - w * (1 / 5 - w * (1 / 6 - w * (1 / 7 - w / 8))))
        beyond_cubic = lax.cond(
            jnp.abs(w) < 1e-3, lambda: series, lambda: jnp.log1p(w) - w * (1 - w * (1 / 2 - w / 3))
        )
        accepted = (w > -1) & (jnp.log(u) < 3 * centre * beyond_cubic)
        return centre + centre * growth, source, accepted

    value, source, _ = lax.while_loop(lambda c: ~c[2], attempt, (centre, source, jnp.array(False)))
    return value, source
