"""`walk`, writing down every step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ucbms_jax.agents.base import Transition
from ucbms_jax.arrays.indexing import get, put
from ucbms_jax.engines.counting import count_step, visits_to_trigger
from ucbms_jax.engines.loops import in_turn, repeat_until
from ucbms_jax.engines.run import Environment, Run, Setup, take_step
from ucbms_jax.engines.walk import handle_trigger

BUFFER_STEPS = 2**14


class TraceBuffer(NamedTuple):
    """Step t is written at t mod `BUFFER_STEPS`. It is kept in `Run.extra`."""

    state: Array
    action: Array
    reward: Array
    next_state: Array
    loss: Array

    @classmethod
    def start(cls, *sizes: int) -> "TraceBuffer":
        indices, reals = jnp.zeros(BUFFER_STEPS, jnp.int32), jnp.zeros(BUFFER_STEPS)
        return cls(indices, indices, reals, indices, reals)


def _count_step(env: Environment, setup: Setup, run: Run) -> tuple[Run, Transition]:
    triggers = visits_to_trigger(setup, run, run.position) <= 1
    return count_step(env, setup, run._replace(pending=triggers))


def _advance_run(env: Environment, setup: Setup, run: Run, stop: Array, rounds: Array) -> Run:
    def one_step(run: Run) -> Run:
        line = lax.rem(run.step, jnp.asarray(BUFFER_STEPS, int))
        loss = 0.0 if run.score is None else get(run.score.losses, run.position)
        run, transition = (take_step if run.waiting is None else _count_step)(env, setup, run)
        entries = TraceBuffer(*transition, jnp.asarray(loss))
        buffer = jax.tree.map(lambda column, entry: put(column, entry, line), run.extra, entries)
        return handle_trigger(env, setup, run._replace(extra=buffer))

    return repeat_until(one_step, run, stop, rounds)


def advance(env: Environment, setups: Setup, runs: Run, stops: Array, rounds: Array) -> Run:
    return in_turn(_advance_run, env, setups, runs, stops, rounds)
