"""`walk`, writing down every step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ucbms_jax.agents.base import Transition
from ucbms_jax.arrays.indexing import get, put
from ucbms_jax.engines.counting import count_step, visits_to_trigger
from ucbms_jax.engines.lane import Lane, Setup, World, take_step
from ucbms_jax.engines.loops import in_turn, repeat_until
from ucbms_jax.engines.walk import handle_trigger

PAGE = 2**14


class Page(NamedTuple):
    """Step t is written at t mod `PAGE`. It is kept in `Lane.extra`."""

    state: Array
    action: Array
    reward: Array
    next_state: Array
    loss: Array

    @classmethod
    def start(cls, *sizes: int) -> "Page":
        indices, reals = jnp.zeros(PAGE, jnp.int32), jnp.zeros(PAGE)
        return cls(indices, indices, reals, indices, reals)


def _count_step(world: World, setup: Setup, lane: Lane) -> tuple[Lane, Transition]:
    triggers = visits_to_trigger(setup, lane, lane.position) <= 1
    return count_step(world, setup, lane._replace(pending=triggers))


def _advance_lane(world: World, setup: Setup, lane: Lane, stop: Array, fuel: Array) -> Lane:
    def one_step(lane: Lane) -> Lane:
        line = lax.rem(lane.step, jnp.asarray(PAGE, int))
        loss = 0.0 if lane.score is None else get(lane.score.losses, lane.position)
        lane, transition = (take_step if lane.waiting is None else _count_step)(world, setup, lane)
        entries = Page(*transition, jnp.asarray(loss))
        page = jax.tree.map(lambda column, entry: put(column, entry, line), lane.extra, entries)
        return handle_trigger(world, setup, lane._replace(extra=page))

    return repeat_until(one_step, lane, stop, fuel)


def advance(world: World, setups: Setup, lanes: Lane, stops: Array, fuel: Array) -> Lane:
    return in_turn(_advance_lane, world, setups, lanes, stops, fuel)
