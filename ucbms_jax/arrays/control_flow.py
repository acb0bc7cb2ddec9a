"""Branches and loops that update a pytree in place."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ucbms_jax.arrays.indexing import get, get_member, put_member
from ucbms_jax.arrays.vectorising import anywhere, is_rewritten_whole

Tree = TypeVar("Tree")


def select(condition: ArrayLike, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), if_true, if_false)


def when(condition: Array, change: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """Update a pytree in place if a condition holds. It suits updates that are rarely needed.

    Unlike `lax.cond` it copies nothing, and under `vmap` it is skipped when no run needs it. It
    also makes XLA finish whatever `change` reads before `tree` is overwritten.

    Args:
        condition: A scalar boolean.
        change: Takes the pytree, and returns one of the same shapes.
        tree: Any pytree of arrays.

    Returns:
        `change(tree)` if `condition`, and otherwise `tree`.
    """
    done = jnp.zeros_like(condition)
    return lax.while_loop(lambda c: c[1], lambda c: (change(c[0]), done), (tree, condition))[0]


def when_any(condition: Array, change: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """Like `when`, for a `change` that is the identity unless `condition` holds.

    Under `vmap` it is applied to all runs or to none, which saves a masking pass over `tree`.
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
    """Apply `change(index, tree)` for each uint32 index with `first` ≤ index < `end`."""
    return lax.fori_loop(jnp.uint32(first), jnp.uint32(end), change, tree)


def map_first(count: ArrayLike, function: Callable[[Any], Tree], batch: Any) -> Tree:
    """`lax.map` over the first `count` elements of a batch, so one program serves any count.

    The remaining results are zeros.
    """
    size, once = len(jax.tree.leaves(batch)[0]), jax.jit(function)  # traced once for two uses

    def fill(index: Array, results: Tree) -> Any:
        return put_member(results, once(get_member(batch, index)), index)

    shapes = jax.eval_shape(once, get_member(batch, 0))
    return for_range(
        0, count, fill, jax.tree.map(lambda s: jnp.zeros((size, *s.shape), s.dtype), shapes)
    )
