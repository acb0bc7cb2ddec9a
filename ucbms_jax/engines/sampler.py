"""Sample a transition in O(1) for any number of outcomes, by Walker's alias method."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ucbms_jax.arrays.indexing import get
from ucbms_jax.arrays.modes import numerics
from ucbms_jax.engines import streams
from ucbms_jax.mdp import MDP


class Draw(NamedTuple):
    reward: Array
    next_state: Array
    outcome: Array


class Sampler(NamedTuple):
    """Alias tables for M MDPs. A word's top bits pick one of W columns, each with two outcomes."""

    thresholds: Any  # [M, S, A, W] words; a random word below it selects the first outcome
    next_states: Any  # [M, S, A, W, 2]
    rewards: Any  # [M, S, A, W, 2]
    outcomes: Any  # [M, S, A, W, 2], the index k among the pair's outcomes

    @classmethod
    def of(cls, stack: MDP) -> "Sampler":
        """Build the tables: in NumPy and float64, unless the MDPs are traced."""
        *pairs, successors = stack.successors.shape
        xp, width = numerics(stack.probabilities), 1 << (successors - 1).bit_length()

        def by_pair(table: Any) -> Any:
            padding = [(0, 0), (0, width - successors)]
            return numerics(table).pad(table.reshape(-1, successors), padding)

        used = np.full(pairs[0], width)
        if xp is jnp:  # each MDP of a stack gets the columns that it would have alone
            most = (stack.probabilities > 0).sum(axis=-1).max(axis=(1, 2))
            used = 2 ** (most[:, None] > 2 ** np.arange(width.bit_length())).sum(axis=1)
        used = xp.repeat(used, pairs[1] * pairs[2])[:, None]
        columns = np.arange(width) * used // width
        masses, aliases = (
            xp.take_along_axis(table, columns, 1)
            for table in _alias_columns(by_pair(stack.probabilities) * used, used)
        )
        # A full column is its own alias, so no threshold has to reach 2^64.
        offsets, span = xp.where(aliases == columns, 0, masses), 2.0**32 / used
        high, low = (part.astype(np.uint32) for part in _whole_and_rest(offsets * span))
        thresholds = streams.from_halves(high + (columns * span).astype(np.uint32), low)

        def both(table: Any) -> Any:
            pick = numerics(table, aliases)
            outcomes = [pick.take_along_axis(table, places, 1) for places in (columns, aliases)]
            return pick.stack(outcomes, axis=-1).reshape(*pairs, width, 2)

        places = np.broadcast_to(np.arange(width, dtype=np.min_scalar_type(width)), aliases.shape)
        tables = by_pair(stack.successors), by_pair(stack.rewards), places
        return cls(thresholds.reshape(*pairs, *thresholds.shape[1:]), *map(both, tables))

    def draw(self, mdp_index: Array, position: Array, action: Array, word: Array) -> Draw:
        column = streams.top_bits(word, self.rewards.shape[-2].bit_length() - 1)
        place = mdp_index, position, action, column
        side = jnp.where(streams.is_below(word, get(self.thresholds, *place)), 0, 1)
        tables = self.rewards, self.next_states, self.outcomes
        return Draw(*(get(table, *place, side) for table in tables))


def _whole_and_rest(values: Any) -> tuple[Any, Any]:
    return values // 1, values % 1 * 2.0**32


def _alias_columns(masses: Any, used: Any) -> tuple[Any, Any]:
    """Vose's construction, on all rows at once. The first `used` masses of a row have mean 1."""
    xp, rows, width = numerics(masses), np.arange(len(masses)), masses.shape[1]
    order = xp.argsort(xp.where(np.arange(width) < used, masses, np.inf), axis=1, stable=True)

    def with_entries(table: Any, columns: Any, values: Any) -> Any:
        if xp is jnp:
            return table.at[rows, columns].set(values)
        table[rows, columns] = values
        return table

    def give(_: Any, carry: Any) -> Any:
        """Fill the smallest open column from the largest, which is filled in turn once below 1."""
        masses, aliases, low, high = carry
        is_open, spent = low < high, masses[rows, order[rows, high]] < 1
        taker = order[rows, xp.where(spent, high, low)]
        low, high = low + (is_open & ~spent), high - (is_open & spent)
        giver, short = order[rows, high], is_open * xp.maximum(1 - masses[rows, taker], 0)
        aliases = with_entries(aliases, taker, xp.where(short > 0, giver, taker))
        return with_entries(masses, giver, masses[rows, giver] - short), aliases, low, high

    aliases = xp.tile(xp.arange(width), (len(masses), 1))
    carry = masses, aliases, 0 * used[:, 0], used[:, 0] - 1
    if xp is jnp:
        carry = lax.fori_loop(0, width - 1, give, carry)
    for turn in range(width - 1 if xp is np else 0):
        carry = give(turn, carry)
    return xp.maximum(carry[0], 0), carry[1]
