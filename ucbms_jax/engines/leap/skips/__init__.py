"""Postpone idle triggers, those shown in advance to change nothing, so that they end no leap.

The rules for the UCB-MultiStage agents are in `idle_stages`. MoRmax and custom agents implement
`skip_idle_triggers`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ucbms_jax.agents import MoRMax, UCBMultiStage, UCBMultiStageAdvantage
from ucbms_jax.agents.base import Info, Outcomes, overridden
from ucbms_jax.agents.custom.traits import STAGED_RULE, built_in_parent, traits_of
from ucbms_jax.arrays.control_flow import for_each, for_range
from ucbms_jax.arrays.indexing import get, put
from ucbms_jax.engines.counting import is_local, staged
from ucbms_jax.engines.leap.skips import idle_stages
from ucbms_jax.engines.leap.skips.idle_stages import Pair
from ucbms_jax.engines.run import Environment, Run, Setup, greedy_action, tallied
from ucbms_jax.mdp import MDP
from ucbms_jax.request import Request


class Rule(NamedTuple):
    """How `leap` skips one agent's idle triggers."""

    # Takes the agent state, the pair's `sight` and the `Pair`. If `None`, the agent's
    # `skip_idle_triggers` is used.
    put_off: Callable[..., tuple[Any, Array, Array]] | None = None
    pass_skipped: Callable[..., tuple[Any, Array, Info]] | None = None  # takes the same arguments
    uses_least_targets: bool = False
    slows_at: Callable[[Any, MDP, int], float | None] = lambda *_: None
    is_essential: bool = False  # whether a long run is infeasible without it
    fewer_triggers: str = ""  # how a variant that has lost the rule can run faster


_LOWER_B = "for fewer triggers lower stage_repeats (the paper's B)"
RULES: dict[type, Rule] = {
    UCBMultiStage: Rule(
        partial(idle_stages.put_off, idle_stages.of_multistage),
        idle_stages.pass_skipped,
        uses_least_targets=True,  # Advantage's targets mix stages, so have no such lower bound
        fewer_triggers=_LOWER_B,
    ),
    UCBMultiStageAdvantage: Rule(
        partial(idle_stages.put_off, idle_stages.of_advantage),
        idle_stages.pass_skipped,
        slows_at=idle_stages.advantage_slows_at,
        is_essential=True,
        fewer_triggers=_LOWER_B,
    ),
    MoRMax: Rule(),
}


def inherited_rule(agent: Any) -> Rule:
    """The rule of the agent's built-in parent class, whether or not it is valid for the agent."""
    return RULES.get(built_in_parent(agent), Rule())


def rule_for(agent: Any) -> Rule | None:
    """The agent's rule, or `None`. A subclass inherits one only if its updates are unchanged."""
    parent = built_in_parent(agent)
    if overridden(agent, parent, "skip_idle_triggers"):
        return Rule()
    return None if set(STAGED_RULE) & set(traits_of(agent).changed) else RULES.get(parent)


def how_lost(request: Request) -> str | None:
    """Why a custom agent's idle triggers cannot be skipped as its parent's are, or `None`."""
    if not request.resolved.is_custom or built_in_parent(request.agent) not in RULES:
        return None
    agent = request.resolved.arrays(64, request.is_wide).agent
    if rule_for(agent) is not None:
        return None
    parent = built_in_parent(agent).__name__
    changed = " and ".join(name for name in traits_of(agent).changed if name in STAGED_RULE)
    remedy = "change only the constants, in `resolve`, or define skip_idle_triggers"
    if fewer_triggers := inherited_rule(agent).fewer_triggers:
        remedy = f"{fewer_triggers}, or else {remedy}"
    return f"it defines its own {changed}, which the proofs for {parent} do not cover; {remedy}"


def pass_skipped(env: Environment, setup: Setup, run: Run, position: Array) -> Run:
    """Account for the triggers that a state's greedy pair has skipped."""
    if not (passing := inherited_rule(setup.agent).pass_skipped):
        return run
    pair, sights = _greedy_pair(env, setup, run, position), run.extra.sight
    state, sight, passed = passing(run.state, get(sights, *pair[:2]), pair)
    extra = run.extra._replace(sight=put(sights, sight, *pair[:2]))
    return tallied(env, setup, run._replace(state=state, extra=extra), "on_events", passed)


def review(env: Environment, setup: Setup, run: Run, everywhere: Array) -> Run:
    """Recheck which triggers are idle, in states affected by the last trigger or `everywhere`."""
    agent, rule = staged(setup), rule_for(setup.agent)
    if rule is None:
        return run

    def review_one(position: Array, run: Run) -> Run:
        run = pass_skipped(env, setup, run, position)
        pair, extra = _greedy_pair(env, setup, run, position), run.extra
        place = pair.position, pair.action
        if rule.put_off:
            state, sight, lapsed = rule.put_off(run.state, get(extra.sight, *place), pair)
            extra = extra._replace(sight=put(extra.sight, sight, *place))
        else:
            state, lapsed = agent.skip_idle_triggers(run.state, *place, pair.outcomes)
        extra = extra._replace(lapsed_skips=extra.lapsed_skips + lapsed)
        return run._replace(state=state, extra=extra)

    affected = jnp.full(len(run.extra.rates), everywhere | (not is_local(agent)))
    if is_local(agent):
        affected = _with_neighbours(env, setup, run, affected)
    return for_each(affected, review_one, run)


def _greedy_pair(env: Environment, setup: Setup, run: Run, position: Array) -> Pair:
    place = setup.mdp_index, position, greedy_action(setup, run, position)
    tables = env.model.probabilities, env.model.rewards, env.model.successors
    rule, starts_at_vmax = rule_for(setup.agent), "init" not in traits_of(setup.agent).changed
    has_floor = rule and rule.uses_least_targets and starts_at_vmax
    least = get(env.extra.least_targets, *place) if has_floor else None
    return Pair(*place[1:], Outcomes(*(get(table, *place) for table in tables)), least)


def _with_neighbours(env: Environment, setup: Setup, run: Run, marked: Array) -> Array:
    """Mark the last state, and those whose greedy action can lead to it."""
    last, width = run.last_position, env.model.successors.shape[-1]

    def mark(index: Array, marked: Array) -> Array:
        outcome = get(env.neighbours.outcomes, setup.mdp_index, index)
        position, k = jnp.divmod(outcome.astype(jnp.uint32), width)
        action = greedy_action(setup, run, position)
        leads = get(env.model.successors, setup.mdp_index, position, action, k)
        return put(marked, get(marked, position) | (leads == last) | (position == last), position)

    first, end = (get(env.neighbours.starts, setup.mdp_index, last + i) for i in (0, 1))
    return for_range(first, end, mark, marked)
