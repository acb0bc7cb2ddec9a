"""A Q table that keeps its own maxima, so that acting costs one look-up, and agents built on it."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ucbms_jax.agents.base import Agent, State, parameter, probability
from ucbms_jax.arrays import best_of, get, put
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


class PACAgent(TableAgent[State]):
    """An agent that is ε-optimal on all but a bounded number of steps, with high probability."""

    failure_prob: float = parameter(default=0.05, check=probability)

    _safe_when_larger: ClassVar[tuple[str, ...]] = ()
    _safe_when_smaller: ClassVar[tuple[str, ...]] = ()

    def keeps_guarantee(self, task: Task) -> bool:
        """Whether no constant that the analysis rests on is bolder than its default."""
        if "_safe_when_larger" not in vars(type(self)):
            return False  # a subclass may have changed the rule, so it must speak for itself

        def ratios(names: tuple[str, ...]) -> list[float]:
            default = self.replace(**{n: getattr(type(self), n) for n in names}).resolve(task)
            return [getattr(self, name) / getattr(default, name) for name in names]

        large_enough = all(ratio >= 1 - 1e-9 for ratio in ratios(self._safe_when_larger))
        return large_enough and all(ratio <= 1 + 1e-9 for ratio in ratios(self._safe_when_smaller))


def too_few_steps(task: Task, steps: int, name: str, visits: int) -> str | None:
    """Advice for an agent that learns nothing from a pair before its `visits`-th visit."""
    share = steps // int(task.allowed.sum())
    if visits <= share:
        return None
    return (
        f"it needs {visits:.3g} visits to a pair before it learns from it, and gets about "
        f"{share:.3g}; lower {name} (which voids the theorem), or run far more steps"
    )
