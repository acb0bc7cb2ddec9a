"""`batch` for an agent that updates at every step: step first, and score afterwards.

The host must read the condition of every loop whose length is not fixed, which costs a GPU about
ten launches. So all runs take a fixed number of steps together, and log each step's state and the
policy after it. Then all replay their logs, each from one policy switch to its next.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ucbms_jax.agents.custom.traits import traits_of
from ucbms_jax.arrays.control_flow import for_range, select
from ucbms_jax.arrays.indexing import first_true, get, lookup, put, put_member
from ucbms_jax.arrays.vectorising import tracing_for_a_device
from ucbms_jax.engines.run import (
    Environment,
    Run,
    Setup,
    close_stage,
    greedy_action,
    greedy_policy,
    step_draws,
    switch_towards,
    take_step,
    tallied,
    tally_visits,
)
from ucbms_jax.measures.base import Tally

STEPS = 50  # in one loop of fixed length; it divides the gaps between most default snapshots
LOOPS = 10  # of those, in a chunk
_UNROLLED = 5  # steps; it halves the launches
WINDOW, CPU_WINDOW = 64, 8  # steps of its log that a run reads in one turn; a CPU pays for each
_TURNS = 8  # in one loop of fixed length
_ALWAYS_UPDATED = 64**2  # entries of an inverse; asking if any run switches would cost more


class _Entry(NamedTuple):
    position: Array
    greedy: Array  # after the step: that state's action or, without `local_updates`, the policy


def advance(
    env: Environment, setups: Setup, runs: Run, stops: Array, rounds: Array, window: int
) -> Run:
    """A round is `STEPS` steps."""

    def has_work(carry: tuple[Run, Array]) -> Array:
        return jnp.any(carry[0].step < stops) & (carry[1] > 0)

    def one_chunk(carry: tuple[Run, Array]) -> tuple[Run, Array]:
        (runs, rounds), going = carry, carry[0].step < stops
        most = jnp.minimum(rounds, LOOPS) * STEPS
        length = jnp.where(going, jnp.minimum(stops - runs.step, most), most).min().astype("int32")
        # Masking each step would cost kernels, so a run that has stopped is put back afterwards.
        unscored = runs._replace(score=None)
        stepped, log = _step_chunk(env, setups, unscored, length, runs.score is not None)
        runs = jax.vmap(select)(going, stepped, unscored)._replace(score=runs.score)
        if log is not None:
            runs = _replayed(env, setups, runs, log, going * length, window)
        return runs, rounds - LOOPS

    return lax.while_loop(has_work, one_chunk, (runs, rounds))[0]


def _step_chunk(
    env: Environment, setups: Setup, runs: Run, length: Array, logs: bool
) -> tuple[Run, _Entry | None]:
    """Take `length` steps in every run. The log has the axes [step, run]."""

    @jax.jit  # traced once for its three uses
    @jax.vmap
    def step(setup: Setup, run: Run, draws: Any) -> tuple[Run, _Entry | None]:
        run = close_stage(env, setup, take_step(env, setup, run, draws=draws)[0])
        if traits_of(setup.agent).local_updates:
            greedy = greedy_action(setup, run, run.last_position)
        else:
            actions = env.model.action_gaps.shape[-1]
            greedy = greedy_policy(setup, run.state).astype(np.min_scalar_type(actions))
        return run, _Entry(run.last_position, greedy) if logs else None

    def step_all(before: Run, draws: Any) -> tuple[Run, _Entry | None]:
        after, entries = step(setups, before, draws)
        return after._replace(pending=before.pending), entries  # it is false, at no cost

    def fixed_loop(index: Array, carry: Any) -> Any:
        draws = jax.vmap(partial(draws_at, setups))(carry[0].step + jnp.arange(STEPS)[:, None])
        runs, entries = lax.scan(step_all, carry[0], draws, unroll=_UNROLLED)
        write = partial(lax.dynamic_update_slice_in_dim, start_index=index * STEPS, axis=0)
        return runs, jax.tree.map(write, carry[1], entries)

    def single_step(time: Array, carry: Any) -> Any:
        runs, entries = step_all(carry[0], draws_at(setups, carry[0].step))
        return runs, put_member(carry[1], entries, time)

    draws_at = jax.vmap(step_draws)
    with tracing_for_a_device():
        _, entries = step.eval_shape(setups, runs, jax.eval_shape(draws_at, setups, runs.step))
        log = jax.tree.map(lambda x: jnp.zeros((LOOPS * STEPS, *x.shape), x.dtype), entries)
        carry = for_range(0, length // STEPS, fixed_loop, (runs, log))
        return for_range(length - length % STEPS, length, single_step, carry)


def _replayed(
    env: Environment, setups: Setup, runs: Run, log: _Entry, lengths: Array, window: int
) -> Any:
    """Score the first `lengths` steps of each run's log."""

    def has_work(carry: Any) -> Array:
        runs, times, policies = carry
        return jnp.any(times < lengths) | jnp.any(runs.score.policy != policies)

    def turn(_: Array, carry: Any) -> Any:
        return jax.vmap(partial(_turn, env, window), (1, 0, 0, 0, 0, 0))(
            log, lengths, setups, *carry
        )

    # Measures of the residuals have tallied their visits already.
    start: Any = runs._replace(state=None, residuals=None)
    with tracing_for_a_device(whole=_ALWAYS_UPDATED):
        start = start, 0 * lengths, start.score.policy
        scored, *_ = lax.while_loop(has_work, partial(lax.fori_loop, 0, _TURNS, turn), start)
    return runs._replace(score=scored.score, tally=scored.tally)


