"""One run in progress, and the two moves that every engine is made of.

`take_step` is the cheap move: act, draw, tally, and let the agent count. It raises the lane's
`pending` flag when there is more to do. `close_stage` and `rescore` are that rarer, dearer work.
"""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ucbms_jax import scoring
from ucbms_jax.agents.base import Agent, Info, StagedAgent, Transition, first_state, has_own_act
from ucbms_jax.arrays.control_flow import select
from ucbms_jax.arrays.indexing import get, put
from ucbms_jax.arrays.running_sums import accumulate, zero_sums
from ucbms_jax.counts import zero_counts
from ucbms_jax.engines import streams
from ucbms_jax.engines.sampler import Sampler
from ucbms_jax.mdp import Task
from ucbms_jax.scoring import Score, Truth


class World(NamedTuple):
    """The MDPs that lanes share."""

    sampler: Sampler
    truth: Truth
    neighbours: Any = None  # `counting.Neighbours`, for agents that need them
    outcome_lists: Any = None  # `leap.OutcomeLists`, for that engine


class Setup(NamedTuple):
    """What stays fixed in one run. E is the number of accuracies scored."""

    agent: Agent[Any]
    cell: Array  # the run's MDP, as an index into `World`
    keys: Array  # one word for each of `streams.STREAMS`
    thresholds: Array  # [E], a larger loss is a mistake
    clips: Array  # [E], ε/(8H)


class Tally(NamedTuple):
    """Running totals. Those that were not asked for are `None`, and cost nothing."""

    reward: Array
    mistakes: Array | None = None  # [E]
    regret: Array | None = None
    pseudo_regret: Array | None = None  # [E]
    optimism: Array | None = None
    visits: Array | None = None  # [S, A]
    counts: Info | None = None
    off_policy_steps: Array | None = None  # on which `act` left the scored policy


class Waiting(NamedTuple):
    """Steps that so far have only been counted. K is the most outcomes of a pair."""

    outcomes: Array  # [S, K], of each state's greedy action, not yet absorbed
    # [S], visits that are absorbed but not scored, less those that are scored but not absorbed
    unscored: Array


class Lane(NamedTuple):
    """What changes in one run."""

    step: Array
    position: Array
    last_position: Array
    pending: Array
    state: Any  # the agent's
    score: Score | None
    residuals: Array | None  # [S], φ = V - (r_π + γ·P_π·V)
    tally: Tally
    extra: Any = None  # the engine's own
    waiting: Waiting | None = None  # `None` if the agent takes in every step at once


def start_lane(
    world: World, setup: Setup, task: Task, *, score: bool, record: Collection[str]
) -> Lane:
    """A lane at step 0 in state 0. It depends on the seed only if the agent takes a key."""
    agent, zero = setup.agent, jnp.zeros((), jnp.int32)
    state = first_state(agent, task, streams.as_jax_key(setup.keys[streams.AGENT]))
    tally = Tally(zero_sums())
    scores = residuals = None
    if score:
        scores = scoring.start_score(world.truth, setup.cell, greedy_policy(setup, state))
        tally = tally._replace(mistakes=zero_counts(len(setup.thresholds)), regret=zero_sums())
    if score and has_own_act(agent) and not isinstance(agent, StagedAgent):
        tally = tally._replace(off_policy_steps=zero_counts())
    if "pseudo_regret" in record:
        residuals = jnp.zeros(len(task.allowed))
        tally = tally._replace(pseudo_regret=zero_sums(len(setup.clips)))
    if "optimism" in record:
        tally = tally._replace(optimism=jnp.full((), jnp.inf, float))
    if "visits" in record or "gap_regret" in record:
        tally = tally._replace(visits=zero_counts(*task.allowed.shape))
    if "counts" in record:
        example = Transition(zero, zero, jnp.zeros(()), zero)
        names = [*jax.eval_shape(agent.update, state, example)[1], *["policy_switches"] * score]
        tally = tally._replace(counts={name: zero_counts() for name in names})
    idle = jnp.zeros((), bool)
    lane = Lane(zero_counts(), zero, zero, idle, state, scores, residuals, tally)
    return _watch_values(world, setup, lane)


def transition_word(setup: Setup, step: Array) -> Array:
    return streams.word(setup.keys[streams.TRANSITIONS], step)


def take_step(
    world: World, setup: Setup, lane: Lane, active: Any = True, word: Array | None = None
) -> tuple[Lane, Transition]:
    """One step. Only a staged agent may be held back by a false `active`.

    A loop should carry `word` in from its last turn: XLA would compute it once for each use.
    """
    agent, position = setup.agent, lane.position
    noise = streams.uniform(streams.word(setup.keys[streams.NOISE], lane.step))
    action = greedy = get(greedy_policy(setup, lane.state), position)
    if not isinstance(agent, StagedAgent):
        action = agent.act(lane.state, position, noise).astype(jnp.int32)
    if (departures := lane.tally.off_policy_steps) is not None:
        departures += action != greedy
        lane = lane._replace(tally=lane.tally._replace(off_policy_steps=departures))
    word = transition_word(setup, lane.step) if word is None else word
    reward, next_state, _ = world.sampler.draw(setup.cell, position, action, word)
    transition = Transition(position, action, reward, next_state)
    count = jnp.asarray(active).astype(lane.step.dtype)

    lane = count_steps(setup, lane, transition, count)
    if isinstance(agent, StagedAgent):
        state = agent.absorb(lane.state, transition, count)
        lane = lane._replace(state=state)
        pending = agent.visits_left(state, position, action) <= 0
    else:
        state, info = agent.update(lane.state, transition)
        lane = lane._replace(state=state, tally=count_events(lane.tally, info))
        watching = lane.residuals is not None or lane.tally.optimism is not None
        pending = watching | policy_changed(setup, lane._replace(last_position=position))
    moved, held = (position, next_state, pending), (lane.last_position, position, lane.pending)
    last_position, position, pending = select(active, moved, held)
    return lane._replace(
        position=position, last_position=last_position, pending=pending
    ), transition


