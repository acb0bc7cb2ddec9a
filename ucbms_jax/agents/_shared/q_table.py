"""A Q table that caches V and the greedy policy, so that acting costs one look-up."""

from typing import Any, NamedTuple

import chex
import jax.numpy as jnp
from jax import Array

from ucbms_jax.agents.base import Agent, State
from ucbms_jax.arrays.indexing import best_of, get, put
from ucbms_jax.mdp import Task


class QTable(NamedTuple):
    """A Q table that caches its state values and its greedy policy.

    Attributes:
        q: [S, A], -inf where the action is not allowed.
        values: [S], V(s) = max over a of Q(s,a).
        policy: [S], the greedy action, with ties broken towards the lowest index.
    """

    q: Array
    values: Array
    policy: Array

    @classmethod
    def of(cls, q: Array) -> "QTable":
        """Build a table from Q, computing V and the greedy policy.

        Args:
            q: [S, A], with -inf where the action is not allowed.

        Returns:
            The table.
        """
        chex.assert_rank(q, 2)
        return cls(q, q.max(axis=1), q.argmax(axis=1).astype(jnp.int32))

    @classmethod
    def optimistic(cls, task: Task) -> "QTable":
        """Build a table with Q = 1/(1-γ) for every allowed state-action pair.

        Args:
            task: γ and the allowed actions.

        Returns:
            The table.
        """
        return cls.of(jnp.where(task.allowed, 1 / (1 - jnp.asarray(task.gamma, float)), -jnp.inf))

    def assign(self, position: Array, action: Array, value: Array) -> "QTable":
        """Set one entry of Q, in O(A) time.

        Args:
            position: The index of the MDP state s.
            action: The index of the action a.
            value: The new Q(s,a).

        Returns:
            The new table, with V(s) and the greedy action at s updated.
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
