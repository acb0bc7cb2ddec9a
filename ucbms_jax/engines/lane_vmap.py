"""A `vmap` for the inside of a native CPU loop, with the runs as the lanes of vector instructions.

Plain `vmap` makes scatters, which cannot join such a loop, and puts the lanes first, where short
rows such as Q(s,·) make scalar code. So a few primitives get other batching rules. The function's
jaxpr is rewritten, which also reaches any helper that JAX has already traced.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import accumulate
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import batching

from ucbms_jax.arrays.control_flow import for_range
from ucbms_jax.arrays.indexing import get
from ucbms_jax.engines import native

_SHORT = 16  # entries of a vector, each of which becomes its own vector over the lanes
_WRITES_A_TURN = 8
Axes = Sequence[int | None]
Batched = tuple[Any, int]  # an array, and its axis over the lanes


class NotNativeError(Exception):
    """The function has no form in lanes that a native loop can hold."""


def in_lanes(function: Callable[..., Any], in_axes: Any = 0) -> Callable[..., Any]:
    """`jax.vmap(function, in_axes)`. While it is traced, it may raise `NotNativeError`."""

    def with_rules(*arguments: Any) -> Any:
        program, result = jax.make_jaxpr(function, return_shape=True)(*arguments)
        if native.obstacles(program.jaxpr):
            raise NotNativeError
        return native.evaluated(native.replaced(program, _has_rule, _lane_p), arguments, result)

    def mapped(*arguments: Any) -> Any:
        traced = jax.make_jaxpr(jax.vmap(with_rules, in_axes), return_shape=True)
        program, result = traced(*arguments)
        if native.obstacles(program.jaxpr):  # such as a scatter that has no rule
            raise NotNativeError
        return native.evaluated(program, arguments, result)

    return mapped


def _has_rule(step: JaxprEqn) -> bool:
    name, settings = step.primitive.name, step.params
    if name not in _RULES or len(step.outvars) != 1:
        return False
    operand: Any = step.invars[0].aval
    result: Any = step.outvars[0].aval
    if jax.dtypes.issubdtype(result.dtype, jax.dtypes.prng_key) or not result.size:
        return False
    if name in _FOLDS:
        is_plain = settings.get("axes") != () and not settings.get("reverse")
        return bool(operand.ndim == 1 and 0 < operand.size <= _SHORT and is_plain)
    if name == "broadcast_in_dim":
        return bool(operand.ndim == 0 and result.size <= _SHORT)
    if name in _SCATTERS:
        return name != "scatter" or settings["update_jaxpr"] is None
    return name != "cond" or result.ndim == 0


def _stored(values: Array) -> Array:
    """The same values. XLA computes them once, as a loop's operand, and not again for each use."""

    def never(values: Array) -> Array:  # LLVM sees that, and XLA does not
        first, last = values.ravel()[0], values.ravel()[-1]
        return (first < last) & (last < first)

    return lax.while_loop(never, jnp.zeros_like, values)


def _as_usual(original: Primitive, operands: Any, axes: Axes, /, **settings: Any) -> Batched:
    [result] = jax.tree.leaves(jax.vmap(partial(original.bind, **settings), tuple(axes))(*operands))
    return result, 0


def _branch(original: Primitive, operands: Any, axes: Axes, /, **settings: Any) -> Batched:
    return _stored(_as_usual(original, operands, axes, **settings)[0]), 0


def _broadcast(original: Primitive, operands: Any, axes: Axes, shape: Any, **_: Any) -> Batched:
    return lax.broadcast(operands[0], shape), len(shape)


def _fold(original: Primitive, operands: Any, axes: Any, /, **settings: Any) -> Batched:
    entries = list(jnp.moveaxis(operands[0], axes[0], 1))
    name, combine = original.name, _FOLDS[original.name]
    if name == "cumsum":
        return jnp.stack(list(map(_stored, accumulate(entries, combine)))), 1
    if name.startswith("reduce"):
        return _stored(reduce(combine, entries)), 0
    best, index = entries[0], jnp.zeros(len(entries[0]), settings["index_dtype"])
    for k, entry in enumerate(entries[1:], 1):
        wins = (best == best) & (combine(entry, best) | (entry != entry))  # the first NaN does
        best, index = jnp.where(wins, entry, best), jnp.where(wins, k, index)
    return _stored(index), 0


