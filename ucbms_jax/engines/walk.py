"""The CPU engine: one run at a time, in a tight loop that only counts until a trigger.

That loop follows one policy's chain, packed so that a step waits for one load. Its tables have
power-of-two sizes and masked indices, which lets the compiler drop its bounds checks.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ucbms_jax.agents.base import Transition
from ucbms_jax.arrays.control_flow import when
from ucbms_jax.arrays.counts import add_counts
from ucbms_jax.arrays.indexing import get, put
from ucbms_jax.engines import counting, streams
from ucbms_jax.engines.counting import count_step, visits_to_trigger, waiting_in
from ucbms_jax.engines.loops import in_turn, repeat_until
from ucbms_jax.engines.run import (
    Environment,
    Run,
    Setup,
    close_stage,
    greedy_policy,
    policy_changed,
    rescore,
    take_step,
    transition_word,
    with_plain_score,
    with_tiled_score,
)

_WORDS = 1024  # random words made at once, by vector instructions
_STATE_BITS = 24
_THRESHOLD, _CODES = 0, 1
_STEPS_PER_ROUND = 64
BUFFER_STEPS = 2**14


class PackedChain(NamedTuple):
    """What `walk` works out from a run to step it quickly. None of it is stored."""

    # [W, 2, P] words. For each alias column, its threshold and its two outcomes' codes.
    # A code holds the next state in its low bits, and the outcome's place k above them.
    table: Array
    spare: Array  # [P], the visits that can still be made before the one that triggers
    words: Array  # [_WORDS], step t's is at t mod _WORDS

    @classmethod
    def of(cls, env: Environment, setup: Setup, run: Run) -> "PackedChain":
        positions = jnp.arange(len(waiting_in(run).outcomes), dtype=jnp.int32)
        table = jax.vmap(partial(_entries, env, setup, run), out_axes=2)(positions)
        spare = jax.vmap(partial(visits_to_trigger, setup, run))(positions) - 1
        return cls(table, spare, _words_from(setup, run.step))

    def renewed(self, env: Environment, setup: Setup, run: Run, position: Array) -> "PackedChain":
        """With one state's action and budget read again from the run."""
        spare = put(self.spare, visits_to_trigger(setup, run, position) - 1, position)
        entries = jnp.expand_dims(_entries(env, setup, run, position), 2)
        table = lax.dynamic_update_slice_in_dim(
            self.table, entries, position.astype(jnp.uint32), 2, allow_negative_indices=False
        )
        return self._replace(table=table, spare=spare)


def with_counts_of_shape(run: Run, shape: Sequence[int]) -> Run:
    """Pad the run's table of counts to [P, W], or cut it back."""
    waiting = waiting_in(run)
    edges = [(0, new - old, 0) for new, old in zip(shape, waiting.outcomes.shape, strict=True)]
    return run._replace(waiting=waiting._replace(outcomes=lax.pad(waiting.outcomes, 0, edges)))


def count_to_trigger(
    env: Environment, setup: Setup, run: Run, chain: PackedChain, stop: Array
) -> tuple[Run, PackedChain]:
    """Count steps up to and including the next trigger, within `stop` and the words at hand."""
    waiting, first = waiting_in(run), (run.step & (_WORDS - 1)).astype(jnp.uint32)
    size, width = waiting.outcomes.shape
    end = first + jnp.minimum(stop - run.step, _WORDS - first.astype(int)).astype(jnp.uint32)
    words = when(first == 0, lambda _: _words_from(setup, run.step), chain.words)

    def step(carry: Any) -> Any:
        line, code, counts, spare = carry
        position, word = code & (size - 1), get(words, line & (_WORDS - 1))
        column = streams.top_bits(word, width.bit_length() - 1)
        is_first = streams.is_below(word, get(chain.table, column, _THRESHOLD, position))
        code = streams.half_of(get(chain.table, column, _CODES, position), low=is_first)
        outcome = position, (code >> _STATE_BITS) & (width - 1)
        counts = put(counts, get(counts, *outcome) + 1, *outcome)
        return line + 1, code, counts, put(spare, get(spare, position) - 1, position)

    def goes_on(carry: Any) -> Array:
        line, code, _, spare = carry
        return (line < end) & (get(spare, code & (size - 1)) > 0)

    start = first, run.position.astype(jnp.uint32), waiting.outcomes, chain.spare
    line, code, counts, spare = lax.while_loop(goes_on, step, start)
    run = run._replace(
        step=run.step + (line - first).astype(int),
        position=(code & (size - 1)).astype(jnp.int32),
        pending=line < end,
        waiting=waiting._replace(outcomes=counts),
    )
    return count_step(env, setup, run, run.pending)[0], PackedChain(chain.table, spare, words)


