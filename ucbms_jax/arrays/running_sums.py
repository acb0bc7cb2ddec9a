"""Running sums of very many terms, with compensated (Kahan) summation in float32."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ucbms_jax.arrays.modes import is_64_bit


def zero_sums(*shape: int) -> Array:
    """Zero sums with an extra axis, which holds the sum and, in float32, its compensation term."""
    return jnp.zeros((*shape, 1 if is_64_bit() else 2), float)


def accumulate(sums: Array, terms: ArrayLike, where: ArrayLike = True) -> Array:
    """Add to sums made by `zero_sums` (Kahan's method in float32).

    `terms` must be 0 where `where` is false, and those sums stay bitwise unchanged.
    """
    if sums.shape[-1] == 1:
        return sums + jnp.asarray(terms)[..., None]
    parts = sums[..., 0], sums[..., 1]  # stacked last, so that a chain of these fuses on a GPU
    added = zip(kahan_add(*parts, terms), parts, strict=True)
    return jnp.stack([jnp.where(where, new, old) for new, old in added], axis=-1)


def add_copies(sums: Array, terms: Array, counts: Array) -> Array:
    """Add `counts * terms` to `sums`, summed over the last `counts.ndim` axes."""
    added = jnp.sum(counts * terms, axis=range(-counts.ndim, 0))
    return accumulate(sums, added, where=jnp.any(counts > 0))


def kahan_add(total: Array, carry: Array, term: ArrayLike) -> tuple[Array, Array]:
    """Add a term by Kahan summation, so that a large float32 sum does not drift or stop growing.

    Args:
        total: The sum so far.
        carry: The compensation term: the rounding error of `total` so far, initially 0.
        term: The value to add.

    Returns:
        The new sum and the new carry.
    """
    owed = term + carry
    rounded = total + owed
    return rounded, owed - (rounded - total)


def total(sums: Array) -> Array:
    """The values of sums made by `zero_sums` or `exact_sums.none`."""
    return sums[..., 0] if sums.shape[-1] == 1 else sums[..., 0] + sums[..., 1]
