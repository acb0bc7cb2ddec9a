"""The outer loops that the engines share."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ucbms_jax.arrays.control_flow import for_each
from ucbms_jax.arrays.indexing import get, put
from ucbms_jax.engines.run import Environment, Run, Setup

Advance = Callable[[Environment, Setup, Run, Array, Array], Run]


def repeat_until(one_round: Callable[[Run], Run], runs: Run, stops: Array, rounds: Array) -> Run:
    def goes_on(carry: tuple[Run, Array]) -> Array:
        runs, rounds_left = carry
        return jnp.any(runs.step < stops) & (rounds_left > 0)

    def go_on(carry: tuple[Run, Array]) -> tuple[Run, Array]:
        runs, rounds_left = carry
        return one_round(runs), rounds_left - 1

    return lax.while_loop(goes_on, go_on, (runs, rounds))[0]


def in_turn(
    advance: Advance, env: Environment, setups: Setup, runs: Run, stops: Array, rounds: Array
) -> Run:
    """Apply `advance` in turn to each element of the leading axis that has steps left to take."""

    def advance_alone(setup: Setup, run: Run, stop: Array, _: None) -> tuple[Run, None]:
        return advance(env, setup, run, stop, rounds), None

    return in_turn_sharing(None, advance_alone, setups, runs, stops)


def in_turn_sharing(
    memory: Any, advance: Callable[..., tuple[Run, Any]], setups: Setup, runs: Run, stops: Array
) -> Run:
    """`in_turn` for an `advance(setup, run, stop, memory)` that passes on its scratch memory."""
    behind = (runs.step < stops).reshape(len(stops), -1).any(axis=1)

    def advance_member(index: Array, carry: tuple[Run, Any]) -> tuple[Run, Any]:
        runs, memory = carry
        setup, run, stop = jax.tree.map(lambda table: get(table, index), (setups, runs, stops))
        run, memory = advance(setup, run, stop, memory)
        return jax.tree.map(lambda table, value: put(table, value, index), runs, run), memory

    return for_each(behind, advance_member, (runs, memory))[0]
