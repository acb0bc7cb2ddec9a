"""Array operations that stay in place inside compiled loops, in 64 or 32 bits.

Widths follow JAX's x64 flag at the time of tracing.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ucbms_jax.vectorising import anywhere, is_rewritten_whole, writer_for

Tree = TypeVar("Tree")


def _start(table: Array, index: tuple[ArrayLike, ...]) -> list[Array]:
    padded = [*index, *[0] * (table.ndim - len(index))]
    # XLA clamps every index, and an unsigned one needs only half of that.
    return [lax.convert_element_type(i, jnp.uint32) for i in padded]


def get(table: Array, *index: ArrayLike) -> Array:
    """`table[index]` for scalar, non-negative indices."""
    rest = table.shape[len(index) :]
    sizes = (1,) * len(index) + rest
    block = lax.dynamic_slice(table, _start(table, index), sizes, allow_negative_indices=False)
    return block.reshape(rest)


def put(table: Array, value: ArrayLike, *index: ArrayLike) -> Array:
    """`table.at[index].set(value)`, without the scatter that keeps a CPU loop from going native."""
    rest = table.shape[len(index) :]
    block = jnp.broadcast_to(jnp.asarray(value, table.dtype), (1,) * len(index) + rest)
    return writer_for(index)(table, block, _start(table, index))


def lookup(vector: Array, indices: ArrayLike) -> Array:
    """`vector[indices]` for an array of indices known to be in range."""
    return vector.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def select(condition: ArrayLike, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), if_true, if_false)


def column_of(table: Array, index: ArrayLike) -> Array:
    """`table[..., index]` for a scalar, non-negative index."""
    index = lax.convert_element_type(index, jnp.uint32)
    return lax.dynamic_index_in_dim(table, index, -1, False, allow_negative_indices=False)


def when(condition: Array, change: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """`change(tree)` if `condition`, in place.

    Unlike `lax.cond` it copies nothing, and under `vmap` it is skipped when no run needs it. It
    also makes XLA finish whatever `change` reads before `tree` is overwritten.
    """
    done = jnp.zeros_like(condition)
    return lax.while_loop(lambda c: c[1], lambda c: (change(c[0]), done), (tree, condition))[0]


def when_any(condition: Array, change: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """`when`, for a `change` that does nothing unless `condition`.

    Under `vmap` it is then applied to all runs or to none, which saves a pass over all of `tree`.
    """
    return change(tree) if is_rewritten_whole(tree) else when(anywhere(condition), change, tree)


def for_each(mask: Array, change: Callable[[Array, Tree], Tree], tree: Tree) -> Tree:
    """Apply `change(index, tree)` for each index where a vector is true, in order."""

    def following(index: Array) -> Array:
        return lax.while_loop(lambda i: (i < len(mask)) & ~get(mask, i), lambda i: i + 1, index)

    return lax.while_loop(
        lambda carry: carry[1] < len(mask),
        lambda carry: (change(carry[1], carry[0]), following(carry[1] + 1)),
        (tree, following(jnp.zeros((), jnp.int32))),
    )[0]


def for_range(
    first: ArrayLike, end: ArrayLike, change: Callable[[Array, Tree], Tree], tree: Tree
) -> Tree:
    """Apply `change(index, tree)` for unsigned indices from `first` to before `end`."""
    return lax.fori_loop(jnp.uint32(first), jnp.uint32(end), change, tree)


def is_64_bit() -> bool:
    return bool(jnp.result_type(float) == jnp.float64)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def numerics(*trees: Any) -> Any:
    """`jax.numpy` if anything is traced. Otherwise `numpy`: float64, with no compiling."""
    # Under `jit`, arithmetic on a JAX array is traced even if the array itself is not.
    touched = [leaf + 0 for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array)]
    return jnp if is_traced(touched) else np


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


def best_of(row: Array) -> tuple[Array, Array]:
    """The largest entry of a vector and its lowest index."""
    # Not by `row == row.max()`: XLA may compute `row` twice, and round it differently each time.
    index = lax.argmax(row, 0, jnp.int32)
    return get(row, index), index


def first_true(mask: Array) -> Array:
    """The lowest index where a vector is true, or its length if nowhere."""
    size = mask.shape[0]
    return jnp.min(jnp.where(mask, jnp.arange(size, dtype=jnp.int32), size))
