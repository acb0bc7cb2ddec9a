"""The outer loops that the engines share.

An engine is a function `advance(world, setups, lanes, stops, fuel)`. It moves each lane towards its
step number in `stops`, and returns early after about `fuel` rounds of work, so that the caller can
show progress and answer Ctrl-C. Where it pauses never changes a run.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ucbms_jax.arrays.control_flow import for_each
from ucbms_jax.arrays.indexing import get, put
from ucbms_jax.engines.lane import Lane, Setup, World

Advance = Callable[[World, Setup, Lane, Array, Array], Lane]


def repeat_until(one_round: Callable[[Lane], Lane], lanes: Lane, stops: Array, fuel: Array) -> Lane:
    return lax.while_loop(
        lambda carry: jnp.any(carry[0].step < stops) & (carry[1] > 0),
        lambda carry: (one_round(carry[0]), carry[1] - 1),
        (lanes, fuel),
    )[0]


def in_turn(
    advance: Advance, world: World, setups: Setup, lanes: Lane, stops: Array, fuel: Array
) -> Lane:
    """Apply `advance` to each member of the leading axis that has steps to take."""

    def advance_alone(setup: Setup, lane: Lane, stop: Array, _: None) -> tuple[Lane, None]:
        return advance(world, setup, lane, stop, fuel), None

    return in_turn_sharing(None, advance_alone, setups, lanes, stops)


def in_turn_sharing(
    memory: Any, advance: Callable[..., tuple[Lane, Any]], setups: Setup, lanes: Lane, stops: Array
) -> Lane:
    """The same for `advance(setup, lane, stop, memory)`, which hands its working memory on."""
    behind = (lanes.step < stops).reshape(len(stops), -1).any(axis=1)

    def advance_member(index: Array, carry: tuple[Lane, Any]) -> tuple[Lane, Any]:
        lanes, memory = carry
        setup, lane, stop = jax.tree.map(lambda table: get(table, index), (setups, lanes, stops))
        lane, memory = advance(setup, lane, stop, memory)
        return jax.tree.map(lambda table, value: put(table, value, index), lanes, lane), memory

    return for_each(behind, advance_member, (lanes, memory))[0]
