"""Sums of repeated samples that do not depend on how the copies were ordered or grouped.

Two actions whose samples are the same must tie, so that the lower index wins. But an engine hands
an agent its samples in groups of any size, and n·x + m·x does not round as (n + m)·x does. Each
sample is therefore cut into two halves of its digits, whose multiples add up without rounding for
some 2^26 samples of like size (2^12 in float32). Past that, they round as any sum does.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike


def none(*shape: int) -> Array:
    """Empty sums, each held in two parts along one more axis. `total` reads them."""
    return jnp.zeros((*shape, 2), float)


def plus_copies(sums: Array, copies: ArrayLike, samples: ArrayLike) -> Array:
    times, values = (jnp.asarray(x, sums.dtype) for x in (copies, samples))
    upper = _upper_half(values)
    lower = values - upper
    if sums.dtype == jnp.float64:
        halves = jnp.where(jnp.arange(2) == 0, upper[..., None], lower[..., None])
        return sums + times[..., None] * halves
    # A float32 sum soon outgrows its terms, so the second part keeps what the first one drops.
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
