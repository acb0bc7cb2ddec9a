"""Triggers that provably would change nothing are put off, so that they do not end a leap."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from ucbms_jax.agents import MoRMax, StagedAgent, UCBMultiStage, UCBMultiStageAdvantage
from ucbms_jax.agents.base import Outcomes
from ucbms_jax.agents.rmax import MoRMaxState, would_attempt
from ucbms_jax.agents.traits import STAGED_RULE, built_in_parent, traits_of
from ucbms_jax.arrays.control_flow import for_each, for_range, when
from ucbms_jax.arrays.indexing import get, put
from ucbms_jax.engines.counting import is_local, staged
from ucbms_jax.engines.leap.skips import idle_stages
from ucbms_jax.engines.leap.skips.idle_stages import Pair
from ucbms_jax.engines.run import Environment, Run, Setup, count_events, greedy_policy

IDLE_BATCHES = 10_000  # MoRmax rests once this many in a row have been thrown away
_WITH_SKIPS = UCBMultiStage, UCBMultiStageAdvantage, MoRMax


def are_lost(agent: Any) -> bool:
    """Whether it is a variant of an agent with skips, and has neither those nor its own."""
    parent = built_in_parent(agent)
    return parent in _WITH_SKIPS and not (_keeps_rule_of(agent, parent) or _has_own(agent))


def how_lost(agent: Any) -> str:
    parent = built_in_parent(agent).__name__
    changed = " and ".join(name for name in traits_of(agent).changed if name in STAGED_RULE)
    return (
        f"the proofs that let leap skip {parent}'s idle triggers do not cover its own {changed}; "
        "make the change through the constants, in `resolve`, or define skip_idle_triggers"
    )


def catch_up(env: Environment, setup: Setup, run: Run, position: Array) -> Run:
    """Pass the triggers that a state's greedy pair has skipped."""
    if not isinstance(setup.agent, UCBMultiStage):
        return run
    pair, sights = _greedy_pair(env, setup, run, position), run.extra.sight
    state, sight, passed = idle_stages.catch_up(run.state, get(sights, *pair[:2]), pair)
    extra = run.extra._replace(sight=put(sights, sight, *pair[:2]))
    return run._replace(state=state, extra=extra, tally=count_events(run.tally, passed))


def review(env: Environment, setup: Setup, run: Run, everywhere: Array) -> Run:
    """Make the proofs afresh where the last trigger could have changed them, or `everywhere`."""
    agent, floor_of = staged(setup), _floor_for(setup.agent)
    is_mormax = _keeps_rule_of(agent, MoRMax)
    if not (floor_of or is_mormax or _has_own(agent)):
        return run

    def review_one(position: Array, run: Run) -> Run:
        run = catch_up(env, setup, run, position)
        pair, extra = _greedy_pair(env, setup, run, position), run.extra
        place = pair.position, pair.action
        state: Any
        if floor_of:
            before = get(extra.sight, *place)
            state, after = idle_stages.put_off(floor_of, run.state, before, pair)
            extra, lapsed = extra._replace(sight=put(extra.sight, after, *place)), after != before
        elif is_mormax:
            state, lapsed = _rest_or_wake(run.state, *place)
        else:
            state, lapsed = agent.skip_idle_triggers(run.state, *place, pair.outcomes)
        extra = extra._replace(lapsed_skips=extra.lapsed_skips + lapsed)
        return run._replace(state=state, extra=extra)

    affected = jnp.full(len(run.extra.rates), everywhere | (not is_local(agent)))
    if is_local(agent):
        affected = _with_neighbours(env, setup, run, affected)
    return for_each(affected, review_one, run)


def _greedy_pair(env: Environment, setup: Setup, run: Run, position: Array) -> Pair:
    place = setup.mdp_index, position, get(greedy_policy(setup, run.state), position)
    tables = env.model.probabilities, env.model.rewards, env.model.successors
    # The floor needs V to start at Vmax, and targets that do not mix stages as Advantage's do.
    is_plain = _keeps_rule_of(setup.agent, UCBMultiStage)
    is_plain &= "init" not in traits_of(setup.agent).changed
    least = get(env.outcome_lists.least_targets, *place) if is_plain else None
    return Pair(*place[1:], Outcomes(*(get(table, *place) for table in tables)), least)


def _with_neighbours(env: Environment, setup: Setup, run: Run, marked: Array) -> Array:
    """Mark the last state, and those whose greedy action can lead to it."""
    last, width = run.last_position, env.model.successors.shape[-1]

    def mark(index: Array, marked: Array) -> Array:
        outcome = get(env.neighbours.outcomes, setup.mdp_index, index)
        position, k = jnp.divmod(outcome.astype(jnp.uint32), width)
        action = get(greedy_policy(setup, run.state), position)
        leads = get(env.model.successors, setup.mdp_index, position, action, k)
        return put(marked, get(marked, position) | (leads == last) | (position == last), position)

    first, end = (get(env.neighbours.starts, setup.mdp_index, last + i) for i in (0, 1))
    return for_range(first, end, mark, marked)


def _keeps_rule_of(agent: Any, parent: type) -> bool:
    """A proof about an agent holds for a subclass only if that learns in the same way."""
    learns_alike = not set(STAGED_RULE) & set(traits_of(agent).changed)
    return built_in_parent(agent) is parent and learns_alike and not _has_own(agent)


def _has_own(agent: Any) -> bool:
    return type(agent).skip_idle_triggers is not StagedAgent.skip_idle_triggers


def _floor_for(agent: Any) -> Callable[..., idle_stages.Floor] | None:
    if _keeps_rule_of(agent, UCBMultiStageAdvantage):
        return idle_stages.of_advantage
    return idle_stages.of_multistage if _keeps_rule_of(agent, UCBMultiStage) else None


def _rest_or_wake(state: MoRMaxState, position: Array, action: Array) -> tuple[MoRMaxState, Array]:
    """MoRmax throws away each batch of a pair whose Q has not fallen. Waking one is a lapse."""
    pair = position, action
    resting, needed = get(state.resting, *pair), would_attempt(state, *pair)
    lapsed = resting & needed
    # The samples of the batch under way are mixed with those of skipped ones, so it starts again.
    mixed = lapsed & (get(state.batch.visits, *pair) >= state.m)
    batch = when(mixed, lambda batch: batch.emptied(*pair), state.batch)
    resting = ~needed & (resting | (state.idle_batches >= IDLE_BATCHES))
    return state._replace(batch=batch, resting=put(state.resting, resting, *pair)), lapsed
