"""The accelerator engine: every round does the same masked work for all runs at once.

A round samples a stretch, absorbs its counts, closes a stage and follows one switch of the policy.
A run whose score needs more switches than that, as when its inverse is rebuilt, sits out the next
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
from ucbms_jax.engines.lookahead import STEPWISE, Plan, count_ahead, plan_for
from ucbms_jax.engines.loops import in_turn
from ucbms_jax.engines.run import (
    Environment,
    Run,
    Setup,
    close_stage,
    count_switch,
    greedy_policy,
    take_step,
)

CPU_GROUP = 32


def advance(
    env: Environment,
    setups: Setup,
    runs: Run,
    stops: Array,
    rounds: Array,
    plan: Plan | None = None,
) -> Run:
    plan = plan or plan_for(env.model.successors.shape[1], len(stops))

    def has_work(carry: tuple[Run, Array, Array]) -> Array:
        runs, behind, rounds = carry
        return jnp.any(behind | ((runs.step < stops) & (rounds > 0)))

    def one_round(carry: tuple[Run, Array, Array]) -> tuple[Run, Array, Array]:
        moving, behind, rounds = carry
        rooms = jnp.where(behind | (rounds <= 0), 0, jnp.maximum(stops - moving.step, 0))
        moving, behind = jax.vmap(partial(_round, env, plan))(setups, moving, rooms)
        # No trigger is pending between rounds, and writing that afresh would take a kernel.
        return moving._replace(pending=carry[0].pending), behind, rounds - 1

    with tracing_for_a_device():
        return lax.while_loop(has_work, one_round, (runs, jnp.zeros(len(stops), bool), rounds))[0]


def advance_stepwise(
    env: Environment, setups: Setup, runs: Run, stops: Array, rounds: Array
) -> Run:
    """For a CPU that runs the program operation by operation, and has no use for O(S) a step.

    It takes one group of runs after another, and so passes over a block's spare ones.
    """
    size = min(CPU_GROUP, len(stops))
    setups, runs, by_group = jax.tree.map(
        lambda x: x.reshape(len(x) // size, size, *x.shape[1:]), (setups, runs, stops)
    )
    runs = in_turn(partial(advance, plan=STEPWISE), env, setups, runs, by_group, rounds)
    return jax.tree.map(lambda x: x.reshape(len(stops), *x.shape[2:]), runs)


def _round(env: Environment, plan: Plan, setup: Setup, run: Run, room: Array) -> tuple[Run, Array]:
    """The run after at most `room` steps, and whether its score is still behind its policy."""
    if run.waiting is None:
        run = close_stage(env, setup, _take_steps(env, setup, run, room))
    else:
        run = counting.absorb_at_once(env, setup, count_ahead(env, setup, run, room, plan))
        run = counting.close_if_due(env, setup, run)
    if run.score is None:
        return run, jnp.zeros((), bool)

    score, policy = run.score, greedy_policy(setup, run.state)
    changed = (room > 0) & jnp.any(score.policy != policy)
    if run.waiting is not None:
        run = counting.score_visits(setup, run, changed)
    score = scoring.switch_first(env.model, setup.mdp_index, score, policy)
    return count_switch(run._replace(score=score), changed), jnp.any(score.policy != policy)


def _take_steps(env: Environment, setup: Setup, run: Run, room: Array) -> Run:
    """Masked single steps, for an agent that takes in each of them at once."""
    if isinstance(setup.agent, StagedAgent):
        stop = run.step + room

        def masked_step(run: Run, _: None) -> tuple[Run, None]:
            return take_step(env, setup, run, (run.step < stop) & ~run.pending)[0], None

        return lax.scan(masked_step, run, length=STEPWISE.steps)[0]

    stepped = take_step(env, setup, run)[0]
    if run.score is None:  # then no run ever sits out, and all move together
        return stepped
    unscored = (one._replace(score=None) for one in (stepped, run))
    return select(room > 0, *unscored)._replace(score=run.score)