def _slice(original: Primitive, operands: Any, axes: Any, **settings: Any) -> Batched:
    """Read or write a block that is contiguous in each lane's table, by one flat index."""
    is_read, table = original is lax.dynamic_slice_p, operands[0]
    starts, lanes = operands[2 - is_read :], _lanes_of(operands, axes)
    shape = _own_shape(table, axes[0])
    sizes = settings["slice_sizes"] if is_read else _own_shape(operands[1], axes[1])
    length, size = math.prod(sizes), math.prod(shape)
    is_contiguous = np.ravel_multi_index([n - 1 for n in sizes], shape) == length - 1
    if not (is_contiguous and any(start.ndim for start in starts)):
        return _as_usual(original, operands, axes, **settings)

    first = jnp.zeros(lanes, jnp.uint32)
    for axis, start in enumerate(starts):
        if room := shape[axis] - sizes[axis]:
            start = jnp.clip(start, 0, room).astype(jnp.uint32)
            first += start * math.prod(shape[axis + 1 :])
    if is_read and axes[0] and length == 1 and size <= _SHORT:  # a row that is no table
        found, *others = jnp.moveaxis(table, axes[0], -1).reshape(size, lanes)
        for k, entry in enumerate(others, 1):
            found = jnp.where(first == k, entry, found)
        return found.reshape(*sizes, lanes), len(sizes)
    if axes[0] is not None or not is_read:
        table = batching.bdim_at_front(table, axes[0], lanes)
        first += jnp.arange(lanes, dtype=jnp.uint32) * size
    first, as_given = _stored(first), {"allow_negative_indices": False}
    if is_read:
        rows = jax.vmap(lambda at: lax.dynamic_slice(table.ravel(), [at], [length], **as_given))(
            first
        )
        return _stored(rows.T).reshape(*sizes, lanes), len(sizes)
    blocks = batching.bdim_at_front(operands[1], axes[1], lanes).reshape(lanes, length)

    def write(turn: Array, flat: Array) -> Array:
        for lane in (turn * _WRITES_A_TURN + k for k in range(_WRITES_A_TURN)):
            flat = lax.dynamic_update_slice(flat, get(blocks, lane), [get(first, lane)], **as_given)
        return flat

    # The last turn may pass the end, and then writes the last lane again.
    return for_range(0, -(-lanes // _WRITES_A_TURN), write, table.ravel()).reshape(table.shape), 0


def _scatter(original: Primitive, operands: Any, axes: Axes, /, **settings: Any) -> Batched:
    """`table.at[index].set(block)` and its kin, for one place, as a read and a write."""
    dims = settings["dimension_numbers"]

    def update(table: Array, index: Array, block: Array) -> Array:
        block, given = (
            jnp.expand_dims(block, dims.inserted_window_dims),
            dims.scatter_dims_to_operand_dims,
        )
        starts = [index[given.index(k)] if k in given else 0 * index[0] for k in range(table.ndim)]
        old = lax.dynamic_slice(table, starts, block.shape, allow_negative_indices=False)
        new = _SCATTERS[original.name](old, block)
        if settings["mode"] != lax.GatherScatterMode.CLIP:
            rooms = zip(starts, np.subtract(table.shape, block.shape).tolist(), strict=True)
            new = jnp.where(
                reduce(lax.bitwise_and, ((k >= 0) & (k <= n) for k, n in rooms)), new, old
            )
        return lax.dynamic_update_slice(table, new, starts, allow_negative_indices=False)

    return in_lanes(update, tuple(axes))(*operands), 0


def _lanes_of(operands: Any, axes: Axes) -> int:
    return int(
        next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    )


def _own_shape(operand: Array, axis: int | None) -> tuple[int, ...]:
    return tuple(size for k, size in enumerate(operand.shape) if k != axis)


_FOLDS: dict[str, Any] = {
    "argmax": lax.gt,
    "argmin": lax.lt,
    "cumsum": lax.add,
    "reduce_and": lax.bitwise_and,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_sum": lax.add,
}
_SCATTERS: dict[str, Any] = {
    "scatter": lambda old, new: new,
    "scatter-add": lax.add,
    "scatter-max": lax.max,
    "scatter-min": lax.min,
    "scatter-mul": lax.mul,
}
_RULES: dict[str, Any] = {
    **dict.fromkeys(_FOLDS, _fold),
    **dict.fromkeys(_SCATTERS, _scatter),
    **dict.fromkeys(("dynamic_slice", "dynamic_update_slice"), _slice),
    "broadcast_in_dim": _broadcast,
    "cond": _branch,
}


def _batched(operands: Any, axes: Axes, /, original: Primitive, **settings: Any) -> Any:
    result, axis = _RULES[original.name](original, operands, axes, **settings)
    return [result], [axis]


_lane_p = native.stand_in(
    "in_lanes", lambda *operands, original, **settings: original.bind(*operands, **settings)
)
batching.primitive_batchers[_lane_p] = _batched
