"""The CPU engine: one lane at a time, in a tight loop that only counts until a trigger."""

import jax.numpy as jnp
from jax import Array, lax

from ucbms_jax import scoring
from ucbms_jax.arrays.control_flow import when
from ucbms_jax.counts import add_counts
from ucbms_jax.engines import counting
from ucbms_jax.engines.lane import (
    Lane,
    Setup,
    World,
    close_stage,
    policy_changed,
    rescore,
    take_step,
    transition_word,
)
from ucbms_jax.engines.loops import in_turn, repeat_until
from ucbms_jax.engines.route import Route, count_to_trigger, with_counts_of_shape

_STEPS_PER_FUEL = 64


def step_to_trigger(world: World, setup: Setup, lane: Lane, stop: Array) -> Lane:
    """Step until there is more to do than counting, or until step `stop`."""

    def step(carry: tuple[Lane, Array]) -> tuple[Lane, Array]:
        lane = take_step(world, setup, carry[0], word=carry[1])[0]
        return lane, transition_word(setup, lane.step)

    start = lane, transition_word(setup, lane.step)
    return lax.while_loop(lambda c: (c[0].step < stop) & ~c[0].pending, step, start)[0]


def handle_trigger(world: World, setup: Setup, lane: Lane) -> Lane:
    """All that follows a stretch. Nothing changes unless the lane's trigger is pending."""
    if lane.waiting is None:
        return rescore(world, setup, close_stage(world, setup, lane))
    lane = counting.close_if_due(world, setup, counting.absorb_in_turn(world, setup, lane))
    if lane.score is None:
        return lane
    return when(
        policy_changed(setup, lane),
        lambda lane: rescore(world, setup, counting.score_visits(setup, lane)),
        lane,
    )


def _step_by_step(world: World, setup: Setup, lane: Lane, stop: Array, fuel: Array) -> Lane:
    def one_round(lane: Lane) -> Lane:
        return handle_trigger(world, setup, step_to_trigger(world, setup, lane, stop))

    return repeat_until(one_round, lane, stop, fuel)


def _counts_first(world: World, setup: Setup, lane: Lane, stop: Array, fuel: Array) -> Lane:
    _, states, _, outcomes = world.truth.successors.shape

    def one_round(lane: Lane) -> Lane:
        lane, route = count_to_trigger(world, setup, lane._replace(extra=None), lane.extra, stop)
        triggered, lane = lane.pending, handle_trigger(world, setup, lane)

        def renew(position: Array, route: Route) -> Route:
            return route.renewed(world, setup, lane, position)

        if counting.is_local(setup.agent):
            return lane._replace(extra=renew(lane.last_position, route))
        changed = jnp.where(triggered, states, 0).astype(jnp.int32)
        return lane._replace(extra=lax.fori_loop(jnp.int32(0), changed, renew, route))

    padded = 1 << (states - 1).bit_length(), world.sampler.rewards.shape[-2]
    lane = with_counts_of_shape(lane, padded)
    lane = repeat_until(one_round, lane._replace(extra=Route.of(world, setup, lane)), stop, fuel)
    return with_counts_of_shape(lane._replace(extra=None), (states, outcomes))


def _advance_lane(world: World, setup: Setup, lane: Lane, stop: Array, fuel: Array) -> Lane:
    stop = jnp.minimum(stop, add_counts(lane.step, fuel * _STEPS_PER_FUEL))
    advance = _step_by_step if lane.waiting is None else _counts_first
    if lane.score is None:
        return advance(world, setup, lane, stop, fuel)
    lane = lane._replace(score=scoring.for_many_switches(world.truth, lane.score))
    lane = advance(world, setup, lane, stop, fuel)
    assert lane.score is not None
    return lane._replace(score=scoring.plain(lane.score))


def advance(world: World, setups: Setup, lanes: Lane, stops: Array, fuel: Array) -> Lane:
    return in_turn(_advance_lane, world, setups, lanes, stops, fuel)
