"""A Q table that keeps its own maxima, so that acting costs one look-up."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ucbms_jax.agents.base import Agent, State
from ucbms_jax.arrays.indexing import best_of, get, put
from ucbms_jax.mdp import Task


class QTable(NamedTuple):
    q: Array  # [S, A], -inf where the action is not allowed
    values: Array  # [S], V = max Q
    policy: Array  # [S], the lowest action that attains V

    @classmethod
    def of(cls, q: Array) -> "QTable":
        return cls(q, q.max(axis=1), q.argmax(axis=1).astype(jnp.int32))

    @classmethod
    def optimistic(cls, task: Task) -> "QTable":
        """Q = Vmax for every allowed pair."""
        return cls.of(jnp.where(task.allowed, 1 / (1 - jnp.asarray(task.gamma, float)), -jnp.inf))

    def assign(self, position: Array, action: Array, value: Array) -> "QTable":
        """Set one entry, in O(A)."""
        q = put(self.q, value, position, action)
        best, greedy = best_of(get(q, position))
        return QTable(q, put(self.values, best, position), put(self.policy, greedy, position))


class TableAgent(Agent[State]):
    """An agent whose state holds a `QTable` named `table`."""

    def q_values(self, state: Any) -> Array:
        return state.table.q

    def policy(self, state: Any) -> Array:
        return state.table.policy
