"""Hand the transitions of a leap to the agent and to the tally."""

import jax.numpy as jnp
from jax import Array

from ucbms_jax.agents.base import Transition
from ucbms_jax.arrays.control_flow import for_range, select, when
from ucbms_jax.arrays.indexing import get
from ucbms_jax.counts import rounding_of, wide_counts, zero_counts
from ucbms_jax.engines.counting import staged
from ucbms_jax.engines.leap.chain import Stretch
from ucbms_jax.engines.leap.draws import Source, binomial
from ucbms_jax.engines.run import Environment, Run, Setup, greedy_policy, tally_pair, tally_rewards

_Carry = tuple[Run, Source]


def absorb_stretch(
    env: Environment, setup: Setup, run: Run, source: Source, stretch: Stretch
) -> _Carry:
    def absorb(index: Array, carry: _Carry) -> _Carry:
        position = get(stretch.reach.nodes, index).astype(jnp.int32)
        return _absorb_state(env, setup, *carry, stretch, position)

    return for_range(1, stretch.reach.size, absorb, (run, source))


def _absorb_state(
    env: Environment, setup: Setup, run: Run, source: Source, stretch: Stretch, position: Array
) -> _Carry:
    agent, model, lists = staged(setup), env.model, env.outcome_lists
    action, visits = get(greedy_policy(setup, run.state), position), get(stretch.visits, position)
    pair = setup.mdp_index, position, action
    width = jnp.where(visits > 0, get(lists.widths, *pair), 0)

    def transition(k: Array) -> Transition:
        return Transition(
            position, action, get(model.rewards, *pair, k), get(model.successors, *pair, k)
        )

    def count_of(k: Array) -> Array:
        return get(stretch.space.counts, position, transition(k).next_state)

    def absorb(k: Array, carry: tuple[Run, Source, Array]) -> tuple[Run, Source, Array]:
        run, source, left_over = carry
        count = count_of(k)
        if lists.later is not None:  # the values of a random reward share their next state's count
            odds = get(model.probabilities, *pair, k), get(lists.later, *pair, k)
            count, left_over, source = when(
                odds[1] > 0,
                lambda carry: binomial(carry[2], carry[0], *odds),
                (jnp.where(left_over < 0, count, left_over), zero_counts() - 1, source),
            )
        state = agent.absorb(run.state, transition(k), count)
        tally = tally_rewards(run.tally, transition(k).reward, count)
        return run._replace(state=state, tally=tally), source, left_over

    def land(run: Run) -> Run:
        """Wide counts can round to just short of a trigger, where one more step adds nothing."""

        def commoner(k: Array, best: Array) -> Array:
            return select(count_of(k) > count_of(best), k, best)

        left = agent.visits_left(run.state, position, action)
        commonest = transition(for_range(1, width, commoner, jnp.uint32(0)))
        return run._replace(state=agent.absorb(run.state, commonest, jnp.where(left > 1, left, 0)))

    run, source, _ = for_range(0, width, absorb, (run, source, zero_counts() - 1))
    if wide_counts.value:
        budget = get(stretch.reach.budgets, position)
        run = when((visits > 0) & (visits >= budget - rounding_of(budget)), land, run)
    return tally_pair(setup, run, position, action, visits), source
