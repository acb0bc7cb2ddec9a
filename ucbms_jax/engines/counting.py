"""Deferred updates: a staged agent's transitions are counted, and absorbed when a trigger is due.

`walk` and `batch` work this way ("counts first") for agents that pass `can_count_first`. The
trajectory alone determines which counts are absorbed when, and in what order. So the agent state
depends neither on which of the two engines runs it nor on where that engine pauses.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ucbms_jax.agents.base import Agent, StagedAgent, Transition
from ucbms_jax.agents.custom.traits import traits_of
from ucbms_jax.arrays.indexing import get, put
from ucbms_jax.arrays.modes import numerics
from ucbms_jax.arrays.vectorising import SharedWriteError, in_every_state
from ucbms_jax.engines.run import (
    Environment,
    Run,
    Setup,
    Waiting,
    close_stage,
    greedy_action,
    moment_of,
    tallied,
    transition_word,
)
from ucbms_jax.mdp import MDP
from ucbms_jax.measures import Measure

# Above these limits, finding the counts to absorb costs more than the steps between two triggers.
MOST_OUTCOMES, MOST_COUNTS_A_TRIGGER = 64, 1024


class Neighbours(NamedTuple):
    """For each state, the sorted indices s·K + k of the outcomes that can begin or end there."""

    starts: Any  # [M, S + 1], where each state's part of `outcomes` begins
    outcomes: Any  # [M, S·(A + 1)·K]

    @classmethod
    def of(cls, stack: MDP) -> "Neighbours":
        xp = numerics(stack.successors, stack.probabilities)
        mdps, states, actions, width = stack.successors.shape
        own = np.broadcast_to(np.arange(states)[:, None, None], (mdps, states, 1, width))
        ends = xp.concatenate([own, xp.where(stack.probabilities > 0, stack.successors, own)], 2)
        # [M, S, K, A + 1], the distinct states at either end of each outcome. Duplicates become S.
        ends = xp.sort(ends.swapaxes(2, 3), axis=-1)
        ends = xp.where(xp.diff(ends, prepend=-1) > 0, ends, states).reshape(mdps, -1)
        order = xp.argsort(ends, axis=1, stable=True)
        first_bins = np.arange(mdps)[:, None] * (states + 1)
        bins = {"minlength" if xp is np else "length": mdps * (states + 1)}
        sizes = xp.bincount((ends + first_bins).ravel(), **bins).reshape(mdps, -1)
        starts = sizes.cumsum(axis=1) - sizes
        return cls(starts.astype(np.int32), (order // (actions + 1)).astype(np.int32))


def is_local(agent: Agent[Any]) -> bool:
    return traits_of(agent).local_stages


def can_count_first(agent: Agent[Any], state: Any, states: int, outcomes: int) -> bool:
    """Whether deferring updates is faster, and the agent can absorb in all states at once.

    `state` is the agent state, or just its shapes.
    """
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
    except SharedWriteError:
        return False
    return True


def nothing_waiting(states: int, outcomes: int) -> Waiting:
    return Waiting(jnp.zeros((states, outcomes), int), jnp.zeros(states, int))


def waiting_in(run: Run) -> Waiting:
    assert run.waiting is not None
    return run.waiting


def staged(setup: Setup) -> StagedAgent[Any]:
    assert isinstance(setup.agent, StagedAgent)
    return setup.agent


def visits_to_trigger(setup: Setup, run: Run, position: Array) -> Array:
    """The number of further visits to a state until its greedy action's trigger."""
    action = greedy_action(setup, run, position)
    left = staged(setup).visits_left(run.state, position, action)
    return left - get(waiting_in(run).outcomes, position).sum()


def count_step(
    env: Environment, setup: Setup, run: Run, active: Any = True
) -> tuple[Run, Transition]:
    """Take one step if `active`, and only count it. The caller sets `pending`."""
    position, waiting = run.position, waiting_in(run)
    action, count = greedy_action(setup, run, position), jnp.asarray(active, int)
    draw = env.sampler.draw(setup.mdp_index, position, action, transition_word(setup, run.step))
    held = get(waiting.outcomes, position, draw.outcome) + count
    return run._replace(
        step=run.step + count,
        position=jnp.where(active, draw.next_state, position),
        last_position=jnp.where(active, position, run.last_position),
        waiting=waiting._replace(outcomes=put(waiting.outcomes, held, position, draw.outcome)),
    ), Transition(position, action, draw.reward, draw.next_state)


def absorb_in_turn(env: Environment, setup: Setup, run: Run, everything: bool = False) -> Run:
    """Absorb the counts that a pending trigger needs, or `everything`, in turn, as suits a CPU."""
    _, states, _, width = env.model.successors.shape
    first, end = jnp.int32(0), jnp.int32(states * width)
    if only_neighbours := is_local(setup.agent) and not everything:
        first, end = (
            get(env.neighbours.starts, setup.mdp_index, run.last_position + i) for i in (0, 1)
        )

    def outcome_at(index: Array, run: Run) -> tuple[Transition, Array, Array]:
        if only_neighbours:
            index = get(env.neighbours.outcomes, setup.mdp_index, index)
        position, k = jnp.divmod(index.astype(jnp.uint32), width)
        transition = _transition(env, setup, run, position.astype(jnp.int32), k)
        return transition, k, get(waiting_in(run).outcomes, position, k)

    def next_needed(index: Array, run: Run) -> Array:
        def is_passed(index: Array) -> Array:
            transition, _, count = outcome_at(index, run)
            return (index < end) & ~(
                (count > 0) & (everything or _is_needed(setup, run, transition))
            )

        return lax.while_loop(is_passed, lambda index: index + 1, index)

    def absorb(carry: tuple[Array, Run]) -> tuple[Array, Run]:
        index, run = carry
        (transition, k, count), waiting = outcome_at(index, run), waiting_in(run)
        position, state = transition.state, staged(setup).absorb(run.state, transition, count)
        waiting = Waiting(
            put(waiting.outcomes, 0, position, k),
            put(waiting.unscored, get(waiting.unscored, position) + count, position),
        )
        run = _tally_counts(
            env, setup, run._replace(state=state, waiting=waiting), transition, k, count
        )
        return next_needed(index + 1, run), run

    start = next_needed(jnp.where(everything or run.pending, first, end), run), run
    return lax.while_loop(lambda carry: carry[0] < end, absorb, start)[1]


