"""Custom `vmap` rules that vectorise code written for one MDP state of one run.

`tracing_for_a_device` also selects the form of writes that suits an accelerator.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

Tree = TypeVar("Tree")
_OWN_ROW: ContextVar[Array | None] = ContextVar("own_row", default=None)
_MOST_REWRITTEN = ContextVar("most_rewritten", default=0)
_SMALL_TABLE = 256  # entries; a pass over 1,000 such tables costs about one kernel launch


@contextmanager
def tracing_for_a_device(whole: int = _SMALL_TABLE) -> Iterator[None]:
    """Trace for an accelerator, where fewer kernels matter more than less arithmetic.

    In this context `put` rewrites a table of up to `whole` entries. On a GPU that fuses with the
    surrounding operations, whereas a scatter needs one or two kernels.
    """
    token = _MOST_REWRITTEN.set(whole)
    try:
        yield
    finally:
        _MOST_REWRITTEN.reset(token)


@custom_vmap
def anywhere(condition: Array) -> Array:
    """The condition itself, or under `vmap` whether it holds for any element of the batch."""
    return condition


@anywhere.def_vmap
def _in_any_member(size: int, batched: list[bool], conditions: Array) -> tuple[Array, bool]:
    return anywhere(jnp.any(conditions)), False


class SharedWriteError(ValueError):
    """A change for one state writes to a place that is not that state's alone."""


def in_every_state(change: Callable[[Tree, Array], Tree], tree: Tree, states: int) -> Tree:
    """Apply `change(tree, position)` for all states at once, in one scatter for each write.

    `change` may write only through `put(table, value, position, ...)`, so that no two states write
    to one place. Otherwise this raises `SharedWriteError` while tracing.
    """
    was_traced = False

    def change_row(position: Array) -> Tree:
        nonlocal was_traced
        token = _OWN_ROW.set(position)
        try:
            changed, was_traced = change(tree, position), True
        finally:
            _OWN_ROW.reset(token)
        return changed

    try:
        return jax.vmap(change_row, out_axes=None)(jnp.arange(states, dtype=jnp.int32))
    except ValueError as error:
        if was_traced:  # so the error is from `vmap`, for a result that differs between states
            raise SharedWriteError from error
        raise


def is_for_a_device() -> bool:
    return _MOST_REWRITTEN.get() > 0


def is_rewritten_whole(tree: Any) -> bool:
    most = _MOST_REWRITTEN.get()
    return most > 0 and all(leaf.size <= most for leaf in jax.tree.leaves(tree))


def writer_for(index: tuple[Any, ...]) -> Callable[[Array, Array, list[Array]], Array]:
    """The function with which `put` writes a block at this index."""
    return _write_own_row if index and index[0] is _OWN_ROW.get() else _write_block


def _update_slice(table: Array, block: Array, start: list[Array]) -> Array:
    return lax.dynamic_update_slice(table, block, start, allow_negative_indices=False)


def _write_block(table: Array, block: Array, start: list[Array]) -> Array:
    if not is_rewritten_whole(table):
        return _update_slice(table, block, start)
    inside = jnp.ones((), bool)
    for axis, first in enumerate(start):
        if block.shape[axis] < table.shape[axis]:
            inside &= lax.broadcasted_iota(first.dtype, table.shape, axis) == first
    return jnp.where(inside, block, table)


_write_own_row = custom_vmap(_update_slice)


@_write_own_row.def_vmap
def _write_rows(size: int, batched: list[Any], *arguments: Any) -> tuple[Array, bool]:
    tables, blocks, starts = jax.tree.map(
        lambda x, has_axis: x if has_axis else lax.broadcast(x, (size,)), list(arguments), batched
    )
    table = arguments[0]
    if batched[0] or len(table) != size:  # not a shared table with a row for each state
        return jax.vmap(_update_slice)(tables, blocks, starts), True
    write = _write_block if is_rewritten_whole(table) else _update_slice
    return jax.vmap(write)(table, blocks[:, 0], starts[1:]), False
