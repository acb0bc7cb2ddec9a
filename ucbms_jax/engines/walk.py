"""The CPU engine: one run at a time, in a tight loop that only counts until a trigger."""

import jax.numpy as jnp
from jax import Array, lax

from ucbms_jax.arrays.control_flow import when
from ucbms_jax.counts import add_counts
from ucbms_jax.engines import counting
from ucbms_jax.engines.loops import in_turn, repeat_until
from ucbms_jax.engines.route import Route, count_to_trigger, with_counts_of_shape
from ucbms_jax.engines.run import (
    Environment,
    Run,
    Setup,
    close_stage,
    policy_changed,
    rescore,
    take_step,
    transition_word,
    with_plain_score,
    with_tiled_score,
)

_STEPS_PER_ROUND = 64


def step_to_trigger(env: Environment, setup: Setup, run: Run, stop: Array) -> Run:
    """Step until there is more to do than counting, or until step `stop`."""

    def goes_on(carry: tuple[Run, Array]) -> Array:
        run, _ = carry
        return (run.step < stop) & ~run.pending

    def step(carry: tuple[Run, Array]) -> tuple[Run, Array]:
        run, word = carry
        run, _ = take_step(env, setup, run, word=word)
        return run, transition_word(setup, run.step)

    return lax.while_loop(goes_on, step, (run, transition_word(setup, run.step)))[0]


def handle_trigger(env: Environment, setup: Setup, run: Run) -> Run:
    """All that follows a stretch. Nothing changes unless the run's trigger is pending."""
    if run.waiting is None:
        return rescore(env, setup, close_stage(env, setup, run))
    run = counting.close_if_due(env, setup, counting.absorb_in_turn(env, setup, run))
    if run.score is None:
        return run
    return when(
        policy_changed(setup, run),
        lambda run: rescore(env, setup, counting.score_visits(setup, run)),
        run,
    )


def _step_by_step(env: Environment, setup: Setup, run: Run, stop: Array, rounds: Array) -> Run:
    def one_round(run: Run) -> Run:
        return handle_trigger(env, setup, step_to_trigger(env, setup, run, stop))

    return repeat_until(one_round, run, stop, rounds)


def _counts_first(env: Environment, setup: Setup, run: Run, stop: Array, rounds: Array) -> Run:
    _, states, _, outcomes = env.model.successors.shape

    def one_round(run: Run) -> Run:
        run, route = count_to_trigger(env, setup, run._replace(extra=None), run.extra, stop)
        triggered, run = run.pending, handle_trigger(env, setup, run)

        def renew(position: Array, route: Route) -> Route:
            return route.renewed(env, setup, run, position)

        if counting.is_local(setup.agent):
            return run._replace(extra=renew(run.last_position, route))
        changed = jnp.where(triggered, states, 0).astype(jnp.int32)
        return run._replace(extra=lax.fori_loop(jnp.int32(0), changed, renew, route))

    padded = 1 << (states - 1).bit_length(), env.sampler.rewards.shape[-2]
    run = with_counts_of_shape(run, padded)
    run = repeat_until(one_round, run._replace(extra=Route.of(env, setup, run)), stop, rounds)
    return with_counts_of_shape(run._replace(extra=None), (states, outcomes))


def _advance_run(env: Environment, setup: Setup, run: Run, stop: Array, rounds: Array) -> Run:
    stop = jnp.minimum(stop, add_counts(run.step, rounds * _STEPS_PER_ROUND))
    advance = _step_by_step if run.waiting is None else _counts_first
    return with_plain_score(advance(env, setup, with_tiled_score(env, run), stop, rounds))


def advance(env: Environment, setups: Setup, runs: Run, stops: Array, rounds: Array) -> Run:
    return in_turn(_advance_run, env, setups, runs, stops, rounds)