def absorb_at_once(env: Environment, setup: Setup, run: Run, everything: bool = False) -> Run:
    """`absorb_in_turn` for all states at once, as suits a GPU."""
    waiting = waiting_in(run)
    states, width = waiting.outcomes.shape
    listed = _greedy_outcomes(env, setup, run)
    needed = everything | (run.pending & _is_needed(setup, run, listed))
    counts = jnp.where(needed, waiting.outcomes, 0)

    def absorb_column(k: Array, state: Any) -> Any:
        def absorb(state: Any, position: Array) -> Any:
            *rest, count = (get(table, position, k) for table in (*listed[1:], counts))
            return staged(setup).absorb(state, Transition(position, *rest), count)

        return in_every_state(absorb, state, states)

    return _tally_counts(env, setup, run, listed, jnp.arange(width), counts)._replace(
        state=lax.fori_loop(0, width, absorb_column, run.state, unroll=width <= 4),
        waiting=Waiting(waiting.outcomes - counts, waiting.unscored + counts.sum(axis=1)),
    )


def close_if_due(env: Environment, setup: Setup, run: Run) -> Run:
    """Close the stage of a pending trigger, once its counts are absorbed."""
    if run.residuals is not None:  # the residuals are about to change
        run = score_visits(env, setup, run, run.pending)
    # `visits_left` is only a lower bound on the visits until a trigger.
    due = run.pending & (visits_to_trigger(setup, run, run.last_position) == 0)
    return close_stage(env, setup, run._replace(pending=due))


def score_visits(env: Environment, setup: Setup, run: Run, wanted: Any = True) -> Run:
    """Add the unscored visits to the tally. Call it before the score or the residuals change."""
    waiting = waiting_in(run)
    held = waiting.outcomes[: len(waiting.unscored)].sum(axis=1)  # `walk` pads the table
    fresh = jnp.where(wanted, waiting.unscored + held, 0)
    run = tallied(env, setup, run, "on_visits", jnp.asarray, fresh)
    return run._replace(waiting=waiting._replace(unscored=waiting.unscored - fresh))


def absorbed_state(env: Environment, setup: Setup, run: Run, natively: bool = False) -> Any:
    """The agent state with all counts absorbed, to read. The run continues from the original."""
    if run.waiting is None:
        return run.state
    return (absorb_in_turn if natively else absorb_at_once)(env, setup, run, everything=True).state


def observed(
    measures: Sequence[Measure], env: Environment, setup: Setup, run: Run, natively: bool = False
) -> list[Any]:
    """What each measure observes of a run. `natively` suits a native CPU loop."""
    absorbed = partial(absorbed_state, env, setup, run, natively)
    if run.waiting is not None:  # tally a copy, without updating the agent
        listed, counts = _greedy_outcomes(env, setup, run), run.waiting.outcomes
        run = score_visits(env, setup, run)
        run = _tally_counts(env, setup, run, listed, jnp.arange(counts.shape[1]), counts)
    at = moment_of(env, setup, run)._replace(absorbed=absorbed)
    return [one.observe(run.tally.totals.get(one.key), at) for one in measures]


def _greedy_outcomes(env: Environment, setup: Setup, run: Run) -> Transition:
    """The outcomes of each state's greedy action, as a `Transition` of [S, K] arrays."""
    positions, places = jnp.indices(waiting_in(run).outcomes.shape, jnp.int32)
    return jax.vmap(jax.vmap(lambda *at: _transition(env, setup, run, *at)))(positions, places)


def _transition(env: Environment, setup: Setup, run: Run, position: Array, k: Array) -> Transition:
    action = greedy_action(setup, run, position)
    tables = env.model.rewards, env.model.successors
    return Transition(
        position, action, *(get(t, setup.mdp_index, position, action, k) for t in tables)
    )


def _is_needed(setup: Setup, run: Run, transition: Transition) -> Any:
    """Whether a transition must be absorbed before a trigger in the last state is handled.

    It must if the update reads it, or could change what it contributes.
    """
    if not is_local(setup.agent):
        return True
    return (transition.state == run.last_position) | (transition.next_state == run.last_position)


def _tally_counts(
    env: Environment, setup: Setup, run: Run, steps: Transition, k: Array, counts: Array
) -> Run:
    """Tally the pairs and outcomes of one transition, or of the [S, K] `_greedy_outcomes`."""
    pairs = steps.state, steps.action, counts
    if counts.ndim:
        pairs = steps.state[:, 0], steps.action[:, 0], counts.sum(axis=1)
    run = tallied(env, setup, run, "on_pairs", *pairs)
    return tallied(env, setup, run, "on_outcomes", steps, k, counts)
