"""Counters of steps and visits: int32, int64, or float64 in runs of more than 10^18 steps.

float64 counters ("wide" in names) are exact up to 2^53, and are rounded beyond that. The dtype
follows JAX's x64 flag and `wide_counts` at the time of tracing.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ucbms_jax.arrays.modes import is_64_bit, is_traced, wide_counts

MOST_EXACT_STEPS = 10**18
NEVER_64_BIT = 2**62
_NEVER_WIDE = 2**500  # its square is still finite
_MOST_CONSTANT = 1e300  # the fluid limit needs larger counts than any run reaches


def needs_wide_counts(steps: int) -> bool:
    return steps > MOST_EXACT_STEPS


def count_type() -> Any:
    """Choose the dtype for an agent's counts.

    Returns:
        An integer type, or float64 in a run of over 10^18 steps.
    """
    return jnp.result_type(float if wide_counts.value else int)


def zero_counts(*shape: int) -> Array:
    return jnp.zeros(shape, count_type())


def never() -> int | float:
    """The count that stands for infinity. No run is long enough to reach it."""
    if wide_counts.value:
        return float(_NEVER_WIDE)
    return NEVER_64_BIT if is_64_bit() else 2**31 - 1


def as_count(value: Any) -> Array:
    """Round up to a count that saturates at `never()`."""
    limit, dtype = never(), count_type()
    if isinstance(value, int | np.integer):
        return jnp.asarray(type(limit)(min(int(value), limit)), dtype)
    value = jnp.asarray(value)
    if jnp.issubdtype(value.dtype, jnp.integer):
        return jnp.minimum(value.astype(dtype), limit)
    return jnp.where(value < float(limit), jnp.ceil(value).astype(dtype), limit)


def ceil_count(value: Any) -> Any:
    """Round a constant up to a Python int (2^500 from 1e300 on), or a tracer with `as_count`."""
    if is_traced(value):
        return as_count(value)
    return math.ceil(float(value)) if float(value) < _MOST_CONSTANT else _NEVER_WIDE


def add_counts(first: ArrayLike, second: ArrayLike) -> Array:
    """A sum of non-negative counts that saturates at `never()`."""
    return jnp.minimum(first, never() - jnp.asarray(second)) + second


def doubled(counts: Array) -> Array:
    """Find the counts at which a doubling episode ends.

    Args:
        counts: The visit counts at the start of the episode.

    Returns:
        max(2·counts, 1). In 32 bits the result saturates at a count that no run reaches.
    """
    return jnp.maximum(add_counts(counts, counts), 1)


def quotient(count: Array, divisor: Array) -> Array:
    """⌊count/divisor⌋, for a count that is not negative."""
    return jnp.floor(count / divisor) if wide_counts.value else lax.div(count, divisor)


def rounding_of(count: Array) -> Array:
    """A bound on the rounding error of a few additions at this size; 0 if the count is exact."""
    return jnp.where(count > 2.0**53, count * 2.0**-48, 0) if wide_counts.value else 0 * count
