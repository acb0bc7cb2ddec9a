"""Sufficient statistics and value iteration for the model-based agents."""

from collections.abc import Callable
from typing import NamedTuple, Self

import chex
import jax.numpy as jnp
from jax import Array, lax

from ucbms_jax.agents._shared.pac import PACAgent
from ucbms_jax.agents._shared.q_table import QTable
from ucbms_jax.agents.base import State, Transition, parameter, positive
from ucbms_jax.arrays import exact_sums
from ucbms_jax.arrays.control_flow import when
from ucbms_jax.arrays.counts import zero_counts
from ucbms_jax.arrays.indexing import best_of, column_of, get, put
from ucbms_jax.arrays.modes import numerics
from ucbms_jax.arrays.running_sums import total
from ucbms_jax.mdp import Task


class Samples(NamedTuple):
    """Transition counts and reward sums, for each pair or for each group of a pair's samples."""

    visits: Array  # [S, A, ...]
    successors: Array  # [S, A, ..., S]
    rewards: Array  # [S, A, ..., 2], sums of r - 1

    @classmethod
    def none(cls, task: Task, *groups: int) -> "Samples":
        shape = *task.allowed.shape, *groups
        visits, successors = zero_counts(*shape), zero_counts(*shape, shape[0])
        return cls(visits, successors, exact_sums.none(*shape))

    def add(self, transition: Transition, count: Array, *group: Array) -> "Samples":
        place = transition.state, transition.action, *group
        edge = *place, transition.next_state
        rewards = exact_sums.plus_copies(get(self.rewards, *place), count, transition.reward - 1)
        return Samples(
            put(self.visits, get(self.visits, *place) + count, *place),
            put(self.successors, get(self.successors, *edge) + count, *edge),
            put(self.rewards, rewards, *place),
        )

    def of(self, position: Array, action: Array) -> "Samples":
        return Samples(*(get(table, position, action) for table in self))

    def with_pair(self, position: Array, action: Array, new: "Samples") -> "Samples":
        rows = zip(self, new, strict=True)
        return Samples(*(put(table, row, position, action) for table, row in rows))

    def emptied(self, position: Array, action: Array, due: Array | bool = True) -> "Samples":
        rows = (jnp.where(due, 0, row) for row in self.of(position, action))
        return self.with_pair(position, action, Samples(*rows))

    def backup(self, gamma: Array, values: Array) -> Array:
        """The empirical Bellman backup: the mean of r + γ·V(s'), or Vmax without samples.

        It is summed as an offset from Vmax, so that pairs whose backup equals Vmax tie exactly.
        """
        top = 1 / (1 - gamma)
        future = jnp.sum(self.successors * (values - top), axis=-1)
        return top + (total(self.rewards) + gamma * future) / jnp.maximum(self.visits, 1)


def replan(
    table: QTable, backup: Callable[[Array], Array], tolerance: Array, changed: Array | bool = True
) -> QTable:
    """Run value iteration, Q ← backup(V), warm-started from the current Q.

    Args:
        table: The initial Q table.
        backup: The Bellman backup, which maps V [S] to Q [S, A].
        tolerance: Iteration stops once the Bellman residual, in the maximum norm, is at most this.
        changed: Whether to plan at all. Under `vmap`, the work is skipped only if it is false in
            every run.

    Returns:
        The new table.
    """

    def sweep(q: Array) -> Array:
        swept = backup(q.max(axis=1))
        chex.assert_rank(swept, 2)  # a vector would silently broadcast
        return jnp.where(q > -jnp.inf, swept, -jnp.inf)

    def moving(pair: tuple[Array, Array]) -> Array:
        q, swept = pair
        rounding = 4 * jnp.finfo(q.dtype).eps * jnp.where(q > -jnp.inf, jnp.abs(q), 0).max()
        return jnp.any(jnp.abs(swept - q) > jnp.maximum(tolerance, rounding))

    def plan(table: QTable) -> QTable:
        start = table.q, sweep(table.q)
        return QTable.of(lax.while_loop(moving, lambda pair: (pair[1], sweep(pair[1])), start)[0])

    return when(jnp.asarray(changed), plan, table)


def best_mean(low: Array, high: Array, values: Array) -> Array:
    """[S, A], max p·V over distributions p with low ≤ p ≤ high. The limits are [S, A, S]."""

    def fill_best(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        mean, spare, unfilled = carry
        value, best = best_of(unfilled)
        given = jnp.clip(spare, 0, column_of(high, best) - column_of(low, best))
        unfilled = jnp.where(jnp.arange(len(values)) == best, -jnp.inf, unfilled)
        return mean + given * value, spare - given, unfilled

    start = jnp.sum(low * values, axis=-1), 1 - low.sum(axis=-1), values
    mean: Array = lax.fori_loop(0, len(values), fill_best, start)[0]
    return mean


class PlanningAgent(PACAgent[State]):
    """The base class of agents that plan on an estimated model.

    Args:
        tolerance: The Bellman residual at which planning stops; by default 1e-7·ε·(1-γ).
    """

    tolerance: float | None = parameter(default=None, check=positive)

    def resolve(self, task: Task) -> Self:
        return self.with_defaults(tolerance=1e-7 * self.epsilon * (1 - task.gamma))


def samples_for_accuracy(task: Task, failure_prob: float, accuracy: Array) -> Array:
    """The samples per pair that bound all reward and L1 transition errors by `accuracy`, w.h.p."""
    xp = numerics(failure_prob, accuracy)
    logs = len(task.allowed) * xp.log(2) + xp.log(2 * task.allowed.size / failure_prob)
    return 2 * logs / accuracy**2
