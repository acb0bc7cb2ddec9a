"""Walk while stages are short, and leap when that pays."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ucbms_jax.agents.base import Outcomes, StagedAgent, Transition
from ucbms_jax.arrays import for_each, get, put, when
from ucbms_jax.engines import streams
from ucbms_jax.engines.lane import (
    Lane,
    Setup,
    World,
    close_stage,
    count_steps,
    greedy_policy,
    rescore,
)
from ucbms_jax.engines.leap.chain import SLACK, sample_stretch
from ucbms_jax.engines.leap.draws import Source, binomial
from ucbms_jax.engines.loops import in_turn, repeat_until
from ucbms_jax.engines.walk import step_to_trigger

MAX_STATES = 200  # a leap holds S³ numbers
_STEPS_AFTER_LEAP = 8


class Leaper(NamedTuple):
    """What the engine keeps in `Lane.extra`."""

    draws: Array  # the place in the lane's stream for leaps
    rates: Array  # [S], the recent share of time in each state
    pace: Array  # the recent number of steps between triggers
    last_trigger: Array
    leaps: Array
    leapt_steps: Array
    discarded_leaps: Array
    lapsed_skips: Array

    @classmethod
    def start(cls, states: int) -> "Leaper":
        zero = jnp.zeros((), int)
        return cls(zero, jnp.full(states, 1 / states, float), jnp.zeros(()), *[zero] * 5)


def advance(world: World, setups: Setup, lanes: Lane, stops: Array, fuel: Array) -> Lane:
    return in_turn(_advance_lane, world, setups, lanes, stops, fuel)


def _advance_lane(world: World, setup: Setup, lane: Lane, stop: Array, fuel: Array) -> Lane:
    states = len(lane.extra.rates)
    # Roughly how many ordinary steps take as long as the leaps to one trigger.
    worthwhile = int(SLACK) + 50 * states + states**3 // 4

    def one_round(lane: Lane) -> Lane:
        expected = jnp.maximum(lane.extra.pace, lane.step - lane.extra.last_trigger)
        leaping = (expected >= worthwhile) & (stop - lane.step >= worthwhile)
        lane = when(leaping, lambda lane: _leap(world, setup, lane, stop), lane)
        # The visit that triggers is always an ordinary step.
        limit = jnp.minimum(stop, lane.step + jnp.where(leaping, _STEPS_AFTER_LEAP, worthwhile))
        lane = step_to_trigger(world, setup, lane, limit)
        return when(lane.pending, lambda lane: _handle_trigger(world, setup, lane), lane)

    return repeat_until(one_round, lane, stop, fuel)


def _staged(setup: Setup) -> StagedAgent[Any]:
    assert isinstance(setup.agent, StagedAgent)
    return setup.agent


def _outcomes(world: World, setup: Setup, position: Array, action: Array) -> Outcomes:
    tables = world.truth.probabilities, world.truth.rewards, world.truth.successors
    return Outcomes(*(get(table, setup.cell, position, action) for table in tables))


def _handle_trigger(world: World, setup: Setup, lane: Lane) -> Lane:
    lane = rescore(world, setup, close_stage(world, setup, lane))

    def skip(position: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        action = get(greedy_policy(setup, carry[0]), position)
        outcomes = _outcomes(world, setup, position, action)
        state, lapsed = _staged(setup).skip_idle_triggers(carry[0], position, action, outcomes)
        return state, carry[1] + lapsed

    extra = lane.extra
    state, lapsed = lax.fori_loop(0, len(extra.rates), skip, (lane.state, extra.lapsed_skips))
    pace = extra.pace + (lane.step - extra.last_trigger - extra.pace) / 8
    extra = extra._replace(pace=pace, last_trigger=lane.step, lapsed_skips=lapsed)
    return lane._replace(state=state, extra=extra)


def _leap(world: World, setup: Setup, lane: Lane, stop: Array) -> Lane:
    agent, extra, policy = _staged(setup), lane.extra, greedy_policy(setup, lane.state)
    states = jnp.arange(len(policy), dtype=jnp.int32)

    def describe(position: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        action = get(policy, position)
        outcomes = _outcomes(world, setup, position, action)
        row = jnp.where(states[:, None] == outcomes.next_states, outcomes.probabilities, 0)
        budget = agent.visits_left(lane.state, position, action) - 1
        return put(carry[0], row.sum(axis=1), position), put(carry[1], budget, position)

    blank = jnp.zeros((len(states), len(states))), jnp.zeros(len(states), int)
    chain, budgets = lax.fori_loop(0, len(states), describe, blank)
    source = Source(setup.keys[streams.LEAPS], extra.draws)
    stretch, source = sample_stretch(
        source, chain, lane.position, budgets, stop - lane.step, extra.rates
    )
    visits = jnp.where(stretch.within_budget, stretch.counts.sum(axis=1), 0)

    def absorb_state(position: Array, carry: tuple[Lane, Source]) -> tuple[Lane, Source]:
        action = get(policy, position)
        outcomes = _outcomes(world, setup, position, action)

        def absorb(k: Array, carry: tuple[Lane, Source, Array]) -> tuple[Lane, Source, Array]:
            lane, source, left_over = carry
            reward, next_state = get(outcomes.rewards, k), get(outcomes.next_states, k)
            count = jnp.where(left_over >= 0, left_over, get(stretch.counts, position, next_state))
            # The outcomes of a random reward are neighbours, and share their next state's count.
            later = (jnp.arange(len(outcomes.rewards)) > k) & (outcomes.next_states == next_state)
            odds = (
                get(outcomes.probabilities, k),
                jnp.sum(jnp.where(later, outcomes.probabilities, 0)),
            )
            share, source = when(
                odds[1] > 0, lambda c: binomial(c[1], c[0], *odds), (count, source)
            )
            transition = Transition(position, action, reward, next_state)
            lane = count_steps(setup, lane, transition, share)
            lane = lane._replace(state=agent.absorb(lane.state, transition, share))
            return lane, source, jnp.where(odds[1] > 0, count - share, -1)

        return for_each(outcomes.probabilities > 0, absorb, (*carry, jnp.full((), -1, int)))[:2]

    lane, source = for_each(visits > 0, absorb_state, (lane, source))
    steps = visits.sum()
    extra = extra._replace(
        draws=source.counter,
        rates=(visits + SLACK * extra.rates) / (steps + SLACK),
        leaps=extra.leaps + 1,
        leapt_steps=extra.leapt_steps + steps,
        discarded_leaps=extra.discarded_leaps + ~stretch.within_budget,
    )
    return lane._replace(
        position=jnp.where(steps > 0, stretch.position, lane.position), extra=extra
    )