def _turn(
    env: Environment,
    window: int,
    log: _Entry,
    length: Array,
    setup: Setup,
    run: Any,
    time: Array,
    policy: Array,
) -> tuple[Run, Array, Array]:
    """Score a window of steps from `time` on, as far as the first that changes `policy`.

    The score follows by one action a turn, and no step is scored until it has caught up.
    """
    ahead = jnp.arange(window, dtype=jnp.int32)
    positions, greedy = (lookup(part, jnp.minimum(time + ahead, len(part) - 1)) for part in log)
    is_local = greedy.ndim == 1
    differs = greedy != lookup(policy, positions) if is_local else (greedy != policy).any(axis=1)
    left = jnp.where(jnp.all(run.score.policy == policy), jnp.minimum(length - time, window), 0)
    first = first_true(differs)
    changed, taken = first < left, jnp.minimum(first + 1, left)

    run = _tally_window(env, setup, run, positions, (ahead < taken).astype(run.step.dtype))
    after = get(greedy, first).astype(policy.dtype)
    after = put(policy, after, get(positions, first)) if is_local else after
    policy = jnp.where(changed, after, policy)
    return switch_towards(env, setup, run, policy, changed), time + taken, policy


def _tally_window(env: Environment, setup: Setup, run: Any, positions: Array, counts: Array) -> Run:
    """A float sum takes the steps in order, or its rounding would depend on where chunks end."""
    measures = run.tally.measures
    sums = tuple(one for one in measures if one.needs_inverse and not one.dims)

    def add_step(tally: Tally, step: tuple[Array, Array]) -> tuple[Tally, None]:
        return tally_visits(env, setup, run._replace(tally=tally), *step).tally, None

    summed, _ = lax.scan(add_step, Tally(sums, run.tally.totals), (positions, counts), unroll=True)
    others = Tally(tuple(one for one in measures if one not in sums), summed.totals)
    visits = jnp.zeros(len(run.score.policy), counts.dtype)
    visits = visits.at[positions].add(counts, mode="promise_in_bounds")
    after = tallied(env, setup, run._replace(tally=others), "on_visits", jnp.asarray, visits)
    return after._replace(tally=Tally(measures, after.tally.totals))
