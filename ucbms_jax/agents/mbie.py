"""Model-based interval estimation with an exploration bonus."""

import math
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from ucbms_jax.agents._shared.pac import bonus_too_large
from ucbms_jax.agents._shared.planner import PlanningAgent, Samples, replan, samples_for_accuracy
from ucbms_jax.agents._shared.q_table import QTable
from ucbms_jax.agents.base import Info, Transition, non_negative, parameter
from ucbms_jax.arrays.counts import as_count, ceil_count
from ucbms_jax.arrays.indexing import get
from ucbms_jax.arrays.modes import numerics
from ucbms_jax.errors import check_count, check_flag
from ucbms_jax.mdp import Task


def _count_or_infinity(name: str, value: Any) -> int:
    return 2**62 if value in (math.inf, "inf") else check_count(name, value)


class MBIEState(NamedTuple):
    table: QTable
    samples: Samples  # the first m of each pair
    gamma: Array
    m: Array
    beta: Array
    tolerance: Array


class MBIEEB(PlanningAgent[MBIEState]):
    """MBIE-EB: model-based interval estimation with exploration bonus (Strehl and Littman, 2008).

    After each new sample it solves the Bellman equation of the empirical model, with a bonus for a
    state-action pair that has n samples::

        Q = r̂ + γ·P̂·V + β/√n

    Unvisited pairs have Q = Vmax.

    Args:
        beta: β, the bonus coefficient; by default √(ln(2SAm/p)/2)/(1-γ).
        m: The maximum number of samples used for each pair, or `math.inf` for no limit. The default
            is a sufficient value derived for this package.
        clip: Whether to clip Q at Vmax. The paper does not, but with its β a visited pair would
            then be preferred to an unvisited one.
    """

    beta: float | None = parameter(default=None, check=non_negative)
    m: int | None = parameter(default=None, check=_count_or_infinity)
    clip: bool = parameter(default=True, check=check_flag, static=True)

    caution: ClassVar[str] = "beta"

    def resolve(self, task: Task) -> Self:
        xp = numerics(self, task.gamma)

        def log_term(m: Any) -> Array:
            return xp.log(2 * task.allowed.size * xp.asarray(m, float) / self.failure_prob)

        accuracy = self.epsilon * (1 - task.gamma) ** 2 / 8
        m = least = samples_for_accuracy(task, self.failure_prob, accuracy)
        for _ in range(12):  # m appears under a logarithm, so this converges quickly
            m = xp.maximum(least, log_term(m) / (2 * accuracy**2))
        agent = super().resolve(task).with_defaults(m=ceil_count(m))
        return agent.with_defaults(beta=xp.sqrt(log_term(agent.m) / 2) / (1 - task.gamma))

    def advice(self, task: Task, steps: int) -> str | None:
        assert self.beta is not None
        root = math.sqrt(max(steps / int(task.allowed.sum()), 1))
        return bonus_too_large("beta", self.beta, self.beta / root)

    def _frequent_plans(self, pairs: int, steps: int) -> float:
        return min(steps, (self.m or steps) * pairs)

    def init(self, task: Task) -> MBIEState:
        agent = self.resolve(task)
        gamma, beta, tolerance = (
            jnp.asarray(x, float) for x in (task.gamma, agent.beta, agent.tolerance)
        )
        table, samples = QTable.optimistic(task), Samples.none(task)
        return MBIEState(table, samples, gamma, as_count(agent.m), beta, tolerance)

    def update(self, state: MBIEState, transition: Transition) -> tuple[MBIEState, Info]:
        fresh = get(state.samples.visits, transition.state, transition.action) < state.m
        samples = state.samples.add(transition, fresh.astype(int))

        def backup(values: Array) -> Array:
            bonus = jnp.where(samples.visits > 0, state.beta / jnp.sqrt(1.0 * samples.visits), 0)
            q = samples.backup(state.gamma, values) + bonus
            return jnp.minimum(q, 1 / (1 - state.gamma)) if self.clip else q

        table = replan(state.table, backup, state.tolerance, fresh)
        return state._replace(table=table, samples=samples), {"plans": fresh}
