"""Sets of graph nodes, stored as bit masks in uint64 words along the last axis."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from ucbms_jax.arrays.control_flow import for_range
from ucbms_jax.arrays.indexing import get, put

Tree = TypeVar("Tree")
_BITS = 64


def empty(nodes: int, *shape: int) -> Array:
    return jnp.zeros((*shape, -(-nodes // _BITS)), jnp.uint64)


def only(node: Array, like: Array) -> Array:
    """The singleton set {node}."""
    return jnp.where(jnp.arange(like.shape[-1]) == node // _BITS, _bit(node), 0)


def with_member(sets: Array, row: Array, node: Array) -> Array:
    place = row, node // _BITS
    return put(sets, get(sets, *place) | _bit(node), *place)


def size(sets: Array) -> Array:
    return lax.population_count(sets).astype(jnp.uint32).sum(axis=-1, dtype=jnp.uint32)


def for_members(members: Array, change: Callable[[Array, Tree], Tree], tree: Tree) -> Tree:
    """Apply `change(node, tree)` for each member of one set, in order."""

    def for_word(word: Array, tree: Tree) -> Tree:
        def take_lowest(carry: tuple[Array, Tree]) -> tuple[Array, Tree]:
            bits, tree = carry
            lowest = lax.population_count(~bits & (bits - 1)).astype(jnp.uint32)
            return bits & (bits - 1), change(word * _BITS + lowest, tree)

        return lax.while_loop(lambda c: c[0] != 0, take_lowest, (get(members, word), tree))[1]

    if len(members) == 1:
        return for_word(jnp.uint32(0), tree)
    return for_range(0, len(members), for_word, tree)


def _bit(node: Array) -> Array:
    return jnp.uint64(1) << (node % _BITS).astype(jnp.uint64)
