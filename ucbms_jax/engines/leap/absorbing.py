"""Hand the transitions of a leap to the agent and to the tally."""

import jax.numpy as jnp
from jax import Array

from ucbms_jax.agents.base import Transition
from ucbms_jax.arrays.control_flow import for_range, select, when
from ucbms_jax.arrays.indexing import get
from ucbms_jax.counts import rounding_of, wide_counts, zero_counts
from ucbms_jax.engines.counting import staged
from ucbms_jax.engines.lane import Lane, Setup, World, greedy_policy, tally_pair, tally_rewards
from ucbms_jax.engines.leap.chain import Stretch
from ucbms_jax.engines.leap.draws import Source, binomial

_Carry = tuple[Lane, Source]


def absorb_stretch(
    world: World, setup: Setup, lane: Lane, source: Source, stretch: Stretch
) -> _Carry:
    def absorb(index: Array, carry: _Carry) -> _Carry:
        position = get(stretch.reach.nodes, index).astype(jnp.int32)
        return _absorb_state(world, setup, *carry, stretch, position)

    return for_range(1, stretch.reach.size, absorb, (lane, source))


def _absorb_state(
    world: World, setup: Setup, lane: Lane, source: Source, stretch: Stretch, position: Array
) -> _Carry:
    agent, truth, lists = staged(setup), world.truth, world.outcome_lists
    action, visits = get(greedy_policy(setup, lane.state), position), get(stretch.visits, position)
    pair = setup.cell, position, action
    width = jnp.where(visits > 0, get(lists.widths, *pair), 0)

    def transition(k: Array) -> Transition:
        return Transition(
            position, action, get(truth.rewards, *pair, k), get(truth.successors, *pair, k)
        )

    def count_of(k: Array) -> Array:
        return get(stretch.space.counts, position, transition(k).next_state)

    def absorb(k: Array, carry: tuple[Lane, Source, Array]) -> tuple[Lane, Source, Array]:
        lane, source, left_over = carry
        count = count_of(k)
        if lists.later is not None:  # the values of a random reward share their next state's count
            odds = get(truth.probabilities, *pair, k), get(lists.later, *pair, k)
            count, left_over, source = when(
                odds[1] > 0,
                lambda carry: binomial(carry[2], carry[0], *odds),
                (jnp.where(left_over < 0, count, left_over), zero_counts() - 1, source),
            )
        state = agent.absorb(lane.state, transition(k), count)
        tally = tally_rewards(lane.tally, transition(k).reward, count)
        return lane._replace(state=state, tally=tally), source, left_over

    def land(lane: Lane) -> Lane:
        """Wide counts can round to just short of a trigger, where one more step adds nothing."""

        def commoner(k: Array, best: Array) -> Array:
            return select(count_of(k) > count_of(best), k, best)

        left = agent.visits_left(lane.state, position, action)
        commonest = transition(for_range(1, width, commoner, jnp.uint32(0)))
        return lane._replace(
            state=agent.absorb(lane.state, commonest, jnp.where(left > 1, left, 0))
        )

    lane, source, _ = for_range(0, width, absorb, (lane, source, zero_counts() - 1))
    if wide_counts.value:
        budget = get(stretch.reach.budgets, position)
        lane = when((visits > 0) & (visits >= budget - rounding_of(budget)), land, lane)
    return tally_pair(setup, lane, position, action, visits), source
