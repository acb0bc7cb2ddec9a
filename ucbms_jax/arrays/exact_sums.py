"""Sums of repeated samples that do not depend on how the samples were ordered or grouped.

Two actions with the same samples must tie, so that the lower index is chosen. But an engine passes
samples to an agent in groups of any size, and n·x + m·x is not rounded as (n + m)·x is. Each sample
is therefore split into the upper and lower halves of its significand, whose multiples add exactly
for about 2^26 samples of similar magnitude (2^12 in float32). Longer sums are rounded as usual.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike


def none(*shape: int) -> Array:
    """Zero sums, each held as two parts along an extra axis. `running_sums.total` reads them."""
    return jnp.zeros((*shape, 2), float)


def plus_copies(sums: Array, copies: ArrayLike, samples: ArrayLike) -> Array:
    times, values = (jnp.asarray(x, sums.dtype) for x in (copies, samples))
    upper = _upper_half(values)
    lower = values - upper
    if sums.dtype == jnp.float64:
        halves = jnp.where(jnp.arange(2) == 0, upper[..., None], lower[..., None])
        return sums + times[..., None] * halves
    # A float32 sum soon dwarfs its terms, so the second part also holds the first's rounding error.
    rounded, dropped = _two_sum(sums[..., 0], times * upper)
    return jnp.stack(_two_sum(rounded, sums[..., 1] + dropped + times * lower), axis=-1)


def _upper_half(values: Array) -> Array:
    layout = jnp.finfo(values.dtype)
    bits = lax.bitcast_convert_type(values, jnp.dtype(f"int{layout.bits}"))
    return lax.bitcast_convert_type(bits & -(1 << (layout.nmant + 2) // 2), values.dtype)


def _two_sum(first: Array, second: Array) -> tuple[Array, Array]:
    """The rounded sum and its exact error (Knuth)."""
    rounded = first + second
    taken = rounded - first
    return rounded, (first - (rounded - taken)) + (second - taken)
