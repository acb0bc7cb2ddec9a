"""The tight loop of `walk`: one policy's chain, packed so that a step waits for one load.

Tables have power-of-two sizes and masked indices, which lets the compiler drop its bounds checks.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ucbms_jax.arrays.control_flow import when
from ucbms_jax.arrays.indexing import get, put
from ucbms_jax.engines import streams
from ucbms_jax.engines.counting import count_step, visits_to_trigger, waiting_in
from ucbms_jax.engines.run import Environment, Run, Setup, greedy_policy, transition_word

_WORDS = 1024  # random words made at once, by vector instructions
_STATE_BITS = 24
_THRESHOLD, _CODES = 0, 1


class Route(NamedTuple):
    """What `walk` works out from a run to step it quickly. None of it is stored."""

    # [W, 2, P] words. For each alias column, its threshold and its two outcomes' codes.
    # A code holds the next state in its low bits, and the outcome's place k above them.
    table: Array
    spare: Array  # [P], the visits that can still be made before the one that triggers
    words: Array  # [_WORDS], step t's is at t mod _WORDS

    @classmethod
    def of(cls, env: Environment, setup: Setup, run: Run) -> "Route":
        positions = jnp.arange(len(waiting_in(run).outcomes), dtype=jnp.int32)
        table = jax.vmap(partial(_entries, env, setup, run), out_axes=2)(positions)
        spare = jax.vmap(partial(visits_to_trigger, setup, run))(positions) - 1
        return cls(table, spare, _words_from(setup, run.step))

    def renewed(self, env: Environment, setup: Setup, run: Run, position: Array) -> "Route":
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
    env: Environment, setup: Setup, run: Run, route: Route, stop: Array
) -> tuple[Run, Route]:
    """Count steps up to and including the next trigger, within `stop` and the words at hand."""
    waiting, first = waiting_in(run), (run.step & (_WORDS - 1)).astype(jnp.uint32)
    size, width = waiting.outcomes.shape
    end = first + jnp.minimum(stop - run.step, _WORDS - first.astype(int)).astype(jnp.uint32)
    words = when(first == 0, lambda _: _words_from(setup, run.step), route.words)

    def step(carry: Any) -> Any:
        line, code, counts, spare = carry
        position, word = code & (size - 1), get(words, line & (_WORDS - 1))
        column = streams.top_bits(word, width.bit_length() - 1)
        is_first = streams.is_below(word, get(route.table, column, _THRESHOLD, position))
        code = streams.half_of(get(route.table, column, _CODES, position), low=is_first)
        outcome = position, (code >> _STATE_BITS) & (width - 1)
        counts = put(counts, get(counts, *outcome) + 1, *outcome)
        return line + 1, code, counts, put(spare, get(spare, position) - 1, position)

    def goes_on(carry: Any) -> Array:
        line, code, _, spare = carry
        return (line < end) & (get(spare, code & (size - 1)) > 0)

    start = first, run.position.astype(jnp.uint32), waiting.outcomes, route.spare
    line, code, counts, spare = lax.while_loop(goes_on, step, start)
    run = run._replace(
        step=run.step + (line - first).astype(int),
        position=(code & (size - 1)).astype(jnp.int32),
        pending=line < end,
        waiting=waiting._replace(outcomes=counts),
    )
    return count_step(env, setup, run, run.pending)[0], Route(route.table, spare, words)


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
