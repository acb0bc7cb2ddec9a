"""Next states in O(1) whatever the number of successors, by Walker's alias method."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from ucbms_jax.arrays.indexing import get
from ucbms_jax.engines import streams
from ucbms_jax.mdp import MDP


class Draw(NamedTuple):
    reward: Array
    next_state: Array
    outcome: Array


class Sampler(NamedTuple):
    """Alias tables for M MDPs. A word's top bits pick one of W columns, each with two outcomes."""

    thresholds: Any  # [M, S, A, W] words; below it the first outcome is taken
    next_states: Any  # [M, S, A, W, 2]
    rewards: Any  # [M, S, A, W, 2]
    outcomes: Any  # [M, S, A, W, 2], the place k in the pair's list

    @classmethod
    def of(cls, stack: MDP) -> "Sampler":
        *pairs, successors = stack.successors.shape
        bits = (successors - 1).bit_length()
        width = 2**bits
        padding = [(0, 0), (0, width - successors)]
        chances, next_states, rewards = (
            np.pad(table.reshape(-1, successors), padding)
            for table in (stack.probabilities, stack.successors, stack.rewards)
        )
        shares, aliases = _alias_columns(chances * width)
        columns = np.arange(width)
        # A full column names itself twice, so no threshold has to reach 2^64.
        offsets = (np.where(aliases == columns, 0, shares) * 2.0 ** (64 - bits)).astype(np.uint64)
        thresholds = offsets + np.array([c << (64 - bits) for c in range(width)], np.uint64)

        def both(table: NDArray[Any]) -> NDArray[Any]:
            outcomes = np.stack([table, np.take_along_axis(table, aliases, 1)], axis=-1)
            return outcomes.reshape(*pairs, width, 2)

        places = np.broadcast_to(columns.astype(np.min_scalar_type(width)), aliases.shape)
        return cls(thresholds.reshape(*pairs, width), *map(both, (next_states, rewards, places)))

    def draw(self, mdp_index: Array, position: Array, action: Array, word: Array) -> Draw:
        column = streams.top_bits(word, self.rewards.shape[-2].bit_length() - 1)
        place = mdp_index, position, action, column
        side = jnp.where(streams.is_below(word, get(self.thresholds, *place)), 0, 1)
        tables = self.rewards, self.next_states, self.outcomes
        return Draw(*(get(table, *place, side) for table in tables))


def _alias_columns(shares: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
    """Vose's construction on every row at once. `shares` has mean 1 along each row."""
    rows, width = np.arange(len(shares)), shares.shape[1]
    order = np.argsort(shares, axis=1, kind="stable")
    aliases = np.tile(np.arange(width), (len(shares), 1))
    low, high = np.zeros(len(shares), int), np.full(len(shares), width - 1)
    for _ in range(width - 1):
        # The largest open column gives to the smallest, until it falls short itself.
        spent = shares[rows, order[rows, high]] < 1
        taker = order[rows, np.where(spent, high, low)]
        low, high = low + ~spent, high - spent
        giver = order[rows, high]
        short = np.maximum(1 - shares[rows, taker], 0)
        aliases[rows, taker] = np.where(short > 0, giver, taker)
        shares[rows, giver] -= short
    return np.maximum(shares, 0), aliases
