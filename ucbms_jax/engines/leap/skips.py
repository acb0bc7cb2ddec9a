"""Triggers that provably would change nothing are put off, so that they do not end a leap."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from ucbms_jax.agents import MoRMax, StagedAgent, UCBMultiStage, UCBMultiStageAdvantage
from ucbms_jax.agents.base import Outcomes
from ucbms_jax.agents.planner import Samples
from ucbms_jax.agents.rmax import MoRMaxState, would_attempt
from ucbms_jax.arrays.control_flow import for_each, for_range, when
from ucbms_jax.arrays.indexing import get, put
from ucbms_jax.engines.counting import is_local, staged
from ucbms_jax.engines.lane import Lane, Setup, World, count_events, greedy_policy
from ucbms_jax.engines.leap import idle_stages, stage_floors
from ucbms_jax.engines.leap.idle_stages import Pair

IDLE_BATCHES = 10_000  # MoRmax rests once this many in a row have been thrown away
_RULE = ("absorb", "visits_left", "close", "skip_idle_triggers")


def catch_up(world: World, setup: Setup, lane: Lane, position: Array) -> Lane:
    """Pass the triggers that a state's greedy pair has skipped."""
    if not isinstance(setup.agent, UCBMultiStage):
        return lane
    pair, sights = _greedy_pair(world, setup, lane, position), lane.extra.sight
    state, sight, passed = idle_stages.catch_up(lane.state, get(sights, *pair[:2]), pair)
    extra = lane.extra._replace(sight=put(sights, sight, *pair[:2]))
    return lane._replace(state=state, extra=extra, tally=count_events(lane.tally, passed))


def review(world: World, setup: Setup, lane: Lane, everywhere: Array) -> Lane:
    """Make the proofs afresh where the last trigger could have changed them, or `everywhere`."""
    agent, floor_of = staged(setup), _floor_for(setup.agent)
    is_mormax = _keeps_rule_of(agent, MoRMax)
    has_own = type(agent).skip_idle_triggers is not StagedAgent.skip_idle_triggers
    if not (floor_of or is_mormax or has_own):
        return lane

    def review_one(position: Array, lane: Lane) -> Lane:
        lane = catch_up(world, setup, lane, position)
        pair, extra = _greedy_pair(world, setup, lane, position), lane.extra
        place = pair.position, pair.action
        state: Any
        if floor_of:
            before = get(extra.sight, *place)
            state, after = idle_stages.put_off(floor_of, lane.state, before, pair)
            extra, lapsed = extra._replace(sight=put(extra.sight, after, *place)), after != before
        elif is_mormax:
            state, lapsed = _rest_or_wake(lane.state, *place)
        else:
            state, lapsed = agent.skip_idle_triggers(lane.state, *place, pair.outcomes)
        extra = extra._replace(lapsed_skips=extra.lapsed_skips + lapsed)
        return lane._replace(state=state, extra=extra)

    affected = jnp.full(len(lane.extra.rates), everywhere | (not is_local(agent)))
    if is_local(agent):
        affected = _with_neighbours(world, setup, lane, affected)
    return for_each(affected, review_one, lane)


def _greedy_pair(world: World, setup: Setup, lane: Lane, position: Array) -> Pair:
    place = setup.cell, position, get(greedy_policy(setup, lane.state), position)
    tables = world.truth.probabilities, world.truth.rewards, world.truth.successors
    # The floor needs V to start at Vmax, and targets that do not mix stages as Advantage's do.
    is_plain = _keeps_rule_of(setup.agent, UCBMultiStage)
    is_plain &= type(setup.agent).init is UCBMultiStage.init
    least = get(world.outcome_lists.least_targets, *place) if is_plain else None
    return Pair(*place[1:], Outcomes(*(get(table, *place) for table in tables)), least)


def _with_neighbours(world: World, setup: Setup, lane: Lane, marked: Array) -> Array:
    """Mark the last state, and those whose greedy action can lead to it."""
    last, width = lane.last_position, world.truth.successors.shape[-1]

    def mark(index: Array, marked: Array) -> Array:
        outcome = get(world.neighbours.outcomes, setup.cell, index)
        position, k = jnp.divmod(outcome.astype(jnp.uint32), width)
        action = get(greedy_policy(setup, lane.state), position)
        leads = get(world.truth.successors, setup.cell, position, action, k)
        return put(marked, get(marked, position) | (leads == last) | (position == last), position)

    first, end = (get(world.neighbours.starts, setup.cell, last + i) for i in (0, 1))
    return for_range(first, end, mark, marked)


def _keeps_rule_of(agent: Any, parent: type) -> bool:
    """A proof about an agent holds for a subclass only if that learns in the same way."""
    same = (getattr(type(agent), name, None) is getattr(parent, name, None) for name in _RULE)
    return isinstance(agent, parent) and all(same)


def _floor_for(agent: Any) -> Callable[..., stage_floors.Floor] | None:
    if _keeps_rule_of(agent, UCBMultiStageAdvantage):
        return stage_floors.of_advantage
    return stage_floors.of_multistage if _keeps_rule_of(agent, UCBMultiStage) else None


def _rest_or_wake(state: MoRMaxState, position: Array, action: Array) -> tuple[MoRMaxState, Array]:
    """MoRmax throws away each batch of a pair whose Q has not fallen. Waking one is a lapse."""
    pair = position, action
    resting, needed = get(state.resting, *pair), would_attempt(state, *pair)
    lapsed = resting & needed

    def wake(batches: Samples) -> Samples:
        """Keep the true place in the batch, filled in proportion to the samples of the rest."""
        seen = batches.of(*pair)
        visits = seen.visits % state.m
        share = visits / jnp.maximum(seen.visits, 1)
        successors = jnp.round(share * seen.successors)
        return batches.with_pair(*pair, Samples(visits, successors, share * seen.rewards))

    resting = ~needed & (resting | (state.idle_batches >= IDLE_BATCHES))
    return state._replace(
        batch=when(lapsed, wake, state.batch), resting=put(state.resting, resting, *pair)
    ), lapsed
