"""Walk while triggers come quickly, and leap when that pays."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from ucbms_jax import scoring
from ucbms_jax.arrays.control_flow import when
from ucbms_jax.arrays.indexing import get
from ucbms_jax.counts import rounding_of, wide_counts
from ucbms_jax.engines import streams
from ucbms_jax.engines.counting import staged
from ucbms_jax.engines.lane import (
    Lane,
    Setup,
    World,
    close_stage,
    greedy_policy,
    rescore,
    take_step,
    transition_word,
)
from ucbms_jax.engines.leap import skips
from ucbms_jax.engines.leap.absorbing import absorb_stretch
from ucbms_jax.engines.leap.chain import Workspace, sample_stretch
from ucbms_jax.engines.leap.cost import LEAST_PRICE, price_in_steps
from ucbms_jax.engines.leap.draws import Source
from ucbms_jax.engines.leap.graph import Chain
from ucbms_jax.engines.leap.plan import SLACK
from ucbms_jax.engines.loops import in_turn_sharing

_STEPS_AFTER_LEAP = 8
_Run = tuple[Lane, Workspace]


def advance(world: World, setups: Setup, lanes: Lane, stops: Array, fuel: Array) -> Lane:
    _, states, _, outcomes = world.truth.successors.shape
    advance_lane = partial(_advance_lane, world, fuel)
    return in_turn_sharing(Workspace.of(states, outcomes), advance_lane, setups, lanes, stops)


def _advance_lane(
    world: World, fuel: Array, setup: Setup, lane: Lane, stop: Array, space: Workspace
) -> _Run:
    def one_round(lane: Lane, space: Workspace) -> _Run:
        extra = lane.extra
        price = jnp.maximum(extra.price, LEAST_PRICE)
        leaping = (jnp.maximum(extra.pace, extra.quiet) >= price) & (stop - lane.step >= price)
        lane, space = when(leaping, lambda run: _leap(world, setup, *run, stop), (lane, space))
        # The visit that triggers is always an ordinary step.
        steps = jnp.minimum(stop - lane.step, jnp.where(leaping, _STEPS_AFTER_LEAP, price))
        lane = _walk(world, setup, lane, steps.astype(int))
        arrived = stop - lane.step <= rounding_of(stop)
        lane = lane._replace(step=jnp.where(arrived, stop, lane.step))
        eventful = lane.pending | arrived
        lane = when(lane.pending, partial(_handle_trigger, world, setup), lane)
        return when(eventful, lambda lane: skips.review(world, setup, lane, arrived), lane), space

    if lane.score is not None:
        lane = lane._replace(score=scoring.for_many_switches(world.truth, lane.score))
    lane, space, _ = lax.while_loop(
        lambda carry: (carry[0].step < stop) & (carry[2] > 0),
        lambda carry: (*one_round(*carry[:2]), carry[2] - 1),
        (lane, space, fuel),
    )
    return lane._replace(score=lane.score and scoring.plain(lane.score)), space


def _walk(world: World, setup: Setup, lane: Lane, most: Array) -> Lane:
    """Take ordinary steps, up to a trigger."""
    began, extra = lane.step, lane.extra
    # A wide step number stops growing by single steps, so the words then come from further on.
    first = began
    if wide_counts.value:
        first = jnp.where(began < 2**53, began.astype(int), 2**62 + extra.draws)

    def step(carry: tuple[Lane, Array, Array]) -> tuple[Lane, Array, Array]:
        lane, taken, word = carry
        lane = take_step(world, setup, lane, word=word)[0]
        return lane, taken + 1, transition_word(setup, first + taken + 1)

    start = lane, jnp.zeros((), int), transition_word(setup, first)
    lane, taken, _ = lax.while_loop(lambda c: (c[1] < most) & ~c[0].pending, step, start)
    extra = extra._replace(draws=extra.draws + taken, quiet=extra.quiet + taken)
    return lane._replace(step=began + taken, extra=extra)


def _handle_trigger(world: World, setup: Setup, lane: Lane) -> Lane:
    lane = skips.catch_up(world, setup, lane, lane.last_position)
    lane, extra = rescore(world, setup, close_stage(world, setup, lane)), lane.extra
    # One long wait must not hide a burst of triggers for long.
    wait = jnp.minimum(extra.quiet, 16 * jnp.maximum(extra.price, LEAST_PRICE))
    pace = extra.pace + (wait - extra.pace) / 8
    return lane._replace(extra=extra._replace(pace=pace, quiet=jnp.zeros(())))


def _leap(world: World, setup: Setup, lane: Lane, space: Workspace, stop: Array) -> _Run:
    extra, policy = lane.extra, greedy_policy(setup, lane.state)

    def of_greedy(table: Array, position: Array, *outcome: Array) -> Array:
        return get(table, setup.cell, position, get(policy, position), *outcome)

    def outcome(position: Array, k: Array) -> tuple[Array, Array]:
        truth = world.truth
        return of_greedy(truth.successors, position, k), of_greedy(truth.probabilities, position, k)

    def budget(position: Array) -> Array:
        left = staged(setup).visits_left(lane.state, position, get(policy, position))
        return jnp.maximum(left - 1, 0)

    chain = Chain(partial(of_greedy, world.outcome_lists.widths), outcome, budget)
    source, most = Source(setup.keys[streams.LEAPS], extra.draws), stop - lane.step
    stretch, source = sample_stretch(source, space, chain, lane.position, most, extra.rates)
    stretch = stretch._replace(visits=jnp.where(stretch.within_budget, stretch.visits, 0))

    lane, source = absorb_stretch(world, setup, lane, source, stretch)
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
    position = jnp.where(steps > 0, stretch.position, lane.position)
    return lane._replace(step=lane.step + steps, position=position, extra=extra), stretch.space
