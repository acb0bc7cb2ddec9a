"""A Q table that keeps its own maxima, so that acting costs one look-up."""

from typing import Any, NamedTuple

import chex
import jax.numpy as jnp
from jax import Array

from ucbms_jax.agents.base import Agent, State
from ucbms_jax.arrays.indexing import best_of, get, put
from ucbms_jax.mdp import Task


class QTable(NamedTuple):
    """A Q table that keeps its own maxima.

    Attributes:
        q: [S, A], -inf where the action is not allowed.
        values: [S], V = max Q.
        policy: [S], the lowest action that attains V.
    """

    q: Array
    values: Array
    policy: Array

    @classmethod
    def of(cls, q: Array) -> "QTable":
        """Find the maxima of Q.

        Args:
            q: [S, A], with -inf where the action is not allowed.

        Returns:
            The table.
        """
        chex.assert_rank(q, 2)
        return cls(q, q.max(axis=1), q.argmax(axis=1).astype(jnp.int32))

    @classmethod
    def optimistic(cls, task: Task) -> "QTable":
        """Start with Q = 1/(1-γ) for every allowed pair.

        Args:
            task: γ and the allowed actions.

        Returns:
            The table.
        """
        return cls.of(jnp.where(task.allowed, 1 / (1 - jnp.asarray(task.gamma, float)), -jnp.inf))

    def assign(self, position: Array, action: Array, value: Array) -> "QTable":
        """Set one entry, in O(A).

        Args:
            position: The state of the MDP, as an index.
            action: The action, as an index.
            value: The new Q of that pair.

        Returns:
            The table with that entry, and with its state's value and action up to date.
        """
        chex.assert_rank([position, action, value], 0)
        q = put(self.q, value, position, action)
        best, greedy = best_of(get(q, position))
        return QTable(q, put(self.values, best, position), put(self.policy, greedy, position))


class TableAgent(Agent[State]):
    """An agent whose state holds a `QTable` named `table`."""

    def q_values(self, state: Any) -> Array:
        return state.table.q

    def policy(self, state: Any) -> Array:
        return state.table.policy
