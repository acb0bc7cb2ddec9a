"""Sums of very many terms, which in float32 need a correction to stay accurate."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ucbms_jax.arrays.modes import is_64_bit


def zero_sums(*shape: int) -> Array:
    """Running sums, with one more axis: in float32 it also holds what rounding has dropped."""
    return jnp.zeros((*shape, 1 if is_64_bit() else 2), float)


def accumulate(sums: Array, terms: ArrayLike, where: ArrayLike = True) -> Array:
    """Add to sums made by `zero_sums` (Kahan's method in float32).

    `terms` must be 0 unless `where`; the sums then stay the same to the last bit.
    """
    if sums.shape[-1] == 1:
        return sums + jnp.asarray(terms)[..., None]
    return jnp.where(where, jnp.stack(kahan_add(sums[..., 0], sums[..., 1], terms), axis=-1), sums)


def kahan_add(total: Array, carry: Array, term: ArrayLike) -> tuple[Array, Array]:
    """Add a small term to a large float32 sum, which would otherwise drift or stop growing.

    Args:
        total: The sum so far.
        carry: What rounding has dropped from it; 0 at first.
        term: What to add.

    Returns:
        The new sum and the new carry.
    """
    owed = term + carry
    rounded = total + owed
    return rounded, owed - (rounded - total)


def total(sums: Array) -> Array:
    """The values of sums made by `zero_sums` or `exact_sums.none`."""
    return sums[..., 0] if sums.shape[-1] == 1 else sums[..., 0] + sums[..., 1]
