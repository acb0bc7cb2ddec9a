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
from ucbms_jax.engines.lane import Lane, Setup, World, greedy_policy, transition_word

PAGE = 1024  # random words made at once, by vector instructions
_STATE_BITS = 24
_THRESHOLD, _CODES = 0, 1


class Route(NamedTuple):
    """What `walk` works out from a lane to step it quickly. None of it is stored."""

    # [W, 2, P] words. For each alias column, its threshold and its two outcomes' codes.
    # A code holds the next state in its low bits, and the outcome's place k above them.
    table: Array
    spare: Array  # [P], the visits that can still be made before the one that triggers
    words: Array  # [PAGE], step t's is at t mod PAGE

    @classmethod
    def of(cls, world: World, setup: Setup, lane: Lane) -> "Route":
        positions = jnp.arange(len(waiting_in(lane).outcomes), dtype=jnp.int32)
        table = jax.vmap(partial(_entries, world, setup, lane), out_axes=2)(positions)
        spare = jax.vmap(partial(visits_to_trigger, setup, lane))(positions) - 1
        return cls(table, spare, _page_of(setup, lane.step))

    def renewed(self, world: World, setup: Setup, lane: Lane, position: Array) -> "Route":
        """With one state's action and budget read again from the lane."""
        spare = put(self.spare, visits_to_trigger(setup, lane, position) - 1, position)
        entries = jnp.expand_dims(_entries(world, setup, lane, position), 2)
        table = lax.dynamic_update_slice_in_dim(
            self.table, entries, position.astype(jnp.uint32), 2, allow_negative_indices=False
        )
        return self._replace(table=table, spare=spare)


def with_counts_of_shape(lane: Lane, shape: Sequence[int]) -> Lane:
    """Pad the lane's table of counts to [P, W], or cut it back."""
    waiting = waiting_in(lane)
    edges = [(0, new - old, 0) for new, old in zip(shape, waiting.outcomes.shape, strict=True)]
    return lane._replace(waiting=waiting._replace(outcomes=lax.pad(waiting.outcomes, 0, edges)))


def count_to_trigger(
    world: World, setup: Setup, lane: Lane, route: Route, stop: Array
) -> tuple[Lane, Route]:
    """Count steps up to and including the next trigger, within `stop` and the page of words."""
    waiting, first = waiting_in(lane), (lane.step & (PAGE - 1)).astype(jnp.uint32)
    size, width = waiting.outcomes.shape
    end = first + jnp.minimum(stop - lane.step, PAGE - first.astype(int)).astype(jnp.uint32)
    words = when(first == 0, lambda _: _page_of(setup, lane.step), route.words)

    def step(carry: Any) -> Any:
        line, code, counts, spare = carry
        position, word = code & (size - 1), get(words, line & (PAGE - 1))
        column = streams.top_bits(word, width.bit_length() - 1)
        is_first = streams.is_below(word, get(route.table, column, _THRESHOLD, position))
        code = streams.half_of(get(route.table, column, _CODES, position), low=is_first)
        outcome = position, (code >> _STATE_BITS) & (width - 1)
        counts = put(counts, get(counts, *outcome) + 1, *outcome)
        return line + 1, code, counts, put(spare, get(spare, position) - 1, position)

    line, code, counts, spare = lax.while_loop(
        lambda carry: (carry[0] < end) & (get(carry[-1], carry[1] & (size - 1)) > 0),
        step,
        (first, lane.position.astype(jnp.uint32), waiting.outcomes, route.spare),
    )
    lane = lane._replace(
        step=lane.step + (line - first).astype(int),
        position=(code & (size - 1)).astype(jnp.int32),
        pending=line < end,
        waiting=waiting._replace(outcomes=counts),
    )
    return count_step(world, setup, lane, lane.pending)[0], Route(route.table, spare, words)


def _page_of(setup: Setup, step: Array) -> Array:
    return jax.vmap(transition_word, (None, 0))(setup, (step & -PAGE) + jnp.arange(PAGE))


def _entries(world: World, setup: Setup, lane: Lane, position: Array) -> Array:
    pair = setup.cell, position, get(greedy_policy(setup, lane.state), position)
    next_states, outcomes = (
        get(table, *pair).astype(jnp.uint32)
        for table in (world.sampler.next_states, world.sampler.outcomes)
    )
    codes = next_states | outcomes << _STATE_BITS
    both = streams.from_halves(high=codes[:, 1], low=codes[:, 0])
    return jnp.stack([get(world.sampler.thresholds, *pair), both], axis=1)
