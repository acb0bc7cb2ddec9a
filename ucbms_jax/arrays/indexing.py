"""Reading and writing single entries of a table, in place inside a compiled loop."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ucbms_jax.arrays.vectorising import writer_for

CAST_BY_PUT = "cast_by_put"  # marks an implicit cast, for the checks of an agent's code


def get(table: Array, *index: ArrayLike) -> Array:
    """Read one entry or row of a table.

    Args:
        table: An array.
        *index: A scalar, non-negative index for each of its first axes.

    Returns:
        `table[index]`.
    """
    rest = table.shape[len(index) :]
    sizes = (1,) * len(index) + rest
    block = lax.dynamic_slice(table, _start(table, index), sizes, allow_negative_indices=False)
    return block.reshape(rest)


def put(table: Array, value: ArrayLike, *index: ArrayLike) -> Array:
    """Write one entry or row of a table, in place inside a compiled loop.

    Args:
        table: An array.
        value: The new entry or row.
        *index: A scalar, non-negative index for each of its first axes.

    Returns:
        `table.at[index].set(value)`, without the scatter that would slow a CPU loop.
    """
    rest = table.shape[len(index) :]
    if jnp.issubdtype(table.dtype, jnp.integer):
        with jax.named_scope(CAST_BY_PUT):
            value = jnp.asarray(value, table.dtype)
    block = jnp.broadcast_to(jnp.asarray(value, table.dtype), (1,) * len(index) + rest)
    return writer_for(index)(table, block, _start(table, index))


def get_member(tree: Any, index: ArrayLike) -> Any:
    """`get` along the leading axis of each leaf."""
    return jax.tree.map(lambda table: get(table, index), tree)


def put_member(tree: Any, member: Any, index: ArrayLike) -> Any:
    return jax.tree.map(lambda table, value: put(table, value, index), tree, member)


def _start(table: Array, index: tuple[ArrayLike, ...]) -> list[Array]:
    padded = [*index, *[0] * (table.ndim - len(index))]
    # XLA clamps every index, and an unsigned one needs no clamp from below.
    return [lax.convert_element_type(i, jnp.uint32) for i in padded]


def lookup(vector: Array, indices: ArrayLike) -> Array:
    """`vector[indices]` for an array of indices known to be in range."""
    return vector.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def column_of(table: Array, index: ArrayLike) -> Array:
    """`table[..., index]` for a scalar, non-negative index."""
    index = lax.convert_element_type(index, jnp.uint32)
    return lax.dynamic_index_in_dim(table, index, -1, False, allow_negative_indices=False)


def best_of(row: Array) -> tuple[Array, Array]:
    """The maximum of a vector and its argmax, with ties going to the lowest index."""
    # Not by `row == row.max()`: XLA may compute `row` twice, and round it differently each time.
    index = lax.argmax(row, 0, jnp.int32)
    return get(row, index), index


def first_true(mask: Array) -> Array:
    """The lowest index where a vector is true, or its length if nowhere."""
    size = mask.shape[0]
    return jnp.min(jnp.where(mask, jnp.arange(size, dtype=jnp.int32), size))


def rows_of(tree: Any, rows: Any) -> Any:
    """Index the leading axis of each leaf."""
    return jax.tree.map(lambda table: table[rows], tree)


def padded_to(size: int, tree: Any) -> Any:
    """Pad the leading axis of each NumPy leaf with zeros, to length `size`."""

    def padded(table: Any) -> Any:
        whole = np.zeros((size, *table.shape[1:]), table.dtype)
        whole[: len(table)] = table
        return whole

    return jax.tree.map(lambda table: table if len(table) == size else padded(table), tree)
