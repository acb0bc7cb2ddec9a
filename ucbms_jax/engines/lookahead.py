"""A stretch in a few kernels: look many steps ahead, and keep those up to the first trigger.

A step's random word fixes a map from every state to its next one. Composing neighbouring maps in a
tree gives the whole path in a number of kernels that grows only as the logarithm of its length.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ucbms_jax.arrays.indexing import first_true, get, lookup
from ucbms_jax.engines.counting import visits_to_trigger, waiting_in
from ucbms_jax.engines.run import Environment, Run, Setup, greedy_policy, transition_word

_BRANCHES = 8  # maps that are composed at a time


class Plan(NamedTuple):
    steps: int  # to look ahead in each round; a power of 2
    composed: bool  # whether the path comes from composed maps, or from one step after another


STEPWISE = Plan(16, False)


def plan_for(states: int, runs: int) -> Plan:
    """Composing costs each run O(S) a step, which pays while it beats a step's launches."""
    work = states * runs
    if states > 16 and work > 2**20:
        return Plan(64, False)
    return Plan(256 if work <= 2**14 else 128, True)


def count_ahead(env: Environment, setup: Setup, run: Run, room: Array, plan: Plan) -> Run:
    """Count at most `room` steps, up to and including the next trigger."""
    waiting, policy = waiting_in(run), greedy_policy(setup, run.state)
    states, ahead = (
        jnp.arange(len(policy), dtype=jnp.int32),
        jnp.arange(plan.steps, dtype=jnp.int32),
    )
    words = jax.vmap(partial(transition_word, setup))(run.step + ahead)

    def draw(position: Array, word: Array) -> tuple[Array, Array]:
        _, next_state, outcome = env.sampler.draw(
            setup.mdp_index, position, get(policy, position), word
        )
        return next_state, outcome

    if plan.composed:
        maps = jax.vmap(jax.vmap(draw, (0, None)), (None, 0))(states, words)[0]
        path = _path_through(maps.astype(np.min_scalar_type(len(policy))), run.position)
    else:
        path = lax.scan(lambda here, word: (draw(here, word)[0], here), run.position, words)[1]
    next_states, outcomes = jax.vmap(draw)(path, words)

    # Signed and along the last axis, XLA can tile this sum so badly that it compiles for minutes.
    is_earlier_visit = (path[:, None] == path) & (ahead[:, None] <= ahead)
    nth_visit = jnp.sum(is_earlier_visit, axis=0, dtype=jnp.uint32).astype(jnp.int32)
    budgets = jax.vmap(partial(visits_to_trigger, setup, run))(states)
    to_trigger = first_true(nth_visit >= lookup(budgets, path)) + 1
    taken = jnp.minimum(jnp.minimum(to_trigger, plan.steps), room)
    # Integer scatter-adds, unlike float ones, give the same sums in any order.
    counts = waiting.outcomes.at[path, outcomes].add(
        ahead < taken, mode="promise_in_bounds", wrap_negative_indices=False
    )
    last, moved = jnp.maximum(taken - 1, 0), taken > 0
    return run._replace(
        step=run.step + taken,
        position=jnp.where(moved, get(next_states, last), run.position),
        last_position=jnp.where(moved, get(path, last), run.last_position),
        pending=taken == to_trigger,
        waiting=waiting._replace(outcomes=counts),
    )


def _path_through(maps: Array, start: Array) -> Array:
    """The state before each of the `maps` [steps, S], when they are applied in turn."""
    if len(maps) == 1:
        return start[None]
    size = min(_BRANCHES, len(maps))
    groups = maps.reshape(-1, size, maps.shape[1])
    composed = groups[:, 0]
    for place in range(1, size):
        composed = jax.vmap(lookup)(groups[:, place], composed)
    before = [_path_through(composed, start)]
    for place in range(size - 1):
        before.append(jax.vmap(get)(groups[:, place], before[-1]).astype(start.dtype))
    return jnp.stack(before, axis=1).ravel()