def count_steps(setup: Setup, lane: Lane, transition: Transition, count: Array) -> Lane:
    """Add `count` copies of a transition to the step number and the tally."""
    lane = tally_pair(setup, lane, transition.state, transition.action, count)
    tally = tally_rewards(lane.tally, transition.reward, count)
    return lane._replace(step=lane.step + count, tally=tally)


def tally_pair(setup: Setup, lane: Lane, position: Array, action: Array, count: Array) -> Lane:
    """Tally `count` visits to a pair, but for their rewards."""
    lane = tally_losses(setup, lane, count, partial(_entry, position))
    return lane._replace(tally=tally_visits(lane.tally, position, action, count))


def tally_losses(
    setup: Setup, lane: Lane, visits: Array, in_states: Callable[[Array], Array] = jnp.asarray
) -> Lane:
    """Score `visits` [S] to all states, or to those whose entries `in_states` picks from [S]."""
    tally, axes = lane.tally, range(-visits.ndim, 0)

    def for_each_epsilon(levels: Array) -> Array:
        return levels.reshape(-1, *[1] * visits.ndim)

    if lane.score is not None:
        assert tally.mistakes is not None and tally.regret is not None
        losses = in_states(lane.score.losses)
        wrong = jnp.where(losses > for_each_epsilon(setup.thresholds), visits, 0)
        tally = tally._replace(
            mistakes=tally.mistakes + wrong.sum(axes),
            regret=_add_copies(tally.regret, losses, visits),
        )
    if lane.residuals is not None:
        assert tally.pseudo_regret is not None
        residuals = in_states(lane.residuals)
        clipped = jnp.where(residuals >= for_each_epsilon(setup.clips), residuals, 0)
        tally = tally._replace(pseudo_regret=_add_copies(tally.pseudo_regret, clipped, visits))
    return lane._replace(tally=tally)


def tally_rewards(tally: Tally, rewards: Array, counts: Array) -> Tally:
    return tally._replace(reward=_add_copies(tally.reward, rewards, counts))


def tally_visits(tally: Tally, position: Array, action: Array, count: Array) -> Tally:
    if tally.visits is None:
        return tally
    visits = get(tally.visits, position, action) + count
    return tally._replace(visits=put(tally.visits, visits, position, action))


def close_stage(world: World, setup: Setup, lane: Lane) -> Lane:
    """Let the agent handle a pending trigger."""
    agent = setup.agent
    if isinstance(agent, StagedAgent):
        action = get(greedy_policy(setup, lane.state), lane.last_position)
        state, info = agent.close(lane.state, lane.last_position, action, lane.pending)
        lane = lane._replace(state=state, tally=count_events(lane.tally, info))
    return _watch_values(world, setup, lane._replace(pending=jnp.zeros((), bool)))


def policy_changed(setup: Setup, lane: Lane) -> Array:
    """Whether the agent has left the policy that the score describes."""
    if lane.score is None:
        return jnp.zeros((), bool)
    policy = greedy_policy(setup, lane.state)
    if setup.agent.local_updates:
        return get(policy, lane.last_position) != get(lane.score.policy, lane.last_position)
    return jnp.any(policy != lane.score.policy)


def rescore(world: World, setup: Setup, lane: Lane) -> Lane:
    """Follow the agent's policy, if it has changed."""
    if lane.score is None:
        return lane
    changed, policy = policy_changed(setup, lane), greedy_policy(setup, lane.state)
    score = scoring.follow(world.truth, setup.cell, lane.score, policy, changed)
    return count_switch(lane._replace(score=score), changed)


def count_switch(lane: Lane, changed: Array) -> Lane:
    return lane._replace(tally=count_events(lane.tally, {"policy_switches": changed}))


def greedy_policy(setup: Setup, state: Any) -> Array:
    return setup.agent.policy(state).astype(jnp.int32)


def _entry(position: Array, vector: Array) -> Array:
    return get(vector, position)


def _add_copies(sums: Array, terms: Array, counts: Array) -> Array:
    """Add `counts` copies of `terms`, along as many of their last axes as `counts` has."""
    added = jnp.sum(counts * terms, axis=range(-counts.ndim, 0))
    return accumulate(sums, added, where=jnp.any(counts > 0))


def count_events(tally: Tally, info: Info) -> Tally:
    if tally.counts is None:
        return tally
    return tally._replace(counts=tally.counts | {k: tally.counts[k] + v for k, v in info.items()})


def _watch_values(world: World, setup: Setup, lane: Lane) -> Lane:
    """Refresh the records that read the agent's Q."""
    if lane.tally.optimism is None and lane.residuals is None:
        return lane
    truth = jax.tree.map(lambda table: get(table, setup.cell), world.truth)
    q = setup.agent.q_values(lane.state)
    if lane.tally.optimism is not None:
        margin = scoring.optimism(truth, q)
        tally = lane.tally._replace(optimism=jnp.minimum(lane.tally.optimism, margin))
        lane = lane._replace(tally=tally)
    if lane.residuals is not None:
        policy = greedy_policy(setup, lane.state)
        lane = lane._replace(residuals=scoring.bellman_residuals(truth, q, policy))
    return lane
