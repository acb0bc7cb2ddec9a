"""The main loop of `leap`: ordinary steps while triggers are frequent, and leaps when faster."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ucbms_jax.agents import Agent
from ucbms_jax.agents.base import Transition
from ucbms_jax.arrays.control_flow import for_range, select, when
from ucbms_jax.arrays.counts import rounding_of, zero_counts
from ucbms_jax.arrays.indexing import get
from ucbms_jax.arrays.modes import wide_counts
from ucbms_jax.engines import streams
from ucbms_jax.engines.base import in_turn_sharing
from ucbms_jax.engines.counting import staged
from ucbms_jax.engines.leap import skips
from ucbms_jax.engines.leap.chain import Stretch, Workspace, sample_stretch
from ucbms_jax.engines.leap.cost import LEAST_PRICE, price_in_steps
from ucbms_jax.engines.leap.draws import Source, binomial
from ucbms_jax.engines.leap.graph import Chain
from ucbms_jax.engines.leap.plan import SLACK
from ucbms_jax.engines.leap.skips import inherited_rule
from ucbms_jax.engines.run import (
    Environment,
    Run,
    Setup,
    close_stage,
    greedy_action,
    greedy_policy,
    rescore,
    take_step,
    tallied,
    tally_pair,
    transition_word,
    with_plain_score,
    with_tiled_score,
)
from ucbms_jax.mdp import MDP

_ITERATIONS = 64
_STEPS_AFTER_LEAP = 8
_Carry = tuple[Run, Workspace]
_Drawing = tuple[Run, Source]


class LeapState(NamedTuple):
    draws: Array  # the counter of the run's random stream for leaps
    rates: Array  # [S], the recent fraction of time in each state
    pace: Array  # a moving average of the steps between triggers
    quiet: Array  # steps since the last trigger
    price: Array  # the cost of the last leap, in ordinary steps
    sight: Array  # [S, A], the status of each pair's type-I stage: see `idle_stages`
    leaps: Array
    leapt_steps: Array
    discarded_leaps: Array
    lapsed_skips: Array


class OutcomeLists(NamedTuple):
    widths: Any  # [M, S, A], each pair's number of outcomes, without the padding
    # [M, S, A, K], the total probability of the later outcomes with the same next state, which are
    # the other values of a random reward. `None` if there are none.
    later: Any
    # [M, S, A], a lower bound on Q* that holds even if every pair always has its worst outcome.
    # Only for UCB-MultiStage.
    least_targets: Any

    @classmethod
    def of(cls, stack: MDP, agent: Agent[Any], with_later: bool = False) -> "OutcomeLists":
        """Build the tables. `with_later` keeps an all-zero `later`, so blocks share one program."""
        probabilities, successors = np.asarray(stack.probabilities), np.asarray(stack.successors)
        places = np.arange(1, probabilities.shape[-1] + 1, dtype=np.uint32)
        later = np.zeros_like(probabilities)
        for k in reversed(range(len(places) - 1)):  # such outcomes are adjacent
            same = successors[..., k] == successors[..., k + 1]
            later[..., k] = np.where(same, later[..., k + 1] + probabilities[..., k + 1], 0)
        widths = np.where(probabilities > 0, places, 0).max(axis=-1)
        least = _least_targets(stack) if inherited_rule(agent).uses_least_targets else None
        return cls(widths, later if with_later or later.any() else None, least)


def _least_targets(stack: MDP) -> Any:
    """Worst-case value iteration. It increases from 0, so every iterate is a valid lower bound."""
    rewards = np.where(stack.probabilities > 0, stack.rewards, np.inf)
    gamma = np.reshape(stack.gamma, (-1, 1, 1, 1))
    mdps = np.arange(len(rewards)).reshape(-1, 1, 1, 1)
    values = np.zeros(rewards.shape[:2])
    for _ in range(_ITERATIONS):
        targets = np.where(
            stack.allowed, (rewards + gamma * values[mdps, stack.successors]).min(axis=-1), 0
        )
        values = targets.max(axis=-1)
    return targets


def advance(env: Environment, setups: Setup, runs: Run, stops: Array, rounds: Array) -> Run:
    _, states, _, outcomes = env.model.successors.shape
    advance_run = partial(_advance_run, env, rounds)
    return in_turn_sharing(Workspace.of(states, outcomes), advance_run, setups, runs, stops)[0]


def _advance_run(
    env: Environment, rounds: Array, setup: Setup, run: Run, stop: Array, space: Workspace
) -> _Carry:
    def one_round(run: Run, space: Workspace) -> _Carry:
        extra = run.extra
        price = jnp.maximum(extra.price, LEAST_PRICE)
        leaping = (jnp.maximum(extra.pace, extra.quiet) >= price) & (stop - run.step >= price)
        run, space = when(leaping, lambda carry: _leap(env, setup, *carry, stop), (run, space))
        # The visit that triggers is always an ordinary step.
        steps = jnp.minimum(stop - run.step, jnp.where(leaping, _STEPS_AFTER_LEAP, price))
        run = _walk(env, setup, run, steps.astype(int))
        arrived = stop - run.step <= rounding_of(stop)
        run = run._replace(step=jnp.where(arrived, stop, run.step))
        eventful = run.pending | arrived
        run = when(run.pending, partial(_handle_trigger, env, setup), run)
        return when(eventful, lambda run: skips.review(env, setup, run, arrived), run), space

    def goes_on(carry: tuple[Run, Workspace, Array]) -> Array:
        run, _, rounds_left = carry
        return (run.step < stop) & (rounds_left > 0)

    def go_on(carry: tuple[Run, Workspace, Array]) -> tuple[Run, Workspace, Array]:
        run, space, rounds_left = carry
        return *one_round(run, space), rounds_left - 1

    run, space, _ = lax.while_loop(goes_on, go_on, (with_tiled_score(env, run), space, rounds))
    return with_plain_score(run), space


def _walk(env: Environment, setup: Setup, run: Run, most: Array) -> Run:
    """Take at most `most` ordinary steps, stopping at a trigger."""
    began, extra = run.step, run.extra
    # Past 2^53 a float64 step number cannot grow by 1, so the random words use another counter.
    first = began
    if wide_counts.value:
        first = jnp.where(began < 2**53, began.astype(int), 2**62 + extra.draws)

    def step(carry: tuple[Run, Array, Array]) -> tuple[Run, Array, Array]:
        run, taken, word = carry
        run = take_step(env, setup, run, draws=(word, None))[0]  # a staged agent has no `act`
        return run, taken + 1, transition_word(setup, first + taken + 1)

    def goes_on(carry: tuple[Run, Array, Array]) -> Array:
        run, taken, _ = carry
        return (taken < most) & ~run.pending

    start = run, jnp.zeros((), int), transition_word(setup, first)
    run, taken, _ = lax.while_loop(goes_on, step, start)
    extra = extra._replace(draws=extra.draws + taken, quiet=extra.quiet + taken)
    return run._replace(step=began + taken, extra=extra)


def _handle_trigger(env: Environment, setup: Setup, run: Run) -> Run:
    run = skips.pass_skipped(env, setup, run, run.last_position)
    run, extra = rescore(env, setup, close_stage(env, setup, run)), run.extra
    # Cap the wait, so that after one long wait the moving average still detects frequent triggers.
    wait = jnp.minimum(extra.quiet, 16 * jnp.maximum(extra.price, LEAST_PRICE))
    pace = extra.pace + (wait - extra.pace) / 8
    return run._replace(extra=extra._replace(pace=pace, quiet=jnp.zeros(())))


def _leap(env: Environment, setup: Setup, run: Run, space: Workspace, stop: Array) -> _Carry:
    extra, policy = run.extra, greedy_policy(setup, run.state)

    def of_greedy(table: Array, position: Array, *outcome: Array) -> Array:
        return get(table, setup.mdp_index, position, get(policy, position), *outcome)

    def outcome(position: Array, k: Array) -> tuple[Array, Array]:
        model = env.model
        return of_greedy(model.successors, position, k), of_greedy(model.probabilities, position, k)

    def budget(position: Array) -> Array:
        left = staged(setup).visits_left(run.state, position, get(policy, position))
        return jnp.maximum(left - 1, 0)

    chain = Chain(partial(of_greedy, env.extra.widths), outcome, budget)
    source, most = Source(setup.keys[streams.LEAPS], extra.draws), stop - run.step
    stretch, source = sample_stretch(source, space, chain, run.position, most, extra.rates)
    stretch = stretch._replace(visits=jnp.where(stretch.within_budget, stretch.visits, 0))

    run, source = absorb_stretch(env, setup, run, source, stretch)
    steps = stretch.visits.sum()
    price = price_in_steps(len(policy), stretch.reach.size, stretch.space.log.detours)
    extra = extra._replace(
        draws=source.counter,
        rates=(stretch.visits + SLACK * extra.rates) / (steps + SLACK),
        quiet=extra.quiet + steps,
        price=price.astype(int),
        leaps=extra.leaps + 1,
        leapt_steps=extra.leapt_steps + steps,
        discarded_leaps=extra.discarded_leaps + ~stretch.within_budget,
    )
    position = jnp.where(steps > 0, stretch.position, run.position)
    return run._replace(step=run.step + steps, position=position, extra=extra), stretch.space


def absorb_stretch(
    env: Environment, setup: Setup, run: Run, source: Source, stretch: Stretch
) -> _Drawing:
    def absorb(index: Array, carry: _Drawing) -> _Drawing:
        position = get(stretch.reach.nodes, index).astype(jnp.int32)
        return _absorb_state(env, setup, *carry, stretch, position)

    return for_range(1, stretch.reach.size, absorb, (run, source))


def _absorb_state(
    env: Environment, setup: Setup, run: Run, source: Source, stretch: Stretch, position: Array
) -> _Drawing:
    agent, model, lists = staged(setup), env.model, env.extra
    action, visits = greedy_action(setup, run, position), get(stretch.visits, position)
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
        if lists.later is not None:  # split a next state's count among its random rewards
            odds = get(model.probabilities, *pair, k), get(lists.later, *pair, k)
            count, left_over, source = when(
                odds[1] > 0,
                lambda carry: binomial(carry[2], carry[0], *odds),
                (jnp.where(left_over < 0, count, left_over), zero_counts() - 1, source),
            )
        run = run._replace(state=agent.absorb(run.state, transition(k), count))
        return tallied(env, setup, run, "on_outcomes", transition(k), k, count), source, left_over

    def reach_trigger(run: Run) -> Run:
        """Fill the gap to a trigger with the most frequent outcome.

        A float64 counter can round to just short of a trigger, where adding 1 has no effect.
        """

        def commoner(k: Array, best: Array) -> Array:
            return select(count_of(k) > count_of(best), k, best)

        left = agent.visits_left(run.state, position, action)
        commonest = transition(for_range(1, width, commoner, jnp.uint32(0)))
        return run._replace(state=agent.absorb(run.state, commonest, jnp.where(left > 1, left, 0)))

    run, source, _ = for_range(0, width, absorb, (run, source, zero_counts() - 1))
    if wide_counts.value:
        budget = get(stretch.reach.budgets, position)
        run = when((visits > 0) & (visits >= budget - rounding_of(budget)), reach_trigger, run)
    return tally_pair(env, setup, run, position, action, visits), source
