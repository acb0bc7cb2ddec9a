"""Counts first: a staged agent's steps are only counted, and taken in when a trigger needs them.

The run alone fixes which counts are absorbed when, and in what order. So neither the engine nor the
places where it pauses can change the agent's state.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ucbms_jax.agents.base import Agent, StagedAgent, Transition
from ucbms_jax.arrays.indexing import get, put
from ucbms_jax.arrays.vectorising import in_every_state
from ucbms_jax.engines.lane import (
    Lane,
    Setup,
    Waiting,
    World,
    close_stage,
    greedy_policy,
    tally_losses,
    tally_rewards,
    tally_visits,
    transition_word,
)
from ucbms_jax.mdp import MDP

# Past these, looking for the counts to absorb takes longer than the steps between two triggers.
MOST_OUTCOMES, MOST_COUNTS_A_TRIGGER = 64, 1024


class Neighbours(NamedTuple):
    """For each state, the outcomes s·K + k that can begin or end there, in order."""

    starts: Any  # [C, S + 1], where each state's part of `outcomes` begins
    outcomes: Any  # [C, S·(A + 1)·K]

    @classmethod
    def of(cls, stack: MDP) -> "Neighbours":
        cells, states, actions, width = stack.successors.shape
        size = states * width
        own = np.arange(size).reshape(states, 1, width)
        ends = np.where(stack.probabilities > 0, stack.successors, own // width)
        found = cls(
            np.zeros((cells, states + 1), np.int32),
            np.zeros((cells, size * (actions + 1)), np.int32),
        )
        for cell in range(cells):
            keys = np.union1d(own // width * size + own, ends[cell].astype(np.int64) * size + own)
            found.starts[cell] = np.searchsorted(keys, np.arange(states + 1) * size)
            found.outcomes[cell, : len(keys)] = keys % size
        return found


def is_local(agent: Agent[Any]) -> bool:
    """A subclass may read or change more than its parent does, so it must speak for itself."""
    return bool(vars(type(agent)).get("_local_stages"))


def can_count_first(agent: Agent[Any], state: Any, states: int, outcomes: int) -> bool:
    """Whether this pays, and the agent can absorb in all states at once. `state` may be shapes."""
    too_many = not is_local(agent) and states * outcomes > MOST_COUNTS_A_TRIGGER
    if not isinstance(agent, StagedAgent) or outcomes > MOST_OUTCOMES or too_many:
        return False

    def absorb_everywhere(agent: StagedAgent[Any], state: Any) -> Any:
        def absorb(state: Any, position: Array) -> Any:
            transition = Transition(position, position + 0, 0.0 * position, position + 0)
            return agent.absorb(state, transition, position.astype(int))

        return in_every_state(absorb, state, states)

    try:
        jax.eval_shape(absorb_everywhere, agent, state)
    except ValueError:
        return False
    return True


def nothing_waiting(states: int, outcomes: int) -> Waiting:
    blanks: Any = (np.zeros(shape, np.int64) for shape in ((states, outcomes), states))
    return Waiting(*blanks)


def waiting_in(lane: Lane) -> Waiting:
    assert lane.waiting is not None
    return lane.waiting


def staged(setup: Setup) -> StagedAgent[Any]:
    assert isinstance(setup.agent, StagedAgent)
    return setup.agent


def visits_to_trigger(setup: Setup, lane: Lane, position: Array) -> Array:
    """How many more visits to a state bring its trigger."""
    action = get(greedy_policy(setup, lane.state), position)
    left = staged(setup).visits_left(lane.state, position, action)
    return left - get(waiting_in(lane).outcomes, position).sum()


def count_step(
    world: World, setup: Setup, lane: Lane, active: Any = True
) -> tuple[Lane, Transition]:
    """Take one step if `active`, and only count it. The caller sets `pending`."""
    position, waiting = lane.position, waiting_in(lane)
    action, count = get(greedy_policy(setup, lane.state), position), jnp.asarray(active, int)
    draw = world.sampler.draw(setup.cell, position, action, transition_word(setup, lane.step))
    held = get(waiting.outcomes, position, draw.outcome) + count
    return lane._replace(
        step=lane.step + count,
        position=jnp.where(active, draw.next_state, position),
        last_position=jnp.where(active, position, lane.last_position),
        waiting=waiting._replace(outcomes=put(waiting.outcomes, held, position, draw.outcome)),
    ), Transition(position, action, draw.reward, draw.next_state)


def absorb_in_turn(world: World, setup: Setup, lane: Lane) -> Lane:
    """Absorb what a pending trigger needs, one outcome after another, as suits a CPU."""
    _, states, _, width = world.truth.successors.shape
    first, end = jnp.int32(0), jnp.int32(states * width)
    if is_local(setup.agent):
        first, end = (
            get(world.neighbours.starts, setup.cell, lane.last_position + i) for i in (0, 1)
        )

    def outcome_at(index: Array, lane: Lane) -> tuple[Transition, Array, Array]:
        if is_local(setup.agent):
            index = get(world.neighbours.outcomes, setup.cell, index)
        position, k = jnp.divmod(index.astype(jnp.uint32), width)
        transition = _transition(world, setup, lane, position.astype(jnp.int32), k)
        return transition, k, get(waiting_in(lane).outcomes, position, k)

    def next_needed(index: Array, lane: Lane) -> Array:
        def is_passed(index: Array) -> Array:
            transition, _, count = outcome_at(index, lane)
            return (index < end) & ~((count > 0) & _is_needed(setup, lane, transition))

        return lax.while_loop(is_passed, lambda index: index + 1, index)

    def absorb(carry: tuple[Array, Lane]) -> tuple[Array, Lane]:
        index, lane = carry
        (transition, k, count), waiting = outcome_at(index, lane), waiting_in(lane)
        position, lane = transition.state, _absorbed(setup, lane, transition, count)
        waiting = Waiting(
            put(waiting.outcomes, 0, position, k),
            put(waiting.unscored, get(waiting.unscored, position) + count, position),
        )
        lane = lane._replace(
            tally=tally_rewards(lane.tally, transition.reward, count), waiting=waiting
        )
        return next_needed(index + 1, lane), lane

    start = next_needed(jnp.where(lane.pending, first, end), lane), lane
    return lax.while_loop(lambda carry: carry[0] < end, absorb, start)[1]


def absorb_at_once(world: World, setup: Setup, lane: Lane, everything: bool = False) -> Lane:
    """The same for all states together, as suits an accelerator. Or absorb `everything`."""
    waiting = waiting_in(lane)
    states, width = waiting.outcomes.shape
    positions, places = jnp.indices((states, width), jnp.int32)
    listed = jax.vmap(jax.vmap(lambda *at: _transition(world, setup, lane, *at)))(positions, places)
    needed = everything | (lane.pending & _is_needed(setup, lane, listed))
    counts = jnp.where(needed, waiting.outcomes, 0)

    def absorb_column(k: Array, lane: Lane) -> Lane:
        def absorb(lane: Lane, position: Array) -> Lane:
            *rest, count = (get(table, position, k) for table in (*listed[1:], counts))
            return _absorbed(setup, lane, Transition(position, *rest), count)

        return in_every_state(absorb, lane, states)

    lane = lax.fori_loop(0, width, absorb_column, lane, unroll=width <= 4)
    return lane._replace(
        tally=tally_rewards(lane.tally, listed.reward, counts),
        waiting=Waiting(waiting.outcomes - counts, waiting.unscored + counts.sum(axis=1)),
    )


def close_if_due(world: World, setup: Setup, lane: Lane) -> Lane:
    """Close the stage of a pending trigger, once its counts are absorbed."""
    if lane.residuals is not None:  # they are about to change
        lane = score_visits(setup, lane, lane.pending)
    # `visits_left` promises only that a trigger comes no sooner.
    due = lane.pending & (visits_to_trigger(setup, lane, lane.last_position) == 0)
    return close_stage(world, setup, lane._replace(pending=due))


def score_visits(setup: Setup, lane: Lane, wanted: Any = True) -> Lane:
    """Put the losses of the visits so far in the tally. This must come before they change."""
    waiting = waiting_in(lane)
    held = waiting.outcomes[: len(waiting.unscored)].sum(axis=1)  # `walk` pads the table
    fresh = jnp.where(wanted, waiting.unscored + held, 0)
    lane = tally_losses(setup, lane, fresh)
    return lane._replace(waiting=waiting._replace(unscored=waiting.unscored - fresh))


def caught_up(world: World, setup: Setup, lane: Lane) -> Lane:
    """A copy with nothing waiting, to read from. The run goes on from the original."""
    if lane.waiting is None:
        return lane
    return score_visits(setup, absorb_at_once(world, setup, lane, everything=True))


def _transition(world: World, setup: Setup, lane: Lane, position: Array, k: Array) -> Transition:
    action = get(greedy_policy(setup, lane.state), position)
    tables = world.truth.rewards, world.truth.successors
    return Transition(position, action, *(get(t, setup.cell, position, action, k) for t in tables))


def _is_needed(setup: Setup, lane: Lane, transition: Transition) -> Any:
    """Whether a trigger in the last state could change what a transition adds, or must see it."""
    if not is_local(setup.agent):
        return True
    return (transition.state == lane.last_position) | (transition.next_state == lane.last_position)


def _absorbed(setup: Setup, lane: Lane, transition: Transition, count: Array) -> Lane:
    return lane._replace(
        state=staged(setup).absorb(lane.state, transition, count),
        tally=tally_visits(lane.tally, transition.state, transition.action, count),
    )