def _words_from(setup: Setup, step: Array) -> Array:
    return jax.vmap(transition_word, (None, 0))(setup, (step & -_WORDS) + jnp.arange(_WORDS))


def _entries(env: Environment, setup: Setup, run: Run, position: Array) -> Array:
    pair = setup.mdp_index, position, get(greedy_policy(setup, run.state), position)
    next_states, outcomes = (
        get(table, *pair).astype(jnp.uint32)
        for table in (env.sampler.next_states, env.sampler.outcomes)
    )
    codes = next_states | outcomes << _STATE_BITS
    both = streams.from_halves(high=codes[:, 1], low=codes[:, 0])
    return jnp.stack([get(env.sampler.thresholds, *pair), both], axis=1)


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
        run, chain = count_to_trigger(env, setup, run._replace(extra=None), run.extra, stop)
        triggered, run = run.pending, handle_trigger(env, setup, run)

        def renew(position: Array, chain: PackedChain) -> PackedChain:
            return chain.renewed(env, setup, run, position)

        if counting.is_local(setup.agent):
            return run._replace(extra=renew(run.last_position, chain))
        changed = jnp.where(triggered, states, 0).astype(jnp.int32)
        return run._replace(extra=lax.fori_loop(jnp.int32(0), changed, renew, chain))

    padded = 1 << (states - 1).bit_length(), env.sampler.rewards.shape[-2]
    run = with_counts_of_shape(run, padded)
    run = repeat_until(one_round, run._replace(extra=PackedChain.of(env, setup, run)), stop, rounds)
    return with_counts_of_shape(run._replace(extra=None), (states, outcomes))


def advance_run(env: Environment, setup: Setup, run: Run, stop: Array, rounds: Array) -> Run:
    stop = jnp.minimum(stop, add_counts(run.step, rounds * _STEPS_PER_ROUND))
    advance = _step_by_step if run.waiting is None else _counts_first
    return with_plain_score(advance(env, setup, with_tiled_score(env, run), stop, rounds))


def advance(env: Environment, setups: Setup, runs: Run, stops: Array, rounds: Array) -> Run:
    return in_turn(advance_run, env, setups, runs, stops, rounds)


class TraceBuffer(NamedTuple):
    """Step t is written at t mod `BUFFER_STEPS`. It is kept in `Run.extra`."""

    state: Array
    action: Array
    reward: Array
    next_state: Array
    loss: Array

    @classmethod
    def start(cls, *sizes: int) -> "TraceBuffer":
        indices, reals = jnp.zeros(BUFFER_STEPS, jnp.int32), jnp.zeros(BUFFER_STEPS)
        return cls(indices, indices, reals, indices, reals)


def _count_step(env: Environment, setup: Setup, run: Run) -> tuple[Run, Transition]:
    triggers = visits_to_trigger(setup, run, run.position) <= 1
    return count_step(env, setup, run._replace(pending=triggers))


def _record_run(env: Environment, setup: Setup, run: Run, stop: Array, rounds: Array) -> Run:
    def one_step(run: Run) -> Run:
        line = lax.rem(run.step, jnp.asarray(BUFFER_STEPS, int))
        loss = 0.0 if run.score is None else get(run.score.losses, run.position)
        run, transition = (take_step if run.waiting is None else _count_step)(env, setup, run)
        entries = TraceBuffer(*transition, jnp.asarray(loss))
        buffer = jax.tree.map(lambda column, entry: put(column, entry, line), run.extra, entries)
        return handle_trigger(env, setup, run._replace(extra=buffer))

    return repeat_until(one_step, run, stop, rounds)


def record(env: Environment, setups: Setup, runs: Run, stops: Array, rounds: Array) -> Run:
    """`advance`, writing down every step."""
    return in_turn(_record_run, env, setups, runs, stops, rounds)
