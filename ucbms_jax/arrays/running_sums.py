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
    owed = terms + sums[..., 1]
    rounded = sums[..., 0] + owed
    return jnp.where(where, jnp.stack([rounded, owed - (rounded - sums[..., 0])], axis=-1), sums)


def total(sums: Array) -> Array:
    """The values of sums made by `zero_sums` or `exact_sums.none`."""
    return sums[..., 0] if sums.shape[-1] == 1 else sums[..., 0] + sums[..., 1]
