"""The accelerator engine: every round does the same masked work for all lanes at once.

A round samples a stretch, absorbs its counts, closes a stage and follows one switch of the policy.
A lane whose score needs more switches than that, as when its inverse is rebuilt, sits out the next
rounds while the others go on.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from ucbms_jax import scoring
from ucbms_jax.agents.base import StagedAgent
from ucbms_jax.arrays.control_flow import select
from ucbms_jax.arrays.vectorising import tracing_for_a_device
from ucbms_jax.engines import counting
from ucbms_jax.engines.lane import (
    Lane,
    Setup,
    World,
    close_stage,
    count_switch,
    greedy_policy,
    take_step,
)
from ucbms_jax.engines.lookahead import STEPWISE, Plan, count_ahead, plan_for
from ucbms_jax.engines.loops import in_turn

CPU_GROUP = 32


def advance(
    world: World, setups: Setup, lanes: Lane, stops: Array, fuel: Array, plan: Plan | None = None
) -> Lane:
    plan = plan or plan_for(world.truth.successors.shape[1], len(stops))

    def has_work(carry: tuple[Lane, Array, Array]) -> Array:
        lanes, behind, fuel = carry
        return jnp.any(behind | ((lanes.step < stops) & (fuel > 0)))

    def one_round(carry: tuple[Lane, Array, Array]) -> tuple[Lane, Array, Array]:
        moving, behind, fuel = carry
        rooms = jnp.where(behind | (fuel <= 0), 0, jnp.maximum(stops - moving.step, 0))
        moving, behind = jax.vmap(partial(_round, world, plan))(setups, moving, rooms)
        # No trigger is pending between rounds, and writing that afresh would take a kernel.
        return moving._replace(pending=carry[0].pending), behind, fuel - 1

    with tracing_for_a_device():
        return lax.while_loop(has_work, one_round, (lanes, jnp.zeros(len(stops), bool), fuel))[0]


def advance_stepwise(world: World, setups: Setup, lanes: Lane, stops: Array, fuel: Array) -> Lane:
    """For a CPU that runs the program operation by operation, and has no use for O(S) a step.

    It takes one group of lanes after another, and so passes over a block's spare ones.
    """
    size = min(CPU_GROUP, len(stops))
    setups, lanes, by_group = jax.tree.map(
        lambda x: x.reshape(len(x) // size, size, *x.shape[1:]), (setups, lanes, stops)
    )
    lanes = in_turn(partial(advance, plan=STEPWISE), world, setups, lanes, by_group, fuel)
    return jax.tree.map(lambda x: x.reshape(len(stops), *x.shape[2:]), lanes)


def _round(world: World, plan: Plan, setup: Setup, lane: Lane, room: Array) -> tuple[Lane, Array]:
    """The lane after at most `room` steps, and whether its score is still behind its policy."""
    if lane.waiting is None:
        lane = close_stage(world, setup, _take_steps(world, setup, lane, room))
    else:
        lane = counting.absorb_at_once(world, setup, count_ahead(world, setup, lane, room, plan))
        lane = counting.close_if_due(world, setup, lane)
    if lane.score is None:
        return lane, jnp.zeros((), bool)

    score, policy = lane.score, greedy_policy(setup, lane.state)
    changed = (room > 0) & jnp.any(score.policy != policy)
    if lane.waiting is not None:
        lane = counting.score_visits(setup, lane, changed)
    score = scoring.switch_first(world.truth, setup.cell, score, policy)
    return count_switch(lane._replace(score=score), changed), jnp.any(score.policy != policy)


def _take_steps(world: World, setup: Setup, lane: Lane, room: Array) -> Lane:
    """Masked single steps, for an agent that takes in each of them at once."""
    if isinstance(setup.agent, StagedAgent):
        stop = lane.step + room

        def masked_step(lane: Lane, _: None) -> tuple[Lane, None]:
            return take_step(world, setup, lane, (lane.step < stop) & ~lane.pending)[0], None

        return lax.scan(masked_step, lane, length=STEPWISE.steps)[0]

    stepped = take_step(world, setup, lane)[0]
    if lane.score is None:  # then no lane ever sits out, and all move together
        return stepped
    unscored = (one._replace(score=None) for one in (stepped, lane))
    return select(room > 0, *unscored)._replace(score=lane.score)
